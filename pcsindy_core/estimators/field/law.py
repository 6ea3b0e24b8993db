"""The one family of laws. With x the input and y the output:

    u = curve(x), after a delay
    y = −(g0·u + Σ gi·u/(1 + s·τi)) + (terms that vanish at rest) + (covariates) + setpoint

A lag's rate 1/τ may fall to zero, where it is an integrator. So a governor with an integrator and
droop feedback, an isochronous one and secondary control differ only in one number. Gains may have
either sign, which gives leads, overshoot and a water column's inverse response.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.signals import FloatArray

Numbers = Mapping[str, float]

INSTANT, DELAY, CURVE = "instant", "delay", "curve"
# Of the curve. A knee and an end are distances from nominal. The under side's slope is
# exp(`BALANCE`) times the over side's.
KNEE, END = {1: "over knee", -1: "under knee"}, {1: "over end", -1: "under end"}
BAND, BALANCE = "band", "balance"
# The input at which a step band's lines meet. It is not zero if the meter has an offset.
ORIGIN = "origin"
# Rates are fitted as asinh(rate/this): in proportion above it, and on through zero below it.
SLOW_RATE_PER_S = 0.003
# The lags of the terms that vanish at rest.
WASHOUTS_S = {"quick washout": 0.3, "slow washout": 1.2}
# A wide swing changes a turbine's gains. These vanish at rest too.
PRODUCTS = (
    "slope by input",
    "slope by slope",
    "curvature by input",
    "slope by output",
    "curvature by output",
)
DERIVATIVES = {"slope": 1, "curvature": 2, "third derivative": 3}
# The part of the input's slope that the differences of its means miss.
FINE_SLOPE = "slope within means"
# They shape the first samples of a response, as an overshoot does.
SHAPING = (f"{CURVE} through slope", f"{CURVE} through curvature")


@dataclass(frozen=True)
class Law:
    """`shape` holds the unknowns that act nonlinearly. Each of `terms` and each lag has a gain."""

    terms: tuple[str, ...]
    shape: Numbers = field(default_factory=dict)
    # Whether the curve's line runs through the origin, and so jumps at the knee.
    is_stepped: bool = False

    @cached_property
    def lags(self) -> list[str]:
        return [name for name in self.shape if name.startswith("lag ")]

    @cached_property
    def gains(self) -> list[str]:
        return [*self.terms, *(f"gain of {name}" for name in self.lags)]

    @cached_property
    def sides(self) -> list[int]:
        """1 if the curve has a part above nominal, and −1 if below. A straight line has neither."""
        return [sign for sign in (1, -1) if KNEE[sign] in self.shape or BAND in self.shape]

    def with_shape(self, changes: Numbers) -> "Law":
        return replace(self, shape={**self.shape, **changes})

    def with_lag(self, rate_per_s: float) -> "Law":
        name = next(f"lag {n}" for n in range(9) if f"lag {n}" not in self.shape)
        return self.with_shape({name: math.asinh(rate_per_s / SLOW_RATE_PER_S)})

    def with_terms(self, *names: str) -> "Law":
        return replace(self, terms=tuple(dict.fromkeys((*self.terms, *names))))

    def without_side(self, sign: int) -> "Law":
        if sign not in self.sides:
            return self
        return self.without(
            KNEE[sign],
            END[sign],
            BALANCE,
            ORIGIN,
            *([] if -sign in self.sides else (*self.shape, *SHAPING)),
        )

    def without(self, *names: str) -> "Law":
        terms = tuple(name for name in self.terms if name not in names)
        return replace(
            self, terms=terms, shape={k: v for k, v in self.shape.items() if k not in names}
        )


def rate_of(lag: float) -> float:
    return SLOW_RATE_PER_S * math.sinh(lag)


def lags_of(unknowns: Numbers) -> list[tuple[float, float]]:
    """Each lag's rate in 1/s and its gain as an integrator's, slowest first."""
    return [
        (rate_of(lag), unknowns[f"gain of {name}"] * SLOW_RATE_PER_S * math.cosh(lag))
        for lag, name in sorted([(v, k) for k, v in unknowns.items() if k[:4] == "lag "])
    ]


def with_gain(unknowns: Numbers, rate_per_s: float, gain: float) -> Numbers:
    """With one more lag, of this steady gain."""
    lag = math.asinh(rate_per_s / SLOW_RATE_PER_S)
    return {**unknowns, "lag added": lag, "gain of lag added": gain * math.tanh(lag)}


def steady_gain(unknowns: Numbers, skipped: int = 0) -> float:
    """How far the output falls for each unit of the curve, without the `skipped` slowest lags."""
    lags = lags_of(unknowns)[skipped:]
    return unknowns.get(INSTANT, 0.0) + sum(gain / (rate or 1e-12) for rate, gain in lags)


def washout_slope(unknowns: Numbers) -> float:
    """The gain on the input's slope that the washouts amount to in a slow change."""
    return sum(unknowns.get(name, 0.0) * lag_s for name, lag_s in WASHOUTS_S.items())


