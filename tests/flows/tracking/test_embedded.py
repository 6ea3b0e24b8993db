"""The workspace's own store outlives an upgrade of MLflow."""

import sqlite3
from contextlib import closing
from pathlib import Path

import mlflow
import pytest
from alembic import command
from alembic.config import Config

from flows.tracking.embedded import embedded_database, prepare_store, sqlite_uri
from pcsindy_core.errors import PcsindyError


@pytest.fixture
def workspace(workspace):
    prepare_store(workspace)
    return workspace


def execute(database, statement):
    with closing(sqlite3.connect(database)) as connection, connection:
        return connection.execute(statement).fetchall()


def revision(database):
    return execute(database, "SELECT * FROM alembic_version")


def test_an_older_store_is_backed_up_and_migrated(workspace):
    database, config = embedded_database(workspace), Config()
    execute(database, "UPDATE experiments SET name = 'mine'")
    latest, migrations = revision(database), Path(mlflow.__file__).parent / "store/db_migrations"
    config.set_main_option("script_location", str(migrations))
    config.set_main_option("sqlalchemy.url", sqlite_uri(database).replace("%", "%%"))
    tables = len(execute(database, "SELECT * FROM sqlite_master WHERE type = 'table'"))
    command.downgrade(config, "-8")  # to before some of its tables
    older = revision(database)
    assert len(execute(database, "SELECT * FROM sqlite_master WHERE type = 'table'")) < tables

    prepare_store(workspace)
    [backup] = database.parent.glob("backup-*.db")
    assert revision(backup) == older != latest == revision(database)
    assert mlflow.MlflowClient(sqlite_uri(database)).get_experiment("0").name == "mine"


def test_a_store_from_a_newer_mlflow_is_left_as_it_is(workspace):
    database = embedded_database(workspace)
    execute(database, "UPDATE alembic_version SET version_num = 'future'")
    with pytest.raises(PcsindyError, match="upgrade MLflow"):
        prepare_store(workspace)
    assert revision(database) == [("future",)]
    assert [path.name for path in database.parent.glob("*.db")] == ["mlflow.db"]


def test_a_damaged_store_is_named(workspace):
    embedded_database(workspace).write_text("not a database" * 100)
    with pytest.raises(PcsindyError, match=r"mlflow\.db"):
        prepare_store(workspace)
