"""A grid-following unit with frequency-watt and volt-var, on a feeder, as its terminal PMU sees it.

It follows the text of IEEE 1547-2018: power is held from the moment that frequency leaves the
deadband, never exceeds what is available, and gives way to reactive power at the rating.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace

import numpy as np

from pcsindy_core.signals import Der, FloatArray, Signals

STEPS_PER_S = 10
# The lag of the filter through which df/dt support measures.
ROCOF_LAG_S = 0.5
# 1σ of the angle (rad), the frequency (Hz), and the voltage and powers (pu).
NOISE = {"none": (0.0, 0.0, 0.0), "field": (2e-4, 5e-4, 5e-4), "limit": (2.4e-3, 1.67e-3, 1.67e-3)}


@dataclass(frozen=True)
class SupportSettings:
    """The defaults are those of IEEE 1547-2018 for category B.

    The response times run to 90%, and include `reaction_delay_s`. With `step_band`, frequency-watt
    runs through the origin, and so jumps at the band's edge. `synthetic_inertia_s` H adds
    −2H·(df/dt) / f0 to the power. Volt-watt lowers the ceiling on power from 1 pu at its knee, by
    `volt_watt_slope` pu for each pu of voltage. `var_per_watt` adds that share of P to Q.
    """

    over_deadband_hz: float = 0.036
    under_deadband_hz: float = 0.036
    over_droop_percent: float = 5.0
    under_droop_percent: float = 5.0
    frequency_response_s: float = 5.0
    under_voltage_knee_pu: float = 0.98
    over_voltage_knee_pu: float = 1.02
    under_var_slope: float = 0.44 / 0.06
    over_var_slope: float = 0.44 / 0.06
    voltage_response_s: float = 5.0
    var_limit_pu: float = 0.44
    frequency_watt: bool = True
    volt_var: bool = True
    _: KW_ONLY
    reaction_delay_s: float = 0.0
    step_band: bool = False
    synthetic_inertia_s: float = 0.0
    volt_watt: bool = False
    volt_watt_knee_pu: float = 1.06
    volt_watt_slope: float = 0.8 / 0.04
    volt_watt_response_s: float = 10.0
    var_per_watt: float = 0.0

    @property
    def nameplate(self) -> dict[str, float]:
        """The ten settings of frequency-watt and volt-var."""
        others = ["var_limit_pu", "frequency_watt", "volt_var"]
        others += [one.name for one in fields(self) if one.kw_only]
        return {name: value for name, value in vars(self).items() if name not in others}


@dataclass(frozen=True)
class Feeder:
    """The grid's wander, and the impedance through which the unit moves its own terminal."""

    nominal_frequency_hz: float = 60.0
    frequency_rms_hz: float = 0.035
    frequency_mean_hz: float = 0.0
    voltage_rms_pu: float = 0.022
    voltage_mean_pu: float = 0.99
    wander_s: float = 40.0
    resistance_pu: float = 0.02
    reactance_pu: float = 0.05
    # In an island the unit's power also moves the frequency, through the other units' droop.
    island_hz_per_pu: float = 0.0


@dataclass(frozen=True)
class SupportingUnit:
    """Storage follows a dispatch that steps. PV gives all that the sun and the clouds allow."""

    settings: SupportSettings = field(default_factory=SupportSettings)
    is_storage: bool = True
    # The range of the dispatch, or the clear sky's power at the start and the end.
    power_pu: tuple[float, float] = (-0.6, 0.7)
    dispatch_s: float = 300.0
    # The share of the time under cloud, and how much of the power a cloud takes.
    cloud_cover: float = 0.4
    cloud_depth: float = 0.5
    # PV that is held to this has the rest of the sun in reserve.
    curtailed_pu: float = 1.0
    # False for a unit that takes its response off whatever power is available at the moment.
    holds_power: bool = True
    # From each time on, in s, these settings apply.
    retunes: Sequence[tuple[float, SupportSettings]] = ()

    def der(self, name: str, nominal_frequency_hz: float = 60.0) -> Der:
        nameplate = self.settings.nameplate
        return Der(name, "gfl", nominal_frequency_hz, measured_at="terminal", nameplate=nameplate)


