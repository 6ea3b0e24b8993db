"""Which microgrids the detectors must look at again, from when, and what MLflow has yet to see."""

from dataclasses import asdict

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Fleet, Microgrid
from data_contracts.fleet.schedule import schedule_of
from flows.common.hashing import digest
from pcsindy_core.drift.monitor import DriftRules
from pcsindy_core.signals import NS_PER_S

# Raise this when `Memory`, the pools or the detectors change, so that no old checkpoint is resumed.
DETECTOR_VERSION = 4


def drift_rules(fleet: Fleet) -> DriftRules:
    return DriftRules(
        window_ns=round(fleet.window_s * NS_PER_S),
        min_change=fleet.drift.min_change_percent / 100,
        nameplate_tolerance=fleet.drift.nameplate_tolerance_percent / 100,
        baseline_windows=fleet.drift.baseline_windows,
    )


def review_hash(fleet: Fleet, microgrid: Microgrid) -> str:
    """Of all that decides a microgrid's findings, given its windows, segments and decisions."""
    ders = [asdict(schedule_of(microgrid, der)) for der in microgrid.ders]
    return digest([DETECTOR_VERSION, asdict(drift_rules(fleet)), ders])


def mark_changed(connection: DuckDBPyConnection, microgrid: str, from_ns: int) -> None:
    """Note a decision that takes effect at this time, in the transaction that records it."""
    connection.execute(
        "UPDATE drift_progress SET changed_from_ns = least(changed_from_ns, ?) WHERE microgrid = ?",
        [from_ns, microgrid],
    )


def read_progress(connection: DuckDBPyConnection, microgrid: str) -> tuple[str | None, int | None]:
    """The `review_hash` that it was last judged with, and the earliest decision since."""
    [(judged_with, changed_from_ns)] = connection.execute(
        "SELECT min(settings_hash), min(changed_from_ns) FROM drift_progress WHERE microgrid = ?",
        [microgrid],
    ).fetchall()
    return judged_with, changed_from_ns


def mark_judged(connection: DuckDBPyConnection, microgrid: Microgrid, judged_with: str) -> None:
    connection.execute("DELETE FROM drift_progress WHERE microgrid = ?", [microgrid.name])
    connection.execute(
        "INSERT INTO drift_progress SELECT ?, unnest(?), ?, NULL",
        [microgrid.name, [der.name for der in microgrid.ders], judged_with],
    )


def mark_unpublished(connection: DuckDBPyConnection, microgrid: str) -> None:
    connection.execute("DELETE FROM drift_publications WHERE microgrid = ?", [microgrid])
