"""Time responses of any transfer function, by convolution quadrature with the BDF2 rule.

The weights of G(s) are the coefficients of the power series G((3 − 4z + z²)/(2h)), for a step h
(Lubich's method). So a law needs no state-space form, and may hold a dead time or a derivative.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from pcsindy_core.signals import ComplexArray, FloatArray

# The series is summed on a circle that damps it by e to this power, so that its end cannot wrap.
DAMPING = 16.0


@dataclass(frozen=True)
class Grid:
    """`count` times from 0, `step_s` apart."""

    step_s: float
    count: int

    @cached_property
    def _size(self) -> int:
        return int(fft.next_fast_len(max(2 * self.count, 64), real=True))

    @cached_property
    def _damping(self) -> FloatArray:
        return np.exp(-DAMPING * np.arange(self.count) / self._size)

    @cached_property
    def s(self) -> ComplexArray:
        """The Laplace variable in rad/s, at which transforms are taken."""
        z = np.exp(-DAMPING / self._size - 2j * np.pi * fft.rfftfreq(self._size))
        return np.asarray((3 - 4 * z + z * z) / (2 * self.step_s))

    def transform(self, values: FloatArray) -> ComplexArray:
        """Of a signal that is zero before time 0."""
        return np.asarray(fft.rfft(values * self._damping, self._size))

    def inverse(self, transformed: ComplexArray) -> FloatArray:
        """The signal of a transform, or the weights of a transfer function."""
        return np.asarray(fft.irfft(transformed, self._size)[..., : self.count] / self._damping)
