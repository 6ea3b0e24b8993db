"""Prints what a run has changed, and what needs attention."""

import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from data_contracts.credentials import redact
from flows.common.summary import DerOverview, Problem, RunSummary, SettingChange
from flows.common.terminal import print_line, print_note, print_table, safe_text
from pcsindy_core.quantities import INTERVAL_HEADING, INTERVAL_MEANING

OUTCOMES = {
    "differs": "differs",
    "agrees": "agrees",
    "not_exercised": "not yet exercised",
    "not_verified": "not verified",
}
OUTCOME_STYLES = {"differs": "bold red", "agrees": "green"}
# Of each table. The report has the rest.
_MOST_ROWS = 20


def print_summary(summary: RunSummary) -> None:
    workspace = f"--workspace {shlex.quote(str(summary.workspace))}"
    _print_changes(summary.changes)
    _print_unassessed(summary.ders)
    _print_events(summary.new_events)
    _print_alerts(summary)
    print_line(summary.headline)
    _print_verdicts(summary.ders)
    listing = f" See: pcsindy alerts list {workspace}" * bool(summary.open_alerts)
    print_line(f"Alerts: {len(summary.new_alerts)} new, {summary.open_alerts} open.{listing}")
    if summary.report:
        print_line(f"Report:    {summary.report}")
    if summary.data_docs:
        print_line(f"Data Docs: {summary.data_docs}")
    print_line(f"MLflow:    pcsindy ui {workspace}")
    print_repairs(summary.repairs)
    for caution in summary.cautions:
        if caution in summary.unfinished:
            print_note(f"error: {caution}", style="red")
        else:
            print_note(f"warning: {caution}", style="yellow")
    print_problems(summary.problems)


def print_repairs(repairs: Counter[str]) -> None:
    counts = [f"{name.replace('_', ' ')} {count:,}" for name, count in sorted((+repairs).items())]
    if counts:
        print_note(f"Repairs: {'; '.join(counts)}")


def print_problems(problems: Sequence[Problem]) -> None:
    for problem in problems:
        print_note(f"rejected: {problem.microgrid}: {redact(problem.message)}", style="red")


def _print_capped(columns: Sequence[str], rows: Sequence[Sequence[object]], title: str) -> None:
    if rows:
        print_table(columns, rows[:_MOST_ROWS], title)
    if len(rows) > _MOST_ROWS:
        print_line(f"The report has {len(rows) - _MOST_ROWS:,} more.")


def _print_changes(changes: Sequence[SettingChange]) -> None:
    """First assessments are only counted, unless they are few."""
    shown = [one for one in changes if len(changes) <= _MOST_ROWS or not one.is_routine]
    columns = ["Microgrid", "DER", "Setting", f"Assessed {INTERVAL_HEADING}", "Declared", "Verdict"]
    _print_capped(columns, list(_change_rows(shown)), "What changed")
    if shown:
        print_line(INTERVAL_MEANING)
    if count := len(changes) - len(shown):
        print_line(f"{count:,}{' more' * bool(shown)} settings were assessed for the first time.")


def _change_rows(changes: Sequence[SettingChange]) -> Iterator[tuple[object, ...]]:
    last = None
    for change in changes:
        names, setting = (change.microgrid, change.der), change.setting
        found = setting.found or "unknown"
        if change.before and change.before.found != setting.found:
            found += f"\nwas {change.before.found}"
        declared = "" if setting.declared is None else f"{setting.declared:.5g}"
        verdict = ": ".join(filter(None, [OUTCOMES.get(setting.outcome or ""), setting.detail]))
        styled = safe_text(verdict, OUTCOME_STYLES.get(setting.outcome or "", ""))
        is_function = not setting.unit and not setting.is_known
        cells = (setting.title, "" if is_function else found, declared, styled)
        yield (*(("", "") if names == last else names), *cells)
        last = names


def _print_unassessed(ders: Sequence[DerOverview]) -> None:
    rows = [
        (der.microgrid, der.der, _windows(der))
        for der in ders
        if not any(setting.is_known for setting in der.settings)
    ]
    _print_capped(["Microgrid", "DER", "Windows"], rows, "No setting assessed yet")


def _windows(der: DerOverview) -> str:
    counts = ", ".join(f"{count:,} {status}" for status, count in sorted(der.windows.items()))
    return f"{counts}. {der.reason}" if der.reason else counts


def _print_verdicts(ders: Sequence[DerOverview]) -> None:
    outcomes = Counter(setting.outcome for der in ders for setting in der.settings)
    counts = [f"{words} {outcomes[name]:,}" for name, words in OUTCOMES.items() if outcomes[name]]
    if counts:
        print_line(f"Verdicts: {'; '.join(counts)}.")


def _print_events(events: Sequence[Mapping[str, Any]]) -> None:
    rows = []
    for event in events:
        parts = [
            event["extreme_hz"] and f"{event['before_hz']:.2f} to {event['extreme_hz']:.2f} Hz",
            event["oscillation_hz"] and f"oscillation at {event['oscillation_hz']:.2f} Hz",
            event["detail"],
            event["failed"] and f"{', '.join(event['failed'])} did not respond in full",
        ]
        start = f"{event['start']:%Y-%m-%d %H:%M:%S}"
        rows.append((event["microgrid"], start, event["kind"], "; ".join(filter(None, parts))))
    _print_capped(["Microgrid", "Start, UTC", "Event", "What happened"], rows, "New events")


def _print_alerts(summary: RunSummary) -> None:
    new_ids = {alert["alert_id"] for alert in summary.new_alerts}
    older = [alert for alert in summary.waiting_alerts if alert["alert_id"] not in new_ids]
    for title, alerts in (("New alerts", summary.new_alerts), ("Not yet acknowledged", older)):
        rows = [
            (one["microgrid"], one["der"], f"{one['kind']}\n{one['alert_id']}", one["message"])
            for one in alerts
        ]
        _print_capped(["Microgrid", "DER", "Alert and id", "What happened"], rows, title)
