"""Runs a flow as a subflow of a flow run that lives in another process."""

from typing import Any
from uuid import UUID, uuid4

from prefect import Flow, Task, get_client
from prefect.flow_engine import run_flow
from prefect.states import Pending


def run_as_subflow(flow: Flow[..., Any], parameters: dict[str, Any], parent_id: str) -> Any:
    """The flow's result. Its errors are raised here."""
    with get_client(sync_client=True) as client:
        # As in `run_deployment`, a task run in the parent stands for the subflow.
        link = client.create_task_run(
            Task(flow.fn, name=flow.name), UUID(parent_id), str(uuid4()), state=Pending()
        )
        flow_run = client.create_flow_run(
            flow,
            parameters=flow.serialize_parameters(parameters),
            parent_task_run_id=link.id,
            state=Pending(),
        )
    return run_flow(flow, flow_run=flow_run, parameters=parameters)
