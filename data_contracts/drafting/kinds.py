"""What kind of unit a device is, and where it was measured."""

import numpy as np

from data_contracts.drafting.column_names import owner_of
from data_contracts.drafting.column_values import TRANSMISSION_KV
from data_contracts.drafting.devices import Device
from data_contracts.drafting.movement import Movement
from data_contracts.drafting.powers import Power, powers_among
from data_contracts.drafting.settings import Justification, Question, Setting
from data_contracts.drafting.terminal import apparent_power
from data_contracts.drafting.vocabulary import CONVERTERS
from data_contracts.physics.droop import UNTRIED, DroopFit, fit_droop
from pcsindy_core.devices import KINDS
from pcsindy_core.devices.gfl import GridFollowing
from pcsindy_core.devices.gfm import GridForming
from pcsindy_core.devices.machine import Machine

# The kinds that the tests below can tell apart. Any other is proposed by its `name_words`.
GFM, GFL, MACHINE = GridForming.kind, GridFollowing.kind, Machine.kind
KIND_TITLES = ", ".join(f"{kind} = {device.title.lower()}" for kind, device in KINDS.items())
_GENERATORS = frozenset(("gen", "generator"))
# No unit that forms the frequency leaves this much of its power unexplained.
_UNRELATED = 0.75
# That of a filter at 1,400 rad/s, which no PMU's rate could show.
_LEAST_FILTER_LAG_S = 0.001
_WHICH_KIND = Question(
    "Which kind is it? Its power explains its frequency only in part",
    (GFL, *(kind for kind in KINDS if kind != GFL)),
)


def kind_settings(device: Device, movement: Movement, power: Power | None) -> dict[str, Setting]:
    """`kind` with the keys that go with it. It is open where a wrong guess could end in ok."""
    fit = power.fit if power else UNTRIED
    has_pll = bool(device.columns["v_q"]) or (not power and movement.has_both_angles)
    if has_pll and not fit.forms_frequency:
        return {
            "kind": Setting.guess(GFL, "it has the signals of a PLL"),
            "measured_at": Setting("controller"),
            "output_filter": _output_filter(movement.lag_s),
        }
    if movement.voltage and movement.motion.time_ns is None:
        why = "with no frequency, only its voltage support can show"
        return {"kind": Setting.guess(GFL, why), "measured_at": Setting("terminal")}
    if device.is_slow:
        place = Setting.guess("terminal", "a slow log comes from a meter")
        return {"kind": _of_slow_log(device, power), "measured_at": place}
    owner = (power.owner if power else None) or owner_of(device.words)
    # A tie line's flow answers the frequency too, deadband and all, as the sum of many plants.
    is_tie = movement.voltage and movement.voltage.level_kv >= TRANSMISSION_KV
    if owner in ("load", "network") and (is_tie or not fit.has_deadband):
        why = "its power is named after the network, which may hold several units or none"
        kind = Setting.guess(MACHINE if fit.forms_frequency and fit.is_governed else GFM, why)
    else:
        kind = _by_law(fit, owner) or _by_voltage(device, movement, power)
    place = Setting("terminal") if kind.value == GFL else _place(fit, movement)
    return {"kind": kind, "measured_at": place}


def _of_slow_log(device: Device, power: Power | None) -> Setting:
    """It misses the first second of a response, which would prove the kind. So names go first."""
    words = (*(power.device if power else ()), *device.words)
    if (owner := owner_of(words)) in KINDS:
        return Setting.guess(str(owner), f"from its name; {KIND_TITLES}")
    if power is None:
        return Setting.guess(GFL, KIND_TITLES)
    fit, said = power.fit, {word.rstrip("0123456789") for word in words}
    low, high = np.nanquantile(power.values, [0.02, 0.98])
    both_ways = min(-low, high) > 0.05 * (high - low)
    is_converter = both_ways or not said.isdisjoint(CONVERTERS)
    is_generator = not said.isdisjoint(_GENERATORS)
    responds = fit.misfit < _UNRELATED and not fit.has_deadband
    if responds and not fit.lag_s and not is_generator:
        return Setting.guess(GFM, f"its power and frequency move at once; {KIND_TITLES}")
    if not is_converter and (is_generator or responds):
        return Setting.guess(MACHINE, f"it only generates, and responds late; {KIND_TITLES}")
    return Setting.guess(GFL, f"nothing shows that it forms the frequency; {KIND_TITLES}")


