"""One fit of some windows, each under a given treatment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcsindy_core.devices.law import Law, Unknown, Values, signal
from pcsindy_core.estimators.noise_aware import diagnostics
from pcsindy_core.estimators.noise_aware.equations import LARGEST_DELAY_S, Equations
from pcsindy_core.estimators.noise_aware.grid import Grid
from pcsindy_core.estimators.noise_aware.noise import NoiseModel, NoiseScore
from pcsindy_core.estimators.noise_aware.solver import Problem, moved, solve
from pcsindy_core.estimators.noise_aware.spectra import Spectra
from pcsindy_core.estimators.noise_aware.taper import Span, kept_spans
from pcsindy_core.estimators.noise_aware.uncertainty import Uncertainty
from pcsindy_core.estimators.noise_aware.whitening import pulse_basis
from pcsindy_core.signals import FloatArray


@dataclass(frozen=True)
class Treatment:
    """How a window is fitted. Times are seconds from its start."""

    channels: frozenset[str]
    coloured: bool = False
    # Whether delays are fitted also between signals that claim the same clock.
    all_delays: bool = False
    # Where the signals jump faster than the frame rate can follow.
    breaks_s: tuple[float, ...] = ()
    # Where the setpoint may have stepped without a record.
    steps_s: tuple[float, ...] = ()
    # Spans left out: long gaps, and spells in which the law did not hold.
    masks: tuple[Span, ...] = ()

    @property
    def shape(self) -> tuple:
        """Treatments of one shape are fitted together."""
        return self.channels, self.coloured, self.all_delays, len(self.breaks_s), len(self.steps_s)


@dataclass(frozen=True)
class ChannelNoise:
    """Standard deviations per frame, in the law's units."""

    std: float
    std_error: float
    # What the channel's quietest band and its whole spectrum amount to.
    floor_std: float
    signal_std: float
    unexplained_share: float


@dataclass(frozen=True)
class Fit:
    """One window's fitted unknowns with their covariance, and what its residuals say."""

    treatment: Treatment
    law: Law
    unknowns: tuple[str, ...]
    x: FloatArray
    covariance: FloatArray
    delays: Mapping[str, tuple[str, ...]]
    kept_share: float
    noise: Mapping[str, ChannelNoise]
    misfit: diagnostics.Misfit
    noise_model_holds: bool
    # χ² for the delays that were held at zero.
    delay_surprise: float
    bursts: FloatArray
    level_steps: FloatArray | None

    def sigmas(self, unknown: str) -> float:
        """How far an unknown lies from zero."""
        place = self.unknowns.index(unknown)
        return float(abs(self.x[place]) / np.sqrt(self.covariance[place, place]))


def step_name(index: int) -> str:
    return f"step {index}"


def fit_windows(
    law: Law,
    grid: Grid,
    signals: Values,
    clocks: Mapping[str, str],
    treatments: Sequence[Treatment],
) -> list[Fit]:
    """`signals` are (window, frame) without NaN; the treatments have one shape."""
    problem = _problem(law, grid, signals, clocks, treatments)
    equations, free = problem.equations, problem.free
    x, levels = solve(problem)
    at = problem.at(x, levels)
    score = NoiseScore(problem.noise, at, levels)
    uncertainty = Uncertainty(at, problem.noise, score, at.jacobian(at.cleaned, x.shape[1]))
    x = moved(equations, x, uncertainty.normal.step(free)[0])
    covariance, surprise = uncertainty.covariance(free), uncertainty.surprise(free)
    misfits, holds = diagnostics.misfits(at), diagnostics.noise_model_holds(at)
    bursts = diagnostics.bursts(at)
    steps = diagnostics.level_steps(at) if law.setpoint and problem.noise.coloured else None
    noise = _channel_noise(problem, score, at.variances, diagnostics.unexplained_shares(at))
    fitted = equations.unknowns[:free]
    return [
        Fit(
            treatment,
            law,
            fitted,
            x[row, :free],
            covariance[row] * misfits[row].variance_factor,
            {name: moved for name, moved in equations.delays.items() if name in fitted},
            sum(until - since for since, until in problem.spectra.spans[row]) / grid.duration_s,
            {name: ChannelNoise(*figures[row].tolist()) for name, figures in noise.items()},
            misfits[row],
            bool(holds[row]),
            float(surprise[row]),
            bursts[row],
            None if steps is None else steps[row],
        )
        for row, treatment in enumerate(treatments)
    ]


