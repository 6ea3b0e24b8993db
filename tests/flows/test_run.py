"""One run with everything embedded, on a fleet with awkward names, seen through each command."""

import csv
import hashlib
import io
import json
import re
import shutil
import socket
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pandas as pd
import pytest

from flows.runner import run_fleet
from flows.runtime.supervisor import free_port
from pcsindy_core.errors import UsageError
from pcsindy_core.results import METHODS
from tests.support import outside_data, runs
from tests.support.commands import invoke

MICROGRID = "=1+1'); DROP TABLE windows; -- ../<b>[red]"
DER = '@gfm "1" * (a/b) ../é'


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    fleet = runs.simulated_fleet(folder / "archive", form="csv", methods=list(METHODS))
    with runs.editing(fleet) as document:
        document["microgrids"][0]["name"] = MICROGRID
        document["microgrids"][0]["ders"][0]["name"] = DER
    first = min(folder.glob("archive/north/*"))
    first.write_text(first.read_text() + first.read_text().splitlines(keepends=True)[-1])
    first.with_name("junk.csv").write_bytes(bytes(range(256)) * 8)
    before = contents(folder / "archive")
    workspace = folder / "work [1] * 100%"
    # A proxy that refuses all: the embedded servers must be reached without it.
    with socket.socket() as proxy:
        proxy.bind(("127.0.0.1", 0))
        env = {"http_proxy": f"http://127.0.0.1:{proxy.getsockname()[1]}"}
        env |= {"https_proxy": env["http_proxy"], "no_proxy": "", "NO_PROXY": ""}
        process = runs.pcsindy("run", fleet, "--workspace", workspace, cwd=folder, env=env)
    assert contents(folder / "archive") == before
    return SimpleNamespace(folder=folder, fleet=fleet, workspace=workspace, process=process)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def export(done, table, *options):
    return invoke("export", table, "--workspace", done.workspace, *options).stdout


def query(done, sql):
    return json.loads(invoke("query", sql, "-w", done.workspace, "--format", "json").stdout)


def test_it_names_the_rejected_file_and_the_repairs_and_prints_nothing_else(done):
    assert done.process.returncode == 3, done.process.stderr
    repairs, rejected = done.process.stderr.splitlines()
    assert repairs.startswith("Repairs: ")
    assert rejected.startswith(f"rejected: {MICROGRID}: ")
    assert "junk.csv" in rejected
    assert "Read 3 of 4 files, and computed 20 DER-windows." in done.process.stdout
    assert DER in done.process.stdout
    assert {path.name for path in done.folder.iterdir()} == {"archive", done.workspace.name}
    assert (done.workspace / "data_docs" / "index.html").exists()


def test_the_next_run_is_idle_and_loads_no_heavy_library(done):
    idle = runs.pcsindy("run", done.fleet, "-w", done.workspace, env={"PYTHONVERBOSE": "1"})
    assert idle.returncode == 3
    assert "Read 0 of 4 files" in idle.stdout
    assert "import 'duckdb'" in idle.stderr
    for library in ("prefect", "mlflow", "great_expectations", "matplotlib", "distributed"):
        assert f"import '{library}'" not in idle.stderr


def test_the_exported_estimates_are_the_true_ones(done):
    rows = json.loads(export(done, "estimates", "--format", "json"))
    droops = [
        row for row in rows if (row["method"], row["parameter"]) == ("pcsindy", "droop_percent")
    ]
    assert [row["window_start"] for row in droops] == [f"2026-01-05T00:00:{s}0Z" for s in range(4)]
    assert {(row["microgrid"], row["der"]) for row in droops} == {(MICROGRID, DER)}
    assert [row["value"] for row in droops] == pytest.approx([5] * 4, rel=0.01)
    metrics = pd.DataFrame(json.loads(export(done, "metrics")))
    assert set(metrics["method"]) == {*METHODS, "persistence"}
    assert {"correlation", "norm_ratio", "relative_error"} < set(metrics["metric"])


def test_identify_gives_what_run_gives(done):
    outcome = invoke("identify", done.fleet, "--json")
    assert outcome.exit_code == 3
    for table, rows in json.loads(outcome.stdout).items():
        assert rows == [pytest.approx(row) for row in json.loads(export(done, table))]
    assert "droop_percent" in invoke("identify", done.fleet).stdout


def test_csv_starts_no_formula_and_parquet_keeps_names_and_times(done, tmp_path):
    rows = list(csv.DictReader(io.StringIO(export(done, "coefficients", "--format", "csv"))))
    assert {row["microgrid"] for row in rows} == {f"'{MICROGRID}"}
    assert f"'{DER}" in {row["der"] for row in rows}
    assert min(float(row["value"]) for row in rows if row["value"]) < 0
    export(done, "windows", "--output", tmp_path / "windows.parquet")
    windows = pd.read_parquet(tmp_path / "windows.parquet")
    assert set(windows["microgrid"]) == {MICROGRID}
    assert windows["window_start"].min() == pd.Timestamp("2026-01-05", tz="UTC")
    assert windows["reason"].str.len().min() > 0