def _output_filter(lag_s: float | None) -> Setting:
    if lag_s is None or np.isnan(lag_s):
        return Setting.guess("true", "false if its PLL does not filter its frequency")
    if lag_s > _LEAST_FILTER_LAG_S:
        return Setting.confirmed("true", f"its frequency lags its angle by {1e3 * lag_s:.2g} ms")
    return Setting.confirmed("false", "its frequency does not lag its angle")


def _by_law(fit: DroopFit, owner: str | None) -> Setting | None:
    """None if its power was seen not to explain its frequency, and its name is mute."""
    is_machine = fit.forms_frequency and fit.is_governed
    if fit.explains and not fit.forms_frequency and owner not in (GFM, MACHINE):
        return Setting.confirmed(GFL, "its power follows the frequency")
    if is_machine and owner not in (GFL, GFM):
        return Setting.confirmed(
            MACHINE, "it forms the frequency, and responds as late as a governor"
        )
    # PV may form the grid, but then its frequency comes after its power.
    if fit.forms_frequency and owner != MACHINE and (owner != GFL or fit.has_inertia):
        return Setting.confirmed(GFM, "its frequency follows its power")
    if owner in KINDS:
        return Setting.guess(str(owner), f"from its name; {KIND_TITLES}")
    return None if fit.was_tried and not fit.is_brief else Setting.guess(GFM, KIND_TITLES)


def _by_voltage(device: Device, movement: Movement, power: Power | None) -> Setting:
    voltage, time_ns = movement.voltage, movement.motion.time_ns
    if voltage is None or time_ns is None or power is None:
        return Setting.guess(GFM, KIND_TITLES)
    offered = [q.values for q in powers_among(device.columns["reactive_power"], device, time_ns)]
    if power.current:
        offered.append(apparent_power(voltage, power.current, time_ns).imag)
    if not offered:
        return Setting.guess(GFM, KIND_TITLES)
    off_pu = np.abs(voltage.at(time_ns)) - 1
    known = np.isfinite(off_pu + offered[0])
    # Volt-var is the same law as frequency-watt. A feeder alone would raise the voltage with Q.
    fit = fit_droop(off_pu[known], offered[0][known], movement.motion.rate_hz)
    if fit.explains and fit.stiffness > 0 and not fit.forms_frequency:
        return Setting.confirmed(GFL, "its reactive power follows the voltage")
    if power.fit.misfit > _UNRELATED:
        return Setting.guess(GFL, "its power does not move its frequency")
    return Setting(GFL, Justification(open=_WHICH_KIND))


def _place(fit: DroopFit, movement: Movement) -> Setting:
    """Where a gfm's or machine's frequency was measured."""
    label = next((each.columns[0].label for each in movement.channels.values()), None)
    if movement.has_both_angles:
        return Setting.guess("controller", "it has an angle beside the voltage's")
    if label and label.side == "controller":
        return Setting.guess("controller", "from its name")
    if movement.bus_angle:
        return Setting.guess("terminal", "it has a PMU's phasor, and no controller's angle")
    if label and (label.side or owner_of(label.device) == "network"):
        return Setting.guess("terminal", "from its name")
    if fit.explains and fit.behind_reactance and not fit.governor:
        return Setting.confirmed("terminal", "a reactance lies between power and frequency")
    return Setting.guess("controller", "terminal, if a PMU or a meter gave its frequency")
