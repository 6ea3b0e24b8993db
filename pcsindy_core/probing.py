"""A small signal for an operator to add to a grid-forming converter's power setpoint."""

import numpy as np

from pcsindy_core.errors import UsageError
from pcsindy_core.signals import FloatArray

LARGEST_PEAK_PU = 0.01
# From well below the slowest droop filter to above the fastest, unless the rate forbids it.
BAND_HZ = (0.2, 10.0)
TOP_SHARE_OF_RATE = 0.2
TONES = 16
_CLIPPING_ROUNDS = 300


def multisine(period_s: float, rate_hz: float, peak_pu: float, seed: int = 0) -> FloatArray:
    """One period, with zero mean, starting near zero so that switching it on makes no step.

    The tones are equally strong and evenly spread on a logarithmic axis. Their phases are chosen
    for the most power within the peak, by clipping and restoring the amplitudes in turn (van der
    Ouderaa, Schoukens and Renneboog's method).
    """
    if not 0 < peak_pu <= LARGEST_PEAK_PU:
        raise UsageError(f"the peak must lie above 0 and at most at {LARGEST_PEAK_PU} pu")
    count = round(period_s * rate_hz)
    top_hz = min(BAND_HZ[1], TOP_SHARE_OF_RATE * rate_hz)
    lines = np.unique(np.rint(np.geomspace(BAND_HZ[0], top_hz, TONES) * period_s).astype(int))
    lines = lines[lines > 0]

    def with_phases(phases_rad: FloatArray) -> FloatArray:
        spectrum = np.zeros(count // 2 + 1, complex)
        spectrum[lines] = np.exp(1j * phases_rad)
        return np.fft.irfft(spectrum, count)

    best = signal = with_phases(np.random.default_rng(seed).uniform(0, 2 * np.pi, len(lines)))
    for _ in range(_CLIPPING_ROUNDS):
        limit = 0.8 * np.abs(signal).max()
        signal = with_phases(np.angle(np.fft.rfft(signal.clip(-limit, limit))[lines]))
        best = min(best, signal, key=lambda values: np.abs(values).max())
    scaled = np.clip(best * (peak_pu / np.abs(best).max()), -peak_pu, peak_pu)
    return np.roll(scaled, -np.abs(scaled).argmin())
