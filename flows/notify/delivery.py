"""What all ways of delivering alerts share."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

Alert = dict[str, Any]

# A slow receiver must not hold up the run; what is left goes out with the next.
BUDGET_S = 30.0


class Delivery(NamedTuple):
    """The ids of the alerts that were delivered, and why the others were not."""

    delivered: list[str]
    problem: str | None = None


def subject_of(alert: Alert) -> str:
    """Its microgrid, and its DER if it is about one."""
    return "/".join(filter(None, [alert["microgrid"], alert["der"]]))


def headline(alert: Alert) -> str:
    return f"{alert['kind']} at {subject_of(alert)}"


@contextmanager
def nothing_logged() -> Iterator[None]:
    """Libraries log the URLs that they call, and a receiver's URL is its password."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)
