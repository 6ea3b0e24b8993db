"""A law that shows within seconds, as a PLL's does: its windows are compared, and pooled."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from pcsindy_core.assessment.estimate_pool import EstimatePool, Piece, payload_of
from pcsindy_core.assessment.estimate_sums import Sums, find_change, pooled, roughness
from pcsindy_core.assessment.interfaces import Examiner
from pcsindy_core.assessment.records import Plain
from pcsindy_core.assessment.segments import Segment
from pcsindy_core.devices import device_for
from pcsindy_core.devices.base import Device
from pcsindy_core.estimators.noise_aware import Estimate, Verdict, fit_noise_aware
from pcsindy_core.estimators.noise_aware.repair import runs
from pcsindy_core.levels import bias_of
from pcsindy_core.results import Status
from pcsindy_core.signals import Der

LAW = "phase-locked loop"
# The usual window, so that most fleets' windows need no second fit.
TILE_S = 10.0
LEAST_PRESENT_SHARE = 0.7
# A smaller change within a segment is left to the pool.
LEAST_CHANGE = 0.01

# By first frame and the frame after the last.
Tiles = Mapping[tuple[int, int], Verdict]
_TILES: WeakKeyDictionary[Segment, Tiles] = WeakKeyDictionary()


def tiles_of(device: Device, segment: Segment) -> Tiles:
    """The verdicts of spans on a fixed grid, or of the whole of a shorter recording."""
    fit_tiles(device, [segment])
    return _TILES[segment]


def fit_tiles(device: Device, segments: Sequence[Segment]) -> None:
    """For `tiles_of`. Several segments of one DER cost less together than in turn."""
    grids = {segment: _grid(segment) for segment in segments if segment not in _TILES}
    for frames in {frames for _, frames in grids.values()}:
        alike = {one: firsts for one, (firsts, length) in grids.items() if length == frames}
        signals = segments[0].signals
        windows = {
            name: np.array(
                [one.signals.channels[name][at : at + frames] for one in alike for at in alike[one]]
            )
            for name in signals.channels
        }
        verdicts = iter(fit_noise_aware(device, windows, signals.rate_hz, signals.clocks))
        for segment, firsts in alike.items():
            _TILES[segment] = {(at, at + frames): next(verdicts) for at in firsts}


def _grid(segment: Segment) -> tuple[list[int], int]:
    """The tiles' first frames, and their length."""
    signals, present = segment.signals, segment.is_present
    frames = round(TILE_S * signals.rate_hz)
    [origin] = signals.first_frames(np.array([segment.start_ns])).tolist()
    firsts = [
        first
        for first in range(origin, segment.own.stop - frames + 1, frames)
        if first >= 0 and present[first : first + frames].mean() >= LEAST_PRESENT_SHARE
    ]
    if firsts:
        return firsts, frames
    first, end = max(runs(present > 0).tolist(), key=lambda run: run[1] - run[0])
    return [first], min(end - first, 2 * frames)


def scatter_factors(device: Device, tiles: Tiles) -> dict[str, float]:
    """By parameter, how many times their errors a segment's windows differ from one another."""
    good = [(span, verdict) for span, verdict in tiles.items() if verdict.status == Status.OK]
    factors = {}
    for name in device.main_names:
        if series := _series(good, name):
            # The window in which a setting changed differs from both its neighbours.
            split = find_change(series, LEAST_CHANGE, 1)
            factor = roughness(series, (split - 1, split, split + 1) if split else ())
            # Honest errors give such a mean square, one time in twenty.
            factors[name] = factor if factor**2 > 1 + 3 / math.sqrt(len(series)) else 1.0
    return factors


def widened(verdict: Verdict, factors: Mapping[str, float]) -> Verdict:
    """With errors that allow for the scatter around the window, and for the bias of quiet data."""
    parameters = dict(verdict.parameters)
    for name in factors.keys() & parameters.keys():
        value, error = parameters[name].value, parameters[name].relative_error
        parameters[name] = Estimate(
            value, value * math.hypot(factors[name] * error, bias_of(error))
        )
    return replace(verdict, parameters=parameters)


class WindowLaw(Examiner):
    name = "pll"
    pool = EstimatePool

    def applies(self, der: Der, channels: Collection[str]) -> bool:
        device = device_for(der)
        return not device.required_terms and device.shows_law(channels)

    def examine(self, der: Der, segment: Segment) -> Plain:
        device, own = device_for(der), segment.own
        tiles = tiles_of(device, segment)
        good = [
            (segment.span_ns(slice(max(first, own.start), min(end, own.stop))), verdict)
            for (first, end), verdict in tiles.items()
            if verdict.status == Status.OK and first < own.stop and end > own.start
        ]
        names = [parameter.name for parameter in device.parameters]
        if not good:
            return payload_of([], dict.fromkeys(names, next(iter(tiles.values())).reason))
        splits = (find_change(_series(good, name), LEAST_CHANGE, 2) for name in _usual(good, names))
        split = min(filter(None, splits), default=0)
        return payload_of(_piece(tiles, names) for tiles in (good[:split], good[split:]) if tiles)


_Good = Sequence[tuple[tuple[int, int], Verdict]]


def _usual(good: _Good, names: Sequence[str]) -> list[str]:
    return [name for name in names if all(name in verdict.parameters for _, verdict in good)]


def _series(good: _Good, name: str) -> list[Sums]:
    def each() -> Iterator[Sums]:
        for span_ns, verdict in good:
            if one := verdict.parameters.get(name):
                error = one.relative_error
                lasting = max(one.systematic_error / one.value, error / 2, bias_of(error))
                yield Sums.of(*span_ns, LAW, one.value, error, lasting)

    return list(each())


def _piece(good: _Good, names: Sequence[str]) -> Piece:
    estimates = {}
    for name in names:
        series = _series(good, name)
        # A setting that is seldom precise enough gets through when its error flatters it.
        if 2 * len(series) >= len(good):
            total = pooled(series)
            value = math.exp(total.mean)
            estimates[name] = value, value * total.scatter_error, value * total.systematic_error
    return Piece(good[0][0][0], good[-1][0][1], LAW, estimates)
