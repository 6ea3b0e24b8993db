"""Sharing the DuckDB file with other processes."""

import subprocess
import sys

import duckdb
import pytest

from flows.warehouse.database import opening
from flows.warehouse.database.connection import WarehouseError
from flows.warehouse.database.workspace import Workspace


@pytest.fixture
def warehouse(tmp_path):
    Workspace(tmp_path).prepare()
    return Workspace(tmp_path).warehouse


def python(code, path, **options):
    command = [sys.executable, "-c", code, str(path)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options)


def test_a_wait_for_a_notebook_names_its_process_and_our_patience(warehouse, monkeypatch, capsys):
    monkeypatch.setattr(opening, "WAIT_S", 2)
    code = "import duckdb, sys; c = duckdb.connect(sys.argv[1], True); print(flush=True); input()"
    with python(code, warehouse.path, stdin=subprocess.PIPE) as notebook:
        notebook.stdout.readline()
        with pytest.raises(WarehouseError, match=f"process {notebook.pid} "), warehouse.write():
            pass
        notebook.communicate("\n")
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith(f"Waiting up to 2 s for process {notebook.pid} ")


def test_a_run_that_keeps_the_file_open_lets_a_reader_in(warehouse, monkeypatch):
    monkeypatch.setattr(opening, "_IDLE_S", 1e9)
    code = (
        "import sys, pathlib; from flows.warehouse.database.opening import open_in_turn\n"
        "print(open_in_turn(pathlib.Path(sys.argv[1]), True).sql('FROM changes').fetchall())"
    )
    with warehouse.kept_open():
        with warehouse.write() as connection:
            connection.execute("INSERT INTO changes VALUES (1, 'north', 0)")
        with python(code, warehouse.path) as reader:
            assert reader.communicate(timeout=100)[0] == "[(1, 'north', 0)]\n"
        with warehouse.read() as connection, pytest.raises(duckdb.Error, match="read-only"):
            connection.execute("DELETE FROM changes")
