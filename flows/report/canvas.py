"""Turns Matplotlib's drawing into a chart for the page.

Matplotlib draws the data and chooses the ticks; the page sets the labels and grid lines. That is
several times faster than drawing axes, and the drawing stretches to any size while text and strokes
keep theirs.
"""

import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.dates import MINUTELY, SECONDLY, AutoDateLocator, num2date
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, BboxTransform

from pcsindy_core.signals import NS_PER_S

_WIDTH_PT, _HEIGHT_PT = 576, 144
_PT_PER_IN = 72
_DAY_S = 86_400
# The format for ticks that are at least so many seconds apart.
_TIME_FORMATS = ((28 * _DAY_S, "%b %Y"), (_DAY_S, "%d %b"), (60, "%H:%M"), (0, "%H:%M:%S"))
_PATH = re.compile(r"<path [^>]*/>")
_NEEDLESS_DIGITS = re.compile(r"(\d\.\d)\d{3,}")


@dataclass(frozen=True)
class Axis:
    """A range, and its ticks as (percent of the way along, label)."""

    low: float
    high: float
    ticks: tuple[tuple[float, str], ...]

    @classmethod
    def of_numbers(cls, low: float, high: float, unit: str = "") -> "Axis":
        values = np.array(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
        decimals = max(0, -int(np.floor(np.log10(values[1] - values[0]) + 1e-6)))
        labels = [f"{value + 0:,.{decimals}f}{unit}".replace("-", "−") for value in values]
        return cls._with_ticks(low, high, dict(zip(values.tolist(), labels, strict=True)))

    @classmethod
    @lru_cache(maxsize=16)
    def of_times(cls, first_ns: int, end_ns: int) -> "Axis":
        """Its values are seconds since the Unix epoch."""
        first_s, end_s = first_ns / NS_PER_S, end_ns / NS_PER_S
        ends = (datetime.fromtimestamp(time_s, UTC) for time_s in (first_s, end_s))
        locator = AutoDateLocator(UTC, minticks=3, maxticks=6)
        locator.intervald[MINUTELY] = locator.intervald[SECONDLY] = [1, 2, 5, 10, 15, 30]
        days = locator.tick_values(*ends)
        times_s = sorted({round(num2date(day).timestamp()) for day in days})
        spacing_s = np.diff(times_s).max(initial=0)
        usual = next(text for least_s, text in _TIME_FORMATS if spacing_s >= least_s)
        labels = {}
        for time_s in times_s:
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


def draw(x: Axis, y: Axis, artists: Iterable[Artist]) -> Chart:
    """The chart of lines and patches that are given in the axes' values."""
    figure = Figure((_WIDTH_PT / _PT_PER_IN, _HEIGHT_PT / _PT_PER_IN), frameon=False)
    to_figure = BboxTransform(Bbox([[x.low, y.low], [x.high, y.high]]), figure.bbox)
    for artist in artists:
        artist.set_transform(to_figure)
        figure.add_artist(artist)
    document = io.StringIO()
    FigureCanvasSVG(figure).print_svg(document)
    # Bare paths have no identifiers or style sheet that could clash with another chart's.
    paths = " ".join("".join(_PATH.findall(document.getvalue())).split())
    frame = f'viewBox="0 0 {_WIDTH_PT} {_HEIGHT_PT}" preserveAspectRatio="none"'
    return Chart(f"<svg {frame}>" + _NEEDLESS_DIGITS.sub(r"\1", paths) + "</svg>", x, y)
