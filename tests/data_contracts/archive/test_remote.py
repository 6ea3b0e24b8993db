import gzip
import os
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from fsspec.config import conf

from data_contracts.errors import TransportError
from flows.common.file_jobs import FileStatus
from flows.runtime.parsing import is_transient
from flows.runtime.supervisor import LOOPBACK
from tests.support.archives import as_text, recording, write_fleet
from tests.support.ledger import Ledger, rows_in

TABLE = recording(600)
CONTENTS = {
    "a.csv": as_text(TABLE).encode(),
    "a.csv.gz": gzip.compress(as_text(TABLE).encode()),
    "a.parquet": TABLE.to_parquet(),
}


class Handler(SimpleHTTPRequestHandler):
    def send_head(self):
        if self.server.fault == "busy":
            return self.send_error(503)
        self.server.headers = self.headers
        return super().send_head()

    def send_header(self, name, value):
        if (name, self.server.fault) == ("Content-Length", "cut unannounced"):
            return
        if name != "Last-Modified" or self.server.sends_dates:
            super().send_header(name, value)

    def copyfile(self, source, output):
        content = source.read()
        output.write(content[: len(content) // 2] if self.server.fault else content)

    def log_message(self, *_):
        pass


@contextmanager
def serving(folder):
    with ThreadingHTTPServer((LOOPBACK, 0), partial(Handler, directory=folder)) as server:
        server.fault, server.sends_dates, server.folder = None, True, folder
        server.url = f"http://{LOOPBACK}:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def http(tmp_path):
    (tmp_path / "site" / "day").mkdir(parents=True)
    with serving(tmp_path / "site") as server:
        yield server


def publish(http, name, content, at_s=None):
    path = http.folder / "day" / name
    path.write_bytes(content)
    if at_s:
        os.utime(path, (at_s, at_s))


@pytest.mark.parametrize("path", ["day/*.csv", "*/a.*", "day/", "day", "day/a.csv"])
def test_a_changed_file_on_a_web_server_is_read_again(http, tmp_path, path):
    publish(http, "a.csv", CONTENTS["a.csv"], at_s=1e9)
    ledger = Ledger(write_fleet(tmp_path, [{"path": f"{http.url}/{path}"}]))
    [first] = ledger.run()
    assert ledger.run() == []
    publish(http, "a.csv", CONTENTS["a.csv"].replace(b",60.00", b",60.01"), at_s=1.1e9)
    [second] = ledger.run()
    assert second.job.file.size_bytes == first.job.file.size_bytes
    assert second.contents.content_hash != first.contents.content_hash


@pytest.mark.parametrize(
    "path",
    ["my day/bay 1_*.csv", "my%20day/bay%201_*", "my d*/*10:00 & Süd.csv", "**/bay 1*", "my day"],
)
def test_a_pattern_matches_names_that_the_listing_encodes(http, tmp_path, path):
    (http.folder / "my day").mkdir()
    for name in ("bay 1_10:00 & Süd.csv", "~$bay 1.csv"):
        (http.folder / "my day" / name).write_bytes(CONTENTS["a.csv"])
    publish(http, "bay 2.csv", CONTENTS["a.csv"])
    [outcome] = Ledger(write_fleet(tmp_path, [{"path": f"{http.url}/{path}"}])).run()
    assert outcome.contents.rows == 600


def test_absolute_and_escaped_links_are_followed(http, tmp_path):
    (folder := http.folder / "my day").mkdir()
    (folder / "a&b.csv").write_bytes(CONTENTS["a.csv"])
    (folder / "index.html").write_text('<a href="/my%20day/a&amp;b.csv">a</a><a href="?C=N">n</a>')
    ledger = Ledger(write_fleet(tmp_path, [{"path": f"{http.url}/my day/a&*.csv"}]))
    assert rows_in(ledger.run()) == 600


@pytest.mark.parametrize("sends_dates", [True, False])
def test_a_change_that_no_date_shows_is_found_too(http, tmp_path, sends_dates):
    http.sends_dates = sends_dates
    publish(http, "a.csv", CONTENTS["a.csv"])
    ledger = Ledger(write_fleet(tmp_path, [{"path": f"{http.url}/day/*.csv"}]))
    [first] = ledger.run()
    changed = CONTENTS["a.csv"].replace(b",60.00", b",60.01")
    publish(http, "a.csv", changed, at_s=(http.folder / "day" / "a.csv").stat().st_mtime)
    [second] = ledger.run()
    assert second.contents.content_hash != first.contents.content_hash


@pytest.mark.parametrize("fault", ["busy", "cut", "cut unannounced"])
@pytest.mark.parametrize("name", CONTENTS)
def test_a_failed_download_is_neither_damage_nor_a_rejection(http, tmp_path, name, fault):
    publish(http, name, CONTENTS[name], at_s=1e9)
    ledger = Ledger(write_fleet(tmp_path, [{"path": f"{http.url}/day/a.*"}]))
    [outcome] = ledger.run(after_listing=partial(setattr, http, "fault", fault))
    assert outcome.status == FileStatus.UNREACHABLE
    http.fault = None
    assert rows_in(ledger.run()) == 600


@pytest.mark.parametrize("path", ["day/*.csv", "day/a.csv"])
def test_a_server_that_fails_is_not_an_empty_archive(http, tmp_path, path):
    url = f"{http.url}/{path}".replace("://", "://me:hunter2@")
    ledger = Ledger(write_fleet(tmp_path, [{"path": url}]))
    assert ledger.run() == []
    http.fault = "busy"
    with pytest.raises(TransportError, match=r"cannot be listed .HTTP status 503") as failure:
        ledger.run()
    assert is_transient(failure.value)
    assert "hunter2" not in str(failure.value)


def test_the_users_own_options_reach_the_web_server(http, tmp_path, monkeypatch):
    monkeypatch.setitem(conf, "http", {"client_kwargs": {"headers": {"X-Team": "grid"}}})
    publish(http, "a.csv", CONTENTS["a.csv"])
    assert rows_in(Ledger(write_fleet(tmp_path, [{"path": f"{http.url}/day/"}])).run()) == 600
    assert http.headers["X-Team"] == "grid"


def test_a_lost_connection_to_s3_is_tried_again(tmp_path, monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(LOOPBACK, 0, verbose=False)
    server.start()
    port = server.get_host_and_port()[1]
    environment = dict.fromkeys(["ACCESS_KEY_ID", "SECRET_ACCESS_KEY"], "testing") | {
        "ENDPOINT_URL": f"http://{LOOPBACK}:{port}",
        "EC2_METADATA_DISABLED": "true",
        "MAX_ATTEMPTS": "1",
    }
    for name, value in environment.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    s3fs.S3FileSystem.clear_instance_cache()
    try:
        store = s3fs.S3FileSystem(skip_instance_cache=True)
        store.mkdir("lost")
        store.pipe("lost/a.csv", CONTENTS["a.csv"])
        ledger = Ledger(write_fleet(tmp_path, [{"path": "s3://lost/*.csv"}]))
        [outcome] = ledger.run(after_listing=server.stop)
        assert outcome.status == FileStatus.UNREACHABLE
        with pytest.raises(TransportError, match="cannot be listed"):
            ledger.run()
        server = ThreadedMotoServer(LOOPBACK, port, verbose=False)
        server.start()
        assert rows_in(ledger.run()) == 600
    finally:
        server.stop()
        s3fs.S3FileSystem.clear_instance_cache()
