"""Why one side of a function has no settings: it was not called on, or it did not act."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pcsindy_core.assessment.means import LEAST_NOISE
from pcsindy_core.devices.grid_support import RESPONSE_PER_LAG, USUAL_RESPONSE_S, Function, Side
from pcsindy_core.estimators.field.fitting import Fit
from pcsindy_core.estimators.field.law import KNEE, ramp
from pcsindy_core.estimators.field.proof import PARTS, Proof
from pcsindy_core.estimators.field.selection import unexplained
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import Der

# How much further out a knee may lie before silence counts against it, in usual knees.
KNOWN_MARGIN, UNKNOWN_MARGIN = 0.05, 0.5
# A response is ruled out if this share of it lies that many errors above what was seen.
SILENT_SHARE, SIGMAS = 0.4, 4.0
# With more of the information in one part of the data, no other part can bear it out.
MOST_OF_ONE_PART = 0.9
# A unit that gives this much reactive power may be at the end of its curve.
LEAST_LIMIT_PU = 0.05
USUAL_COARSENESS_PU = 0.003
# A shorter record holds one excursion, and nothing else that could bear it out.
SHORTEST_PROOF_S = 60.0


class Curve(NamedTuple):
    """The knee is a distance from nominal, and the slope is in pu for each unit of the input."""

    knee: float
    slope: float
    response_s: float
    whose: str


def expected_curve(der: Der, function: Function, side: Side, before: Mapping[str, float]) -> Curve:
    """As it was last found, or as declared, or else the standard's default."""
    known = {**der.nameplate, **before}
    whose = (
        "the earlier"
        if side.knee in before
        else "the declared"
        if side.knee in known
        else "the standard's default"
    )
    slope = function.usual_slope * der.rating_pu
    if side.slope in known:
        slope = function.restate_slope(known[side.slope], der.nominal_frequency_hz)
    knee = function.knee_of(side, known[side.knee]) if side.knee in known else function.usual_knee
    return Curve(knee, slope, known.get(function.response or "", USUAL_RESPONSE_S), whose)


def explain(
    der: Der,
    function: Function,
    side: Side,
    proof: Proof,
    before: Mapping[str, float],
    is_storage: bool,
) -> Reason:
    """Its code is `NO_RESPONSE` only if the data rule out the expected curve."""
    trace, curve = proof.fit.trace, expected_curve(der, function, side, before)
    outward = side.sign * trace.input[trace.rows]

    def level(distance: float) -> str:
        return (
            f"{function.nominal(der.nominal_frequency_hz) + side.sign * distance:.3f} "
            f"{function.unit}"
        )

    passed = f"{'rose above' if side.sign > 0 else 'fell below'} {level(curve.knee)}"
    if outward.max() <= curve.knee:
        return Reason(Code.KNEE_NOT_REACHED, f"{function.quantity} never {passed}")
    is_known = side.knee in before or side.knee in der.nameplate
    knee = curve.knee + function.usual_knee * (KNOWN_MARGIN if is_known else UNKNOWN_MARGIN)
    # An output that a historian has drawn in a few straight lines does not show its tolerance.
    noise, coarseness, _ = trace.output_sensor
    if trace.input_sensor.coarseness and noise <= LEAST_NOISE:
        coarseness = max(coarseness, USUAL_COARSENESS_PU)
    if coarseness > curve.slope * np.maximum(outward - curve.knee, 0).std() / 4:
        return Reason(
            Code.TOO_COARSE,
            f"the archive's rounding or compression of {function.output} would hide a response",
        )
    if trace.duration_s < SHORTEST_PROOF_S:
        return Reason(
            Code.TOO_SHORT,
            f"{function.quantity} {passed}, but {trace.duration_s:.0f} s cannot tell a weak "
            "response from one at a limit",
        )
    if not _is_ruled_out(proof.fit, side, curve._replace(knee=knee)):
        return Reason(
            Code.TOO_QUIET, f"{function.quantity} {passed} too little or too briefly to tell"
        )
    if function.is_frequency and side.sign < 0 and not is_storage:
        return Reason(
            Code.NO_RESERVE,
            f"power did not rise when frequency {passed}, but the unit may have had no reserve",
        )
    if not function.is_frequency:
        given = np.median(-side.sign * trace.output[trace.rows][outward > knee])
        if given > LEAST_LIMIT_PU * der.rating_pu and np.mean(outward < knee) < 0.05:
            return Reason(
                Code.AT_LIMIT, f"{function.quantity} {passed} only while the unit was at a limit"
            )
    return Reason(
        Code.NO_RESPONSE,
        f"{function.quantity} {'rose' if side.sign > 0 else 'fell'} to {level(outward.max())}, "
        "past "
        f"{curve.whose} {level(curve.knee)}, and {function.output} did not respond",
    )


def _is_ruled_out(fit: Fit, side: Side, curve: Curve) -> bool:
    """Whether the data deny this response, and one that is three times as slow."""
    trace = fit.trace
    # The other side's line may reach across nominal, and then holds this side's response.
    if fit.unknowns.get(KNEE[-side.sign], 0.0) < -curve.knee:
        return False
    fit = Fit(fit.law.without_side(side.sign), fit.disturbance)
    drive = -side.sign * curve.slope * ramp(side.sign * trace.input - curve.knee, 1e-12)
    lag_s = max(curve.response_s / RESPONSE_PER_LAG, trace.step_s / 6)
    columns = unexplained(fit, np.array([trace.lagged(drive, lag_s * slower) for slower in (1, 3)]))
    sizes, residual = np.sum(columns**2, axis=1) + 1e-30, fit.whitened_residual
    shares = columns @ residual / sizes
    firsts = np.linspace(
        0, len(residual), min(2 * PARTS, len(residual) // 3), endpoint=False
    ).astype(int)
    pulls = np.add.reduceat(columns * (residual - shares[:, None] * columns), firsts, axis=1)
    errors = np.sqrt(np.maximum(np.sum(pulls**2, axis=1), sizes)) / sizes
    is_spread = np.add.reduceat(columns[0] ** 2, firsts).max() < MOST_OF_ONE_PART * sizes[0]
    return bool(is_spread and (shares + SIGMAS * errors < SILENT_SHARE).all())
