"""Per-bin linear algebra that turns correlated residuals into independent ones of unit power."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from pcsindy_core.estimators.noise_aware.equations import Vector, add_to
from pcsindy_core.estimators.noise_aware.grid import Grid, power
from pcsindy_core.signals import ComplexArray, FloatArray

PULSE_TERMS = 8


@dataclass(frozen=True)
class Whitener:
    """The lower triangular T with T·S·Tᴴ = I, as (window, bin) arrays by row and column."""

    entries: dict[tuple[int, int], np.ndarray]
    size: int

    @classmethod
    def of(
        cls, sources: Iterable[tuple[Vector, FloatArray]], diagonal: list[FloatArray]
    ) -> "Whitener":
        """For S = diagonal + Σ variance·direction·directionᴴ over the sources."""
        size = len(diagonal)
        cov: dict[tuple[int, int], np.ndarray] = {(i, i): diagonal[i] for i in range(size)}
        for direction, variance in sources:
            for i, left in direction.items():
                add_to(cov, (i, i), variance * power(left))
                for j in (j for j in direction if j < i):
                    add_to(cov, (i, j), variance * (left * direction[j].conj()))
        # Cholesky's L, row by row, and its inverse with it.
        lower: dict[tuple[int, int], np.ndarray] = {}
        inverse: dict[tuple[int, int], np.ndarray] = {}
        for i in range(size):
            pivot = cov[i, i]
            for j in range(i):
                known = sum(lower[i, k] * lower[j, k].conj() for k in range(j))
                lower[i, j] = (cov.get((i, j), 0) - known) * inverse[j, j]
                pivot = pivot - power(lower[i, j])
            inverse[i, i] = 1 / np.sqrt(np.maximum(pivot, 1e-13 * cov[i, i]))
            for j in range(i):
                row = sum(lower[i, k] * inverse[k, j] for k in range(j, i))
                inverse[i, j] = row * -inverse[i, i]
        return cls(inverse, size)

    def apply(self, vector: Vector) -> Vector:
        result: Vector = {}
        for (i, j), entry in self.entries.items():
            if j in vector:
                add_to(result, i, entry * vector[j])
        return result

    def apply_adjoint(self, vector: Vector) -> Vector:
        result: Vector = {}
        for (i, j), entry in self.entries.items():
            if i in vector:
                add_to(result, j, entry.conj() * vector[i])
        return result

    def precision(self, i: int, j: int) -> np.ndarray:
        """An entry of S⁻¹."""
        rows = range(max(i, j), self.size)
        return np.sum([self.entries[k, i].conj() * self.entries[k, j] for k in rows], axis=0)


def inner(left: Vector, right: Vector) -> ComplexArray:
    products = [left[i].conj() * right[i] for i in left.keys() & right.keys()]
    return sum(products[1:], products[0])


def squared_norm(vector: Vector) -> FloatArray:
    powers = [power(values) for values in vector.values()]
    return sum(powers[1:], powers[0])


def as_real(values: ComplexArray) -> FloatArray:
    """Real and imaginary parts interleaved, so that a dot product is Re(aᴴb)."""
    return np.ascontiguousarray(values).view(np.float64)


def invert(matrix: FloatArray) -> FloatArray:
    """The inverse of (..., n, n) normal equations; huge, not an error, where they are singular."""
    scale = 1 / np.sqrt(np.abs(np.einsum("...ii->...i", matrix)) + 1e-200)
    scale = scale[..., :, None] * scale[..., None, :]
    return np.linalg.inv(matrix * scale + 1e-13 * np.eye(matrix.shape[-1])) * scale


def pulse_basis(grid: Grid, times_s: FloatArray) -> ComplexArray:
    """(window, term, bin): what sampling a jump at each (window, jump) time adds to a relation.

    The aliases of a jump lie outside the band, so inside it they vary as a polynomial does.
    """
    shapes = legendre.legvander(grid.frequency_hz / grid.frequency_hz[-1], PULSE_TERMS - 1).T
    shapes = shapes * 1j ** np.arange(PULSE_TERMS)[:, None]
    delayed = np.exp(-times_s[:, :, None, None] * grid.s) * shapes
    return delayed.reshape(len(times_s), -1, grid.bin_count)


class PulseFilter:
    """Removes from a vector all that pulses in any relation can explain, by least squares."""

    def __init__(self, basis: ComplexArray, whitener: Whitener) -> None:
        self._basis, self._whitener = as_real(basis), whitener
        size, terms = whitener.size, basis.shape[1]
        gram = np.empty((len(basis), size, terms, size, terms))
        for i in range(size):
            for j in range(i + 1):
                weighted = as_real(basis * whitener.precision(i, j)[:, None])
                gram[:, i, :, j] = self._basis @ weighted.mT
                gram[:, j, :, i] = gram[:, i, :, j].mT
        self._inverse = invert(gram.reshape(len(basis), size * terms, -1))

    def __call__(self, white: Vector) -> Vector:
        """Takes and returns a whitened vector."""
        weighted = self._whitener.apply_adjoint(white)
        rows = as_real(np.stack([weighted[i] for i in range(self._whitener.size)], axis=1))
        sizes = self._inverse @ (rows @ self._basis.mT).reshape(len(rows), -1, 1)
        pulses = (sizes.reshape(*rows.shape[:2], -1) @ self._basis).view(np.complex128)
        explained = self._whitener.apply(dict(enumerate(pulses.swapaxes(0, 1))))
        return {i: white.get(i, 0) - values for i, values in explained.items()}
