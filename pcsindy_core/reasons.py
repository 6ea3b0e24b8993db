"""Why a window or a setting came out as it did. Logic reads the code, and people read the text."""

from enum import StrEnum


class Code(StrEnum):
    """The values of the column `reason_code`."""

    # A window that is ok.
    OWN_FIT = "own_fit"
    SEGMENT_LAW = "segment_law"
    SEGMENT_LEVEL = "segment_level"
    POOLED_ONLY = "pooled_only"

    # The data are too quiet, too short or too coarse.
    TOO_QUIET = "too_quiet"
    TOO_SHORT = "too_short"
    SLOW_RESPONSE = "slow_response"
    SETPOINT_MOVES = "setpoint_moves"
    KNEE_NOT_REACHED = "knee_not_reached"
    NOT_PREDICTED = "not_predicted"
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

    # The data contradict the law.
    NO_LAW = "no_law"
    NO_RESPONSE = "no_response"
    WRONG_SIGN = "wrong_sign"
    UNPHYSICAL = "unphysical"

    @property
    def more_data_help(self) -> bool:
        """Whether more data of the same kind can lift a refusal with this code."""
        return self in _CURED_BY_WAITING


_CURED_BY_WAITING = frozenset(
    {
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
