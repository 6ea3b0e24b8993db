"""Adds what the spectra say to the reading of a droop: inertia, a cut-off, a governor's lags."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import compress

import numpy as np

from pcsindy_core.assessment.frames import FREQUENCY, POWER
from pcsindy_core.assessment.means import STEP_S
from pcsindy_core.assessment.relations.base import MOST_ERROR, Reading, Relation, Statistics
from pcsindy_core.assessment.relations.outer_loop import Steady, has_slow_lag, with_steps
from pcsindy_core.devices.gfm import CUTOFF, DROOP, HIDDEN_AT_TERMINAL, GridForming
from pcsindy_core.devices.terms import response_of
from pcsindy_core.devices.terms.governor import GOVERNOR, MACHINE_HINT
from pcsindy_core.estimators.dynamics.settings import Dynamics, dynamics_of, is_probed
from pcsindy_core.estimators.dynamics.spectra import Spectra
from pcsindy_core.estimators.field.law import BAND, FINE_SLOPE
from pcsindy_core.estimators.field.proof import Measure
from pcsindy_core.reasons import Code, Reason

DEADBAND, RESTORATION_S, INERTIA = "deadband_hz", "restoration_s", "inertia_s"
# With more of the signals' power left, a law from the library is not the unit's.
MOST_UNEXPLAINED = 0.03
# With more than this left, the two signals have next to nothing to do with each other.
UNRELATED = 0.5
# In less time no slow loop shows, so the quick terms are all that there is to know.
SHORT_RECORDING_S = 45.0
RARE_STEPS_S, LOUD_SEGMENT = 8.0, 3.0
LEAST_ROTOR_S = 0.5
# On simulated machines, the slope within the means gives up to this multiple of the true inertia.
MOST_INERTIA_OF_MEANS = 1.15
AGREEING_SIGMAS = 3.0
# The spectra show steps of the setpoint that are this many times smaller than the means can. A
# governor smooths them.
SMALLER_STEPS_OF = {False: 4.0, True: 2.0}
_VAGUE = (Code.NOT_PREDICTED, Code.TOO_QUIET)


class QuickTerms(Relation):
    """The part of the frequency droop that needs fast data."""

    device: GridForming
    is_thorough: bool

    @property
    def is_of_controller(self) -> bool:
        """Whether the signals are a converter's own, and so obey its law at any speed."""
        return self.der.measured_at != "terminal" and not self.device.has_rotor

    @property
    def quick_parameters(self) -> Sequence[str]:
        of_terms = (one.name for term in self.device.library.values() for one in term.parameters)
        names = (CUTOFF, INERTIA, *(n for n in of_terms if n not in (DEADBAND, RESTORATION_S)))
        return [name for name in names if name in self.device.every_parameter]

    def give_droop(
        self,
        reading: Reading,
        droop: Measure,
        restoration_s: Measure | None,
        step_share: float,
        why: Reason | None = None,
    ) -> bool:
        """Enter both in place of any given before, allowing for unseen steps of the setpoint."""
        reading.settings.pop(DROOP, None)
        reading.settings.pop(RESTORATION_S, None)
        if not self.give(reading, DROOP, with_steps(droop, step_share), why):
            self._withdraw(reading, reading.reasons[DROOP])
        elif restoration_s:
            self.give(reading, RESTORATION_S, with_steps(restoration_s, step_share))
        return DROOP in reading.settings

    def add_quick_terms(self, reading: Reading, steady: Steady | None, data: Statistics) -> None:
        """Enter them if a law from the library agrees with the steady droop.

        That law is Pset − P = (Δω/m + 2H·s·Δω + further terms), with Δω and the powers in pu.
        Its terms and their sources are in `devices.terms`.
        """
        droop = reading.settings.get(DROOP)
        if steady and steady.unseen_share:
            droop = with_steps(steady.droop, steady.unseen_share)
        is_short = self.usable(data.means).sum() * data.means.step_s < SHORT_RECORDING_S
        refusal = None if droop else reading.reasons[DROOP]
        # A converter has no slow lag of its own, so its spectra may give what the means cannot.
        is_open = refusal and refusal.code in _VAGUE and not self.device.has_rotor
        if refusal and not (is_open or (is_short and refusal.code.more_data_help)):
            return
        earlier = data.dynamics if data.dynamics and self._suits(data.dynamics, droop) else None
        found = earlier or self._unseen(reading, steady, data) or self._fit(steady, data)
        if isinstance(found, Dynamics) and droop and self._seems_a_machine(reading, found):
            reading.hints = (MACHINE_HINT,)
        period_s = (reading.proof and reading.proof.fit.disturbance.period_s) or 0.0
        if why := found if isinstance(found, Reason) else self._objection(found, droop):
            if DROOP in reading.settings:
                reading.reasons |= dict.fromkeys(self.quick_parameters, why)
            if isinstance(found, Dynamics):
                # A window's own fit can leave out one step, but not many.
                is_left = found.unexplained > MOST_UNEXPLAINED and not 0 < period_s < RARE_STEPS_S
                reading.is_beyond_library = self.is_of_controller and is_left
                if not period_s:
                    self._doubt_droop(reading, found, why)
                if steady and steady.unseen_share and DROOP in reading.settings:
                    given = reading.settings[DROOP], reading.settings.get(RESTORATION_S)
                    self.give_droop(reading, *given, self._step_share(found))
            return
        assert isinstance(found, Dynamics)
        # A few seconds may seem to hold regular steps, but then no law would explain all else.
        has_steps = bool(period_s and ((droop and not is_short) or found.most_unexplained))
        share = self._refine_droop(reading, steady, found) if not has_steps else 0.0
        if DROOP not in reading.settings:
            return
        reading.dynamics, reading.hints = found, found.hints or reading.hints
        reading.plot["coefficients"] = {
            name: float(f"{value:.6g}") for name, value in found.coefficients.items()
        }
        reading.plot |= {"covariance": found.covariance, "unexplained": found.unexplained}
        # What moves the setpoint between the spectra's frames blurs the quick terms too.
        share = math.sqrt(found.most_unexplained) / 2 if has_steps else share
        absent = Reason(Code.NOT_IN_LAW, "no such term shows in its law")
        for name in self.quick_parameters:
            if one := found.settings.get(name):
                missed = self._missed_inertia_s(reading, one) if name == INERTIA else 0.0
                self.give(reading, name, one.widened(share * one.value, missed))
            else:
                reading.reasons[name] = found.withheld.get(name, absent)

    def _missed_inertia_s(self, reading: Reading, inertia: Measure) -> float:
        """A water column can pass for a smaller rotor in the spectra. The means then show more."""
        slope = reading.proof.unknowns.get(FINE_SLOPE, 0.0) if reading.proof else 0.0
        of_means_s = slope * self.der.nominal_frequency_hz / 2
        return max(of_means_s - MOST_INERTIA_OF_MEANS * inertia.value, 0) / 2

    def _suits(self, earlier: Dynamics, droop: Measure | None) -> bool:
        """A governor's terms were fitted around the droop of that time, which may have been off."""
        if not (droop and droop.value and self.device.has_rotor):
            return True
        then = self.der.nominal_rad_s / earlier.coefficients["stiffness"]
        return abs(then - droop.value) < 2 * droop.error + 0.02 * droop.value

    def _seems_a_machine(self, reading: Reading, found: Dynamics) -> bool:
        """A converter's terms lack a rotor's windings, so their inertia is not asked.

        In the means, a rotor makes the power lead the frequency, and a governor makes it lag.
        """
        slope = reading.proof.unknowns.get("slope", 0.0) if reading.proof else 0.0
        is_heavy = abs(slope) * self.der.nominal_frequency_hz / 2 > LEAST_ROTOR_S
        return is_heavy and GOVERNOR.name in found.terms and not self.device.has_rotor

    def _doubt_droop(self, reading: Reading, found: Dynamics, why: Reason | None = None) -> None:
        """As far as the library's best law does not suit the spectra."""
        droop = reading.settings.get(DROOP)
        if droop is None and found.unexplained > UNRELATED:
            why = Reason(Code.NO_LAW, f"no law fits the quick movement; {self.device.wiring_hint}")
            self._withdraw(reading, why)
        elif droop and droop.value and not self.device.has_rotor:
            # A converter obeys its law exactly, so what is left over biases the droop too.
            droop = droop.widened(found.unexplained * droop.value)
            self.give_droop(reading, droop, reading.settings.get(RESTORATION_S), 0.0, why)

    def _withdraw(self, reading: Reading, why: Reason) -> None:
        """The other settings rest on the droop, so they go with it."""
        reading.settings.clear()
        reading.reasons = dict.fromkeys(self.parameters, why)

    def _refine_droop(self, reading: Reading, steady: Steady | None, found: Dynamics) -> float:
        """Returns the share by which steps of the setpoint may still be hidden."""
        droop, own, has_rotor = (
            reading.settings.get(DROOP),
            self._droop(found),
            self.device.has_rotor,
        )
        if not (steady and steady.unseen_share):
            # The spectra see the same over a far wider band, and allow for a terminal's reactance.
            is_exact = found.most_unexplained < MOST_UNEXPLAINED
            is_quick = not (reading.proof and has_slow_lag(reading.proof.unknowns))
            if not has_rotor and (not droop or (is_exact and own.error < droop.error)):
                self.give(reading, DROOP, _blended(own, droop), reading.reasons.get(DROOP))
            elif droop and is_exact and own.error < droop.error and is_quick:
                # Only the means would show a slow part of a governor, so their error stays.
                self.give(reading, DROOP, droop._replace(value=_blended(own, droop).value))
            self._doubt_droop(reading, found)
            return 0.0
        # A governor passes only the slowest part of the steps' sawtooth.
        left = math.sqrt(found.most_unexplained) if has_rotor else self._step_share(found)
        smaller = (steady.unseen_share - steady.late_share) / SMALLER_STEPS_OF[has_rotor]
        share = math.hypot(smaller, left, steady.filter_share)
        share = max(min(share, steady.unseen_share), self._step_share(found))
        droop, restored = steady.droop, steady.restoration_s
        if has_rotor:
            # Restoration through the governor's lag takes twice this off the plateau, and past it
            # nothing. With another droop, either gives just the same response.
            lag_s = _governor_lag_s(found.coefficients) / 2
            lost = min(lag_s / (restored or Measure(math.inf, 0)).value, 0.5)
            droop = droop._replace(value=droop.value / (1 + lost)).widened(lost * droop.value / 1.5)
            if restored:
                restored = restored._replace(value=restored.value + lag_s).widened(lag_s / 1.5)
        elif RESTORATION_S in found.settings and own.error < MOST_ERROR / 5 * own.value:
            if restored:
                # The means give the integrator's gain 1/(m·T) free of any bias of their droop.
                of_means = Measure(*(part * droop.value / own.value for part in restored))
                of_means = of_means.widened(own.relative_error * of_means.value)
                both = sorted((of_means, found.settings[RESTORATION_S]), key=lambda x: x.error)
                restored = _blended(*both)
            droop = own
        # What the means gave stands if these are too vague, unless its allowance was smaller.
        is_sharp = with_steps(droop, share).relative_error <= MOST_ERROR
        if is_sharp or share > steady.unseen_share or DROOP not in reading.settings:
            self.give_droop(reading, droop, restored, share, steady.doubt)
        return share

    def _step_share(self, found: Dynamics) -> float:
        """The bias of a droop from unseen setpoint steps, or an AGC's proportional part.

        They leave a sawtooth in every band, of about that size beside the response.
        """
        return math.sqrt(found.unexplained * (1 if self.device.has_rotor else 2))

    def _droop(self, found: Dynamics) -> Measure:
        percent = found.settings.get("droop_percent", Measure(np.nan, np.inf))
        return Measure(*(self.der.nominal_rad_s / 100 * part for part in percent))

    def _objection(self, found: Dynamics, droop: Measure | None) -> Reason | None:
        if found.unexplained > MOST_UNEXPLAINED:
            text = f"leaves {math.sqrt(found.unexplained):.0%} of the quick movement unexplained"
            return Reason(Code.NOT_IN_LAW, f"the library's best law {text}")
        if not droop or not droop.value:
            return None
        own = self._droop(found)
        allowed = AGREEING_SIGMAS * math.hypot(own.error, droop.error) + 0.01 * droop.value
        if abs(own.value - droop.value) < allowed:
            return None
        text = f"has a droop {own.value / droop.value - 1:+.0%} from the measured one"
        return Reason(Code.NOT_IN_LAW, f"the library's best law {text}")

    def _unseen(self, reading: Reading, steady: Steady | None, data: Statistics) -> Reason | None:
        """Why these data can show no quick terms."""
        means = data.means
        if not data.spectra and means.step_s > STEP_S:
            text = f"a row every {means.step_s:g} s cannot show it; it needs 10 frames/s"
            return Reason(Code.TOO_SLOW, text)
        if not data.spectra and any(means.sensors[name].coarseness for name in (FREQUENCY, POWER)):
            return Reason(Code.TOO_COARSE, "the archive's rounding or compression hides it")
        if not data.spectra:
            return Reason(Code.TOO_SHORT, "no span without a gap is long enough to show it")
        if reading.proof and BAND in reading.proof.unknowns:
            text = "the library's quick terms do not hold across a dead band"
            return Reason(Code.NOT_IN_LAW, text)
        if self._is_hidden_by_steps(reading, data):
            return HIDDEN_AT_TERMINAL
        if steady and steady.is_isochronous and not self.device.has_rotor:
            return Reason(Code.NOT_IN_LAW, "a converter that holds the frequency has none")
        return None

    def _is_hidden_by_steps(self, reading: Reading, data: Statistics) -> bool:
        """Without probing, a converter's spectra would give only terms that imitate the steps."""
        return bool(
            reading.proof
            and reading.proof.fit.disturbance.period_s
            and DROOP in reading.settings
            and not (self.is_of_controller or self.device.has_rotor)
            and not any(map(is_probed, data.spectra))
        )

    def _fit(self, steady: Steady | None, data: Statistics) -> Dynamics | Reason:
        # At a terminal only probing shows the quick terms, so other data would only blur them.
        is_terminal = self.der.measured_at == "terminal"
        probed = [one for one in data.spectra if is_terminal and is_probed(one)]
        known = steady.known if steady and (self.device.has_rotor or steady.restoration_s) else {}
        fitted = partial(
            dynamics_of,
            self.device,
            other_clocks=data.other_clocks,
            known=known,
            is_restored=bool(steady and (steady.restoration_s or steady.is_isochronous)),
            may_search=self.is_thorough or not is_terminal or bool(probed),
        )
        parts = probed or data.spectra
        found = fitted(Spectra.summed(parts))
        # One dispatch step that went unseen, as at a segment's edge, outweighs hours of wander.
        if (
            found
            and found.unexplained > MOST_UNEXPLAINED
            and len(calm := _calm(parts)) < len(parts)
        ):
            other = fitted(Spectra.summed(calm))
            found = other if other and other.unexplained < MOST_UNEXPLAINED else found
        return found or Reason(Code.TOO_QUIET, "the power has too few quick changes to show it")


def _calm(parts: Sequence[Spectra]) -> list[Spectra]:
    """Without the segments whose power moves far more than is usual, in most bands."""
    bands = min(len(one.bins) for one in parts)
    levels = np.array([(one.power(POWER) / (one.bins + 1e-9))[:bands] for one in parts])
    usual = np.sort(levels, axis=0)[(len(parts) - 1) // 2]
    is_calm = np.mean(levels > LOUD_SEGMENT * usual, axis=1) < 0.5
    return list(compress(parts, is_calm)) or list(parts)


def _blended(sharper: Measure, other: Measure | None) -> Measure:
    """Two values from the same data, weighed by their precision. That narrows no error."""
    if other is None:
        return sharper
    pull = (other.value - sharper.value) / (1 + (other.error / sharper.error) ** 2)
    return sharper._replace(value=sharper.value + pull).widened(pull)


def _governor_lag_s(x: Mapping[str, float]) -> float:
    """Its mean delay: what the response lacks of the inertia's slope at low frequencies."""
    s = np.array([0.05j])
    response = response_of({**x, "1/(m·T)": 0.0, "2H": 0.0}, s)
    return max(-float(np.angle(response[0])) / s[0].imag, 0.0)