def test_a_result_leads_back_to_its_files_settings_and_code(done):
    [row] = query(
        done,
        """
        SELECT list(DISTINCT content_hash) AS hashes, settings ->> 'window_s' AS window_s,
            code_version
        FROM windows JOIN window_files USING (microgrid, window_start_ns)
        JOIN settings USING (settings_hash) JOIN runs USING (run_id)
        WHERE second(windows.window_start) = 0 GROUP BY ALL
        """,
    )
    first = min(done.folder.glob("archive/north/*"))
    assert hashlib.sha256(first.read_bytes()).hexdigest() in row["hashes"]
    assert (row["window_s"], row["code_version"][0].isdigit()) == ("10.0", True)
    assert query(done, "SELECT DISTINCT windows_checked > 0 AS ran FROM contract_outcomes") == [
        {"ran": True}
    ]


@pytest.mark.parametrize(
    ("sql", "cause"),
    [
        ("DELETE FROM windows", "read-only"),
        ("SELECT 1; DROP TABLE windows", "read-only"),
        ("COPY windows TO '{folder}/copy.csv'", "read-only"),
        ("FROM read_text('{folder}/archive/fleet.yaml')", "disabled"),
        ("FROM windowz", 'Did you mean "windows"'),
    ],
)
def test_query_reads_the_warehouse_and_nothing_more(done, sql, cause):
    with pytest.raises(UsageError, match=cause):
        query(done, sql.format(folder=done.folder))


def test_prefect_recorded_the_parameters_the_tasks_and_the_rejection(done):
    with closing(sqlite3.connect(done.workspace / "prefect" / "prefect.db")) as database:
        [(state, parameters)] = database.execute("SELECT state_name, parameters FROM flow_run")
        tasks = dict(database.execute("SELECT name, state_name FROM task_run"))
        [(logged,)] = database.execute("SELECT message FROM log WHERE level >= 30")
        [(artifact,)] = database.execute("SELECT data FROM artifact WHERE key LIKE '%rejections'")
    assert state == "CompletedWithRejections"
    paths = {"fleet": str(done.fleet), "workspace": str(done.workspace)}
    assert json.loads(parameters) == paths | {"start": None, "end": None, "scratch": None}
    assert set(tasks.values()) == {"Completed"}
    assert set(tasks) >= {
        *(f"{task} {MICROGRID}" for task in ("list-files", "read-files", "review-microgrid")),
        *(f"{task}-chunk {MICROGRID} 2026-01-04T23:58:00Z" for task in ("validate", "identify")),
        *("publish-parquet", "update-report"),
    }
    assert "junk.csv" in logged
    assert "junk.csv" in artifact


def test_mlflow_has_a_run_for_each_der_and_method_with_series_in_data_time(done):
    client = runs.mlflow_client(done.workspace)
    logged = runs.mlflow_runs(client)
    assert {f"{MICROGRID} / gfl2 / {method}" for method in (*METHODS, "persistence")} < set(logged)
    run = logged[f"{MICROGRID} / {DER} / pcsindy"]
    assert (run.data.params["der"], run.data.params["window_s"]) == (DER, "10.0")
    assert run.data.tags["data_hash"]
    kinds = {key.partition("/")[0] for key in run.data.metrics}
    assert kinds >= {"parameter", "correlation", "norm_ratio", "prediction"}
    history = client.get_metric_history(run.info.run_id, "parameter/droop_percent")
    start_ms = runs.START.value // 10**6
    assert sorted(point.timestamp - start_ms for point in history) == [0, 10_000, 20_000, 30_000]
    artifacts = {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert artifacts == {"xi.json", "xi.png", "windows"}


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_mlflow_ui_shows_runs_and_curves_in_a_browser(done, tmp_path):
    from playwright.sync_api import sync_playwright

    port = free_port()
    arguments = ("ui", "--workspace", done.workspace, "--port", port)
    with runs.start_pcsindy(*arguments, log=tmp_path / "log") as ui, sync_playwright() as driver:
        link = ui.wait_for(lambda: re.search(r"http://\S+", ui.output))[0]
        assert ui.listening_addresses() == {"127.0.0.1"}
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1440, "height": 1400})
        page.set_default_timeout(120_000)
        page.goto(link)
        page.get_by_role("link", name="/ gfl2 / pcsindy-stlsq").first.click()
        page.get_by_role("tab", name="Model metrics").click()
        page.locator(".scatterlayer path.js-line").first.wait_for(state="attached")


@outside_data.needed
def test_it_recovers_the_nameplates_of_another_simulator(tmp_path, shared_server):
    assert run_fleet(outside_data.ANDES / "fleet.yaml", tmp_path).exit_status == 0
    errors = runs.sql(
        tmp_path,
        "SELECT abs(value) FROM metrics WHERE metric = 'relative_error' AND method = 'pcsindy' "
        "AND equation NOT IN ('droop_percent', 'inertia_s')",
    )
    assert len(errors) == 8
    assert max(errors) < (0.03,)
