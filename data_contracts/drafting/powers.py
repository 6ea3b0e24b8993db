"""Which of the powers on offer is the unit's own: the one whose law explains the frequency."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from data_contracts.drafting.column_names import Words, owner_of
from data_contracts.drafting.devices import Device
from data_contracts.drafting.draft import Candidate
from data_contracts.drafting.motion import Motion
from data_contracts.drafting.settings import Justification, Question
from data_contracts.drafting.terminal import Meter
from data_contracts.drafting.vocabulary import NOT_PHASES, PHASE_SETS, POSITIVE_SEQUENCE
from data_contracts.physics.droop import UNTRIED, DroopFit, fit_droop
from data_contracts.physics.power import ratio_between
from pcsindy_core.signals import FloatArray, IntArray

NONE_OF_THEM = "none"
# Misfits within this factor, or this much, of each other tell nothing apart.
_CLEARLY_BETTER, _LEAST_LEAD = 1.5, 0.002
_MOST_CHOICES = 8


@dataclass(eq=False)
class Power:
    """A column, three phases to be summed, or with no column what `current` gives."""

    columns: Sequence[Candidate]
    device: Words
    # At the times of the frequency, in the columns' own unit.
    values: FloatArray
    current: Meter | None = None
    fit: DroopFit = UNTRIED
    # Whether it equals what the phasors give.
    is_borne_out: bool = False
    is_one_phase: bool = False

    @property
    def parts(self) -> Sequence[Candidate]:
        return self.columns or (self.current.phasors.candidates[:1] if self.current else ())

    @property
    def name(self) -> str:
        return " + ".join(each.name for each in self.parts)

    @property
    def owner(self) -> str | None:
        return owner_of(self.device)


def powers_among(columns: Sequence[Candidate], device: Device, time_ns: IntArray) -> list[Power]:
    """Totals first, then sums of three phases, then what is left."""
    numbers_phases = any(
        len(each.phases) == 3 and str(each.tags[0]).endswith(("1", "1n"))
        for each in device.phasors["voltage"]
    )
    by_device: dict[Words, list[Power]] = defaultdict(list)
    for each in columns:
        if each.label.phase not in NOT_PHASES:
            power = Power([each], each.label.device, each.series.at(time_ns))
            power.is_one_phase = _names_a_phase(each, device)
            by_device[power.device].append(power)
    found = [power for powers in by_device.values() for power in _summed(powers, numbers_phases)]
    return sorted(found, key=lambda power: (power.is_one_phase, len(power.columns)))


def _names_a_phase(column: Candidate, device: Device) -> bool:
    """A lone letter may as well be short for a unit, as in `Pb` for a battery's power."""
    tag = column.label.phase
    if tag is None or tag.isdigit() or tag in POSITIVE_SEQUENCE:
        return False
    is_of_voltage = any(tag in each.tags for each in device.phasors["voltage"])
    return is_of_voltage or len(tag) > 1 or "phase" in column.name.lower()


def _summed(powers: list[Power], numbers_phases: bool) -> list[Power]:
    by_tag = {power.columns[0].label.phase: power for power in powers}
    tags = next((tags for tags in PHASE_SETS if by_tag.keys() >= set(tags)), ())
    three = [by_tag[tag] for tag in tags]
    # P1, P2 and P3 may be three units, unless the voltages are numbered so, or they are alike.
    ratios = [ratio_between(each.values, three[0].values) for each in three[1:]]
    are_alike = numbers_phases or all(ratio and 0.8 < ratio < 1.25 for ratio in ratios)
    if not three or (tags[0].isdigit() and not are_alike):
        return powers
    values = np.sum([each.values for each in three], axis=0)
    total = Power([each.columns[0] for each in three], three[0].device, values)
    return [*(power for power in powers if power not in three), total]


def try_law(power: Power, motion: Motion, setpoint: Candidate | None) -> None:
    if motion.time_ns is None or motion.deviation_hz is None:
        return
    drives = [power.values]
    if setpoint and not setpoint.series.is_constant:
        drives += [power.values - sign * setpoint.series.at(motion.time_ns) for sign in (1, -1)]
    fits = [
        fit_droop(motion.deviation_hz[known], drive[known], motion.rate_hz)
        for drive in drives
        for known in [np.isfinite(drive)]
    ]
    power.fit = min(fits, key=lambda fit: fit.misfit)


def could_be_power(power: Power, motion: Motion, nominal_hz: float) -> bool:
    """For a column with a mute name. A speed explains the frequency too, but moves as little."""
    if not power.fit.explains or motion.deviation_hz is None:
        return False
    moved = np.nanstd(power.values) / np.nanmax(np.abs(power.values))
    return bool(moved > 3 * motion.deviation_hz.std() / nominal_hz)


def likeliest(powers: Sequence[Power], host: Words) -> tuple[list[Power], Justification]:
    """Those that neither physics nor their names tell apart, and why the rest are out."""
    grounds, left = Justification(), sorted(powers, key=lambda power: power.fit.misfit)
    if left[0].fit.explains:
        # A larger power in step with the unit's own fits better just by having less noise.
        worst = max(_CLEARLY_BETTER * left[0].fit.misfit, left[0].fit.misfit + _LEAST_LEAD)
        left = [
            power
            for power in left
            if power.fit.explains and power.fit.misfit <= math.hypot(worst, 2 * power.fit.noise)
        ]
        others = [repr(power.name) for power in powers if power not in left]
        better = f", better than {' or '.join(others[:3])}" * bool(others)
        grounds.confirmed.append(f"its law explains the frequency{better}")
    left = [power for power in powers if power in left]
    left = [power for power in left if power.is_borne_out] or left
    nearest = min(_distance(power, host) for power in left)
    if passed := [repr(power.name) for power in left if _distance(power, host) > nearest]:
        grounds.guessed.append(f"by its name, it and not {' or '.join(passed[:3])} is the unit's")
    left = [power for power in left if _distance(power, host) == nearest]
    # A power in pu brings the unit's true rating with it.
    left.sort(key=lambda power: not power.columns or power.columns[0].label.unit != "pu")
    distinct = [p for i, p in enumerate(left) if not any(_are_one(o, p) for o in left[:i])]
    return distinct[:_MOST_CHOICES], grounds


def _distance(power: Power, host: Words) -> int:
    if power.owner in ("load", "network"):
        return 3 if power.owner == "load" else 2
    return 0 if power.owner or (host and power.device == host) else 1


def _are_one(power: Power, other: Power) -> bool:
    """Whether they are one device's power twice: in two units, by phase, or from its phasors."""
    if power.device != other.device and power.columns and other.columns:
        return False
    if bool(power.columns) != bool(other.columns) or power.is_one_phase != other.is_one_phase:
        return True
    if len(power.columns) != len(other.columns):
        return True
    ratio = ratio_between(power.values, other.values)
    has_pu = len({each.parts[0].label.unit == "pu" for each in (power, other)}) == 2
    return ratio is not None and (has_pu or abs(math.remainder(math.log10(abs(ratio)), 3)) < 0.01)


def power_question(powers: Sequence[Power]) -> Question | None:
    names = tuple(power.name for power in powers)
    if len(powers) > 1:
        why = "Each explains" if powers[0].fit.explains else "None is seen to explain"
        return Question(f"Which is the unit's own power? {why} the frequency", names)
    if powers[0].owner == "load" and powers[0].fit.explains:
        text = "Which is the unit's own power? Only a column named as a load explains the frequency"
        return Question(text, (*names, NONE_OF_THEM))
    return None
