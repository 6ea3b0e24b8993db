"""Alerts on a unit that did not respond, and on an island that would shed load."""

import pyarrow as pa
from duckdb import DuckDBPyConnection

from data_contracts.fleet import Microgrid
from data_contracts.fleet.register import END_NS
from flows.common.hashing import digest
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.drift.baselines import Row, fetch_rows
from flows.warehouse.drift.history import EARLIEST_NS
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.grid_support import FREQUENCY_WATT
from pcsindy_core.drift.alerts import ClosedReason, Kind, State
from pcsindy_core.events.responses import Outcome

NO_RESPONSE, SHEDDING_MARGIN = Kind.NO_RESPONSE.value, Kind.SHEDDING_MARGIN.value
_DROOPS = [DROOP, "droop_percent", FREQUENCY_WATT.name, *(s.slope for s in FREQUENCY_WATT.sides)]
# An alert ends only once this much margin is back, so that a wandering load cannot repeat it.
RESTORED_MARGIN_HZ = 0.1


def update_response_alerts(connection: DuckDBPyConnection, microgrid: Microgrid) -> None:
    """A failure opens one, and the unit's next full response ends it.

    An alert on the unit's droop names the same cause, and so takes its place.
    """
    name = microgrid.name
    responses = fetch_rows(
        connection,
        """
        SELECT der, event_id, outcome, score, delivered, expected, reference, start_ns, end_ns
        FROM responses JOIN event_parts USING (microgrid, event_id)
        LEFT JOIN event_progress USING (microgrid)
        WHERE microgrid = ? AND outcome IN ? AND coalesce(start_ns > alerts_from_ns, true)
        ORDER BY start_ns
        """,
        [name, [Outcome.NONE.value, Outcome.SHORT.value, Outcome.RESPONDED.value]],
    )
    own = "FROM drift_alerts WHERE microgrid = ? AND kind = ?"
    known = fetch_rows(connection, f"SELECT der, onset_ns, alert_id {own}", [name, NO_RESPONSE])
    ids, alerts = {(row["der"], row["onset_ns"]): row["alert_id"] for row in known}, []
    opened: dict[str, Row] = {}
    for row in responses:
        der = row["der"]
        if row["outcome"] != Outcome.RESPONDED and der not in opened:
            alert_id = ids.get((der, row["start_ns"])) or digest([row["event_id"], der])
            alerts.append(opened.setdefault(der, _response_alert(row, alert_id)))
        elif row["outcome"] == Outcome.RESPONDED and der in opened:
            opened.pop(der).update(state=State.ENDED.value, closed_at_ns=row["end_ns"])
    explained_ns = dict(
        connection.execute(
            "SELECT der, min(detected_at_ns) FROM drift_alerts WHERE microgrid = ? "
            "AND state = 'open' AND parameter IN ? GROUP BY der",
            [name, _DROOPS],
        ).fetchall()
    )
    for der, alert in opened.items():
        if (end_ns := min(explained_ns.get(der, END_NS), _retired_ns(microgrid, der))) < END_NS:
            alert.update(state=State.ENDED.value, closed_at_ns=max(end_ns, alert["detected_at_ns"]))
            if der in explained_ns and (der, alert["onset_ns"]) not in ids:
                alerts.remove(alert)
    found = [alert["alert_id"] for alert in alerts]
    connection.execute(f"DELETE {own} AND list_contains(?, alert_id)", [name, NO_RESPONSE, found])
    # What is left was raised from data or a nameplate that no longer stand.
    connection.execute(
        "UPDATE drift_alerts SET state = ?, closed_reason = ?, "
        "closed_at_ns = coalesce(closed_at_ns, detected_at_ns) WHERE microgrid = ? AND kind = ?",
        [State.WITHDRAWN.value, ClosedReason.RECOMPUTED.value, name, NO_RESPONSE],
    )
    _insert(connection, name, alerts)


def _retired_ns(microgrid: Microgrid, der: str) -> int:
    """A unit that has left the fleet file counts as retired."""
    times_ns = (spec.retired_ns for spec in microgrid.ders if spec.name == der)
    return min(microgrid.retired_ns, next(times_ns, EARLIEST_NS))


def _response_alert(row: Row, alert_id: str) -> Row:
    share = "did not respond" if row["outcome"] == Outcome.NONE else "fell short"
    message = (
        f"{share} in a frequency event: its power changed by {row['delivered']:+.3f} pu where its "
        f"{row['reference']} calls for {row['expected']:+.3f} pu"
    )
    times = {"onset_ns": row["start_ns"], "detected_at_ns": row["end_ns"]}
    values = {"before": row["expected"], "after": row["delivered"]}
    return _alert(row["der"], alert_id, NO_RESPONSE, "response_pu", message) | times | values


def update_margin_alert(
    connection: DuckDBPyConnection, microgrid: Microgrid, check: Row | None
) -> None:
    """It opens if the whole 95% interval is below the threshold, or the island would be lost."""
    own = f"microgrid = $1 AND kind = '{SHEDDING_MARGIN}' AND state = 'open'"
    name, threshold_hz = microgrid.name, microgrid.load_shedding_hz
    is_open = connection.execute(f"FROM drift_alerts WHERE {own}", [name]).fetchone()
    is_watched = threshold_hz and microgrid.retired is None
    if not check or not is_watched or check["margin_hz"] > RESTORED_MARGIN_HZ:
        connection.execute(
            f"UPDATE drift_alerts SET state = 'ended', closed_at_ns = greatest(detected_at_ns, $2) "
            f"WHERE {own}",
            [name, check and check["time_ns"]],
        )
        return
    is_lost = check["is_lost"]
    if is_open or not (is_lost or check["extreme_high_hz"] < threshold_hz):
        return
    outcome = check["reason"] or (
        f"the frequency would fall to {check['extreme_hz']:.2f} Hz, below the load-shedding "
        f"threshold of {threshold_hz:g} Hz"
    )
    message = f"if it tripped at its {check['step_mw']:.3g} MW, {outcome}"
    alert_id = digest([name, SHEDDING_MARGIN, check["time_ns"], threshold_hz])
    # The same data under a threshold that was lowered and raised again.
    connection.execute("DELETE FROM drift_alerts WHERE alert_id = ?", [alert_id])
    values = {"onset_ns": check["time_ns"], "detected_at_ns": check["time_ns"]}
    values["before"] = threshold_hz
    if not is_lost:
        ends = ("", "_low", "_high")
        values |= {f"after{end}": check[f"extreme{end}_hz"] for end in ends}
    alert = _alert(check["der"], alert_id, SHEDDING_MARGIN, "extreme_hz", message)
    _insert(connection, name, [alert | values])


def _alert(der: str, alert_id: str, kind: str, parameter: str, message: str) -> Row:
    named = {"der": der, "alert_id": alert_id, "kind": kind, "parameter": parameter}
    # No replay of the drift detectors makes these, so none may drop them.
    kept = {"state": State.OPEN.value, "closed_at_ns": None, "final_at_ns": EARLIEST_NS}
    return named | kept | {"message": message}


def _insert(connection: DuckDBPyConnection, microgrid: str, alerts: list[Row]) -> None:
    rows = [alert | {"last_window_ns": alert["detected_at_ns"]} for alert in alerts]
    insert_rows(connection, "drift_alerts", pa.Table.from_pylist(rows), microgrid=microgrid)
