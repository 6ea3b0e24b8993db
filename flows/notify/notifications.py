"""Tell each recipient of each alert once. A delivery that fails is tried again by the next run."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Fleet
from flows.common.health import Code, Finding
from flows.notify.chat_and_mail import addresses_of, send_alerts
from flows.notify.delivery import BUDGET_S, Alert, Delivery
from flows.notify.webhook import post_alerts
from flows.warehouse.archive.catalog import workspace_id
from flows.warehouse.database.connection import Warehouse
from flows.warehouse.drift import deliveries


class _Address(NamedTuple):
    key: str
    title: str
    deliver: Callable[[Sequence[Alert]], Delivery]


class _Recipient(NamedTuple):
    """It has been told of an alert once all of its addresses have."""

    key: str
    addresses: list[_Address]


def announce(warehouse: Warehouse, fleet: Fleet, notices: Sequence[Alert] = ()) -> list[Finding]:
    """Send new alerts and notices to Prefect, the webhook, chat and mail, and say what failed.

    Call it inside a flow run, if there is anything new.
    """
    microgrids = [microgrid.name for microgrid in fleet.microgrids]
    with warehouse.read() as connection:
        identity = workspace_id(connection)
    failures = []
    for recipient in _recipients(fleet, identity):
        with warehouse.read() as connection:
            due = deliveries.untold(connection, microgrids, recipient.key)
            due += deliveries.not_yet_told(connection, recipient.key, notices)
        left: set[str] = set()
        for address in recipient.addresses:
            with warehouse.read() as connection:
                alerts = deliveries.not_yet_told(connection, address.key, due)
            delivered, problem = address.deliver(alerts)
            _mark_told(warehouse, address.key, delivered)
            alerts = [alert for alert in alerts if alert["alert_id"] not in delivered]
            left |= {alert["alert_id"] for alert in alerts}
            if problem:
                failures += _not_delivered(alerts, address.title, problem)
        _mark_told(
            warehouse, recipient.key, [a["alert_id"] for a in due if a["alert_id"] not in left]
        )
    return failures


def take_new_alerts(connection: DuckDBPyConnection, microgrids: list[str]) -> list[Alert]:
    """Those that no run's summary has had. They count as reported from now on."""
    alerts = deliveries.untold(connection, microgrids, deliveries.SUMMARY)
    deliveries.mark_told(connection, deliveries.SUMMARY, [alert["alert_id"] for alert in alerts])
    return alerts


def _recipients(fleet: Fleet, identity: str) -> Iterator[_Recipient]:
    yield _Recipient("prefect", [_Address("prefect", "Prefect", partial(_tell_prefect, identity))])
    if url := fleet.drift.webhook_url:
        yield _Recipient("webhook", [_Address("webhook", "the webhook", partial(post_alerts, url))])
    for name, url in fleet.drift.notify_urls.items():
        key, title = f"notify:{name}", f"the recipient {name}"
        send = partial(send_alerts, url, deadline=time.monotonic() + BUDGET_S)
        several = [
            _Address(f"{key}:{one.key}", f"{one.title} of {title}", partial(send, address=one))
            for one in addresses_of(url)
        ]
        yield _Recipient(key, several or [_Address(key, title, send)])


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


def _not_delivered(alerts: Sequence[Alert], recipient: str, cause: str) -> list[Finding]:
    if not alerts:
        return [Finding(None, Code.DELIVERY_OWED, f"No alert can reach {recipient}: {cause}")]
    count = "1 alert" if len(alerts) == 1 else f"{len(alerts)} alerts"
    message = f"{count} did not reach {recipient}: {cause}. The next run tries again"
    microgrids = dict.fromkeys(alert["microgrid"] for alert in alerts)
    return [Finding(microgrid, Code.DELIVERY_OWED, message) for microgrid in microgrids]
