"""Send alerts through Apprise, which knows each service's payload. Several share a message."""

import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from flows.common.hashing import digest
from flows.common.json_text import iso_time
from flows.notify.delivery import BUDGET_S, Alert, Delivery, headline, nothing_logged
from flows.notify.service_urls import expansions, unset_variable

_BETWEEN_ALERTS = "\n\n"


class Address(NamedTuple):
    """One of several that a URL names. `target` is as Apprise holds it."""

    key: str
    title: str
    target: Any


def addresses_of(url: str) -> list[Address]:
    """Empty if it has only one. Apprise reports a failure for all if any one of them fails."""
    with nothing_logged():
        service = None if unset_variable(url) else _service(expansions(url)[0])
    if service is None or not isinstance(targets := getattr(service, "targets", None), list):
        return []
    if _is_mail(service):
        copied = [
            (service.names.get(one) or False, one) for one in sorted(service.cc | service.bcc)
        ]
        by_address = {target[1].casefold(): target for target in [*targets, *copied]}
        found = [Address(digest(key), one[1], one) for key, one in by_address.items()]
    else:
        # Their targets may be secrets. A service that counts otherwise sends to all at once.
        numbered = enumerate(targets if len(service) == len(targets) else [], 1)
        found = [Address(digest(one), f"target {number}", one) for number, one in numbered]
    return found if len(found) > 1 else []


def _is_mail(service: Any) -> bool:
    from apprise.plugins.email import NotifyEmail

    return isinstance(service, NotifyEmail)


def _service(url: str) -> Any:
    import apprise

    asset = apprise.AppriseAsset(app_id="pcsindy", app_desc="pcsindy", async_mode=False)
    # Messages would otherwise link to Apprise's logo, which each reader's client fetches.
    asset.image_url_mask = asset.image_url_logo = ""
    return apprise.Apprise.instantiate(url, asset)


def send_alerts(
    url: str,
    alerts: Sequence[Alert],
    address: Address | None = None,
    deadline: float | None = None,
) -> Delivery:
    """A URL that cannot work is a problem without any alert too, so that it is mended in time.

    `deadline` is on the clock of `time.monotonic`.
    """
    if unset := unset_variable(url):
        return Delivery([], f"the environment variable {unset} is not set")
    deadline = deadline or time.monotonic() + BUDGET_S
    with nothing_logged():
        for expanded in expansions(url):
            delivery = _send(_service(expanded), alerts, address, deadline)
            if delivery.delivered or not delivery.problem:
                break
    return delivery


def _send(
    service: Any, alerts: Sequence[Alert], address: Address | None, deadline: float
) -> Delivery:
    import apprise

    if service is None:
        return Delivery([], "Apprise does not understand its URL")
    if address:
        service.targets = [address.target]
        if _is_mail(service):
            service.cc, service.bcc = set(), set()
    sender = apprise.Apprise(service, service.asset)
    delivered: list[str] = []
    # Half the limit, since the title and a service's markup count too.
    for batch in _batches(alerts, service.body_maxlen // 2):
        if time.monotonic() > deadline:
            return Delivery(delivered, "it is too slow")
        subject = headline(batch[0]) if len(batch) == 1 else f"{len(batch)} new alerts"
        if not sender.notify(
            _BETWEEN_ALERTS.join(map(_text, batch)),
            f"pcsindy: {subject}",
            apprise.NotifyType.WARNING,
            apprise.NotifyFormat.TEXT,
        ):
            cause = f"{service.service_name} refused it or could not be reached"
            return Delivery(delivered, f"{cause} (`apprise -vv -b test URL` shows why)")
        delivered += [alert["alert_id"] for alert in batch]
    return Delivery(delivered)


def _text(alert: Alert) -> str:
    ended = ", and over by now" if alert["state"] == "ended" else ""
    named = f" (alert {alert['alert_id']})" * (alert["der"] is not None)
    return f"{headline(alert)}, since {iso_time(alert['onset'])}{ended}: {alert['message']}{named}"


def _batches(alerts: Sequence[Alert], most_characters: int) -> Iterator[list[Alert]]:
    batch: list[Alert] = []
    characters = 0
    for alert in alerts:
        length = len(_text(alert) + _BETWEEN_ALERTS)
        if batch and characters + length > most_characters:
            yield batch
            batch, characters = [], 0
        batch.append(alert)
        characters += length
    if batch:
        yield batch
