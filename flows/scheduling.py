"""Scheduled reidentification: the flow that deployments run, and the loop that serves it."""

import json
import sys
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.states import Cancelled, Failed, State
from prefect.types.entrypoint import EntrypointType

from flows.common.errors import describe_error
from flows.common.summary_text import print_summary
from flows.common.terminal import print_note
from flows.runner import run_fleet
from flows.runtime.environment import configure_logging, set_default_environment
from flows.runtime.final_state import final_state
from flows.warehouse.database.workspace import WorkspaceBusyError


@flow(name="reidentify", persist_result=False)
def reidentify(
    fleet: str,
    workspace: str,
    workers: int = 1,
    scheduler: str | None = None,
    scratch: str | None = None,
) -> State[Any]:
    """Identify whatever is new in the fleet's archive.

    Args:
        fleet: The fleet file.
        workspace: The folder that holds the results.
        workers: Dask worker processes to start on this machine, if more than 1.
        scheduler: The address of a Dask cluster to use instead.
        scratch: A folder or fsspec URL that the cluster's workers share with the flow.
    """
    set_default_environment()
    configure_logging(verbose=False)
    try:
        summary = run_fleet(
            Path(fleet), Path(workspace), workers, scheduler=scheduler, scratch_url=scratch
        )
    except WorkspaceBusyError:
        return Cancelled(name="Skipped", message="Another run is using the workspace.")
    except Exception as error:
        print_note(f"error: {describe_error(error)}", style="red")
        raise
    print_summary(summary)
    state = final_state(summary, summary.headline, None)
    return Failed(message=state.message) if summary.unfinished else state


def serve(name: str, cron: str, parameters: dict[str, Any]) -> None:
    # One at a time: a run that comes due during another waits for it.
    reidentify.serve(
        name=name,
        cron=cron,
        parameters=parameters,
        limit=1,
        print_starting_message=False,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )


if __name__ == "__main__":
    # Under its real name, so that the deployment's entry point is not `__main__`.
    from flows import scheduling

    configure_logging(verbose=False)
    scheduling.serve(**json.loads(sys.argv[1]))