def _problem(
    law: Law,
    grid: Grid,
    signals: Values,
    clocks: Mapping[str, str],
    treatments: Sequence[Treatment],
) -> Problem:
    first = treatments[0]
    declared, suspected = _delays(law, clocks)
    known = _known_shapes(law, grid, treatments)
    shapes = (Unknown(name) * signal(name) for name in known)
    law = replace(law, relations=(sum(shapes, law.relations[0]), *law.relations[1:]))
    exact = frozenset({*known, *filter(None, [law.setpoint])})
    equations = Equations(law, declared | suspected, exact)
    delays = len(equations.delays if first.all_delays else declared)
    spans = [kept_spans(grid, t.masks, LARGEST_DELAY_S if delays else 0.0) for t in treatments]
    breaks_s = np.array([treatment.breaks_s for treatment in treatments])
    return Problem(
        equations,
        Spectra.of(equations, grid, {**signals, **known}, spans),
        NoiseModel(equations, grid, first.coloured),
        pulse_basis(grid, breaks_s) if first.breaks_s else None,
        len(law.unknowns) + delays,
    )


def _delays(law: Law, clocks: Mapping[str, str]) -> tuple[dict[str, tuple[str, ...]], ...]:
    """Groups of signals that have another clock than the frequency, and single ones that might."""
    reference = clocks.get(next(name for name in law.signals if name not in law.inputs))
    by_clock: dict[str | None, tuple[str, ...]] = {}
    for name in sorted(law.signals, key=lambda name: name == law.setpoint):
        by_clock[clocks.get(name, reference)] = (
            *by_clock.get(clocks.get(name, reference), ()),
            name,
        )
    own = by_clock.pop(reference)
    declared = {f"delay of {names[0]}": names for names in by_clock.values()}
    return declared, {f"delay of {name}": (name,) for name in own if name in law.inputs}


def _known_shapes(law: Law, grid: Grid, treatments: Sequence[Treatment]) -> dict[str, FloatArray]:
    """Signals of known shape and unknown size in the first relation."""
    shapes = {}
    for index, times_s in enumerate(zip(*(t.steps_s for t in treatments), strict=True)):
        shapes[step_name(index)] = (grid.time_s >= np.array(times_s)[:, None]).astype(float)
    for lag_s in sorted({term.lag_s for term in law.relations[0].terms} - {0.0}):
        # A lag's state at the window's start is unknown; a short one dies under the taper.
        if lag_s > 0.02:
            decay = np.exp(-grid.time_s / lag_s)
            shapes[f"start of lag {lag_s}"] = np.tile(decay, (len(treatments), 1))
    return shapes


def _channel_noise(
    problem: Problem, score: NoiseScore, variances: list[FloatArray], unexplained: Values
) -> dict[str, FloatArray]:
    """(window, field of ChannelNoise) for each noisy signal."""
    spectra, hats = problem.spectra, problem.noise.hats
    figures = {}
    for source, name in enumerate(problem.equations.noisy):
        variance = np.broadcast_to(variances[source], spectra.smooth_power[name].shape)
        knots = slice(source * len(hats), (source + 1) * len(hats))
        parts = (variance @ hats.T) / variance.sum(axis=1, keepdims=True)
        relative = np.einsum("wi,wij,wj->w", parts, score.covariance[:, knots, knots], parts)
        std = np.sqrt(variance.mean(axis=1))
        columns = [
            std,
            std * np.sqrt(relative * spectra.bin_correlation) / 2,
            np.sqrt(spectra.floor[name]),
            np.sqrt(spectra.smooth_power[name].mean(axis=1)),
            unexplained[name],
        ]
        figures[name] = np.stack(columns, axis=1)
    return figures
