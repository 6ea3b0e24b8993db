"""What every converter kind declares."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pcsindy_core.calculus import unwrap
from pcsindy_core.devices.law import Law, MissingChannelsError, Values
from pcsindy_core.signals import Der, FloatArray

# Channels that core code holds in rad/s and rad/s² rather than Hz and Hz/s.
RADIANS_PER_UNIT = {"frequency": 2 * np.pi, "rocof": 2 * np.pi}


@dataclass(frozen=True)
class Parameter:
    """A physical setting. Outside `physical_range` no real converter has it."""

    name: str
    symbol: str
    unit: str
    physical_range: tuple[float, float]
    # A corner frequency, or a value that only means something with one, shows only below Nyquist.
    corner: str | None = None
    title: str = ""

    def unphysical(self, value: float) -> str:
        """The reason for refusing this value, which is in `unit`."""
        return (
            f"unphysical: {self.name} comes out as {value:.4g} {self.unit}; "
            "check the units, the bases and the DER's kind"
        )


@dataclass(frozen=True)
class Regression:
    """Ẋ = ΘΞ in deviations: ω is taken from ω0, and ∫v_q from the window's start.

    `library` is (window, frame, term) and `derivatives` is (window, frame, equation). The
    `omega_0` column is the constant ω0, so it is the intercept. A missing frame is NaN, and so is
    a whole column that the channels cannot give.
    """

    library: FloatArray
    derivatives: FloatArray


class Device(ABC):
    """One converter's equations. `windows` arguments map channels to (window, frame) arrays."""

    # The fleet file's word for it, and the words for people.
    kind: str
    title: str
    # Words in a column's name that suggest it, and keys that a draft offers for its nameplate.
    name_words: str
    nameplate_example: str
    # Whether it sets its power and takes the grid's frequency, rather than the reverse.
    follows_grid = False
    # Whether it holds its terminal's voltage while it gives no power.
    keeps_bus_alive = False
    has_rotor = False
    parameters: tuple[Parameter, ...]
    derived_parameters: tuple[Parameter, ...] = ()
    # Those that take minutes or more to show, so that only assessments give them.
    assessed_parameters: tuple[Parameter, ...] = ()
    # Names in the library of frequency laws: the terms that it surely has, if it has such a law.
    required_terms: tuple[str, ...] = ()
    terms: tuple[str, ...]
    equations: tuple[str, ...]
    # What to check first when a fit gives a negative gain.
    sign_hint: str
    # What to check when the law does not fit.
    wiring_hint: str

    def __init__(self, der: Der) -> None:
        self.der = der

    @abstractmethod
    def xi(self, values: Mapping[str, ArrayLike]) -> FloatArray:
        """Ξ in the paper's form, (..., term, equation); NaN where a parameter is not given."""

    @abstractmethod
    def parameters_from_xi(self, xi: FloatArray) -> dict[str, FloatArray]:
        """Physical parameters read off Ξ; NaN where it implies none."""

    @abstractmethod
    def regression(self, windows: Values, rate_hz: float) -> Regression:
        """The paper's library Θ and derivatives Ẋ."""

    @abstractmethod
    def paper_form(self, coefficients: FloatArray, regression: Regression) -> FloatArray:
        """Ξ from (window, term, equation) coefficients fitted to `regression`."""

    @abstractmethod
    def law(self, channels: Collection[str]) -> Law:
        """The relations that these channels obey. Raises `MissingChannelsError`."""

    @abstractmethod
    def require_inputs(self, channels: Collection[str]) -> None:
        """Raises `MissingChannelsError` unless these channels can drive a prediction."""

    @abstractmethod
    def one_step(self, xi: FloatArray, signals: Values, rate_hz: float, lead: int) -> FloatArray:
        """ω − ω0 in rad/s one frame ahead of each frame, by an Euler step from its measurements.

        `signals` come from `deviations`, without gaps. The first `lead` frames may serve to find
        a level that no channel gives.
        """

    @abstractmethod
    def free_run(self, xi: FloatArray, signals: Values, rate_hz: float, lead: int) -> FloatArray:
        """ω − ω0 in rad/s from the inputs alone, reading the frequency only in the `lead`."""

    @property
    def every_parameter(self) -> dict[str, Parameter]:
        """By name: those of the paper, those derived from them, and those only assessed."""
        every = (*self.parameters, *self.derived_parameters, *self.assessed_parameters)
        return {parameter.name: parameter for parameter in every}

    @property
    def main_names(self) -> list[str]:
        """Of the parameters that every unit of this kind is expected to have."""
        return [one.name for one in (*self.parameters, *self.derived_parameters)]

    def shows_law(self, channels: Collection[str]) -> bool:
        """Whether these channels determine any of its parameters within a window."""
        try:
            self.law(self.deviations(dict.fromkeys(channels, np.zeros((1, 2)))))
        except MissingChannelsError:
            return False
        return True

    @property
    def restatements(self) -> dict[str, tuple[str, float]]:
        """Parameters that are another one in other units: its name, and the factor."""
        return {}

    def derived(self, values: Values) -> dict[str, FloatArray]:
        """The same settings in other customary units."""
        return {}

    def from_derived(self, nameplate: Mapping[str, float]) -> dict[str, float]:
        """A nameplate in any accepted units, restated in `parameters`."""
        return dict(nameplate)

    def deviations(self, windows: Values) -> dict[str, FloatArray]:
        """Channels in the equations' units: angles unwrapped, ω − ω0 in rad/s, ω̇ in rad/s²."""
        signals = {name: values for name, values in windows.items() if name != "status"}
        for name in signals.keys() & {"angle", "voltage_angle"}:
            signals[name] = unwrap(signals[name])
        if "frequency" in signals:
            signals["frequency"] = signals["frequency"] - self.der.nominal_frequency_hz
        for name in signals.keys() & RADIANS_PER_UNIT:
            signals[name] = signals[name] * RADIANS_PER_UNIT[name]
        return signals

    def law_signals(self, signals: Values) -> Values:
        """`deviations` with any nonlinear step taken, so that the law is linear in them."""
        return signals

    def unresponsive(self, largest: Mapping[str, float]) -> str | None:
        """The likely cause, if the law's unknowns are known to be too small for this kind."""
        return None

    def equation_texts(self, xi: FloatArray) -> list[str]:
        """One window's Ξ as text, with "?" for a coefficient that was not determined."""
        texts = []
        for equation, column in zip(self.equations, xi.T, strict=True):
            parts = [
                f"+ ? {SYMBOLS[term]}"
                if np.isnan(value)
                else f"{'−' if value < 0 else '+'} {abs(value):.5g} {SYMBOLS[term]}"
                for term, value in zip(self.terms, column, strict=True)
                if value != 0
            ]
            texts.append(f"{SYMBOLS[equation]} = {' '.join(parts).removeprefix('+ ') or 0}")
        return texts


SYMBOLS = {
    "omega": "ω",
    "omega_0": "ω0",
    "p": "p",
    "p_set": "p_set",
    "v_q": "v_q",
    "int_v_q": "∫v_q",
    "d_theta": "dθ/dt",
    "d_omega": "dω/dt",
    "dd_omega": "d²ω/dt²",
}


def matrix(rows: list[list[ArrayLike]]) -> FloatArray:
    """A (..., row, column) array from entries that are numbers or equally shaped arrays."""
    entries = np.broadcast_arrays(*(np.asarray(entry, float) for row in rows for entry in row))
    return np.stack(entries, axis=-1).reshape(*entries[0].shape, len(rows), len(rows[0]))


def columns(*entries: FloatArray | float) -> FloatArray:
    """(window, frame, column), laid out so that each column is contiguous in time."""
    return np.stack(np.broadcast_arrays(*entries), axis=1).transpose(0, 2, 1)
