"""Workspaces of other versions, and users' mistakes."""

import subprocess
import sys

import duckdb
import pytest

from data_contracts.credentials import redact
from flows.common.hashing import digest
from flows.warehouse.database import schema
from flows.warehouse.database.workspace import Workspace
from tests.support import runs
from tests.support.runs import pcsindy, sql


@pytest.mark.parametrize("version", range(1, len(schema.MIGRATIONS)))
def test_an_older_workspace_migrates_and_keeps_its_results(tmp_path, monkeypatch, version):
    with monkeypatch.context() as older:
        older.setattr(schema, "MIGRATIONS", schema.MIGRATIONS[:version])
        Workspace(tmp_path).prepare()
        with Workspace(tmp_path).warehouse.write() as connection:
            columns = "microgrid, der, window_start_ns, status, reason, settings_hash, run_id"
            row = "'m', 'd', 0, 'ok', 'fits', 'hash', 1"
            connection.execute(f"INSERT INTO windows ({columns}) VALUES ({row})")
    exported = pcsindy("export", "windows", "--workspace", tmp_path, "--format", "csv")
    # The fifth migration gave the earlier rows a code.
    code = "own_fit" if version < 5 else ""
    assert exported.stdout.splitlines()[1:] == [f"m,d,1970-01-01T00:00:00Z,ok,fits,{code},"]
    assert sql(tmp_path, "SELECT max(version) FROM schema_version") == [(len(schema.MIGRATIONS),)]
    assert sql(tmp_path, "FROM alerts") == []


def test_released_migrations_are_never_edited():
    released = ["6e1009c9303d456c", "9fdf3018a0c54b88"]
    assert [digest(text) for text in schema.MIGRATIONS[: len(released)]] == released


def test_a_newer_workspace_is_refused_untouched(tmp_path):
    fleet, workspace = runs.simulated_fleet(tmp_path / "archive", duration_s=1), tmp_path / "w"
    Workspace(workspace).prepare()
    with duckdb.connect(workspace / "warehouse.duckdb") as connection:
        connection.execute("INSERT INTO schema_version VALUES (999)")
    before = {path: path.read_bytes() for path in workspace.rglob("*")}
    for command in (["run", fleet], ["export", "windows"], ["serve", fleet, "--cron=* * * * *"]):
        refusal = pcsindy(*command, "--workspace", workspace)
        assert refusal.returncode == 1
        assert "comes from a newer pcsindy" in refusal.stderr
    assert {path: path.read_bytes() for path in workspace.rglob("*")} == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "missing.yaml"], "missing.yaml"),
        (["run", "f.yaml", "--start", "yesterday"], "--start 'yesterday' is not an ISO 8601 time"),
        (["run", "f.yaml", "--start=2026-02-01", "--end=2026-01-01"], "--end must be later"),
        (["run", "f.yaml", "--workers=2", "--scheduler=tcp://127.0.0.1:1"], "give one"),
        (["export", "windows"], "is not a workspace"),
        (["demo", "--workspace", "what?"], "DuckDB cannot write"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing_behind(tmp_path, arguments, cause):
    refusal = pcsindy(*arguments, cwd=tmp_path)
    [line] = refusal.stderr.splitlines()
    assert (refusal.returncode, refusal.stdout) == (2, "")
    assert cause in line
    assert not list(tmp_path.iterdir())


def test_help_imports_no_heavy_library():
    code = "import sys, flows.cli.app as app; app.build_app(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pandas", "duckdb", "pydantic", "prefect", "mlflow"} & set(modules)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at http://me:p@ss@mlflow:5000/api failed", "at http://mlflow:5000/api failed"),
        ("postgresql+psycopg2://db/x?password=s3cret", "postgresql+psycopg2://db/x"),
        ("s3://key:se/cret@bucket/a.csv", "s3://bucket/a.csv"),
        ("/archive/pmu@north/what?.csv", "/archive/pmu@north/what?.csv"),
        ("s3://bucket/pmu@north/a.csv", "s3://bucket/pmu@north/a.csv"),
    ],
)
def test_credentials_are_left_out_of_urls(text, shown):
    assert redact(text) == shown
