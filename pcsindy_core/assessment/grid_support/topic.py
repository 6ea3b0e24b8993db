"""The topic and its pool."""

from collections.abc import Collection
from functools import partial

import numpy as np

from pcsindy_core.assessment.grid_support.blocks import pack_stretch, support_signals, unpack
from pcsindy_core.assessment.grid_support.function_pool import FunctionPool
from pcsindy_core.assessment.grid_support.picture import picture_of
from pcsindy_core.assessment.grid_support.standing import standing_of
from pcsindy_core.assessment.grid_support.trace import NO_POWER_PU, SIGNALS, Trace, trace_of
from pcsindy_core.assessment.records import Assessment, Evidence, Plain, Standing
from pcsindy_core.assessment.stretches import Stretch
from pcsindy_core.assessment.topic import Pool, Topic
from pcsindy_core.devices.grid_support import FUNCTIONS, Function
from pcsindy_core.devices.law import Values
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.results import Status
from pcsindy_core.signals import Der

POWERS = ("active_power", "reactive_power")


class GridSupportPool(Pool):
    """Traces and curves are in pu of the unit's rating, and settings on the DER's base."""

    def __init__(self, der: Der, min_change: float, state: Plain) -> None:
        super().__init__(der, min_change, state)
        self._payloads: Plain = state.setdefault("stretches", {})
        self._traces: dict[int, dict[str, Trace]] = {}
        self._pools = [
            FunctionPool(
                function,
                der,
                min_change,
                state.setdefault(name, {}),
                partial(self._trace_at, function),
            )
            for name, function in FUNCTIONS.items()
        ]

    def take(self, evidence: Evidence) -> list[Assessment]:
        start_ns = evidence.stretch_start_ns
        self._payloads[str(start_ns)] = evidence.payload
        shown = self._traces_at(start_ns)
        closed = [
            row
            for pool in self._pools
            if pool.function.name in shown
            for row in pool.take(start_ns)
        ]
        kept = {start_ns for pool in self._pools for start_ns in pool.kept}
        for stale_ns in {*map(int, self._payloads)} - kept:
            del self._payloads[str(stale_ns)]
            self._traces.pop(stale_ns, None)
        return closed

    def standing(self) -> Standing:
        parts = [standing_of(pool, self.der) for pool in self._pools]
        return Standing(
            parts[0].assessments + parts[1].assessments,
            {**parts[0].missing, **parts[1].missing},
            {**parts[0].inactive, **parts[1].inactive},
        )

    def picture(self) -> Plain:
        pictures = {pool.function.name: picture_of(pool, self.der) for pool in self._pools}
        return {name: picture for name, picture in pictures.items() if picture}

    def _trace_at(self, function: Function, start_ns: int) -> Trace:
        return self._traces_at(start_ns)[function.name]

    def _traces_at(self, start_ns: int) -> dict[str, Trace]:
        if start_ns not in self._traces:
            channels = {name: unpack(one) for name, one in self._payloads[str(start_ns)].items()}
            for name in channels.keys() & POWERS:
                channels[name] = channels[name].on_base(self.der.rating_pu)
            traces = {name: trace_of(one, start_ns, channels) for name, one in FUNCTIONS.items()}
            self._traces[start_ns] = {name: trace for name, trace in traces.items() if trace}
        return self._traces[start_ns]


class GridSupport(Topic):
    name = "grid_support"
    pool = GridSupportPool

    def applies(self, der: Der, channels: Collection[str]) -> bool:
        if (der.kind, der.measured_at) != ("gfl", "terminal"):
            return False
        signals = support_signals(dict.fromkeys(channels, np.zeros(2)), 1, 0)
        return any(signals.keys() >= set(needed) for needed in SIGNALS.values())

    def examine(self, der: Der, stretch: Stretch) -> Plain:
        return pack_stretch(stretch, der.nominal_frequency_hz)

    def window_statuses(
        self, der: Der, windows: Values, rate_hz: float
    ) -> list[tuple[Status, Reason]]:
        """No window has a model of its own. One is ok if it adds to the evidence."""
        powers = [windows[name] for name in POWERS if name in windows]
        sizes = [np.abs(np.nan_to_num(power).mean(axis=1)) for power in powers]
        running = Status.OK, Reason(Code.POOLED_ONLY, "grid support is assessed over many windows")
        idle = Status.UNEXCITED, Reason(Code.OFF, "the unit gives no power")
        return [
            running if size > NO_POWER_PU * der.rating_pu else idle
            for size in np.max(sizes, axis=0)
        ]
