"""Runs, and the settings that they ran with."""

import json
from functools import cache
from importlib.metadata import distribution

from duckdb import DuckDBPyConnection

from data_contracts.chunks import WindowSettings
from data_contracts.credentials import redact
from data_contracts.fleet import Fleet
from flows.common.hashing import digest
from flows.warehouse.archive import register, renames, scales
from flows.warehouse.progress import changes, drift_progress, pending
from pcsindy_core.errors import PcsindyError


@cache
def code_version() -> str:
    """The package's version, with the commit when it was installed from git."""
    package = distribution("pcsindy")
    origin = json.loads(package.read_text("direct_url.json") or "{}")
    commit = origin.get("vcs_info", {}).get("commit_id")
    return f"{package.version}+g{commit[:12]}" if commit else package.version


def start_run(connection: DuckDBPyConnection, prefect_flow_run_id: str | None) -> int:
    """Record a new run. The caller holds the run lock, so any other that seems alive is not."""
    connection.execute("UPDATE runs SET status = 'interrupted' WHERE status = 'running'")
    [(run_id,)] = connection.sql("SELECT coalesce(max(run_id), 0) + 1 FROM runs").fetchall()
    connection.execute(
        "INSERT INTO runs VALUES (?, now()::TIMESTAMP, NULL, 'running', ?, ?)",
        [run_id, code_version(), prefect_flow_run_id],
    )
    return run_id


def finish_run(connection: DuckDBPyConnection, run_id: int) -> None:
    connection.execute(
        "UPDATE runs SET status = 'finished', finished_at = now()::TIMESTAMP WHERE run_id = ?",
        [run_id],
    )


def adopt_settings(connection: DuckDBPyConnection, fleet: Fleet) -> None:
    """Make these the settings in force, and queue the work that a change in them calls for."""
    _adopt_register(connection, fleet)
    _store_fleet(connection, fleet)
    window_settings = WindowSettings.of(fleet)
    before = {name: hashes for name, *hashes in connection.sql("FROM microgrids").fetchall()}
    for microgrid in fleet.microgrids:
        settings = window_settings.with_ders(microgrid)
        settings_hash, review_hash = digest(settings), drift_progress.review_hash(fleet, microgrid)
        old_settings_hash, old_review_hash = before.get(microgrid.name, (None, None))
        if (settings_hash, review_hash) == (old_settings_hash, old_review_hash):
            continue
        if settings_hash != old_settings_hash:
            connection.execute(
                "INSERT INTO settings SELECT $1, $2 WHERE $1 NOT IN "
                "(SELECT settings_hash FROM settings)",
                [settings_hash, json.dumps(settings)],
            )
            pending.queue_everything(connection, microgrid.name, window_settings)
        if review_hash != old_review_hash:
            changes.log_change(connection, microgrid.name, changes.BEGINNING_NS)
        connection.execute("DELETE FROM microgrids WHERE microgrid = ?", [microgrid.name])
        connection.execute(
            "INSERT INTO microgrids VALUES (?, ?, ?)", [microgrid.name, settings_hash, review_hash]
        )


def _adopt_register(connection: DuckDBPyConnection, fleet: Fleet) -> None:
    [(run_id, is_upgrade)] = connection.sql(
        "SELECT coalesce(max(run_id), 0), EXISTS (FROM fleet) AND NOT EXISTS (FROM sites) FROM runs"
    ).fetchall()
    if is_upgrade:
        # The release before kept no register, and this fleet file may already differ from its last.
        earlier = stored_fleet(connection)
        scales.note_scales(connection, earlier, run_id=0)
        register.store_register(connection, earlier)
    renames.follow_renames(connection, fleet)
    scales.note_scales(connection, fleet, run_id)
    register.store_register(connection, fleet)


def _store_fleet(connection: DuckDBPyConnection, fleet: Fleet) -> None:
    document = fleet.model_dump(mode="json", exclude={"drift": {"webhook_url"}})
    for microgrid in document["microgrids"]:
        for source in microgrid["sources"]:
            source["path"] = redact(source["path"])
    connection.execute("DELETE FROM fleet")
    connection.execute("INSERT INTO fleet VALUES (?)", [json.dumps(document)])


def stored_fleet(connection: DuckDBPyConnection) -> Fleet:
    """The last run's fleet, without its webhook and credentials."""
    rows = connection.sql("FROM fleet").fetchall()
    if not rows:
        raise PcsindyError("no run has started in this workspace yet")
    return Fleet.model_validate_json(rows[0][0])


def workspace_id(connection: DuckDBPyConnection) -> str:
    [(identity,)] = connection.sql("FROM workspace").fetchall()
    return identity


def microgrid_names(connection: DuckDBPyConnection) -> list[str]:
    """Every microgrid that a run has been given, also those that have left the fleet file."""
    return [name for (name,) in connection.sql("SELECT microgrid FROM microgrids").fetchall()]
