"""The child process of the Python API: a line of JSON arguments in, a file with the answer out."""

import json
import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from data_contracts.credentials import redact
from flows.cli.options import check_workers
from flows.common.errors import describe_error
from flows.common.json_text import to_json
from flows.common.period import parse_period
from flows.runtime.environment import configure_logging, set_default_environment
from pcsindy_core.errors import UsageError


def run(
    fleet: str,
    workspace: str,
    start: str | None,
    end: str | None,
    workers: int,
    scheduler: str | None,
    scratch: str | None,
    caller_id: str | None,
) -> dict[str, Any]:
    from flows.runner import run_fleet

    period, paths = parse_period(start, end), (Path(fleet), Path(workspace))
    check_workers(workers, scheduler)
    summary = run_fleet(
        *paths,
        workers,
        period=period,
        scheduler=scheduler,
        scratch_url=scratch,
        parent_id=caller_id,
    )
    return {
        "files_read": summary.files_read,
        "windows_computed": summary.windows_computed,
        "new_alerts": summary.new_alerts,
        "problems": [(one.microgrid, redact(one.message)) for one in summary.problems],
        "warnings": summary.cautions,
        "unfinished": summary.unfinished,
        "report": summary.report,
    }


def publish(workspace: str) -> None:
    from flows.warehouse.database.workspace import Workspace
    from flows.warehouse.output.publishing import publish_results

    found = Workspace.existing(Path(workspace))
    with found.locked():
        publish_results(found.warehouse, found.results_dir)


def predict(**arguments: Any) -> dict[str, Any]:
    from flows.cli.predicting import predict_in_workspace

    return predict_in_workspace(**arguments)


def handle_alerts(**arguments: Any) -> None:
    from flows.cli.alert_actions import handle

    handle(**arguments)


_JOBS: dict[str, Callable[..., object]] = {
    "run": run,
    "publish": publish,
    "handle_alerts": handle_alerts,
    "predict": predict,
}


def _stop_with_caller() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


def main(job: str, answer_path: str) -> None:
    set_default_environment()
    configure_logging(verbose=False)
    arguments = json.loads(sys.stdin.readline())
    # Unwind as on Ctrl-C, so that servers stop and the warehouse closes.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.Thread(target=_stop_with_caller, daemon=True).start()
    try:
        answer = {"result": _JOBS[job](**arguments)}
    except Exception as error:
        answer = {"error": describe_error(error), "is_usage": isinstance(error, UsageError)}
    except KeyboardInterrupt:
        sys.exit(130)
    Path(answer_path).write_text(to_json(answer), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
