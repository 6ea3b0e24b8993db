"""Frequency-watt and volt-var of a grid-following unit (IEEE 1547-2018).

Both have one form. The output y (active or reactive power) leaves its resting level when the
input x (frequency or voltage) passes a knee, and follows through a first-order lag:

    y = level + (k_under·max(knee_under − x, 0) − k_over·max(x − knee_over, 0)) / (1 + s·τ)

For frequency the knees are f0 ± deadband, and k = 1 / (f0·droop). Response times are to 90%.
"""

import math
from dataclasses import dataclass

from pcsindy_core.devices.base import Parameter

RESPONSE_PER_LAG = math.log(10)
USUAL_RESPONSE_S = 5.0
DELAY_S = "frequency_delay_s"
SYNTHETIC_INERTIA = "synthetic_inertia_s"
VAR_PER_WATT = "var_per_watt"

PARAMETERS = (
    Parameter("over_deadband_hz", "dbOF", "Hz", (0, 5), title="Over-frequency deadband"),
    Parameter("under_deadband_hz", "dbUF", "Hz", (0, 5), title="Under-frequency deadband"),
    Parameter("over_droop_percent", "kOF", "%", (0.1, 100), title="Over-frequency droop"),
    Parameter("under_droop_percent", "kUF", "%", (0.1, 100), title="Under-frequency droop"),
    Parameter("frequency_response_s", "Tf", "s", (0, 100), title="Frequency response time"),
    Parameter("under_voltage_knee_pu", "V2", "pu", (0.5, 1.5), title="Under-voltage knee"),
    Parameter("over_voltage_knee_pu", "V3", "pu", (0.5, 1.5), title="Over-voltage knee"),
    Parameter("under_var_slope", "kUV", "pu per pu", (0.1, 200), title="Under-voltage var slope"),
    Parameter("over_var_slope", "kOV", "pu per pu", (0.1, 200), title="Over-voltage var slope"),
    Parameter("voltage_response_s", "Tv", "s", (0, 200), title="Voltage response time"),
    Parameter(DELAY_S, "Td", "s", (0, 30), title="Frequency response delay"),
    Parameter(SYNTHETIC_INERTIA, "Hs", "s", (0, 100), title="Synthetic inertia"),
    Parameter(VAR_PER_WATT, "kQP", "pu per pu", (-2, 2), title="Reactive power per active power"),
    Parameter("volt_watt_knee_pu", "V1", "pu", (1, 1.5), title="Volt-watt knee"),
    Parameter("volt_watt_slope", "kVW", "pu per pu", (1, 200), title="Volt-watt slope"),
)


@dataclass(frozen=True)
class Side:
    """The names of one side's settings. `sign` is 1 above the deadband and −1 below."""

    name: str
    sign: int
    knee: str
    slope: str


@dataclass(frozen=True)
class Function:
    """Converts between settings and the curve, whose x is the input's distance from nominal.

    On the curve a knee is measured outward from nominal, and a slope is in pu for each unit of x.
    """

    name: str
    title: str
    quantity: str
    unit: str
    output: str
    over: Side
    under: Side | None
    response: str | None
    # The defaults of IEEE 1547-2018 for category B, on the curve.
    usual_knee: float
    usual_slope: float
    # Tolerances are shares of a knee's distance from nominal, but of no less than this.
    least_knee_scale: float
    # Settings that only some units have.
    extras: tuple[str, ...] = ()

    @property
    def sides(self) -> tuple[Side, ...]:
        """Above nominal, and below it if the function acts there."""
        return (self.over, self.under) if self.under else (self.over,)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its knees, slopes and response time."""
        names = (name for side in self.sides for name in (side.knee, side.slope))
        return (*names, self.response) if self.response else tuple(names)

    @property
    def is_frequency(self) -> bool:
        """Whether its input is the frequency in Hz, rather than the voltage in pu."""
        return self.unit == "Hz"

    def nominal(self, nominal_hz: float) -> float:
        """Its input's nominal value, in `unit`."""
        return nominal_hz if self.is_frequency else 1.0

    def knee_setting(self, side: Side, knee: float) -> float:
        """A knee on the curve as its setting: a deadband in Hz, or a voltage in pu."""
        return knee if self.is_frequency else 1 + side.sign * knee

    def knee_of(self, side: Side, setting: float) -> float:
        """The inverse of `knee_setting`."""
        return setting if self.is_frequency else side.sign * (setting - 1)

    def restate_slope(self, value: float, nominal_hz: float) -> float:
        """A slope as its setting, or a setting as its slope: the conversion is its own inverse."""
        return 100 / (nominal_hz * value) if self.is_frequency else value


FREQUENCY_WATT = Function(
    "frequency_watt",
    "Frequency-watt",
    quantity="frequency",
    unit="Hz",
    output="power",
    over=Side("over", 1, "over_deadband_hz", "over_droop_percent"),
    under=Side("under", -1, "under_deadband_hz", "under_droop_percent"),
    response="frequency_response_s",
    usual_knee=0.036,
    usual_slope=1 / 3,
    least_knee_scale=0.02,
    extras=(DELAY_S, SYNTHETIC_INERTIA),
)
VOLT_VAR = Function(
    "volt_var",
    "Volt-var",
    quantity="voltage",
    unit="pu",
    output="reactive power",
    over=Side("over", 1, "over_voltage_knee_pu", "over_var_slope"),
    under=Side("under", -1, "under_voltage_knee_pu", "under_var_slope"),
    response="voltage_response_s",
    usual_knee=0.02,
    usual_slope=0.44 / 0.06,
    least_knee_scale=0.03,
    extras=(VAR_PER_WATT,),
)
VOLT_WATT = Function(
    "volt_watt",
    "Volt-watt",
    quantity="voltage",
    unit="pu",
    output="power",
    over=Side("over", 1, "volt_watt_knee_pu", "volt_watt_slope"),
    under=None,
    response=None,
    usual_knee=0.06,
    usual_slope=0.8 / 0.04,
    least_knee_scale=0.1,
)
FUNCTIONS = {function.name: function for function in (FREQUENCY_WATT, VOLT_VAR, VOLT_WATT)}
# Of the other settings that may be zero. That of the droop is about 0.5%.
_LEAST_SCALES = {"deadband_hz": 0.02, "droop_percent": 0.5, "droop_rad_s_per_pu": 1.5}


def scale_of(parameter: str, value: float) -> float:
    """What a tolerance or a least change of this setting is a share of.

    For most settings that is the value. But 5% of a knee voltage is more than the whole deadband,
    5% of a zero deadband is nothing, and no unit's response is exactly a first-order lag.
    """
    if parameter in _LEAST_SCALES:
        return max(abs(value), _LEAST_SCALES[parameter])
    for function in FUNCTIONS.values():
        if parameter in (function.response, DELAY_S):
            return 2 * max(value, 1.0)
        for side in function.sides:
            if parameter == side.knee:
                return max(abs(function.knee_of(side, value)), function.least_knee_scale)
    return abs(value)