def record_unit(
    unit: SupportingUnit,
    feeder: Feeder,
    duration_s: float,
    rate_hz: float = 30,
    noise: str = "field",
    seed: int = 0,
) -> Signals:
    """The terminal's frequency, voltage phasor and powers, from time zero."""
    random = np.random.default_rng(seed)
    steps = math.ceil(duration_s * STEPS_PER_S) + 2
    grid_hz = feeder.frequency_rms_hz * _wander(random, steps, feeder.wander_s, 1.0)
    grid_pu = feeder.voltage_rms_pu * _wander(random, steps, feeder.wander_s, 1.0)
    offered = _dispatch(unit, random, steps) if unit.is_storage else _sunshine(unit, random, steps)
    deviation_hz, voltage, active, reactive = _operate(
        unit, feeder, grid_hz + feeder.frequency_mean_hz, grid_pu + feeder.voltage_mean_pu, offered
    )
    angle = 2 * np.pi * (np.cumsum(deviation_hz) - deviation_hz / 2) / STEPS_PER_S
    angle_noise, frequency_noise, pu_noise = NOISE[noise]
    at = np.arange(round(duration_s * rate_hz)) * (STEPS_PER_S / rate_hz)
    channels = {
        name: np.interp(at, np.arange(steps), values) + random.normal(0, sigma, len(at))
        for name, values, sigma in (
            ("frequency", feeder.nominal_frequency_hz + deviation_hz, frequency_noise),
            ("voltage_magnitude", voltage, pu_noise),
            ("voltage_angle", angle, angle_noise),
            ("active_power", active, pu_noise),
            ("reactive_power", reactive, pu_noise),
        )
    }
    channels["voltage_angle"] = (channels["voltage_angle"] + np.pi) % (2 * np.pi) - np.pi
    return Signals(0, rate_hz, channels)


def with_random_support(random: np.random.Generator) -> SupportSettings:
    """Unequal settings from the ranges that utilities use."""
    draw = random.uniform
    return replace(
        SupportSettings(),
        over_deadband_hz=draw(0.017, 0.05),
        under_deadband_hz=draw(0.017, 0.05),
        over_droop_percent=draw(2, 6),
        under_droop_percent=draw(2, 6),
        frequency_response_s=draw(1, 10),
        under_voltage_knee_pu=draw(0.97, 0.99),
        over_voltage_knee_pu=draw(1.01, 1.03),
        under_var_slope=draw(4, 12),
        over_var_slope=draw(4, 12),
        voltage_response_s=draw(1, 10),
    )


def _wander(random: np.random.Generator, steps: int, *lags_s: float) -> FloatArray:
    """White noise through these lags, with a standard deviation of 1 in the long run."""
    from scipy.signal import lfilter  # slow to import, and most commands never need it

    settling = round(8 * max(lags_s) * STEPS_PER_S)
    values, impulse = random.standard_normal(settling + steps), np.eye(1, settling)[0]
    for lag_s in lags_s:
        poles = [1, -math.exp(-1 / (lag_s * STEPS_PER_S))]
        values, impulse = lfilter([1], poles, values), lfilter([1], poles, impulse)
    return values[settling:] / np.linalg.norm(impulse)


def _dispatch(unit: SupportingUnit, random: np.random.Generator, steps: int) -> FloatArray:
    periods = (np.arange(steps) / (unit.dispatch_s * STEPS_PER_S) + random.random()).astype(int)
    return random.uniform(*unit.power_pu, periods[-1] + 1)[periods]


def _sunshine(unit: SupportingUnit, random: np.random.Generator, steps: int) -> FloatArray:
    from scipy.special import expit, ndtri

    shade = expit(8 * (_wander(random, steps, 200, 15) + ndtri(unit.cloud_cover)))
    ragged = 1 + 0.2 * np.tanh(_wander(random, steps, 10, 1))
    haze = 1 + 0.002 * _wander(random, steps, 60, 5)
    clear = np.linspace(*unit.power_pu, steps)
    return np.clip(clear * haze * (1 - unit.cloud_depth * shade * ragged), 0, None)


