"""A unit's law from what its assessments say, or why they do not prove one."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcsindy_core.assessment.means import Means
from pcsindy_core.assessment.modes import is_in
from pcsindy_core.assessment.records import Plain
from pcsindy_core.assessment.relations.base import Statistics
from pcsindy_core.assessment.relations.frequency_droop import FrequencyDroop
from pcsindy_core.assessment.relations.quick_terms import INERTIA, RESTORATION_S
from pcsindy_core.devices import device_for
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.grid_support import (
    DELAY_S,
    FREQUENCY_WATT,
    RESPONSE_PER_LAG,
    SYNTHETIC_INERTIA,
    USUAL_RESPONSE_S,
)
from pcsindy_core.devices.terms import response_of
from pcsindy_core.devices.terms.base import lag
from pcsindy_core.estimators.dynamics.settings import GOVERNOR_VARIANCES
from pcsindy_core.estimators.field.law import BAND, INSTANT, WASHOUTS_S, lags_of
from pcsindy_core.island.laws import (
    FEEDBACK,
    GAIN,
    RESOLUTION_S,
    TWO_H,
    Curve,
    Numbers,
    UnitLaw,
)
from pcsindy_core.results import Mode
from pcsindy_core.signals import ComplexArray, Der

# A converter's inertia trades against its reactance and its filters, by about this share.
HIDDEN_INERTIA_SHARE = 0.5
# A quick law whose droop is this far from the assessed one, beyond three errors, is an older one.
STALE_SHARE = 0.05


class Findings(NamedTuple):
    """What is known of one unit."""

    # By parameter: its value and standard error.
    settings: Mapping[str, tuple[float, float]]
    # By parameter: why it is not known.
    missing: Mapping[str, str]
    # The frequency droop's plot, which holds its fitted laws.
    plot: Plain


class Assessed(NamedTuple):
    """`doubt` says why `law` is absent, or too coarse to give the first seconds of an event."""

    law: UnitLaw | None
    doubt: str = ""


def findings_of(der: Der, segments: Sequence[Statistics]) -> Findings:
    """One fit of the frequency droop to these segments, which are in order of time."""
    segments = [one for one in segments if one.means.step_s == segments[-1].means.step_s]
    if not segments:
        return Findings({}, {DROOP: "it had formed the grid for no whole segment"}, {})
    if any(is_in(one.means, Mode.FOLLOWING).any() for one in segments):
        signals = {name for one in segments for name in one.means.values}
        segments = [one.without_presumed(signals) for one in segments]
    relation = FrequencyDroop(der)
    data = Statistics(
        Means.joined([one.means for one in segments]),
        [each for one in segments for each in one.spectra if relation.input in each.names],
        segments[-1].other_clocks,
    )
    with np.errstate(all="ignore"):
        reading = relation.read(data, None, {})
    return Findings(
        {name: (one.value, one.error) for name, one in reading.settings.items()},
        {name: why.text for name, why in reading.reasons.items()},
        reading.plot,
    )


def forming_law(der: Der, findings: Findings) -> Assessed:
    """That of a machine, or of a converter while it forms the grid."""
    settings, missing, plot = findings
    has_rotor = device_for(der).has_rotor
    if DROOP not in settings or "steady_law" not in plot:
        return Assessed(None, f"its droop is unknown: {missing.get(DROOP, 'it is not assessed')}")
    droop, error = settings[DROOP]
    plateau_pu = der.nominal_rad_s / droop if droop else math.inf
    law = UnitLaw(
        _steady_form,
        {},
        (),
        der.nominal_frequency_hz,
        math.inf if RESTORATION_S in settings else plateau_pu,
        plateau_pu * error / droop if droop and RESTORATION_S not in settings else 0.0,
        has_rotor=has_rotor,
    )
    share = error / droop if droop else 0.0
    if (x := plot.get("coefficients")) and (
        not droop or abs(x["stiffness"] / plateau_pu - 1) < STALE_SHARE + 3 * share
    ):
        return Assessed(_with_quick_terms(law, plot, is_hidden=INERTIA not in settings))
    law = _with_steady_law(law, plot["steady_law"], share)
    if has_rotor:
        why = missing.get(INERTIA, "its quick terms are not assessed")
        return Assessed(law, f"its inertia and governor are unknown: {why}")
    if not droop:
        return Assessed(law, "it holds the frequency, so no data show how far that would move")
    if (step_s := plot["steady_law"]["step_s"]) > RESOLUTION_S:
        return Assessed(law, f"a row every {step_s:g} s cannot show its first seconds")
    return Assessed(law)


def following_law(der: Der, settings: Mapping[str, tuple[float, float]]) -> UnitLaw:
    """Frequency-watt (IEEE 1547-2018). A side that has not been identified gives no response."""
    bands_pu, slopes, shares = [], [], [0.0]
    for side in FREQUENCY_WATT.sides:
        usual_hz = der.nameplate.get(side.knee, FREQUENCY_WATT.usual_knee)
        bands_pu.append(settings.get(side.knee, (usual_hz, 0))[0] / der.nominal_frequency_hz)
        percent, error = settings.get(side.slope, (math.inf, 0.0))
        slopes.append(100 / percent)
        shares.append(error / percent)
    name = str(FREQUENCY_WATT.response)
    usual_s = der.nameplate.get(name, USUAL_RESPONSE_S)
    response_s, response_error = settings.get(name, (usual_s, usual_s / 2))
    inertia_s, inertia_error = settings.get(SYNTHETIC_INERTIA, (0.0, 0.0))
    delay_s = min(settings.get(DELAY_S, (0.0, 0.0))[0], response_s)
    return UnitLaw(
        _frequency_watt_form,
        {GAIN: 1.0, TWO_H: 2 * inertia_s, "response_s": response_s, DELAY_S: delay_s},
        ({GAIN: max(shares)}, {TWO_H: 2 * inertia_error}, {"response_s": response_error}),
        der.nominal_frequency_hz,
        1.0,
        max(shares),
        Curve(bands_pu[0], bands_pu[1], slopes[0], slopes[1]),
    )


def unproven_sides(der: Der, told: Collection[str]) -> tuple[int, ...]:
    """The signs of Δω for which frequency-watt is declared, but its slope is not among `told`."""
    declared = der.nameplate if der.functions.get(FREQUENCY_WATT.name, True) else {}
    sides = (side for side in FREQUENCY_WATT.sides if side.slope in declared)
    return tuple(side.sign for side in sides if side.slope not in told)


def _with_quick_terms(law: UnitLaw, plot: Plain, is_hidden: bool) -> UnitLaw:
    x = dict(plot["coefficients"])
    covariance = GOVERNOR_VARIANCES * np.array(plot["covariance"], float)
    sizes = np.sqrt(np.abs(covariance.diagonal())) + 1e-30
    variances, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    moves = (axes * np.sqrt(variances.clip(0))).T * sizes
    errors = [dict(zip(x, move, strict=True)) for move in moves.tolist()]
    errors.append({GAIN: math.sqrt(plot["unexplained"])})
    x |= {GAIN: 1.0, TWO_H: max(x.get(TWO_H, 0.0), 0.0)}
    if is_hidden and not law.has_rotor:
        errors.append({TWO_H: HIDDEN_INERTIA_SHARE * x[TWO_H]})
    if "feedback_s" in x:
        x[FEEDBACK] = 1.0
    elif law.has_rotor and x.get("governor_ratio", 0) > 1:
        # A lead longer than the quicker lag may be that of an integrator with its droop fed back.
        apart = x["governor_ratio"] + math.sqrt(x["governor_ratio"] ** 2 - 1)
        has_lead = x["T2/R"] * apart > x["1/R"]
        x[FEEDBACK] = has_lead / 2
        errors.append({FEEDBACK: has_lead / 4})
    return replace(law, form=_library_form, coefficients=x, errors=tuple(errors))


def _with_steady_law(law: UnitLaw, steady: Plain, share: float) -> UnitLaw:
    """The field estimator's unknowns are in pu for each Hz."""
    x = steady["unknowns"]
    band_pu, two_h = x.get(BAND, 0.0) / law.nominal_hz, x.get("slope", 0.0) * law.nominal_hz
    # In means of a second, a quick governor's lag passes for a negative inertia.
    two_h = two_h if law.has_rotor else max(two_h, 0.0)
    return replace(
        law,
        coefficients={**x, GAIN: 1.0, TWO_H: two_h, "nominal_hz": law.nominal_hz},
        errors=({GAIN: share}, {TWO_H: HIDDEN_INERTIA_SHARE * two_h}),
        curve=Curve(band_pu, band_pu, is_stepped=steady["is_stepped"]),
        resolution_s=max(RESOLUTION_S, 2 * steady["step_s"]),
    )


def _library_form(x: Numbers, s: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    # A sensing lag acts within a few cycles.
    return 0 * s, response_of({**x, TWO_H: 0.0, "2H·Tr": 0.0}, s)


def _steady_form(x: Numbers, s: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    damper, governed = 0 * s, x.get(INSTANT, 0.0) + 0 * s
    for name, lag_s in WASHOUTS_S.items():
        damper = damper + x.get(name, 0.0) * (1 - lag(s, lag_s))
    for rate, gain in lags_of(x):
        governed = governed + gain / (s + max(rate, 0.0))
    return x["nominal_hz"] * damper, x["nominal_hz"] * governed


def _frequency_watt_form(x: Numbers, s: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    lag_s = max(x["response_s"] - x[DELAY_S], 0.0) / RESPONSE_PER_LAG
    return 0 * s, np.exp(-s * x[DELAY_S]) * lag(s, lag_s)
