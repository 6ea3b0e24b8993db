"""What is kept of each segment, and the one pool that takes it for every relation."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from pcsindy_core.assessment import packing
from pcsindy_core.assessment.frames import (
    FREQUENCY,
    POWER,
    REACTIVE,
    SETPOINT,
    VOLTAGE,
    frames_of,
)
from pcsindy_core.assessment.interfaces import Examiner, Pool
from pcsindy_core.assessment.means import means_of
from pcsindy_core.assessment.modes import MODE, MODES, with_modes
from pcsindy_core.assessment.records import Assessment, Plain, PresentSettings, SegmentRow
from pcsindy_core.assessment.relation_pool import RelationPool
from pcsindy_core.assessment.relations import relations_of
from pcsindy_core.assessment.relations.base import Reading, Relation, Statistics
from pcsindy_core.assessment.relations.frequency_droop import FrequencyDroop
from pcsindy_core.assessment.relations.grid_support import GridSupport
from pcsindy_core.assessment.segment_spectra import calm_runs, frequency_spectra, voltage_spectra
from pcsindy_core.assessment.segments import SEGMENT_NS, Segment
from pcsindy_core.devices import device_for
from pcsindy_core.devices.grid_support import FREQUENCY_WATT, FUNCTIONS, VOLT_VAR
from pcsindy_core.devices.terms.governor import MACHINE_HINT
from pcsindy_core.estimators.dynamics.settings import is_probed
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.results import Mode
from pcsindy_core.signals import Der

# A segment's droop that is known to this share needs no help from the spectra.
SHARP_ERROR = 0.03
OLD_GRID_SUPPORT = "grid_support"


@dataclass(frozen=True)
class Examined:
    """A segment's statistics with any borrowed frames, and what they alone say of the droop."""

    statistics: Statistics
    reading: Reading | None
    is_probed: bool = False


_EXAMINED: WeakKeyDictionary[Segment, Examined] = WeakKeyDictionary()


def examined(der: Der, segment: Segment) -> Examined:
    """Made once, for the pool and for the segment's windows."""
    if segment not in _EXAMINED:
        # Degenerate signals overflow or divide by zero; the outcome follows from the NaN.
        with np.errstate(all="ignore"):
            _EXAMINED[segment] = _examine(der, segment)
    return _EXAMINED[segment]


def _examine(der: Der, segment: Segment) -> Examined:
    frames = frames_of(der, segment.signals)
    means = with_modes(der, means_of(segment.signals, frames))
    # What is stored must not depend on the nameplate.
    bare = Der(der.name, der.kind, der.nominal_frequency_hz, measured_at=der.measured_at)
    droop = FrequencyDroop(bare, is_thorough=False)
    if not droop.applies or not droop.usable(means).any():
        return Examined(Statistics(means, voltage_spectra(bare, segment, frames, means)), None)
    reading, steady = droop.read_steady(means, None, {})
    spectra = frequency_spectra(der, segment, frames, calm_runs(segment, means, droop, reading))
    clocks, own = segment.signals.clocks, "frequency" if frames.angle is None else "angle"
    others = [
        name
        for name, channel in ((FREQUENCY, own), (SETPOINT, SETPOINT))
        if clocks.get(channel) != clocks.get(POWER)
    ]
    statistics = Statistics(means, [spectra] if spectra else [], others)
    probed = bool(spectra and is_probed(spectra))
    # At a terminal, two minutes without probing say little of the quick terms. They do show
    # whether a converter's restoration is smooth, and they sharpen its droop.
    is_vague = bool(steady and (steady.unseen_share or steady.droop.relative_error > SHARP_ERROR))
    is_useful = (
        probed or (is_vague and not device_for(der).has_rotor) or segment.is_present.mean() <= 0.4
    )
    if der.measured_at != "terminal" or is_useful:
        droop.add_dynamics(reading, steady, statistics)
    if not spectra:
        statistics = replace(statistics, spectra=voltage_spectra(bare, segment, frames, means))
    return Examined(statistics, reading, probed)


