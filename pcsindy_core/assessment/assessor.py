"""Turn one DER's evidence, in order of time, into assessments."""

import json
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from pcsindy_core.assessment.estimate_pool import OldEstimatePool
from pcsindy_core.assessment.interfaces import Pool
from pcsindy_core.assessment.records import Assessment, Plain, PresentSettings, SegmentRow
from pcsindy_core.assessment.registry import POOLED_WITH, POOLS
from pcsindy_core.assessment.segment_statistics import SegmentPool
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.devices import device_for
from pcsindy_core.signals import Der


class Assessor:
    """One made from the `state` of another goes on exactly as that one would."""

    def __init__(self, der: Der, min_change: float, state: Plain | None = None) -> None:
        self.der, self.min_change = der, min_change
        self.state = {} if state is None else state
        self._closed: list[Assessment] = []
        self._pools: dict[str, Pool] = {}
        for topic in self.state:
            self._pool(topic)

    def take(self, evidence: SegmentRow) -> list[Assessment]:
        """Returns the assessments that this evidence closes."""
        pool = self._pool(POOLED_WITH.get(evidence.topic, evidence.topic))
        closed = pool.take(evidence)
        for old in (one for one in self._pools.values() if isinstance(one, OldEstimatePool)):
            if isinstance(pool, SegmentPool):
                closed += old.give_way(
                    pool.present_settings(), evidence.stretch_start_ns + SEGMENT_NS
                )
        self._closed += closed
        return closed

    def present_settings(self, topic: str | None = None) -> PresentSettings:
        """On one topic, or on all."""
        own = (None, POOLED_WITH.get(topic or "", topic))
        return PresentSettings.joined(
            [
                pool.present_settings()
                for name, pool in self._pools.items()
                if topic is None or name in own
            ]
        )

    def assessments(self) -> list[Assessment]:
        """Those that this assessor has closed and those still open, in every customary unit."""
        rows = [*self._closed, *self.present_settings().assessments]
        rows += [
            replace(row, parameter=name, value=factor * row.value, std_error=factor * row.std_error)
            for name, (source, factor) in device_for(self.der).restatements.items()
            for row in rows
            if row.parameter == source
        ]
        return sorted(rows, key=lambda row: (row.parameter, row.span_start_ns))

    def plots(self) -> dict[str, Plain]:
        """By subject, what the report needs to draw it."""
        return {name: one for pool in self._pools.values() for name, one in pool.plots().items()}

    def _pool(self, topic: str) -> Pool:
        if topic not in self._pools:
            state = self.state.setdefault(topic, {})
            self._pools[topic] = POOLS[topic](self.der, self.min_change, state)
        return self._pools[topic]


def rows_in_order(table: pd.DataFrame) -> list[SegmentRow]:
    """One DER's rows of `Results.evidence`, in the order in which pools must take them."""
    table = table.sort_values(["stretch_start_ns", "topic"])
    columns = (table[name].tolist() for name in ("topic", "stretch_start_ns", "payload_json"))
    return [SegmentRow(topic, t, json.loads(text)) for topic, t, text in zip(*columns, strict=True)]


def assess(der: Der, evidence: Iterable[SegmentRow], min_change: float = 0.02) -> Assessor:
    """An assessor that has taken all of a DER's evidence."""
    assessor = Assessor(der, min_change)
    for one in evidence:
        assessor.take(one)
    return assessor
