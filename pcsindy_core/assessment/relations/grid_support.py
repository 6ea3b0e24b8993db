"""Frequency-watt and volt-var of a unit while it follows the grid, as in IEEE 1547-2018.

    P = Ppre ∓ (|Δf| − deadband)/(f0·k)    beyond the dead band, with Δf in Hz and the droop k in pu
    Q = ∓slope·|V − knee|                  beyond either knee, with V in pu

The powers are in pu of the power base. A response time, in s, is that to 90% of a step.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from pcsindy_core.assessment.frames import FREQUENCY, POWER, REACTIVE, VOLTAGE
from pcsindy_core.assessment.means import Means
from pcsindy_core.assessment.modes import NO_POWER_PU, is_in
from pcsindy_core.assessment.relations import silence
from pcsindy_core.assessment.relations.base import (
    MOST_ERROR,
    Reading,
    Relation,
    Statistics,
    coarseness_error,
    knee_error,
)
from pcsindy_core.assessment.relations.curve_plot import plot_of
from pcsindy_core.assessment.relations.held_power import kept_response, stopped_trend_pu
from pcsindy_core.devices.grid_support import (
    DELAY_S,
    SYNTHETIC_INERTIA,
    VAR_PER_WATT,
    VOLT_VAR,
    Function,
    Side,
    scale_of,
)
from pcsindy_core.estimators.field import law as family
from pcsindy_core.estimators.field.disturbance import Disturbance
from pcsindy_core.estimators.field.fitting import Fit
from pcsindy_core.estimators.field.law import DELAY, KNEE, SHAPING, WASHOUTS_S, Numbers
from pcsindy_core.estimators.field.proof import Proof
from pcsindy_core.estimators.field.selection import (
    FEWEST_BEYOND,
    LEAST_GAIN,
    Candidates,
    Start,
    identify,
)
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.results import Mode
from pcsindy_core.signals import BoolArray, Der, FloatArray

# IEEE 1547-2018, 5.2: no reactive power is required below 5% of the rating, and 44% from 20%.
LOW_POWER_PU, VARS_PER_WATT = 0.06, 0.44 / 0.2
# Reactive power may follow active power from any of these on, as under watt-var.
WATT_VAR_KNEES_PU = (0.2, 0.35, 0.5, 0.65)
# A smaller response is a side effect, such as a filter's reactive power, and no function.
LEAST_RESPONSE_PU = {FREQUENCY: 0.002, VOLTAGE: 0.01}
# Volt-var's knees may both lie on one side of nominal, by so much.
KNEE_OVERLAP_PU = 0.025
# Under clouds, knees far apart fit about equally well. On simulated PV they were off by about this
# many usual knees, times the slope's relative error.
CLOUDED_KNEES = 2.0
# A forming unit's droop acts within this time, and frequency-watt takes longer.
QUICKEST_SUPPORT_S = 0.5
# On a grid, a forming unit may seem to take this long. It has no dead band.
SLOWEST_FORMING_S = 2.0
EXCURSIONS_APART_S = BRIEF_EXCURSION_S = 30.0
SLOWEST_RESPONSE_S, STATIC_STEP_S = 60.0, 10.0


class GridSupport(Relation):
    mode, is_seldom_excited = Mode.FOLLOWING, True

    def __init__(self, der: Der, function: Function) -> None:
        super().__init__(der)
        self.function, self.name = function, function.name
        self.slopes = [side.slope for side in function.sides]
        self.input = FREQUENCY if function.is_frequency else VOLTAGE
        self.output = REACTIVE if function is VOLT_VAR else POWER
        # The standard's quickest response is a lag of about 0.5 s.
        self.step_s = 0.5

    @property
    def applies(self) -> bool:
        return self.der.measured_at == "terminal" and super().applies

    @property
    def parameters(self) -> Sequence[str]:
        return (
            self.function.over.slope,
            *(n for n in self.function.parameters if n != self.function.over.slope),
            *self.function.extras,
        )

    def usable(self, means: Means) -> BoolArray:
        usable, values = super().usable(means), means.values
        if self.function.is_frequency and usable.any():
            # A unit that does not charge cannot give less than nothing.
            least_pu = NO_POWER_PU * self.der.rating_pu
            if values[POWER][usable].min() > -2 * least_pu:
                usable &= (values[POWER] > least_pu) | (values[FREQUENCY] < 0)
        if (
            self.function is not VOLT_VAR
            or POWER not in values
            or not {VOLTAGE, REACTIVE} <= values.keys()
        ):
            return usable
        # Reactive power goes first at the rating, so a limit on active power does not stop it.
        usable |= (
            is_in(means, Mode.AT_LIMIT)
            & (self.device.follows_grid)
            & np.isfinite(values[VOLTAGE] + values[REACTIVE])
        )
        power, size = (
            values[POWER] / self.der.rating_pu,
            np.abs(values[REACTIVE]) / self.der.rating_pu,
        )
        # PV at dusk loses its reactive power in mid-response. Idle storage keeps it.
        is_fading = (power > LOW_POWER_PU / 6) & (power < LOW_POWER_PU)
        is_capped = (
            (power > 0) & (power < 0.22) & (np.abs(size - VARS_PER_WATT * power) < 0.1 * size)
        )
        return usable & ~is_fading & ~is_capped

    def covariates(self, means: Means) -> dict[str, FloatArray]:
        if self.function is not VOLT_VAR or POWER not in means.values:
            return {}
        power = means.values[POWER]
        knees = {
            f"power above {knee}": np.maximum(power - knee * self.der.rating_pu, 0)
            for knee in WATT_VAR_KNEES_PU
        }
        return {POWER: power} | knees

    def excitations(self, means: Means, known: Mapping[str, float]) -> list[float]:
        x = means.values[self.input][self.usable(means)]
        knees = (
            silence.expected_curve(self.der, self.function, side, known).knee
            for side in self.function.sides
        )
        pasts = (
            np.maximum(side.sign * x - 0.8 * knee, 0)
            for side, knee in zip(self.function.sides, knees, strict=True)
        )
        # A level says little beside a setpoint that is unknown; a change beyond the knee says much.
        return [float(past.var() * len(past)) if len(past) else 0.0 for past in pasts]

    def read(self, data: Statistics, start: Start | None, before: Mapping[str, float]) -> Reading:
        function = self.function
        if (trace := self.trace(data.means)) is None:
            return self.too_short(data.means)
        is_quick = trace.step_s < 2
        candidates = Candidates(
            (),
            (*trace.covariates, *(*WASHOUTS_S, *SHAPING) * (function.is_frequency and is_quick)),
            most_lags=3 if is_quick else 1,
            slowest_lag_s=SLOWEST_RESPONSE_S / 2,
            least_knee=0.0 if function.is_frequency else -KNEE_OVERLAP_PU,
            may_step=function.is_frequency,
            may_saturate=function is VOLT_VAR,
        )
        # Volt-var has no setpoint, and the short changes of a slow log are mostly its own errors.
        disturbance = (
            Disturbance.white(trace)
            if function is VOLT_VAR and trace.step_s >= STATIC_STEP_S
            else None
        )
        fit = _fitted(trace, candidates, start, disturbance)
        kept = kept_response(fit) if function.is_frequency else None
        proof = Proof(fit, SLOWEST_RESPONSE_S / 4, odds=0.03, possible=kept)
        may_form = function.is_frequency and not self.device.follows_grid and fit.law.sides
        is_straight = all(fit.unknowns[KNEE[s]] < function.usual_knee / 8 for s in fit.law.sides)
        quickest_s = QUICKEST_SUPPORT_S if not is_straight else SLOWEST_FORMING_S
        if may_form and _response_s(fit.unknowns, trace.step_s) < quickest_s:
            text = "its power follows the frequency at once, so it may have been forming the grid"
            return self.refusal(Code.OTHER_MODE, text)
        reading = Reading(law=function.name, proof=proof)
        is_storage = (
            POWER in data.means.values
            and np.nanmin(data.means.values[POWER], initial=0) < -0.02 * self.der.rating_pu
        )
        for side in function.sides:
            if not (
                side.sign in proof.fit.law.sides
                and self._read_side(reading, proof, side, bool(is_storage))
            ):
                why = silence.explain(self.der, function, side, proof, before, bool(is_storage))
                if why.code is Code.NO_RESPONSE:
                    reading.idle |= dict.fromkeys((side.knee, side.slope), why.text)
                elif side.slope in reading.reasons and why.code is Code.TOO_QUIET:
                    why = reading.reasons[side.slope]
                reading.reasons |= dict.fromkeys((side.knee, side.slope), why)
        self._read_dynamics(reading, proof)
        acted = [
            side.slope for side in function.sides if side.slope in {*before, *reading.settings}
        ]
        if function.response and acted and reading.idle.keys() >= set(acted):
            reading.idle[function.response] = reading.idle[acted[0]]
        reading.plot = plot_of(self.der, function, proof, reading.settings)
        return reading

    def _read_side(self, reading: Reading, proof: Proof, side: Side, is_storage: bool) -> bool:
        function, trace, sign = self.function, proof.fit.trace, side.sign
        outward, knee = sign * trace.input[trace.rows], proof.unknowns[KNEE[sign]]

        def gain(x: Numbers) -> float:
            return family.steady_gain(x) * family.side_weight(x, sign)

        def setting(x: Numbers) -> float:
            return function.restate_slope(gain(x) or 1e-12, self.der.nominal_frequency_hz)

        reach = min(outward.max(), proof.unknowns.get(family.END[sign], np.inf)) - knee * (
            not proof.fit.law.is_stepped
        )
        if gain(proof.unknowns) * reach < LEAST_RESPONSE_PU[self.input] * self.der.rating_pu:
            return False
        slope, coarse = proof.measure(setting), coarseness_error(proof)
        # In shallow excursions, a knee that the sensor blurs tilts the slope.
        past = np.maximum(outward - knee, 0) * (not proof.fit.law.is_stepped)
        trend_pu = stopped_trend_pu(proof.fit, KNEE[sign]) if function.is_frequency else 0.0
        shift = trend_pu / gain(proof.unknowns)
        blur = math.hypot(knee_error(proof), shift)
        tilt = math.hypot(
            knee_error(proof) * past.sum() / (past @ past + 1e-30),
            shift * proof.slope_by(setting, KNEE[sign]) / slope.value,
        )
        why = Reason(
            Code.TOO_COARSE,
            f"the archive's rounding or compression is {math.sqrt(coarse):.0%} of the response",
        )
        if not self.give(
            reading,
            side.slope,
            slope.widened(max(coarse, tilt) * slope.value),
            why if coarse > MOST_ERROR / 2 else None,
        ):
            return False
        reading.quantities[side.slope] = setting, slope.value
        # A dip into the band that is too brief to see makes a unit hold another power.
        if function.is_frequency and _is_one_brief_excursion(trace, np.maximum(outward - knee, 0)):
            reading.seen_once.add(side.slope)

        def place(x: Numbers) -> float:
            return function.knee_setting(side, x[KNEE[sign]])

        found = proof.measure(place).widened(
            blur, trace.output_sensor.coarseness / gain(proof.unknowns) / 2
        )
        if function.is_frequency and proof.fit.disturbance.is_wandering:
            found = found.widened(CLOUDED_KNEES * function.usual_knee * slope.relative_error)
        if (
            np.sum(outward < knee - 3 * found.error) * trace.step_s < max(5.0, 4 * trace.step_s)
            and knee > function.usual_knee / 8
        ):
            text = f"{function.quantity} has not been seen inside the knee"
            reading.reasons[side.knee] = Reason(Code.KNEE_NOT_REACHED, text)
        elif (
            function.is_frequency
            and sign < 0
            and not is_storage
            and proof.fit.disturbance.wander is not None
        ):
            text = "its reserve comes and goes, and an excursion without any hides the dead band"
            reading.reasons[side.knee] = Reason(Code.NO_RESERVE, text)
        elif self.give(reading, side.knee, found._replace(value=max(found.value, 0))):
            reading.quantities[side.knee] = place, scale_of(side.knee, found.value)
            # A unit that held another power than we think, as amid a dispatch, shows another knee.
            times_s = trace.times[trace.rows][outward > knee + 2 * found.error] * trace.step_s
            if function.is_frequency and not np.any(np.diff(times_s) > EXCURSIONS_APART_S):
                reading.seen_once.add(side.knee)
        return True

    def _read_dynamics(self, reading: Reading, proof: Proof) -> None:
        function, trace, x = self.function, proof.fit.trace, proof.unknowns
        if POWER in x and abs(x[POWER]) > 0.01:
            self.give(reading, VAR_PER_WATT, proof.measure(lambda x: x[POWER]))
        timed = [name for name in (function.response, DELAY_S * function.is_frequency) if name]
        if not any(side.slope in reading.settings for side in function.sides):
            reasons = [reading.reasons[side.slope] for side in function.sides]
            code = next((why.code for why in reasons if why.code.more_data_help), reasons[0].code)
            text = "; ".join(dict.fromkeys(why.text for why in reasons))
            reading.reasons |= dict.fromkeys(timed, Reason(code, text))
        elif function.response:
            # A sample, a rounded input and a compressed output each stand for a span of time.
            pace = np.diff(trace.input[trace.rows]).std() / trace.step_s + 1e-12
            blurs_s = (
                trace.step_s
                / (8 if trace.factor > 1 else 4 if trace.step_s < STATIC_STEP_S else 2),
                2 * trace.input_sensor.coarseness / pace,
                2 * trace.output_sensor.coarseness / pace / abs(family.steady_gain(x)),
            )
            response_s = partial(_response_s, step_s=trace.step_s)
            found = proof.measure(response_s).widened(*blurs_s)
            why = None
            if max(blurs_s) > found.error / 2:
                is_slow = blurs_s[0] == max(blurs_s)
                text = (
                    f"a row every {trace.step_s:g} s cannot show it"
                    if is_slow
                    else "the archive's rounding or compression hides it"
                )
                why = Reason(Code.TOO_SLOW if is_slow else Code.TOO_COARSE, text)
            if self.give(reading, function.response, found, why):
                reading.quantities[function.response] = (
                    response_s,
                    scale_of(function.response, found.value),
                )
                # A shorter delay cannot be told from a second lag, or from the meter's.
                if function.is_frequency and _delay_s(x) > 1.2 * trace.step_s:
                    self.give(
                        reading,
                        DELAY_S,
                        proof.measure(_delay_s).widened(trace.step_s / 4, *blurs_s),
                    )
        if function.is_frequency and WASHOUTS_S.keys() & x.keys():
            to_inertia = self.der.nominal_frequency_hz / 2
            inertia = proof.measure(lambda x: to_inertia * family.washout_slope(x))
            if inertia.value > 0.5:
                self.give(reading, SYNTHETIC_INERTIA, inertia.widened(0.05 * inertia.value))
        for name in set(function.extras) - reading.settings.keys():
            reading.reasons.setdefault(
                name, Reason(Code.NOT_IN_LAW, "no such term shows in its response")
            )


def _is_one_brief_excursion(trace: Trace, past: FloatArray) -> bool:
    """Whether nearly all of the movement `past` a knee lies within `BRIEF_EXCURSION_S`."""
    sums = uniform_filter1d(past**2, count := max(round(BRIEF_EXCURSION_S / trace.step_s), 1))
    return bool(count * sums.max() > silence.MOST_OF_ONE_PART * (past @ past))


def _fitted(
    trace: Trace, candidates: Candidates, start: Start | None, disturbance: Disturbance | None
) -> Fit:
    # Beside a law that lacks a side, that side's response would be learnt as a disturbance.
    fit = identify(
        trace, candidates, start if start and len(start.law.sides) > 1 else None, disturbance
    )
    if not (fit.law.is_stepped and fit.law.sides):
        return fit
    # A free origin can cancel one side's jump. What is left is a dead band with a false slope.
    jumps = [family.jump_of(fit.law, sign) for sign in (1, -1)]
    is_one_sided = family.ORIGIN in fit.law.shape and min(jumps) < max(jumps) / 4
    is_false = is_one_sided or _is_step_of_rounding(fit)
    if is_false or not (start and start.law.is_stepped):
        # In shallow excursions a jump passes for a slope, so the rarer curve needs clear evidence.
        plain = identify(trace, replace(candidates, may_step=False), None, disturbance)
        is_as_good = (
            plain.cost + plain.disturbance.cost < fit.cost + fit.disturbance.cost + LEAST_GAIN
        )
        # A plain curve can also pass each jump off as a move of the setpoint.
        excuses = plain.disturbance.is_free.sum() - fit.disturbance.is_free.sum()
        if is_false or (is_as_good and excuses <= FEWEST_BEYOND):
            return plain
    return fit


def _is_step_of_rounding(fit: Fit) -> bool:
    """Whether a step band's jump is no larger than the steps in which the output moves anyway."""
    law, trace = fit.law, fit.trace
    jump = max(family.jump_of(law, s) * family.side_weight(law.shape, s) for s in law.sides)
    step_pu = math.sqrt(12) * trace.output_sensor.coarseness
    # A compressed output has no such steps: beyond the knee, it never rests.
    changes = np.diff(trace.output[trace.rows])[family.curve(law, trace.input[trace.rows])[1:] != 0]
    rests = np.sum(np.abs(changes) < step_pu / 1000) > len(changes) / 10
    return bool(rests and jump * abs(family.steady_gain(fit.unknowns)) < 1.5 * step_pu)


_TIMES_S = np.geomspace(0.02, 4 * SLOWEST_RESPONSE_S, 400)


def _delay_s(x: Numbers) -> float:
    """A term in the curve's slope acts as a lead, which takes back part of the fitted delay."""
    return x.get(DELAY, 0.0) - x.get(SHAPING[0], 0.0) / (family.steady_gain(x) or 1e-12)


def _response_s(x: Numbers, step_s: float) -> float:
    """The time to 90% of a step, with any delay."""
    shares = family.step_response({**x, DELAY: 0.0}, _TIMES_S) / (family.steady_gain(x) or 1e-12)
    # The data do not show what the law does within a step, so an overshoot there does not count.
    is_unseen = step_s > _TIMES_S
    shares[is_unseen] = np.minimum(shares[is_unseen], np.interp(step_s, _TIMES_S, shares))
    return _delay_s(x) + float(np.interp(0.9, np.maximum.accumulate(shares), _TIMES_S))
