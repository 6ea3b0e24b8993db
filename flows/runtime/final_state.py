"""Shows a run's summary in Prefect: as logs, an artifact, and the flow run's final state."""

from typing import Any

from prefect import get_run_logger
from prefect.artifacts import create_table_artifact
from prefect.states import Completed, State

from data_contracts.credentials import redact
from flows.common.summary import RunSummary

ARTIFACT_KEY = "pcsindy-rejections"
_PROBLEMS_IN_MESSAGE = 5
_PROBLEMS_LOGGED = 100


def log_summary(summary: RunSummary) -> None:
    """Write warnings and rejections to the flow run's log, and all rejections to an artifact."""
    logger = get_run_logger()
    for warning in summary.cautions:
        logger.warning(redact(warning))
    rows = [{"microgrid": one.microgrid, "cause": redact(one.message)} for one in summary.problems]
    for row in rows[:_PROBLEMS_LOGGED]:
        logger.error("Rejected in %s: %s", row["microgrid"], row["cause"])
    if rows:
        create_table_artifact(rows, key=ARTIFACT_KEY, description="Rejected files and microgrids")


def final_state(summary: RunSummary, headline: str, result: object) -> State[Any]:
    """`Completed` only for a clean run. Whoever has called the flow gets `result`."""
    rejections = [problem.message for problem in summary.problems]
    causes, name = summary.unfinished or rejections or summary.cautions, "Completed"
    if summary.unfinished:
        name = "Incomplete"
    elif causes:
        name = "CompletedWithRejections" if summary.problems else "CompletedWithWarnings"
    message = redact(" ".join([headline, *causes[:_PROBLEMS_IN_MESSAGE]]))
    return Completed(name=name, message=message, data=result)
