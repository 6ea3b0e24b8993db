"""Turns lines, dots and areas into a chart for the page.

The data become bare SVG paths, and the page sets the labels and grid lines. The drawing thus
segments to any size while text and strokes keep theirs, and costs a tenth of Matplotlib's time,
which matters because every run redraws every microgrid that has new data.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from pcsindy_core.signals import NS_PER_S

# Coordinates are whole numbers, finer than any screen's pixels.
_WIDTH, _HEIGHT = 3000, 1000
_MOST_TICKS = 6
# Labels with seconds are wider.
_MOST_TICKS_IN_SECONDS = 4
_DAY_S, _MONTH_S = 86_400, 30 * 86_400
_TICK_SPACINGS_S = (
    *(count * unit for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(hours * 3600 for hours in (1, 2, 3, 6, 12)),
    *(days * _DAY_S for days in (1, 2, 4, 7, 14)),
    *(months * _MONTH_S for months in (1, 2, 3, 6, 12, 24, 60, 120, 600)),
)
# The format for ticks that are at least so many seconds apart.
_TIME_FORMATS = ((_MONTH_S, "%b %Y"), (_DAY_S, "%d %b"), (60, "%H:%M"), (0, "%H:%M:%S"))
DOTTED, DASHED = "1.5 3", "7 4"


@dataclass(frozen=True)
class Axis:
    """A range, and its ticks as (percent of the way along, label)."""

    low: float
    high: float
    ticks: tuple[tuple[float, str], ...]

    @classmethod
    def of_numbers(cls, low: float, high: float, unit: str = "") -> "Axis":
        least = (high - low) / (_MOST_TICKS - 1)
        decade = 10.0 ** math.floor(math.log10(least))
        spacing = next(step * decade for step in (1, 2, 5, 10) if step * decade >= least)
        decimals = max(0, -math.floor(math.log10(spacing) + 1e-6))
        values = (n * spacing for n in range(math.ceil(low / spacing), int(high // spacing) + 2))
        labels = {value: f"{value:,.{decimals}f}{unit}".replace("-", "−") for value in values}
        return cls._with_ticks(low, high, labels)

    @classmethod
    def of_logarithms(cls, low: float, high: float, unit: str = "") -> "Axis":
        """Its values are common logarithms."""
        steps = (1,) if high - low > 3 else (1, 3)
        decades = range(math.floor(low), math.ceil(high) + 1)
        values = (step * 10.0**decade for decade in decades for step in steps)
        return cls._with_ticks(low, high, {math.log10(at): f"{at:g}{unit}" for at in values})

    @classmethod
    @lru_cache(maxsize=16)
    def of_times(cls, first_ns: int, end_ns: int) -> "Axis":
        """Its values are seconds since the Unix epoch."""
        first_s, end_s = first_ns / NS_PER_S, end_ns / NS_PER_S
        fitting = (
            s
            for s in _TICK_SPACINGS_S
            if s * (_MOST_TICKS if s >= 60 else _MOST_TICKS_IN_SECONDS) > end_s - first_s
        )
        spacing_s = next(fitting, _TICK_SPACINGS_S[-1])
        count, unit = (spacing_s // _MONTH_S, "M") if spacing_s >= _MONTH_S else (spacing_s, "s")
        first, last = np.array([first_ns, end_ns], "M8[ns]").astype(f"M8[{unit}]").astype(int)
        times = np.arange(first - first % count, last + 1, count).astype(f"M8[{unit}]")
        usual = next(text for least_s, text in _TIME_FORMATS if spacing_s >= least_s)
        labels = {}
        for time_s in times.astype("M8[s]").astype(int).tolist():
            new_day = 3600 <= spacing_s < _DAY_S and time_s % _DAY_S == 0
            labels[time_s] = datetime.fromtimestamp(time_s, UTC).strftime(
                "%d %b" if new_day else usual
            )
        return cls._with_ticks(first_s, end_s, labels)

    @classmethod
    def _with_ticks(cls, low: float, high: float, labels: dict[float, str]) -> "Axis":
        ticks = ((round(100 * (at - low) / (high - low), 2), text) for at, text in labels.items())
        return cls(low, high, tuple(tick for tick in ticks if 0 <= tick[0] <= 100))


@dataclass(frozen=True)
class Chart:
    svg: str
    x: Axis
    y: Axis


@dataclass(frozen=True)
class Mark:
    """One path. It breaks wherever a value is NaN."""

    x: Sequence[float]
    y: Sequence[float]
    style: str


def line(x: ArrayLike, y: ArrayLike, colour: str, width: float = 1.6, dashes: str = "") -> Mark:
    pattern = f' stroke-dasharray="{dashes}"' if dashes else ""
    return Mark(
        _listed(x), _listed(y), f'fill="none" stroke="{colour}" stroke-width="{width}"{pattern}'
    )


def dots(x: ArrayLike, y: ArrayLike, colour: str, size: float = 4, opacity: float = 1) -> Mark:
    """Lines of no length with round ends: unlike circles, they stay round when stretched."""
    doubled = ([v for at in _listed(points) for v in (at, at, math.nan)] for points in (x, y))
    style = f'stroke="{colour}" stroke-width="{size}" stroke-linecap="round" opacity="{opacity}"'
    return Mark(next(doubled), next(doubled), style)


def area(x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str, opacity: float) -> Mark:
    """What lies between two lines."""
    along, outline = _listed(x), _listed(high) + _listed(low)[::-1]
    return Mark(along + along[::-1], outline, f'fill="{colour}" opacity="{opacity}"')


def boxes(
    left: ArrayLike,
    right: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    colour: str,
    opacity: float = 1,
) -> Mark:
    """Filled rectangles. One with a NaN side is left out, and neighbours that touch are joined."""
    runs: list[list[tuple[float, float, float]]] = []
    for start, end, bottom, top in zip(*map(_listed, (left, right, low, high)), strict=True):
        if math.isnan(start + end + bottom + top):
            continue
        if not runs or runs[-1][-1][0] != start:
            runs.append([])
        if runs[-1] and runs[-1][-1][1:] == (bottom, top):
            runs[-1][-1] = end, bottom, top
        else:
            runs[-1] += (start, bottom, top), (end, bottom, top)
    x: list[float] = []
    y: list[float] = []
    for run in runs:
        edges, bottoms, tops = zip(*run, strict=True)
        x += *edges, *edges[::-1], math.nan
        y += *tops, *bottoms[::-1], math.nan
    return Mark(x, y, f'fill="{colour}" opacity="{opacity}"')


def _listed(values: ArrayLike) -> list[float]:
    """Most marks have a few points, for which NumPy's calls cost more than a loop."""
    return np.asarray(values, float).ravel().tolist()


def draw(x: Axis, y: Axis, marks: Iterable[Mark]) -> Chart:
    """The chart of marks that are given in the axes' values. Later ones cover earlier ones."""
    paths = (f'<path d="{d}" {mark.style}/>' for mark in marks if (d := _outline(mark, x, y)))
    frame = f'viewBox="0 0 {_WIDTH} {_HEIGHT}" preserveAspectRatio="none"'
    return Chart(f"<svg {frame}>{''.join(paths)}</svg>", x, y)


def _outline(mark: Mark, x: Axis, y: Axis) -> str:
    left, top = x.low, y.high
    across, down = _WIDTH / (x.high - x.low), _HEIGHT / (y.high - y.low)
    parts, move = [], "M"
    for at, value in zip(mark.x, mark.y, strict=True):
        if math.isfinite(at + value):
            parts.append(f"{move}{round((at - left) * across)} {round((top - value) * down)}")
            move = " "
        else:
            move = "M"
    return "".join(parts)
