"""Post alerts to a URL, one request each."""

import time
from collections.abc import Sequence
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import httpx

from flows.common.json_text import to_json
from flows.notify.delivery import BUDGET_S, Alert, Delivery, headline, nothing_logged

TIMEOUT_S = 5.0
# The pause after a 429 that names none, and the shortest one.
PAUSE_S = 1.0


def post_alerts(url: str, alerts: Sequence[Alert]) -> Delivery:
    if not alerts:
        return Delivery([])
    delivered: list[str] = []
    problem = None
    deadline = time.monotonic() + BUDGET_S
    try:
        with nothing_logged(), httpx.Client(timeout=TIMEOUT_S) as client:
            for alert in alerts:
                if time.monotonic() > deadline:
                    return Delivery(delivered, "it is too slow")
                answer = _post(client, url, alert)
                while (pause_s := _pause_s(answer)) is not None:
                    if time.monotonic() + pause_s > deadline:
                        return Delivery(delivered, f"it asks for a pause of {pause_s:.0f} s")
                    time.sleep(pause_s)
                    answer = _post(client, url, alert)
                if answer.is_success:
                    delivered.append(alert["alert_id"])
                else:
                    problem = f"it answered with status {answer.status_code}"
    except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
        # The error's text may quote the URL.
        problem = f"the request failed with {type(error).__name__}"
    return Delivery(delivered, problem)


def _post(client: httpx.Client, url: str, alert: Alert) -> httpx.Response:
    content = to_json(alert | {"text": f"{headline(alert)}: {alert['message']}"})
    headers = {"Content-Type": "application/json", "Idempotency-Key": alert["alert_id"]}
    # Streamed, so that the answer's body, which may never end, is not read.
    with client.stream("POST", url, content=content, headers=headers) as answer:
        return answer


def _pause_s(answer: httpx.Response) -> float | None:
    """How long the receiver asks us to wait before we send again, if it does."""
    asked = answer.headers.get("Retry-After", "").strip() if answer.is_error else ""
    if asked.isdecimal():
        return max(float(asked), PAUSE_S)
    try:
        until = parsedate_to_datetime(asked)
    except (ValueError, OverflowError):
        return PAUSE_S if answer.status_code == httpx.codes.TOO_MANY_REQUESTS else None
    left = until.replace(tzinfo=until.tzinfo or UTC) - datetime.now(UTC)
    return max(left.total_seconds(), PAUSE_S)
