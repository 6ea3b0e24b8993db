"""How a unit's power answers the frequency, in one form for every kind of unit.

    ΔP = −direct(s)·Δω − governed(s)·curve(Δω)

Δω is in pu of nominal, and ΔP in pu of the unit's base. `direct` is the inertia and any damper,
which no dead band stops. `governed` is the droop with its lags.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d

from pcsindy_core.calculus import fill_gaps
from pcsindy_core.island.quadrature import Grid
from pcsindy_core.signals import ComplexArray, FloatArray

Numbers = Mapping[str, float]
# (coefficients, s) -> direct(s) and governed(s)
Form = Callable[[Numbers, ComplexArray], tuple[ComplexArray, ComplexArray]]

# Coefficients that any form may have. GAIN multiplies the governed part. RETUNE is the factor by
# which another droop changes its steady gain, and FEEDBACK is 1 if the droop is fed back round an
# integrator, or 0 if it sets a plain gain.
TWO_H, GAIN, RETUNE, FEEDBACK = "2H", "gain", "retune", "feedback"
# Within this time a terminal's frequency shows the jump of its angle, which is no change of speed.
RESOLUTION_S = 1.0
# The share of an error by which a coefficient is moved, to find a slope.
_NUDGE = 1e-4


class Curve(NamedTuple):
    """The frequency as a governor feels it: a dead band and a relative slope on either side."""

    over_band_pu: float = 0.0
    under_band_pu: float = 0.0
    over_slope: float = 1.0
    under_slope: float = 1.0
    # Whether the line runs through the origin, and so jumps at the band's edge.
    is_stepped: bool = False

    def of(self, speed_pu: FloatArray) -> FloatArray:
        """The fields may be arrays too, with an entry for each unit."""
        over = np.maximum(speed_pu - self.over_band_pu, 0)
        under = np.minimum(speed_pu + self.under_band_pu, 0)
        jumps = self.over_band_pu * (over > 0), self.under_band_pu * (under < 0)
        return np.asarray(
            self.over_slope * (over + self.is_stepped * jumps[0])
            + self.under_slope * (under - self.is_stepped * jumps[1])
        )

    def slope(self, sign: float) -> float:
        """Above nominal for a positive `sign`, and else below."""
        return self.over_slope if sign > 0 else self.under_slope


STRAIGHT = Curve()


@dataclass(frozen=True)
class UnitLaw:
    """One unit's law, with its errors.

    Attributes:
        errors: Independent errors. Each says how far one standard error moves the coefficients.
        stiffness_pu: 1/droop, once all has settled. It is infinite with an integrator, as in an
            isochronous governor or under secondary control.
        resolution_s: The law holds for means of the power over this time or longer.
    """

    form: Form
    coefficients: Numbers
    errors: tuple[Numbers, ...]
    nominal_hz: float
    stiffness_pu: float
    stiffness_error_pu: float
    curve: Curve = STRAIGHT
    has_rotor: bool = False
    resolution_s: float = RESOLUTION_S

    @property
    def inertia_s(self) -> float:
        """H, on the unit's base."""
        return self.coefficients.get(TWO_H, 0.0) / 2

    def parts(self, s: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """direct(s) and governed(s), with s in rad/s."""
        x = self.coefficients
        damper, governed = self.form(x, s)
        fed_back = x.get(RETUNE, 1.0) ** x.get(FEEDBACK, 0.0)
        plain = x.get(RETUNE, 1.0) / fed_back
        # Feedback adds the droop to the governor's inverse: 1/G = 1/C + R.
        governed = plain * governed / (1 + governed * (1 / fed_back - 1) / x.get("stiffness", 1.0))
        return x.get(TWO_H, 0.0) * s + damper, x.get(GAIN, 1.0) * governed

    def response(self, s: ComplexArray, sign: float = -1) -> ComplexArray:
        """−ΔP/Δω beyond any dead band, on the side of nominal that `sign` gives."""
        direct, governed = self.parts(s)
        return direct + self.curve.slope(sign) * governed

    def response_errors(self, s: ComplexArray, sign: float = -1) -> ComplexArray:
        """(error, s): what each of `errors` adds to `response`."""
        x = self.coefficients
        moved = [
            replace(self, coefficients={**x, **{k: x[k] + _NUDGE * by for k, by in one.items()}})
            for one in self.errors
        ]
        responses = np.array([law.response(s, sign) for law in (self, *moved)])
        return np.asarray((responses[1:] - responses[0]) / _NUDGE)

    def felt_at_rest(self, speed_pu: float) -> float:
        """The curve's value at which it is taken to rest. An integrator rests only at nominal."""
        return float(self.curve.of(np.array(speed_pu))) if self.stiffness_pu < math.inf else 0.0


def drive(
    law: UnitLaw,
    frequency_hz: FloatArray,
    rate_hz: float,
    limits_pu: tuple[float, float] = (-math.inf, math.inf),
) -> FloatArray:
    """A unit's change of power in pu of its base at each frame, as means over `resolution_s`.

    The unit is taken to rest at the frequency of the first second. Gaps are bridged. `limits_pu`
    are how far its power can fall (negative) and rise; they do not bind a rotor's inertia.
    """
    if not np.isfinite(frequency_hz).any():
        return np.full(len(frequency_hz), np.nan)
    speed_pu = fill_gaps(np.asarray(frequency_hz, float)[None])[0] / law.nominal_hz - 1
    rest_pu, grid = speed_pu[: max(round(rate_hz), 1)].mean(), Grid(1 / rate_hz, len(speed_pu))
    inputs = speed_pu - speed_pu[0], law.curve.of(speed_pu) - law.felt_at_rest(rest_pu)
    direct, governed = (
        -grid.inverse(part * grid.transform(values))
        for part, values in zip(law.parts(grid.s), inputs, strict=True)
    )
    if law.has_rotor:
        return smoothed(direct + governed.clip(*limits_pu), law, rate_hz)
    return smoothed(direct + governed, law, rate_hz).clip(*limits_pu)


def smoothed(power_pu: FloatArray, law: UnitLaw, rate_hz: float) -> FloatArray:
    """Means over the law's `resolution_s`, in which `drive` and a meter can be compared.

    They are centred and weighted by a triangle, since a box would pass a spike at either edge.
    """
    frames = max(round(law.resolution_s * rate_hz), 1)
    weights = np.convolve(np.ones(frames), np.ones(frames)) / frames**2
    return np.asarray(convolve1d(fill_gaps(power_pu[None])[0], weights, mode="nearest"))