class SegmentPool(Pool):
    """Holds each segment once, for as long as any relation needs it."""

    def __init__(self, der: Der, min_change: float, state: Plain) -> None:
        super().__init__(der, min_change, state)
        self._payloads: Plain = state.setdefault("payloads", {})
        self._unpacked: dict[int, Statistics] = {}
        self._pools = [
            RelationPool(
                one, min_change, state.setdefault(one.name, {}), partial(self._seen_by, one)
            )
            for one in relations_of(der)
        ]
        usual = (FREQUENCY_WATT.parameters + VOLT_VAR.parameters) * (device_for(der).follows_grid)
        declared = (name for function in der.functions for name in FUNCTIONS[function].parameters)
        self._expected = {
            *device_for(der).main_names,
            *usual,
            *declared,
            *der.nameplate,
            "qv_droop_percent",
            "hint",
        }

    def take(self, evidence: SegmentRow) -> list[Assessment]:
        start_ns, payload = evidence.stretch_start_ns, evidence.payload
        if payload and evidence.topic == OLD_GRID_SUPPORT:
            payload = {
                "means": packing.pack_means(
                    with_modes(self.der, packing.unpack_old_means(start_ns, payload))
                )
            }
        if not payload:
            return []
        self._payloads[str(start_ns)] = payload
        means = self._segment(start_ns).means
        self.state["signals"] = sorted({*self.state.get("signals", ()), *means.values})
        self.state["modes"] = sorted(
            {
                *self.state.get("modes", ()),
                *(MODES[int(n)].value for n in np.unique(means.values[MODE])),
            }
        )
        closed = [row for pool in self._pools for row in pool.take(start_ns)]
        kept = {start_ns for pool in self._pools for start_ns in pool.starts_ns}
        for stale_ns in {*map(int, self._payloads)} - kept:
            del self._payloads[str(stale_ns)]
            self._unpacked.pop(stale_ns, None)
        return closed

    def present_settings(self) -> PresentSettings:
        parts = [
            pool.present_settings() if pool.starts_ns else self._unseen(pool.relation)
            for pool in self._pools
        ]
        present_settings = PresentSettings.joined(parts)
        # That a unit lacks a rare setting is no news, unless it is declared.
        missing = {
            name: why for name, why in present_settings.missing.items() if name in self._expected
        }
        # That a stopped function has no response time is no further fault.
        timings = {function.response for function in FUNCTIONS.values()}
        inactive = {
            name: why for name, why in present_settings.inactive.items() if name not in timings
        }
        present_settings = replace(present_settings, missing=missing, inactive=inactive)
        if MACHINE_HINT in self.state.get("frequency", {}).get("hints", ()):
            why = (
                "it responds like a machine, whose voltage follows an exciter and not a droop "
                "setting"
            )
            return present_settings.without("qv_droop_percent", Reason(Code.NOT_IN_LAW, why))
        return present_settings

    def plots(self) -> dict[str, Plain]:
        plots: dict[str, Plain] = {}
        for pool in self._pools:
            if plot := pool.state.get("picture"):
                if isinstance(pool.relation, GridSupport):
                    plots.setdefault(OLD_GRID_SUPPORT, {})[pool.relation.name] = plot
                else:
                    plots[pool.relation.name] = plot
        return plots

    def _unseen(self, relation: Relation) -> PresentSettings:
        """Why a relation has had no data."""
        names = relation.parameters
        if not {relation.input, relation.output} <= set(self.state.get("signals", ())):
            channels = {FREQUENCY: "frequency (or an angle)", VOLTAGE: "voltage_magnitude"}
            why = Reason(
                Code.MISSING_CHANNEL,
                f"it needs the channels {channels.get(relation.input, relation.input)} and "
                f"{channels.get(relation.output, relation.output)}",
            )
        else:
            modes = self.state["modes"]
            code = (
                {Mode.OFF: Code.OFF, Mode.AT_LIMIT: Code.AT_LIMIT}.get(modes[0], Code.OTHER_MODE)
                if len(modes) == 1
                else Code.OTHER_MODE
            )
            seen = " or ".join(mode.replace("at_limit", "at a limit") for mode in modes)
            why = Reason(
                code, f"it shows while the unit is {relation.mode}, and so far the unit was {seen}"
            )
        return PresentSettings(
            (), dict.fromkeys(names, why.text), {}, dict.fromkeys(names, why.code)
        )

    def _seen_by(self, relation: Relation, start_ns: int) -> Statistics:
        """Without spectra that lack its input, or moments that may be of the other mode."""
        whole = self._segment(start_ns)
        if Mode.FOLLOWING in self.state["modes"]:
            whole = whole.without_presumed(self.state["signals"])
        return replace(whole, spectra=[one for one in whole.spectra if relation.input in one.names])

    def _segment(self, start_ns: int) -> Statistics:
        if start_ns not in self._unpacked:
            payload = self._payloads[str(start_ns)]
            spectra = [packing.unpack_spectra(payload["spectra"])] if "spectra" in payload else []
            self._unpacked[start_ns] = Statistics(
                packing.unpack_means(payload["means"]), spectra, payload.get("other_clocks", ())
            )
        return self._unpacked[start_ns]


class SegmentStatistics(Examiner):
    name = "segment"
    pool = SegmentPool

    def applies(self, der: Der, channels: Collection[str]) -> bool:
        return bool(relations_of(der)) and not {POWER, REACTIVE}.isdisjoint(channels)

    def examine(self, der: Der, segment: Segment) -> Plain:
        statistics = examined(der, segment).statistics
        means = statistics.means
        means = means.part(
            slice(means.place_of(segment.start_ns), means.place_of(segment.start_ns + SEGMENT_NS))
        )
        if not len(means):
            return {}
        payload: Plain = {"means": packing.pack_means(means)}
        # Borrowed frames are counted by their own segment, which then has most of them.
        if statistics.spectra and segment.share >= 0.5:
            payload |= {
                "spectra": packing.pack_spectra(statistics.spectra[0]),
                "other_clocks": list(statistics.other_clocks),
            }
        return payload
