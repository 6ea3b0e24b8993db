"""The report's charts. Titles and legends are HTML, so no name from a file reaches a drawing."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import median

import numpy as np

from flows.report.canvas import DASHED, DOTTED, Axis, Chart, Mark, area, boxes, dots, draw, line
from flows.report.tally import Timeline
from flows.warehouse.output.report_queries import Row
from pcsindy_core.drift.alerts import Z_95
from pcsindy_core.mode_spans import reach_ns
from pcsindy_core.results import INTUITIVE, NOISE_AWARE, PERSISTENCE, STLSQ, Mode, Status
from pcsindy_core.signals import NS_PER_S, FloatArray

MEASURED = "measured"
COLOURS = {
    NOISE_AWARE: "#1665c1",
    STLSQ: "#e08a00",
    INTUITIVE: "#c2418f",
    PERSISTENCE: "#7b8794",
    MEASURED: "#c3cad3",
    "windows": "#8fb6e3",
    "points": "#7b8794",
    "baseline": "#1f2933",
    "nameplate": "#e08a00",
    "alert": "#d1342f",
    Status.OK: "#8cc9a1",
    Status.UNEXCITED: "#c3cad3",
    Status.POOR_FIT: "#f0b042",
    Status.BAD_DATA: "#dd5a55",
    Mode.OFF: "#c3cad3",
    Mode.FOLLOWING: "#5bbcc7",
    Mode.FORMING: "#4a7fc9",
    Mode.AT_LIMIT: "#f0b042",
}
CHANNEL_COLOURS = ("#1665c1", "#e08a00", "#2b9464", "#c2418f", "#6f54b8", "#7b8794", "#0f9fb0")
# A steady parameter should look steady, so its axis spans at least this share either way.
LEAST_HALF_RANGE = 0.025
EARLY_BINS = 5
# Later lines cover earlier ones.
_DRAWING_ORDER = (MEASURED, PERSISTENCE, INTUITIVE, STLSQ, NOISE_AWARE)

Spans = Iterable[tuple[int, int]]
Lines = Sequence[Sequence[Sequence[float]]]


def setting_chart(
    timeline: Timeline,
    assessments: Sequence[Row],
    estimates: tuple[FloatArray, FloatArray] | None,
    baselines: Sequence[Row],
    nameplate: float | None,
    alert_spans_ns: Spans,
) -> Chart:
    """A setting's assessments with their 95% intervals, over its windows, references and alerts."""
    x, shown, marks = _time_axis(timeline), [], []
    if estimates is not None:
        value, std_error = estimates
        # One vague window must not flatten the rest of the chart.
        shown += value[std_error <= 3 * median(std_error[~np.isnan(value)].tolist())].tolist()
        marks += _line(timeline, value, COLOURS["windows"])
    if baselines:
        changes_s = [min(max(row["valid_from_ns"] / NS_PER_S, x.low), x.high) for row in baselines]
        times_s = [x.low, *sorted(2 * changes_s[1:]), x.high]
        levels = [row["value"] for row in baselines]
        marks.append(line(times_s, np.repeat(levels, 2), COLOURS["baseline"], 1.5, DOTTED))
        shown += levels
    rows = [
        (row["span_start_ns"] / NS_PER_S, row["span_end_ns"] / NS_PER_S, row["value"], margin)
        for row in assessments
        for margin in [Z_95 * row["std_error"]]
        if row["span_end_ns"] > timeline.first_ns and row["span_start_ns"] < timeline.end_ns
    ]
    if rows:
        first_s, end_s, level, margin = np.array(rows).T
        first_s, end_s = first_s.clip(x.low), end_s.clip(max=x.high)
        # Each stands alone: no line may pass through values that were never set.
        spans_s = np.column_stack([first_s, end_s, first_s * np.nan]).ravel()
        blue = COLOURS[NOISE_AWARE]
        marks.append(boxes(first_s, end_s, level - margin, level + margin, blue, 0.15))
        marks.append(line(spans_s, level.repeat(3), blue, 2.5))
        # The present value may be too young to show as a line.
        marks.append(dots(end_s[-1:] - (x.high - x.low) / 200, level[-1:], blue, 7))
        shown += [*(level - margin), *(level + margin)]
    if nameplate is not None:
        marks.append(line([x.low, x.high], [nameplate] * 2, COLOURS["nameplate"], 1.5, DASHED))
        shown.append(nameplate)
    shown = shown or [row["value"] for row in assessments]
    y = Axis.of_numbers(*padded(np.array(shown), LEAST_HALF_RANGE * abs(shown[0])))
    return draw(x, y, [*_shades(alert_spans_ns, y), *marks])


def curve_chart(points: FloatArray, found: Lines, required: Lines) -> Chart:
    """(point, x or y) data, under the curve that was found and the one that is required."""
    marks = [dots(points[:, 0], points[:, 1], COLOURS["points"], 7, 0.3)]
    marks += [line(x, y, COLOURS[NOISE_AWARE], 2) for x, y in map(np.transpose, found)]
    marks += [line(x, y, COLOURS["nameplate"], 2, DASHED) for x, y in map(np.transpose, required)]
    every = np.concatenate([points, *found, *required])
    x, y = padded(every[:, 0], 0.005, 0.02), padded(every[:, 1], 0.01)
    return draw(Axis.of_numbers(*x), Axis.of_numbers(*y), marks)


