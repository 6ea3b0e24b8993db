"""A line of the draft: its value, why it says so, and the question if that is open."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Question:
    """What physics cannot settle. The first choice is the likeliest."""

    text: str
    choices: tuple[str, ...]


# Gives one of the choices, or None to leave the question open.
Ask = Callable[[Question], str | None]


@dataclass
class Justification:
    """Why a line of the draft says what it does."""

    confirmed: list[str] = field(default_factory=list)
    guessed: list[str] = field(default_factory=list)
    # Where the values contradict the file's own words.
    warnings: list[str] = field(default_factory=list)
    open: Question | None = None

    def add(self, other: "Justification") -> None:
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
    grounds: Justification = field(default_factory=Justification)

    @classmethod
    def guess(cls, value: str | float, why: str) -> "Setting":
        return cls(value, Justification(guessed=[why]))

    @classmethod
    def confirmed(cls, value: str | float, why: str) -> "Setting":
        return cls(value, Justification(confirmed=[why]))
