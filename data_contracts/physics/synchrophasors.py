"""Synchrophasors from waveforms, by the P-class reference model of IEEE C37.118.1, annex C.

Each waveform x is turned back by the nominal rotation, and averaged under a triangle two nominal
cycles wide that is centred on the frame:

    X(τ) = √2 · Σ w(t − τ) · x(t) · exp(−j·2π·f₀·t) / Σ w(t − τ),    w(u) = max(0, 1 − f₀·|u|)

Three things go beyond the model, so that a single phase, at any rate, keeps the class's limits:

- Where a cycle holds no whole number of samples, the triangle leaves some of the image at −2·f₀.
  It is solved for, which makes X the weighted least-squares fit of a sinusoid at f₀.
- The angle is differenced over whole cycles rather than between samples, since what the triangle
  leaves of images and harmonics off nominal repeats about once a cycle.
- The magnitude is divided by the triangle's own gain, sinc²(Δf/f₀), not by an approximation of it.
"""

from typing import NamedTuple

import numpy as np

from data_contracts.physics.rotation import wrap
from pcsindy_core.signals import NS_PER_S, ComplexArray, FloatArray, IntArray

# A frame takes the samples within this many nominal cycles on each side.
REACH_CYCLES = 2
NOMINALS_HZ = (50, 60)
# Beyond this share of nominal, a frequency is that of noise, and must not amplify it.
_WIDEST_CORRECTED = 0.1
_LINE_BAND_HZ = (40, 70)


class Synchrophasors(NamedTuple):
    """A frame for each nominal cycle. The arrays after `time_ns` have a row for each waveform."""

    time_ns: IntArray
    # RMS, in the waveform's unit, against a cosine at nominal frequency that peaks on the second.
    phasors: ComplexArray
    frequency_hz: FloatArray
    rocof_hz_s: FloatArray


def synchrophasors(time_ns: IntArray, waveforms: FloatArray, nominal_hz: float) -> Synchrophasors:
    """The frames that these evenly spaced samples reach. A NaN spoils only the frames near it."""
    second = int(time_ns[0]) // NS_PER_S
    cycles = (time_ns - second * NS_PER_S) * (nominal_hz / NS_PER_S) + second * (nominal_hz % 1) % 1
    # A triangle's feet have no weight, so the samples may stop a step short of them.
    slack = 1.01 * (cycles[-1] - cycles[0]) / max(len(cycles) - 1, 1)
    frames = np.arange(
        np.ceil(cycles[0] - slack) + REACH_CYCLES, np.floor(cycles[-1] + slack) - REACH_CYCLES + 1
    )
    if not len(frames):
        empty = np.empty((len(waveforms), 0))
        return Synchrophasors(np.empty(0, np.int64), empty.astype(complex), empty, empty)
    centres, phasors = _at_half_cycles(cycles, waveforms, frames[0] - 1, frames[-1] + 1)
    # Turns in each half cycle. The samples' weights are centred only nearly on it.
    steps = wrap(np.diff(np.angle(phasors))) / (4 * np.pi * np.diff(centres))
    one, two, three, four = (steps[:, at::2][:, : len(frames)] for at in range(4))
    # Differences over one cycle and over two, weighted so that their smoothing cancels.
    deviation = 4 / 3 * (two + three) - (one + two + three + four) / 6
    gain = np.sinc(np.clip(deviation, -_WIDEST_CORRECTED, _WIDEST_CORRECTED)) ** 2
    elapsed_ns = (frames - second * (nominal_hz % 1) % 1) * (NS_PER_S / nominal_hz)
    return Synchrophasors(
        second * NS_PER_S + np.rint(elapsed_ns).astype(np.int64),
        phasors[:, 2:-2:2] * (1 / gain),
        nominal_hz * (1 + deviation),
        nominal_hz**2 * (three + four - one - two),
    )


def _at_half_cycles(
    cycles: FloatArray, waveforms: FloatArray, first: float, last: float
) -> tuple[FloatArray, ComplexArray]:
    """At each half cycle from `first` to `last`: the centre of the weights, and the phasors."""
    edges = np.searchsorted(cycles, np.arange(2 * first - 2, 2 * last + 3) / 2)
    used, starts = slice(edges[0], edges[-1]), edges[:-1] - edges[0]
    within = 2 * cycles[used] % 1

    def filtered(values: np.ndarray) -> np.ndarray:
        # A triangle is made of the rising and falling ramps of four half cycles.
        whole, rising = (np.add.reduceat(each, starts) for each in (values, within * values))
        falling = whole - rising
        return rising[:-3] + (whole + rising)[1:-2] + (whole + falling)[2:-1] + falling[3:]

    carrier = np.exp(-2j * np.pi * cycles[used])
    weight, image = filtered(np.ones(len(within))), filtered(carrier**2)
    turned = np.array([filtered(waveform[used] * carrier) for waveform in waveforms])
    scale = np.sqrt(2) / (weight**2 - np.abs(image) ** 2)
    return filtered(cycles[used]) / weight, (turned * weight - turned.conj() * image) * scale


def line_frequency_of(samples: FloatArray, rate_hz: float, least_share: float) -> float | None:
    """The nominal frequency, if more than this share of the samples' energy lies near a grid's."""
    energy = np.abs(np.fft.rfft(np.nan_to_num(samples) * np.hanning(len(samples)))) ** 2
    energy[0] /= 2
    hertz = np.fft.rfftfreq(len(samples), 1 / rate_hz)
    # The window spreads a line over two bins on each side.
    spread_hz = min(2 * rate_hz / len(samples), _LINE_BAND_HZ[0] / 2)
    in_band = (hertz >= _LINE_BAND_HZ[0] - spread_hz) & (hertz <= _LINE_BAND_HZ[1] + spread_hz)
    if energy[in_band].sum() <= least_share * energy.sum():
        return None
    centre_hz = np.average(hertz[in_band], weights=energy[in_band])
    return min(NOMINALS_HZ, key=lambda nominal_hz: abs(nominal_hz - centre_hz))
