"""A microgrid's section of the report, and what the fleet's overview says of it."""

import json
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from data_contracts.fleet import Fleet, Microgrid
from flows.common.json_text import json_ready
from flows.report import history
from flows.report.der_view import DerView
from flows.report.history import Saved
from flows.report.rendering import render
from flows.report.samples import are_current, draw_samples
from flows.report.settings import Settings
from flows.report.tally import Tally
from flows.warehouse.database.connection import Warehouse
from flows.warehouse.output.report_queries import (
    MOST_CLOSED_ALERTS,
    Conclusions,
    Row,
    read_conclusions,
)
from pcsindy_core.drift.alerts import State
from pcsindy_core.results import Status
from pcsindy_core.signals import NS_PER_S


@dataclass(frozen=True)
class Summary:
    version: str
    name: str
    der_count: int
    # DERs of which nothing is known, and which so cannot raise an alert about their settings.
    unidentified: list[str]
    span_ns: list[int] = field(default_factory=list)
    windows: dict[str, int] = field(default_factory=dict)
    reasons: list[Row] = field(default_factory=list)
    open_alerts: list[Row] = field(default_factory=list)
    verdicts: list[Row] = field(default_factory=list)
    hints: list[Row] = field(default_factory=list)
    # How far the data have gone on since the charts of measurements were drawn.
    sample_age_ns: int = 0
    # Of its page and its section, which are drawn again if they are cut short or deleted.
    file_bytes: list[int | None] = field(default_factory=list)
    windows_by_der: dict[str, dict[str, int]] = field(default_factory=dict)

    def only(self, ders: Collection[str]) -> "Summary":
        """Of these DERs. What concerns the whole microgrid stays."""

        def own(rows: list[Row]) -> list[Row]:
            return [row for row in rows if not row["der"] or row["der"] in ders]

        counts = (Counter(self.windows_by_der.get(der)) for der in ders)
        return replace(
            self,
            der_count=len(ders),
            unidentified=[der for der in self.unidentified if der in ders],
            windows=sum(counts, Counter()),
            reasons=own(self.reasons),
            open_alerts=own(self.open_alerts),
            verdicts=own(self.verdicts),
            hints=own(self.hints),
        )

    def to_json(self) -> str:
        return json.dumps(vars(self))

    @classmethod
    def load(cls, path: Path, version: str) -> "Summary | None":
        """None if the file is absent, damaged or of another version."""
        try:
            fields = json.loads(path.read_bytes())
            return cls(**fields) if fields["version"] == version else None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None


@dataclass(frozen=True)
class _Results:
    """What was read of a microgrid that has windows."""

    tally: Tally
    conclusions: dict[str, Conclusions]
    alerts: list[Row]
    files: dict[str, Row]
    close_ups: dict[str, Tally]


def build_sections(
    warehouse: Warehouse,
    fleet: Fleet,
    microgrids: Sequence[Microgrid],
    versions: Mapping[str, str],
    saved: Mapping[str, Saved],
    sample_age_ns: int,
) -> Iterator[tuple[Summary, str]]:
    """Each microgrid's summary and HTML. Brings `saved` up to date."""
    # A run waits while the warehouse is open, so results are read first and drawn afterwards.
    read = _read(warehouse, fleet, microgrids, saved)
    for microgrid in microgrids:
        name, ders = microgrid.name, microgrid.core_ders()
        if name not in read:
            summary = Summary(versions[name], name, len(ders), [der.name for der in ders])
            yield summary, render("microgrid.html", microgrid=microgrid, tally=None)
            continue
        results, samples = read[name], saved[name].samples
        settings = [Settings(der, results.conclusions[der.name]) for der in ders]
        if samples is None or not are_current(samples, settings, results.tally, sample_age_ns):
            samples = draw_samples(warehouse, fleet, microgrid, settings, results.tally)
            saved[name].samples = samples
        views = {
            der: DerView(one, results.conclusions[der], results.tally, samples["ders"][der])
            for one in settings
            for der in [one.der.name]
        }
        summary, html = _section(fleet, microgrid, versions[name], results, views)
        age_ns = results.tally.timeline.last_ns - samples["last_ns"]
        yield replace(summary, sample_age_ns=age_ns), html


def _read(
    warehouse: Warehouse, fleet: Fleet, microgrids: Sequence[Microgrid], saved: Mapping[str, Saved]
) -> dict[str, _Results]:
    read = {}
    with warehouse.read() as connection:
        tallies = history.catch_up(connection, fleet, microgrids, saved)
        conclusions = read_conclusions(connection, [microgrid.name for microgrid in microgrids])
        for microgrid in microgrids:
            if tally := tallies.get(name := microgrid.name):
                own = {der.name: conclusions[name, der.name] for der in microgrid.ders}
                alerts = [alert for one in own.values() for alert in one.alerts]
                alerts.sort(key=lambda alert: (alert["state"] != State.OPEN, -alert["onset_ns"]))
                files = history.alert_files(connection, alerts, saved[name])
                near = history.close_ups(connection, fleet, alerts, tally, saved[name])
                read[name] = _Results(tally, own, alerts, files, near)
    return read


def _section(
    fleet: Fleet, microgrid: Microgrid, version: str, results: _Results, views: dict[str, DerView]
) -> tuple[Summary, str]:
    alerts = [_alert(alert, results, views[alert["der"]]) for alert in results.alerts]
    open_alerts = [alert for alert in alerts if alert["state"] == State.OPEN]
    timeline = results.tally.timeline
    span_ns = [timeline.first_ns, timeline.last_ns + round(fleet.window_s * NS_PER_S)]
    html = render(
        "microgrid.html",
        fleet=fleet,
        microgrid=microgrid,
        method=history.shown_method(fleet),
        tally=results.tally,
        span_ns=span_ns,
        open_alerts=open_alerts,
        closed_alerts=alerts[len(open_alerts) :],
        most_closed_alerts=MOST_CLOSED_ALERTS,
        views=sorted(views.values(), key=lambda view: not view.open_kinds),
    )
    summary = Summary(
        version,
        microgrid.name,
        len(views),
        [name for name, view in views.items() if not _is_monitored(view)],
        span_ns,
        sum((Counter(view.windows) for view in views.values()), Counter()),
        [row for view in views.values() for row in view.reasons],
        open_alerts,
        [
            {"der": name, **vars(row)}
            for name, view in views.items()
            for row in view.settings.rows
            if row.outcome
        ],
        [
            {"der": name, "text": text}
            for name, view in views.items()
            for text in view.settings.hints()
        ],
        windows_by_der={name: dict(view.windows) for name, view in views.items()},
    )
    return summary, html


def _is_monitored(view: DerView) -> bool:
    return Status.OK in view.windows or bool(view.settings.present or view.settings.plots())


def _alert(alert: Row, results: _Results, view: DerView) -> dict[str, Any]:
    close_up = results.close_ups.get(alert["alert_id"])
    shown = {key: alert[key] for key in ("der", "kind", "onset_ns", "state", "closed_at_ns")}
    shown |= {key: alert[key] for key in ("alert_id", "note", "handled_by")}
    shown |= {key: json_ready(alert[key]) for key in ("acknowledged_at", "muted_until")}
    shown["message"] = view.settings.headline(alert)
    shown["html"] = render(
        "alert.html",
        alert=alert | shown,
        view=view,
        files=results.files[alert["alert_id"]],
        figure=close_up and view.alert_figure(alert, close_up),
    )
    return shown
