"""Reads the tables that a workspace's runs have published."""

from dataclasses import dataclass
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pcsindy._child import ask_child
from pcsindy_core.errors import UsageError

# For each kind of table, the columns that tell when a row begins and ends.
_SPANS = (("window_start",) * 2, ("span_start", "span_end"), ("detected_at",) * 2, ("start", "end"))


class Problem(NamedTuple):
    """A rejected file or a failed microgrid. The message names the file, if it is about one."""

    microgrid: str
    message: str


@dataclass(frozen=True)
class Results:
    """A workspace's results. Each access reads them afresh, and none waits for a run.

    Times are UTC. A value and its `std_error` are in the parameter's unit, which most names end in.
    docs/workspace.md lists the columns.
    """

    folder: Path

    @property
    def settings(self) -> pd.DataFrame:
        """The present settings: each DER's latest open assessment of each parameter."""
        return present_settings(self.assessments)

    @property
    def assessments(self) -> pd.DataFrame:
        """A row for each setting and each span over which it held, pooled over that span."""
        return self.read("assessments")

    @property
    def verdicts(self) -> pd.DataFrame:
        """Whether each declared setting agrees with its present assessment."""
        return self.read("verdicts")

    @property
    def alerts(self) -> pd.DataFrame:
        """A row for each change that was found, with the values before and after."""
        return self.read("alerts")

    @property
    def modes(self) -> pd.DataFrame:
        """The spans in which each DER was off, following, forming or at a limit."""
        return self.read("modes")

    @property
    def events(self) -> pd.DataFrame:
        """A row for each disturbance: frequency events, trips, islanding and oscillations."""
        return self.read("events")

    @property
    def responses(self) -> pd.DataFrame:
        """What each unit delivered in each event, against what was expected, in pu."""
        return self.read("responses")

    @property
    def windows(self) -> pd.DataFrame:
        """Each DER-window's status, with the reason for it."""
        return self.read("windows")

    @property
    def estimates(self) -> pd.DataFrame:
        """Each method's parameters from single windows."""
        return self.read("estimates")

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each method's Ξ from single windows, by equation and term."""
        return self.read("coefficients")

    @property
    def metrics(self) -> pd.DataFrame:
        """Each method's errors by window: of its predictions in Hz, and of its parameters."""
        return self.read("metrics")

    def acknowledge(self, alert_id: str, note: str, *, by: str | None = None) -> None:
        """Say that someone is on this alert, which stays open. `by` defaults to the login name."""
        self._handle("acknowledge", alert_id, note, by)

    def dismiss(self, alert_id: str, note: str, *, by: str | None = None) -> None:
        """Close an alert that needs no action. The baseline stays as it is."""
        self._handle("dismiss", alert_id, note, by)

    def mute(self, alert_id: str, note: str, *, until: str | date, by: str | None = None) -> None:
        """Tell nobody of this alert, or of another of its kind on that setting, until this time."""
        self._handle("mute", alert_id, note, by, until=str(until))

    def reopen(self, alert_id: str, note: str, *, by: str | None = None) -> None:
        """Take back an alert's acknowledgement, dismissal and mute."""
        self._handle("reopen", alert_id, note, by)

    def _handle(self, action: str, alert_id: str, note: str, by: str | None, **more: str) -> None:
        if not all(isinstance(text, str) for text in (alert_id, note, by or "")):
            raise UsageError("alert_id, note and by must each be one text")
        given = {"action": action, "ids": [alert_id], "note": note, "by": by, **more}
        ask_child("handle_alerts", {"workspace": str(self.folder.parent), **given}, {})

    def read(
        self,
        table: str,
        *,
        microgrid: str | None = None,
        der: str | None = None,
        start: str | date | None = None,
        end: str | date | None = None,
    ) -> pd.DataFrame:
        """A table as `pcsindy export` gives it, or only some of its rows.

        The period, in UTC unless it has a zone, selects the windows that start in it, the
        assessments and modes that overlap it, and the alerts detected in it.
        """
        import pyarrow.dataset

        tables = sorted({path.parent.name for path in self.folder.glob("*/[!p]*.parquet")})
        if table not in tables:
            raise UsageError(f"{self.folder} has no table {table!r}; it has {', '.join(tables)}")
        rows = pyarrow.dataset.dataset(self.folder / table)
        field, names = pyarrow.dataset.field, rows.schema.names
        wanted = pyarrow.dataset.scalar(True)
        for name, value in (("microgrid", microgrid), ("der", der)):
            if value is not None and name not in names:
                raise UsageError(f"{table} have no column {name}")
            if value is not None:
                wanted &= field(name) == value
        span = next((span for span in _SPANS if span[0] in names), None)
        if span is None and (start is not None or end is not None):
            raise UsageError(f"{table} describe the present, so they take no start or end")
        if span and start is not None:
            wanted &= field(span[1]).is_null() | (field(span[1]) >= _utc(start))
        if span and end is not None:
            wanted &= field(span[0]) < _utc(end)
        kinds = {pyarrow.bool_(): pd.BooleanDtype()}
        found = rows.to_table(filter=wanted).to_pandas(types_mapper=kinds.get)
        return found.sort_values(names, ignore_index=True)


def open_results(workspace: str | PathLike[str] = "workspace") -> Results:
    """The results in a workspace. One that has published none yet does so first."""
    root = Path(workspace).absolute()
    if not (root / "results").is_dir():
        ask_child("publish", {"workspace": str(root)}, {})
    return Results(root / "results")


def present_settings(assessments: pd.DataFrame) -> pd.DataFrame:
    """Of these rows, each DER's latest open one for each parameter."""
    key = ["microgrid", "der", "parameter"]
    # A closed assessment is of a value that no longer holds, as when a function has stopped.
    is_open = assessments.reindex(columns=["closed_at"])["closed_at"].isna()
    in_order = assessments[is_open].sort_values([*key, "span_end"])
    return in_order.drop_duplicates(key, keep="last", ignore_index=True)


def _utc(time: Any) -> pd.Timestamp:
    try:
        return pd.to_datetime(str(time), utc=True, format="ISO8601")
    except ValueError:
        raise UsageError(f"{time!r} is not an ISO 8601 time, such as 2026-01-05T12:00") from None
