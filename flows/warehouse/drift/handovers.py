"""What an earlier release had concluded, as the migration set it aside for the detectors."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from duckdb import DuckDBPyConnection

from data_contracts.fleet import DerSpec, Microgrid
from data_contracts.fleet.register import BEGINNING_NS
from data_contracts.fleet.schedule import scales_differ, scales_of, schedule_of
from flows.warehouse.drift.baselines import Row, fetch_rows
from flows.warehouse.drift.decisions import Ruling, parameter_names
from flows.warehouse.drift.history import EARLIEST_NS
from flows.warehouse.progress.drift_progress import mark_changed
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.drift.alerts import Alert, Course, Interval, Kind, State
from pcsindy_core.drift.handover import Handover
from pcsindy_core.drift.memory import Baseline, Pooled
from pcsindy_core.drift.retunes import redeclared
from pcsindy_core.signals import NS_PER_S, Der

_FAR_NS = 86_400 * NS_PER_S
_AS_STORED = ("parameter", "onset_ns", "detected_at_ns", "detail", "closed_at_ns")


class Carried(NamedTuple):
    """It follows the decisions up to this `sequence`, which the earlier release had recorded."""

    handover: Handover
    sequence: int


def mend_wrong_clocks(connection: DuckDBPyConnection, microgrid: str, changed_from_ns: int) -> None:
    """Earlier releases believed a wrong clock, and dated their record and decisions by it.

    A record that reaches far beyond the windows that are left is dropped, and the history is
    judged afresh. A decision dated in the future takes effect after the last window.
    """
    query = "FROM handovers WHERE microgrid = ? AND effective_ns > ?"
    if not connection.execute(query, [microgrid, changed_from_ns]).fetchall():
        return
    [(first_ns, last_ns)] = connection.execute(
        "SELECT min(window_start_ns), max(window_start_ns) FROM windows WHERE microgrid = ?",
        [microgrid],
    ).fetchall()
    mended = connection.execute(
        "DELETE FROM handovers WHERE microgrid = $1 AND (effective_ns - $4 > $3 OR EXISTS ("
        "FROM carried_baselines WHERE microgrid = $1 AND period_start_ns + $4 < $2)) RETURNING 1",
        [microgrid, first_ns, last_ns, _FAR_NS],
    ).fetchall()
    mended += connection.execute(
        "UPDATE baseline_decisions SET effective_ns = $2 + 1 "
        "WHERE microgrid = $1 AND effective_ns > $3 AND effective_ns > $2 + 1 RETURNING 1",
        [microgrid, last_ns, time.time_ns() + _FAR_NS],
    ).fetchall()
    if mended:
        mark_changed(connection, microgrid, EARLIEST_NS)


def read_handovers(
    connection: DuckDBPyConnection,
    microgrid: Microgrid,
    rulings: dict[str, list[Ruling]],
    from_ns: int,
    window_ns: int,
) -> dict[str, Carried]:
    """By DER, if the upgrade lies at or after `from_ns`. `rulings` are all that there are."""
    found = connection.execute(
        "SELECT effective_ns, last_run_id, last_sequence, declared FROM handovers "
        "WHERE microgrid = ? AND effective_ns >= ?",
        [microgrid.name, from_ns],
    ).fetchone()
    if found is None:
        return {}
    effective_ns, last_run_id, sequence, declared = found
    alerts, baselines = (
        fetch_rows(connection, f"FROM {rows} AND microgrid = ? ORDER BY {order}", [microgrid.name])
        for rows, order in (
            (f"carried_alerts WHERE state != '{State.WITHDRAWN}'", "onset_ns"),
            ("carried_baselines WHERE true", "valid_from_ns"),
        )
    )
    old_until_ns = dict(
        connection.execute(
            f"SELECT der, max(stretch_start_ns) + {SEGMENT_NS} FROM evidence "
            "WHERE microgrid = ? AND run_id <= ? GROUP BY der",
            [microgrid.name, last_run_id],
        ).fetchall()
    )
    then = Microgrid.model_validate_json(declared)
    before = {spec.name: spec.at(effective_ns) for spec in then.ders}
    carried = {}
    for spec in microgrid.ders:
        der, old = microgrid.core_der(spec.at(effective_ns - 1)), before.get(spec.name)
        # What was concluded of another kind of unit does not apply.
        if old and old.kind == der.kind:
            later = [ruling for ruling in rulings[der.name] if ruling.sequence > sequence]
            handover = Handover(
                effective_ns,
                [_alert(row) for row in alerts if row["der"] == der.name],
                [_baseline(row, window_ns) for row in baselines if row["der"] == der.name],
                old_until_ns.get(der.name),
                redeclared(then.core_der(old), der),
                _pinned_before(effective_ns, der, later),
                _is_outdated(microgrid, spec, old, effective_ns),
            )
            carried[der.name] = Carried(handover, sequence)
    return carried


def _is_outdated(microgrid: Microgrid, now: DerSpec, old: DerSpec, effective_ns: int) -> bool:
    schedule = schedule_of(microgrid, now)
    return (
        schedule.changes_within(BEGINNING_NS, effective_ns)
        or schedule.leaves_out(BEGINNING_NS, effective_ns)
        or scales_differ(scales_of(old), scales_of(now))
    )


def _pinned_before(time_ns: int, der: Der, rulings: Sequence[Ruling]) -> dict[str, int]:
    return {
        name: decision.effective_ns
        for decision, pinned_from_ns, _ in reversed(rulings)
        if pinned_from_ns is not None and decision.effective_ns < time_ns
        for name in ([decision.parameter] if decision.parameter else parameter_names(der))
    }


def _alert(row: Row) -> Alert:
    before, after = (
        Interval(row[name], row[f"{name}_low"], row[f"{name}_high"]) for name in ("before", "after")
    )
    return Alert(
        Kind(row["kind"]),
        before=before,
        after=after,
        state=State(row["state"]),
        course=row["course"] and Course(row["course"]),
        **{name: row[name] for name in _AS_STORED},
    )


def _baseline(row: Row, window_ns: int) -> Baseline:
    span_ns = row["period_start_ns"], row["period_end_ns"] - window_ns
    pooled = Pooled(row["value"], row["std_error"], row["windows"], *span_ns)
    return Baseline(row["parameter"], row["valid_from_ns"], row["origin"], pooled)
