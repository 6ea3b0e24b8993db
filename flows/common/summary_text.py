"""Prints what a run did."""

import math
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence

from data_contracts.credentials import redact
from flows.common.summary import DerOverview, Problem, RunSummary
from flows.common.terminal import print_line, print_note, print_table, safe_text

_STATUSES = ("ok", "bad_data", "unexcited", "poor_fit")
OUTCOMES = {
    "differs": "differs",
    "agrees": "agrees",
    "not_exercised": "not yet exercised",
    "not_verified": "not verified",
}
_STYLES = {"differs": "bold red", "agrees": "green"}
_MOST_DERS = 25


def print_summary(summary: RunSummary) -> None:
    _print_ders(summary.ders)
    print_line(summary.headline)
    _print_alerts(summary)
    if summary.report:
        print_line(f"Report:    {summary.report}")
    if summary.data_docs:
        print_line(f"Data Docs: {summary.data_docs}")
    print_line(f"MLflow:    pcsindy ui --workspace {shlex.quote(str(summary.workspace))}")
    print_repairs(summary.repairs)
    for warning in summary.warnings:
        print_note(f"warning: {warning}", style="yellow")
    print_problems(summary.problems)


def print_repairs(repairs: Counter[str]) -> None:
    counts = [f"{name.replace('_', ' ')} {count:,}" for name, count in sorted((+repairs).items())]
    if counts:
        print_note(f"Repairs: {'; '.join(counts)}")


def print_problems(problems: Sequence[Problem]) -> None:
    for problem in problems:
        print_note(f"rejected: {problem.microgrid}: {redact(problem.message)}", style="red")


def _print_ders(ders: Sequence[DerOverview]) -> None:
    if not ders:
        return
    shown = sorted(ders, key=_ease)[:_MOST_DERS] if len(ders) > _MOST_DERS else ders
    rows = [row for der in shown for row in _setting_rows(der)]
    print_table(["Microgrid", "DER", "Setting", "Assessed", "Declared", "Verdict"], rows)
    rows = [(der.microgrid, der.der, _windows(der)) for der in shown]
    print_table(["Microgrid", "DER", "Windows"], rows)
    if len(shown) < len(ders):
        print_line(f"These are the {len(shown)} of {len(ders):,} DERs that most need a look.")
    outcomes = Counter(setting.outcome for der in ders for setting in der.settings)
    counts = [f"{words} {outcomes[name]:,}" for name, words in OUTCOMES.items() if outcomes[name]]
    if counts:
        print_line(f"Verdicts: {'; '.join(counts)}.")


def _ease(der: DerOverview) -> tuple[bool, bool, float]:
    """Lowest for a DER with a wrong setting, then with none assessed, then with few ok windows."""
    return (
        all(setting.outcome != "differs" for setting in der.settings),
        _is_assessed(der),
        der.windows.get("ok", 0) / sum(der.windows.values()),
    )


def _is_assessed(der: DerOverview) -> bool:
    return any(setting.value is not None for setting in der.settings)


def _windows(der: DerOverview) -> str:
    counts = ", ".join(f"{der.windows[name]:,} {name}" for name in _STATUSES if name in der.windows)
    is_telling = der.reason and not (_is_assessed(der) and "ok" in der.windows)
    return f"{counts}. {der.reason}" if is_telling else counts


def _setting_rows(der: DerOverview) -> Iterator[tuple[object, ...]]:
    names = (der.microgrid, der.der)
    # A settings file has dozens of labels that we do not verify; they are only counted.
    settings = [setting for setting in der.settings if not setting.is_label]
    if not settings:
        yield (*names, safe_text("none assessed yet", "yellow"))
    for setting in settings:
        found = declared = verdict = ""
        if setting.value is not None and setting.std_error is not None:
            unit = "" if setting.unit == "1" else setting.unit
            found = f"{_with_error(setting.value, setting.std_error)} {unit}"
        elif setting.has_stopped:
            found = "does not act"
        if setting.declared is not None:
            declared = f"{setting.declared:.5g}"
        if setting.outcome:
            verdict = ": ".join(filter(None, [OUTCOMES[setting.outcome], setting.detail]))
        style = _STYLES.get(setting.outcome or "", "")
        yield (*names, setting.title, found, declared, safe_text(verdict, style))
        names = ("", "")


def _with_error(value: float, std_error: float) -> str:
    """To the second digit of the error."""
    decimals = min(max(1 - math.floor(math.log10(std_error)), 0), 6) if std_error > 0 else 4
    return f"{value:.{decimals}f} ± {std_error:.{decimals}f}"


def _print_alerts(summary: RunSummary) -> None:
    print_line(f"Alerts: {len(summary.new_alerts)} new, {summary.open_alerts} open.")
    if summary.new_alerts:
        columns = ["microgrid", "der", "kind", "message"]
        rows = ([alert[column] for column in columns] for alert in summary.new_alerts)
        print_table(["Microgrid", "DER", "New alert", "What happened"], rows)
