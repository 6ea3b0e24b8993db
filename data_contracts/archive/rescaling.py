"""From frames that were read with an earlier mapping to the channels of the present one.

A file that has left the archive cannot be read again. Reading is linear in a column's values, so
another unit, scale or base is a gain and an offset on what was stored.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from data_contracts.archive.measurements import MeasurementBlock
from data_contracts.channels import CHANNELS, PHASORS
from data_contracts.fleet import ChannelSpec, DerSpec, Microgrid

_ROOT_3 = math.sqrt(3)
_MAGNITUDES = {angle: size for size, angle in PHASORS.items()}


class Route(NamedTuple):
    """A DER's channel is `gain` times that stored for `stored_der`, plus `offset`."""

    stored_der: str
    der: str
    channel: str
    gain: float = 1.0
    offset: float = 0.0


class Routing(NamedTuple):
    """What stored frames give of the present mapping. Channels are (DER, name)."""

    routes: tuple[Route, ...]
    # Those that were read from another column or source than is mapped now.
    inexact: frozenset[tuple[str, str]] = frozenset()
    # Those that were not mapped when the file was read.
    unread: frozenset[tuple[str, str]] = frozenset()


@dataclass(frozen=True)
class _Mapped:
    """One DER's part of a mapping."""

    channels: Mapping[str, ChannelSpec]
    power_mva: float | None
    voltage_kv: float | None
    nominal_hz: float

    def columns(self, name: str) -> list[str] | None:
        """None if the channel is not recorded. A rectangular phasor gives its angle too."""
        if name in self.channels:
            return self.channels[name].columns
        size = self.channels.get(_MAGNITUDES.get(name, ""))
        return size.columns if size and size.imaginary else None

    def per_unit(self, name: str) -> float:
        """What the base multiplies the channel by."""
        spec = self.channels[name]
        watts, volts = 1e6 * (self.power_mva or math.nan), 1e3 * (self.voltage_kv or math.nan)
        return {
            None: 1.0,
            "frequency": self.nominal_hz,
            "power": 1 / watts,
            "voltage": 1 / volts,
            "current": _ROOT_3 * volts / watts,
        }[CHANNELS[name].accepted_units[str(spec.unit)].base]

    def factor(self, name: str) -> float:
        spec = self.channels[name]
        unit = CHANNELS[name].accepted_units[str(spec.unit)]
        return unit.factor * (spec.scale or 1.0) * self.per_unit(name)

    def turn_rad(self, angle: str) -> float:
        size = self.channels.get(_MAGNITUDES.get(angle, ""))
        return math.radians((size.shift_deg or 0) + 180 * ((size.scale or 1) < 0)) if size else 0.0


def as_read(channels: Mapping[str, Collection[str]]) -> Routing:
    return Routing(tuple(sorted(Route(d, d, n) for d, names in channels.items() for n in names)))


def routing(
    stored: Mapping[str, Mapping[str, Any]],
    stored_nominal_hz: float,
    held: Mapping[str, Collection[str]],
    repairs: Collection[str],
    microgrid: Microgrid,
    source_name: str | None,
) -> Routing:
    """`stored` is `ders` of the reading's settings, and `held` the channels that its file had."""
    before = {name: _from_settings(own, stored_nominal_hz) for name, own in stored.items()}
    routes, inexact, unread = [], set(), set()
    for der in microgrid.ders:
        now = _Mapped(
            der.channels, der.base_power_mva, der.base_voltage_kv, microgrid.nominal_frequency_hz
        )
        own = [
            name for name in der.recorded_channels if _source_of(der, name) in (None, source_name)
        ]
        former = _former_name(der, now, own, before)
        for name in der.recorded_channels:
            # A column that was given to the wrong DER goes to the right one.
            others = before if former and name in own else ()
            alike = (
                each
                for each in (former, *others)
                if each and before[each].columns(name) == now.columns(name)
            )
            origin = next(alike, former)
            if origin is None or before[origin].columns(name) is None:
                unread |= {(der.name, name)} if name in own else set()
            elif name in held.get(origin, ()):
                gain, offset = _conversion(name, before[origin], now, repairs)
                routes.append(Route(origin, der.name, name, round(gain, 15), round(offset, 12)))
                if name not in own or before[origin].columns(name) != now.columns(name):
                    inexact.add((der.name, name))
    return Routing(tuple(sorted(routes)), frozenset(inexact), frozenset(unread))


