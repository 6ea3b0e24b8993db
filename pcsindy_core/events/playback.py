"""Drives a unit's model from before an event with what was measured in it.

A law is driven by the frequency and gives the power, as in a grid code's model validation. To
compare methods as the paper does (Du and Wang, arXiv 2502.09592, section V), each is also driven by
the power and gives the frequency.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pcsindy_core.calculus import fill_gaps
from pcsindy_core.devices import device_for
from pcsindy_core.estimators import intuitive
from pcsindy_core.events.traces import Traces, Unit, before, mean
from pcsindy_core.island.laws import UnitLaw, drive, smoothed
from pcsindy_core.island.quadrature import Grid
from pcsindy_core.prediction import DIVERGED_HZ, FEWEST_FRAMES, measured_frequency_hz
from pcsindy_core.signals import NS_PER_S, Der, FloatArray, Signals

# It holds the extreme and the first recovery, and little of any secondary control.
SCORED_S = 20.0
# A model fails if its RMS error is more than this share of the RMS change of power, and more than
# a meter's error.
FAILING_SHARE, LEAST_ERROR_PU = 0.25, 0.01


@dataclass(frozen=True)
class Playback:
    """RMS errors over `SCORED_S` from the onset; NaN where a method gives no such quantity.

    `power_pu` is the played-back power at each sample of the traces.
    """

    passed: bool
    rmse_pu: float = math.nan
    rmse_hz: float = math.nan
    diverged: bool = False
    power_pu: FloatArray | None = field(default=None, compare=False)


def play_law(
    traces: Traces, unit: Unit, onset_ns: int, law: UnitLaw, is_forming: bool
) -> Playback | None:
    """None if too little was measured. The only number taken from the event is the level before."""
    onset, rate_hz = traces.sample_at(onset_ns), 1 / traces.step_s
    scored, power = (
        slice(onset, onset + traces.samples(SCORED_S)),
        unit.channels.get("active_power"),
    )
    own_hz = unit.channels.get("frequency", traces.frequency_hz)
    if power is None or 2 * np.isfinite((power + own_hz)[scored]).sum() < max(
        scored.stop - onset, 8
    ):
        return None
    # The means that are compared reach this far ahead.
    last, lead = onset - traces.samples(law.resolution_s), traces.samples(2.0)

    def change(values: FloatArray) -> FloatArray:
        return values - mean(before(values, last, lead))

    share = np.nan_to_num(unit.channels.get("in_service", np.ones(len(traces))), nan=1.0)[onset]
    dispatch = np.nan_to_num(unit.channels.get("power_setpoint", np.zeros(len(traces))))
    measured = smoothed(power, law, rate_hz)
    played = change(share * drive(law, own_hz, rate_hz) + dispatch)
    rmse_pu = _rms((played - change(measured))[scored])
    if math.isnan(rmse_pu):
        return None
    passed = rmse_pu <= max(FAILING_SHARE * _rms(change(measured)[scored]), LEAST_ERROR_PU)
    rmse_hz = math.nan
    if is_forming and share > 0:
        load, grid = fill_gaps((power - dispatch)[None])[0] / share, Grid(traces.step_s, len(power))
        load -= load[:lead].mean()
        played_hz = -law.nominal_hz * grid.inverse(grid.transform(load) / law.response(grid.s))
        rmse_hz = _rms(change(smoothed(played_hz - own_hz, law, rate_hz))[scored])
    diverged = rmse_hz > DIVERGED_HZ
    power_pu = played + mean(before(measured, last, lead))
    return Playback(passed, rmse_pu, math.nan if diverged else rmse_hz, diverged, power_pu)


def play_benchmark(
    ders: Sequence[Der], signals: Mapping[str, Signals], onset_ns: int, window_s: float
) -> dict[str, Playback]:
    """By DER: generic SINDy, fitted to the window that ends at the onset. It gives no power."""
    played, starts_ns = {}, np.array([onset_ns - round(window_s * NS_PER_S)])
    for group in intuitive.groups(ders, signals):
        rate_hz = signals[group[0].name].rate_hz
        if (frames := round(window_s * rate_hz)) < FEWEST_FRAMES:
            continue
        usable = {der.name: np.ones(1, bool) for der in group}
        fit = intuitive.fit_group(group, signals, starts_ns, window_s, SCORED_S, usable)
        predictions, second = (
            fit.predict_hz(),
            np.full(round(rate_hz) | 1, 1 / (round(rate_hz) | 1)),
        )
        for der in group:
            channels = signals[der.name].cut(starts_ns, window_s + SCORED_S)
            measured_hz = measured_frequency_hz(device_for(der), channels, rate_hz)
            is_fitted = fit.fitted[0, [name == der.name for name, _ in fit.equations]].any()
            if measured_hz is None or not is_fitted or np.isnan(measured_hz).mean() > 0.3:
                continue
            measured_hz = fill_gaps(measured_hz)[0, frames - 1 :]
            error_hz = predictions[der.name][1][0] - measured_hz[1:]
            if not (np.abs(error_hz) < DIVERGED_HZ).all():
                played[der.name] = Playback(False, diverged=True)
                continue
            rmse_hz = _rms(np.convolve(error_hz, second, "valid"))
            passed = rmse_hz <= FAILING_SHARE * _rms(measured_hz - measured_hz[0])
            played[der.name] = Playback(passed, rmse_hz=rmse_hz)
    return played


def _rms(values: FloatArray) -> float:
    return math.sqrt(mean(values**2))
