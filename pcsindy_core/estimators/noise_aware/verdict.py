"""From a fit to physical parameters, a status and its reason."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from pcsindy_core.devices.base import RADIANS_PER_UNIT, Device, Parameter
from pcsindy_core.devices.law import Values
from pcsindy_core.estimators.noise_aware.causes import misfit_cause, unexplained
from pcsindy_core.estimators.noise_aware.equations import LARGEST_DELAY_S
from pcsindy_core.estimators.noise_aware.fitting import Fit
from pcsindy_core.estimators.noise_aware.grid import Grid
from pcsindy_core.estimators.noise_aware.linearisation import MODEL_TOLERANCE
from pcsindy_core.quantities import with_interval
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.results import Mode, Status
from pcsindy_core.signals import FloatArray

# Beyond this relative standard error an estimate is no longer near normal, and is left out.
GIVEN_ERROR = 0.25
INTERVAL_SIGMAS = 1.96
GIVEN_NOISE_ERROR = 0.25
# A window is ok if it determines one of the controller's gains this well.
USEFUL_ERROR = 0.12
# What the advice for a quiet window aims at.
ADVISED_ERROR = 0.02
# A value is unphysical only if it lies this many standard errors outside its range.
UNPHYSICAL_SIGMAS = 4.0
JUMP_FACTOR, LARGEST_MODEL_ERROR = 10, 0.05
CLOCK_OFFSET, SETPOINT_CLOCK_OFFSET = "clock_offset_s", "setpoint_clock_offset_s"


@dataclass(frozen=True)
class Estimate:
    value: float
    std_error: float
    # The part of the error that is the same in every window.
    systematic_error: float = field(default=0.0, kw_only=True)

    @property
    def relative_error(self) -> float:
        usable = self.value != 0 and np.isfinite(self.value + self.std_error)
        return self.std_error / abs(self.value) if usable else np.inf


@dataclass(frozen=True)
class NoiseLevel(Estimate):
    """A standard deviation per frame; beside it the channel's quietest band, and its whole."""

    floor: float
    signal: float


@dataclass(frozen=True)
class Verdict:
    """One window's outcome. Only an ok window has parameters; noise is in the channels' units."""

    status: Status
    reason: str
    parameters: Mapping[str, Estimate] = field(default_factory=dict)
    noise: Mapping[str, NoiseLevel] = field(default_factory=dict)
    _: KW_ONLY
    code: Code
    mode: Mode | None = None

    @classmethod
    def refusal(
        cls, status: Status, reason: Reason, noise: Mapping[str, NoiseLevel] | None = None
    ) -> "Verdict":
        return cls(status, reason.text, noise=noise or {}, code=reason.code)


def judge(device: Device, fit: Fit, means: Values, notes: list[str]) -> Verdict:
    """`notes` say what was mended before the fit."""
    grid = fit.grid
    estimates = _physical(device, fit, means)
    noise = _noise(fit)
    above = _above_nyquist(device, estimates, grid)
    left_out = {**fit.law.left_out, **above}
    candidates = {name: value for name, value in estimates.items() if name not in left_out}
    own = [parameter for parameter in device.parameters if parameter.name in candidates]
    best_error = min(
        candidates[parameter.name].relative_error for parameter in own if not parameter.corner
    )

    cause = misfit_cause(device, fit) or _unphysical(device, own, candidates)
    if not cause and best_error > USEFUL_ERROR:
        bounds = {name: abs(fit.value(name)) + 4 * fit.std_error(name) for name in fit.unknowns}
        if finding := device.unresponsive(bounds):
            cause = Reason(Code.NO_RESPONSE, finding)
    if cause:
        return Verdict.refusal(Status.POOR_FIT, cause, noise)
    if best_error > USEFUL_ERROR:
        why = advice(best_error, grid.duration_s)
        return Verdict(Status.UNEXCITED, why, noise=noise, code=Code.TOO_QUIET)

    # Beside nuisance terms an error is itself uncertain, and the small ones go with low values.
    given_error = USEFUL_ERROR if fit.law.priors else GIVEN_ERROR
    for parameter in own:
        estimate = candidates[parameter.name]
        corner = candidates.get(parameter.corner or "", estimate)
        if max(estimate.relative_error, corner.relative_error) > given_error or estimate.value < 0:
            left_out[parameter.name] = (
                "too little excitation (it comes out as "
                f"{with_interval(estimate.value, estimate.std_error)}); probing or a longer window "
                "would help"
            )
    for name in sorted(set(fit.law.essential) & left_out.keys()):
        why = advice(candidates[name].relative_error, grid.duration_s)
        why += f"; without {name}, `kind` is in doubt"
        return Verdict(Status.UNEXCITED, why, noise=noise, code=Code.TOO_QUIET)
    given = {
        parameter.name: candidates[parameter.name]
        for parameter in (*own, *device.derived_parameters)
        if not {parameter.name, parameter.corner} & left_out.keys()
    }
    offsets = _clock_offsets(fit)
    reason = "; ".join(["the model explains the data", *notes, *_treatment_notes(fit, offsets)])
    reason += "".join(f"; {name} left out: {why}" for name, why in left_out.items())
    return Verdict(Status.OK, reason, given | offsets, noise, code=Code.OWN_FIT)


