"""The report's charts. Titles and legends are HTML, so no name from a file reaches Matplotlib."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from flows.report.canvas import Axis, Canvas, Chart
from flows.report.queries import Timeline
from pcsindy_core.drift.alerts import Z_95
from pcsindy_core.results import INTUITIVE, NOISE_AWARE, PERSISTENCE, STLSQ, Status
from pcsindy_core.signals import NS_PER_S, FloatArray

MEASURED = "measured"
COLOURS = {
    NOISE_AWARE: "#1665c1",
    STLSQ: "#e08a00",
    INTUITIVE: "#c2418f",
    PERSISTENCE: "#7b8794",
    MEASURED: "#c3cad3",
    "baseline": "#1f2933",
    "nameplate": "#e08a00",
    "alert": "#d1342f",
    Status.OK: "#8cc9a1",
    Status.UNEXCITED: "#c3cad3",
    Status.POOR_FIT: "#f0b042",
    Status.BAD_DATA: "#dd5a55",
}
CHANNEL_COLOURS = ("#1665c1", "#e08a00", "#2b9464", "#c2418f", "#6f54b8", "#7b8794", "#0f9fb0")
# A steady parameter should look steady, so its axis spans at least this share either way.
LEAST_HALF_RANGE = 0.025
MOST_MARKED_POINTS = 40

Spans = Iterable[tuple[int, int]]


class Charts:
    def __init__(self) -> None:
        self._canvas = Canvas()

    def parameter(
        self,
        timeline: Timeline,
        bins: pd.DataFrame,
        baselines: pd.DataFrame,
        nameplate: float | None,
        alert_spans_ns: Spans,
    ) -> Chart:
        """A parameter's estimates and 95% intervals against its references and alerts."""
        axes, time = self._canvas.axes, _time_axis(timeline)
        value = _on_timeline(timeline, bins, "value")
        margin = Z_95 * np.nan_to_num(_on_timeline(timeline, bins, "std_error"))
        references = baselines["value"].tolist()
        _shade(axes, alert_spans_ns)
        _band(axes, timeline, value - margin, value + margin, COLOURS[NOISE_AWARE], 0.18)
        _line(axes, timeline, value, COLOURS[NOISE_AWARE])
        if references:
            starts_s = np.maximum(baselines["valid_from_ns"].to_numpy() / NS_PER_S, time.low)
            axes.step(
                [time.low, *starts_s[1:], max(time.high, starts_s[-1])],
                [*references, references[-1]],
                where="post",
                color=COLOURS["baseline"],
                dashes=(1, 2),
                lw=1.5,
            )
        if nameplate is not None:
            references.append(nameplate)
            style = {"color": COLOURS["nameplate"], "dashes": (5, 3), "lw": 1.5}
            axes.plot([time.low, time.high], [nameplate] * 2, **style)
        # One wide interval must not flatten the rest of the chart.
        usual = np.minimum(margin, 2 * np.median(margin[~np.isnan(value)]))
        shown = np.concatenate([value - usual, value + usual, references])
        least = LEAST_HALF_RANGE * abs(np.nanmedian(value))
        return self._canvas.finish(time, Axis.of_numbers(*_padded(shown, least)))

    def statuses(self, timeline: Timeline, counts: pd.DataFrame) -> Chart:
        """The share of windows with each status; blank where there are none."""
        windows = {
            status: np.nan_to_num(_on_timeline(timeline, rows, "windows"))
            for status in Status
            if len(rows := counts[counts["status"] == status])
        }
        total = np.sum(list(windows.values()), axis=0)
        floor = np.where(total > 0, 0, np.nan)
        for status, count in windows.items():
            top = floor + 100 * count / np.maximum(total, 1)
            _band(self._canvas.axes, timeline, floor, top, COLOURS[status], 1)
            floor = top
        share = Axis(0, 100, ((0, "0%"), (50, "50%"), (100, "100%")))
        return self._canvas.finish(_time_axis(timeline), share)

    def noise(
        self,
        timeline: Timeline,
        channels: Sequence[tuple[str, pd.DataFrame]],
        alert_spans_ns: Spans,
    ) -> Chart:
        """Each (colour, bins) channel's `ratio` to its early noise level."""
        axes, highest = self._canvas.axes, 2.0
        _shade(axes, alert_spans_ns)
        for colour, bins in channels:
            _line(axes, timeline, _on_timeline(timeline, bins, "ratio"), colour)
            highest = max(highest, 1.15 * bins["ratio"].quantile(0.98))
        return self._canvas.finish(_time_axis(timeline), Axis.of_numbers(0, highest, "×"))

    def frequency(self, rate_hz: float, lines: Mapping[str, FloatArray]) -> Chart:
        """Frequencies by method against seconds. The measured one alone sets the scale."""
        measured = lines[MEASURED]
        time_s = np.arange(1, len(measured) + 1) / rate_hz
        low, high = _padded(measured, 1e-3, room=0.2)
        for name, values in lines.items():
            width = 6 if name == MEASURED else 1.2
            bounded = np.clip(values, 2 * low - high, 2 * high - low)
            self._canvas.axes.plot(time_s, bounded, color=COLOURS[name], lw=width)
        return self._canvas.finish(Axis.of_numbers(0, time_s[-1], " s"), Axis.of_numbers(low, high))


def _time_axis(timeline: Timeline) -> Axis:
    return Axis.of_times(timeline.first_ns, timeline.end_ns)


def _on_timeline(timeline: Timeline, bins: pd.DataFrame, column: str) -> FloatArray:
    values = np.full(timeline.bin_count, np.nan)
    values[bins["bin"].to_numpy(int)] = bins[column].to_numpy(float)
    return values


def _edges_s(timeline: Timeline) -> FloatArray:
    return np.linspace(timeline.first_ns, timeline.end_ns, timeline.bin_count + 1) / NS_PER_S


def _line(axes: Axes, timeline: Timeline, values: FloatArray, colour: str) -> None:
    """A line that breaks at gaps, with a dot wherever a point would otherwise not show."""
    missing = np.pad(np.isnan(values), 1, constant_values=True)
    marked = ~missing[1:-1] & ((missing[:-2] & missing[2:]) | (len(values) <= MOST_MARKED_POINTS))
    centres_s = _edges_s(timeline)[:-1] + timeline.bin_ns / NS_PER_S / 2
    axes.plot(centres_s, values, color=colour, lw=1.6)
    if marked.any():
        # A dot that is all stroke stays round when the drawing is stretched.
        axes.plot(centres_s[marked], values[marked], "o", color=colour, ms=0.2, mew=4)


def _band(
    axes: Axes, timeline: Timeline, low: FloatArray, high: FloatArray, colour: str, alpha: float
) -> None:
    times_s = np.repeat(_edges_s(timeline), 2)[1:-1]
    low, high = np.repeat(low, 2), np.repeat(high, 2)
    axes.fill_between(times_s, low, high, color=colour, alpha=alpha, lw=0)


def _shade(axes: Axes, spans_ns: Spans) -> None:
    for onset_ns, end_ns in spans_ns:
        onset_s, end_s = onset_ns / NS_PER_S, end_ns / NS_PER_S
        axes.axvspan(onset_s, end_s, color=COLOURS["alert"], alpha=0.07, lw=0)
        axes.axvline(onset_s, color=COLOURS["alert"], lw=1.5)


def _padded(values: FloatArray, least_half: float, room: float = 0.08) -> tuple[float, float]:
    low, high = np.nanmin(values), np.nanmax(values)
    half = max((high - low) * (0.5 + room), least_half, 1e-9)
    return (low + high) / 2 - half, (low + high) / 2 + half
