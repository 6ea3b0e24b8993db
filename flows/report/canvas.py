"""Turns Matplotlib's drawing into a chart for the page.

Matplotlib draws the data and chooses the ticks; the page sets the labels and grid lines. That is
three times faster than drawing axes, and the drawing stretches to any size while text and strokes
keep theirs.
"""

import base64
import io
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.dates import AutoDateLocator, num2date
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcsindy_core.signals import NS_PER_S

_SIZE_IN = (6, 2)
_DAY_S = 86_400
# The format for ticks that are at least so many seconds apart.
_TIME_FORMATS = ((28 * _DAY_S, "%b %Y"), (_DAY_S, "%d %b"), (60, "%H:%M"), (0, "%H:%M:%S"))
_NEEDLESS_DIGITS = re.compile(rb"(\d\.\d)\d{3,}")
_NO_METADATA = dict.fromkeys(("Date", "Creator", "Type", "Format"))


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
        days = AutoDateLocator(UTC, minticks=3, maxticks=7).tick_values(*ends)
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
    image_url: str
    x: Axis
    y: Axis


class Canvas:
    """One figure drawn again and again: making it costs more than drawing it."""

    def __init__(self) -> None:
        figure = Figure(_SIZE_IN, frameon=False)
        self._svg = FigureCanvasSVG(figure)
        self.axes = figure.add_axes((0, 0, 1, 1), autoscale_on=False)
        self.axes.set_axis_off()
        # A fixed position spares Matplotlib from measuring the hidden axes.
        self.axes.set_title("", y=1)

    def finish(self, x: Axis, y: Axis) -> Chart:
        """The chart of what has been drawn; leaves the canvas empty."""
        self.axes.set_xlim(x.low, x.high)
        self.axes.set_ylim(y.low, y.high)
        svg = io.BytesIO()
        with mpl.rc_context({"svg.hashsalt": "pcsindy"}):
            self._svg.print_svg(svg, metadata=_NO_METADATA)
        for artist in (*self.axes.lines, *self.axes.collections, *self.axes.patches):
            artist.remove()
        drawing = b'<svg preserveAspectRatio="none"' + svg.getvalue().partition(b"<svg")[2]
        drawing = drawing.replace(b"*{", b"*{vector-effect: non-scaling-stroke; ", 1)
        compact = _NEEDLESS_DIGITS.sub(rb"\1", b" ".join(drawing.split()))
        return Chart(f"data:image/svg+xml;base64,{base64.b64encode(compact).decode()}", x, y)
