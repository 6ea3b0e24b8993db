"""The frequency of units that share one bus, after a step of load.

With each unit's base S in MVA, and its change of power ΔP in pu from `laws.py`:

    Σ S·ΔP(Δω) = step

A unit's power stops at its limits, but for a rotor's inertia. The errors come from the linear law
Δω = −step/(s·Σ S·G(s)), where a change δG of one unit moves Δω by the share −S·δG/Σ S·G.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from pcsindy_core.island.laws import STRAIGHT, Curve, UnitLaw
from pcsindy_core.island.quadrature import Grid
from pcsindy_core.island.units import Unit
from pcsindy_core.signals import BoolArray, ComplexArray, FloatArray

# A diesel's dip takes twenty of these steps, and a hydro unit's a quarter of them all.
GRID = Grid(1 / 32, 1024)
# An integrator's steady gain is taken as what it gathers in this time.
_FOREVER_S = 1e7
_MOST_ITERATIONS, _TOLERANCE = 30, 1e-4


@dataclass(frozen=True)
class Course:
    """The change of speed in pu at the times of `GRID`, and each unit's change of power in MW."""

    speed_pu: FloatArray
    # (unit, time). The second is without the rotors' inertia.
    powers_mw: FloatArray
    limited_mw: FloatArray


@dataclass(frozen=True)
class JoinedLaws:
    """Units that all have a law and a base, at rest at `rest_pu` from nominal before the step."""

    units: Sequence[Unit]
    rest_pu: float
    step_mw: float

    @cached_property
    def laws(self) -> list[UnitLaw]:
        return [unit.law for unit in self.units if unit.law]

    @cached_property
    def _bases(self) -> FloatArray:
        return np.array([unit.online_mva for unit in self.units])

    @cached_property
    def _limits_mw(self) -> FloatArray:
        """(side, unit)"""
        return np.array([unit.limits_pu for unit in self.units]).T * self._bases

    @cached_property
    def _curves(self) -> Curve:
        return Curve(*np.array([law.curve for law in self.laws], float).T)

    @cached_property
    def _slopes(self) -> FloatArray:
        return np.array([law.curve.slope(-self.step_mw) for law in self.laws])

    @cached_property
    def _parts(self) -> ComplexArray:
        """(direct or governed, unit, s), in MW for each pu."""
        parts = np.array([law.parts(GRID.s) for law in self.laws]).swapaxes(0, 1)
        return np.asarray(parts * self._bases[:, None])

    @cached_property
    def _total(self) -> ComplexArray:
        return np.asarray(self._parts[0].sum(axis=0) + self._slopes @ self._parts[1])

    @cached_property
    def _load_mw(self) -> FloatArray:
        # The mean of both sides of the jump keeps the quadrature of second order.
        return self.step_mw * np.append(0.5, np.ones(GRID.count - 1))

    @cached_property
    def _linear_speed(self) -> ComplexArray:
        return -GRID.transform(self._load_mw) / self._total

    @cached_property
    def _has_rotor(self) -> BoolArray:
        return np.array([law.has_rotor for law in self.laws])

    @cached_property
    def linear_course(self) -> Course:
        """Without dead bands and limits."""
        direct, governed = -GRID.inverse(self._parts * self._linear_speed)
        powers_mw = direct + self._slopes[:, None] * governed
        limited_mw = powers_mw - self._has_rotor[:, None] * direct
        return Course(GRID.inverse(self._linear_speed), powers_mw, limited_mw)

    @cached_property
    def course(self) -> Course:
        linear = self.linear_course
        is_straight = all(
            law.curve == STRAIGHT or not (law.curve.over_slope or law.curve.under_slope)
            for law in self.laws
        )
        return linear if is_straight and not self.reaches_limit(linear).any() else self._stepped()

    def reaches_limit(self, course: Course) -> BoolArray:
        """By unit, in the direction of the step."""
        sign, limits_mw = np.sign(self.step_mw), self._limits_mw[int(self.step_mw > 0)]
        most_mw = (sign * course.limited_mw).max(axis=1)
        is_asked = (self._slopes > 0) | (most_mw > 0)
        return np.asarray(is_asked & (most_mw >= sign * limits_mw - 1e-9))

    def _stepped(self) -> Course:
        """Step by step. Each is implicit, and is solved with the slope of the linear law."""
        weights, count = GRID.inverse(self._parts), GRID.count
        backwards = np.ascontiguousarray(weights[..., ::-1])
        (own_direct, own_governed), (low, high) = weights[..., 0], self._limits_mw
        most_slopes = np.maximum(self._curves.over_slope, self._curves.under_slope)
        slope = own_direct.sum() + most_slopes @ own_governed
        at_rest = self._curves.of(np.array(self.rest_pu))
        speed, felt = np.zeros(count), np.zeros((len(self.units), count))
        powers_mw, limited_mw = np.zeros((2, *felt.shape))
        x = 0.0
        for n, load_mw in enumerate(self._load_mw.tolist()):
            past = slice(count - 1 - n, count - 1)
            past_direct = backwards[0, :, past] @ speed[:n]
            past_governed = np.einsum("un,un->u", backwards[1, :, past], felt[:, :n])
            for left in range(_MOST_ITERATIONS, -1, -1):
                now = self._curves.of(np.array(self.rest_pu + x)) - at_rest
                direct = -past_direct - own_direct * x
                free = direct * self._has_rotor
                asked = direct - free - past_governed - own_governed * now
                limited = np.minimum(np.maximum(asked, low), high)
                surplus_mw = (free + limited).sum() - load_mw
                if abs(surplus_mw) < _TOLERANCE * abs(self.step_mw) or not left:
                    break
                x += surplus_mw / slope
            speed[n], felt[:, n] = x, now
            powers_mw[:, n], limited_mw[:, n] = free + limited, limited
            x += x - speed[n - 1] if n else 0.0
        return Course(speed, powers_mw, limited_mw)

    def speed_errors_pu(self) -> FloatArray:
        """(error, time): what each independent error of each law adds to the linear course."""
        errors = [
            base * law.response_errors(GRID.s, -self.step_mw)
            for base, law in zip(self._bases, self.laws, strict=True)
        ]
        return GRID.inverse(-np.vstack(errors) * self._linear_speed / self._total)

    @cached_property
    def _steady_gains(self) -> FloatArray:
        """In MW for each pu of the curve."""
        slow = np.array([0.01 + 0j])
        return self._bases * [
            min(law.stiffness_pu, _FOREVER_S * abs(slow[0] * law.parts(slow)[1][0]))
            for law in self.laws
        ]

    def settled_powers_mw(self, change_pu: float) -> FloatArray:
        """Each unit's change of power once it has settled at this change of speed."""
        at_rest = [law.felt_at_rest(self.rest_pu) for law in self.laws]
        felt = self._curves.of(np.array(self.rest_pu + change_pu)) - at_rest
        return np.asarray(np.clip(-self._steady_gains * felt, *self._limits_mw))

    @cached_property
    def reserve_mw(self) -> float:
        """The most that the units can take up, with the sign of the step."""
        return float(self.settled_powers_mw(-math.copysign(1, self.step_mw)).sum())

    @cached_property
    def settled_pu(self) -> float:
        """The lasting change of speed. The reserve must exceed the step."""
        return float(
            brentq(lambda x: self.settled_powers_mw(x).sum() - self.step_mw, -1, 1, xtol=1e-15)
        )

    @cached_property
    def is_free(self) -> BoolArray:
        """By unit, whether it settles within its limits."""
        powers_mw = self.settled_powers_mw(self.settled_pu)
        return np.asarray(powers_mw != self._limits_mw[int(self.step_mw > 0)])

    @property
    def settled_share_error(self) -> float:
        """The relative standard error of `settled_pu`, from the droops' errors."""
        errors = self._bases * [law.stiffness_error_pu for law in self.laws]
        slopes = self._slopes * self.is_free
        return float(np.linalg.norm(errors * slopes) / (self._steady_gains @ slopes + 1e-30))

    @property
    def is_stable(self) -> bool:
        """By Nyquist's criterion, at first and with those units held that settle at a limit.

        Each pair of roots of Σ S·G(s) in the right half-plane takes a turn off its phase.
        """
        s = np.asarray(1j * np.geomspace(1e-3, 60, 400), complex)
        direct, governed = np.array([law.parts(s) for law in self.laws]).swapaxes(0, 1)
        for is_free in (np.ones(len(self.laws), bool), self.is_free):
            total = (self._bases * (is_free | self._has_rotor)) @ direct
            total += (self._bases * self._slopes * is_free) @ governed
            if np.unwrap(np.angle(total))[-1] < -0.75 * np.pi:
                return False
        return True
