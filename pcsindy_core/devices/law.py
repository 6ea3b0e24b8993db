"""A control law as linear relations among measured signals, for the noise-aware estimator.

`signal("p") + Unknown("m") * signal("omega").d()` stands for the relation p + m·dω/dt = 0.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

from pcsindy_core.signals import FloatArray

Values = Mapping[str, FloatArray]

# The size of a in a PMU filter's gain 1 − a·ω²; the P class at 60 Hz has 4.6e-5 s².
PMU_FILTER_S2 = 2e-4


@dataclass(frozen=True)
class Term:
    """gain · ∏unknowns · dⁿ/dtⁿ of a signal."""

    gain: float = 1.0
    unknowns: tuple[str, ...] = ()
    signal: str = ""
    order: int = 0

    def d(self, order: int = 1) -> "Term":
        """The time derivative."""
        return replace(self, order=self.order + order)

    def without(self, unknown: str) -> "Term":
        """The derivative by one of its unknowns."""
        return replace(self, unknowns=tuple(name for name in self.unknowns if name != unknown))


@dataclass(frozen=True)
class Expression:
    """A sum of terms."""

    terms: tuple[Term, ...] = ()

    def __add__(self, other: "Expression") -> "Expression":
        return Expression(self.terms + other.terms)

    def __sub__(self, other: "Expression") -> "Expression":
        return self + Expression(tuple(replace(t, gain=-t.gain) for t in other.terms))

    def d(self, order: int = 1) -> "Expression":
        """The time derivative."""
        return Expression(tuple(term.d(order) for term in self.terms))


@dataclass(frozen=True)
class Unknown:
    """A coefficient to estimate."""

    name: str

    def __mul__(self, expression: Expression) -> Expression:
        return Expression(
            tuple(replace(t, unknowns=(*t.unknowns, self.name)) for t in expression.terms)
        )


def signal(name: str) -> Expression:
    """A channel by itself: an angle in rad, a frequency in rad/s from nominal, or else in pu."""
    return Expression((Term(signal=name),))


@dataclass(frozen=True)
class Law:
    """Relations that are zero on noise-free data, and how their unknowns become parameters.

    Signals carry their channel's name; frequencies are in rad/s from nominal. The first relation
    is the controller's own; the rest tie further readings to it.
    """

    relations: tuple[Expression, ...]
    # (unknowns, each signal's window mean) -> physical parameters
    parameters: Callable[[Values, Values], dict[str, FloatArray]]
    # Signals that may be stamped by another clock than the frequency or angle.
    inputs: tuple[str, ...]
    # Unknowns of common equipment. They only weigh the first pass of the fit.
    typical: Mapping[str, float]
    # Parameters that these channels cannot determine, with the reason.
    left_out: Mapping[str, str] = field(default_factory=dict)
    # Where the law only approximates a PMU or a converter: the least relative standard errors.
    model_errors: Mapping[str, float] = field(default_factory=dict)
    # Parameters without which the data do not show that this is the right law.
    essential: tuple[str, ...] = ()
    # Mean and standard deviation of nuisance unknowns that the data need not pin down.
    priors: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    # Those of them that could mimic the whole law if let loose, so they must stay near their mean.
    corrections: tuple[str, ...] = ()
    # Channels that are in no relation, but that `law_signals` or `parameters` read.
    context: tuple[str, ...] = ()
    # The relations hold only up to this share of the frame rate.
    top_share: float = 0.5
    # The setpoint is a command, so it has no noise of its own, and it may step unrecorded.
    setpoint: str | None = None

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The coefficients to estimate, in the order of their first use."""
        terms = (term for relation in self.relations for term in relation.terms)
        return tuple(dict.fromkeys(name for term in terms for name in term.unknowns))

    @property
    def signals(self) -> tuple[str, ...]:
        """The channels that the relations hold."""
        terms = (term for relation in self.relations for term in relation.terms)
        return tuple(dict.fromkeys(term.signal for term in terms))

    @property
    def main_signals(self) -> set[str]:
        """Those that enter otherwise than through nuisance terms."""
        terms = (term for relation in self.relations for term in relation.terms)
        return {term.signal for term in terms if self.priors.keys().isdisjoint(term.unknowns)}

    def with_pmu_filter(self, names: Collection[str]) -> "Law":
        """For signals seen through a PMU's filter, symmetric in time: y = seen + a·seen''."""
        unknowns = {name: f"filter of {name}" for name in names if name in self.signals}
        unknowns = {
            name: unknown for name, unknown in unknowns.items() if unknown not in self.priors
        }

        def widened(relation: Expression) -> Expression:
            for name, unknown in unknowns.items():
                terms = tuple(term for term in relation.terms if term.signal == name)
                relation += Unknown(unknown) * Expression(terms).d(2)
            return relation

        priors = {**self.priors, **dict.fromkeys(unknowns.values(), (0.0, PMU_FILTER_S2))}
        return replace(
            self,
            relations=tuple(map(widened, self.relations)),
            priors=priors,
            corrections=(*self.corrections, *unknowns.values()),
        )


class MissingChannelsError(Exception):
    """The mapped channels determine nothing; the message says which to add."""


def same_signal(readings: list[str]) -> tuple[Expression, ...]:
    """Relations among readings of one signal: angle, frequency and ROCOF, whichever are given."""
    order = {"angle": 0, "frequency": 1, "rocof": 2}
    return tuple(
        signal(first).d(order[second] - order[first]) - signal(second)
        for first, second in pairwise(readings)
    )
