"""Failures that are no one microgrid's, and any failure in words."""

import os
import traceback

from data_contracts.credentials import redact
from pcsindy_core.errors import PcsindyError

VERBOSE_VARIABLE = "PCSINDY_VERBOSE"


class FatalError(PcsindyError):
    """Something that every microgrid needs has failed, so the run stops."""


def is_verbose() -> bool:
    return os.environ.get(VERBOSE_VARIABLE) == "1"


def describe_error(error: BaseException) -> str:
    """The error as one line without credentials, and with --verbose its traceback too."""
    if is_verbose():
        return redact(f"{error}\n{''.join(traceback.format_exception(error))}")
    if isinstance(error, PcsindyError | OSError):
        return redact(str(error))
    first_line = str(error).strip().partition("\n")[0]
    return redact(f"{type(error).__name__}: {first_line} (--verbose shows more)")
