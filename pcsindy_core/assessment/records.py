"""What goes into a pool, and what comes out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from pcsindy_core.reasons import Code

# Plain data that `json` can write and read back unchanged.
Plain = dict[str, Any]


class Evidence(NamedTuple):
    """What one stretch says on one topic. Only the topic knows what `payload` holds."""

    topic: str
    stretch_start_ns: int
    payload: Plain


@dataclass(frozen=True)
class Assessment:
    """One setting, pooled over all the data since it last changed.

    `closed_at_ns` is the end of the stretch that proved the next change. Until then later
    evidence may still alter the row.
    """

    parameter: str
    span_start_ns: int
    span_end_ns: int
    value: float
    std_error: float
    law: str
    closed_at_ns: int | None = None


@dataclass(frozen=True)
class Standing:
    """What a pool knows now."""

    # Those not yet closed, in order of time for each parameter.
    assessments: tuple[Assessment, ...] = ()
    # By parameter: why the data do not determine it, such as "frequency never fell below 59.9 Hz".
    missing: Mapping[str, str] = field(default_factory=dict)
    # By parameter: the evidence that the grid exercised its function and the unit did not act.
    inactive: Mapping[str, "Inactivity"] = field(default_factory=dict)


class Inactivity(NamedTuple):
    since_ns: int
    detail: str


class Outcome(StrEnum):
    AGREES = "agrees"
    DIFFERS = "differs"
    NOT_EXERCISED = "not_exercised"
    NOT_VERIFIED = "not_verified"


@dataclass(frozen=True)
class SettingVerdict:
    """How one declared setting compares with what the unit does."""

    parameter: str
    outcome: Outcome
    declared: float | None
    value: float | None
    std_error: float | None
    since_ns: int | None
    detail: str = ""
    reason_code: Code | None = None
