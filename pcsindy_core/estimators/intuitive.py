"""The paper's benchmark: generic SINDy on all states and inputs of a microgrid.

It fits Ẋ = Θ(X, U)·Ξ with polynomials and sinusoids as Θ, so it gives predictions but no settings
(Du and Wang, arXiv 2502.09592, section V-B). Angles are in rad, frequencies in rad/s, and powers
and v_q in pu, each as a deviation from its mean over the window.

The library grows with the square of the variables, so a large microgrid is fitted in groups of
consecutive DERs, each as large as the paper's case (185 terms).
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcsindy_core.calculus import backward_difference, fill_gaps, hold_last
from pcsindy_core.devices import device_for
from pcsindy_core.devices.base import Device
from pcsindy_core.devices.law import Values
from pcsindy_core.estimators import generic_sindy
from pcsindy_core.prediction import FEWEST_FRAMES, measured_frequency_hz, prediction_errors
from pcsindy_core.results import INTUITIVE, stack_rows
from pcsindy_core.signals import BoolArray, Der, FloatArray, IntArray, Signals

GROUP_SIZE = 4
BATCH_WINDOWS = 64
# Only this many of an equation's terms are reported, the ones that move it most.
MOST_REPORTED_TERMS = 12
_STATE_OF = {"d_theta": "theta", "d_omega": "omega", "dd_omega": "d_omega"}
# Part of the physical library's insight, and neither a state nor an input.
_DERIVED_TERMS = ("omega_0", "int_v_q")

# Ξ (equation, term) from one window's variables and derivatives.
Solver = Callable[[FloatArray, FloatArray], FloatArray]


@dataclass(frozen=True)
class _Member:
    """One DER of a group, with (window, frame) channels for the window and the span after it."""

    device: Device
    channels: Values
    usable: BoolArray

    @property
    def variables(self) -> list[str]:
        return ["theta", *(term for term in self.device.terms if term not in _DERIVED_TERMS)]

    def training(self, frames: int, rate_hz: float) -> tuple[FloatArray, FloatArray]:
        """Variables and derivatives, (window, ·, frame), from the training frames alone."""
        return self._read({name: c[:, :frames] for name, c in self.channels.items()}, rate_hz)

    def causal_variables(self, rate_hz: float) -> FloatArray:
        """Variables over all frames without gaps, with slopes taken from the past only."""
        channels = dict(self.channels)
        frequency_hz = measured_frequency_hz(self.device, channels, rate_hz)
        if frequency_hz is not None:
            channels.setdefault("frequency", frequency_hz)
            channels.setdefault("rocof", backward_difference(frequency_hz, rate_hz))
        variables = self._read(channels, rate_hz)[0]
        filled = fill_gaps(variables.reshape(-1, variables.shape[2])).reshape(variables.shape)
        return np.nan_to_num(filled)

    def _read(self, channels: Values, rate_hz: float) -> tuple[FloatArray, FloatArray]:
        regression = self.device.regression(channels, rate_hz)
        columns = dict(zip(self.device.terms, regression.library.transpose(2, 0, 1), strict=True))
        absent = np.full_like(columns["omega_0"], np.nan)
        columns["theta"] = self.device.deviations(channels).get("angle", absent)
        variables = np.stack([columns[name] for name in self.variables], axis=1)
        derivatives = regression.derivatives.transpose(0, 2, 1).copy()
        variables[~self.usable] = derivatives[~self.usable] = np.nan
        return variables, derivatives


class GroupFit:
    """The models of a few DERs at one frame rate, one a window. Variables are deviations."""

    def __init__(
        self,
        ders: Sequence[Der],
        channels: Mapping[str, Values],
        usable: Mapping[str, BoolArray],
        training_frames: int,
        rate_hz: float,
        solver: Solver = generic_sindy.fit,
    ) -> None:
        self._members = [_Member(device_for(d), channels[d.name], usable[d.name]) for d in ders]
        self._frames, self._rate_hz = training_frames, rate_hz
        self.variables = [(m.device.der.name, v) for m in self._members for v in m.variables]
        self.equations = [(m.device.der.name, e) for m in self._members for e in m.device.equations]
        self.terms = generic_sindy.term_names([".".join(name) for name in self.variables])
        parts = [member.training(training_frames, rate_hz) for member in self._members]
        variables, derivatives = (np.concatenate(p, axis=1) for p in zip(*parts, strict=True))
        fits = [_fit_window(*window, solver) for window in zip(variables, derivatives, strict=True)]
        xi, self._centre, self._spread, self.fitted = map(np.array, zip(*fits, strict=True))
        states = [self.variables.index((der, _STATE_OF[name])) for der, name in self.equations]
        self.models = generic_sindy.GenericModels(xi, np.array(states))

    def predict_hz(self) -> dict[str, tuple[FloatArray, FloatArray]]:
        """Each DER's one-step and free-run frequency, (window, frame), after the window."""
        last = self._frames - 1
        measured = np.concatenate([m.causal_variables(self._rate_hz) for m in self._members], 1)
        # A variable that did not vary in training has no coefficient, so it is held at zero.
        varied = self._spread[..., None] > 0
        variables = (measured[:, :, last:] - self._centre[..., None]) * varied
        slopes = self.models.derivatives(variables)
        run, run_slopes = self.models.free_run(variables, self._rate_hz)
        return {
            member.device.der.name: self._frequencies(member, slopes, run, run_slopes)
            for member in self._members
        }

    def _frequencies(
        self, member: _Member, slopes: FloatArray, run: FloatArray, run_slopes: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        der = member.device.der
        angle = self.equations.index((der.name, "d_theta"))
        change, free_run = np.diff(slopes[:, angle]), run_slopes[:, angle]
        if (der.name, "d_omega") in self.equations:
            # Where ω is a state it has its own equation; otherwise it is the angle's slope.
            equation = self.equations.index((der.name, "d_omega"))
            state, is_state = self.models.states[equation], self.fitted[:, equation, None]
            change = np.where(is_state, slopes[:, equation, :-1] / self._rate_hz, change)
            free_run = np.where(is_state, run[:, state] + self._centre[:, state, None], free_run)
        measured_hz = measured_frequency_hz(member.device, member.channels, self._rate_hz)
        before_hz = (
            np.nan if measured_hz is None else hold_last(measured_hz)[:, self._frames - 1 : -1]
        )
        return (
            before_hz + change / (2 * np.pi),
            der.nominal_frequency_hz + free_run[:, 1:] / (2 * np.pi),
        )

    def coefficient_rows(self, starts_ns: IntArray) -> pd.DataFrame:
        """Rows of `coefficients`: each equation's largest terms in each window."""
        xi = self.models.xi
        effect = np.abs(xi) * generic_sindy.term_sizes(self._spread.T).T[:, None]
        largest = np.argsort(-effect, axis=2)[:, :, :MOST_REPORTED_TERMS]
        window, equation, rank = np.nonzero(np.take_along_axis(xi, largest, axis=2))
        term = largest[window, equation, rank]
        ders, names = np.array(self.equations).T
        return pd.DataFrame(
            {
                "der": ders[equation],
                "window_start_ns": starts_ns[window],
                "method": INTUITIVE,
                "equation": names[equation],
                "term": np.array(self.terms)[term],
                "value": xi[window, equation, term],
            }
        )

    def metric_rows(self, starts_ns: IntArray) -> Iterator[pd.DataFrame]:
        """Rows of `metrics`: each DER's errors in Hz over the span after each window."""
        predictions = self.predict_hz()
        for member in self._members:
            name = member.device.der.name
            measured_hz = measured_frequency_hz(member.device, member.channels, self._rate_hz)
            if measured_hz is None:
                continue
            measured_hz = measured_hz[:, self._frames :]
            own = [der == name for der, _ in self.equations]
            scored = self.fitted[:, own].any(axis=1) & (np.isnan(measured_hz).mean(axis=1) <= 0.5)
            errors = prediction_errors(measured_hz, *predictions[name])
            yield pd.DataFrame(
                {
                    "der": name,
                    "window_start_ns": np.tile(starts_ns[scored], len(errors)),
                    "method": INTUITIVE,
                    "metric": np.repeat(list(errors), scored.sum()),
                    "equation": "frequency",
                    "value": np.concatenate([values[scored] for values in errors.values()]),
                }
            )


def _fit_window(
    variables: FloatArray, derivatives: FloatArray, solver: Solver
) -> tuple[FloatArray, FloatArray, FloatArray, BoolArray]:
    """Ξ, the variables' means and deviations, and which equations could be fitted."""
    columns = np.concatenate([variables, derivatives])
    missing = np.isnan(columns)
    known = (~missing).sum(axis=1) >= FEWEST_FRAMES
    complete = ~missing[known].any(axis=0)
    if complete.sum() < FEWEST_FRAMES:
        known[:], complete[:] = False, True
    columns = np.where(known[:, None], columns[:, complete], 0)
    variables, derivatives = columns[: len(variables)], columns[len(variables) :]
    centre = variables.mean(axis=1)
    spread = variables.std(axis=1) * (np.ptp(variables, axis=1) > 0)
    deviations = (variables - centre[:, None]) * (spread > 0)[:, None]
    return solver(deviations, derivatives), centre, spread, known[len(variables) :]


def groups(ders: Sequence[Der], signals: Mapping[str, Signals]) -> Iterator[list[Der]]:
    """The DERs that are fitted together: up to `GROUP_SIZE` consecutive ones at one frame rate."""
    by_rate = defaultdict(list)
    for der in ders:
        if der.name in signals and signals[der.name].channels:
            by_rate[signals[der.name].rate_hz].append(der)
    for alike in by_rate.values():
        for first in range(0, len(alike), GROUP_SIZE):
            yield alike[first : first + GROUP_SIZE]


def fit_group(
    ders: Sequence[Der],
    signals: Mapping[str, Signals],
    starts_ns: IntArray,
    window_s: float,
    validation_s: float,
    usable: Mapping[str, BoolArray],
    solver: Solver = generic_sindy.fit,
) -> GroupFit:
    """Fits one of `groups`. A DER is left out of the windows in which it is not `usable`."""
    rate_hz = signals[ders[0].name].rate_hz
    channels = {der.name: signals[der.name].cut(starts_ns, window_s + validation_s) for der in ders}
    return GroupFit(ders, channels, usable, round(window_s * rate_hz), rate_hz, solver)


def run_intuitive(
    ders: Sequence[Der],
    signals: Mapping[str, Signals],
    starts_ns: IntArray,
    window_s: float,
    validation_s: float,
    usable: Mapping[str, BoolArray],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The benchmark's `coefficients` rows and its prediction `metrics` rows.

    Args:
        ders: The microgrid's DERs.
        signals: By DER, its channels in Hz, Hz/s, rad and pu.
        starts_ns: The windows' starts, from 1970.
        window_s: How long a window is fitted to.
        validation_s: How long its model then predicts.
        usable: By DER, whether each window passed the contracts.
    """
    coefficients: list[pd.DataFrame] = []
    metrics: list[pd.DataFrame] = []
    for group in groups(ders, signals):
        rate_hz = signals[group[0].name].rate_hz
        training_frames = round(window_s * rate_hz)
        if training_frames < FEWEST_FRAMES:
            continue
        wanted = np.flatnonzero(np.any([usable[der.name] for der in group], axis=0))
        for first in range(0, len(wanted), BATCH_WINDOWS):
            batch = wanted[first : first + BATCH_WINDOWS]
            usable_now = {der.name: usable[der.name][batch] for der in group}
            fit = fit_group(group, signals, starts_ns[batch], window_s, validation_s, usable_now)
            coefficients.append(fit.coefficient_rows(starts_ns[batch]))
            if round((window_s + validation_s) * rate_hz) > training_frames:
                metrics.extend(fit.metric_rows(starts_ns[batch]))
    return stack_rows("coefficients", coefficients), stack_rows("metrics", metrics)
