"""`pcsindy status`."""

import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from flows.cli.options import DEFAULT_WORKSPACE, WorkspaceOption
from flows.common.health import Code, Finding, SiteHealth, time_text
from flows.common.summary import EXIT_UNHEALTHY
from flows.common.terminal import print_json, print_line, print_table, safe_text

_OWED = {
    Code.TRACKING_OWED: "tracking",
    Code.PUBLISHING_OWED: "publishing",
    Code.REPORT_OWED: "report",
    Code.DELIVERY_OWED: "delivery",
}
_MOST_NAMED = 5


def status(
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
) -> None:
    """Show whether data arrive and runs finish. Exits with 5 if not; an open alert is no fault."""
    from flows.runtime.status_file import current_health

    (health, is_running), now_s = current_health(workspace.absolute()), time.time()
    names: list[str | None] = [site.microgrid for site in health.sites]
    problems = [
        problem._replace(microgrid=name)
        for problem in health.problems(now_s)
        for name in ([problem.microgrid] if problem.microgrid else names or [None])
    ]
    by_site = defaultdict(list)
    for problem in problems:
        by_site[problem.microgrid].append(problem)
    answer = {
        "healthy": not problems,
        "running": is_running,
        "last_run": _time(health.last_run_s),
        "problems": [problem._asdict() for problem in problems],
        "microgrids": [_site(site, by_site[site.microgrid], now_s) for site in health.sites],
    }
    if as_json:
        print_json(answer)
    else:
        _print_sites(answer["microgrids"])
        _print_problems(problems)
        last = (
            f"The last run ended at {answer['last_run']}"
            if health.last_run_s
            else "No run has ended"
        )
        print_line(last + ", and one is active" * is_running + ".")
    raise typer.Exit(EXIT_UNHEALTHY if problems else 0)


def register(app: typer.Typer) -> None:
    app.command()(status)


def _time(time_s: float | None) -> str | None:
    return None if time_s is None else time_text(time_s)


def _site(site: SiteHealth, problems: Sequence[Finding], now_s: float) -> dict[str, Any]:
    sources = [
        {
            "path": source.path,
            "data_until": _time(source.data_until_s),
            "last_arrival": _time(None if source.data_until_s is None else source.grew_at_s),
        }
        for source in site.sources
    ]
    latest = {
        key: max(filter(None, (source[key] for source in sources)), default=None)
        for key in ("data_until", "last_arrival")
    }
    return {
        "microgrid": site.microgrid,
        "healthy": not problems,
        "in_service": site.is_in_service(now_s),
        **latest,
        "units": site.units,
        "silent_units": [
            {"der": unit.der, "since": time_text(unit.since_s), "reason": unit.reason}
            for unit in site.silent_units
        ],
        "rejected": [one.message for one in problems if one.code == Code.INPUT_REJECTED],
        "owed": [work for code, work in _OWED.items() if any(p.code == code for p in problems)],
        "open_alerts": site.open_alerts,
        "sources": sources,
    }


def _print_sites(sites: Any) -> None:
    rows = (
        [
            safe_text(site["microgrid"], "" if site["healthy"] else "red"),
            site["data_until"] or "no data",
            site["last_arrival"],
            site["open_alerts"],
            _remarks(site),
        ]
        for site in sorted(sites, key=lambda site: site["healthy"])
    )
    print_table(["Microgrid", "Data until", "Last came", "Alerts", "State"], rows)


def _remarks(site: dict[str, Any]) -> str:
    silent = _some([unit["der"] for unit in site["silent_units"]])
    remarks = [
        "out of service" * (not site["in_service"]),
        silent and f"silent: {silent}",
        site["rejected"] and f"{len(site['rejected']):,} rejected",
        site["owed"] and f"owed: {', '.join(site['owed'])}",
    ]
    return "; ".join(filter(None, ["ok" if site["healthy"] else "problem", *remarks]))


def _some(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {rest:,} more" * (rest > 0)


def _print_problems(problems: Sequence[Finding]) -> None:
    microgrids = defaultdict(list)
    for problem in problems:
        microgrids[problem.message].append(problem.microgrid or "the fleet")
    for message, names in microgrids.items():
        print_line(f"problem: {_some(names)}: {message}", style="red")
    if not problems:
        print_line("Healthy.", style="green")
