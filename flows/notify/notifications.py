"""Tell each recipient of each alert once. A delivery that fails is tried again by the next run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from data_contracts.fleet import Fleet
from flows.notify.chat_and_mail import send_alerts
from flows.notify.delivery import Alert, Delivery
from flows.notify.webhook import post_alerts
from flows.warehouse.archive.catalog import workspace_id
from flows.warehouse.database.connection import Warehouse
from flows.warehouse.drift import deliveries


@dataclass(frozen=True)
class Announcement:
    """Alerts that no earlier run has reported, how many are open, and deliveries that failed."""

    new_alerts: list[Alert]
    open_alerts: int
    warnings: list[str]


class _Recipient(NamedTuple):
    key: str
    title: str
    deliver: Callable[[Sequence[Alert]], Delivery]


def announce(warehouse: Warehouse, fleet: Fleet) -> Announcement:
    """Send new alerts to Prefect, the webhook, chat and mail. Call it inside a flow run."""
    microgrids = [microgrid.name for microgrid in fleet.microgrids]
    with warehouse.read() as connection:
        new_alerts = deliveries.untold(connection, microgrids, "summary")
        open_alerts = deliveries.count_open(connection, microgrids)
        waiting = [
            (recipient, deliveries.untold(connection, microgrids, recipient.key))
            for recipient in _recipients(fleet, workspace_id(connection))
        ]
    warnings = []
    for recipient, alerts in waiting:
        delivered, problem = recipient.deliver(alerts)
        _mark_told(warehouse, recipient.key, delivered)
        if problem:
            warnings.append(_not_delivered(len(alerts) - len(delivered), recipient.title, problem))
    _mark_told(warehouse, "summary", [alert["alert_id"] for alert in new_alerts])
    return Announcement(new_alerts, open_alerts, warnings)


def _recipients(fleet: Fleet, identity: str) -> Iterator[_Recipient]:
    yield _Recipient("prefect", "Prefect", partial(_tell_prefect, identity))
    if url := fleet.drift.webhook_url:
        yield _Recipient("webhook", "the webhook", partial(post_alerts, url))
    for name, url in fleet.drift.notify_urls.items():
        yield _Recipient(f"notify:{name}", f"the recipient {name}", partial(send_alerts, url))


def _tell_prefect(identity: str, alerts: Sequence[Alert]) -> Delivery:
    if not alerts:
        return Delivery([])
    # Imported here, since a run with nothing to do does not load Prefect.
    from flows.notify.prefect_alerts import tell_prefect

    return tell_prefect(identity, alerts)


def _mark_told(warehouse: Warehouse, recipient: str, alert_ids: Sequence[str]) -> None:
    if alert_ids:
        with warehouse.write() as connection:
            deliveries.mark_told(connection, recipient, alert_ids)


def _not_delivered(count: int, recipient: str, cause: str) -> str:
    if not count:
        return f"No alert can reach {recipient}: {cause}"
    alerts = "1 alert" if count == 1 else f"{count} alerts"
    return f"{alerts} did not reach {recipient}: {cause}. The next run tries again"
