"""Which spans must be searched for events, and the stored frames to search."""

from dataclasses import dataclass, replace

import numpy as np
from duckdb import DuckDBPyConnection

from data_contracts.archive.blocks import Span, merged_spans
from data_contracts.contracts import check_windows
from data_contracts.fleet import Fleet, Microgrid
from data_contracts.fleet.contracts import contracts_of
from flows.common.hashing import digest
from flows.warehouse.archive.measurements import load_recordings
from flows.warehouse.progress import changes
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.events.detection import NEEDS_AFTER_NS, NEEDS_BEFORE_NS
from pcsindy_core.reasons import Code
from pcsindy_core.signals import NS_PER_S, Signals, WindowPlan

STAGE = "events"
# Raise these when the same measurements give other events, or the same events other responses.
DETECTION_VERSION, JUDGING_VERSION = 1, 1
# As in a chunk: about an hour of four DERs at 120 frames/s.
_MAX_FRAMES = 1_800_000


@dataclass(frozen=True)
class Due:
    """Events that start in `spans` are found anew, and those from `judge_from_ns` on judged."""

    microgrid: Microgrid
    spans: list[Span]
    judge_from_ns: int
    change: changes.Change | None
    hashes: tuple[str, str]


def read_due(connection: DuckDBPyConnection, fleet: Fleet) -> list[Due]:
    """Of the microgrids whose windows or settings have changed."""
    unseen, due = changes.unseen_changes(connection, STAGE), []
    query = "SELECT microgrid, detection_hash, judging_hash, run_id FROM event_progress"
    progress = {name: rest for name, *rest in connection.sql(query).fetchall()}
    for microgrid in fleet.microgrids:
        detection = digest([DETECTION_VERSION, fleet.events.min_change_hz])
        declared = microgrid.model_dump(mode="json", exclude={"sources", "tags"})
        judging = digest([JUDGING_VERSION, declared, sorted(fleet.methods), fleet.window_s])
        found_with, judged_with, run_id = progress.get(microgrid.name, ("", "", 0))
        change = unseen.get(microgrid.name)
        if found_with != detection:
            spans = _spans(connection, microgrid, changes.BEGINNING_NS, 0)
        elif change:
            spans = _spans(connection, microgrid, change.from_ns, run_id)
        elif judged_with != judging:
            spans = []
        else:
            continue
        from_ns = change.from_ns if change and judged_with == judging else changes.BEGINNING_NS
        due.append(Due(microgrid, spans, from_ns, change, (detection, judging)))
    return due


def _spans(
    connection: DuckDBPyConnection, microgrid: Microgrid, from_ns: int, after_run: int
) -> list[Span]:
    """What the files and windows of later runs can reach, in pieces that fit in memory."""
    stored = connection.execute(
        "SELECT first_ns, last_ns, rate_hz, run_id FROM readings JOIN spans USING (reading_id) "
        "WHERE microgrid = ? AND state = 'stored' AND last_ns >= ?",
        [microgrid.name, from_ns - NEEDS_BEFORE_NS],
    ).fetchall()
    if not stored:
        return []
    firsts_ns, lasts_ns, rates_hz, _ = zip(*stored, strict=True)
    first_ns, last_ns, rate_hz = min(firsts_ns), max(lasts_ns), max(rates_hz)
    # Windows may leave gaps, and an edit of the fleet file changes windows but no file.
    numbers = connection.execute(
        f"SELECT DISTINCT floor(window_start_ns / {SEGMENT_NS})::BIGINT FROM windows "
        "WHERE microgrid = ? AND window_start_ns >= ? AND run_id > ?",
        [microgrid.name, max(from_ns, first_ns - SEGMENT_NS), after_run],
    ).fetchall()
    changed = [(number * SEGMENT_NS, (number + 1) * SEGMENT_NS) for (number,) in numbers]
    changed += [row[:2] for row in stored if row[3] > after_run]
    reached = [(one - NEEDS_AFTER_NS, end + NEEDS_BEFORE_NS) for one, end in changed]
    longest_s = _MAX_FRAMES / (len(microgrid.ders) * max(rate_hz, 5.0))
    piece_ns = max(round(longest_s * NS_PER_S), 2 * NEEDS_BEFORE_NS)
    return [
        (start_ns, min(start_ns + piece_ns, end_ns, last_ns + 1))
        for begin_ns, end_ns in merged_spans(reached)
        for start_ns in range(max(begin_ns, first_ns), min(end_ns, last_ns + 1), piece_ns)
    ]


def mark_done(connection: DuckDBPyConnection, due: Due, run_id: int) -> None:
    name = due.microgrid.name
    before = connection.execute(
        "DELETE FROM event_progress WHERE microgrid = ? RETURNING alerts_from_ns", [name]
    ).fetchone()
    connection.execute(
        "INSERT INTO event_progress VALUES (?, ?, ?, ?, ?)",
        [name, *due.hashes, run_id, before and before[0]],
    )
    if due.change:
        changes.mark_seen(connection, STAGE, name, due.change)


def load_signals(
    connection: DuckDBPyConnection, fleet: Fleet, microgrid: Microgrid, span: Span
) -> dict[str, Signals]:
    """The usable frames that decide the events of a span.

    A disturbance may break a contract, so rejected windows count, unless a unit is wrong in them.
    """
    first_ns, end_ns = span[0] - NEEDS_BEFORE_NS, span[1] + NEEDS_AFTER_NS
    recordings = load_recordings(connection, microgrid, first_ns, end_ns)
    no_windows = WindowPlan(np.empty(0, np.int64), fleet.window_s, 0)
    ders = [der for der in microgrid.core_ders() if der.name in recordings]
    signals = check_windows(ders, recordings, no_windows, contracts_of(microgrid)).signals
    wrong = connection.execute(
        "SELECT der, list(window_start_ns) FROM windows WHERE microgrid = ? AND reason_code = ? "
        "AND window_start_ns BETWEEN ? AND ? GROUP BY der",
        [microgrid.name, Code.SCALE.value, first_ns, end_ns],
    ).fetchall()
    window_ns = round(fleet.window_s * NS_PER_S)
    for name, starts_ns in (row for row in wrong if row[0] in signals):
        signals[name] = _without(signals[name], [(t, t + window_ns) for t in starts_ns])
    return signals


def _without(signals: Signals, spans: list[Span]) -> Signals:
    hidden = np.ones(signals.frame_count)
    for first, end in signals.first_frames(np.array(spans)).clip(0):
        hidden[first:end] = np.nan
    return replace(signals, channels={name: x * hidden for name, x in signals.channels.items()})
