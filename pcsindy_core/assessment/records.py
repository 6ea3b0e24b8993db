"""What goes into a pool, and what comes out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple

from pcsindy_core.reasons import Code, Reason

# Plain data that `json` can write and read back unchanged.
Plain = dict[str, Any]


class SegmentRow(NamedTuple):
    """What one segment says on one topic. Only the topic knows what `payload` holds."""

    topic: str
    stretch_start_ns: int
    payload: Plain


@dataclass(frozen=True)
class Assessment:
    """One setting, pooled over all the data since it last changed.

    `closed_at_ns` is the end of the segment that proved the next change. Until then later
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
class PresentSettings:
    """What a pool knows now."""

    # Those not yet closed, in order of time for each parameter.
    assessments: tuple[Assessment, ...] = ()
    # By parameter: why the data do not determine it, such as "frequency never fell below 59.9 Hz".
    missing: Mapping[str, str] = field(default_factory=dict)
    # By parameter: the evidence that the grid exercised its function and the unit did not act.
    inactive: Mapping[str, "Inactivity"] = field(default_factory=dict)
    # By parameter: the code of what `missing` says, where one is known.
    codes: Mapping[str, Code] = field(default_factory=dict)
    # By parameter: the part of its present error that more data will not shrink, where known.
    systematic_errors: Mapping[str, float] = field(default_factory=dict)
    # The parameters whose law has not yet predicted data that it was not fitted to.
    unproven: frozenset[str] = frozenset()

    @classmethod
    def joined(cls, parts: Sequence["PresentSettings"]) -> "PresentSettings":
        return cls(
            tuple(row for part in parts for row in part.assessments),
            {name: why for part in parts for name, why in part.missing.items()},
            {name: why for part in parts for name, why in part.inactive.items()},
            {name: code for part in parts for name, code in part.codes.items()},
            {name: size for part in parts for name, size in part.systematic_errors.items()},
            frozenset(name for part in parts for name in part.unproven),
        )

    def without(self, parameter: str, why: Reason) -> "PresentSettings":
        rows = tuple(row for row in self.assessments if row.parameter != parameter)
        missing, codes = {**self.missing, parameter: why.text}, {**self.codes, parameter: why.code}
        return replace(self, assessments=rows, missing=missing, codes=codes)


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
