"""Grid-forming converter with filtered droop (Du and Wang, arXiv 2502.09592, section II-A).

    dθ/dt = ω − ω0
    dω/dt = −ωc·ω + ωc·ω0 − ωc·Kdp·p + ωc·Kdp·p_set

A virtual synchronous machine, (2H/ω0)·dω/dt = p_set − p − (D/ω0)·(ω − ω0), is the same law with
D = ω0/Kdp and 2H = D/ωc.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pcsindy_core.calculus import (
    backward_difference,
    central_difference,
    first_order_response,
    hold_last,
)
from pcsindy_core.devices import grid_support, voltage_droop
from pcsindy_core.devices.base import Device, Parameter, Regression, columns, matrix
from pcsindy_core.devices.law import (
    Law,
    MissingChannelsError,
    Unknown,
    Values,
    same_signal,
    signal,
)
from pcsindy_core.devices.terms import LIBRARY, Term
from pcsindy_core.devices.terms.bends import DEAD_BAND
from pcsindy_core.devices.terms.feedback_governor import FEEDBACK_GOVERNOR
from pcsindy_core.devices.terms.governor import GOVERNOR
from pcsindy_core.devices.terms.lead import LEAD
from pcsindy_core.devices.terms.restoration import RESTORATION
from pcsindy_core.devices.terms.sensing_lag import SENSING_LAG
from pcsindy_core.devices.terms.slow_mode import SLOW_MODE
from pcsindy_core.errors import UsageError
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import FloatArray

CUTOFF, DROOP = "cutoff_rad_s", "droop_rad_s_per_pu"
WEAKEST_DROOP_PU = 0.3
FAST_SETTINGS = (CUTOFF, "inertia_s", "sensing_lag_s", "lead_s", "lag_s")
HIDDEN_AT_TERMINAL = Reason(
    Code.HIDDEN_AT_TERMINAL, "at the terminal it shows only under probing with power_setpoint"
)


class GridForming(Device):
    """A converter that sets its frequency by its filtered active power.

    Symbols of the equations above, with powers in pu of the rating:

        θ      its angle against the nominal rotation, in rad
        ω, ω0  its frequency and the nominal one, in rad/s
        p      its active power, and p_set the setpoint
        ωc     `cutoff_rad_s`, the corner of the power filter
        Kdp    `droop_rad_s_per_pu`

    `droop_percent` is 100·Kdp/ω0, and `inertia_s` is H = ω0/(2·Kdp·ωc).
    """

    kind, title = "gfm", "Grid-forming"
    name_words = "gfm forming vsm vsg"
    nameplate_example = "droop_percent: 5, cutoff_rad_s: 31.4"
    keeps_bus_alive = True
    parameters: tuple[Parameter, ...] = (
        Parameter(CUTOFF, "ωc", "rad/s", (0.05, 5000.0), corner=CUTOFF, title="Cut-off"),
        Parameter(DROOP, "Kdp", "rad/s per pu", (1e-3, 2e4), title="Droop"),
    )
    derived_parameters: tuple[Parameter, ...] = (
        Parameter("droop_percent", "m", "%", (0.0, np.inf), title="Droop"),
        Parameter("inertia_s", "H", "s", (0.0, np.inf), corner=CUTOFF, title="Inertia"),
    )
    assessed_parameters = (
        *(one for term in (DEAD_BAND, RESTORATION, SENSING_LAG, LEAD) for one in term.parameters),
        *voltage_droop.PARAMETERS,
        # For the times at which it follows the grid.
        *grid_support.PARAMETERS,
    )
    required_terms: tuple[str, ...] = ("droop",)
    # The terms that it may have, those it most likely has, and those that a window can fit alone.
    library: Mapping[str, Term] = {
        n: t for n, t in LIBRARY.items() if t is not FEEDBACK_GOVERNOR
    } | {
        GOVERNOR.name: replace(
            GOVERNOR, label="lead and two lags", words="a lead and two lags shape its response"
        )
    }
    presumed_terms: tuple[str, ...] = ("inertia",)
    plain_terms: tuple[str, ...] = ("droop", "inertia")
    # Above this, its terminal shows the inner loops rather than the law.
    terminal_top_hz = 3.0
    droop, least_stiffness = DROOP, 1 / WEAKEST_DROOP_PU
    terms = ("omega", "omega_0", "p", "p_set")
    equations = ("d_theta", "d_omega")
    sign_hint = (
        "the power's sign is probably flipped (try `scale: -1` on active_power), or it is swapped "
        "with its setpoint"
    )
    wiring_hint = (
        "likely a channel is miswired or belongs to another converter, the converter is not "
        "grid-forming (check `kind`), its setpoint moves without a record, or a PMU at its "
        "terminal needs `measured_at: terminal`"
    )

    def withheld(self, terms: Collection[str], is_hidden: bool) -> dict[str, Reason]:
        """Why a law of these terms cannot give some settings, if a terminal hides its source."""
        if is_hidden:
            # Below a few hertz, a washout damper or a slow inner loop acts just as an inertia does.
            return dict.fromkeys(FAST_SETTINGS, HIDDEN_AT_TERMINAL)
        if {GOVERNOR.name, SLOW_MODE.name} & set(terms):
            return dict.fromkeys(
                FAST_SETTINGS, Reason(Code.NOT_IN_LAW, "this unit's response has no single cut-off")
            )
        return {}

    def unphysical(self, droop_rad_s_per_pu: float) -> str | None:
        """The reason for refusing this droop, if no converter has it."""
        [droop] = (parameter for parameter in self.parameters if parameter.name == DROOP)
        low, high = droop.physical_range
        return None if low < droop_rad_s_per_pu < high else droop.unphysical(droop_rad_s_per_pu)

    def xi(self, values: Mapping[str, ArrayLike]) -> FloatArray:
        """Rows ω, ω0, p and p_set; columns dθ/dt and dω/dt (Du and Wang, section IV-A)."""
        cutoff, droop = (np.asarray(values.get(name, np.nan)) for name in (CUTOFF, DROOP))
        return matrix([[1, -cutoff], [-1, cutoff], [0, -cutoff * droop], [0, cutoff * droop]])

    def parameters_from_xi(self, xi: FloatArray) -> dict[str, FloatArray]:
        """ωc = −Ξ[ω, dω/dt] in rad/s, and Kdp = −Ξ[p, dω/dt]/ωc in rad/s per pu."""
        cutoff = -xi[..., 0, 1]
        return {CUTOFF: cutoff, DROOP: -xi[..., 2, 1] / np.where(cutoff == 0, np.nan, cutoff)}

    @property
    def restatements(self) -> dict[str, tuple[str, float]]:
        return {"droop_percent": (DROOP, 100 / self.der.nominal_rad_s)}

    def derived(self, values: Values) -> dict[str, FloatArray]:
        droop_pu = values.get(DROOP, np.array(np.nan)) / self.der.nominal_rad_s
        inertia_s = 1 / (2 * droop_pu * values.get(CUTOFF, np.array(np.nan)))
        return {"droop_percent": 100 * droop_pu, "inertia_s": values.get("inertia_s", inertia_s)}

    def from_derived(self, nameplate: Mapping[str, float]) -> dict[str, float]:
        """Also takes `droop_percent`, and a virtual machine's `inertia_s` and `damping_pu`."""
        values = dict(nameplate)
        nominal_rad_s = self.der.nominal_rad_s

        def restate(key: str, name: str, value: float) -> None:
            if not np.isclose(values.setdefault(name, value), value, rtol=0.01):
                raise UsageError(
                    f"nameplate: {key} means {name} = {value:.5g}, but the other keys give "
                    f"{values[name]:.5g}; keep one of them"
                )

        if "droop_percent" in values:
            restate("droop_percent", DROOP, values.pop("droop_percent") / 100 * nominal_rad_s)
        if "damping_pu" in values:
            restate("damping_pu", DROOP, nominal_rad_s / values.pop("damping_pu"))
        if "inertia_s" in values and values.keys() & {DROOP, CUTOFF} and values.get(DROOP) != 0:
            product = nominal_rad_s / (2 * values.pop("inertia_s"))
            known, other = (DROOP, CUTOFF) if DROOP in values else (CUTOFF, DROOP)
            restate("inertia_s", other, product / values[known])
        return values

    def deviations(self, windows: Values) -> dict[str, FloatArray]:
        signals = super().deviations(windows)
        if self.der.measured_at == "terminal" and "voltage_angle" in signals:
            signals["angle"] = signals["voltage_angle"]
        return signals

    def regression(self, windows: Values, rate_hz: float) -> Regression:
        signals = self.deviations(windows)
        absent = np.full_like(next(iter(signals.values())), np.nan)
        omega = signals.get("frequency")
        d_theta = central_difference(signals["angle"], rate_hz) if "angle" in signals else omega
        d_theta = absent if d_theta is None else d_theta
        omega = d_theta if omega is None else omega
        d_omega = signals["rocof"] if "rocof" in signals else central_difference(omega, rate_hz)
        # An unknown setpoint is taken as constant, and then hides in the intercept.
        p_set = np.nan_to_num(hold_last(signals.get("power_setpoint", absent)))
        library = columns(omega, self.der.nominal_rad_s, signals.get("active_power", absent), p_set)
        return Regression(library, columns(d_theta, d_omega))

    def paper_form(self, coefficients: FloatArray, regression: Regression) -> FloatArray:
        xi = coefficients.copy()
        xi[:, 1] -= xi[:, 0]
        # A constant setpoint is collinear with ω0: split the intercept as the law does.
        constant = np.ptp(regression.library[:, :, 3], axis=1) == 0
        xi[constant, 1] = -xi[constant, 0]
        xi[constant, 3] = -xi[constant, 2]
        return xi

    def law(self, channels: Collection[str]) -> Law:
        """M·dω/dt + D·(ω − ω0) + p − p_set = 0, where M = 1/(ωc·Kdp) and D = 1/Kdp."""
        self.require_inputs(channels)
        readings = [name for name in ("angle", "frequency", "rocof") if name in channels]
        if not {"angle", "frequency"} & set(readings):
            raise MissingChannelsError(
                "add voltage_angle"
                if self.der.measured_at == "terminal"
                else "add frequency or angle, or voltage_angle with `measured_at: terminal`"
            )
        omega = signal("frequency") if "frequency" in readings else signal("angle").d()
        swing = Unknown("inertia") * omega.d() + Unknown("damping") * omega + signal("active_power")
        if "power_setpoint" in channels:
            swing -= signal("power_setpoint")
        return Law(
            relations=(swing, *same_signal(readings)),
            parameters=lambda x, _: {CUTOFF: x["damping"] / x["inertia"], DROOP: 1 / x["damping"]},
            inputs=("active_power", "power_setpoint"),
            typical={"inertia": 0.005, "damping": 0.1},
            setpoint="power_setpoint",
        )

    def require_inputs(self, channels: Collection[str]) -> None:
        if "active_power" not in channels:
            raise MissingChannelsError("add active_power, or the voltage and current phasors")

    def unresponsive(self, largest: Mapping[str, float]) -> str | None:
        if largest["damping"] * self.der.nominal_rad_s < 1 / WEAKEST_DROOP_PU:
            return f"the power does not respond to the frequency; {self.wiring_hint}"
        return None

    def one_step(self, xi: FloatArray, signals: Values, rate_hz: float, lead: int) -> FloatArray:
        omega, drive = self._frequency_and_drive(xi, signals, rate_hz, lead)
        return omega + (xi[:, 0, 1, None] * omega + drive) / rate_hz

    def free_run(self, xi: FloatArray, signals: Values, rate_hz: float, lead: int) -> FloatArray:
        omega, drive = self._frequency_and_drive(xi, signals, rate_hz, lead)
        last = lead - 1
        run = first_order_response(xi[:, 0, 1], drive[:, last:], omega[:, last], rate_hz)
        return np.concatenate([omega[:, :last], run.real], axis=1)

    def _frequency_and_drive(
        self, xi: FloatArray, signals: Values, rate_hz: float, lead: int
    ) -> tuple[FloatArray, FloatArray]:
        """ω − ω0, and the rest of dω/dt with its level (an unknown setpoint) set by the lead."""
        drive = xi[:, 2, 1, None] * signals["active_power"]
        if "power_setpoint" in signals:
            drive = drive + xi[:, 3, 1, None] * np.nan_to_num(signals["power_setpoint"])
        if not {"frequency", "angle"} & signals.keys():
            drive = drive if "power_setpoint" in signals else drive - drive[:, :1]
            at_rest = -drive / xi[:, 0, 1, None]
            return at_rest, drive
        omega = (
            signals["frequency"]
            if "frequency" in signals
            else backward_difference(signals["angle"], rate_hz)
        )
        modelled = (xi[:, 0, 1, None] * omega + drive)[:, 1:lead]
        measured = np.diff(omega[:, :lead], axis=1) * rate_hz
        level = measured[:, 1:] - (modelled[:, 1:] + modelled[:, :-1]) / 2
        return omega, drive + level.mean(axis=1, keepdims=True)
