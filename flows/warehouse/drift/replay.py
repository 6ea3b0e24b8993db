"""Replays a microgrid's detectors, which gives its assessments, alerts, baselines and scores.

They are a function of the windows, the evidence, the settings, the recorded decisions and what an
upgrade has carried over. After a change the detectors are replayed from the last checkpoint before
it, so how the data arrived cannot matter.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Microgrid
from flows.common.batches import Carrier, Tables
from flows.warehouse.drift import checkpoints, history
from flows.warehouse.drift.decisions import Ruling, read_rulings
from flows.warehouse.drift.findings import Findings
from flows.warehouse.drift.handovers import read_handovers
from flows.warehouse.drift.history import LATEST_NS
from pcsindy_core.assessment.records import SegmentRow
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.drift.handover import Handover, take_over
from pcsindy_core.drift.monitor import Decision, DriftRules, Monitor
from pcsindy_core.drift.observations import Observation
from pcsindy_core.signals import Der

# A pin comes with the windows of its period, and an accept or a handover with None.
_Decided = tuple[Decision | Handover, Iterable[Tables] | None]


@dataclass(frozen=True)
class Replay:
    """From the checkpoints at `position_ns` to the last window, which starts at `latest_ns`."""

    microgrid: str
    ders: Sequence[Der]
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
        replays = {der.name: _DerReplay(self, der, findings) for der in self.ders}
        for batch in self.batches:
            yield findings.take()
            windows = history.observations_by_der(batch)
            evidence = history.evidence_by_der(batch, self.ders)
            for name, replay in replays.items():
                replay.take(windows.get(name, []), evidence.get(name, []))
        for replay in replays.values():
            replay.finish()
        yield findings.take()


def read_replay(
    connection: DuckDBPyConnection,
    microgrid: Microgrid,
    rules: DriftRules,
    changed_from_ns: int,
    carry: Carrier,
) -> Replay:
    name, ders = microgrid.name, microgrid.core_ders()
    names = [der.name for der in ders]
    position_ns, states = checkpoints.resume(connection, name, names, changed_from_ns)
    spans, last_ns, der_windows = history.batches(connection, name, position_ns)

    def decided(ruling: Ruling) -> _Decided:
        decision, from_ns, _ = ruling
        if from_ns is None:
            return decision, None
        return decision, carry(
            history.read_period(connection, name, from_ns, decision.effective_ns)
        )

    def batches() -> Iterator[Tables]:
        read_until_ns = position_ns
        for from_ns, before_ns in spans:
            # A window further, for a decision on the last of these windows.
            ahead_ns = min(before_ns + rules.window_ns, LATEST_NS)
            evidence = history.read_evidence(connection, name, read_until_ns, ahead_ns)
            yield evidence | history.read_windows(connection, name, from_ns, before_ns)
            read_until_ns = ahead_ns

    rulings = read_rulings(connection, name, ders)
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
        ders,
        rules,
        position_ns,
        position_ns if last_ns is None else last_ns,
        states,
        {der: in_order(der) for der in names},
        carry(batches()),
        der_windows,
    )


class _DerReplay:
    """Gives one DER's monitor its windows, evidence and decisions, in their one fixed order."""

    def __init__(self, replay: Replay, der: Der, findings: Findings) -> None:
        memory = checkpoints.unpack(replay.states.get(der.name))
        self._monitor, self._findings = Monitor(der, replay.rules, memory), findings
        self._decisions = deque(replay.decisions[der.name])
        self._evidence: deque[SegmentRow] = deque()
        self._position_ns, self._latest_ns = replay.position_ns, replay.latest_ns
        self._weighed_until_ns = self._position_ns

    def take(self, windows: Iterable[Observation], evidence: Iterable[SegmentRow]) -> None:
        self._evidence += evidence
        for window in windows:
            segment_ns = window.start_ns // SEGMENT_NS * SEGMENT_NS
            if segment_ns > self._position_ns:
                self._enter(segment_ns)
            self._decide(window.start_ns)
            scores = self._monitor.observe(window)
            self._findings.add_scores(self._monitor.der.name, window.start_ns, scores)

    def finish(self) -> None:
        self._decide(LATEST_NS)
        self._weigh(LATEST_NS)
        self._findings.add_conclusions(self._monitor)

    def _enter(self, segment_ns: int) -> None:
        self._decide(segment_ns - 1)
        self._weigh(segment_ns)
        self._position_ns = segment_ns
        is_clean = self._weighed_until_ns <= segment_ns
        if is_clean and checkpoints.is_kept(segment_ns, self._latest_ns):
            self._findings.add_checkpoint(self._monitor, segment_ns)

    def _weigh(self, before_ns: int) -> None:
        """Take the evidence of the segments that start before this time."""
        while self._evidence and self._evidence[0].stretch_start_ns < before_ns:
            self._monitor.weigh(self._evidence.popleft())
        self._weighed_until_ns = max(self._weighed_until_ns, before_ns)

    def _decide(self, until_ns: int) -> None:
        while self._decisions and self._decisions[0][0].effective_ns <= until_ns:
            decision, period = self._decisions.popleft()
            # Whoever decided had seen the evidence of every segment that the last window is in.
            self._weigh(decision.effective_ns - 1 + self._monitor.rules.window_ns)
            if isinstance(decision, Handover):
                take_over(self._monitor, decision)
                self._findings.start_afresh(self._monitor.der.name)
            elif period is None:
                self._monitor.accept(decision)
            else:
                windows = history.der_observations(period, self._monitor.der.name)
                self._monitor.pin(decision, windows)
