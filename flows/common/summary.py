"""What a run did, and what needs someone's attention."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from flows.common.health import Finding
from pcsindy_core.quantities import shown_unit, with_interval

EXIT_UNFINISHED = 1
EXIT_REJECTED = 3
EXIT_NEW_ALERT = 4
EXIT_UNHEALTHY = 5


@dataclass(frozen=True)
class Problem:
    """A rejected file or a failed microgrid. The message names the file, if it is about one."""

    microgrid: str
    message: str


@dataclass(frozen=True)
class Setting:
    """A setting that is assessed, declared or both. `outcome` is the verdict on a declared one."""

    title: str
    unit: str
    value: float | None = None
    std_error: float | None = None
    declared: float | None = None
    outcome: str | None = None
    detail: str = ""
    has_stopped: bool = False
    # A label of a settings file that names nothing which is ever assessed.
    is_label: bool = False

    @property
    def is_known(self) -> bool:
        return self.value is not None or self.has_stopped

    @property
    def found(self) -> str:
        """Its value, interval and unit."""
        if self.value is None:
            return "does not act" * self.has_stopped
        return f"{with_interval(self.value, self.std_error)} {shown_unit(self.unit)}".strip()


@dataclass(frozen=True)
class SettingChange:
    """`before` is None for a setting that is assessed for the first time."""

    microgrid: str
    der: str
    setting: Setting
    before: Setting | None

    @property
    def is_routine(self) -> bool:
        """A first assessment, with nothing wrong."""
        return self.before is None and self.setting.outcome != "differs"


@dataclass(frozen=True)
class DerOverview:
    """A DER's present settings, its windows by status, and why the last one was not ok."""

    microgrid: str
    der: str
    settings: list[Setting]
    windows: dict[str, int]
    reason: str | None


@dataclass
class RunSummary:
    workspace: Path
    files_listed: int = 0
    files_read: int = 0
    windows_computed: int = 0
    repairs: Counter[str] = field(default_factory=Counter)
    ders: list[DerOverview] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    # Trouble that loses nothing, because a later run makes up for it.
    warnings: list[str] = field(default_factory=list)
    # Those of the warnings that tell of work which failed on this machine, as on a full disk.
    unfinished: list[str] = field(default_factory=list)
    # Stale sources and silent units.
    health: list[Finding] = field(default_factory=list)
    changes: list[SettingChange] = field(default_factory=list)
    new_events: list[dict[str, Any]] = field(default_factory=list)
    new_alerts: list[dict[str, Any]] = field(default_factory=list)
    open_alerts: int = 0
    # The open alerts that are neither acknowledged nor muted.
    waiting_alerts: list[dict[str, Any]] = field(default_factory=list)
    report: Path | None = None
    data_docs: Path | None = None

    @property
    def exit_status(self) -> int:
        return EXIT_UNFINISHED if self.unfinished else EXIT_REJECTED if self.problems else 0

    @property
    def cautions(self) -> list[str]:
        """Its warnings, and the problems of health that are no rejection."""
        return [*self.warnings, *(f"{one.microgrid}: {one.message}" for one in self.health)]

    @property
    def headline(self) -> str:
        return (
            f"Read {self.files_read:,} of {self.files_listed:,} files, and computed "
            f"{self.windows_computed:,} DER-windows."
        )
