"""Show alerts in Prefect: a table on the flow run, and an event each for automations."""

import uuid
from collections.abc import Sequence

from prefect.artifacts import create_table_artifact
from prefect.events import Event, Resource
from prefect.events.clients import get_events_client
from prefect.utilities.asyncutils import run_coro_as_sync

from data_contracts.credentials import redact
from flows.common.json_text import json_ready
from flows.notify.delivery import Alert, Delivery, subject_of

ARTIFACT_KEY = "pcsindy-alerts"
_TABLE_COLUMNS = ("microgrid", "der", "kind", "message", "onset", "detected_at", "state")


def tell_prefect(workspace_id: str, alerts: Sequence[Alert]) -> Delivery:
    alerts = json_ready(list(alerts))
    try:
        run_coro_as_sync(_emit([_event(alert, workspace_id) for alert in alerts]))
        create_table_artifact(
            [{column: alert[column] for column in _TABLE_COLUMNS} for alert in alerts],
            key=ARTIFACT_KEY,
            description="New alerts",
        )
    except Exception as error:  # its HTTP and websocket clients share no narrower base
        return Delivery([], redact(str(error)))
    return Delivery([alert["alert_id"] for alert in alerts])


def _event(alert: Alert, workspace_id: str) -> Event:
    return Event(
        # A receiver can tell by this id that an interrupted run has sent the event again.
        id=uuid.uuid5(uuid.UUID(workspace_id), alert["alert_id"]),
        event=f"pcsindy.alert.{alert['kind']}",
        resource=Resource(
            {
                "prefect.resource.id": f"pcsindy.alert.{alert['alert_id']}",
                "prefect.resource.name": subject_of(alert),
                "pcsindy.microgrid": alert["microgrid"],
                "pcsindy.der": alert["der"] or "",
            }
        ),
        payload=alert,
    )


async def _emit(events: Sequence[Event]) -> None:
    # Unlike `emit_event`, which only queues, leaving this block waits for the server's receipt.
    async with get_events_client(reconnection_attempts=1) as client:
        for event in events:
            await client.emit(event)
