import pickle
from dataclasses import dataclass, replace
from decimal import Decimal
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from sqlalchemy.dialects import oracle

from data_contracts.archive.finding import find_files, list_files
from data_contracts.archive.reading import missing_columns, reading_settings
from data_contracts.archive.sql import layout, pieces
from data_contracts.errors import AccessError, TimeError, TransportError
from data_contracts.fleet import load_fleet
from flows.common.file_jobs import FileStatus
from flows.runtime.parsing import is_transient
from pcsindy_core.errors import UsageError
from tests.support.archives import CHANNELS, assert_same, read_fleet, recording, write_fleet
from tests.support.ledger import Ledger, rows_in
from tests.support.postgres import PASSWORD, postgres_server

RATE_HZ = 30
TABLE = recording(100 * RATE_HZ)
WIDE = TABLE.rename_axis("ts").reset_index()


@dataclass
class Database:
    url: str
    engine: sa.Engine

    def add(self, rows, name="frames", **options):
        rows.to_sql(name, self.engine, index=False, if_exists="append", **options)

    def execute(self, statement):
        with self.engine.begin() as connection:
            connection.exec_driver_sql(statement)

    def fleet(self, folder, channels=CHANNELS, time=None, **sql):
        source = {"path": self.url, "sql": {"table": "frames"} | sql, "time": time or {}}
        return write_fleet(folder, [source], channels)


@pytest.fixture(scope="module")
def server():
    with postgres_server() as started:
        yield started


@pytest.fixture
def postgres(server, monkeypatch):
    monkeypatch.setenv("PCSINDY_SQL_PASSWORD", PASSWORD)
    database = Database(server.url, server.engine())
    database.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    return database


@pytest.fixture
def sqlite(tmp_path):
    engine = sa.create_engine(f"sqlite:///{tmp_path}/historian.db", poolclass=sa.NullPool)
    return Database("sqlite:///historian.db", engine)


