"""The contract: each rule bounds one statistic of a channel in a window, and explains a breach."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from data_contracts.channels import CHANNELS
from data_contracts.names import choose
from data_contracts.physics.power import MAX_POWER_MISMATCH, explain_power_mismatch

# A row of the statistics table, with its columns and the rule's `low` as attributes.
Row = Any

MIN_RATE_HZ = 0.008  # a little under a row every two minutes
MAX_GAIN_ERROR = 3.0

# Ratios that betray a wrong unit, and the units confused.
_UNIT_RATIOS = {
    180 / math.pi: "degrees and radians",
    2 * math.pi: "rad/s and Hz",
    100.0: "hundredths and whole units",
    1000.0: "milli-units and whole units",
}


@dataclass(frozen=True)
class Rule:
    """`statistic` must lie between `low` and `high`; it is NaN where the rule does not apply."""

    name: str
    statistic: str
    description: str
    explain: Callable[[Row], str]
    low: float = -math.inf
    high: float = math.inf

    @property
    def bounds(self) -> str:
        if math.isinf(self.high):
            return f"{self.statistic} at least {self.low:g}"
        if math.isinf(self.low):
            return f"{self.statistic} at most {self.high:g}"
        return f"{self.statistic} from {self.low:g} to {self.high:g}"

    def with_limit(self, limit: float | str | None) -> "Rule | None":
        """With a limit of the user's, if there is one; None if it is off."""
        if limit is None:
            return self
        if isinstance(limit, str):
            return None
        return replace(self, low=limit) if math.isinf(self.high) else replace(self, high=limit)


def _explain_rate(row: Row) -> str:
    return (
        f"{row.channel} has {row.rate_hz:.3g} frames/s; identification needs {row.low:g} or "
        "more, so export the archive at its full rate"
    )


def _explain_status(row: Row) -> str:
    return (
        f"STAT flags {row.flagged_fraction:.0%} of frames with a data error, lost time "
        "synchronisation or a failed clock; check the PMU and its clock"
    )


def _explain_dead(row: Row) -> str:
    return (
        f"{row.channel} is zero in {row.dead_fraction:.0%} of frames; the PMU is dead or "
        "disconnected, or the bus is de-energised"
    )


def _explain_range(row: Row) -> str:
    low, high, unit = row.plausible_low, row.plausible_high, CHANNELS[row.channel].unit
    return (
        f"{row.channel} is outside {low:g} to {high:g} {unit} in "
        f"{row.implausible_fraction:.0%} of values (typically {row.implausible_value:.6g}); "
        f"{_range_cause(row)}"
    )


def _range_cause(row: Row) -> str:
    if row.implausible_fraction < 0.9:
        return "the sensor is faulty or the grid was disturbed"
    if row.channel != "frequency":
        return "check its column, its unit and the per-unit base"
    nominal_hz = row.nominal_frequency_hz
    causes = {
        0.0: "the PMU is dead, or the column is a deviation from nominal",
        1.0: "its unit looks like pu",
        2 * math.pi * nominal_hz: "its unit looks like rad/s",
        1000 * nominal_hz: "its unit looks like mHz",
        110 - nominal_hz: "check nominal_frequency_hz",
    }
    for typical, cause in causes.items():
        if math.isclose(row.implausible_value, typical, rel_tol=0.03, abs_tol=0.5):
            return cause
    if abs(row.implausible_value) < 0.1 * nominal_hz:
        return "it looks like a deviation from nominal; set deviation: true"
    return "the PMU is dead, or the column or unit is wrong"


def _explain_duplicates(row: Row) -> str:
    return (
        f"{row.conflicting_fraction:.0%} of frames appear twice with different values; files "
        "overlap and disagree, or the clock repeated"
    )


def _explain_no_data(row: Row) -> str:
    if row.value_count:
        return f"{row.channel} has {row.value_count:.0f} values, and needs {row.low:g}"
    return f"{row.channel} has no values; its source is silent, or its file has not arrived"


def _explain_incomplete(row: Row) -> str:
    if row.short_recording_s > 0:
        return (
            f"{row.channel} lacks {row.uncovered_fraction:.0%} of the window, since the whole "
            f"recording lasts {row.short_recording_s:.3g} s; set window_s to that or less"
        )
    return (
        f"{row.channel} lacks {row.uncovered_fraction:.0%} of the window at its start or end; "
        "the recording begins or stops here"
    )


