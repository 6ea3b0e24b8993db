"""The fleet file's `drift` section."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from data_contracts.section import Name, Positive, Section


class DriftSettings(Section):
    """When a change becomes an alert, and who is told."""

    min_change_percent: Positive = 2
    """The smallest change of a parameter worth an alert."""
    nameplate_tolerance_percent: Positive = 5
    """How far a parameter may lie from its nameplate."""
    baseline_windows: Annotated[int, Field(ge=1)] = 10
    """How many good windows make a baseline."""
    webhook_url: Annotated[str, Field(pattern=r"^https?://")] | None = Field(
        default=None, repr=False
    )
    """New alerts are posted here as JSON."""
    # They hold passwords, so no dump of a fleet has them.
    notify_urls: dict[Name, str] = Field(default_factory=dict, repr=False, exclude=True)
    """Chat and mail: for each recipient's name, an Apprise URL. ${NAME} reads the environment."""

    @field_validator("notify_urls", mode="before")
    @classmethod
    def _named_urls(cls, given: Any) -> Any:
        # Worded here, since the usual messages would quote a URL.
        if not isinstance(given, dict) or not all(
            isinstance(url, str) and ("://" in url or "${" in url) and "://" not in str(name)
            for name, url in given.items()
        ):
            raise ValueError("must give each recipient a name and a URL, as in `ops: mailtos://…`")
        return given