def _physical(device: Device, fit: Fit, means: Values) -> dict[str, Estimate]:
    """Parameters with standard errors such that ±1.96 of them spans the 95% interval.

    A ratio's interval is lopsided when the data are weak, and then its longer side counts.
    """

    def at(points: FloatArray) -> dict[str, FloatArray]:
        values = fit.law.parameters(dict(zip(fit.unknowns, points.T, strict=True)), means)
        return values | device.derived(values)

    nudges = 1e-6 * np.abs(fit.x) + 1e-200
    near = at(fit.x + np.vstack([np.zeros_like(fit.x), np.diag(nudges)]))
    values = np.array(list(near.values()))
    slopes = (values[:, 1:] - values[:, :1]) / nudges
    pulls = slopes @ fit.covariance
    linear = np.sqrt((pulls * slopes).sum(axis=1))
    reach = INTERVAL_SIGMAS * pulls / linear[:, None]
    ends = np.array(list(at(fit.x + np.vstack([reach, -reach])).values()))
    ends = np.array([np.diag(ends), np.diag(ends, len(values))])
    errors = np.maximum(np.abs(ends - values[:, 0]).max(axis=0) / INTERVAL_SIGMAS, linear)
    # What is unexplained may move with the signals, and then biases the fit by about its share.
    least = [_model_error(fit, name) for name in near]
    floors = np.maximum(least, unexplained(fit)[0]) * np.abs(values[:, 0])
    rows = np.array([values[:, 0], np.maximum(errors, floors), floors]).T.tolist()
    return {
        name: Estimate(value, error, systematic_error=floor)
        for name, (value, error, floor) in zip(near, rows, strict=True)
    }


def _model_error(fit: Fit, parameter: str) -> float:
    error = fit.law.model_errors.get(parameter)
    if error is None:
        return MODEL_TOLERANCE
    # A jump drives hardest just what the law only approximates.
    return min(JUMP_FACTOR * error, LARGEST_MODEL_ERROR) if fit.treatment.breaks_s else error


def _noise(fit: Fit) -> dict[str, NoiseLevel]:
    """The levels that the residuals can tell, be it only as too small to matter."""
    levels = {}
    for name, noise in fit.noise.items():
        if noise.std_error < max(GIVEN_NOISE_ERROR * noise.std, 0.01 * noise.signal_std):
            figures = noise.std, noise.std_error, noise.floor_std, noise.signal_std
            levels[name] = NoiseLevel(*(x / RADIANS_PER_UNIT.get(name, 1.0) for x in figures))
    return levels


def _above_nyquist(device: Device, estimates: Mapping[str, Estimate], grid: Grid) -> dict[str, str]:
    nyquist_rad_s = np.pi * grid.rate_hz
    left_out = {}
    for parameter in device.parameters:
        corner = estimates.get(parameter.corner or "")
        if corner is None:
            continue
        # Near the limit only low estimates would be given, and they would be biased.
        margin = 3 * corner.std_error if corner.relative_error < USEFUL_ERROR else 0
        if not abs(corner.value) + margin < nyquist_rad_s:
            left_out[parameter.name] = (
                f"the filter is absent, or not clearly below the Nyquist frequency of "
                f"{grid.rate_hz / 2:g} Hz"
            )
    return left_out


def _unphysical(
    device: Device, parameters: list[Parameter], estimates: Mapping[str, Estimate]
) -> Reason | None:
    for parameter in sorted(parameters, key=lambda parameter: parameter.corner is not None):
        estimate = estimates[parameter.name]
        low, high = parameter.physical_range
        outside = max(low - estimate.value, estimate.value - high)
        if outside > UNPHYSICAL_SIGMAS * estimate.std_error or (
            outside > 0 and estimate.relative_error < USEFUL_ERROR
        ):
            if estimate.value > 0:
                return Reason(Code.UNPHYSICAL, parameter.unphysical(estimate.value))
            finding = f"{parameter.name} comes out as {estimate.value:.4g} {parameter.unit}"
            hint = device.sign_hint if parameter.corner is None else device.wiring_hint
            return Reason(Code.WRONG_SIGN, f"unstable: {finding}; {hint}")
    return None


def _clock_offsets(fit: Fit) -> dict[str, Estimate]:
    offsets: dict[str, Estimate] = {}
    for name, moved in fit.delays.items():
        estimate = Estimate(fit.value(name), fit.std_error(name))
        # Otherwise the data have added little to the prior.
        if estimate.std_error < LARGEST_DELAY_S / 4:
            key = SETPOINT_CLOCK_OFFSET if moved == (fit.law.setpoint,) else CLOCK_OFFSET
            offsets.setdefault(key, estimate)
    return offsets


def offset_notes(offsets: Mapping[str, Estimate]) -> list[str]:
    return [
        f"{name.removesuffix('_s').replace('_', ' ')} of {1000 * offset.value:+.1f} ms allowed for"
        for name, offset in offsets.items()
        if offset.relative_error < 1 / UNPHYSICAL_SIGMAS
    ]


def _treatment_notes(fit: Fit, offsets: Mapping[str, Estimate]) -> list[str]:
    notes = offset_notes(offsets)
    notes += [f"unrecorded setpoint step at {at_s:.1f} s" for at_s in sorted(fit.treatment.steps_s)]
    if fit.treatment.masks:
        notes.append(f"{1 - fit.kept_share:.0%} of the window left out (a gap, or a limit acting)")
    return notes


def advice(best_error: float, duration_s: float) -> str:
    probing = "probe the setpoint of a grid-forming converter (`pcsindy probe`)"
    if not best_error < 1:
        return (
            "the data determine no parameter even to 100%, and no longer window is likely to; "
            f"{probing}"
        )
    factor = best_error / ADVISED_ERROR
    return (
        f"too quiet: the best parameter is uncertain by {best_error:.0%}; for {ADVISED_ERROR:.0%}, "
        f"set window_s to about {float(f'{duration_s * factor**2:.1g}'):.0f}, or {probing} "
        f"for about {factor:.0f} times the movement"
    )
