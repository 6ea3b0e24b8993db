"""Why a window or a setting came out as it did. Logic reads the code, and people read the text."""

from enum import StrEnum
from typing import NamedTuple


class Code(StrEnum):
    """The values of the column `reason_code`."""

    # A window that is ok.
    OWN_FIT = "own_fit"
    SEGMENT_LAW = "segment_law"
    SEGMENT_LEVEL = "segment_level"
    POOLED_ONLY = "pooled_only"

    # A contract rejects the window. Each built-in rule has the code of its own name.
    RATE = "rate"
    STATUS = "status"
    DEAD = "dead"
    RANGE = "range"
    DUPLICATES = "duplicates"
    NO_DATA = "no_data"
    INCOMPLETE = "incomplete"
    GAP = "gap"
    MISSING = "missing"
    FROZEN = "frozen"
    MOTIONLESS = "motionless"
    SCALE = "scale"
    AGREEMENT = "agreement"
    POWER = "power"
    EXPECTATION = "expectation"

    # The data are too quiet, too short or too coarse.
    TOO_QUIET = "too_quiet"
    TOO_SHORT = "too_short"
    SLOW_RESPONSE = "slow_response"
    SETPOINT_MOVES = "setpoint_moves"
    KNEE_NOT_REACHED = "knee_not_reached"
    NOT_PREDICTED = "not_predicted"
    WINDOW_TOO_SHORT = "window_too_short"
    TOO_SLOW = "too_slow"
    TOO_COARSE = "too_coarse"
    MISSING_CHANNEL = "missing_channel"

    # The unit is in a mode to which the setting does not belong.
    OFF = "off"
    AT_LIMIT = "at_limit"
    OTHER_MODE = "other_mode"
    NO_RESERVE = "no_reserve"

    # No amount of such data can show the setting.
    HIDDEN_AT_TERMINAL = "hidden_at_terminal"
    NOT_IN_LAW = "not_in_law"
    NO_VOLTAGE_LOOP = "no_voltage_loop"
    SETS_UNKNOWN = "sets_unknown"
    NOT_ASSESSED = "not_assessed"

    # The data contradict the law: those of a whole segment, or with MISFIT those of one window.
    NO_LAW = "no_law"
    MISFIT = "misfit"
    OUT_OF_STEP = "out_of_step"
    NO_RESPONSE = "no_response"
    WRONG_SIGN = "wrong_sign"
    UNPHYSICAL = "unphysical"

    @property
    def more_data_help(self) -> bool:
        """Whether more data of the same kind can lift a refusal with this code."""
        return self in _CURED_BY_WAITING


class Reason(NamedTuple):
    """A code, and the same in words with the numbers behind it."""

    code: Code
    text: str


_CURED_BY_WAITING = frozenset(
    {
        Code.INCOMPLETE,
        Code.TOO_QUIET,
        Code.TOO_SHORT,
        Code.SLOW_RESPONSE,
        Code.SETPOINT_MOVES,
        Code.KNEE_NOT_REACHED,
        Code.NOT_PREDICTED,
        Code.OFF,
        Code.AT_LIMIT,
        Code.OTHER_MODE,
    }
)
