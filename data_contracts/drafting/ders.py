"""From one device's columns to its entry in the draft."""

import math
from functools import cache

from data_contracts.channels import CHANNELS
from data_contracts.drafting import kinds, powers, terminal
from data_contracts.drafting.breakers import in_service_channel
from data_contracts.drafting.column_names import owner_of
from data_contracts.drafting.devices import Device
from data_contracts.drafting.draft import Candidate, ChannelDraft, Channels, DerDraft
from data_contracts.drafting.movement import UNTOLD, Movement
from data_contracts.drafting.offers import Offers, offers_for
from data_contracts.drafting.power_channels import (
    MATCHES_PHASORS,
    PowerLines,
    power_lines,
    reactive_lines,
)
from data_contracts.drafting.powers import Power
from data_contracts.drafting.settings import Ask, Justification, Question, Setting


def draft_der(device: Device, nominal_hz: float, ask: Ask) -> DerDraft | None:
    """None if no column of the device can be mapped."""
    ask = cache(ask)
    movement = Movement(device, nominal_hz, ask, side="controller")
    offers = offers_for(device, movement, nominal_hz)
    likely, grounds, question = _choose(offers, device, ask)
    answers = [power_lines(p, offers.scales[p], grounds, device, offers.time_ns) for p in likely]
    power, lines = next(zip(likely, answers, strict=True), (None, None))
    if not offers.scales and movement.voltage:
        lines = reactive_lines(device)
    of_power = lines.channels if lines else {}
    der = DerDraft(_name(device, power), kinds.kind_settings(device, movement, power), {})
    _ask_kind(der, ask, is_asking=bool(question))
    if der.device.follows_grid and not der.is_pll:
        movement = Movement(device, nominal_hz, ask, side="terminal")
    der.channels |= movement.channels
    voltage = offers.scales[power].voltage if power else movement.voltage
    if voltage:
        is_borne_out = {"active_power", "current_magnitude"} <= of_power.keys()
        der.channels |= terminal.meter_channels(voltage, MATCHES_PHASORS if is_borne_out else None)
    if voltage and "frequency" not in der.channels:
        der.channels = terminal.frequency_of_waveforms(voltage) | der.channels
    der.channels |= of_power | _v_q(device, voltage) | _status(device)
    der.channels |= in_service_channel(device, power, offers.time_ns)
    if question:
        der.choice = question, [each.channels for each in answers]
    if der.is_pll and "v_q" in der.channels and math.isnan(movement.lag_s or 0):
        for name in der.channels.keys() & {"frequency", "rocof"}:
            der.channels[name].left_out = "it disagrees with the angle, which is enough"
    _leave_out_spare(der)
    _add_bases(der, lines, voltage)
    if "base_power_mva" in der.settings and len({each.base.value for each in answers}) > 1:
        der.settings["base_power_mva"] = _open_base(likely, answers)
    return der if der.in_use else None


def _choose(
    offers: Offers, device: Device, ask: Ask
) -> tuple[list[Power], Justification, Question | None]:
    """The unit's own power, if it has one; or an open question, and its answers."""
    if not offers.scales:
        return [], Justification(), None
    offered = list(offers.scales)
    if device.is_slow:
        # A controller logs its shares and targets too, but only the meter has a reactive power.
        metered = {each.label.device for each in device.columns["reactive_power"]}
        own = [p for p in offered if p.device in metered and p.owner not in ("load", "network")]
        offered = own or offered
    likely, grounds = powers.likeliest(offered, device.words)
    question = powers.power_question(likely)
    if question and (answer := ask(question)):
        grounds.confirmed.append("you chose it")
        return [power for power in likely if power.name == answer], grounds, None
    return likely, grounds, question


def _name(device: Device, power: Power | None) -> str:
    """After the device with the frequency, or else after its power."""
    names = [device.words, power.device if power else ()]
    own = [words for words in names if words and owner_of(words) not in ("load", "network")]
    name = "_".join(own[0] if own else device.words) or "1"
    return f"der{name}" if name.isdigit() else name


