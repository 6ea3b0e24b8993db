"""What an EPRI settings file declares, in our parameters and on the DER's own bases."""

from collections.abc import Mapping
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from pydantic import Field

from data_contracts.fleet.settings_rows import Row, read_rows
from data_contracts.section import Section
from pcsindy_core.devices.grid_support import FREQUENCY_WATT, VOLT_VAR
from pcsindy_core.errors import UsageError

_POINTS = "1234"
_RANGES = {
    **dict.fromkeys(("NP_P_MAX", "NP_VA_MAX"), (0.01, 1e11, "W or VA")),
    "NP_AC_V_NOM": (1, 2e6, "V"),
    **dict.fromkeys(("PF_DBOF", "PF_DBUF"), (0, 5, "Hz")),
    **dict.fromkeys(("PF_KOF", "PF_KUF"), (0.001, 1, "pu (5% is 0.05)")),
    **dict.fromkeys(("PF_OLRT", "QV_OLRT"), (0, 1000, "s")),
    "QV_VREF": (0.5, 1.5, "pu"),
    **{f"QV_CURVE_V{point}": (0.5, 1.5, "pu") for point in _POINTS},
    **{f"QV_CURVE_Q{point}": (-1, 1, "pu (44% is 0.44)") for point in _POINTS},
}
RATINGS = (
    *("NP_P_MAX", "NP_VA_MAX", "NP_AC_V_NOM", "NP_Q_MAX_INJ", "NP_Q_MAX_ABS"),
    *("NP_P_MAX_CHARGE", "NP_APPARENT_POWER_CHARGE_MAX"),
)
_SWITCHES = {"PF_MODE_ENABLE": FREQUENCY_WATT.name, "QV_MODE_ENABLE": VOLT_VAR.name}
# IEEE 1547-2018 allows one of these at a time.
_REACTIVE_MODES = (
    "QV_MODE_ENABLE",
    "CONST_PF_MODE_ENABLE",
    "CONST_Q_MODE_ENABLE",
    "QP_MODE_ENABLE",
)
# Voltage bases further apart than this lie on either side of a transformer, and are the same 1 pu.
_SAME_LEVEL = 0.15
# A file does not state its unit. EPRI's own are in kW up to OpenDER 1.0, and in W since. For each
# unit in W: the factor within which the rating must lie of the base. That for kW is narrow, lest
# a small unit on a system's base pass for a large one.
_RATING_UNITS = {1.0: 10, 1e3: 2}
# NP_P_MAX and NP_VA_MAX that differ by more than this factor are in two units.
_MOST_APART = 100


class FileSettings(Section):
    """What a DER's `nameplate_file` held when the fleet file was read."""

    nameplate: dict[str, float] = Field(default_factory=dict)
    functions: dict[str, bool] = Field(default_factory=dict)
    unverified: list[str] = Field(default_factory=list)
    # By slope: the reactive power, in pu, at which that side of the curve ends.
    var_limits_pu: dict[str, float] = Field(default_factory=dict)
    # By label, in W, VA, var and V.
    ratings: dict[str, float] = Field(default_factory=dict)
    rating_pu: float = 1.0


class Bases(NamedTuple):
    """A file's 1 pu of each quantity, in the DER's pu."""

    watts: float
    vars: float
    volts: float

    @classmethod
    def between(
        cls, ratings: Mapping[str, float], power_mva: float | None, voltage_kv: float | None
    ) -> "Bases":
        rating_va = ratings.get("NP_VA_MAX") or ratings.get("NP_P_MAX")
        base_va = 1e6 * power_mva if power_mva else rating_va or 1.0
        rating_va = rating_va or base_va
        volts = 1.0
        if voltage_kv and "NP_AC_V_NOM" in ratings:
            volts = ratings["NP_AC_V_NOM"] / (1e3 * voltage_kv)
        return cls(
            ratings.get("NP_P_MAX", rating_va) / base_va,
            rating_va / base_va,
            volts if abs(volts - 1) < _SAME_LEVEL else 1.0,
        )


def read_settings_file(
    path: Path,
    base_power_mva: float | None = None,
    base_voltage_kv: float | None = None,
    is_verifiable: bool = True,
) -> FileSettings:
    """Without a power base, 1 pu is the file's NP_VA_MAX. Raises UsageError naming the row.

    `is_verifiable` says whether the DER is of a kind whose grid support we assess.
    """
    try:
        rows = read_rows(path)
        declaration = _Declaration(rows, base_power_mva if is_verifiable else None)
    except UsageError as error:
        raise UsageError(f"nameplate_file {path}: {error}") from None
    if not is_verifiable:
        return FileSettings(unverified=list(rows))
    return declaration.on_bases(base_power_mva, base_voltage_kv)


def _is_within(value: float, other: float, factor: float) -> bool:
    return other / factor <= value <= other * factor