def net_slope(unknowns: Numbers) -> float:
    """The same of the whole law. It is negative if the output lags."""
    lag = sum(gain / (rate or 1e-12) ** 2 for rate, gain in lags_of(unknowns))
    return unknowns.get("slope", 0.0) + washout_slope(unknowns) - lag


def mean_delay_s(unknowns: Numbers) -> float:
    """By how long the output lags a slow change of the input, beyond any knee."""
    return -net_slope(unknowns) / (steady_gain(unknowns) or 1e-12)


def step_response(unknowns: Numbers, times_s: FloatArray) -> FloatArray:
    """The output's fall after a unit step of the curve, without the terms that vanish at rest."""
    since_s = np.maximum(times_s - unknowns.get(DELAY, 0.0), 0)
    total = np.where(since_s > 0, unknowns.get(INSTANT, 0.0), 0.0)
    for rate, gain in lags_of(unknowns):
        total = total - gain * np.expm1(-(rate or 1e-12) * since_s) / (rate or 1e-12)
    return total


def ramp(past: FloatArray, blur: FloatArray | float) -> FloatArray:
    """The mean of max(value, 0), for values that lie evenly within `blur` of `past`."""
    inside = np.minimum(np.maximum(past + blur, 0), 2 * blur)
    return inside * inside / (4 * blur) + np.maximum(past - blur, 0)


def side_curve(
    outward: FloatArray,
    blur: FloatArray | float,
    knee: FloatArray | float,
    jump: FloatArray | float | None,
) -> FloatArray:
    past = outward - knee
    if jump is None:
        return ramp(past, blur)
    return ramp(past, blur) + jump * np.minimum(np.maximum(past / (2 * blur) + 0.5, 0), 1)


def jump_of(law: Law, sign: int) -> float:
    """By how much of the input a step band jumps at this side's knee."""
    return law.shape.get(KNEE[sign], law.shape.get(BAND, 0.0)) - sign * law.shape.get(ORIGIN, 0.0)


def _side(law: Law, sign: int, x: FloatArray, blur: FloatArray | float) -> FloatArray:
    knee = law.shape.get(KNEE[sign], law.shape.get(BAND, 0.0))
    part = side_curve(sign * x, blur, knee, jump_of(law, sign) if law.is_stepped else None)
    if END[sign] in law.shape:
        part -= ramp(sign * x - law.shape[END[sign]], blur)
    return part * (sign * side_weight(law.shape, sign))


def curve(law: Law, x: FloatArray, blur: FloatArray | float = 1e-12) -> FloatArray:
    return sum((_side(law, sign, x, blur) for sign in law.sides), 0 * x) if law.sides else x


def side_weight(unknowns: Numbers, sign: int) -> float:
    return math.exp(unknowns.get(BALANCE, 0.0)) if sign < 0 else 1.0


