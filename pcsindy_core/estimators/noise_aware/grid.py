"""The frequencies at which a window is fitted, and how they are grouped."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from pcsindy_core.signals import ComplexArray, FloatArray, IntArray

# Nearer to the Nyquist frequency, a bin holds as much of its alias as of itself.
TOP_SHARE_OF_RATE = 0.4
# Where a coloured noise spectrum may bend, as shares of the top frequency.
KNOT_SHARES = (0.004, 0.012, 0.035, 0.1, 0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True)
class Bands:
    """Runs of neighbouring bins."""

    edges: IntArray

    @classmethod
    def geometric(cls, bin_count: int, first_width: int, count: int) -> "Bands":
        ends = np.geomspace(min(first_width, bin_count), bin_count, count).round().astype(int)
        edges = [0]
        for end in ends:
            if end - edges[-1] >= first_width:
                edges.append(end)
        return cls(np.array([*edges[: max(len(edges) - 1, 1)], bin_count]))

    @property
    def widths(self) -> IntArray:
        return np.diff(self.edges)

    @property
    def middles(self) -> IntArray:
        return (self.edges[:-1] + self.edges[1:] - 1) // 2

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.edges[:-1], axis=-1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.sum(values) / self.widths


@dataclass(frozen=True)
class Grid:
    """Bins 1, 2, … of a window's Fourier transform; bin 0 would only hold unknown offsets."""

    frame_count: int
    rate_hz: float
    top_share: float = TOP_SHARE_OF_RATE

    @property
    def bin_count(self) -> int:
        return int(self.top_share * self.frame_count)

    @property
    def duration_s(self) -> float:
        return self.frame_count / self.rate_hz

    @cached_property
    def time_s(self) -> FloatArray:
        return np.arange(self.frame_count) / self.rate_hz

    @cached_property
    def frequency_hz(self) -> FloatArray:
        return np.arange(1, self.bin_count + 1) / self.duration_s

    @cached_property
    def s(self) -> ComplexArray:
        """The Laplace variable of each bin."""
        return np.multiply(2j * np.pi, self.frequency_hz)

    @cached_property
    def bands(self) -> Bands:
        """Wide enough for a statistical test in each."""
        return Bands.geometric(self.bin_count, 5, 9)

    @cached_property
    def cells(self) -> Bands:
        """So narrow that the middle bin stands for the rest in anything smooth."""
        return Bands.geometric(self.bin_count, 1, 36)

    @cached_property
    def knots(self) -> IntArray:
        return np.unique((np.array(KNOT_SHARES) * (self.bin_count - 1)).round().astype(int))

    @cached_property
    def hats(self) -> FloatArray:
        """(knot, bin) weights that interpolate between the knots on a logarithmic axis."""
        place = np.log(self.frequency_hz)
        rows = np.eye(len(self.knots))
        return np.array([np.interp(place, place[self.knots], row) for row in rows])

    def to_time(self, spectrum: ComplexArray) -> FloatArray:
        """The real signal with these bins."""
        padded = np.zeros((*spectrum.shape[:-1], self.frame_count // 2 + 1), complex)
        padded[..., 1 : self.bin_count + 1] = spectrum
        return np.fft.irfft(padded, self.frame_count)


@lru_cache(maxsize=32)
def grid_for(frame_count: int, rate_hz: float, top_share: float = TOP_SHARE_OF_RATE) -> Grid:
    return Grid(frame_count, rate_hz, top_share)


def power(values: np.ndarray) -> FloatArray:
    return values.real**2 + values.imag**2


def moving_mean(values: FloatArray, width: int) -> FloatArray:
    """Along the last axis. Summed directly, since spectra span too many decades for a cumsum."""
    from scipy.ndimage import correlate1d  # slow to import, and most commands never need it

    return correlate1d(values, np.full(width, 1 / width), axis=-1, mode="reflect")
