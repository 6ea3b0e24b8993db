"""Reads all that a replay of a microgrid's detectors needs, from the last checkpoint that holds.

Assessments, alerts, baselines and scores are a function of the windows, the segment statistics, the
settings, the recorded decisions and what an upgrade has carried over.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Microgrid
from data_contracts.fleet.schedule import schedule_of
from flows.common.batches import BatchStore, Tables
from flows.warehouse.archive.scales import Span, outdated_spans
from flows.warehouse.drift import checkpoints, history
from flows.warehouse.drift.decisions import Ruling, read_rulings
from flows.warehouse.drift.findings import Findings
from flows.warehouse.drift.handovers import read_handovers
from flows.warehouse.drift.history import LATEST_NS
from pcsindy_core.drift.handover import Handover
from pcsindy_core.drift.monitor import Decision, DriftRules, Monitor
from pcsindy_core.drift.replay import DerReplay
from pcsindy_core.drift.schedule import Schedule

# A pin comes with the windows of its period, and an accept or a handover with None.
_Decided = tuple[Decision | Handover, Iterable[Tables] | None]


@dataclass(frozen=True)
class Replay:
    """From the checkpoints at `position_ns` to the last window, which starts at `latest_ns`."""

    microgrid: str
    schedules: Mapping[str, Schedule]
    # By DER, the spans whose results rest on a rating or scale that was corrected since.
    outdated_ns: Mapping[str, Sequence[Span]]
    rules: DriftRules
    position_ns: int
    latest_ns: int
    states: Mapping[str, bytes]
    decisions: Mapping[str, Sequence[_Decided]]
    batches: Iterable[Tables]
    der_windows: int

    def findings(self) -> Iterator[Tables]:
        """This is the work, and it needs no warehouse."""
        findings = Findings(self.microgrid)
        replays = {der: self._replay_of(der, findings) for der in self.schedules}
        for batch in self.batches:
            yield findings.take()
            windows = history.observations_by_der(batch)
            segments = history.segments_by_der(batch, self.schedules)
            starts_ns = sorted(batch["windows"]["window_start_ns"].unique().to_pylist())
            for name, replay in replays.items():
                replay.take(starts_ns, windows.get(name, []), segments.get(name, []))
        for replay in replays.values():
            replay.finish()
        yield findings.take()

    def _replay_of(self, der: str, findings: Findings) -> DerReplay:
        schedule, memory = self.schedules[der], checkpoints.unpack(self.states.get(der))
        monitor = Monitor(schedule.at(self.position_ns), self.rules, memory)
        decisions = [
            (decision, None if period is None else history.der_observations(period, der))
            for decision, period in self.decisions[der]
        ]
        return DerReplay(
            monitor,
            schedule,
            self.position_ns,
            decisions,
            findings,
            lambda segment_ns: checkpoints.is_kept(segment_ns, self.latest_ns),
        )


def read_replay(
    connection: DuckDBPyConnection,
    microgrid: Microgrid,
    rules: DriftRules,
    changed_from_ns: int,
    store: BatchStore,
) -> Replay:
    name, outdated = microgrid.name, outdated_spans(connection, microgrid.name)
    schedules = {
        der.name: schedule_of(microgrid, der).with_outdated(outdated.get(der.name, []))
        for der in microgrid.ders
    }
    names = list(schedules)
    position_ns, states = checkpoints.resume(connection, name, names, changed_from_ns)
    spans, last_ns, der_windows = history.batches(connection, name, position_ns)

    def decided(ruling: Ruling) -> _Decided:
        decision, from_ns, _ = ruling
        if from_ns is None:
            return decision, None
        return decision, store(
            history.read_period(connection, name, from_ns, decision.effective_ns)
        )

    def batches() -> Iterator[Tables]:
        read_until_ns = position_ns
        for from_ns, before_ns in spans:
            # A window further, for a decision on the last of these windows.
            ahead_ns = min(before_ns + rules.window_ns, LATEST_NS)
            segments = history.read_segments(connection, name, read_until_ns, ahead_ns)
            yield segments | history.read_windows(connection, name, from_ns, before_ns)
            read_until_ns = ahead_ns

    rulings = read_rulings(connection, name, microgrid.core_ders())
    carried = read_handovers(connection, microgrid, rulings, position_ns, rules.window_ns)

    def in_order(der: str) -> list[_Decided]:
        due = [one for one in rulings[der] if one.decision.effective_ns >= position_ns]
        steps = list(map(decided, due))
        if der in carried:
            handover, sequence = carried[der]
            last = handover.effective_ns, sequence
            place = sum((one.decision.effective_ns, one.sequence) <= last for one in due)
            steps.insert(place, (handover, None))
        return steps

    return Replay(
        name,
        schedules,
        outdated,
        rules,
        position_ns,
        position_ns if last_ns is None else last_ns,
        states,
        {der: in_order(der) for der in names},
        store(batches()),
        der_windows,
    )
