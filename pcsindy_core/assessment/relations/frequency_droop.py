"""How a grid-forming unit's or a machine's power answers the frequency.

At rest, and beyond any dead band, ω − ω0 = −Kdp·(P − Pset), with ω in rad/s, the powers in pu of
the power base and the droop Kdp in rad/s per pu (Du and Wang, arXiv 2502.09592, section II-A).
The means give the frequency in Hz from nominal.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pcsindy_core.assessment.frames import FREQUENCY, POWER, SETPOINT
from pcsindy_core.assessment.means import STEP_S, Means
from pcsindy_core.assessment.modes import MOST_DROOP_PU, WIDEST_BAND_HZ, is_coupled
from pcsindy_core.assessment.relations import coarse_logs, outer_loop
from pcsindy_core.assessment.relations.base import (
    MOST_ERROR,
    Reading,
    Statistics,
    coarseness_error,
    is_still,
    knee_error,
)
from pcsindy_core.assessment.relations.outer_loop import Steady
from pcsindy_core.assessment.relations.quick_terms import (
    DEADBAND,
    INERTIA,
    RESTORATION_S,
    QuickTerms,
)
from pcsindy_core.assessment.sets_online import sets_unknown
from pcsindy_core.calculus import ranked
from pcsindy_core.devices.gfm import DROOP, GridForming
from pcsindy_core.devices.terms.bends import DEAD_BAND, STEP_BAND
from pcsindy_core.devices.terms.restoration import RESTORATION, STEPPED
from pcsindy_core.estimators.field import staircase
from pcsindy_core.estimators.field.fitting import Fit
from pcsindy_core.estimators.field.law import (
    BAND,
    FINE_SLOPE,
    INSTANT,
    PRODUCTS,
    WASHOUTS_S,
    Law,
    steady_gain,
    step_response,
)
from pcsindy_core.estimators.field.proof import Measure, Proof
from pcsindy_core.estimators.field.selection import Candidates, Start, identify, regular_moves
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.results import Mode
from pcsindy_core.signals import Der, FloatArray

NO_LAW = "measured response"
# A narrower band cannot be told from a governor's friction or a meter's rounding.
LEAST_BAND_HZ = 0.003
# A governor that is not quite linear moves its band by this share of the frequency's spread.
CURVED_SHARE = 0.005
# With fewer, a law can fit any data, and its errors mean nothing.
ROWS_PER_UNKNOWN = 4
# With more rows left out as moves of the setpoint, a band may be hiding among them.
MOST_BREAKS_SHARE = 0.08


class FrequencyDroop(QuickTerms):
    """Without `is_thorough`, it leaves out what only a pool needs."""

    name, mode, input, output = "frequency", Mode.FORMING, FREQUENCY, POWER
    # A governor may take minutes to settle.
    group_segments = 5
    # Above about 1 Hz a unit swings against the network, and its terminal shows that too.
    step_s = 1.0

    def __init__(self, der: Der, is_thorough: bool = True) -> None:
        super().__init__(der)
        self.is_thorough = is_thorough
        if self.is_of_controller:
            self.step_s = STEP_S

    @property
    def applies(self) -> bool:
        return isinstance(self.device, GridForming)

    @property
    def parameters(self) -> Sequence[str]:
        return (DROOP, DEADBAND, RESTORATION_S, *self.quick_parameters)

    def covariates(self, means: Means) -> dict[str, FloatArray]:
        if (setpoint := means.values.get(SETPOINT)) is None:
            return {}
        is_moving = (
            np.isfinite(setpoint).mean() > 0.9 and np.nanmax(setpoint) > np.nanmin(setpoint) + 1e-4
        )
        return {SETPOINT: setpoint} if is_moving else {}

    def is_other_equipment(self, before: Reading, after: Reading) -> Reason | None:
        return sets_unknown(self.der, before.settings, after.settings)

    def read(self, data: Statistics, start: Start | None, before: Mapping[str, float]) -> Reading:
        reading, steady = self.read_steady(data.means, start, before)
        self.add_dynamics(reading, steady, data)
        if reading.proof and DROOP in reading.settings:
            fit = reading.proof.fit
            reading.plot["steady_law"] = {
                "unknowns": {name: float(value) for name, value in fit.unknowns.items()},
                "is_stepped": fit.law.is_stepped,
                "step_s": fit.trace.step_s,
            }
        if reading.proof and DROOP in reading.settings and reading.settings[DROOP].value:
            reading.plot["step_response"] = self._step_response(
                reading.proof, reading.settings[DROOP].value
            )
        return reading

    def add_dynamics(self, reading: Reading, steady: Steady | None, data: Statistics) -> None:
        self.add_quick_terms(reading, steady, data)
        if reading.dynamics:
            self._name_law(reading, reading.dynamics.terms)

    def read_steady(
        self, means: Means, start: Start | None, before: Mapping[str, float]
    ) -> tuple[Reading, Steady | None]:
        """What the means say: the droop in rad/s per pu, its dead band in Hz, restoration in s."""
        if (trace := self.trace(means)) is None:
            if coarse_logs.is_stuck(means).any():
                text = (
                    "the logged frequency stands at one value: the log is stuck, or its rounding "
                    "hides what an isochronous unit leaves"
                )
                return self.refusal(Code.TOO_COARSE, text), None
            return self.too_short(means), None
        if is_still(trace) and trace.output[trace.rows].std() < 3 * math.hypot(
            *trace.output_sensor[:2]
        ):
            return self.refusal(Code.TOO_QUIET, self._movement(trace)), None
        proof, unseen_move = self._proof(trace, means, start)
        if len(proof.fit.trace.rows) < ROWS_PER_UNKNOWN * len(proof.unknowns):
            return self.too_short(means), None
        steady = outer_loop.steady_state(self.der, proof, means.step_s, unseen_move)
        if self.device.has_rotor:
            steady = outer_loop.without_law(self.der, steady, proof.fit)
        elif held := self._with_staircase(means, proof):
            period_s = proof.fit.disturbance.period_s or 0.0
            steady = outer_loop.sharpened(self.der, steady, held, period_s)
        reading = Reading(proof=proof, law=NO_LAW)
        if fault := self._fault(means, proof, steady) or coarse_logs.may_follow(
            self.der, means, proof, steady
        ):
            reading.reasons = dict.fromkeys(self.parameters, fault)
            return reading, None
        coarse = coarseness_error(proof)
        droop, why = steady.droop.widened(coarse * steady.droop.value), steady.doubt
        if outer_loop.is_slow_or_coarse(means.step_s, trace) and not steady.is_isochronous:
            droop = droop.widened(coarse_logs.unseen_band_error(proof, steady))
        if trace.is_coarse:
            droop = coarse_logs.with_levels(self.der, proof, droop)
        reading.reasons[RESTORATION_S] = Reason(Code.NOT_IN_LAW, "no secondary control shows")
        if steady.is_isochronous:
            reading.settings[DROOP] = steady.droop
        elif not self.give_droop(
            reading,
            droop,
            steady.restoration_s,
            steady.unseen_share,
            why or self._doubt(trace, coarse),
        ):
            return reading, steady
        reading.quantities[DROOP] = (
            steady.quantity,
            max(steady.droop.value, 0.01 * self.der.nominal_rad_s),
        )
        if "slope" in proof.unknowns and not trace.input_sensor.coarseness:
            reading.quantities[INERTIA] = (lambda x: x["slope"]), 3 * abs(proof.unknowns["slope"])
        self._read_band(reading, proof, DEADBAND in before or DEADBAND in self.der.nameplate)
        self._name_law(reading, ())
        return reading, steady

    def trace(self, means: Means, step_s: float | None = None) -> Trace | None:
        setpoint = self.covariates(means).get(SETPOINT)
        if setpoint is not None:
            means = means.with_signal(POWER, means.values[POWER] - setpoint, means.sensors[POWER])
        if (is_stuck := coarse_logs.is_stuck(means)).any():
            moving = np.where(is_stuck, np.nan, means.values[FREQUENCY])
            means = means.with_signal(FREQUENCY, moving, means.sensors[FREQUENCY])
        return super().trace(means, step_s)

    def _proof(self, trace: Trace, means: Means, start: Start | None) -> tuple[Proof, float]:
        """Also the regular moves of the setpoint, in pu per Hz, that could have gone unseen."""
        has_rotor, is_quick = self.device.has_rotor, trace.step_s < 2
        setpoints = [f"{SETPOINT} through {how}" for how in ("slope", "curvature", *WASHOUTS_S)]
        candidates = Candidates(
            (INSTANT, *(("slope", "curvature") if is_quick else ())),
            (
                "third derivative" if is_quick else "slope",
                *setpoints * len(trace.covariates),
                *PRODUCTS * (has_rotor and is_quick),
            ),
            most_lags=4 if self.is_thorough else 3,
            least_band=max(LEAST_BAND_HZ, 3 * trace.input_sensor.coarseness),
            widest_band=2 * WIDEST_BAND_HZ,
            band_terms=tuple(WASHOUTS_S) * is_quick,
        )
        is_finer = trace.factor > 1 and not trace.is_coarse
        if has_rotor:
            return Proof(self._of_rotor(trace, candidates, start, is_finer), odds=0.5), np.inf
        # A converter follows each move of its setpoint at once, and its droop shows between them.
        fine = (is_finer and self.trace(means, means.step_s)) or trace
        moves, unseen_move = regular_moves(fine, Law(candidates.terms).with_lag(0.0))
        if moves.period_s:
            quick = replace(
                candidates,
                most_lags=0,
                optional_terms=(*candidates.optional_terms, "quick washout"),
            )
            return Proof(
                identify(fine, quick, Start(Law(candidates.terms)), moves), fine.step_s, odds=0.05
            ), 0.0
        return Proof(
            identify(trace, candidates, start), outer_loop.SLOWEST_CONVERTER_S, odds=0.05
        ), unseen_move

    def _of_rotor(
        self, trace: Trace, candidates: Candidates, start: Start | None, is_finer: bool
    ) -> Fit:
        """A rotor passes on swings that are quicker than the means. `FINE_SLOPE` explains those.

        The curve is chosen without it. Beside so small a residual, a governor that is not quite
        linear would pass for a dead band, and a band's edges for moves of the setpoint.
        """
        start = start and start._replace(law=start.law.without(FINE_SLOPE))
        fit = identify(trace, candidates, start)
        # Only a pool gives a slow governor's droop.
        is_given = self.is_thorough or not outer_loop.has_slow_lag(fit.unknowns)
        if fit.law.sides or not (is_finer and is_given):
            return fit
        # All terms stay, since the next choice of a curve starts from them.
        law = fit.law.with_terms(FINE_SLOPE)
        further = tuple(name for name in candidates.optional_terms if name not in law.terms)
        straight = replace(candidates, terms=law.terms, optional_terms=further, least_band=None)
        return identify(trace, straight, Start(law, fit.disturbance.shares))

    def _with_staircase(self, means: Means, proof: Proof) -> Fit | None:
        """The fit of a converter whose setpoint is restored in regular steps."""
        fit = proof.fit
        if not fit.disturbance.period_s or fit.law.shape:
            return None
        is_quick = fit.disturbance.period_s < staircase.FEWEST_MEANS * staircase.STEP_S
        trace = fit.trace if is_quick else self.trace(means, staircase.STEP_S)
        return staircase.with_staircase(trace, fit) if trace else None

    def _fault(self, means: Means, proof: Proof, steady: Steady) -> Reason | None:
        """Why these signals cannot be those of a unit with a droop."""
        fit, trace = proof.fit, proof.fit.trace
        frequency_hz = trace.input[trace.rows]
        if steady.is_isochronous and trace.covariates and not self.device.has_rotor:
            return Reason(Code.NO_LAW, "the power does not follow its setpoint; a limit may act")
        if steady.is_isochronous:
            return None
        if is_still(trace):
            return Reason(Code.TOO_QUIET, self._movement(trace))
        droop = steady.droop
        is_physical = 0 < droop.value < MOST_DROOP_PU * self.der.nominal_rad_s
        if is_physical and droop.relative_error < MOST_ERROR and proof.explained_share > 0.5:
            return None
        gain = proof.measure(
            lambda x: float(step_response(x, np.array(max(10.0, 2 * trace.step_s))))
        )
        weakest = 1 / (3 * MOST_DROOP_PU * self.der.nominal_frequency_hz)
        if gain.value + 4 * gain.error < -weakest and proof.explained_share > 0.5:
            return Reason(
                Code.WRONG_SIGN,
                f"unstable: the frequency rises with the power; {self.device.sign_hint}",
            )
        if abs(gain.value) + 4 * gain.error < weakest:
            # One brief excursion beyond a band is too little to show the response.
            reach_hz = ranked(np.abs(frequency_hz), 0.9)
            if reach_hz < WIDEST_BAND_HZ:
                text = (
                    f"the power does not respond within {1000 * reach_hz:.0f} mHz of nominal, as "
                    "in a dead band"
                )
                return Reason(Code.KNEE_NOT_REACHED, text)
            return Reason(
                Code.NO_RESPONSE,
                f"the power does not respond to the frequency; {self.device.wiring_hint}",
            )
        is_loud = ranked(np.asarray(fit.disturbance.scale)) > 3 * math.hypot(
            *trace.output_sensor[:2]
        )
        if (
            is_loud
            and proof.explained_share < 0.1
            and means.step_s == STEP_S
            and not coarseness_error(proof)
        ):
            if is_coupled(means.part(self.usable(means))):
                text = (
                    "a setpoint that nobody logged makes up "
                    f"{1 - max(proof.explained_share, 0):.0%} of the power's movement"
                )
                return Reason(Code.SETPOINT_MOVES, text)
            text = (
                f"no law fits: the best leaves {1 - max(proof.explained_share, 0):.0%} of the "
                "power's movement unexplained"
            )
            return Reason(Code.NO_LAW, f"{text}; {self.device.wiring_hint}")
        return None

    def _doubt(self, trace: Trace, coarse: float) -> Reason | None:
        if coarse > MOST_ERROR / 2:
            text = (
                f"the archive's rounding or compression is {math.sqrt(coarse):.0%} of the movement"
            )
            return Reason(Code.TOO_COARSE, text)
        return None

    def _movement(self, trace: Trace) -> str:
        return (
            f"frequency moves by only {1000 * trace.input[trace.rows].std():.2g} mHz, too little "
            "beside its noise; "
            "wait for a busier time, or probe the setpoint of a grid-forming converter (`pcsindy "
            "probe`)"
        )

    def _read_band(self, reading: Reading, proof: Proof, is_expected: bool) -> None:
        trace = proof.fit.trace
        least_hz = max(LEAST_BAND_HZ, 3 * trace.input_sensor.coarseness)
        nearest_hz = ranked(np.abs(trace.input[trace.rows]), 0.03)
        if BAND in proof.unknowns:
            band = proof.measure(lambda x: x[BAND])
            # A rounded power rests on one value while the frequency moves, as it would in a band.
            rest_hz = trace.output_sensor.coarseness / (abs(steady_gain(proof.unknowns)) + 1e-12)
            curved_hz = CURVED_SHARE * trace.input_spread * self.device.has_rotor
            band = band.widened(math.hypot(knee_error(proof), 0.6 * rest_hz, curved_hz))
            self.give(reading, DEADBAND, band)
            reading.quantities[DEADBAND] = (lambda x: x[BAND]), max(band.value, 0.02)
        elif nearest_hz > least_hz:
            text = f"frequency stayed {1000 * nearest_hz:.0f} mHz or more from nominal"
            reading.reasons[DEADBAND] = Reason(Code.KNEE_NOT_REACHED, text)
        elif is_expected and proof.fit.disturbance.is_free.mean() > MOST_BREAKS_SHARE:
            text = "moves of the setpoint could hide a dead band"
            reading.reasons[DEADBAND] = Reason(Code.SETPOINT_MOVES, text)
        elif is_expected:
            self.give(reading, DEADBAND, Measure(0.0, 0.0, least_hz / 2))
        else:
            reading.reasons[DEADBAND] = Reason(
                Code.NOT_IN_LAW, f"no dead band over {1000 * least_hz:.0f} mHz shows"
            )

    def _name_law(self, reading: Reading, terms: Sequence[str]) -> None:
        fit = reading.proof.fit if reading.proof else None
        names = [name for name in terms or ("droop",) if name != RESTORATION.name]
        if fit and BAND in fit.unknowns:
            names.append((STEP_BAND if fit.law.is_stepped else DEAD_BAND).name)
        if RESTORATION_S in reading.settings or RESTORATION.name in terms:
            names.append((STEPPED if fit and fit.disturbance.period_s else RESTORATION).name)
        if not terms and (len(names) == 1 or (reading.proof and reading.proof.is_overruled)):
            reading.law, reading.slow_term = NO_LAW, ""
            return
        library, reading.slow_term = self.device.library, names[-1]
        reading.law = " + ".join(
            (library[name].label if name in library else "") or name for name in names
        )

    def _step_response(self, proof: Proof, droop: float) -> dict[str, list[float]]:
        trace = proof.fit.trace
        times_s = np.geomspace(
            2 * trace.step_s, max(min(trace.ages_s.max() / 3, 400), 4 * trace.step_s), 24
        )
        shares = np.array(proof.measured_response(times_s)) * droop / (2 * np.pi)
        return dict(
            zip(
                ("time_s", "share", "std_error"),
                np.nan_to_num([times_s, *shares]).round(4).tolist(),
                strict=True,
            )
        )
