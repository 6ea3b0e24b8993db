"""The template engine, and how numbers, times and names are written."""

import hashlib
import math
import re
from datetime import UTC, datetime
from functools import cache, lru_cache

import jinja2

from data_contracts.credentials import redact
from flows.report.charts import COLOURS
from pcsindy_core.assessment.records import Outcome
from pcsindy_core.devices import KINDS
from pcsindy_core.devices.base import SYMBOLS
from pcsindy_core.quantities import INTERVAL_HEADING, INTERVAL_MEANING
from pcsindy_core.results import Mode, Status
from pcsindy_core.signals import NS_PER_S

ABSENT = "–"
LABELS = {
    **{kind: device.title for kind, device in KINDS.items()},
    "rocof": "ROCOF",
    "v_q": "q-axis voltage",
    Outcome.NOT_EXERCISED: "Not yet exercised",
    Status.OK: "Usable",
    Mode.AT_LIMIT: "At a limit",
    "under_frequency": "Under-frequency",
    "over_frequency": "Over-frequency",
}
_TIME_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60))


@lru_cache(maxsize=4096)
def slug(name: str) -> str:
    """A name that is safe as a file name and an anchor, and differs whenever the name does."""
    readable = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40]
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:8]}".lstrip("-")


def number(value: float | None, digits: int = 4, trim: bool = False) -> str:
    if value is None or not math.isfinite(value):
        return ABSENT
    if value == 0:
        text = "0"
    elif not 1e-4 <= abs(value) < 1e6:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        text = f"{mantissa}e{int(exponent)}"
    else:
        magnitude = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
        text = f"{value:,.{max(0, digits - 1 - magnitude)}f}"
        text = text.rstrip("0").rstrip(".") if trim and "." in text else text
    return text.replace("-", "−")


def percent(share: float | None) -> str:
    """Never rounds to 0% or 100% unless it is so."""
    if share is None or not math.isfinite(share):
        return ABSENT
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "<0.1%" if share < 0.5 else ">99.9%"
    return f"{100 * share:.1f}%".replace(".0%", "%")


def moment(time_ns: int) -> str:
    return f"{datetime.fromtimestamp(int(time_ns) // NS_PER_S, UTC):%Y-%m-%d %H:%M:%S}"


def duration(span_ns: int) -> str:
    seconds = span_ns / NS_PER_S
    name, length_s = next((pair for pair in _TIME_UNITS if seconds >= 2 * pair[1]), ("seconds", 1))
    return f"{seconds / length_s:.3g} {name}"


def label(name: str) -> str:
    return LABELS.get(name, name.replace("_", " ").capitalize())


def millihertz(error_hz: float) -> str:
    return number(1000 * error_hz, 2) if math.isfinite(error_hz) else "diverged"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("flows.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    filters = (
        slug,
        number,
        percent,
        moment,
        duration,
        label,
        millihertz,
        counted,
        redact,
    )
    environment.filters |= {function.__name__: function for function in filters}
    environment.globals |= {"COLOURS": COLOURS, "SYMBOLS": SYMBOLS, "STATUSES": list(Status)}
    environment.globals |= {"INTERVAL": INTERVAL_HEADING, "INTERVAL_MEANING": INTERVAL_MEANING}
    return environment


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)