def response_chart(rate_hz: float, measured: FloatArray, predicted: FloatArray) -> Chart:
    time_s = np.arange(len(measured)) / rate_hz
    low, high = padded(measured, 1e-3, room=0.12)
    predicted = _until_it_runs_away(predicted, 3 * low - 2 * high, 3 * high - 2 * low)
    lines = [
        line(time_s, measured, COLOURS[MEASURED], 4),
        line(time_s, predicted, COLOURS[NOISE_AWARE], 1.2),
    ]
    x = Axis.of_numbers(0, len(measured) / rate_hz, " s")
    return draw(x, Axis.of_numbers(low, high), lines)


def step_chart(time_s: FloatArray, share: FloatArray, std_error: FloatArray) -> Chart:
    """A step response in percent of its final value, with its 95% intervals, over log time."""
    x, percent, margin = np.log10(time_s), 100 * share, 100 * Z_95 * std_error
    # A vague point must not flatten the rest.
    shown = np.r_[0, 100, percent[margin <= max(np.median(margin), 50)]]
    y = Axis.of_numbers(*padded(shown, 1, room=0.12), "%")
    low, high = ((percent + sign * margin).clip(y.low, y.high) for sign in (-1, 1))
    marks = [
        area(x, low, high, COLOURS[NOISE_AWARE], 0.15),
        line(x[[0, -1]], [100, 100], COLOURS["baseline"], 1.5, DOTTED),
        line(x, percent.clip(y.low, y.high), COLOURS[NOISE_AWARE], 2),
    ]
    return draw(Axis.of_logarithms(x[0], x[-1], " s"), y, marks)


def mode_chart(timeline: Timeline, windows: Mapping[str, FloatArray]) -> Chart:
    """A strip, which is split by share where a bin holds several modes."""
    # A slow log leaves bins empty, and its mode holds across them.
    filled, source = np.flatnonzero(sum(windows.values())), np.arange(timeline.bin_count)
    for first, following in pairwise(filled):
        if (following - first) * timeline.bin_ns <= reach_ns(timeline.step_ns):
            source[first:following] = first
    held = {mode: counts[source] for mode, counts in windows.items()}
    return replace(status_chart(timeline, held), y=Axis(0, 100, ()))


def status_chart(timeline: Timeline, windows: Mapping[str, FloatArray]) -> Chart:
    """The share of windows with each status; blank where there are none."""
    total, edges_s = np.sum(list(windows.values()), axis=0), timeline.edges_s
    floor, bands = np.where(total > 0, 0, np.nan), []
    for status, count in windows.items():
        top = floor + 100 * count / np.maximum(total, 1)
        bands.append(boxes(edges_s[:-1], edges_s[1:], floor, top, COLOURS[status]))
        floor = top
    return draw(_time_axis(timeline), Axis(0, 100, ((0, "0%"), (50, "50%"), (100, "100%"))), bands)


def noise_chart(
    timeline: Timeline, channels: Sequence[tuple[str, FloatArray]], alert_spans_ns: Spans
) -> Chart:
    """Each (colour, levels) channel's noise as a multiple of its early level."""
    lines, highest = [], 2.0
    for colour, levels in channels:
        known = levels[~np.isnan(levels)].tolist()
        early = median(known[:EARLY_BINS])
        lines += _line(timeline, levels / early, colour)
        highest = max(highest, 1.15 * sorted(known)[len(known) * 98 // 100] / early)
    y = Axis.of_numbers(0, highest, "×")
    return draw(_time_axis(timeline), y, [*_shades(alert_spans_ns, y), *lines])


def frequency_chart(rate_hz: float, curves: Mapping[str, FloatArray]) -> Chart:
    """Frequencies by method against seconds. The measured one alone sets the scale."""
    time_s = np.arange(1, len(curves[MEASURED]) + 1) / rate_hz
    low, high = padded(curves[MEASURED], 1e-3, room=0.2)
    lines = [
        line(
            time_s,
            _until_it_runs_away(curves[name], 3 * low - 2 * high, 3 * high - 2 * low),
            COLOURS[name],
            6 if name == MEASURED else 1.2,
        )
        for name in _DRAWING_ORDER
        if name in curves
    ]
    return draw(Axis.of_numbers(0, time_s[-1], " s"), Axis.of_numbers(low, high), lines)


def _until_it_runs_away(values: FloatArray, low: float, high: float) -> FloatArray:
    """A diverging curve ends where it leaves the chart, or its swings would stripe all of it."""
    outside = (values < low) | (values > high)
    return np.where(np.cumsum(outside) > outside, np.nan, values.clip(low, high))


def _time_axis(timeline: Timeline) -> Axis:
    return Axis.of_times(timeline.first_ns, timeline.end_ns)


def _line(timeline: Timeline, values: FloatArray, colour: str) -> list[Mark]:
    """A line that breaks at gaps, with a dot wherever a point would otherwise not show."""
    edges_s = timeline.edges_s
    centres_s = (edges_s[:-1] + edges_s[1:]) / 2
    missing = np.concatenate([[True], np.isnan(values), [True]])
    alone = ~missing[1:-1] & missing[:-2] & missing[2:]
    marks = [line(centres_s, values, colour)]
    return [*marks, dots(centres_s[alone], values[alone], colour)] if alone.any() else marks


def _shades(spans_ns: Spans, y: Axis) -> Iterator[Mark]:
    for onset_ns, end_ns in spans_ns:
        onset_s = onset_ns / NS_PER_S
        yield boxes(onset_s, end_ns / NS_PER_S, y.low, y.high, COLOURS["alert"], 0.07)
        yield line([onset_s, onset_s], [y.low, y.high], COLOURS["alert"], 1.5)


def padded(values: FloatArray, least_half: float, room: float = 0.08) -> tuple[float, float]:
    low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    half = max((high - low) * (0.5 + room), least_half, 1e-9)
    return (low + high) / 2 - half, (low + high) / 2 + half
