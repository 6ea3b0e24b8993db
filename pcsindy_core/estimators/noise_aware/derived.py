"""Finds readings that were computed from another: ROCOF from frequency, frequency from angle.

Such a reading is a filtered copy that shares its noise, so the fit is better off without it. One
that disagrees in any other way is miswired, and must stay and be found out.
"""

from collections.abc import Iterator

import numpy as np

from pcsindy_core.devices.law import Law, Values, same_signal
from pcsindy_core.estimators.noise_aware.grid import Grid, moving_mean, power
from pcsindy_core.estimators.noise_aware.taper import kept_spans, taper
from pcsindy_core.signals import FloatArray

SOURCE_OF = {"rocof": "frequency", "frequency": "angle"}
TESTED_SHARE_OF_RATE = 0.15
DELAYS_FRAMES = np.arange(-0.5, 3.01, 0.125)
# What may remain beside the filter: this many times the noise, and this share of the signal.
NOISE_ALLOWANCE = 2.0
SIGNAL_ALLOWANCE = 5e-4


def derived_readings(law: Law, signals: Values, row: int, grid: Grid) -> Iterator[frozenset[str]]:
    """Growing sets of readings to do without. Lazy, since few windows need it."""
    dropped: frozenset[str] = frozenset()
    for name, source in SOURCE_OF.items():
        if name not in signals:
            continue
        # Only where the law calls two readings the same; a PLL's own filter is to be identified.
        if not set(same_signal([source, name])) <= set(law.relations):
            return
        if not _is_copy(signals[name][row], signals[source][row], grid):
            return
        dropped |= {name}
        yield dropped


def _is_copy(slope: FloatArray, level: FloatArray, grid: Grid) -> bool:
    """Whether `slope` is the derivative of `level`, smoothed and perhaps a little delayed."""
    weight, ramp = taper(grid, kept_spans(grid, ()), 1)
    tapered = [weight * slope, weight * level, ramp * level]
    given, own, at_ramps = np.fft.rfft(tapered)[:, 1 : grid.bin_count + 1]
    expected = grid.s * own - at_ramps
    floors = [moving_mean(power(values), grid.bin_count // 6).min() for values in (given, own)]
    tested = (grid.frequency_hz > 0.5) & (grid.frequency_hz < TESTED_SHARE_OF_RATE * grid.rate_hz)
    given, expected, s = given[tested], expected[tested], grid.s[tested]
    allowed = NOISE_ALLOWANCE * (floors[0] + floors[1] * power(s))
    allowed += SIGNAL_ALLOWANCE * moving_mean(power(given), 7)

    delayed = expected * np.exp(-DELAYS_FRAMES[:, None] / grid.rate_hz * s)
    bent = delayed * s**2
    smoothing = ((bent.conj() * (given - delayed)).real / allowed).sum(axis=1)
    smoothing = np.maximum(smoothing / (power(bent) / allowed).sum(axis=1), 0)
    left = power(given - delayed - smoothing[:, None] * bent) / allowed
    return bool(left.mean(axis=1).min() < 1)