def _open_base(likely: list[Power], answers: list[PowerLines]) -> Setting:
    """The guess that fits one of the powers would be wrong for another."""
    bases = [f"{each.base.value:g}" for each in answers]
    pairs = ", ".join(f"{base} for {p.name!r}" for base, p in zip(bases, likely, strict=True))
    question = Question(
        f"What is its rating? The values suggest {pairs}", tuple(dict.fromkeys(bases))
    )
    return Setting(answers[0].base.value, Justification(open=question))


def _ask_kind(der: DerDraft, ask: Ask, is_asking: bool) -> None:
    """While the power is open, that may be all that is wrong: one question is enough."""
    kind = der.settings["kind"]
    if question := kind.grounds.open:
        kind.grounds = Justification(guessed=[question.text] * is_asking)
        if not is_asking:
            kind.value = kind.grounds.settle(question, ask)


def _v_q(device: Device, voltage: terminal.Meter | None) -> Channels:
    if not device.columns["v_q"]:
        return {}
    column = device.columns["v_q"][0]
    draft = ChannelDraft([column], column.label.unit)
    if draft.unit not in CHANNELS["v_q"].accepted_units:
        draft.unit = "pu" if column.series.largest < CHANNELS["v_q"].high else "V"
        draft.grounds.guessed.append("its unit, from its size")
    if draft.unit != "pu":
        draft.keys["volts"] = (voltage and voltage.volts) or "phase"
        draft.grounds.guessed.append("line or phase volts; peak values need scale: 0.70711")
    return {"v_q": draft}


def _status(device: Device) -> Channels:
    words = [each for each in device.columns["status"] if _holds_words(each)]
    if not words:
        return {}
    guessed = ["a C37.118 STAT word, from its name"] * (not words[0].series.column.channel)
    return {"status": ChannelDraft(words[:1], grounds=Justification(guessed=guessed))}


def _holds_words(column: Candidate) -> bool:
    values = column.series.values
    if column.series.is_slow and not column.series.column.channel:
        return False  # a controller's state, whose bits mean something else
    return bool(((values % 1 == 0) & (values >= 0) & (values <= CHANNELS["status"].high)).all())


def _leave_out_spare(der: DerDraft) -> None:
    """A channel that adds nothing can only cost windows."""
    channels, voltage = der.channels, {"voltage_magnitude", "voltage_angle"}
    if der.is_pll:
        spare = {"active_power", "reactive_power", "power_setpoint"}
        spare |= {"current_magnitude", "current_angle", *(voltage if "v_q" in channels else ())}
    elif der.settings["measured_at"].value == "controller" and "current_magnitude" not in channels:
        # The Q–V droop takes the voltage's size.
        spare = {"v_q", *({"voltage_angle"} if "reactive_power" in channels else voltage)}
    else:
        is_own = "angle" in channels and "voltage_angle" in channels
        spare = {"v_q", "angle"} if is_own and der.device.follows_grid else {"v_q"}
    angle, size = channels.get("voltage_angle"), channels.get("voltage_magnitude")
    if angle and UNTOLD in angle.grounds.guessed:
        angle.left_out = UNTOLD
    for name in spare & channels.keys():
        channels[name].left_out = channels[name].left_out or "it is not needed"
    if size and angle and angle.left_out:
        size.columns = size.columns[:1]  # three phases would need their angles


def _add_bases(der: DerDraft, lines: PowerLines | None, voltage: terminal.Meter | None) -> None:
    needs = {
        CHANNELS[name].accepted_units[draft.unit].base
        for name, draft in der.in_use.items()
        if draft.unit
    }
    if lines and needs & {"power", "current"}:
        der.settings["base_power_mva"] = lines.base
    if needs & {"voltage", "current"}:
        level_kv = voltage.level_kv if voltage else terminal.USUAL_LEVEL_KV
        der.settings["base_voltage_kv"] = Setting.guess(level_kv, "line-to-line")
