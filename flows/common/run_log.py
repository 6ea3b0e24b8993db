"""Where a run's stages note what they did, and what went wrong."""

import errno
import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from rich.progress import Progress

from data_contracts.credentials import redact
from flows.common.errors import FatalError, describe_error
from flows.common.health import Code, Finding
from flows.common.summary import Problem, RunSummary

_OUT_OF_SPACE = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}


def _is_out_of_space(error: BaseException | None) -> bool:
    """A library may have wrapped the system's error in one of its own."""
    if error is None:
        return False
    return getattr(error, "errno", None) in _OUT_OF_SPACE or _is_out_of_space(error.__cause__)


@dataclass(frozen=True)
class RunLog:
    summary: RunSummary
    progress: Progress
    logger: logging.Logger | logging.LoggerAdapter = field(default=logging.getLogger("pcsindy"))
    # The problems that were exceptions, which the next run may not meet again.
    failures: list[Problem] = field(default_factory=list)
    # Work that is left to the next run, and the failures that the run went on from.
    owed: list[Finding] = field(default_factory=list)
    tolerated: list[Exception] = field(default_factory=list)

    @property
    def findings(self) -> list[Finding]:
        """What only this run knows of the fleet's health."""
        failed = [
            Finding(one.microgrid, Code.MICROGRID_FAILED, one.message) for one in self.failures
        ]
        return list(dict.fromkeys([*failed, *self.owed]))

    def owe(self, work: Finding, is_unfinished: bool) -> None:
        """`is_unfinished` if the cause lies on this machine, and will not pass by itself."""
        self.owed.append(work)
        if is_unfinished and work.message not in self.summary.unfinished:
            self.summary.unfinished.append(work.message)

    def warn(self, *warnings: str) -> None:
        self.summary.warnings[:] = dict.fromkeys([*self.summary.warnings, *warnings])

    @contextmanager
    def isolating(self, microgrid: str) -> Iterator[None]:
        """Report a failure against this microgrid and go on, unless it would stop them all."""
        try:
            yield
        except FatalError:
            raise
        except Exception as error:
            if _is_out_of_space(error):
                raise FatalError(
                    f"out of space: {error}. Make room, and the next run goes on from here"
                ) from error
            self._log_traceback(f"{microgrid} failed")
            problem = Problem(microgrid, describe_error(error))
            if problem not in self.summary.problems:
                self.summary.problems.append(problem)
                self.failures.append(problem)

    @contextmanager
    def tolerating(self, consequence: str, owing: Code | None = None) -> Iterator[None]:
        """Turn a failure into a warning, for work that the next run makes up for.

        With `owing`, or if the disk is full, the run goes on but counts as unfinished.
        """
        try:
            yield
        except FatalError:
            raise
        except Exception as error:
            self._log_traceback(consequence)
            self.warn(message := f"{consequence}: {describe_error(error)}")
            self.tolerated.append(error)
            if owing or _is_out_of_space(error):
                self.owe(Finding(None, owing or Code.RUN_UNFINISHED, message), is_unfinished=True)

    def _log_traceback(self, heading: str) -> None:
        self.logger.info("%s:\n%s", heading, redact(traceback.format_exc()))
