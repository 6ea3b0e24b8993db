"""The hour that a historian on local time stores twice, when summer time ends.

Sorted by time, its two passes are interleaved. The order in which the rows were stored tells
them apart, as the order of a file's rows does.
"""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import sqlalchemy as sa

from data_contracts.archive.sql.layout import Table
from data_contracts.archive.sql.stamps import Stamp
from data_contracts.errors import TimeError
from data_contracts.formats.stamps.zones import clock_goes_back, may_end_summer_time

_QUARTER_HOUR = timedelta(minutes=15)
# With more steps back than this, the order of storage says nothing of time.
_MOST_STEPS_BACK = 10_000

Keys = tuple[Any, ...]


class RepeatedHour(NamedTuple):
    """From `start` to just before `end`, on the wall clock."""

    start: datetime
    end: datetime


def repeated_hours(table: Table, after: Stamp, until: Stamp) -> list[RepeatedHour]:
    """Those that this range of the table's time column touches."""
    axis = table.time_axis
    if not axis.is_wall_clock or axis.zone.utcoffset(None) is not None:
        return []
    first, last = axis.wall_time(after), axis.wall_time(until)
    years = range(max(first.year, 1970), min(last.year, 2200) + 1)
    hours = (hour for year in years for hour in _in_year(axis.zone, year))
    return [hour for hour in hours if first < hour.end and hour.start <= last]


@cache
def _in_year(zone: tzinfo, year: int) -> list[RepeatedHour]:
    days = pd.date_range(f"{year}-01-01", f"{year + 1}-01-01").to_pydatetime()
    found = []
    for day in days[:-1]:
        if _offset(zone, day) > _offset(zone, day + timedelta(days=1)):
            walls = (day + quarter * _QUARTER_HOUR for quarter in range(-8, 100))
            twice = [w for w in walls if _offset(zone, w) > _offset(zone, w.replace(fold=1))]
            found += [RepeatedHour(twice[0], twice[-1] + _QUARTER_HOUR)] if twice else []
    return found


def _offset(zone: tzinfo, wall: datetime) -> timedelta:
    return zone.utcoffset(wall) or timedelta()


def in_utc(
    connection: sa.Connection,
    table: Table,
    hours: Sequence[RepeatedHour],
    stamps: Sequence[Stamp],
    keys: Sequence[Keys],
    positions: Sequence[int],
) -> pa.Array:
    """Each row's time, or null if its pass is unknown. Raises TimeError if that goes for all.

    `positions` are the values of the table's `storage_order`.
    """
    axis = table.time_axis
    wall = pd.DatetimeIndex([axis.wall_time(stamp) for stamp in stamps]).as_unit("us")
    rows = pd.DataFrame({"wall": wall, "keys": list(keys), "position": list(positions)})
    rows["signal"] = pd.factorize(rows["keys"])[0]
    is_second = pd.Series(False, rows.index, "boolean")
    for hour in hours:
        inside = rows[(wall >= hour.start) & (wall < hour.end)]
        if len(inside):
            is_second.loc[inside.index] = _in_second_pass(connection, table, hour, inside)
    if is_second.isna().all():
        raise TimeError(
            f"{wall[0]:%Y-%m-%dT%H:%M:%S} occurs twice in {axis.zone}, and the order of the rows "
            "does not show which is meant; read a view that has the time in UTC, or a column id "
            "that numbers the rows as they came"
        )
    is_first = ~is_second.fillna(False).to_numpy(bool)
    utc = wall.tz_localize(axis.zone, ambiguous=is_first, nonexistent="NaT").tz_convert(UTC)
    return pa.array(utc.where(is_second.notna().to_numpy()))


