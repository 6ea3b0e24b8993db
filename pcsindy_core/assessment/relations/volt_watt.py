"""Volt-watt: a ceiling on power that falls with voltage. It shows only in strong sun.

Above the knee, P ≤ P(knee) − slope·(V − knee), with P and V in pu (IEEE 1547-2018).
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pcsindy_core.assessment.frames import POWER
from pcsindy_core.assessment.means import Means
from pcsindy_core.assessment.relations import silence
from pcsindy_core.assessment.relations.base import Reading, Statistics, coarseness_error
from pcsindy_core.assessment.relations.curve_plot import ceiling_plot
from pcsindy_core.assessment.relations.grid_support import GridSupport
from pcsindy_core.devices.grid_support import VOLT_WATT
from pcsindy_core.estimators.field.disturbance import Disturbance
from pcsindy_core.estimators.field.law import INSTANT, steady_gain
from pcsindy_core.estimators.field.proof import Measure, Proof
from pcsindy_core.estimators.field.selection import Candidates, Start, identify
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import BoolArray, Der, FloatArray

# The standard's response takes 10 s, so that over this step the ceiling is nearly a line.
STEP_S = 10.0
# A flat ceiling is a rating or a clear sky, and no function. The rest span those in use.
SLOPES = np.array([0.0, 0.5, 1.0, *np.geomspace(2, 80, 60)])
LEAST_SLOPE = 3.0
# How near the ceiling a mean must lie, and how many must, over how wide a range of power.
TOLERANCE_PU, FEWEST_ON_CEILING, LEAST_RANGE_PU = 0.015, 15, 0.05
# No standard curtails at a lower voltage.
LEAST_KNEE_PU = 0.03


class VoltWatt(GridSupport):
    def __init__(self, der: Der) -> None:
        super().__init__(der, VOLT_WATT)
        self.step_s = STEP_S

    def covariates(self, means: Means) -> dict[str, FloatArray]:
        return {}

    def excitations(self, means: Means, known: Mapping[str, float]) -> list[float]:
        usable = self.usable(means)
        past = np.maximum(means.values[self.input][usable] - LEAST_KNEE_PU, 0)
        return [float(past**2 @ np.maximum(means.values[POWER][usable], 0))]

    def read(self, data: Statistics, start: Start | None, before: Mapping[str, float]) -> Reading:
        if (trace := self.trace(data.means)) is None:
            return self.too_short(data.means)
        side, rating_pu, reading = VOLT_WATT.over, self.der.rating_pu, Reading(law=self.name)
        voltage, power = trace.input[trace.rows], trace.output[trace.rows]
        is_held = _on_ceiling(voltage, power / rating_pu)
        if is_held.any():
            held = replace(trace, rows=trace.rows[is_held])
            proof = Proof(
                identify(
                    held,
                    Candidates((INSTANT,), ("slope",) * (trace.step_s == STEP_S), most_lags=0),
                    None,
                    Disturbance.white(held),
                ),
                STEP_S,
            )
            slope = proof.measure(steady_gain)
            # Choosing the points near a line favours that line, by about their scatter over their
            # range.
            chosen = (proof.fit.residual.std() / power[is_held].std()) ** 2
            if self.give(
                reading, side.slope, slope.widened(slope.value * (chosen + coarseness_error(proof)))
            ):
                # Nearer to nominal the ceiling may go on rising, above what the sun offered.
                highest = np.quantile(power[is_held], 0.98)
                knee = 1 + voltage[is_held].mean() - (highest - power[is_held].mean()) / slope.value
                doubt = (max(rating_pu - highest, 0) / 2 + TOLERANCE_PU) / slope.value
                self.give(reading, side.knee, Measure(float(knee), 0.0, doubt))
                reading.plot = ceiling_plot(self.der, trace, reading.settings, float(highest))
                return reading
        why = reading.reasons.get(side.slope) or self._silence(trace, before)
        reading.reasons = dict.fromkeys(self.parameters, why)
        if why.code is Code.NO_RESPONSE:
            reading.idle = dict.fromkeys(self.parameters, why.text)
        if side.slope in self.der.nameplate:
            reading.plot = ceiling_plot(self.der, trace, {}, 0.0)
        return reading

    def _silence(self, trace: Trace, before: Mapping[str, float]) -> Reason:
        curve = silence.expected_curve(self.der, VOLT_WATT, VOLT_WATT.over, before)
        voltage, power = trace.input[trace.rows], trace.output[trace.rows]
        knee = f"{1 + curve.knee:.3f} pu"
        if voltage.max() <= curve.knee:
            return Reason(Code.KNEE_NOT_REACHED, f"voltage never rose above {knee}")
        ceiling = self.der.rating_pu - curve.slope * (voltage - curve.knee)
        is_above = (
            power > np.maximum(ceiling, 0.2 * self.der.rating_pu) + 0.1 * self.der.rating_pu
        ) & (voltage > curve.knee)
        if is_above.sum() < FEWEST_ON_CEILING:
            return Reason(
                Code.KNEE_NOT_REACHED,
                f"voltage rose above {knee} only while the power was below its ceiling",
            )
        return Reason(
            Code.NO_RESPONSE,
            f"voltage rose to {1 + voltage.max():.3f} pu, past {curve.whose} {knee}, and power "
            "was not curtailed",
        )


def _on_ceiling(voltage: FloatArray, power: FloatArray) -> BoolArray:
    """The means that lie on a falling line with hardly any above it, if there is one."""
    is_high = (voltage > LEAST_KNEE_PU) & (power > 0.1)
    if is_high.sum() < FEWEST_ON_CEILING:
        return np.zeros(len(power), bool)
    levels = power + SLOPES[:, None] * voltage
    tops = np.quantile(levels[:, is_high], 0.95, axis=1, keepdims=True)
    is_near = (np.abs(levels - tops + TOLERANCE_PU / 2) < TOLERANCE_PU) & is_high
    best = int(is_near.sum(axis=1).argmax())
    is_held = is_near[best]
    if SLOPES[best] < LEAST_SLOPE or is_held.sum() < FEWEST_ON_CEILING:
        return np.zeros(len(power), bool)
    # It must hold at the highest voltages, and a cloud of points has as many just below its edge.
    is_top = is_high & (voltage > np.quantile(voltage[is_high], 0.9))
    below = np.sum(
        (np.abs(levels[best] - tops[best] + 2.5 * TOLERANCE_PU) < TOLERANCE_PU) & is_high
    )
    is_ceiling = is_held[is_top].mean() > 0.4 and is_held.sum() > 2 * below
    return is_held & is_ceiling & (np.ptp(power[is_held]) > LEAST_RANGE_PU)
