"""What people decide about baselines. Decisions are kept for good, and replayed with the data."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from duckdb import DuckDBPyConnection

from flows.warehouse.drift import history
from flows.warehouse.progress.drift_progress import mark_changed
from pcsindy_core.devices import device_for
from pcsindy_core.devices.grid_support import FUNCTIONS
from pcsindy_core.drift.alerts import Kind
from pcsindy_core.drift.monitor import Decision
from pcsindy_core.errors import UsageError
from pcsindy_core.signals import Der


class Ruling(NamedTuple):
    """A pin has the start of its period, which ends when it takes effect; an accept has none."""

    decision: Decision
    pinned_from_ns: int | None
    sequence: int


def accept(
    connection: DuckDBPyConnection, microgrid: str, der: Der, parameter: str | None, note: str
) -> None:
    """Record that a DER's open alerts, or those of one parameter, are the new normal."""
    parameter = _monitored_as(der, parameter)
    # Alerts on events are final for the detectors, and have no baseline to move.
    open_alerts = connection.execute(
        "SELECT 1 FROM drift_alerts WHERE microgrid = $1 AND der = $2 AND state = 'open' "
        "AND final_at_ns IS NULL AND ($3::VARCHAR IS NULL OR parameter = $3 AND kind <> $4)",
        [microgrid, der.name, parameter, Kind.SENSOR_DEGRADED.value],
    ).fetchall()
    last_window_ns = history.last_window_ns(connection, microgrid, der.name)
    if not open_alerts or last_window_ns is None:
        subject = f"{parameter} of {der.name}" if parameter else der.name
        raise UsageError(
            f"{subject} has no open alert for a baseline to close; see `pcsindy alerts list`"
        )
    # An alert of an earlier release exists only from the upgrade on.
    query = "SELECT greatest(max(effective_ns), ?) FROM handovers WHERE microgrid = ?"
    [(effective_ns,)] = connection.execute(query, [last_window_ns + 1, microgrid]).fetchall()
    _record(connection, microgrid, der, "accept", parameter, None, effective_ns, note)


def pin(
    connection: DuckDBPyConnection,
    microgrid: str,
    der: Der,
    parameter: str | None,
    first_ns: int,
    last_ns: int,
    note: str,
) -> None:
    """Record that the windows starting from `first_ns` to `last_ns` are a DER's baseline."""
    parameter = _monitored_as(der, parameter)
    names = {parameter} if parameter else set(parameter_names(der))
    period = history.read_period(connection, microgrid, first_ns, last_ns + 1)
    windows = list(history.der_observations(period, der.name))
    starts_ns = [window.start_ns for window in windows if names & window.parameters.keys()]
    # Some settings show only over minutes, and in no single window.
    if windows and _was_assessed(connection, microgrid, der, names, first_ns, last_ns):
        starts_ns.append(windows[-1].start_ns)
    if not starts_ns:
        raise UsageError(
            f"no ok window or assessment of {der.name} lies within that period"
            f"{f' and gives {parameter}' if parameter else ''}; see `pcsindy export windows`"
        )
    _record(connection, microgrid, der, "pin", parameter, first_ns, starts_ns[-1] + 1, note)


def _was_assessed(
    connection: DuckDBPyConnection,
    microgrid: str,
    der: Der,
    names: set[str],
    first_ns: int,
    last_ns: int,
) -> bool:
    rows = connection.execute(
        "SELECT 1 FROM assessments WHERE microgrid = ? AND der = ? AND parameter IN ? "
        "AND span_end_ns > ? AND span_start_ns <= ?",
        [microgrid, der.name, sorted(names), first_ns, last_ns],
    ).fetchall()
    return bool(rows)


def read_rulings(
    connection: DuckDBPyConnection, microgrid: str, ders: Sequence[Der]
) -> dict[str, list[Ruling]]:
    """By DER, the decisions in the order in which they take effect."""
    rows = connection.execute(
        "SELECT der, effective_ns, parameter, nameplate_json, period_start_ns, sequence "
        "FROM baseline_decisions WHERE microgrid = ? ORDER BY sequence",
        [microgrid],
    ).fetchall()
    return {
        der.name: _rulings(der, [row[1:] for row in rows if row[0] == der.name]) for der in ders
    }


def _rulings(der: Der, rows: Sequence[tuple[Any, ...]]) -> list[Ruling]:
    rulings = []
    for index, (effective_ns, parameter, nameplate_json, period_start_ns, sequence) in enumerate(
        rows
    ):
        # Pinning an earlier period goes back on what was decided about later ones.
        overruled = frozenset(
            name
            for later_ns, later_parameter, _, later_period_ns, _ in rows[index + 1 :]
            if later_period_ns is not None and later_ns < effective_ns
            for name in ([later_parameter] if later_parameter else parameter_names(der))
        )
        decision = Decision(effective_ns, parameter, json.loads(nameplate_json), overruled)
        rulings.append(Ruling(decision, period_start_ns, sequence))
    return sorted(rulings, key=lambda ruling: ruling.decision.effective_ns)


def _record(
    connection: DuckDBPyConnection,
    microgrid: str,
    der: Der,
    action: str,
    parameter: str | None,
    period_start_ns: int | None,
    effective_ns: int,
    note: str,
) -> None:
    nameplate_json = json.dumps(dict(der.nameplate))
    connection.execute(
        "INSERT INTO baseline_decisions "
        "SELECT ?, ?, coalesce(max(sequence), 0) + 1, ?, ?, ?, ?, ?, ?, now()::TIMESTAMP "
        "FROM baseline_decisions",
        [
            *(microgrid, der.name, action, parameter),
            *(period_start_ns, effective_ns, nameplate_json, note),
        ],
    )
    mark_changed(connection, microgrid, effective_ns - 1)


def parameter_names(der: Der) -> list[str]:
    device = device_for(der)
    every = (*device.parameters, *device.assessed_parameters)
    names = list(dict.fromkeys(parameter.name for parameter in every))
    # A function that stops acting, or acts though disabled, has an alert under its own name.
    return names + [name for name, each in FUNCTIONS.items() if each.over.slope in names]


def _monitored_as(der: Der, parameter: str | None) -> str | None:
    """The name under which a parameter has alerts and baselines."""
    names, restatements = parameter_names(der), device_for(der).restatements
    if parameter in restatements:
        return restatements[parameter][0]
    if parameter is not None and parameter not in names:
        raise UsageError(f"{der.name} has no baseline for {parameter}; it has {', '.join(names)}")
    return parameter
