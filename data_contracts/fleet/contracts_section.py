"""The fleet file's `contracts` section: changed limits, and expectations of the user's own."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from data_contracts.channels import CHANNELS
from data_contracts.names import choose
from data_contracts.rules import checked_limit
from data_contracts.section import Section


class ExpectationSpec(Section):
    """One of Great Expectations' column expectations, as a suite's JSON file holds it."""

    type: str
    """Such as expect_column_values_to_be_between."""
    kwargs: dict[str, Any]
    """Its arguments. Columns are channel names, in pu, Hz and rad."""
    description: str | None = None
    """Shown in Data Docs."""
    # Great Expectations writes these too. They change no verdict.
    id: Any = Field(default=None, exclude=True)
    meta: Any = Field(default=None, exclude=True)
    notes: Any = Field(default=None, exclude=True)
    severity: Any = Field(default=None, exclude=True)
    rendered_content: Any = Field(default=None, exclude=True)


class Contracts(Section):
    """What each window must meet. Expectations of all levels add up; the nearest limit holds."""

    limits: dict[str, float | Literal["off"]] = Field(default_factory=dict)
    """By the name of a built-in rule: its new limit, or off."""
    ranges: dict[str, tuple[float, float]] = Field(default_factory=dict)
    """By channel: its lowest and highest plausible value, in pu, Hz or rad."""
    expectations: list[ExpectationSpec] = Field(default_factory=list)
    suite: str | Annotated[list[str], Field(min_length=1)] | None = None
    """JSON files of Great Expectations suites, relative to the fleet file."""

    @field_validator("limits", mode="before")
    @classmethod
    def _known_rules(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return dict(checked_limit(str(name), limit) for name, limit in given.items())

    @field_validator("ranges")
    @classmethod
    def _known_channels(cls, ranges: dict[str, tuple[float, float]]) -> Any:
        for name, (low, high) in ranges.items():
            if low >= high:
                raise ValueError(f"the range of {name} must be [lowest, highest]")
            choose(name, CHANNELS, "channel")
        return ranges