def _operate(
    unit: SupportingUnit,
    feeder: Feeder,
    grid_hz: FloatArray,
    grid_pu: FloatArray,
    offered: FloatArray,
) -> FloatArray:
    """The terminal's frequency deviation and voltage, and the unit's powers, at each step."""
    changes = {round(time_s * STEPS_PER_S): settings for time_s, settings in unit.retunes}
    changes.setdefault(0, unit.settings)
    lowest = -1.0 if unit.is_storage else 0.0
    p = before = steered = target_p = usual = min(float(offered[0]), unit.curtailed_pu)
    q = asked_q = target_q = offset = target_offset = bent_hz = 0.0
    inertial, ceiling, slow_hz = 0.0, 1.0, float(grid_hz[0])
    was_outside, is_steering = 0, False
    rows: list[tuple[float, float, float, float]] = []
    inputs = zip(grid_hz.tolist(), grid_pu.tolist(), offered.tolist(), strict=True)
    for step, (hz, source_pu, offer) in enumerate(inputs):
        if step in changes:
            now = changes[step]
            delay = round(now.reaction_delay_s * STEPS_PER_S)
            pace_p, pace_q, pace_ceiling = (
                _pace(time_s - now.reaction_delay_s)
                for time_s in (
                    now.frequency_response_s,
                    now.voltage_response_s,
                    now.volt_watt_response_s,
                )
            )
        # Secondary control slowly takes an island's frequency back.
        usual += (p - usual) / (60 * STEPS_PER_S)
        hz += bent_hz + feeder.island_hz_per_pu * (p - usual)
        volts = source_pu + feeder.resistance_pu * p + feeder.reactance_pu * q
        seen_hz, seen_volts = rows[max(0, step - delay)][:2] if delay and rows else (hz, volts)

        last, target_q = target_q, _volt_var(now, seen_volts)
        asked_q += pace_q * ((last + target_q) / 2 - asked_q)
        # The standard asks for no reactive power below 5% of the rating, and for all from 20%.
        able = 1.0 if unit.is_storage else 0.0 if p < 0.05 else 2.2 * p
        next_q = max(-able, min(able, asked_q + now.var_per_watt * p))

        wanted = _frequency_watt(now, seen_hz, feeder.nominal_frequency_hz)
        outside = (wanted < 0) - (wanted > 0)
        if outside and outside != was_outside:
            before = p - inertial
        was_outside = outside
        if not unit.holds_power:
            last, target_offset = target_offset, wanted
            offset += pace_p * ((last + target_offset) / 2 - offset)
            next_p = min(offer, unit.curtailed_pu) + offset
        else:
            last, target_p = target_p, before + wanted if outside else min(offer, unit.curtailed_pu)
            is_steering = bool(outside) or (is_steering and abs(steered - target_p) > 1e-4)
            steered += (
                pace_p * ((last + target_p) / 2 - steered) if is_steering else target_p - steered
            )
            next_p = steered
        rocof = (hz - slow_hz) / ROCOF_LAG_S
        slow_hz += rocof / STEPS_PER_S
        inertial = -2 * now.synthetic_inertia_s * rocof / feeder.nominal_frequency_hz
        ceiling += pace_ceiling * (_volt_watt(now, seen_volts) - ceiling)
        next_p = min(next_p + inertial, ceiling)
        room = math.sqrt(1 - next_q**2)
        next_p = max(lowest * room, min(next_p, room, 1.0 if unit.is_storage else offer))

        turned_rad = feeder.reactance_pu * (next_p - p) - feeder.resistance_pu * (next_q - q)
        # The unit's frequency meter takes half a second to show what its own power does.
        bent_hz += (turned_rad * STEPS_PER_S / (2 * math.pi) - bent_hz) / (0.5 * STEPS_PER_S)
        p, q = next_p, next_q
        rows.append((hz, volts, p, q))
    return np.array(rows).T


def _pace(response_s: float) -> float:
    """The share of the way to its target that a response covers in one step."""
    return 1 - 0.1 ** (1 / max(response_s * STEPS_PER_S, 1e-3))


def _frequency_watt(settings: SupportSettings, hz: float, nominal_hz: float) -> float:
    if settings.frequency_watt and hz > settings.over_deadband_hz:
        edge_hz, droop_percent = settings.over_deadband_hz, settings.over_droop_percent
    elif settings.frequency_watt and hz < -settings.under_deadband_hz:
        edge_hz, droop_percent = -settings.under_deadband_hz, settings.under_droop_percent
    else:
        return 0.0
    return ((0 if settings.step_band else edge_hz) - hz) / (nominal_hz * droop_percent / 100)


def _volt_watt(settings: SupportSettings, volts: float) -> float:
    excess_pu = max(0, volts - settings.volt_watt_knee_pu) if settings.volt_watt else 0
    return max(0, 1 - settings.volt_watt_slope * excess_pu)


def _volt_var(settings: SupportSettings, volts: float) -> float:
    low, high = settings.under_voltage_knee_pu, settings.over_voltage_knee_pu
    if settings.volt_var and volts > high:
        return -min(settings.over_var_slope * (volts - high), settings.var_limit_pu)
    if settings.volt_var and volts < low:
        return min(settings.under_var_slope * (low - volts), settings.var_limit_pu)
    return 0.0