def side_drive(law: Law, trace: Trace, sign: int) -> FloatArray:
    """One side's part of u at the trace's step, before the delay."""
    return trace.averaged(_side(law, sign, trace.fine_input, trace.blur))


def drive(law: Law, trace: Trace, sides: Mapping[int, FloatArray] | None = None) -> FloatArray:
    """u, at the trace's step. `sides` are those of `side_drive`, as far as they are known."""
    parts = [
        sides[sign] if sides and sign in sides else side_drive(law, trace, sign)
        for sign in law.sides
    ]
    u = sum(parts[1:], parts[0]) if parts else trace.input
    return trace.delayed(u, law.shape[DELAY]) if DELAY in law.shape else u


def drive_slope(
    law: Law, trace: Trace, name: str, nudge: float, sides: Mapping[int, FloatArray]
) -> FloatArray:
    """∂u/∂`name`, by a finite difference. Only the `sides` that it moves are made again."""
    moved = law.with_shape({name: law.shape[name] + nudge})
    if name == DELAY:
        return (drive(moved, trace, sides) - drive(law, trace, sides)) / nudge
    if name == BALANCE:
        return drive(law, trace, {1: 0 * trace.input, -1: sides.get(-1, 0 * trace.input)})
    changes = {
        sign: 0 * own if name in (KNEE[-sign], END[-sign]) else side_drive(moved, trace, sign) - own
        for sign, own in sides.items()
    }
    return drive(law, trace, changes) / nudge


def lag_column(trace: Trace, u: FloatArray, lag: float) -> FloatArray:
    return trace.integrate(u, rate_of(lag)) * (-SLOW_RATE_PER_S * math.cosh(lag))


def through_lags(unknowns: Numbers, trace: Trace, u: FloatArray) -> FloatArray:
    """The output that these drives cause."""
    total = -unknowns.get(INSTANT, 0.0) * u
    for name in (name for name in SHAPING if name in unknowns):
        total = total + unknowns[name] * term_column(trace, name, u)
    for rate, gain in lags_of(unknowns):
        total = total - gain * trace.integrate(u, rate)
    return total


def term_column(trace: Trace, name: str, u: FloatArray) -> FloatArray:
    """A washout or a derivative acts on the input, or on what is named before " through "."""
    if name == INSTANT:
        return -u
    if name in SHAPING:
        return _column(trace, name, u)
    if name not in trace.columns:
        trace.columns[name] = _column(trace, name, u)
    return trace.columns[name]


def _column(trace: Trace, name: str, u: FloatArray) -> FloatArray:
    if name in PRODUCTS:
        first, second = name.split(" by ")
        if second in DERIVATIVES:
            factor = term_column(trace, second, u)
        else:
            factor = trace.input if second == "input" else trace.lagged(trace.output, 5.0)
            factor = factor - factor[trace.rows].mean()
        return term_column(trace, first, u) * factor
    source, _, how = name.rpartition(" through ")
    if how in trace.covariates:
        return trace.covariates[how]
    values = -u if source == CURVE else trace.covariates[source] if source else -trace.input
    if how in WASHOUTS_S:
        return values - trace.lagged(values, WASHOUTS_S[how])
    if how == FINE_SLOPE:
        fine = _derivative(-trace.fine_input, 1, trace.step_s / trace.factor)
        return trace.averaged(fine) - _derivative(values, 1, trace.step_s)
    return _derivative(values, DERIVATIVES[how], trace.step_s)


def _derivative(values: FloatArray, order: int, step_s: float) -> FloatArray:
    if order > 1:
        before, after = _neighbours(values)
        values = (before + after - 2 * values) / step_s**2
    if order % 2:
        before, after = _neighbours(values)
        values = (after - before) / (2 * step_s)
    return values


def _neighbours(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The samples before and after each, along the last axis. The ends are held."""
    padded = np.concatenate([values[..., :1], values, values[..., -1:]], axis=-1)
    return padded[..., :-2], padded[..., 2:]