def refuse_unstated_zone(
    connection: sa.Connection, table: Table, stamps: Sequence[Stamp], keys: Sequence[Keys]
) -> None:
    """Taken for UTC, the two passes would be read as one recording at twice the rate."""
    axis = table.time_axis
    if not (stamps and axis.is_wall_clock and axis.zone is UTC):
        return
    start = axis.wall_time(stamps[len(stamps) // 2]).replace(minute=0, second=0, microsecond=0)
    if may_end_summer_time(start) and len(set(zip(stamps, keys, strict=True))) < len(stamps):
        hour = RepeatedHour(start, start + timedelta(hours=1))
        if _starts_of_second_pass(connection, table, hour):
            raise clock_goes_back(start)


def _in_second_pass(
    connection: sa.Connection, table: Table, hour: RepeatedHour, rows: pd.DataFrame
) -> "pd.Series[bool]":
    starts = _starts_of_second_pass(connection, table, hour)
    if not starts:
        is_single = not rows.duplicated(["signal", "wall"]).any()
        side = _side_of_single_pass(connection, table, hour) if is_single else None
        return pd.Series(side, rows.index, "boolean")
    # A signal that is seldom logged shows no step back of its own.
    usual = sorted(starts.values())[len(starts) // 2]
    rows = rows.sort_values("position")
    is_later = rows["position"] >= [starts.get(keys, usual) for keys in rows["keys"]]
    places = pd.MultiIndex.from_frame(rows[["signal", "wall"]])
    in_first = places.isin(places[~is_later])
    # A row that came late, or that a correction has moved, goes to the pass that lacks its stamp.
    is_behind = rows["wall"] < rows.groupby(["signal", is_later])["wall"].cummax()
    is_surplus = places.duplicated() & ~in_first & (len(table.time) == 1)
    is_stray = is_later & (is_behind | is_surplus)
    in_second = places.isin(places[is_later & ~is_stray])
    found = is_later.where(~is_stray, in_first).astype("boolean")
    return found.mask(is_stray & (in_first == in_second))


def _starts_of_second_pass(
    connection: sa.Connection, table: Table, hour: RepeatedHour
) -> dict[Keys, int]:
    """By signal, the position of the row at which its clock goes back by most of the hour."""
    if (position := table.storage_order) is None:
        return {}
    axis, time = table.time_axis, table.column(table.time[0])
    keys = [table.column(key) for key in table.keys]
    previous = sa.func.lag(time).over(partition_by=keys, order_by=position)
    steps = table.select_between(
        axis.at(hour.start - _QUARTER_HOUR),
        axis.at(hour.end + _QUARTER_HOUR),
        previous.label("from_time"),
        time.label("to_time"),
        position.label("stored_at"),
        *(key.label(f"key_{index}") for index, key in enumerate(keys)),
    ).subquery()
    query = sa.select(steps).where(steps.c.to_time < steps.c.from_time).order_by(steps.c.stored_at)
    steps_back = connection.execute(query.limit(_MOST_STEPS_BACK)).all()
    if len(steps_back) == _MOST_STEPS_BACK:
        return {}
    largest: dict[Keys, timedelta] = {}
    starts = {}
    for before, after, stored_at, *signal in steps_back:
        before, after = axis.wall_time(before), axis.wall_time(after)
        if after < hour.start <= before:
            return {}  # the database has put newer rows in the place of deleted ones
        least = largest.get(tuple(signal), (hour.end - hour.start) / 2)
        if hour.start <= before < hour.end and before - after > least:
            largest[tuple(signal)], starts[tuple(signal)] = before - after, stored_at
    return starts


def _side_of_single_pass(
    connection: sa.Connection, table: Table, hour: RepeatedHour
) -> bool | None:
    """Whether the table's only pass is the second: so it is if rows follow it and none precede."""

    def has_rows(first: datetime) -> bool:
        # The range ends short of the hour's first stamp.
        bounds = first, first + _QUARTER_HOUR - timedelta(seconds=1)
        query = table.select_between(*map(table.time_axis.at, bounds), sa.func.count())
        return bool(connection.scalar(query))

    precede, follow = has_rows(hour.start - _QUARTER_HOUR), has_rows(hour.end)
    return None if precede == follow else follow
