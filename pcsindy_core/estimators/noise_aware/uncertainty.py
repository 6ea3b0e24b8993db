"""The covariance of the unknowns."""

import numpy as np

from pcsindy_core.estimators.noise_aware.grid import power
from pcsindy_core.estimators.noise_aware.linearisation import Linearisation
from pcsindy_core.estimators.noise_aware.noise import NoiseModel, NoiseScore
from pcsindy_core.estimators.noise_aware.solver import NormalEquations, fit_weight
from pcsindy_core.estimators.noise_aware.whitening import as_real, invert
from pcsindy_core.signals import ComplexArray, FloatArray

# What is left of the information in a direction that noise alone accounts for.
LEAST_SIGNAL_SHARE = 0.02


class Uncertainty:
    """A sandwich estimate, A⁻¹·B·A⁻¹, with two corrections that matter when the signal is weak.

    The cleaned signals still hold noise, which looks like information and is taken out of A. And
    the cleaning is only as good as the noise levels, whose own uncertainty is added to B.
    """

    def __init__(
        self, at: Linearisation, model: NoiseModel, score: NoiseScore, jacobian: ComplexArray
    ) -> None:
        windows, count = jacobian.shape[:2]
        weight = fit_weight(at)
        self.normal = NormalEquations.of(at, jacobian, weight)
        cells = model.grid.cells
        noise = _noise_in_jacobian(at, score)

        scaled = as_real(noise * np.sqrt(2 * cells.sum(weight))[:, None, :, None, None])
        scaled = scaled.reshape(windows, count, -1)
        self._from_noise = scaled @ scaled.mT

        along = (noise.conj() * score.directions[:, None]).real.sum(axis=3)
        bias = along.mT @ (2 * cells.sum(weight[:, None] * model.hats)).mT[:, None]
        bias = bias.reshape(windows, count, -1)

        weighted = as_real(jacobian * at.signal_share[:, None, None]).reshape(windows, count, -1)
        spread = 2 * weighted @ weighted.mT + bias @ score.covariance @ bias.mT
        spent = count / at.equations.relation_count
        spent += 0 if at.pulses is None else at.pulses.shape[1]
        inflation = at.spectra.bin_correlation / max(1 - spent / (2 * model.grid.bin_count), 0.1)
        spread *= inflation[:, None, None]
        if model.coloured:
            widening = np.sqrt(1 + 2.5 * _level_variance(model, score, jacobian, weight))
            spread *= widening[:, :, None] * widening[:, None]
        self._spread = spread + np.diag(at.equations.prior[1])

    def covariance(self, count: int) -> FloatArray:
        """Of the first `count` unknowns, the others being fixed."""
        gram, from_noise, spread = (
            matrix[:, :count, :count]
            for matrix in (self.normal.gram, self._from_noise, self._spread)
        )
        inverse = _inverse_less_noise(gram, from_noise)
        return inverse @ spread @ inverse

    def surprise(self, count: int) -> FloatArray:
        """χ² against the hypothesis that the unknowns after the first `count` need not move."""
        total = self.normal.gram.shape[1]
        if total == count:
            return np.zeros(len(self._spread))
        gram = self.normal.gram
        follow = gram[:, count:, :count] @ invert(gram[:, :count, :count])
        rest = np.broadcast_to(np.eye(total - count), (len(gram), total - count, total - count))
        partial = np.concatenate([-follow, rest], axis=2)
        slope = partial @ self.normal.slope[..., None]
        return (slope.mT @ invert(partial @ self._spread @ partial.mT) @ slope)[:, 0, 0]


def _level_variance(
    model: NoiseModel, score: NoiseScore, jacobian: ComplexArray, weight: FloatArray
) -> FloatArray:
    """(window, unknown): the relative variance of the noise level where the information lies.

    A level known from a few bins widens the interval as in Student's t, and weighs them badly.
    """
    directions = np.repeat(score.directions, model.grid.cells.widths, axis=1)
    along = power(jacobian.transpose(0, 3, 1, 2).conj() @ directions).transpose(0, 2, 3, 1)
    shares = (along @ (weight[:, None] * model.hats).mT[:, None]).reshape(*along.shape[:2], -1)
    shares /= shares.sum(axis=2, keepdims=True) + 1e-200
    return np.minimum(((shares @ score.covariance) * shares).sum(axis=2), 1)


def _noise_in_jacobian(at: Linearisation, score: NoiseScore) -> ComplexArray:
    """(window, unknown, cell, relation, source): what one sigma leaves after the cleaning."""
    equations, grid = at.equations, at.spectra.grid
    middles, signals = grid.cells.middles, len(equations.noisy)
    left = (np.eye(score.sigmas.shape[2]) - score.overlap) * score.sigmas[..., None]
    in_signals = left[:, :, :signals]
    if at.alias:
        shares = np.stack([share[:, middles] for share in at.alias.values()], axis=2)
        in_signals = in_signals + shares[..., None] * left[:, :, signals:]
    shape = (len(at.x), len(equations.slopes), len(middles), equations.relation_count)
    noise = np.zeros((*shape, left.shape[3]), complex)
    for unknown, terms in enumerate(equations.slopes):
        for name, vector in equations.responses(terms, at.x, grid.s[middles]).items():
            if name in equations.noisy:
                remaining = in_signals[:, :, equations.noisy.index(name)]
                for (i, j), entry in at.whitener.entries.items():
                    if j in vector:
                        gain = entry[:, middles] * vector[j]
                        noise[:, unknown, :, i] += gain[..., None] * remaining
    return noise


def _inverse_less_noise(gram: FloatArray, from_noise: FloatArray) -> FloatArray:
    """(gram − from_noise)⁻¹, kept positive."""
    scale = 1 / np.sqrt(np.einsum("wii->wi", gram) + 1e-200)
    values, vectors = np.linalg.eigh(np.nan_to_num(gram * scale[:, :, None] * scale[:, None]))
    root = scale[:, :, None] * vectors / np.sqrt(np.maximum(values, 1e-14))[:, None]
    shares, turn = np.linalg.eigh(np.nan_to_num(root.mT @ from_noise @ root, posinf=0, neginf=0))
    axes = root @ turn
    return axes / np.maximum(1 - shares, LEAST_SIGNAL_SHARE)[:, None] @ axes.mT
