"""What `init` has made of the columns, and how sure it is of each part."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from data_contracts.drafting.column_names import Label
from data_contracts.drafting.sample import Series
from data_contracts.drafting.settings import Justification, Question, Setting
from pcsindy_core.devices import KINDS
from pcsindy_core.devices.base import Device


@dataclass(frozen=True, eq=False)
class Candidate:
    """A column, with what its name proposes."""

    series: Series
    label: Label
    # What was guessed of its unit from the columns beside it.
    guess: str | None = None

    @property
    def name(self) -> str:
        return self.series.name


@dataclass
class ChannelDraft:
    """One column, or three phases. `keys` are the channel's further keys in the fleet file."""

    columns: Sequence[Candidate]
    unit: str | None = None
    imaginary: Sequence[Candidate] = ()
    keys: dict[str, str | float] = field(default_factory=dict)
    grounds: Justification = field(default_factory=Justification)
    # Why it is written as a comment only.
    left_out: str | None = None

    @property
    def stated_unit(self) -> str | None:
        return self.columns[0].label.unit

    def multiply(self, factor: float) -> None:
        self.keys["scale"] = float(self.keys.get("scale", 1)) * factor


Channels = dict[str, ChannelDraft]


@dataclass
class DerDraft:
    name: str
    settings: dict[str, Setting]
    channels: Channels
    # An open choice of power: the question, and the channels that each answer would add.
    choice: tuple[Question, list[Channels]] | None = None

    @property
    def in_use(self) -> Channels:
        return {name: each for name, each in self.channels.items() if not each.left_out}

    @property
    def device(self) -> type[Device]:
        return KINDS[str(self.settings["kind"].value)]

    @property
    def is_pll(self) -> bool:
        return "output_filter" in self.settings
