"""Send alerts through Apprise, which knows each service's payload. Several share a message."""

import os
import re
import time
from collections.abc import Iterator, Sequence

from flows.common.json_text import iso_time
from flows.notify.delivery import BUDGET_S, Alert, Delivery, headline, nothing_logged

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_BETWEEN_ALERTS = "\n\n"


def send_alerts(url: str, alerts: Sequence[Alert]) -> Delivery:
    """A URL that cannot work is a problem without any alert too, so that it is mended in time."""
    if unset := [name for name in _VARIABLE.findall(url) if not os.environ.get(name)]:
        return Delivery([], f"the environment variable {unset[0]} is not set")
    import apprise

    with nothing_logged():
        asset = apprise.AppriseAsset(app_id="pcsindy", app_desc="pcsindy", async_mode=False)
        # Messages would otherwise link to Apprise's logo, which each reader's client fetches.
        asset.image_url_mask = asset.image_url_logo = ""
        expanded = _VARIABLE.sub(lambda match: os.environ[match[1]], url)
        if (service := apprise.Apprise.instantiate(expanded, asset)) is None:
            return Delivery([], "Apprise does not understand its URL")
        sender = apprise.Apprise(service, asset)
        delivered: list[str] = []
        deadline = time.monotonic() + BUDGET_S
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
    return f"{headline(alert)}, since {iso_time(alert['onset'])}{ended}: {alert['message']}"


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
