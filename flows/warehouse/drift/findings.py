"""What the detectors leave behind: scores, alerts, baselines, assessments and verdicts."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection

from flows.common.batches import Tables
from flows.common.hashing import digest
from flows.common.json_text import to_json
from flows.warehouse.archive.scales import Span
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.drift import checkpoints
from pcsindy_core.drift.alerts import Alert
from pcsindy_core.drift.memory import Baseline
from pcsindy_core.drift.monitor import Monitor
from pcsindy_core.summaries import verdict_row

Row = dict[str, Any]

# By table, the rows that a replay from the checkpoint at $2 makes anew.
_REPLAYED = {
    "drift_scores": "window_start_ns >= $2",
    "drift_baselines": "coalesce(final_at_ns > $2, true)",
    "assessments": "coalesce(closed_at_ns > $2, true)",
    "verdicts": "$2 IS NOT NULL",
    "standings": "$2 IS NOT NULL",
}


def forget_after(
    connection: DuckDBPyConnection, microgrid: str, ders: list[str], position_ns: int
) -> None:
    """The rows of a DER that has left the fleet file stay, and `alert_record` sees to alerts."""
    for table, replayed in _REPLAYED.items():
        connection.execute(
            f"DELETE FROM {table} WHERE microgrid = $1 AND {replayed} AND der IN $3",
            [microgrid, position_ns, ders],
        )


def store_findings(connection: DuckDBPyConnection, microgrid: str, findings: Tables) -> None:
    for table, rows in findings.items():
        if table == checkpoints.TABLE:
            checkpoints.store(connection, microgrid, rows)
        else:
            insert_rows(connection, table, rows, microgrid=microgrid)


def mark_outdated(connection: DuckDBPyConnection, microgrid: str, der: str, span_ns: Span) -> None:
    """Say so beside the values of the assessments that rest on a corrected rating or scale."""
    connection.execute(
        "UPDATE assessments SET law = law || $1 WHERE microgrid = $2 AND der = $3 "
        "AND span_end_ns > $4 AND span_start_ns < $5 AND NOT ends_with(law, $1)",
        [" (on a rating or scale that has since been corrected)", microgrid, der, *span_ns],
    )


def open_alert_messages(connection: DuckDBPyConnection, microgrid: str, der: str) -> list[str]:
    rows = connection.execute(
        "SELECT message FROM alerts WHERE microgrid = ? AND der = ? AND state = 'open' "
        "ORDER BY ALL",
        [microgrid, der],
    ).fetchall()
    return [message for (message,) in rows]


class Findings:
    """Gathers the rows of a microgrid's DERs, since an insert has a fixed cost."""

    def __init__(self, microgrid: str) -> None:
        self._microgrid = microgrid
        self._rows: dict[str, list[Row]] = defaultdict(list)
        # By DER and alert or baseline, the first checkpoint that no longer holds it.
        self._final_at_ns: dict[tuple[str, object], int] = {}

    def add_scores(self, der: str, start_ns: int, scores: Mapping[str, float]) -> None:
        self._rows["drift_scores"] += [
            {"der": der, "window_start_ns": start_ns, "series": series, "score": score}
            for series, score in scores.items()
        ]

    def add_checkpoint(self, monitor: Monitor, position_ns: int) -> None:
        der, memory = monitor.der.name, monitor.memory
        row = {"position_ns": position_ns, "state": checkpoints.pack(memory)}
        self._add(checkpoints.TABLE, der, [row])
        every = self._keys(der, monitor.alert_log.alerts, monitor.baselines)
        for key in every - self._keys(der, memory.open_alerts.values(), memory.baselines.values()):
            self._final_at_ns.setdefault((der, key), position_ns)

    def start_afresh(self, der: str) -> None:
        """After a handover, none of the DER's alerts and baselines is in an earlier checkpoint."""
        self._final_at_ns = {key: at for key, at in self._final_at_ns.items() if key[0] != der}

    def add_conclusions(self, monitor: Monitor) -> None:
        """All that a monitor has found, once it has taken everything."""
        der, window_ns, assessor = monitor.der.name, monitor.rules.window_ns, monitor.assessor
        self._add("drift_alerts", der, (self._alert(monitor, alert) for alert in monitor.alerts))
        baselines = (self._baseline(der, one, window_ns) for one in monitor.baselines)
        self._add("drift_baselines", der, baselines)
        self._add("assessments", der, map(asdict, monitor.assessments))
        self._add("verdicts", der, map(verdict_row, monitor.verdicts()))
        present_settings = assessor.present_settings()
        parts = {
            "missing": present_settings.missing,
            "inactive": present_settings.inactive,
            "pictures": assessor.plots(),
        }
        self._add("standings", der, [{name: to_json(part) for name, part in parts.items()}])

    def take(self) -> Tables:
        """The rows that were added since the last call."""
        # Not pandas, which would round nanoseconds in a column that also has nulls.
        tables = {table: pa.Table.from_pylist(rows) for table, rows in self._rows.items() if rows}
        self._rows.clear()
        return tables

    def _add(self, table: str, der: str, rows: Iterable[Row]) -> None:
        self._rows[table] += [{"der": der} | row for row in rows]

    def _keys(
        self, der: str, alerts: Iterable[Alert], baselines: Iterable[Baseline]
    ) -> set[object]:
        keys: set[object] = {self._alert_id(der, alert) for alert in alerts}
        return keys | {(one.parameter, one.valid_from_ns) for one in baselines}

    def _alert_id(self, der: str, alert: Alert) -> str:
        """What a new alert is called. One that is already stored keeps its id."""
        return digest([self._microgrid, der, alert.kind.value, alert.parameter, alert.onset_ns])

    def _alert(self, monitor: Monitor, alert: Alert) -> Row:
        der, window_ns = monitor.der.name, monitor.rules.window_ns
        alert_id = self._alert_id(der, alert)
        told = alert.restated(monitor.der)
        in_percent = (told.parameter or "").endswith("_percent") and not told.is_stop
        return {
            "alert_id": alert_id,
            "kind": alert.kind.value,
            "parameter": alert.parameter,
            "onset_ns": alert.onset_ns,
            "last_window_ns": alert.detected_at_ns - window_ns,
            "detected_at_ns": alert.detected_at_ns,
            **dict(zip(("before", "before_low", "before_high"), alert.before, strict=True)),
            **dict(zip(("after", "after_low", "after_high"), alert.after, strict=True)),
            "state": alert.state.value,
            "closed_at_ns": alert.closed_at_ns,
            "message": told.message,
            "before_percent": told.before.value if in_percent else None,
            "after_percent": told.after.value if in_percent else None,
            "closed_reason": alert.closed_reason and alert.closed_reason.value,
            "course": alert.course and alert.course.value,
            "final_at_ns": self._final_at_ns.get((der, alert_id)),
        }

    def _baseline(self, der: str, baseline: Baseline, window_ns: int) -> Row:
        pooled = baseline.pooled
        return {
            "parameter": baseline.parameter,
            "valid_from_ns": baseline.valid_from_ns,
            "origin": baseline.origin,
            "value": pooled.value,
            "std_error": pooled.std_error,
            "windows": pooled.windows,
            "period_start_ns": pooled.first_ns,
            "period_end_ns": pooled.last_ns + window_ns,
            "final_at_ns": self._final_at_ns.get(
                (der, (baseline.parameter, baseline.valid_from_ns))
            ),
        }
