"""What identification found in each microgrid, as the tables that `pcsindy export` gives."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict

import pandas as pd

from data_contracts.chunks import WindowSettings
from data_contracts.fleet import Microgrid
from data_contracts.fleet.drift_settings import DriftSettings
from data_contracts.fleet.schedule import schedule_of
from pcsindy_core.assessment.assessor import rows_in_order
from pcsindy_core.drift.monitor import DriftRules
from pcsindy_core.drift.replay import assessed
from pcsindy_core.mode_spans import ModeSpan, extend, rows_of_spans
from pcsindy_core.results import Results
from pcsindy_core.summaries import verdict_row

_TIME = "datetime64[us, UTC]"
_DER = {"microgrid": "str", "der": "str"}
_ESTIMATE = {"value": "float64", "std_error": "float64"}
COLUMNS: dict[str, dict[str, str]] = {
    "assessments": {
        **_DER,
        "span_start": _TIME,
        "span_end": _TIME,
        "parameter": "str",
        **_ESTIMATE,
        "law": "str",
        "closed_at": _TIME,
    },
    "verdicts": {
        **_DER,
        "parameter": "str",
        "outcome": "str",
        "declared": "float64",
        **_ESTIMATE,
        "since": _TIME,
        "detail": "str",
        "reason_code": "str",
        "more_data_help": "boolean",
    },
    "modes": {**_DER, "start": _TIME, "end": _TIME, "mode": "str"},
    "estimates": {**_DER, "window_start": _TIME, "method": "str", "parameter": "str", **_ESTIMATE},
    "windows": {
        **_DER,
        "window_start": _TIME,
        "status": "str",
        "reason": "str",
        "reason_code": "str",
        "mode": "str",
    },
}


def rows_of(
    microgrid: Microgrid, results: Results, settings: WindowSettings, drift: DriftSettings
) -> list[tuple[str, pd.DataFrame]]:
    """A microgrid's share of each table, by the table's name."""
    parts = [("estimates", results.estimates), ("windows", results.windows)]
    known = results.windows.dropna(subset="mode").sort_values("window_start_ns")
    shares = drift.min_change_percent / 100, drift.nameplate_tolerance_percent / 100
    rules = DriftRules(settings.window_ns, *shares)
    starts_ns = sorted(set(results.windows["window_start_ns"].tolist()))
    for der in microgrid.ders:
        segments = rows_in_order(results.evidence[results.evidence["der"] == der.name])
        monitor = assessed(schedule_of(microgrid, der), rules, starts_ns, segments)
        spans: list[ModeSpan] = []
        own = known[known["der"] == der.name]
        extend(spans, zip(own["window_start_ns"], own["mode"], strict=True), settings.step_ns)
        found = {
            "modes": list(rows_of_spans(spans, settings.window_ns)),
            "assessments": list(map(asdict, monitor.assessments)),
            "verdicts": list(map(verdict_row, monitor.verdicts())),
        }
        for table, rows in found.items():
            # As objects, since a float cannot hold nanoseconds beside a missing time.
            frame = pd.DataFrame(rows, dtype=object)
            parts.append((table, frame.assign(der=der.name)))
    return [(table, rows.assign(microgrid=microgrid.name)) for table, rows in parts]


def tables_of(parts: Sequence[tuple[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    """Each exported table, from pieces that are labelled with its name."""
    return {
        name: _stacked(columns, (rows for table, rows in parts if table == name))
        for name, columns in COLUMNS.items()
    }


def _stacked(columns: dict[str, str], parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    filled = [part for part in parts if len(part)]
    if not filled:
        return pd.DataFrame(columns=list(columns)).astype(columns)
    rows = pd.concat(filled, ignore_index=True)
    for name in (name for name, kind in columns.items() if kind == _TIME):
        rows[name] = pd.to_datetime(rows[f"{name}_ns"].astype("Int64") // 1000, unit="us", utc=True)
    return rows[list(columns)].astype(columns).sort_values(list(columns), ignore_index=True)
