"""A machine and its governor as PSS/E dynamics records, with comments on each value's origin."""

from pcsindy_core.assessment.relations.quick_terms import DEADBAND, RESTORATION_S
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.island.assessed import Findings
from pcsindy_core.island.standard_models import LOWEST_HZ, Field, Origin, standard_model
from pcsindy_core.quantities import with_interval
from pcsindy_core.signals import Der

# Each model's fields after the bus, its name and the machine's id.
RECORDS = {
    "GENCLS": ("H", "D"),
    "TGOV1": ("R", "T1", "VMAX", "VMIN", "T2", "T3", "Dt"),
    "IEEEG1": (
        *("JBUS", "M", "K", "T1", "T2", "T3", "UO", "UC", "PMAX", "PMIN", "T4", "K1", "K2"),
        *("T5", "K3", "K4", "T6", "K5", "K6", "T7", "K7", "K8"),
    ),
}
# In pu/s. It is too fast to bind, as no slew rate is known.
FREE_RATE = 10.0
STEP_PU = 0.1
_WORDS = {
    Origin.IDENTIFIED: "Identified",
    Origin.FITTED: "Fitted to the identified response",
    Origin.NAMEPLATE: "Assumed from the nameplate",
    Origin.ASSUMED: "Assumed",
}


def dyr_text(
    der: Der, findings: Findings, base_mva: float | None, bus: int, machine_id: str
) -> str:
    """GENCLS, and TGOV1 or IEEEG1, in pu of the DER's power base."""
    model = standard_model(der, findings)
    droop, fields = model.fields["R"], dict(model.fields)
    fields["K"] = Field(
        1 / droop.value, droop.origin, droop.std_error and droop.std_error / droop.value**2
    )
    if "K1" in fields:
        fields["K3"] = fields["K1"]._replace(value=1 - fields["K1"].value)
    limits = {"VMAX": der.rating_pu, "PMAX": der.rating_pu, "UO": FREE_RATE, "UC": -FREE_RATE}
    lines: list[str] = []
    used: dict[str, Field] = {}
    for name in ("GENCLS", model.governor):
        own = {n: fields.get(n, Field(limits.get(n, 0.0), Origin.ASSUMED)) for n in RECORDS[name]}
        values = " ".join(f"{one.value:.6g}" for one in own.values())
        lines.append(f"{bus} '{name}' {machine_id} {values} /")
        used |= own

    base = f"{base_mva:g} MVA" if base_mva else "the base of its active_power channel"
    # Escaped, so that no name can end its comment.
    notes = [f"{ascii(der.name)[1:-1]}, by pcsindy. MBASE in the power flow must be {base}."]
    for origin, words in _WORDS.items():
        if texts := [_shown(name, one) for name, one in used.items() if one.origin is origin]:
            notes.append(f"{words}: {', '.join(texts)}.")
    if model.doubt:
        notes.append(f"Do not rely on its first seconds, since {model.doubt}.")
    notes.append(
        f"The model is within {model.misfit:.1%} of the measured response of power to frequency, "
        f"from {min(LOWEST_HZ, model.top_hz / 4):.2g} to {model.top_hz:.2g} Hz."
    )
    if model.dips_pu:
        own_hz, measured_hz = (STEP_PU * der.nominal_frequency_hz * dip for dip in model.dips_pu)
        notes.append(
            f"Alone, after a step of {STEP_PU:g} pu, its nadir is {own_hz:.3f} Hz down, against "
            f"{measured_hz:.3f} Hz by the measured response ({own_hz / measured_hz - 1:+.1%})."
        )
    notes += _left_out(findings)
    return "".join(f"{line}\n" for line in (*lines, *(f"/ {note}" for note in notes)))


def _shown(name: str, field: Field) -> str:
    if field.std_error is None:
        return f"{name} = {field.value:.4g}"
    return f"{name} = {with_interval(field.value, field.std_error).replace('±', '+-')} (95%)"


def _left_out(findings: Findings) -> list[str]:
    values = {name: value for name, (value, _) in findings.settings.items()}
    notes = ["Ordinary operation shows neither limits nor slew rates. GENCLS has no exciter."]
    if not values[DROOP]:
        notes.append("The unit is isochronous, and a very small droop stands for that.")
    if values.get(DEADBAND):
        notes.append(f"Its dead band of {1000 * values[DEADBAND]:.0f} mHz is left out.")
    if RESTORATION_S in values:
        notes.append(f"Secondary control, which takes {values[RESTORATION_S]:.3g} s, is left out.")
    return notes
