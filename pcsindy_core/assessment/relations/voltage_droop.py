"""How a grid-forming unit's terminal voltage answers its reactive power.

At rest E = Vset − mq·Q, with the source's voltage E and Q in pu, and `qv_droop_percent` is 100·mq.
The voltage falls by the droop plus the output reactance, unless a voltage loop holds the terminal.
So the slope is the droop only if that loop shows.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pcsindy_core.assessment.frames import POWER, REACTIVE, VOLTAGE
from pcsindy_core.assessment.means import STEP_S, Means
from pcsindy_core.assessment.relations.base import (
    Reading,
    Relation,
    Statistics,
    coarseness_error,
    is_still,
)
from pcsindy_core.devices.voltage_droop import PARAMETERS
from pcsindy_core.estimators.dynamics import spectra as bands
from pcsindy_core.estimators.dynamics.spectra import Spectra
from pcsindy_core.estimators.field.law import INSTANT, Numbers, lags_of, net_slope, steady_gain
from pcsindy_core.estimators.field.proof import Measure, Proof
from pcsindy_core.estimators.field.selection import Candidates, Start, identify
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.results import Mode
from pcsindy_core.signals import ComplexArray, FloatArray

DROOP = PARAMETERS[0].name
# A droop's filter and a voltage loop are quicker than this, and secondary control is slower.
SLOWEST_LOOP_S = 3.0
# Under a voltage loop active power has no lasting effect. Unheld, its effect is the resistance.
MOST_BY_POWER_PU = 0.015
# An output reactance acts at once, and no converter has less than twice this.
LEAST_REACTANCE_PU = 0.02
# Chance gives the sum over the ranges of frequency about 5.
PROOF_CHI_SQUARE = 30.0
RANGE_BANDS = 5
# A shorter lead may come from a transient virtual resistance, which needs no voltage loop.
LEAST_LEAD_S = 0.05
RESISTANCE_LAGS_S = LEAST_LEAD_S / 1.5 ** np.arange(6)
# A response varies within a range, so its mean may lie this far from the value at the centre.
RANGE_SPREAD = 0.1


class VoltageDroop(Relation):
    name, mode, input, output = "voltage_droop", Mode.FORMING, REACTIVE, VOLTAGE
    step_s = 1.0

    @property
    def parameters(self) -> Sequence[str]:
        return (DROOP,)

    def covariates(self, means: Means) -> dict[str, FloatArray]:
        return {POWER: means.values[POWER]} if POWER in means.values else {}

    def read(self, data: Statistics, start: Start | None, before: Mapping[str, float]) -> Reading:
        if (trace := self.trace(data.means)) is None:
            return self.too_short(data.means)
        if is_still(trace):
            return self.refusal(
                Code.TOO_QUIET,
                f"reactive power has moved by only {trace.input[trace.rows].std():.1g} pu",
            )
        by_power = [
            f"{name} through {how}"
            for name in trace.covariates
            for how in ("slope", "quick washout")
        ]
        candidates = Candidates(
            (INSTANT, "slope", *trace.covariates), ("curvature", *by_power), most_lags=2
        )
        proof = Proof(identify(trace, candidates, start), odds=0.05)

        def percent(x: Numbers) -> float:
            return 100 * steady_gain(x)

        slope = proof.measure(percent)
        slope = slope.widened(coarseness_error(proof) * slope.value)
        reading = Reading(law="qv_droop", proof=proof)
        if why := self._fault(proof, slope):
            reading.reasons[DROOP] = why
        elif self.give(reading, DROOP, slope) and (why := _unheld(proof, slope, data)):
            del reading.settings[DROOP]
            reading.reasons[DROOP] = why
        reading.quantities[DROOP] = percent, abs(slope.value)
        return reading

    def _fault(self, proof: Proof, slope: Measure) -> Reason | None:
        quick = proof.measure(_quick_percent) if _slow_lags(proof.unknowns) else slope
        if quick.value < -4 * quick.error:
            text = (
                "voltage rises with reactive power: its setpoint moves, or the power's sign is "
                "wrong"
            )
            return Reason(Code.WRONG_SIGN, text)
        if quick.value > 4 * quick.error and slope.value + 2 * slope.error < 0.9 * quick.value:
            text = (
                f"the voltage falls by {quick.value:.1f}% for each pu of reactive power and then "
                "drifts back, "
                "as under secondary control or behind an exciter, which hides it"
            )
            return Reason(Code.NOT_IN_LAW, text)
        return None


def _slow_lags(x: Numbers) -> int:
    return sum(rate < 1 / SLOWEST_LOOP_S for rate, _ in lags_of(x))


def _quick_percent(x: Numbers) -> float:
    return 100 * steady_gain(x, _slow_lags(x))


def _unheld(proof: Proof, slope: Measure, data: Statistics) -> Reason | None:
    finding = f"voltage falls by {slope.value:.1f}% for each pu of reactive power, but"
    spectra = [one for one in data.spectra if {bands.REACTIVE, bands.VOLTAGE} <= set(one.names)]
    if not spectra:
        code = Code.TOO_SLOW if data.means.step_s > STEP_S else Code.TOO_COARSE
        return Reason(code, f"{finding} these data cannot tell the droop from the output impedance")
    by_power = proof.measure(lambda x: x.get(POWER, 0.0))
    if abs(by_power.value) - 3 * by_power.error > MOST_BY_POWER_PU:
        text = (
            f"{finding} also by {-100 * by_power.value:.1f}% for each pu of power, so that is the "
            "output impedance"
        )
        return Reason(Code.NO_VOLTAGE_LOOP, text)
    # A voltage loop takes a moment to make up for the reactance, so the fall leads reactive power.
    lead = proof.measure(net_slope)
    leading = (max(lead.value - LEAST_LEAD_S * slope.value / 100, 0) / lead.error) ** 2
    if (
        leading > PROOF_CHI_SQUARE
        or _loop_chi_square(Spectra.summed(spectra), slope) > PROOF_CHI_SQUARE
    ):
        return None
    return Reason(
        Code.NO_VOLTAGE_LOOP,
        f"{finding} no voltage loop is seen, so the droop cannot be told from the output impedance",
    )


def _loop_chi_square(spectra: Spectra, slope: Measure) -> float:
    """How far the response lies outside what a reactance and a lagged droop can give.

    Their sum never leads, never exceeds the steady slope, and never falls below the reactance.
    And without a loop, the effect of active power does not fade but for a virtual resistance's.
    """
    places = [spectra.names.index(name) for name in (bands.REACTIVE, bands.POWER, bands.VOLTAGE)]
    steady, total, by_power = slope.value / 100, 0.0, []
    first = int(np.searchsorted(bands.CENTRES_HZ, 0.1))
    for start in range(first, len(spectra.bins), RANGE_BANDS):
        own = slice(start, start + RANGE_BANDS)
        products = spectra.products[own].sum(axis=0)[np.ix_(places, places)]
        noise, bins = spectra.noise[own].sum(axis=0)[places], spectra.bins[own].sum()
        inputs = products[:2, :2] - np.diag(noise[:2])
        if bins < 8 or np.linalg.eigvalsh(inputs)[0] < 2 * noise[:2].max():
            continue
        inverse = np.linalg.inv(inputs)
        gains = products[2, :2] @ inverse
        left = max((products[2, 2] - gains @ products[:2, 2]).real, noise[2])
        response = -gains[0]
        # The allowance is for the network's own dynamics, and for the sensors' filters.
        error = np.hypot(np.sqrt(left / bins * inverse[0, 0].real / 2), 0.01 * abs(response))
        # A rough signal passes for noise, so the slope without that correction is the safe one.
        least = -np.linalg.solve(products[:2, :2].T, products[2, :2])[0].real
        beyond = (
            response.imag,
            least - steady - slope.error / 100,
            min(LEAST_REACTANCE_PU, steady / 2) - response.real,
        )
        total += sum(max(each / error, 0) ** 2 for each in beyond)
        spread = RANGE_SPREAD * abs(gains[1]) + 0.05 * abs(response)
        error = np.hypot(np.sqrt(left / bins * inverse[1, 1].real / 2), spread)
        by_power.append((spectra.s[own].mean(), -gains[1], error))
    is_open = by_power and total <= PROOF_CHI_SQUARE
    return total + (_fading_chi_square(*np.array(by_power).T) if is_open else 0.0)


def _fading_chi_square(s: ComplexArray, response: ComplexArray, error: ComplexArray) -> float:
    """What a resistance, lasting or transient, leaves unexplained beyond chance."""
    from scipy.optimize import nnls  # slow to import

    lags = RESISTANCE_LAGS_S[:, None] * s
    rows = np.array([s**0, -(s**0), *(lags / (1 + lags)), response]) / error.real
    *shapes, wanted = np.hstack([rows.real, rows.imag])
    return max(float(nnls(np.array(shapes).T, wanted)[1]) ** 2 - 2 * len(wanted), 0.0)