def stored_columns(settings: Mapping[str, Any], held: Mapping[str, Collection[str]]) -> set[str]:
    """Tells apart the quantities that a reading holds, whatever their DER's name and scale."""
    return {
        f"{name} {mapped.columns(name)}"
        for ders in (settings["ders"], *(ders for _, ders in settings.get("changes", ())))
        for der, own in ders.items()
        for mapped in [_from_settings(own, settings["nominal_frequency_hz"])]
        for name in held.get(der, ())
        if mapped.columns(name)
    }


def routed(block: MeasurementBlock, routes: Iterable[Route]) -> Iterator[MeasurementBlock]:
    """What a stored block gives each DER."""
    channels: dict[str, dict] = defaultdict(dict)
    for stored_der, der, name, gain, offset in routes:
        if stored_der == block.der and name in block.channels:
            values = block.channels[name]
            channels[der][name] = values if (gain, offset) == (1, 0) else values * gain + offset
    return (replace(block, der=der, channels=own) for der, own in channels.items())


def _from_settings(own: Mapping[str, Any], nominal_hz: float) -> _Mapped:
    channels = {name: ChannelSpec.model_construct(**own[name]) for name in own if name != "bases"}
    power_mva, voltage_kv = own.get("bases", (None, None))
    return _Mapped(channels, power_mva, voltage_kv, nominal_hz)


def _source_of(der: DerSpec, name: str) -> str | None:
    return (der.channels.get(name) or der.channels[_MAGNITUDES[name]]).source


def _former_name(
    der: DerSpec, now: _Mapped, own: Collection[str], before: Mapping[str, _Mapped]
) -> str | None:
    """What it was called then. Failing a name, the DER that had all its columns."""
    alike = (
        name
        for name, mapped in before.items()
        if own and all(mapped.columns(each) == now.columns(each) for each in own)
    )
    return next((n for n in (der.name, *der.former_names) if n in before), next(alike, None))


def _conversion(
    name: str, old: _Mapped, new: _Mapped, repairs: Collection[str]
) -> tuple[float, float]:
    """The gain and the offset."""
    gain, is_same = 1.0, old.columns(name) == new.columns(name)
    if name in old.channels and name in new.channels:
        was, now = old.channels[name], new.channels[name]
        if not is_same:
            # A unit and a scale belong to their column. Only the base carries over.
            gain = replace(new, channels=old.channels).per_unit(name) / old.per_unit(name)
            gain = 1.0 if math.isnan(gain) else gain
        elif "secondary_values_made_primary" in repairs and was.scale in (None, 1, -1):
            # A scale would overrule the file's own ratio, which was not stored.
            signed = now.model_copy(update={"scale": math.copysign(1, now.scale or 1)})
            gain = replace(new, channels={name: signed}).factor(name) / old.factor(name)
        else:
            gain = new.factor(name) / old.factor(name)
        if name in ("voltage_magnitude", "v_q") and "pu" not in (was.unit, now.unit):
            gain *= _line_or_phase(was.volts, now.volts if is_same else was.volts, gain)
    if name in PHASORS:
        return abs(gain), 0.0
    if name == "frequency":
        given = old.channels[name].deviation
        was_deviation = "frequencies_read_as_deviations" in repairs if given is None else given
        declared = new.channels[name].deviation if is_same else None
        is_deviation = was_deviation if declared is None else declared
        return gain, new.nominal_hz * is_deviation - gain * old.nominal_hz * was_deviation
    if name in _MAGNITUDES and is_same:
        return gain, new.turn_rad(name) - gain * old.turn_rad(name)
    return gain, 0.0


def _line_or_phase(was: str | None, now: str | None, gain: float) -> float:
    if was and now:
        return _ROOT_3 ** ((now == "phase") - (was == "phase"))
    # Left out, it is whichever puts the voltage near 1 pu, as it did before.
    return min((1.0, _ROOT_3, 1 / _ROOT_3), key=lambda each: abs(math.log(abs(gain) * each)))
