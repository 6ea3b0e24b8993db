"""Grid-following converter's PLL (Du and Wang, arXiv 2502.09592, section II-B).

    dθ/dt   = Kp·v_q + Ki·∫v_q − ω0
    d²ω/dt² = −2ζωc·dω/dt − ωc²·ω + ωc²·Kp·v_q + ωc²·Ki·∫v_q

The angle integrates the PI output; only the reported frequency passes the output filter. Without
that filter the first equation is the whole model.
"""

from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from pcsindy_core.calculus import (
    backward_difference,
    central_difference,
    fill_gaps,
    first_order_response,
    integral,
)
from pcsindy_core.devices import grid_support
from pcsindy_core.devices.base import Device, Parameter, Regression, columns, matrix
from pcsindy_core.devices.law import (
    Expression,
    Law,
    MissingChannelsError,
    Unknown,
    Values,
    same_signal,
    signal,
)
from pcsindy_core.signals import Der, FloatArray

FILTER, DAMPING = "filter_rad_s", "damping"
BUS_PHASOR = ("voltage_angle", "voltage_magnitude")
# C37.118.1 asks a PMU to follow modulations up to this share of its frame rate.
PMU_PASSBAND_SHARE = 0.2
# How well one term stands for the PMU's filter, and two for it and the PLL's filter together.
BUS_MODEL_ERROR, LUMPED_MODEL_ERROR = 0.005, 0.05
_GAINS = (
    Parameter("kp", "Kp", "rad/s per pu", (0.1, 1e4), title="PLL proportional gain"),
    Parameter("ki", "Ki", "rad/s² per pu", (0.1, 1e6), title="PLL integral gain"),
)
_OUTPUT_FILTER = (
    Parameter(FILTER, "ωc", "rad/s", (0.5, 1e4), corner=FILTER, title="PLL filter corner"),
    Parameter(DAMPING, "ζ", "1", (0.02, 20.0), corner=FILTER, title="PLL filter damping"),
)


