"""A relation is an output that answers an input in one mode, and the settings that describe it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pcsindy_core.assessment.frames import IN_SERVICE
from pcsindy_core.assessment.means import Means
from pcsindy_core.assessment.modes import is_in, without_presumed
from pcsindy_core.assessment.records import Plain
from pcsindy_core.devices import device_for
from pcsindy_core.devices.grid_support import scale_of
from pcsindy_core.estimators.dynamics.settings import Dynamics
from pcsindy_core.estimators.dynamics.spectra import Spectra
from pcsindy_core.estimators.field.law import BAND, steady_gain
from pcsindy_core.estimators.field.proof import Measure, Proof, Quantity
from pcsindy_core.estimators.field.selection import FEWEST_BEYOND, Start
from pcsindy_core.estimators.field.trace import Trace, trace_of
from pcsindy_core.quantities import with_interval
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.results import Mode
from pcsindy_core.signals import BoolArray, Der, FloatArray

# An error beyond this share of a setting's scale says too little, and is far from normal.
MOST_ERROR = 0.1
# Noise-free data give errors far below the bias of any law.
LEAST_ERROR = 3e-4
# Loading or unloading a set takes this long, and its governor does not act as set meanwhile.
TRANSITION_S = 25.0
# The input must move by this many of its sensor's errors.
LEAST_MOVEMENT = 3.0


@dataclass(frozen=True)
class Statistics:
    """Of one segment or of many. `other_clocks` are signals from another source than the power."""

    means: Means
    spectra: Sequence[Spectra] = ()
    other_clocks: Sequence[str] = ()
    # What nearly the same spectra were found to say.
    dynamics: Dynamics | None = None

    def without_presumed(self, signals: Collection[str]) -> "Statistics":
        """Of a unit that also follows. Spectra cannot be cut, so they go with any part."""
        means = without_presumed(self.means, signals)
        return self if means is self.means else replace(self, means=means, spectra=())


@dataclass
class Reading:
    """What some data say of a relation."""

    settings: dict[str, Measure] = field(default_factory=dict)
    # Why the data do not give a setting.
    reasons: dict[str, Reason] = field(default_factory=dict)
    # The settings of a function that was called on and did not act, and how that shows.
    idle: dict[str, str] = field(default_factory=dict)
    # The settings that rest on one excursion, and so prove no change.
    seen_once: set[str] = field(default_factory=set)
    law: str = ""
    # The name of the law's slowest term, if it has a choice. It sets the bias of the settings.
    slow_term: str = ""
    # What the report draws.
    plot: Plain = field(default_factory=dict)
    hints: tuple[str, ...] = ()
    proof: Proof | None = None
    # By setting, what moves with it among the unknowns of the proof, and the size of a full change.
    quantities: dict[str, tuple[Quantity, float]] = field(default_factory=dict)
    dynamics: Dynamics | None = None
    # Whether much of a controller's quick movement follows no law, as when a limit acts.
    is_beyond_library: bool = False


class Relation(ABC):
    name: str
    mode: Mode
    # The names of the signals.
    input: str
    output: str
    # The trace's step, if the data allow it.
    step_s: float
    # How many segments in a row the pool keeps or drops together.
    group_segments = 1
    # Whether most of the data say nothing, so that a rare segment may be worth a fit at once.
    is_seldom_excited = False
    # The settings that are the slopes of a curve's sides.
    slopes: Sequence[str] = ()

    def __init__(self, der: Der) -> None:
        self.der, self.device = der, device_for(der)

    @property
    @abstractmethod
    def parameters(self) -> Sequence[str]:
        """The settings that it may give, the main one first."""

    @property
    def applies(self) -> bool:
        return self.parameters[0] in self.device.every_parameter

    @abstractmethod
    def read(self, data: Statistics, start: Start | None, before: Mapping[str, float]) -> Reading:
        """The settings that these data give, each in the unit that its name ends with.

        `start` suited similar data, and `before` are the settings as they were last found.
        """

    def excitations(self, means: Means, known: Mapping[str, float]) -> list[float]:
        """How much these data would say, of each part of the curve."""
        x = means.values[self.input][self.usable(means)]
        return [float(x.var() * len(x)) if len(x) else 0.0]

    def is_other_equipment(self, before: Reading, after: Reading) -> Reason | None:
        """Why a change between these may be one of what is online, and not of a setting."""
        return None

    def usable(self, means: Means) -> BoolArray:
        if not {self.input, self.output} <= means.values.keys():
            return np.zeros(len(means), bool)
        return is_in(means, self.mode) & np.isfinite(
            means.values[self.input] + means.values[self.output]
        )

    def covariates(self, means: Means) -> dict[str, FloatArray]:
        return {}

    def trace(self, means: Means, step_s: float | None = None) -> Trace | None:
        if not (usable := self.usable(means)).any():
            return None
        x, y = means.values[self.input], means.values[self.output]
        # Outside its mode the unit's states do not follow the input, so a run ends there.
        is_out = ~usable & np.isfinite(x + y)
        is_transition = self.is_transition(means)
        x = np.where(is_out | is_transition, np.nan, x)
        sensors = means.sensors[self.input], means.sensors[self.output]
        return trace_of(
            means.numbers,
            means.step_s,
            (x, y),
            self.covariates(means),
            sensors,
            step_s or self.step_s,
            is_lagging=self.mode is Mode.FOLLOWING,
        )

    def is_transition(self, means: Means) -> BoolArray:
        """Near a start or a stop."""
        share = np.where(is_in(means, Mode.OFF), 0, means.values.get(IN_SERVICE, 1.0))
        changes = means.numbers[1:][np.abs(np.diff(share)) > 0.02]
        if self.mode is not Mode.FORMING or not len(changes):
            return np.zeros(len(means), bool)
        reach = TRANSITION_S / means.step_s
        return np.searchsorted(changes, means.numbers + reach) > np.searchsorted(
            changes, means.numbers - reach
        )

    def give(self, reading: Reading, name: str, found: Measure, why: Reason | None = None) -> bool:
        """Enter a setting if it is precise and physical, and else `why` not or its error."""
        low, high = self._ranges[name]
        scale = scale_of(name, found.value)
        is_physical = low <= found.value <= high
        # A value that cannot be told from zero is vague, and no sign of a wrong unit or base.
        if not found.error <= MOST_ERROR * (scale if is_physical else min(scale, abs(found.value))):
            text = f"so far it comes out as {with_interval(found.value, found.error)}"
            if not np.isfinite(found.value + found.error) or found.error > 10 * scale:
                text = "no law predicts the data that it was not fitted to"
            reading.reasons[name] = why or Reason(Code.NOT_PREDICTED, text)
        elif not is_physical:
            text = self.device.every_parameter[name].unphysical(found.value)
            reading.reasons[name] = Reason(Code.UNPHYSICAL, text)
        else:
            reading.settings[name] = found.widened(LEAST_ERROR * scale)
            reading.reasons.pop(name, None)
        return name in reading.settings

    def refusal(self, code: Code, text: str) -> Reading:
        return Reading(reasons=dict.fromkeys(self.parameters, Reason(code, text)))

    def too_short(self, means: Means) -> Reading:
        seconds = self.usable(means).sum() * means.step_s
        return self.refusal(
            Code.TOO_SHORT, f"it has been seen {self.mode} for only {seconds:.0f} s"
        )

    @cached_property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        return {name: one.physical_range for name, one in self.device.every_parameter.items()}


def coarseness_error(proof: Proof) -> float:
    """The share by which a gain may be off, since a sensor's error follows the signal.

    Rounding or compression takes off a signal's peaks. That biases a regression by about the
    error's variance over the signal's. Within a dead band it does no harm.
    """
    fit, trace = proof.fit, proof.fit.trace
    beyond = trace.rows[np.abs(trace.input[trace.rows]) > fit.law.shape.get(BAND, np.inf)]

    def variance(values: FloatArray) -> float:
        own = np.abs(values[beyond]).var() if len(beyond) > FEWEST_BEYOND else 0.0
        return float(max(values[trace.rows].var(), own)) + 1e-30

    response = steady_gain(fit.unknowns) * fit.drive if len(beyond) else fit.prediction
    pairs = ((trace.input_sensor, fit.drive), (trace.output_sensor, response))
    return sum(sensor.coarseness**2 / variance(values) for sensor, values in pairs)


def knee_error(proof: Proof) -> float:
    """In the input's unit. Its sensor blurs a knee, and a jump is seen only to within a sample."""
    law, trace = proof.fit.law, proof.fit.trace
    travel = np.mean(np.abs(np.diff(trace.input[trace.rows]))) / 3 * law.is_stepped
    return math.hypot(trace.input_sensor.noise / 2, trace.input_sensor.coarseness / 2, travel)


def is_still(trace: Trace) -> bool:
    noise, coarseness, _ = trace.input_sensor
    return bool(
        trace.input[trace.rows].std()
        < LEAST_MOVEMENT * np.hypot(noise / trace.factor**0.5, coarseness / 2)
    )
