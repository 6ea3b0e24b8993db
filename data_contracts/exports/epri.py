"""Grid support in EPRI's common file format for DER settings.

A setting that was not identified has an empty value. Each remark has a label of its own, since
OpenDER refuses a file in which a label repeats.
"""

from collections.abc import Iterator

from data_contracts.exports.knowledge import NOT_IDENTIFIED, Knowledge, csv_text
from data_contracts.fleet.model import DerSpec
from data_contracts.fleet.settings_file import Bases, FileSettings
from pcsindy_core.devices.grid_support import FREQUENCY_WATT, VOLT_VAR, Function, Side

Row = tuple[str, str]
_CATEGORIES = {"NP_NORMAL_OP_CAT": "CAT_B", "NP_ABNORMAL_OP_CAT": "CAT_III"}
# OpenDER loads no file without these and the categories.
_STAND_INS = {
    "NP_P_MAX_CHARGE": "NP_P_MAX",
    **dict.fromkeys(("NP_APPARENT_POWER_CHARGE_MAX", "NP_Q_MAX_INJ", "NP_Q_MAX_ABS"), "NP_VA_MAX"),
}


def epri_text(der: DerSpec, knowledge: Knowledge) -> str:
    """On the bases of the DER's settings file if it has one, and else on the fleet file's."""
    writer = _Writer(der, knowledge)
    heading = [
        ("PARAMETER", "VALUE"),
        ("MT_FILE_INFO_TYPE", "AS"),
        ("COMMENT", f"Settings of {der.name}, assessed by pcsindy from measurements"),
    ]
    return csv_text([*heading, *writer.ratings(), *writer.frequency_watt(), *writer.volt_var()])


def ratings_of(der: DerSpec) -> dict[str, float]:
    ratings = dict((der.file_settings or FileSettings()).ratings)
    rating_va = ratings.get("NP_VA_MAX") or ratings.get("NP_P_MAX")
    if rating_va := rating_va or 1e6 * (der.base_power_mva or 0):
        ratings = {"NP_P_MAX": rating_va, "NP_VA_MAX": rating_va} | ratings
    if der.base_voltage_kv:
        ratings.setdefault("NP_AC_V_NOM", 1e3 * der.base_voltage_kv)
    return ratings


class _Writer:
    def __init__(self, der: DerSpec, knowledge: Knowledge) -> None:
        self.der, self.knowledge, self.present = der, knowledge, knowledge.present
        self.bases = Bases.between(ratings_of(der), der.base_power_mva, der.base_voltage_kv)

    def ratings(self) -> Iterator[Row]:
        yield "COMMENT_NP", "Ratings are as declared, or the fleet file's bases. None was measured"
        ratings = {label: f"{value:.10g}" for label, value in ratings_of(self.der).items()}
        ratings = dict.fromkeys(("NP_P_MAX", "NP_VA_MAX", "NP_AC_V_NOM"), "") | ratings
        yield from ratings.items()
        for label, like in _STAND_INS.items():
            if label not in ratings:
                yield label, ratings[like]
                yield (
                    f"COMMENT_{label}",
                    f"{NOT_IDENTIFIED}: OpenDER needs it, so it repeats {like}",
                )
        for label, category in _CATEGORIES.items():
            yield label, category
            yield f"COMMENT_{label}", f"{NOT_IDENTIFIED}: OpenDER needs it, and this is its default"

    def frequency_watt(self) -> Iterator[Row]:
        # OpenDER has this label in its model file, so here it can only be a remark.
        mode, why = self._mode(FREQUENCY_WATT)
        yield "COMMENT_PF_MODE_ENABLE", f"{mode}: {why}" if mode else why
        yield from self._setting("PF_DBOF", "over_deadband_hz")
        yield from self._setting("PF_DBUF", "under_deadband_hz")
        yield from self._setting("PF_KOF", "over_droop_percent", self.bases.watts / 100)
        yield from self._setting("PF_KUF", "under_droop_percent", self.bases.watts / 100)
        yield from self._setting("PF_OLRT", "frequency_response_s")

    def volt_var(self) -> Iterator[Row]:
        yield from _rows("QV_MODE_ENABLE", *self._mode(VOLT_VAR))
        for side, knee, end in zip(VOLT_VAR.sides[::-1], (2, 3), (1, 4), strict=True):
            yield from self._setting(f"QV_CURVE_V{knee}", side.knee, 1 / self.bases.volts)
            yield from _rows(f"QV_CURVE_Q{knee}", None, NOT_IDENTIFIED)
            yield from self._end(side, end)
        yield from self._setting("QV_OLRT", "voltage_response_s")

    def _setting(self, label: str, parameter: str, factor: float = 1.0) -> list[Row]:
        if row := self.present.get(parameter):
            return _rows(label, factor * row.value, f"standard error {factor * row.std_error:.2g}")
        return _rows(label, None, self.knowledge.lack_of(parameter))

    def _mode(self, function: Function) -> tuple[str | None, str]:
        inactive = self.knowledge.settings.inactive
        if any(side.slope in self.present for side in function.sides):
            return "ENABLED", "it was seen to act"
        if idle := [inactive[side.slope] for side in function.sides if side.slope in inactive]:
            return "DISABLED", idle[0].detail
        return None, self.knowledge.lack_of(function.response or function.over.slope)

    def _end(self, side: Side, point: int) -> list[Row]:
        """The format has no slope, so a point on the line must stand for it."""
        v_label, q_label = f"QV_CURVE_V{point}", f"QV_CURVE_Q{point}"
        plot = self.knowledge.plots.get("grid_support", {}).get(VOLT_VAR.name, {})
        slope, end = self.present.get(side.slope), plot.get("ends", {}).get(side.name)
        if not slope:
            why = self.knowledge.lack_of(side.slope)
            return _rows(v_label, None, why) + _rows(q_label, None, why)
        to_file = self.bases.volts / self.bases.vars
        found = f"slope {to_file * slope.value:.4g}, standard error {to_file * slope.std_error:.2g}"
        if not end:
            why = f"{NOT_IDENTIFIED}: {found}, but its knee is not known"
            return _rows(v_label, None, why) + _rows(q_label, None, why)
        size_pu, meaning = end["size_pu"], "the limit that was seen"
        if not end["is_limit"]:
            meaning = f"the furthest point seen; the curve's end is {NOT_IDENTIFIED}"
            declared_pu = (self.der.file_settings or FileSettings()).var_limits_pu.get(side.slope)
            if declared_pu and declared_pu > size_pu:
                size_pu, meaning = declared_pu, f"as declared; the curve's end is {NOT_IDENTIFIED}"
        voltage_pu = self.present[side.knee].value + side.sign * size_pu / slope.value
        return [
            *_rows(v_label, voltage_pu / self.bases.volts, found),
            *_rows(q_label, -side.sign * size_pu / self.bases.vars, meaning),
        ]


def _rows(label: str, value: float | str | None, remark: str) -> list[Row]:
    text = f"{value:.6g}" if isinstance(value, float) else value or ""
    return [(f"{label}-AS", text), (f"COMMENT_{label}", remark)]
