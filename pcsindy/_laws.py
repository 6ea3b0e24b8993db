"""The coefficients of a frequency law, for a model that has only its settings."""

import math
from collections.abc import Mapping

from pcsindy_core.devices.terms import LIBRARY
from pcsindy_core.devices.terms.base import Side
from pcsindy_core.errors import UsageError

# Stands for a governor's fast lag where none is given.
_INSTANT_S = 1e-6
_NEEDED = {
    "governor": {"governor_lag_s"},
    "lead": {"lead_s", "lag_s"},
    "restoration": {"restoration_s"},
}


class IncompleteModelError(UsageError):
    """The model lacks a setting that a prediction needs."""

    def __str__(self) -> str:
        return f"nothing can be predicted: {self.args[0]}"


def coefficients_of(
    settings: Mapping[str, float], law: str, nominal_rad_s: float
) -> dict[str, float]:
    """The inverse of the terms' `read`. Inertia and a sensing lag are left out if not given.

    They act within a fraction of a second. Any other term of `law` must have its settings.
    """
    for one in LIBRARY.values():
        if one.name in law and one.side is Side.RESPONSE and not one.read:
            raise IncompleteModelError(f"no setting describes the law's {one.name}")
    needed = {"droop_rad_s_per_pu"}
    for term, names in _NEEDED.items():
        if term in law or any(name.startswith(term) or name in names for name in settings):
            needed |= names
    if lacking := sorted(needed - settings.keys()):
        raise IncompleteModelError(f"the model lacks {' and '.join(lacking)}")
    if not settings["droop_rad_s_per_pu"]:
        raise IncompleteModelError("it is isochronous, and no setting describes its governor")
    stiffness = nominal_rad_s / settings["droop_rad_s_per_pu"]
    x = {"stiffness": stiffness}
    if "cutoff_rad_s" in settings:
        swing_s, sensing_s = 1 / settings["cutoff_rad_s"], settings.get("sensing_lag_s", 0)
        x |= {"2H": stiffness * (swing_s + sensing_s), "2H·Tr": stiffness * swing_s * sensing_s}
    elif "inertia_s" in settings:
        x["2H"] = 2 * settings["inertia_s"]
    if "lead_s" in settings:
        lead_s = settings["lead_s"]
        x |= {"lead_s": lead_s, "D2": stiffness * (settings["lag_s"] / lead_s - 1)}
    if "restoration_s" in settings:
        x["1/(m·T)"] = stiffness / settings["restoration_s"]
    if "governor_lag_s" in settings:
        x |= _governor(settings, stiffness)
    return x


def _governor(settings: Mapping[str, float], stiffness: float) -> dict[str, float]:
    slow_s, fast_s = settings["governor_lag_s"], settings.get("governor_second_lag_s", _INSTANT_S)
    time_s = math.sqrt(slow_s * fast_s)
    gain = stiffness - settings.get("damping_pu", 0)
    if "governor_droop_percent" in settings:
        gain = 100 / settings["governor_droop_percent"]
    return {
        "1/R": gain,
        "T2/R": gain * settings.get("governor_lead_s", 0) / time_s,
        "governor_s": time_s,
        "governor_ratio": (slow_s + fast_s) / (2 * time_s),
    }