class _Declaration:
    def __init__(self, rows: dict[str, Row], base_power_mva: float | None) -> None:
        self.rows = rows
        self.numbers = {k: row.number(*_RANGES[k]) for k, row in rows.items() if k in _RANGES}
        self.ratings = self._ratings(base_power_mva)
        switches = (*_SWITCHES, *_REACTIVE_MODES, "QV_VREF_AUTO_MODE")
        self.is_on = {label: rows[label].switch() for label in switches if label in rows}
        self.used = {"NP_P_MAX", "NP_VA_MAX", "NP_AC_V_NOM", *_SWITCHES}
        self.settings = FileSettings()
        modes = [rows[label] for label in _REACTIVE_MODES if self.is_on.get(label)]
        if len(modes) > 1:
            raise UsageError(f"{modes[1]} contradicts {modes[0]}: only one such mode can act")
        if modes:
            self.is_on.setdefault("QV_MODE_ENABLE", False)
        if self.is_on.get("QV_MODE_ENABLE", True):
            self._check_curve()

    def on_bases(self, base_power_mva: float | None, base_voltage_kv: float | None) -> FileSettings:
        bases = Bases.between(self.ratings, base_power_mva, base_voltage_kv)
        if self.is_on.get("PF_MODE_ENABLE", True):
            self._frequency_watt(bases.watts)
        if self.is_on.get("QV_MODE_ENABLE", True):
            self._volt_var(bases.vars, bases.volts)
        self.settings.rating_pu = bases.vars
        self.settings.ratings = self.ratings
        self.settings.functions = {
            name: self.is_on[label] for label, name in _SWITCHES.items() if label in self.is_on
        }
        self.settings.unverified = [label for label in self.rows if label not in self.used]
        return self.settings

    def _ratings(self, base_power_mva: float | None) -> dict[str, float]:
        """In W, VA, var and V."""
        meanings = {label: self.rows[label].meaning for label in RATINGS if label in self.rows}
        ratings = {k: v for k, v in meanings.items() if isinstance(v, float)}
        labels = [label for label in ("NP_VA_MAX", "NP_P_MAX") if label in ratings]
        if labels and not _is_within(ratings[labels[0]], ratings[labels[-1]], _MOST_APART):
            raise UsageError(
                f"{self.rows[labels[1]]} contradicts {self.rows[labels[0]]}: give them in W and VA"
            )
        if not labels or not base_power_mva:
            return ratings
        for watts, factor in _RATING_UNITS.items():
            if _is_within(watts * ratings[labels[0]], 1e6 * base_power_mva, factor):
                return {k: v if k == "NP_AC_V_NOM" else watts * v for k, v in ratings.items()}
        raise UsageError(
            f"{self.rows[labels[0]]} is far from the DER's base_power_mva of {base_power_mva:g}, "
            "in W as in kW; correct the rating, or set the DER's base to it"
        )

    def _check_curve(self) -> None:
        for letter, sign, rule in (("V", 1, "must rise"), ("Q", -1, "must not rise")):
            labels = [k for point in _POINTS if (k := f"QV_CURVE_{letter}{point}") in self.numbers]
            for first, second in combinations(labels, 2):
                step = sign * (self.numbers[second] - self.numbers[first])
                may_equal = letter == "Q" or (first[-1], second[-1]) == ("2", "3")
                if step < 0 or (step == 0 and not may_equal):
                    raise UsageError(
                        f"{self.rows[second]} contradicts {self.rows[first]}: "
                        f"{letter}1 to {letter}4 {rule}"
                    )

    def _declare(self, parameter: str, value: float, *labels: str) -> None:
        self.settings.nameplate[parameter] = float(f"{value:.12g}")
        self.used.update(labels)

    def _frequency_watt(self, rating_pu: float) -> None:
        for label, parameter, factor in (
            ("PF_DBOF", "over_deadband_hz", 1),
            ("PF_DBUF", "under_deadband_hz", 1),
            ("PF_KOF", "over_droop_percent", 100 / rating_pu),
            ("PF_KUF", "under_droop_percent", 100 / rating_pu),
            ("PF_OLRT", "frequency_response_s", 1),
        ):
            if label in self.numbers:
                self._declare(parameter, factor * self.numbers[label], label)

    def _volt_var(self, rating_pu: float, nominal_pu: float) -> None:
        numbers = self.numbers
        # A curve that follows the mean voltage, or slopes between its knees, is not the one we fit.
        flat = numbers.get("QV_CURVE_Q2", 0.0)
        if self.is_on.get("QV_VREF_AUTO_MODE") or flat != numbers.get("QV_CURVE_Q3", flat):
            return
        if "QV_OLRT" in numbers:
            self._declare("voltage_response_s", numbers["QV_OLRT"], "QV_OLRT")
        shift = numbers.get("QV_VREF", 1.0) - 1
        for side, knee, end in zip(VOLT_VAR.sides[::-1], (2, 3), (1, 4), strict=True):
            v_knee, v_end, q_end = f"QV_CURVE_V{knee}", f"QV_CURVE_V{end}", f"QV_CURVE_Q{end}"
            rise = (
                abs(numbers[q_end] - numbers.get(f"QV_CURVE_Q{knee}", flat))
                if q_end in numbers
                else None
            )
            if v_knee not in numbers or rise == 0:
                continue
            self._declare(side.knee, nominal_pu * (numbers[v_knee] + shift), v_knee, "QV_VREF")
            if rise and v_end in numbers:
                slope = rating_pu * rise / (nominal_pu * abs(numbers[v_end] - numbers[v_knee]))
                self._declare(side.slope, slope, v_end, q_end, f"QV_CURVE_Q{knee}")
                self.settings.var_limits_pu[side.slope] = rating_pu * rise
