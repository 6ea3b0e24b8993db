"""Which columns tell how a device turns: its frequency, its own angle, and its bus's."""

import math

from data_contracts.drafting import column_values, motion, terminal
from data_contracts.drafting.devices import Device
from data_contracts.drafting.draft import Candidate, ChannelDraft, Channels
from data_contracts.drafting.motion import Angle, Motion
from data_contracts.drafting.phasors import PhasorSet, likely_angle_unit
from data_contracts.drafting.settings import Ask, Justification
from data_contracts.physics import rotation

UNTOLD = "nothing tells its unit"


class Movement:
    """`channels` are the frequency, ROCOF and own angle. `motion` is empty if nothing turns."""

    def __init__(self, device: Device, nominal_hz: float, ask: Ask, side: str) -> None:
        """`side` says whose frequency to take, the controller's or the terminal's, given both."""
        self._device, self._nominal_hz, self._ask = device, nominal_hz, ask
        bus = min(device.phasors["voltage"], key=lambda each: not each.is_whole, default=None)
        own = next(iter(device.columns["angle"]), None)
        own_angle = Angle.of_column(own) if own else None
        self.bus_angle = Angle.of_phasor(bus) if bus else None
        self.channels: Channels = {}
        self.motion = Motion()
        # How long the frequency comes after its own angle's slope; NaN if it is not that slope.
        self.lag_s: float | None = None
        if column := _frequency_column(device, side):
            angles = list(filter(None, (own_angle, self.bus_angle)))
            self.motion = motion.draft_frequency(column, device, angles, nominal_hz, ask)
        if self.motion.frequency:
            self.channels["frequency"] = self.motion.frequency
        for rocof in device.columns["rocof"][:1]:
            self.channels["rocof"] = motion.draft_rocof(rocof, self.motion, nominal_hz)
        if own and own_angle:
            self.channels["angle"] = draft = self._own_angle(own, own_angle)
            self.lag_s = None if draft.left_out else self._lag_s(own_angle, str(draft.unit))
            self._fall_back_on(own_angle, str(draft.unit))
        self.voltage = self._voltage(bus) if bus else None
        if self.voltage and self.bus_angle:
            self._fall_back_on(self.bus_angle, self.voltage.angle_unit)

    @property
    def has_both_angles(self) -> bool:
        own = self.channels.get("angle")
        return bool(own and not own.left_out and self.bus_angle)

    def currents(self) -> list[terminal.Meter]:
        """Those that give a power with its voltage."""
        voltage = self.voltage
        if voltage is None or not voltage.phasors.is_whole:
            return []
        return [_current(c, voltage) for c in self._device.phasors["current"] if c.is_whole]

    def _fall_back_on(self, angle: Angle, unit: str) -> None:
        if self.motion.time_ns is None:
            self.motion = motion.motion_of_angle(angle, unit, self._nominal_hz)

    def _lag_s(self, angle: Angle, unit: str) -> float | None:
        if self.motion.time_ns is None or self.motion.deviation_hz is None:
            return None
        slope_hz = angle.slope_hz(unit, self._nominal_hz)
        reported_hz = angle.at_own_times(self.motion.time_ns, self.motion.deviation_hz)
        if rotation.slope_misfit(slope_hz, reported_hz, angle.rate_hz) > rotation.MAX_SLOPE_MISFIT:
            return math.nan
        return rotation.reporting_lag_s(slope_hz, reported_hz, angle.rate_hz)

    def _own_angle(self, column: Candidate, angle: Angle) -> ChannelDraft:
        unit, grounds = motion.angle_unit(angle, self.motion, self._nominal_hz)
        if unit is None and self.motion.frequency:
            return ChannelDraft([column], likely_angle_unit(column), left_out=UNTOLD)
        unit = unit or grounds.settle(motion.angle_question(column), self._ask)
        return ChannelDraft([column], unit, grounds=grounds)

    def _voltage(self, bus: PhasorSet) -> terminal.Meter:
        column, currents = bus.phases[0].second, self._device.phasors["current"]
        if not self.bus_angle or not column:
            return terminal.read_voltage(bus, "rad", Justification())
        unit, grounds = motion.angle_unit(self.bus_angle, self.motion, self._nominal_hz)
        proven = [each for each in map(Angle.of_phasor, currents) if each and each.proof]
        if unit is None and proven:
            unit = next(iter(proven[0].doubts))
            grounds.guessed.append(f"its unit, as that of {proven[0].name!r}")
        powers = self._device.columns["active_power"]
        if unit is None and (unit := terminal.angle_unit_by_power(bus, currents, powers)):
            grounds.confirmed.append("its unit, by the power that the phasors give")
        if unit is None and self.motion.frequency and not currents:
            unit = likely_angle_unit(column)
            grounds.guessed.append(UNTOLD)
        unit = unit or grounds.settle(motion.angle_question(column), self._ask)
        return terminal.read_voltage(bus, unit, grounds)


def _frequency_column(device: Device, side: str) -> Candidate | None:
    # Beside values near nominal, a `DF` is their slope and no second frequency.
    return min(
        device.columns["frequency"],
        key=lambda each: (
            each.series.is_constant,
            (each.label.side == "controller") != (side == "controller"),
            each.label.device != device.words,
            not column_values.nominal_frequency(each.series),
        ),
        default=None,
    )


def _current(phasors: PhasorSet, voltage: terminal.Meter) -> terminal.Meter:
    angle, stated = Angle.of_phasor(phasors), phasors.candidates[1].label.unit
    assert angle is not None
    if angle.proof:
        unit, grounds = next(iter(angle.doubts)), Justification(confirmed=[angle.proof])
    elif stated in angle.doubts and stated != voltage.phasors.candidates[1].label.unit:
        unit, grounds = str(stated), Justification()
    else:
        unit = voltage.angle_unit
        grounds = Justification(guessed=["its unit, as the voltage's"] * (stated != unit))
        grounds.open = voltage.angle_grounds.open
    return terminal.read_current(phasors, voltage, unit, grounds)
