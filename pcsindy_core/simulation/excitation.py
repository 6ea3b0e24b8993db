"""What keeps a simulated microgrid moving: probing of the setpoints, and varying loads."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from pcsindy_core.signals import FloatArray
from pcsindy_core.simulation.dynamics import Inputs
from pcsindy_core.simulation.microgrid import GridForming, Microgrid

# Not a multiple of any usual window, so that no estimator profits from periodic data.
PROBING_PERIOD_S = 17
PROBING_BAND_HZ = (0.2, 10.0)
PROBING_TONES = 20
LOAD_CORNER_HZ = 1.0
LOAD_SETTLING_S = 2


@dataclass(frozen=True)
class Excitation:
    """`probing_pu` is the multisine's peak; `load_std_pu` is each stochastic load's deviation.

    A load's spectrum is flat up to 1 Hz, falls as 1/f beyond, and is cut off at `load_band_hz`.
    """

    probing_pu: float = 0.01
    load_std_pu: float = 0.01
    load_band_hz: float = 15.0

    def inputs(self, microgrid: Microgrid, step_count: int, rate_hz: int, seed: int) -> Inputs:
        probing_rng, load_rng = np.random.default_rng(seed).spawn(2)
        forming = [c for c in microgrid.converters if isinstance(c, GridForming)]
        probing = np.zeros((len(forming), step_count))
        for row in probing:
            row += self.probing_pu * _multisine(step_count, rate_hz, probing_rng)
        variation = np.zeros((microgrid.bus_count, step_count))
        for load, rng in zip(microgrid.loads, load_rng.spawn(len(microgrid.loads)), strict=True):
            if load.stochastic:
                noise = _load_noise(step_count, rate_hz, self.load_band_hz, rng)
                variation[load.bus - 1] += self.load_std_pu * noise
        return Inputs(probing, variation)


def _multisine(step_count: int, rate_hz: int, rng: np.random.Generator) -> FloatArray:
    """Tones of random amplitude and phase, evenly spread on a log scale, with a peak of 1."""
    spread_hz = np.geomspace(*PROBING_BAND_HZ, PROBING_TONES + 1)
    lines = np.round(rng.uniform(spread_hz[:-1], spread_hz[1:]) * PROBING_PERIOD_S).astype(int)
    spectrum = np.zeros(lines.max() + 1, complex)
    phases = rng.uniform(0, 2 * np.pi, PROBING_TONES)
    spectrum[lines] = rng.uniform(0.5, 1, PROBING_TONES) * np.exp(1j * phases)
    period = np.fft.irfft(spectrum, PROBING_PERIOD_S * rate_hz)
    return np.resize(period / np.abs(period).max(), step_count)


def _load_noise(
    step_count: int, rate_hz: int, band_hz: float, rng: np.random.Generator
) -> FloatArray:
    """Stationary Gaussian noise of unit variance."""
    sections = np.vstack(
        [
            signal.butter(1, LOAD_CORNER_HZ, fs=rate_hz, output="sos"),
            signal.butter(4, band_hz, fs=rate_hz, output="sos"),
        ]
    )
    settling = LOAD_SETTLING_S * rate_hz
    gain = np.linalg.norm(signal.sosfilt(sections, signal.unit_impulse(settling)))
    return signal.sosfilt(sections, rng.standard_normal(settling + step_count))[settling:] / gain
