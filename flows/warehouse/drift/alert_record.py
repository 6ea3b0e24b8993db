"""Keeps the record of alerts whole when a replay finds them anew.

An alert keeps its id though a rename, an edit or late data move its onset, so it is announced
once. One that the replay no longer finds is withdrawn, and never deleted.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import pyarrow as pa
from duckdb import DuckDBPyConnection

from flows.common.hashing import digest
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.drift.baselines import Row, fetch_rows
from pcsindy_core.drift.alerts import SETTING_KINDS, ClosedReason, Kind, State, same_cause_ns
from pcsindy_core.drift.monitor import DriftRules
from pcsindy_core.drift.schedule import Schedule

TABLE = "drift_alerts"


def replace_alerts(
    connection: DuckDBPyConnection,
    microgrid: str,
    schedules: Mapping[str, Schedule],
    rules: DriftRules,
    position_ns: int,
    judged_until_ns: Mapping[str, int],
    found: Sequence[Row],
) -> None:
    """`found` is from a replay since `position_ns`. `judged_until_ns` is by DER, from before it."""
    stored = fetch_rows(
        connection,
        f"DELETE FROM {TABLE} WHERE microgrid = ? AND der IN ? "
        "AND coalesce(final_at_ns > ?, true) RETURNING * EXCLUDE (microgrid)",
        [microgrid, list(schedules), position_ns],
    )
    if not stored and not found:
        return
    ids = _inherited_ids(stored, found, rules)
    taken = {each for (each,) in connection.sql(f"SELECT alert_id FROM {TABLE}").fetchall()}
    taken |= {row["alert_id"] for row in stored}
    rows = []
    for index, row in enumerate(found):
        if index in ids or not _accuses_the_past(row, judged_until_ns):
            rows.append(row | {"alert_id": ids.get(index) or _unused(row["alert_id"], taken)})
            taken.add(rows[-1]["alert_id"])
    near_ns, kept = same_cause_ns(rules.window_ns), set(ids.values())
    rows += [
        _withdrawn(row, schedules[row["der"]], judged_until_ns.get(row["der"], 0), near_ns)
        for row in stored
        if row["alert_id"] not in kept
    ]
    insert_rows(connection, TABLE, pa.Table.from_pylist(rows), microgrid=microgrid)
    known = {row["alert_id"] for row in stored}
    for row in rows:
        if row["alert_id"] not in known and row["kind"] == Kind.PARAMETER_DRIFT:
            _share_deliveries(connection, microgrid, row, near_ns)


def _share_deliveries(
    connection: DuckDBPyConnection, microgrid: str, row: Row, near_ns: int
) -> None:
    """A setting that outlasts the alert which named it gets its own, but is not announced again."""
    connection.execute(
        f"""
        INSERT INTO alert_deliveries SELECT DISTINCT ON (recipient) * REPLACE ($1 AS alert_id)
        FROM alert_deliveries WHERE alert_id IN (
            SELECT alert_id FROM {TABLE}
            WHERE (microgrid, der, kind, state) = ($2, $3, $4, '{State.ENDED}')
                AND parameter != $5 AND abs(onset_ns - $6) <= $7 AND closed_at_ns > $8)
        """,
        [
            *(row["alert_id"], microgrid, row["der"], row["kind"], row["parameter"]),
            *(row["onset_ns"], near_ns, row["detected_at_ns"]),
        ],
    )


def _inherited_ids(
    stored: Sequence[Row], found: Sequence[Row], rules: DriftRules
) -> dict[int, str]:
    """By its place in `found`, the id of the stored alert that tells of the same thing."""
    pairs = sorted(
        (rank, _precedence(old), abs(old["onset_ns"] - new["onset_ns"]), at, index)
        for index, new in enumerate(found)
        for at, old in enumerate(stored)
        if old["der"] == new["der"] and (rank := _likeness(old, new, rules)) is not None
    )
    ids: dict[int, str] = {}
    used = set()
    for *_, at, index in pairs:
        if index not in ids and at not in used:
            ids[index] = stored[at]["alert_id"]
            used.add(at)
    return ids


def _precedence(row: Row) -> tuple[bool, bool]:
    """A unit that ran under a new name before it was given its former one has an alert twice."""
    return row["state"] == State.WITHDRAWN, row["closed_reason"] != ClosedReason.REMOVED


def _likeness(old: Row, new: Row, rules: DriftRules) -> int | None:
    """0 for the same alert, more for a likelier mistake, and None for another alert."""
    is_setting = old["kind"] in SETTING_KINDS and new["kind"] in SETTING_KINDS
    is_same_kind, is_same_name = (old[key] == new[key] for key in ("kind", "parameter"))
    is_near = abs(old["onset_ns"] - new["onset_ns"]) <= same_cause_ns(rules.window_ns)
    overlaps = old["onset_ns"] < _end_ns(new) and new["onset_ns"] < _end_ns(old)
    if is_same_kind and (is_same_name or not is_setting):
        if is_near:
            return 0 if old["onset_ns"] == new["onset_ns"] else 1
        if overlaps and not is_setting:
            return 2
    if not is_setting:
        return None
    # Late data may show an earlier onset, or that a wrong setting had once been right.
    is_same_value = math.isclose(old["after"], new["after"], rel_tol=rules.min_change)
    if is_same_name and overlaps and is_same_value:
        return 2 if is_same_kind else 3
    # Another of the settings that moved together may now lead.
    return 4 if is_near and new["kind"] == Kind.PARAMETER_DRIFT and is_same_kind else None


def _end_ns(row: Row) -> float:
    return math.inf if row["closed_at_ns"] is None else row["closed_at_ns"]


def _accuses_the_past(row: Row, judged_until_ns: Mapping[str, int]) -> bool:
    """Whether a nameplate that was edited without a date only contradicts data that had passed."""
    is_over = _end_ns(row) <= judged_until_ns.get(row["der"], -math.inf)
    return is_over and (row["kind"], row["state"]) == (Kind.NAMEPLATE_DEVIATION, State.ENDED)


def _unused(alert_id: str, taken: Collection[str]) -> str:
    while alert_id in taken:
        alert_id = digest(alert_id)
    return alert_id


def _withdrawn(row: Row, schedule: Schedule, judged_until_ns: int, near_ns: int) -> Row:
    """What somebody has accepted stays accepted."""
    row = row | {"final_at_ns": None}
    if row["state"] in (State.ACCEPTED, State.WITHDRAWN):
        return row
    onset_ns = row["onset_ns"]
    is_declared = schedule.leaves_out(onset_ns, row["detected_at_ns"]) or any(
        period.is_declared and onset_ns - near_ns <= period.start_ns <= _end_ns(row)
        for period in schedule.periods
    )
    return row | {
        "state": State.WITHDRAWN.value,
        "closed_at_ns": row["closed_at_ns"] or max(judged_until_ns, row["detected_at_ns"]),
        "closed_reason": (ClosedReason.DECLARED if is_declared else ClosedReason.RECOMPUTED).value,
    }
