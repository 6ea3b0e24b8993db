"""Sustained oscillations: their frequency, their damping, and the unit that feeds them.

A unit's dissipating energy flow at the angular frequency Ω is, in phasors of that oscillation,

    W = Re(P·ω*) + Re(Q·(jΩ·ln V)*)

A source has W > 0, and a unit that damps it W < 0 (Chen, Min and Hu, "An energy-based method for
location of power system oscillation source", IEEE Trans. Power Systems 28(2), 2013).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from pcsindy_core.calculus import fill_gaps
from pcsindy_core.estimators.noise_aware.repair import runs
from pcsindy_core.events.records import Event, EventKind
from pcsindy_core.events.traces import Traces, Unit, before, level, mean
from pcsindy_core.signals import ComplexArray, FloatArray

# Each length of window in s, with the band in Hz for which it holds enough cycles.
SCALES = ((16.0, 0.5, 5.0), (48.0, 0.12, 0.8))
HOP_S = 4.0
# A line's power is this many times that of the spectrum beside it.
PROMINENCE = 25.0
# Its prominence, summed over lengths of a window. In two days, Gaussian noise reaches about half.
LEAST_SCORE = 100.0
# Amplitudes that no operator would look into.
LEAST_HZ, LEAST_PU = 0.005, 0.005
SHORTEST_S, FEWEST_CYCLES = 15.0, 6
# Of what the measured units dissipate, the share that one must feed in to be the source.
SOURCE_SHARE = 0.3
OUTSIDE = "it is fed from outside the measured units"


@dataclass(frozen=True)
class Oscillation:
    """It lasts from sample `first` until `end`, and shows best in `values`."""

    first: int
    end: int
    hz: float
    values: FloatArray


def find_oscillations(traces: Traces) -> list[Oscillation]:
    """In order of time, the most prominent one at each moment. Probing is left out."""
    if traces.step_s > 1:
        return []
    signals = [(traces.frequency_hz, LEAST_HZ)] + [
        (unit.channels["active_power"], LEAST_PU * unit.der.rating_pu)
        for unit in traces.units
        if "active_power" in unit.channels and unit.step_s < 2.5 * traces.step_s
    ]
    lines = [
        (*line, values)
        for values, least in signals
        for scale in SCALES
        for line in _lines(traces, values, least, *scale)
    ]
    found: list[Oscillation] = []
    is_taken = np.zeros(len(traces), bool)
    for _, first, end, hz, values in sorted(lines, key=lambda line: -line[0]):
        if is_taken[first:end].mean() > 0.5:
            continue
        one = _delimit(traces, values, first, end, hz)
        lasts_s = (one.end - one.first) * traces.step_s
        is_sustained = lasts_s >= max(SHORTEST_S, FEWEST_CYCLES / one.hz)
        if is_sustained and not is_taken[one.first : one.end].any():
            is_taken[one.first : one.end] = True
            found += [] if any(_is_probed(traces, unit, one) for unit in traces.units) else [one]
    return sorted(found, key=lambda one: one.first)


def _lines(
    traces: Traces, values: FloatArray, least: float, window_s: float, low_hz: float, high_hz: float
) -> Iterator[tuple[float, int, int, float]]:
    """Each lasting line's score, its windows' first and last middles, and its frequency."""
    size, hop = traces.samples(window_s), traces.samples(HOP_S)
    skipped = -traces.first % hop
    if len(values) - skipped <= size or not np.isfinite(values).any():
        return
    # Differences flatten the spectrum, which falls steeply.
    slopes = np.nan_to_num(np.diff(values)).astype(np.float32)
    windows = sliding_window_view(slopes[skipped:], size)[::hop]
    hz = fft.rfftfreq(size, traces.step_s)
    band = np.flatnonzero((hz >= low_hz) & (hz <= min(high_hz, 0.42 / traces.step_s)))
    if not len(band):
        return
    taper = np.hanning(size).astype(np.float32)
    spectra = np.abs(fft.rfft(windows * taper)[:, : band[-1] + 9]) * (2 / taper.sum())
    # The taper spreads a line over two bins each way.
    beside = np.clip(
        band[:, None] + np.array([-6, -5, -4, -3, 3, 4, 5, 6]), 1, spectra.shape[1] - 1
    )
    floor = np.exp(np.log(spectra + 1e-9)[:, beside].mean(axis=2))
    is_large = spectra[:, band] > least * 2 * np.sin(np.pi * hz[band] * traces.step_s)
    prominence = np.where(is_large, (spectra[:, band] / floor) ** 2, 0)
    labels, _ = ndimage.label(prominence > PROMINENCE, np.ones((3, 3)))
    for rows, columns in ndimage.find_objects(labels):
        score = float(prominence[rows, columns].max(axis=1).sum()) * HOP_S / window_s
        if score > LEAST_SCORE and (rows.stop - rows.start) * HOP_S > window_s / 2:
            power = np.sum(spectra[rows, band[columns]] ** 2, axis=0)
            first, end = (skipped + row * hop + size // 2 for row in (rows.start, rows.stop - 1))
            yield score, first, end + 1, float(power @ hz[band[columns]] / power.sum())


def _delimit(traces: Traces, values: FloatArray, first: int, end: int, hz: float) -> Oscillation:
    """It lasts for as long as its envelope keeps half of its usual height."""
    reach = traces.samples(SCALES[-1][0])
    low, high = max(first - reach, 0), min(end + reach, len(values))
    size = traces.samples(max(4 / hz, 4.0))
    envelope = np.abs(_phasors(values[low:high], traces.step_s, hz, size))
    is_on = envelope > level(envelope[first - low : end - low]) / 2
    # A load step may cancel a cycle or two.
    is_on |= ndimage.binary_closing(is_on, np.ones(size))
    spans = [(a + low, b + low) for a, b in runs(is_on) if a + low < end and b + low > first]
    first, end = max(spans, key=lambda span: span[1] - span[0], default=(first, first))
    return Oscillation(first, end, hz, values)


def _phasors(values: FloatArray, step_s: float, hz: float, size: int) -> ComplexArray:
    """The amplitude and phase at this frequency around each sample, from `size` samples."""
    if not np.isfinite(values).any():
        return np.zeros(len(values), complex)
    values = fill_gaps(values[None])[0]
    turn = np.exp(-2j * np.pi * hz * step_s * np.arange(len(values)))
    turned = np.diff(values, prepend=values[0]) * turn
    for _ in range(2):
        turned = ndimage.uniform_filter1d(turned, size // 2 * 2 + 1, mode="constant")
    return 2 * turned / (1 - np.exp(-2j * np.pi * hz * step_s))


def _is_probed(traces: Traces, unit: Unit, one: Oscillation) -> bool:
    setpoint = unit.channels.get("power_setpoint")
    if setpoint is None:
        return False
    size = traces.samples(max(4 / one.hz, 4.0))
    asked = np.abs(_phasors(setpoint[one.first : one.end], traces.step_s, one.hz, size))
    return level(asked) > LEAST_PU / 5


def without_oscillations(traces: Traces, oscillations: list[Oscillation]) -> FloatArray:
    """The frequency in Hz, as its mean over a cycle wherever it oscillates."""
    smooth_hz = traces.frequency_hz.copy()
    for one in oscillations:
        cycle = traces.samples(1 / one.hz)
        span = slice(max(one.first - 2 * cycle, 0), one.end + 2 * cycle)
        if np.isfinite(own := traces.frequency_hz[span]).any():
            means = ndimage.uniform_filter1d(fill_gaps(own[None])[0], cycle, mode="reflect")
            smooth_hz[span] = means + 0 * own
    return smooth_hz


def describe(traces: Traces, one: Oscillation, first: int, end: int) -> Event:
    """The part of an oscillation between two samples."""
    size, step_s = traces.samples(max(4 / one.hz, 4.0)), traces.step_s
    # A short part is measured together with its surroundings.
    reach = traces.samples(SCALES[-1][0])
    span = slice(max(first - reach, one.first), min(end + reach, one.end))
    inner = slice(size // 2, -(size // 2))
    phasors = _phasors(one.values[span], step_s, one.hz, size)[inner]
    time_s, weights = np.arange(len(phasors)) * step_s, np.abs(phasors) + 1e-12
    turn_rad_s = np.polyfit(time_s, np.unwrap(np.angle(phasors)), 1, w=weights)[0]
    hz = one.hz + turn_rad_s / (2 * np.pi)
    decay_per_s = -np.polyfit(time_s, np.log(weights), 1, w=weights)[0]
    damping = decay_per_s / math.hypot(decay_per_s, 2 * np.pi * hz)

    def at_line(values: FloatArray) -> ComplexArray:
        return _phasors(values[span], step_s, hz, size)[inner]

    flows = {}
    for unit in traces.units:
        if unit.step_s <= 0.2 / hz and {"active_power", "frequency"} <= unit.channels.keys():
            at = {name: at_line(values) for name, values in unit.channels.items()}
            flow = at["active_power"] * np.conj(2 * np.pi * at["frequency"])
            if {"reactive_power", "voltage_magnitude"} <= at.keys():
                flow += at["reactive_power"] * np.conj(2j * np.pi * hz * at["voltage_magnitude"])
            flows[unit.der.name] = flow.real.mean() * np.nan_to_num(unit.base_mva, nan=1.0)
    source, detail = _source(flows)
    if is_alias := step_s > 0.1:
        source = None
        detail = (
            f"it shows at {hz:.2f} Hz, but with a value every {step_s:.2g} s that may be the alias "
            "of a faster one, so its frequency and source are unknown"
        )
    return Event(
        EventKind.OSCILLATION,
        traces.time_ns(first),
        traces.time_ns(end),
        mean(before(traces.frequency_hz, first, traces.samples(1 / hz))),
        oscillation_hz=math.nan if is_alias else float(hz),
        amplitude_hz=level(np.abs(at_line(traces.frequency_hz))),
        damping_percent=math.nan if is_alias else 100 * damping,
        source_der=source,
        detail=detail,
    )


def _source(flows: dict[str, float]) -> tuple[str | None, str]:
    if not any(flows.values()):
        return None, "its source is unknown, since that takes fast power and frequency of a unit"
    name = max(flows, key=lambda each: flows[each])
    if flows[name] > -SOURCE_SHARE * sum(min(flow, 0) for flow in flows.values()):
        return name, f"{name} feeds it"
    return None, OUTSIDE
