"""Cross-spectra in narrow bands. Those of many segments add up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from pcsindy_core.signals import ComplexArray, FloatArray, IntArray

FREQUENCY, POWER, SETPOINT = "frequency", "active_power", "power_setpoint"
REACTIVE, VOLTAGE = "reactive_power", "voltage_magnitude"
# A signal times the distance of each bin from its band's centre. With it, a response that varies
# within a band, or over the taper, is right to first order.
TILTS = {
    POWER: "tilt of the power",
    SETPOINT: "tilt of the setpoint",
    REACTIVE: "tilt of the reactive power",
    VOLTAGE: "tilt of the voltage",
}
EDGES_HZ = 0.02 * 1.12 ** np.arange(58)
CENTRES_HZ = np.sqrt(EDGES_HZ[1:] * EDGES_HZ[:-1])
# Nearer to the Nyquist frequency, aliases prevail.
TOP_SHARE_OF_RATE = 0.4
LONGEST_TAPER_S = 8.0
FEWEST_FRAMES = 50


@dataclass(frozen=True, eq=False)
class Spectra:
    """Of the signals' differences. Frequency is in pu, and the power is less its setpoint."""

    names: tuple[str, ...]
    bins: FloatArray
    # (band, signal, signal): sums of products over the bins.
    products: ComplexArray
    # (band, signal): what the sensors' noise adds to each signal's own.
    noise: FloatArray

    @cached_property
    def s(self) -> ComplexArray:
        return 2j * np.pi * CENTRES_HZ[: len(self.bins)]

    @cached_property
    def roots(self) -> ComplexArray:
        """Lower triangles whose products with their own adjoints are `products`."""
        size = np.sqrt(np.einsum("bii->bi", self.products).real)[..., None] + 1e-30
        scaled = self.products / size / size.swapaxes(1, 2) + 1e-10 * np.eye(len(self.names))
        return np.linalg.cholesky(scaled) * size

    def power(self, name: str) -> FloatArray:
        place = self.names.index(name)
        return self.products[:, place, place].real

    def noise_of(self, name: str) -> FloatArray:
        return self.noise[:, self.names.index(name)]

    @classmethod
    def summed(cls, parts: Sequence["Spectra"]) -> "Spectra":
        """Over the bands and signals that all have. A setpoint that one lacks stood still."""
        logged = (SETPOINT, TILTS[SETPOINT])
        names = [
            n for n in parts[-1].names if all(n in part.names for part in parts) and n not in logged
        ]
        names += logged * any(SETPOINT in part.names for part in parts)
        bands = min(len(part.bins) for part in parts)
        bins, noise = np.zeros(bands), np.zeros((bands, len(names)))
        products = np.zeros((bands, len(names), len(names)), complex)
        for part in parts:
            own = [part.names.index(name) for name in names if name in part.names]
            bins += part.bins[:bands]
            noise[:, : len(own)] += part.noise[:bands, own]
            products[:, : len(own), : len(own)] += part.products[:bands, own][:, :, own]
        return cls(tuple(names), bins, products, noise)


def spectra_of(
    signals: Mapping[str, FloatArray],
    noise_stds: Mapping[str, float],
    runs: IntArray,
    rate_hz: float,
    top_hz: float,
    is_angle: bool,
) -> Spectra | None:
    """From the (first, end) `runs` of frames. If `is_angle`, frequency is given as an angle."""
    runs = runs[runs[:, 1] - runs[:, 0] >= FEWEST_FRAMES]
    bands = int(np.searchsorted(EDGES_HZ[1:], min(top_hz, TOP_SHARE_OF_RATE * rate_hz)))
    if not len(runs) or not bands:
        return None
    names = (FREQUENCY, POWER, *(n for n in signals if n not in (FREQUENCY, POWER)))
    values = np.array([signals[name] for name in names])
    # Only probing makes a fit so sharp that the tilts of the other signals matter.
    tilted = [names.index(n) for n in (TILTS if SETPOINT in names else [POWER]) if n in names]
    names = (*names, *(TILTS[names[place]] for place in tilted))
    values[1] -= signals.get(SETPOINT, 0.0)
    variances = np.array([noise_stds.get(name, 0.0) for name in names]) ** 2
    parts = []
    for first, end in runs:
        bins, band, weights, independent = _transformed(
            values[:, first:end], tilted, rate_hz, bands, is_angle
        )
        # The bins are in order, and a low band may have none.
        counts = np.bincount(band, minlength=bands)
        firsts = (np.cumsum(counts) - counts)[counts > 0]
        products = np.zeros((bands, len(names), len(names)), complex)
        sums = np.add.reduceat(bins[:, None] * bins.conj(), firsts, axis=2)
        products[counts > 0] = independent * sums.transpose(2, 0, 1)
        noise = independent * np.bincount(band, weights, bands)[:, None] * variances
        if is_angle:
            noise[:, 0] *= (2 * np.pi * CENTRES_HZ[:bands]) ** 2
        parts.append((independent * counts, products, noise))
    return Spectra(names, *(np.sum(each, axis=0) for each in zip(*parts, strict=True)))


def _transformed(
    values: FloatArray, tilted: list[int], rate_hz: float, bands: int, is_angle: bool
) -> tuple[ComplexArray, IntArray, FloatArray, float]:
    """The (signal, bin) spectra, each bin's band, and the power that unit white noise gives it.

    Last comes the share of the bins that the taper leaves independent.
    """
    steps = np.diff(values)
    count = steps.shape[1] - 1
    taper, slope = _taper(0.5, count, rate_hz)
    level = steps[:, 1:] - (steps[:, 1:] @ taper / taper.sum())[:, None]
    tapered = np.vstack([level * taper, level[tilted] * slope])
    if is_angle:
        # A second difference is centred half a frame earlier.
        earlier, bends = _taper(0.0, count, rate_hz)[0], np.diff(steps[0])
        tapered[0] = (bends - bends @ earlier / earlier.sum()) * earlier
    padded = fft.next_fast_len(count, real=True)
    frequencies_hz = fft.rfftfreq(padded, 1 / rate_hz)
    first, end = np.searchsorted(frequencies_hz, EDGES_HZ[[0, bands]])
    kept = slice(max(first, 2), end)
    bins, s = fft.rfft(tapered, padded)[:, kept], 2j * np.pi * frequencies_hz[kept]
    band = np.searchsorted(EDGES_HZ, frequencies_hz[kept], side="right") - 1
    difference = 1 - np.exp(-s / rate_hz)
    if is_angle:
        bins[0] *= s / difference
    bins[len(values) :] = (s - 2j * np.pi * CENTRES_HZ[band]) * bins[tilted] - bins[len(values) :]
    power = taper @ taper
    return (
        bins,
        band,
        np.abs(difference) ** 2 * power,
        power**2 / (padded * np.sum((taper * taper) ** 2)),
    )


@lru_cache(maxsize=8)
def _taper(first: float, count: int, rate_hz: float) -> tuple[FloatArray, FloatArray]:
    """From the place `first` on: flat, with a half cosine at each end; and its slope in 1/s."""
    places = np.arange(count) + first
    length = min(LONGEST_TAPER_S * rate_hz, count / 2)
    angle = np.pi * np.minimum(np.minimum(places, count - places) / length, 1)
    sign = np.sign(count / 2 - places)
    return (1 - np.cos(angle)) / 2, sign * np.sin(angle) * np.pi / 2 * rate_hz / length
