"""What `init` has made of the columns, and how sure it is of each part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from data_contracts.drafting.column_names import Label

if TYPE_CHECKING:  # a sample names its source, which may hold a question
    from data_contracts.drafting.sample import Series


@dataclass(frozen=True, eq=False)
class Candidate:
    """A column, with what its name proposes."""

    series: "Series"
    label: Label
    # What was guessed of its unit from the columns beside it.
    guess: str | None = None

    @property
    def name(self) -> str:
        return self.series.name


@dataclass(frozen=True)
class Question:
    """What physics cannot settle. The first choice is the likeliest."""

    text: str
    choices: tuple[str, ...]


# Gives one of the choices, or None to leave the question open.
Ask = Callable[[Question], str | None]


@dataclass
class Grounds:
    """Why a line of the draft says what it does."""

    confirmed: list[str] = field(default_factory=list)
    guessed: list[str] = field(default_factory=list)
    # Where the values contradict the file's own words.
    warnings: list[str] = field(default_factory=list)
    open: Question | None = None

    def add(self, other: "Grounds") -> None:
        self.confirmed += other.confirmed
        self.guessed += other.guessed
        self.warnings += other.warnings
        self.open = self.open or other.open

    def settle(self, question: Question, ask: Ask) -> str:
        """The answer; without one, the question stays open and its first choice stands in."""
        answer = ask(question)
        if answer is None:
            self.open = question
        else:
            self.confirmed.append(f"you chose {answer}")
        return answer or question.choices[0]


@dataclass
class Setting:
    value: str | float
    grounds: Grounds = field(default_factory=Grounds)

    @classmethod
    def guess(cls, value: str | float, why: str) -> "Setting":
        return cls(value, Grounds(guessed=[why]))

    @classmethod
    def confirmed(cls, value: str | float, why: str) -> "Setting":
        return cls(value, Grounds(confirmed=[why]))


@dataclass
class ChannelDraft:
    """One column, or three phases. `keys` are the channel's further keys in the fleet file."""

    columns: Sequence[Candidate]
    unit: str | None = None
    imaginary: Sequence[Candidate] = ()
    keys: dict[str, str | float] = field(default_factory=dict)
    grounds: Grounds = field(default_factory=Grounds)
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
    def is_pll(self) -> bool:
        return "output_filter" in self.settings