def _explain_gap(row: Row) -> str:
    return (
        f"{row.channel} has a gap of {row.longest_gap_fraction:.0%} of the window; "
        "the PMU or its link dropped out"
    )


def _explain_missing(row: Row) -> str:
    return (
        f"{row.channel} lacks a usable value in {row.missing_fraction:.0%} of frames; the link "
        f"loses frames, or the reporting rate fell below {row.rate_hz:.4g} frames/s"
    )


def _explain_frozen(row: Row) -> str:
    return (
        f"{row.channel} is stuck at one value for {row.frozen_fraction:.0%} of the window; the "
        "sensor or historian repeats its last value, or the column is not measured"
    )


def _explain_motionless(row: Row) -> str:
    return (
        f"{row.channel} is stuck at one value, and so is every other channel, at nominal "
        "frequency; the PMU is dead or repeats one frame, or a noise-free source is at rest"
    )


def _explain_gain(row: Row) -> str:
    finding = f"the slope of {row.channel} is {row.slope_gain:.3g} times {row.slope_channel}"
    if row.slope_gain < 0:
        return f"{finding}; the sign of one of them is flipped"
    for ratio, units in _UNIT_RATIOS.items():
        if math.isclose(row.slope_gain_error, ratio, rel_tol=0.2):
            return f"{finding}; a unit is wrong ({units} confused)"
    return f"{finding}; check the unit and scale of both"


def _explain_difference(row: Row) -> str:
    return (
        f"the slope of {row.channel} differs from frequency by at least "
        f"{1000 * row.slope_difference_hz:.0f} mHz; one is miswired or has the wrong unit or "
        "sign, the angle is not measured against the nominal rotation, or fast ripple is aliased"
    )


# A window that breaks several rules gets the reason of the first, so causes precede symptoms.
# fmt: off
RULES = (
    Rule("rate", "rate_hz", "Frames arrive fast enough to identify from",
         _explain_rate, low=MIN_RATE_HZ),
    Rule("status", "flagged_fraction", "STAT reports no data error and no lost synchronisation",
         _explain_status, high=0.1),
    Rule("dead", "dead_fraction", "The voltage phasor is not zero, whatever STAT says",
         _explain_dead, high=0.05),
    Rule("range", "implausible_fraction", "Values lie in their channel's plausible range",
         _explain_range, high=0.05),
    Rule("duplicates", "conflicting_fraction", "No frame is given twice with different values",
         _explain_duplicates, high=0.05),
    Rule("no data", "value_count", "Each mapped channel is present",
         _explain_no_data, low=1),
    Rule("incomplete", "uncovered_fraction", "The recording covers both ends of the window",
         _explain_incomplete, high=0.05),
    Rule("gap", "longest_gap_fraction", "No gap is long",
         _explain_gap, high=0.1),
    Rule("missing", "missing_fraction", "Few values are null or unusable",
         _explain_missing, high=0.125),
    Rule("frozen", "frozen_fraction", "No channel is stuck at one value",
         _explain_frozen, high=0.02),
    Rule("motionless", "motionless_fraction", "Something moves, if only by noise",
         _explain_motionless, high=0.02),
    Rule("scale", "slope_gain_error", "Angle, frequency and ROCOF agree in scale and sign",
         _explain_gain, low=0, high=MAX_GAIN_ERROR),
    Rule("agreement", "slope_difference_hz", "Frequency equals the slope of the angle",
         _explain_difference, high=0.01),
    Rule("power", "power_mismatch", "Power equals what the voltage and current phasors give",
         lambda row: explain_power_mismatch(row.channel, row.power_ratio), high=MAX_POWER_MISMATCH),
)
# fmt: on


def checked_limit(written_name: str, written: Any) -> tuple[str, float | str]:
    """A rule's name and its new limit, or "off". Raises ValueError for anything else."""
    rules = {rule.name: rule for rule in RULES}
    rule = rules[choose(written_name.replace("_", " "), rules, "rule")]
    if str(written).lower() in ("off", "false"):
        return rule.name, "off"
    try:
        limit = float(str(written))
    except ValueError:
        limit = math.nan
    is_share = rule.statistic.endswith("_fraction")
    least = 1 if rule.name == "scale" else 0
    if not least <= limit <= (1 if is_share else 1e9):
        wanted = "a share from 0 to 1" if is_share else f"a number of {least} or more"
        raise ValueError(f"the limit of {rule.name} must be {wanted}, or off")
    return rule.name, limit
