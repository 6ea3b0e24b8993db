"""Sorting columns into the devices that they were measured at."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from data_contracts.drafting import column_values
from data_contracts.drafting.column_names import Label, Words, owner_of, read_names
from data_contracts.drafting.draft import Candidate
from data_contracts.drafting.phasors import PhasorSet, assemble
from data_contracts.drafting.sample import Series
from data_contracts.drafting.slow_units import with_slow_units

# A device becomes a DER by the first of these that the files have at all.
_HOSTING = (("frequency", "angle"), ("voltage",), ("active_power", "current"))
_PERCENT = re.compile(r"(?i)(%|(?<![a-z])(pct|percent))\W*$")
_IN_PERCENT = ("frequency", "active_power", "reactive_power", "power_setpoint")


@dataclass
class Device:
    """The columns that may be one converter's, by quantity; the nearest in name come first."""

    words: Words
    columns: dict[str, list[Candidate]] = field(default_factory=lambda: defaultdict(list))
    phasors: dict[str, list[PhasorSet]] = field(default_factory=lambda: defaultdict(list))
    # Powers and currents of no device by name, which are its own only if its law says so.
    strays: "Device | None" = None

    @property
    def is_slow(self) -> bool:
        """Whether all its columns are of slow logs."""
        phasors = (each.candidates for sets in self.phasors.values() for each in sets)
        return all(c.series.is_slow for found in (*self.columns.values(), *phasors) for c in found)

    @property
    def quantities(self) -> set[str]:
        return {name for name, found in (*self.columns.items(), *self.phasors.items()) if found}

    def absorb(self, other: "Device") -> None:
        for name, columns in other.columns.items():
            self.columns[name] += columns
        for name, sets in other.phasors.items():
            self.phasors[name] += sets


def sort_into_devices(samples: Sequence[Sequence[Series]]) -> list[Device]:
    """From each source's sample. Columns that name no quantity are listed under "unknown"."""
    named = _by_name(samples)
    hosts = _hosts(named)
    devices, strays = {words: Device(words) for words in hosts}, Device(())
    for words, device in sorted(named.items(), key=lambda item: item[0] not in devices):
        host = _host_of(words, hosts)
        (strays if host is None else devices[host]).absorb(device)
    return [replace(device, strays=strays) for device in devices.values()]


def _by_name(samples: Sequence[Sequence[Series]]) -> dict[Words, Device]:
    devices: dict[Words, Device] = {}

    def device(candidate: Candidate, words: Words) -> Device:
        source = candidate.series.source.name
        words = ((source.lower(),) if source else ()) + words
        return devices.setdefault(words, Device(words))

    # Files of one channel each make phasors together; sources with the same columns stay apart.
    groups: dict[str | None, list[Series]] = defaultdict(list)
    for sample in filter(None, samples):
        groups[sample[0].source.name] += sample
    for group in groups.values():
        labels = read_names([series.column for series in group])
        candidates = [_candidate(*pair) for pair in zip(group, labels, strict=True)]
        candidates = _with_peak_bases(with_slow_units(candidates))
        sets, angles = assemble(candidates)
        for each in candidates:
            if each in angles:
                device(each, each.label.device).columns["angle"].append(each)
            elif not each.label.role and each.label.quantity != "other":
                quantity = each.label.quantity or "unknown"
                device(each, each.label.device).columns[quantity].append(each)
        for phasors in sets:
            device(phasors.candidates[0], phasors.device).phasors[phasors.quantity].append(phasors)
    return devices


def _candidate(series: Series, label: Label) -> Candidate:
    rated = None
    if label.quantity == "frequency" and label.unit is None:
        rated = column_values.rated_speed(series)
    if rated or (label.quantity in _IN_PERCENT and _PERCENT.search(series.name)):
        return Candidate(series.times(1 / (rated or 100)), replace(label, unit="pu"))
    # A slow log is of a unit's own terminals, which are not at 90 kV or more.
    is_low_voltage = label.quantity == "voltage" and series.is_slow and 90 < series.largest < 800
    if is_low_voltage and label.unit is None:
        return Candidate(series, replace(label, unit="V"), "its unit, from its size")
    if label.quantity or label.role:
        return Candidate(series, label)
    if description := series.column.description:
        said = read_names([replace(series.column, name=description)])[0]
        if said.quantity or said.role:
            return Candidate(series, replace(said, device=()))
    if column_values.looks_like_frequency(series):
        return Candidate(series, replace(label, quantity="frequency", device=()))
    return Candidate(series, label)


def _with_peak_bases(candidates: list[Candidate]) -> list[Candidate]:
    """A simulator's waveforms often peak at 1 pu, and their phasors then read 0.71."""
    sizes = [
        each
        for each in candidates
        if each.series.column.waveform and each.label.role == "magnitude"
        if each.label.unit in (None, "pu")
    ]
    voltages = [each.series.typical for each in sizes if each.label.quantity == "voltage"]
    if not any(0.6 < typical < 0.8 for typical in voltages):
        return candidates
    why = "that 1 pu is the waveform's peak"
    return [
        Candidate(c.series.times(math.sqrt(2)), replace(c.label, unit="pu"), why)
        if c in sizes
        else c
        for c in candidates
    ]


def _hosts(named: dict[Words, Device]) -> list[Words]:
    """The devices that become DERs: those with a frequency or an angle, or failing that, others."""
    for quantities in _HOSTING:
        found = [words for words, each in named.items() if each.quantities.intersection(quantities)]
        # `bess` hosts `bess v1`, and a frequency logged for the grid is no converter's.
        hosts = [w for w in found if not any(o and o != w and w[: len(o)] == o for o in found)]
        lone = [w for w in hosts if named[w].quantities <= {"frequency", "rocof", "angle"}]
        hosts = [
            w for w in hosts if w not in lone or owner_of(w) not in ("load", "network")
        ] or hosts
        if hosts:
            return hosts
    return [()]


def _host_of(words: Words, hosts: Sequence[Words]) -> Words | None:
    """The DER whose name starts this one's, or the only one, or the one with its number."""
    if starts := [host for host in hosts if words[: len(host)] == host and (host or not words)]:
        return max(starts, key=len)
    if len(hosts) == 1:
        return hosts[0]
    number = re.findall(r"\d+", " ".join(words))
    numbered = [host for host in hosts if number and re.findall(r"\d+", " ".join(host)) == number]
    sharing = numbered or [host for host in hosts if set(host) & set(words)]
    return sharing[0] if len(sharing) == 1 else () if () in hosts else None
