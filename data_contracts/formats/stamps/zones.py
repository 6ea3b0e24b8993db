"""From wall-clock time to UTC, through changes of daylight saving."""

from datetime import datetime, tzinfo

import numpy as np
import pandas as pd

from data_contracts.errors import TimeError
from data_contracts.formats.base import NO_TIME
from pcsindy_core.signals import NS_PER_S, IntArray

_HOUR_NS = 3600 * NS_PER_S


def iso(time_ns: int) -> str:
    """ISO 8601 in UTC, with as many digits as it takes."""
    text = str(np.datetime64(int(time_ns), "ns")).rstrip("0").rstrip(".")
    return text + "Z"


def may_end_summer_time(wall: datetime) -> bool:
    """Whether clocks somewhere go back to this hour of the day, in this month."""
    return wall.hour in (23, 0, 1, 2, 3) and wall.month in (3, 4, 10, 11)


def clock_goes_back(wall: datetime) -> TimeError:
    return TimeError(
        f"its clock goes back an hour at {wall:%Y-%m-%dT%H:%M}, as local time does when daylight "
        "saving ends; set time.timezone, such as Europe/Madrid"
    )


class WallClock:
    """Converts a file's stamps in the file's order, which tells the repeated hour's two passes."""

    def __init__(self, zone: tzinfo | None) -> None:
        self._zone = zone
        self._last_wall_ns: IntArray = np.empty(0, np.int64)
        self._last_utc_ns: int | None = None

    def to_utc(self, wall_ns: IntArray) -> IntArray:
        known = wall_ns != NO_TIME
        if not known.any():
            return wall_ns
        if self._zone is None:
            self._refuse_repeated_hour(wall_ns[known])
            return wall_ns
        utc_ns = wall_ns.copy()
        utc_ns[known] = self._convert(wall_ns[known])
        self._last_utc_ns = int(utc_ns[known][-1])
        return utc_ns

    def _refuse_repeated_hour(self, wall_ns: IntArray) -> None:
        wall_ns = np.concatenate([self._last_wall_ns, wall_ns])
        self._last_wall_ns = wall_ns[-1:]
        for index in np.flatnonzero(np.abs(np.diff(wall_ns) + _HOUR_NS) <= NS_PER_S):
            wall = pd.Timestamp(int(wall_ns[index + 1]))
            if wall_ns[index + 1] % _HOUR_NS < NS_PER_S and may_end_summer_time(wall):
                raise clock_goes_back(wall)

    def _convert(self, wall_ns: IntArray) -> IntArray:
        index = pd.DatetimeIndex(wall_ns.view("datetime64[ns]"))
        readings = [
            index.tz_localize(self._zone, ambiguous=np.full(len(index), dst), nonexistent="NaT")
            for dst in (True, False)
        ]
        early = np.minimum(readings[0].asi8, readings[1].asi8)
        late = np.maximum(readings[0].asi8, readings[1].asi8)
        if (early == NO_TIME).mean() > 0.01:
            raise TimeError(
                f"{iso(wall_ns[early == NO_TIME][0])[:19]} does not exist in {self._zone}, as the "
                "clocks went forward; correct time.timezone (a fixed offset is written +01:00)"
            )
        twice = np.flatnonzero(early != late)
        for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if len(twice) else ():
            early[run] = self._resolve(run, early, late, wall_ns)
        return early

    def _resolve(
        self, run: IntArray, early: IntArray, late: IntArray, wall_ns: IntArray
    ) -> IntArray:
        """UTC for consecutive rows in the hour that occurs twice."""
        steps = np.diff(wall_ns[run])
        backwards = (steps < 0).sum() > (steps > 0).sum()
        jumps = np.flatnonzero((steps if backwards else -steps) > 60 * NS_PER_S)
        if len(jumps) == 1:
            after = np.arange(len(run)) > jumps[0]
            return np.where(after != backwards, late[run], early[run])
        before_ns = early[run[0] - 1] if run[0] else self._last_utc_ns
        after_ns = early[run[-1] + 1] if run[-1] + 1 < len(early) else None
        for neighbour_ns, row in ((before_ns, run[0]), (after_ns, run[-1])):
            for reading in (early, late) if neighbour_ns is not None and not len(jumps) else ():
                if abs(int(reading[row]) - int(neighbour_ns or 0)) < _HOUR_NS // 4:
                    return reading[run]
        raise TimeError(
            f"{iso(wall_ns[run[0]])[:19]} occurs twice in {self._zone}, and the file does not show "
            "which is meant; give it a source of its own with a fixed offset as time.timezone"
        )
