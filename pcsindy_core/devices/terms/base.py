"""What a term of a frequency law declares.

Every law in the library has one form, with Δω in pu of nominal and powers in pu of the rating:

    P − Pset + (POWER terms) + (sum of RESPONSE terms) · (Δω + ANGLE terms) = 0

Each term is a sum of shapes in the Laplace variable s, each with a gain that is zero where the
term is absent. The estimator derives the rest: slopes, the search, and standard errors.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcsindy_core.devices.base import Parameter
from pcsindy_core.signals import ComplexArray

Numbers = Mapping[str, float]
# The fit's unknowns and the settings read so far -> those settings as this term amends them.
Reader = Callable[[Numbers, Numbers], Numbers]


class Side(Enum):
    """Where a term stands in the law above."""

    RESPONSE = auto()
    POWER = auto()
    ANGLE = auto()


class Gain(NamedTuple):
    """`spread` is its usual size; for a RESPONSE term, as a multiple of the unit's 1/droop."""

    name: str
    spread: float
    sign: int = 0
    # Where the search starts, on the scale of `spread`.
    start: float = 0.0


class Time(NamedTuple):
    """What a shape depends on. The search starts from each of `seeds`.

    `spread` is that of its logarithm about `usual`, or of its value if it is an `instant`.
    The best of those fits then goes on from `last_try`, if that is set.
    """

    name: str
    usual: float
    spread: float
    seeds: tuple[float, ...] = ()
    instant: bool = False
    last_try: float = 0.0


@dataclass(frozen=True, eq=False)
class Term:
    """One candidate term of a frequency law: its shapes, unknowns and settings."""

    name: str
    side: Side
    # (s, *times) -> one shape for each gain. A term without any is only named in laws.
    shapes: Callable[..., Sequence[ComplexArray]] | None = None
    gains: tuple[Gain, ...] = ()
    times: tuple[Time, ...] = ()
    # The channel that a POWER or ANGLE term acts on.
    signal: str = ""
    # Before any data are seen: how many units have the term for each one that lacks it.
    odds: float = 0.1
    # Weights of unknowns whose sum is near zero, each scaled by that sum's usual size.
    tie: Mapping[str, float] = field(default_factory=dict)
    # The names of the terms that it stands in place of.
    excludes: tuple[str, ...] = ()
    read: Reader | None = None
    parameters: tuple[Parameter, ...] = ()
    # For people: the term in a sentence, in the equation, and what its presence suggests.
    # `label` stands for the name in a law's title.
    label: str = ""
    words: str = ""
    symbols: str = ""
    hint: str = ""
    # Whether the fit's unknowns bear out the hint.
    bears_out: Callable[[Numbers], bool] = lambda _: True
    # Settings that its form narrows too much, so that laws without it are trusted more for them.
    narrows: tuple[str, ...] = ()

    @property
    def is_of_terminal(self) -> bool:
        """Whether it lies between the source's angle and the terminal's."""
        return self.side is Side.ANGLE and self.signal != "frequency"

    @cached_property
    def unknowns(self) -> tuple[str, ...]:
        """The names of its gains and times."""
        return (*(gain.name for gain in self.gains), *(time.name for time in self.times))


def lag(s: ComplexArray, time_s: float) -> ComplexArray:
    """A first-order lag, 1/(1 + s·T), with s in rad/s."""
    return np.reciprocal(1 + s * time_s)


def without(settings: Numbers, *names: str) -> dict[str, float]:
    """The settings less these."""
    return {name: value for name, value in settings.items() if name not in names}
