"""The fleet file's channels: which columns hold a quantity, and in what unit."""

from typing import Literal

from data_contracts.channels import CHANNELS, PHASE_MEANS, PHASORS, standard_unit
from data_contracts.physics.power import POWERS
from data_contracts.section import Columns, Section, as_list


class ChannelSpec(Section):
    """Where a channel is in the files."""

    column: Columns
    """Its column, or the three columns of phases A, B and C."""
    unit: str | None = None
    """The unit of the column's values after `scale`. `status` and `in_service` need none."""
    scale: float | None = None
    """Multiplies the values: a transformer ratio, or -1 to flip a sign."""
    imaginary: Columns | None = None
    """For a rectangular phasor's magnitude channel: `column` is then the real part."""
    volts: Literal["line", "phase"] | None = None
    """Whether volts are line-to-line or phase-to-neutral. Told from the base if left out."""
    shift_deg: float | None = None
    """For a phasor's magnitude channel: turns the phasor. -30 makes V_AB stand for phase A."""
    deviation: bool | None = None
    """Whether a frequency is given as its distance from nominal. Told from values if left out."""
    source: str | None = None
    """The `name` of the only source to read it from."""

    @property
    def columns(self) -> list[str]:
        """Every column it reads: the real parts first, then any imaginary parts."""
        return as_list(self.column) + as_list(self.imaginary)


def accepted_unit(channel: str, written: str | None) -> str:
    accepted = CHANNELS[channel].accepted_units
    unit = standard_unit(written or "")
    if unit is not None and unit in accepted:
        return unit
    if channel == "status" or (channel == "in_service" and written is None):
        return CHANNELS[channel].unit
    fault = "needs a unit" if written is None else f"cannot be in {written!r}"
    raise ValueError(f"channels.{channel} {fault}; set unit to one of {', '.join(accepted)}")


def check_layout(name: str, channels: dict[str, ChannelSpec]) -> None:
    spec, key = channels[name], f"channels.{name}"
    phases = len(as_list(spec.column))
    partner = {**PHASORS, **{angle: size for size, angle in PHASORS.items()}}.get(name)
    if spec.scale == 0:
        raise ValueError(f"{key}.scale is 0, which would erase the channel")
    if spec.volts and name not in ("voltage_magnitude", "v_q"):
        raise ValueError(f"{key}.volts applies to voltage_magnitude and v_q only; remove it")
    if spec.shift_deg is not None and name not in PHASORS:
        raise ValueError(f"{key}.shift_deg belongs on voltage_magnitude or current_magnitude")
    if spec.deviation is not None and name != "frequency":
        raise ValueError(f"{key}.deviation applies to frequency only; remove it")
    if phases == 2 or (phases == 3 and not partner and name not in (*POWERS, *PHASE_MEANS)):
        raise ValueError(f"{key}.column takes one name (three for phasors, powers and frequency)")
    if spec.imaginary:
        if name not in PHASORS or partner in channels:
            raise ValueError(
                f"{key}.imaginary belongs on voltage_magnitude or current_magnitude, "
                "and replaces that phasor's angle channel"
            )
        if len(as_list(spec.imaginary)) != phases:
            raise ValueError(f"{key}.imaginary must name as many columns as column does")
    elif phases == 3 and partner:
        partner_phases = len(as_list(channels[partner].column)) if partner in channels else 0
        if partner_phases != 3:
            raise ValueError(f"{key} has three phases, so channels.{partner} needs three too")