@pytest.fixture(params=["sqlite", "postgres"])
def database(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(autouse=True)
def short_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_S", 20)


def listed(path):
    fleet = load_fleet(path)
    return list_files(fleet, fleet.microgrids[0])


def long_form(wide, key="tag", value="value"):
    return wide.melt("ts", var_name=key, value_name=value)


NS = WIDE["ts"].dt.as_unit("ns").astype("int64")
STAMPS = {
    "naive": WIDE["ts"].dt.round("us"),
    "epoch ns": NS,
    "epoch ms": (NS + 500_000) // 10**6,
    "epoch s": NS / 1e9,
    "ticks": NS // 100 + 621_355_968_000_000_000,
    "text": WIDE["ts"].dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
}


@pytest.mark.parametrize("stamps", STAMPS)
def test_a_wide_table_comes_back_whole_from_its_pieces(database, tmp_path, stamps):
    database.add(WIDE.assign(ts=STAMPS[stamps], other=1.0).sample(frac=1, random_state=0))
    path = database.fleet(tmp_path)
    assert len(listed(path)) == 5
    assert_same(read_fleet(path), TABLE)
    path = database.fleet(tmp_path, since="2026-01-25T15:01:00+01:00")
    assert_same(read_fleet(path), TABLE[60 * RATE_HZ :])


def test_zones_decimals_schemas_and_views_of_postgres(postgres, tmp_path):
    postgres.add(WIDE.assign(ts=STAMPS["naive"].dt.tz_localize("UTC")), dtype={"Power": sa.Numeric})
    postgres.execute('CREATE VIEW "A view" AS SELECT * FROM frames')
    assert_same(read_fleet(postgres.fleet(tmp_path, table="public.A view")), TABLE)
    seconds = [Decimal(int(ns)) / 10**9 for ns in NS]
    postgres.add(WIDE.assign(ts=seconds), "exact", dtype={"ts": sa.Numeric})
    assert_same(read_fleet(postgres.fleet(tmp_path, table="exact")), TABLE)


def test_local_times_take_the_zone_of_the_source(sqlite, tmp_path):
    sqlite.add(WIDE.assign(ts=WIDE["ts"] + pd.Timedelta(hours=1)))
    path = sqlite.fleet(tmp_path, time={"timezone": "Europe/Madrid"}, since="2026-01-25T14:01:00Z")
    assert_same(read_fleet(path), TABLE[60 * RATE_HZ :])


def mapped(pattern):
    return {name: spec | {"column": pattern(spec["column"])} for name, spec in CHANNELS.items()}


POINTS = {"Freq": 11, "Angle": 12, "Power": 13}
OTHERS = WIDE.assign(Freq=0.0)
LONG_FORMS = {
    "tags": (long_form(WIDE.assign(Unmapped=1.0)), CHANNELS, {}),
    "numbered points": (
        long_form(WIDE.rename(columns=POINTS | {"x": 0}), "nr", "x").astype({"nr": int}),
        mapped(lambda column: str(POINTS[column])),
        {"key_column": "nr", "value_column": "x"},
    ),
    "a row for each device": (
        pd.concat([WIDE.assign(pmu="n.1"), OTHERS.assign(pmu="s")]),
        mapped("n.1.{}".format),
        {},
    ),
    "device and signal": (
        pd.concat([long_form(WIDE).assign(device="n"), long_form(OTHERS).assign(device="s")]),
        mapped("n.{}".format),
        {},
    ),
}


@pytest.mark.parametrize("form", LONG_FORMS)
def test_of_a_long_table_only_the_mapped_signals_are_fetched(database, tmp_path, form):
    rows, channels, sql = LONG_FORMS[form]
    database.add(rows[rows["ts"] < TABLE.index[40 * RATE_HZ]])
    path = database.fleet(tmp_path, channels, **sql)
    assert_same(read_fleet(path), TABLE[: 40 * RATE_HZ])
    fetched = pd.concat(pd.read_parquet(file.open(file.url)) for file in listed(path))
    assert set(fetched["tag"]) == {spec["column"] for spec in channels.values()}
    assert missing_columns(load_fleet(path).microgrids[0], listed(path)) == []


def test_a_dense_table_is_cut_by_size(sqlite, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_S", 600)
    monkeypatch.setattr(pieces, "PIECE_CELLS", 5000)
    sqlite.add(WIDE)
    path = sqlite.fleet(tmp_path)
    sizes = [pd.read_parquet(file.open(file.url)).size for file in listed(path)]
    assert max(sizes) <= 5000 < sum(sizes) == WIDE.size
    assert_same(read_fleet(path), TABLE)


def test_a_run_reads_new_rows_and_late_ones_within_the_look_back(database, tmp_path):
    late, too_late = WIDE[1500:1510], WIDE[100:110]
    database.add(WIDE[:1800].drop([*late.index, *too_late.index]))
    ledger = Ledger(database.fleet(tmp_path, look_back_s=15))
    assert rows_in(ledger.run()) == 1780
    assert ledger.run() == []

    database.add(WIDE[1800:2100])
    assert rows_in(ledger.run()) == 300
    database.add(pd.concat([late, too_late]))
    [again] = ledger.run()
    assert again.contents.spans[0][0] > WIDE["ts"][1100].value
    assert ledger.rows == 2090

    database.execute(f'UPDATE frames SET "Power" = 1 WHERE "Freq" = {WIDE["Freq"][2000]}')
    assert rows_in(ledger.run()) == 300
    database.fleet(tmp_path, look_back_s=3600)
    assert len(ledger.run()) == 1
    assert ledger.rows == 2100


@pytest.mark.parametrize(
    ("kind", "missing"),
    [("float8", "NaN"), ("real", "-Infinity"), ("numeric", "NaN"), ("float8", 3e38), ("text", "?")],
)
def test_a_correction_is_seen_beside_a_value_that_is_no_number(postgres, tmp_path, kind, missing):
    postgres.add(WIDE[:300])
    postgres.execute(f'ALTER TABLE frames ALTER "Power" TYPE {kind}')
    postgres.execute(f"""UPDATE frames SET "Power" = '{missing}' WHERE ts = '{WIDE["ts"][0]}'""")
    ledger = Ledger(postgres.fleet(tmp_path))
    ledger.run()
    assert ledger.run() == []
    postgres.execute(f"""UPDATE frames SET "Power" = '1' WHERE ts = '{WIDE["ts"][30]}'""")
    assert rows_in(ledger.run()) == 300


def test_tags_are_matched_as_loosely_as_a_files_columns(database, tmp_path):
    rows = long_form(WIDE[:1200].rename(columns={"Freq": "FR_EQ ", "Power": "power [kW]"}))
    # One tag ends long before the table does.
    database.add(rows.drop(range(300, 1200)))
    path = database.fleet(tmp_path)
    found = read_fleet(path).signals.channels
    np.testing.assert_allclose(found["frequency"][:300], TABLE["Freq"][:300])
    np.testing.assert_allclose(2000 * found["active_power"][:300], TABLE["Power"][:300])
    assert missing_columns(load_fleet(path).microgrids[0], listed(path)) == []


def test_names_that_oracle_has_folded_are_asked_for_in_upper_case(monkeypatch):
    dialect = oracle.dialect()
    stored = ["TS", "Mixed", "lower", "LEVEL"]
    inspector = Mock(
        get_schema_names=lambda: [dialect.normalize_name("HIST")],
        has_table=lambda name, schema: schema is not None,
        get_table_names=lambda schema: ["frames"],
        get_columns=lambda *_: [{"name": dialect.normalize_name(n), "type": None} for n in stored],
        get_pk_constraint=lambda *_: {"constrained_columns": []},
    )
    monkeypatch.setattr(sa, "inspect", lambda connection: inspector)
    for name in ("hist.frames", "HIST.FRAMES"):
        table = layout._find_table(Mock(dialect=dialect), None, name)
        query = table.select(*map(table.column, table.types)).compile(dialect=dialect)
        assert str(query) == 'SELECT "TS", "Mixed", "lower", "LEVEL" \nFROM "HIST"."FRAMES"'


# A row every 2 s, from 01:30 of summer time in Madrid to 03:30 of winter time.
AUTUMN = recording(5400, 0.5, pd.Timestamp("2025-10-25 23:30").as_unit("ns").value)
LOCAL = AUTUMN.tz_localize("UTC").tz_convert("Europe/Madrid").tz_localize(None)
LOCAL = LOCAL.rename_axis("ts").reset_index()
MADRID = {"timezone": "Europe/Madrid"}
LOCAL_FORMS = {
    "wide": LOCAL,
    "text": LOCAL.assign(ts=LOCAL["ts"].dt.strftime("%Y-%m-%d %H:%M:%S")),
    "numbered and shuffled": LOCAL.assign(id=range(5400)).sample(frac=1, random_state=0),
    "long, a tag at a time": long_form(LOCAL),
}


@pytest.mark.parametrize("form", LOCAL_FORMS)
def test_the_hour_that_local_time_repeats_is_read_twice(database, tmp_path, monkeypatch, form):
    monkeypatch.setattr(pieces, "PIECE_S", 2000)
    database.add(LOCAL_FORMS[form])
    assert_same(read_fleet(database.fleet(tmp_path, time=MADRID)), AUTUMN, 0.5)
    with pytest.raises(TimeError, match="goes back an hour at 2025-10-26T02:00"):
        read_fleet(database.fleet(tmp_path))


def test_the_repeated_hour_is_followed_as_it_arrives(postgres, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_S", 2000)
    ledger = Ledger(postgres.fleet(tmp_path, time=MADRID, look_back_s=5))
    for first, end in [(0, 2000), (2000, 3000), (3000, 5400)]:
        postgres.add(LOCAL[first:end])
        ledger.run()
        spans = [span for each in ledger.outcomes.values() for span in each.contents.spans]
        assert (ledger.rows, max(spans)[1]) == (end, AUTUMN.index[end - 1].value)
    assert ledger.run() == []

    # PostgreSQL stores a corrected row anew, after all the others.
    corrected = AUTUMN.copy()
    for row in (1000, 3100):
        corrected.loc[AUTUMN.index[row], "Power"] = 7
        postgres.execute(f'UPDATE frames SET "Power" = 7 WHERE "Angle" = {LOCAL["Angle"][row]}')
    assert_same(read_fleet(ledger.fleet_path), corrected, 0.5)

    # Earlier releases marked pieces with seven bytes. Only those in the hour are read again.
    for url, outcome in ledger.outcomes.items():
        file = replace(outcome.job.file, modified_ns=outcome.job.file.modified_ns % 2**56)
        ledger.outcomes[url] = replace(outcome, job=replace(outcome.job, file=file))
    assert 3600 <= rows_in(ledger.run()) < ledger.rows == 5400


def test_a_repeated_hour_in_no_order_is_refused(postgres, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_S", 2000)
    postgres.add(LOCAL.sample(frac=1, random_state=0), "shuffled")
    postgres.add(LOCAL, "hidden")
    postgres.execute("CREATE VIEW frames AS SELECT * FROM hidden")
    for table in ("shuffled", "frames"):
        with pytest.raises(TimeError, match="occurs twice in Europe/Madrid"):
            read_fleet(postgres.fleet(tmp_path, time=MADRID, table=table))


def test_a_serial_key_names_no_signal(database, tmp_path):
    kind = "serial" if database.url.startswith("postgres") else "integer"
    database.execute(
        f"CREATE TABLE frames (id {kind} PRIMARY KEY, ts timestamp, tag text, value float)"
    )
    database.add(long_form(WIDE[:300]))
    assert_same(read_fleet(database.fleet(tmp_path)), TABLE[:300])


@pytest.mark.parametrize("seed", range(4))
def test_no_row_is_lost_or_read_twice_however_rows_arrive_and_runs_end(sqlite, tmp_path, seed):
    random = np.random.default_rng(seed)
    rows = long_form(WIDE[:1800]).sort_values("ts")
    arrival = np.argsort(np.arange(len(rows)) + random.integers(0, [1, 600][seed % 2], len(rows)))
    ledger = Ledger(sqlite.fleet(tmp_path, look_back_s=10))
    for part in np.split(arrival, [3, *np.sort(random.integers(4, len(rows) - 9, 5)), -3]):
        sqlite.add(rows.iloc[part])
        if len(ledger.outcomes) > 1:  # as if the last run was killed before it stored this piece
            del ledger.outcomes[random.choice(sorted(ledger.outcomes))]
        ledger.run()
    assert {outcome.status for outcome in ledger.outcomes.values()} == {FileStatus.INGESTED}
    assert ledger.rows == 1800


def test_a_row_from_the_future_does_not_end_the_reading(sqlite, tmp_path):
    sqlite.add(pd.concat([WIDE[:600].drop([590]), WIDE[:1].assign(ts=pd.Timestamp("2099-01-01"))]))
    ledger = Ledger(sqlite.fleet(tmp_path))
    ledger.run()
    sqlite.add(pd.concat([WIDE[590:591], WIDE[600:1200]]))
    ledger.run()
    assert ledger.rows == 1200 + 1


def test_a_lost_connection_loses_nothing(server, postgres, tmp_path):
    postgres.add(WIDE[:600])
    ledger = Ledger(postgres.fleet(tmp_path))
    try:
        [outcome] = ledger.run(after_listing=server.stop)
        assert outcome.status == FileStatus.UNREACHABLE
        with pytest.raises(TransportError, match="refused") as listing:
            ledger.run()
        assert is_transient(listing.value)
    finally:
        server.start()
    assert rows_in(ledger.run()) == 600


def test_the_password_comes_from_the_environment_and_is_kept_nowhere(
    postgres, tmp_path, monkeypatch
):
    postgres.add(WIDE[:600])
    path = postgres.fleet(tmp_path, password_env="HISTORIAN")
    with pytest.raises(AccessError, match="HISTORIAN is not set"):
        listed(path)
    monkeypatch.setenv("HISTORIAN", "hunter3")
    with pytest.raises(AccessError, match=r"authentication failed.*HISTORIAN") as refusal:
        listed(path)
    assert "hunter" not in str(refusal.value)
    assert not is_transient(refusal.value)
    monkeypatch.setenv("HISTORIAN", PASSWORD)
    outcomes = Ledger(path).run()
    assert rows_in(outcomes) == 600
    assert b"hunter" not in pickle.dumps((load_fleet(path), outcomes))


@pytest.mark.parametrize(
    "url", ["postgresql://me:hunter2@db/x", "postgresql://db/x?sslmode=require&password=hunter2"]
)
def test_a_password_in_the_url_is_refused_without_being_shown(tmp_path, url):
    for use in (
        lambda: load_fleet(Database(url, None).fleet(tmp_path)),
        lambda: find_files(f"{url}#frames", tmp_path),
    ):
        with pytest.raises(UsageError, match="PCSINDY_SQL_PASSWORD") as refusal:
            use()
        assert "hunter2" not in str(refusal.value)


def test_names_and_signals_stay_text(database, tmp_path):
    table, key, signal = 'a "b"; DROP TABLE c --', "it's :key", "'); DELETE FROM c; -- 5% {}"
    rows = long_form(WIDE[:600], key).assign(**{key: lambda rows: rows[key].map(signal.format)})
    database.add(rows.rename(columns={"ts": "select"}), table)
    path = database.fleet(tmp_path, mapped(signal.format), table=table, key_column=key)
    assert_same(read_fleet(path), TABLE[:600])


def test_mistakes_are_named(database, tmp_path):
    database.add(WIDE[:300])
    database.add(long_form(WIDE[:300]), "long")
    database.add(WIDE[:300].assign(ts=WIDE["ts"].dt.strftime("%d/%m/%Y %H:%M:%S.%f")), "dmy")
    for settings, message in [
        ({"table": "frame"}, "unknown table 'frame'; did you mean 'frames'"),
        ({"time": {"column": "tss"}}, "time.column 'tss' is not in it"),
        ({"table": "long", "key_column": "tags"}, "sql.key_column 'tags' .* did you mean 'tag'"),
        ({"channels": mapped("{}s".format)}, "none of the mapped columns.*did you mean"),
        ({"table": "long", "channels": mapped("{}s".format)}, "mapped signals.*did you mean"),
        ({"table": "dmy"}, "do not sort"),
    ]:
        with pytest.raises((AccessError, TimeError), match=message):
            listed(database.fleet(tmp_path, **settings))
    for table in ("frames", "long"):
        channels = CHANNELS | {"frequency": {"column": "Frq", "unit": "Hz"}}
        path = database.fleet(tmp_path, channels, table=table)
        [message] = missing_columns(load_fleet(path).microgrids[0], listed(path))
        assert "did you mean 'Freq'" in message


def test_a_missing_sqlite_file_is_not_created(sqlite, tmp_path):
    with pytest.raises(AccessError, match="no such file"):
        listed(sqlite.fleet(tmp_path))
    assert not (tmp_path / "historian.db").exists()


def test_how_rows_are_found_does_not_outdate_what_was_read(sqlite, tmp_path):
    def settings(**sql):
        return reading_settings(load_fleet(sqlite.fleet(tmp_path, **sql)).microgrids[0], 0)

    assert settings() == settings(look_back_s=5, password_env="A") != settings(key_column="k")


def test_a_sample_says_which_source_reads_its_table(database, tmp_path):
    database.add(long_form(WIDE[:900]))
    [sample] = find_files(database.url, tmp_path)
    assert sample.table_source["sql"] == {
        "table": "frames",
        "key_column": "tag",
        "value_column": "value",
    }
    assert_same(read_fleet(write_fleet(tmp_path, [sample.table_source])), TABLE[:900])
    database.add(WIDE[:10], "second")
    with pytest.raises(UsageError, match=r"name a table.*frames, second"):
        find_files(database.url, tmp_path)
