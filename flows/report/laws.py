"""The laws that a DER was found to follow, in words and as equations."""

import math
from collections.abc import Iterator, Mapping

from flows.report.rendering import number
from flows.report.settings import Settings
from flows.warehouse.output.report_queries import Row
from pcsindy_core.assessment.relations.frequency_droop import NO_LAW
from pcsindy_core.devices import device_for
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.grid_support import FUNCTIONS, RESPONSE_PER_LAG, VOLT_VAR, Function
from pcsindy_core.devices.wording import LawText, describe_frequency_law


def frequency_row(settings: Settings) -> Row | None:
    """The newest assessment of the frequency law's own settings, which names that law."""
    names = (parameter.name for parameter in device_for(settings.der).parameters)
    rows = [settings.present[name] for name in names if name in settings.present]
    return max(rows, key=lambda row: (row["span_end_ns"], row["span_start_ns"]), default=None)


def laws_of(settings: Settings) -> Iterator[LawText]:
    der, values = settings.der, settings.values
    if values.get(DROOP) == 0:
        words = "It is isochronous: it brings the frequency back whatever its load."
        yield LawText(words, "Once settled, Δf = 0")
    elif row := frequency_row(settings):
        yield _steady_law(settings) if row["law"] == NO_LAW else _frequency_law(settings, row)
    if droop := values.get("qv_droop_percent"):
        yield LawText(
            f"Its voltage falls by {_short(droop)}% for each pu of reactive power that it injects.",
            f"E = Vset − {_short(droop / 100)}·Q",
        )
    for function in FUNCTIONS.values():
        is_stepped = settings.plots().get(function.name, {}).get("is_stepped", False)
        if text := _support_law(function, values, der.nominal_frequency_hz, is_stepped):
            yield text
    yield from _further_terms(values)


def _frequency_law(settings: Settings, row: Row) -> LawText:
    words, equation = describe_frequency_law(settings.der, row["law"], settings.values)
    # The values that follow the equation get a line of their own.
    return LawText(words, equation.replace(",  ", "\nwith ", 1))


def _steady_law(settings: Settings) -> LawText:
    words = (
        "Its dynamics are unknown: no law in the library predicts them. Its steady droop comes "
        "from the measured response."
    )
    droop_rad_s = settings.values.get(DROOP)
    if not droop_rad_s:
        return LawText(words, "")
    return LawText(words, f"Once settled, Δf = −{_short(droop_rad_s / math.tau)} Hz·ΔP")


def _further_terms(values: Mapping[str, float]) -> Iterator[LawText]:
    if delay_s := values.get("frequency_delay_s"):
        yield LawText(f"It begins to answer the frequency after {number(delay_s, 2)} s.", "")
    if inertia_s := values.get("synthetic_inertia_s"):
        words = f"It opposes a change of frequency as an inertia of {_short(inertia_s)} s would."
        yield LawText(words, f"ΔP = −{_short(2 * inertia_s)}·(df/dt) / f0")
    if ratio := values.get("var_per_watt"):
        yield LawText("Its reactive power follows its active power.", f"ΔQ = {_short(ratio)}·ΔP")


def _support_law(
    function: Function, values: Mapping[str, float], nominal_hz: float, is_stepped: bool
) -> LawText | None:
    x = "f" if function.is_frequency else "V"
    y = "Q" if function.output == VOLT_VAR.output else "ΔP"
    clauses, ramps = [], ""
    for side in reversed(function.sides):
        if side.slope not in values:
            continue
        slope = _short(function.restate_slope(values[side.slope], nominal_hz))
        knee = "its knee"
        if side.knee in values:
            outward = function.knee_of(side, values[side.knee])
            knee = f"{function.nominal(nominal_hz) + side.sign * outward:.3f}"
        place = f"{knee} {function.unit}" if side.knee in values else knee
        if side.sign < 0:
            clauses.append(f"below {place} it raises its {function.output}")
            step = f"({nominal_hz:g} − f)·[f < {knee}]"
            ramps += f"{slope}·{step if is_stepped else f'max({knee} − {x}, 0)'}"
        else:
            clauses.append(f"above {place} it lowers its {function.output}")
            step = f"(f − {nominal_hz:g})·[f > {knee}]"
            ramps += f" − {slope}·{step if is_stepped else f'max({x} − {knee}, 0)'}"
    if not clauses:
        return None
    words, ramps = f"{function.title}: {', and '.join(clauses)}.", ramps.strip()
    if response_s := values.get(function.response or ""):
        words += f" It gets 90% of the way in {number(response_s, 2)} s."
        ramps = f"({ramps}) / (1 + {_short(response_s / RESPONSE_PER_LAG)}·s)"
    return LawText(words, f"{y} = {ramps}")


def _short(value: float) -> str:
    return number(value, 3)
