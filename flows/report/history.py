"""What the report remembers of a microgrid between runs, and how it catches up."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Fleet, Microgrid
from flows.report.tally import Tally, Timeline
from flows.warehouse.drift.alert_files import source_files
from flows.warehouse.output.report_queries import Row, Span, bin_sums, changes_since, window_spans
from flows.warehouse.progress.changes import BEGINNING_NS
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.drift.alerts import State
from pcsindy_core.results import NOISE_AWARE, STLSQ
from pcsindy_core.signals import NS_PER_S

# New data make a run compute the last segments again, so those are not yet summed for good.
_UNSETTLED_NS = 3 * SEGMENT_NS
_CLOSE_UP_STEPS = 40
MOST_CLOSE_UPS = 8
MOST_LISTED_FILES = 20


@dataclass
class Saved:
    """Plain data, true of the warehouse as of `change_id` and of the settings in `inputs`."""

    inputs: str
    change_id: int = 0
    # Of the windows that start before `settled_ns`.
    tally: dict[str, Any] | None = None
    settled_ns: int = BEGINNING_NS
    # By alert: the files behind it, and the windows around it.
    files: dict[str, Row] = field(default_factory=dict)
    close_ups: dict[str, Row] = field(default_factory=dict)
    samples: dict[str, Any] | None = None

    @classmethod
    def load(cls, path: Path, inputs: str) -> "Saved":
        """Empty if the file is absent, damaged or made from other inputs."""
        try:
            fields = json.loads(path.read_bytes())
            return cls(**fields) if fields["inputs"] == inputs else cls(inputs)
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return cls(inputs)

    def to_json(self) -> str:
        return json.dumps(vars(self))


def shown_method(fleet: Fleet) -> str:
    return STLSQ if STLSQ in fleet.methods and NOISE_AWARE not in fleet.methods else NOISE_AWARE


def catch_up(
    connection: DuckDBPyConnection,
    fleet: Fleet,
    microgrids: Sequence[Microgrid],
    saved: Mapping[str, Saved],
) -> dict[str, Tally]:
    """The tally of all windows, for each microgrid that has any. Updates `saved`."""
    changes = changes_since(connection, {name: one.change_id for name, one in saved.items()})
    tallies = {name: _still_true(one, *changes[name]) for name, one in saved.items()}
    ders = {microgrid.name: [der.name for der in microgrid.ders] for microgrid in microgrids}
    found = window_spans(connection, [Span(n, ders[n], saved[n].settled_ns) for n in ders])
    # Where the newest windows are gone, only the warehouse knows which is now the last.
    emptied = [name for name in ders if name not in found and tallies[name]]
    for name in emptied:
        tallies[name], saved[name].settled_ns = None, BEGINNING_NS
    found |= window_spans(connection, [Span(name, ders[name], BEGINNING_NS) for name in emptied])

    spans, whole = [], {}
    for name, own in saved.items():
        own.tally = None
        if name in found:
            first_ns, last_ns = found[name]
            step_ns = round(fleet.step_s * NS_PER_S)
            whole[name] = tally = tallies[name] or Tally(Timeline(first_ns, last_ns, step_ns))
            tally.reach(last_ns)
            from_ns = own.settled_ns
            own.settled_ns = max(first_ns, last_ns - _UNSETTLED_NS - step_ns)
            spans.append(_binned(name, ders[name], from_ns, tally.timeline, own.settled_ns))
    for name, rows in bin_sums(connection, spans, shown_method(fleet)).items():
        whole[name].add(row for row in rows if row.is_settled)
        saved[name].tally = whole[name].as_plain()
        whole[name].add(row for row in rows if not row.is_settled)
    return whole


def _still_true(saved: Saved, change_id: int, changed_from_ns: int | None) -> Tally | None:
    """The saved tally without what has changed. Moves `settled_ns` back to where it now ends."""
    tally = Tally.from_plain(saved.tally) if saved.tally else None
    # The warehouse was put back from an older copy.
    if change_id < saved.change_id:
        changed_from_ns = BEGINNING_NS
    saved.change_id = change_id
    if changed_from_ns is not None:
        for kept in (saved.files, saved.close_ups):
            for key in [key for key, one in kept.items() if one["until_ns"] > changed_from_ns]:
                del kept[key]
        if changed_from_ns < saved.settled_ns:
            saved.samples = None
            if tally and changed_from_ns >= tally.timeline.first_ns + tally.timeline.bin_ns:
                saved.settled_ns = tally.forget_from(changed_from_ns)
            else:
                tally = None
    if tally is None:
        saved.settled_ns = BEGINNING_NS
    return tally


def _binned(
    microgrid: str, ders: list[str], from_ns: int, timeline: Timeline, settled_ns: int = 0
) -> Span:
    until_ns = timeline.last_ns + 1
    return Span(microgrid, ders, from_ns, until_ns, timeline.first_ns, timeline.bin_ns, settled_ns)


def alert_files(
    connection: DuckDBPyConnection, alerts: Iterable[Row], saved: Saved
) -> dict[str, Row]:
    """By alert, the `count` of the files that it rests on and the first `urls`."""
    known, saved.files = saved.files, {}
    for alert in alerts:
        files, until_ns = known.get(alert["alert_id"]), alert["detected_at_ns"]
        if files is None or files["until_ns"] != until_ns:
            urls = source_files(connection, alert["microgrid"], alert["onset_ns"], until_ns)
            files = {"until_ns": until_ns, "count": len(urls), "urls": urls[:MOST_LISTED_FILES]}
        saved.files[alert["alert_id"]] = files
    return saved.files


def close_ups(
    connection: DuckDBPyConnection,
    fleet: Fleet,
    alerts: Sequence[Row],
    whole: Tally,
    saved: Saved,
) -> dict[str, Tally]:
    """By open alert, the windows around it, which a long history would squeeze into one point."""
    known, saved.close_ups, found = saved.close_ups, {}, {}
    step_ns = whole.timeline.step_ns
    for alert in alerts[:MOST_CLOSE_UPS]:
        name = alert["alert_id"]
        onset_ns, detected_at_ns = alert["onset_ns"], alert["detected_at_ns"]
        if alert["state"] != State.OPEN:
            break
        if whole.timeline.windows_per_bin == 1:
            found[name] = whole
            continue
        steps_before = max(_CLOSE_UP_STEPS, (detected_at_ns - onset_ns) // step_ns)
        last_ns = min(detected_at_ns + _CLOSE_UP_STEPS * step_ns, whole.timeline.last_ns)
        first_ns = min(max(onset_ns - steps_before * step_ns, whole.timeline.first_ns), last_ns)
        if name not in known or known[name]["until_ns"] != last_ns + 1:
            tally = Tally(Timeline(first_ns, last_ns, step_ns))
            tally.reach(last_ns)
            span = _binned(alert["microgrid"], [alert["der"]], first_ns, tally.timeline)
            tally.add(bin_sums(connection, [span], shown_method(fleet))[span.microgrid])
            known[name] = {"until_ns": span.until_ns, "tally": tally.as_plain()}
        saved.close_ups[name] = known[name]
        found[name] = Tally.from_plain(known[name]["tally"])
    return found
