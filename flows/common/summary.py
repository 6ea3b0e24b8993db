"""What a run did, and what needs someone's attention."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

EXIT_REJECTED = 3
EXIT_NEW_ALERT = 4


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
    new_alerts: list[dict[str, Any]] = field(default_factory=list)
    open_alerts: int = 0
    report: Path | None = None
    data_docs: Path | None = None

    @property
    def exit_status(self) -> int:
        return EXIT_REJECTED if self.problems else 0

    @property
    def headline(self) -> str:
        return (
            f"Read {self.files_read:,} of {self.files_listed:,} files, and computed "
            f"{self.windows_computed:,} DER-windows."
        )
