"""Errors whose message is meant for the user."""


class PcsindyError(Exception):
    """A failure with a known cause; the command line prints it as one line."""

    exit_status = 1


class UsageError(PcsindyError, ValueError):
    """A mistake in an argument or in the fleet file."""

    exit_status = 2
