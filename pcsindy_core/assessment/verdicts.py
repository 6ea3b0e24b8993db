"""Compare each declared setting with what was assessed."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from pcsindy_core.assessment.records import Assessment, Outcome, PresentSettings, SettingVerdict
from pcsindy_core.assessment.sets_online import sets_unknown
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.grid_support import FUNCTIONS, Function, scale_of
from pcsindy_core.devices.machine import INERTIA
from pcsindy_core.estimators.field.proof import Measure
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import Der

# A setting differs if it is likely beyond the tolerance, and surely beyond half of it: a right unit
# is tested again after every segment, so chance must very seldom pass the second.
OUTSIDE_SIGMAS, DIFFERS_SIGMAS = 2.0, 4.0
# An estimate agrees only if its error is no wider than the tolerance.
AGREES_SIGMAS = 1.0
UNDETERMINED = "the data so far do not determine it"


def judge_settings(
    der: Der, present_settings: PresentSettings, tolerance: float
) -> list[SettingVerdict]:
    """A verdict for each key of the nameplate, each declared function and each unverified label.

    `tolerance` is a share of each setting's `scale_of`. A function's verdict has its name as the
    parameter, and 1 or 0 as `declared` for enabled or disabled. It differs only where no verdict
    on one of its settings says so already.
    """
    present = {row.parameter: row for row in present_settings.assessments}
    verdicts = []
    for name, declared in der.nameplate.items():
        if name in present_settings.inactive:
            since_ns, detail = present_settings.inactive[name]
            stopped = (Outcome.DIFFERS, declared, None, None, since_ns, detail, Code.NO_RESPONSE)
            verdicts.append(SettingVerdict(name, *stopped))
        elif name in present:
            verdicts.append(_compared(present[name], declared, tolerance, present_settings))
        else:
            verdicts.append(_undetermined(name, declared, present_settings, name))
    verdicts = _excusing_sets(der, present_settings, present, verdicts)
    for name, is_enabled in der.functions.items():
        verdicts += _function_verdict(der, FUNCTIONS[name], is_enabled, present_settings, present)
    return verdicts + [
        SettingVerdict(label, Outcome.NOT_VERIFIED, None, None, None, None, "", Code.NOT_ASSESSED)
        for label in der.unverified
    ]


def _undetermined(
    name: str, declared: float, present_settings: PresentSettings, like: str
) -> SettingVerdict:
    """For the reason that the setting `like` has no assessment."""
    code, detail = (
        present_settings.codes.get(like, Code.TOO_SHORT),
        present_settings.missing.get(like, UNDETERMINED),
    )
    outcome = Outcome.NOT_EXERCISED if code.more_data_help else Outcome.NOT_VERIFIED
    return SettingVerdict(name, outcome, declared, None, None, None, detail, code)


def _excusing_sets(
    der: Der,
    present_settings: PresentSettings,
    present: Mapping[str, Assessment],
    verdicts: list[SettingVerdict],
) -> list[SettingVerdict]:
    """Without accusations that the number of sets online would explain, or may yet."""
    if not {DROOP, INERTIA} <= der.nameplate.keys() or DROOP not in present:
        return verdicts
    declared = {name: Measure(der.nameplate[name], 0) for name in (DROOP, INERTIA)}
    found = {name: Measure(row.value, row.std_error) for name, row in present.items()}
    outcome, why = Outcome.NOT_VERIFIED, sets_unknown(der, declared, found)
    if INERTIA not in found and present_settings.codes.get(INERTIA, Code.NOT_IN_LAW).more_data_help:
        scaled = Measure(
            declared[INERTIA].value * declared[DROOP].value / (found[DROOP].value or 1), 0
        )
        if sets_unknown(der, declared, found | {INERTIA: scaled}):
            text = "until its inertia is known, this may be the number of sets online"
            outcome, why = Outcome.NOT_EXERCISED, Reason(Code.NOT_PREDICTED, text)
    return [
        replace(one, outcome=outcome, detail=why.text, reason_code=why.code)
        if why and one.parameter in declared and one.value is not None
        else one
        for one in verdicts
    ]


def _compared(
    row: Assessment, declared: float, tolerance: float, present_settings: PresentSettings
) -> SettingVerdict:
    """With d = |value − declared| and the allowance a, it differs if d > max(a + 2σ, a/2 + 4σ)."""
    allowed = tolerance * scale_of(row.parameter, declared)
    excess = abs(row.value - declared) - allowed
    outcome, detail, code = Outcome.AGREES, "", None
    if min(excess / OUTSIDE_SIGMAS, (excess + allowed / 2) / DIFFERS_SIGMAS) > row.std_error:
        outcome = Outcome.DIFFERS
        if row.parameter in present_settings.unproven:
            outcome, code = Outcome.NOT_EXERCISED, Code.NOT_PREDICTED
            detail = "it seems to differ, but later data have yet to bear that out"
    elif excess > 0 or AGREES_SIGMAS * row.std_error > allowed:
        outcome, code = Outcome.NOT_EXERCISED, Code.NOT_PREDICTED
        detail = (
            f"its standard error of {row.std_error:.2g} is too wide to tell, at a tolerance of "
            f"{allowed:.2g}"
        )
        if present_settings.systematic_errors.get(row.parameter, 0) > AGREES_SIGMAS * allowed:
            outcome, code = Outcome.NOT_VERIFIED, Code.TOO_COARSE
            detail += "; more of the same data will not narrow it"
    return SettingVerdict(
        row.parameter, outcome, declared, row.value, row.std_error, row.span_start_ns, detail, code
    )


def _function_verdict(
    der: Der,
    function: Function,
    is_enabled: bool,
    present_settings: PresentSettings,
    present: Mapping[str, Assessment],
) -> Iterator[SettingVerdict]:
    slopes = [side.slope for side in function.sides]
    acting = [present[name].span_start_ns for name in slopes if name in present]
    idle = [present_settings.inactive[name] for name in slopes if name in present_settings.inactive]
    declared = float(is_enabled)
    if idle and (is_enabled or not acting):
        told = any(
            name in der.nameplate and name in present_settings.inactive
            for name in function.parameters
        )
        if not told:
            outcome = Outcome.DIFFERS if is_enabled else Outcome.AGREES
            yield SettingVerdict(function.name, outcome, declared, None, None, *min(idle))
    elif acting:
        outcome = Outcome.AGREES if is_enabled else Outcome.DIFFERS
        detail = "" if is_enabled else f"{function.title.lower()} is declared disabled, yet it acts"
        yield SettingVerdict(function.name, outcome, declared, None, None, min(acting), detail)
    else:
        yield _undetermined(function.name, declared, present_settings, function.over.slope)