class GridFollowing(Device):
    """A converter that tracks the bus's angle with a phase-locked loop.

    Symbols of the equations above:

        θ      the PLL's angle against the nominal rotation, in rad
        ω, ω0  its reported frequency and the nominal one, in rad/s
        v_q    the bus's voltage across the PLL's axis, V·sin(θ_bus − θ), in pu
        Kp     `kp`, in rad/s per pu
        Ki     `ki`, in rad/s² per pu
        ωc, ζ  `filter_rad_s` and `damping`, of the output filter

    A PLL does not show at the terminal. There the settings are those of `grid_support`.
    """

    kind, title = "gfl", "Grid-following"
    name_words = "gfl following pll pv solar photovoltaic wind wtg"
    nameplate_example = "over_deadband_hz: 0.036, over_droop_percent: 5"
    follows_grid = True
    sign_hint = "the sign of v_q is probably flipped (try `scale: -1` on v_q)"
    wiring_hint = (
        "likely a channel is miswired or belongs to another converter, the converter is not "
        "grid-following (check `kind`), or `output_filter` is wrong"
    )

    def __init__(self, der: Der) -> None:
        super().__init__(der)
        if der.measured_at == "terminal":
            self.assessed_parameters = grid_support.PARAMETERS
        if der.output_filter:
            self.parameters = _GAINS + _OUTPUT_FILTER
            self.terms = ("omega", "omega_0", "d_omega", "v_q", "int_v_q")
            self.equations = ("d_theta", "d_omega", "dd_omega")
        else:
            self.parameters = _GAINS
            self.terms = ("omega_0", "v_q", "int_v_q")
            self.equations = ("d_theta",)

    def xi(self, values: Mapping[str, ArrayLike]) -> FloatArray:
        kp, ki, corner, zeta = (
            np.asarray(values.get(name, np.nan)) for name in ("kp", "ki", FILTER, DAMPING)
        )
        if not self.der.output_filter:
            return matrix([[-1], [kp], [ki]])
        return matrix(
            [
                [0, 0, -(corner**2)],
                [-1, 0, 0],
                [0, 1, -2 * zeta * corner],
                [kp, 0, corner**2 * kp],
                [ki, 0, corner**2 * ki],
            ]
        )

    def parameters_from_xi(self, xi: FloatArray) -> dict[str, FloatArray]:
        values = {"kp": xi[..., -2, 0], "ki": xi[..., -1, 0]}
        if self.der.output_filter:
            corner = np.sqrt(np.where(xi[..., 0, 2] < 0, -xi[..., 0, 2], np.nan))
            values |= {FILTER: corner, DAMPING: -xi[..., 2, 2] / (2 * corner)}
        return values

    def deviations(self, windows: Values) -> dict[str, FloatArray]:
        signals = super().deviations(windows)
        if self.der.measured_at == "terminal":
            # These describe the bus, not the PLL.
            if "angle" in signals:
                signals.setdefault("voltage_angle", signals.pop("angle"))
            signals.pop("frequency", None)
            signals.pop("rocof", None)
        return signals

    def law_signals(self, signals: Values) -> Values:
        """Without v_q, restate the bus angle so that v_q = mean|V|·(bus − θ) holds exactly."""
        if "v_q" in signals or not {"angle", "voltage_angle"} <= signals.keys():
            return signals
        magnitude = fill_gaps(signals["voltage_magnitude"])
        error = np.sin(signals["voltage_angle"] - signals["angle"])
        bus = signals["angle"] + error * magnitude / magnitude.mean(axis=1, keepdims=True)
        return {**signals, "voltage_angle": bus}

    def regression(self, windows: Values, rate_hz: float) -> Regression:
        signals = self.deviations(windows)
        absent = np.full_like(next(iter(signals.values())), np.nan)
        omega = signals.get("frequency", absent)
        v_q = _v_q(signals, absent)
        int_v_q = integral(fill_gaps(v_q), rate_hz)
        if "angle" in signals:
            d_theta = central_difference(signals["angle"], rate_hz)
        else:
            d_theta = absent if self.der.output_filter else omega
        if not self.der.output_filter:
            return Regression(columns(self.der.nominal_rad_s, v_q, int_v_q), columns(d_theta))
        d_omega = signals["rocof"] if "rocof" in signals else central_difference(omega, rate_hz)
        return Regression(
            columns(omega, self.der.nominal_rad_s, d_omega, v_q, int_v_q),
            columns(d_theta, d_omega, central_difference(d_omega, rate_hz)),
        )

    def paper_form(self, coefficients: FloatArray, regression: Regression) -> FloatArray:
        # The intercept mixes ω0's coefficient with the integral's start, which no archive gives.
        # The paper's form fixes the former.
        xi = coefficients.copy()
        nominal = self.terms.index("omega_0")
        xi[:, nominal] = np.where(np.isnan(xi[:, nominal]), np.nan, self.xi({})[nominal])
        return xi

    def law(self, channels: Collection[str]) -> Law:
        filtered = self.der.output_filter and "frequency" in channels
        from_bus = "v_q" not in channels
        own = {"angle", "frequency"} & set(channels)
        _require_enough(channels, has_own_reading=bool(own))

        omega, priors = signal("frequency"), {}
        if filtered:
            omega += Unknown("lag") * omega.d() + Unknown("lag2") * omega.d(2)
        bus = signal("voltage_angle")
        if "frequency" in channels and not from_bus:
            loop = omega.d() - _pi_slope(signal("v_q"))
        elif "angle" in channels:
            v_q = bus - signal("angle") if from_bus else signal("v_q")
            loop = signal("angle").d(2) - _pi_slope(v_q)
        elif own:
            loop = omega.d(2) - _pi_slope(bus.d() - omega)
        else:
            theta = bus - Unknown("1/|V|") * signal("v_q")
            loop, priors = theta.d(2) - _pi_slope(signal("v_q")), {"1/|V|": (1.0, 0.1)}

        readings = [name for name in ("angle", "frequency", "rocof") if name in channels]
        relations = [loop]
        if self.der.output_filter and "angle" in readings:
            readings.remove("angle")
            relations += [signal("angle").d() - omega] if filtered else []
        relations += same_signal(readings)

        def parameters(x: Values, means: Values) -> dict[str, FloatArray]:
            magnitude = means["voltage_magnitude"] if from_bus else 1.0
            values = {"kp": x["kp"] / magnitude, "ki": x["ki"] / magnitude}
            if filtered:
                corner = np.sign(x["lag2"]) / np.sqrt(np.abs(x["lag2"]))
                values |= {FILTER: corner, DAMPING: x["lag"] * np.abs(corner) / 2}
            return values

        left_out, model_error = {}, BUS_MODEL_ERROR
        if self.der.output_filter and not filtered:
            left_out = dict.fromkeys((FILTER, DAMPING), "add the PLL's own frequency channel")
        elif filtered and from_bus and "angle" not in channels:
            # The output filter cannot be told from the PMU's, or from a delay,
            # so its terms stand for all.
            left_out = dict.fromkeys((FILTER, DAMPING), "add the PLL's angle or v_q")
            priors = {"lag": (0.01, 0.02), "lag2": (0.0, 5e-4)}
            model_error = LUMPED_MODEL_ERROR
        uses_bus = from_bus or not own
        law = Law(
            relations=tuple(relations),
            parameters=parameters,
            inputs=() if "lag" in priors else ("voltage_angle",) if uses_bus else ("v_q",),
            # Without integral action, a droop converter behind its impedance looks like a PLL.
            essential=("kp", "ki") if from_bus else (),
            typical={"kp": 60.0, "ki": 1000.0, "lag": 0.01, "lag2": 1e-4},
            left_out=left_out,
            model_errors=dict.fromkeys(("kp", "ki"), model_error) if uses_bus else {},
            top_share=PMU_PASSBAND_SHARE if uses_bus else 0.5,
            priors=priors,
            context=("voltage_magnitude",) if from_bus else (),
        )
        return law if "lag2" in priors else law.with_pmu_filter(["voltage_angle"])

    def require_inputs(self, channels: Collection[str]) -> None:
        if "v_q" not in channels and not {"angle", *BUS_PHASOR} <= set(channels):
            raise MissingChannelsError("add v_q, or the PLL's angle and the bus's voltage phasor")

    def one_step(self, xi: FloatArray, signals: Values, rate_hz: float, lead: int) -> FloatArray:
        omega = _frequency(signals, rate_hz)
        if not self._reports_filtered(signals):
            # ω is no state here: it moves as the PI output does over the coming frame.
            output = _pi_output(xi[:, :, 0], signals, rate_hz)
            return omega + np.diff(output, axis=1, append=output[:, -1:])
        d_omega = signals["rocof"] if "rocof" in signals else backward_difference(omega, rate_hz)
        return omega + (xi[:, 0, 1, None] * omega + xi[:, 2, 1, None] * d_omega) / rate_hz

    def free_run(self, xi: FloatArray, signals: Values, rate_hz: float, lead: int) -> FloatArray:
        omega = _frequency(signals, rate_hz)
        if self._reports_filtered(signals):
            stiffness, friction = -xi[:, 0, 2], -xi[:, 2, 2]
            spread = np.sqrt(friction**2 / 4 - stiffness + 0j)
            slow, fast = -friction / 2 + spread, -friction / 2 - spread
            drive = _pi_output(xi[:, :, 2], signals, rate_hz)
            drive -= drive[:, :1]
            at_rest = np.zeros(len(xi))
            inner = first_order_response(fast, drive, at_rest, rate_hz)
            run = first_order_response(slow, inner, at_rest, rate_hz).real
        else:
            run = _pi_output(xi[:, :, 0], signals, rate_hz)
        # The integrator's start is unknown: take it from the settled half of the lead.
        return run + (omega - run)[:, lead // 2 : lead].mean(axis=1, keepdims=True)

    def _reports_filtered(self, signals: Values) -> bool:
        return self.der.output_filter and "frequency" in signals


def _pi_slope(v_q: Expression) -> Expression:
    """d/dt (Kp·v_q + Ki·∫v_q)."""
    return Unknown("kp") * v_q.d() + Unknown("ki") * v_q


def _require_enough(channels: Collection[str], has_own_reading: bool) -> None:
    if "v_q" in channels:
        if not has_own_reading and "voltage_angle" not in channels:
            raise MissingChannelsError("add the PLL's frequency or angle, or voltage_angle")
    elif not has_own_reading:
        raise MissingChannelsError(
            "a PLL does not show at the terminal: add the converter's own v_q, frequency or angle"
        )
    elif absent := [name for name in BUS_PHASOR if name not in channels]:
        raise MissingChannelsError(f"add v_q, or the bus's {' and '.join(absent)}")


def _v_q(signals: Values, absent: FloatArray) -> FloatArray:
    if "v_q" in signals:
        return signals["v_q"]
    error = signals.get("voltage_angle", absent) - signals.get("angle", absent)
    return signals.get("voltage_magnitude", absent) * np.sin(error)


def _frequency(signals: Values, rate_hz: float) -> FloatArray:
    if "frequency" in signals:
        return signals["frequency"]
    for name in ("angle", "voltage_angle"):
        if name in signals:
            return backward_difference(signals[name], rate_hz)
    return np.zeros_like(signals["v_q"])


def _pi_output(column: FloatArray, signals: Values, rate_hz: float) -> FloatArray:
    """The v_q and ∫v_q terms of one column of Ξ."""
    v_q = _v_q(signals, np.full_like(next(iter(signals.values())), np.nan))
    return column[:, -2, None] * v_q + column[:, -1, None] * integral(v_q, rate_hz)
