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
from flows.common.summary import Problem, RunSummary

_OUT_OF_SPACE = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}


@dataclass(frozen=True)
class RunLog:
    summary: RunSummary
    progress: Progress
    logger: logging.Logger | logging.LoggerAdapter = field(default=logging.getLogger("pcsindy"))
    # The problems that were exceptions, which the next run may not meet again.
    failures: list[Problem] = field(default_factory=list)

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
            if getattr(error, "errno", None) in _OUT_OF_SPACE:
                raise FatalError(
                    f"out of space: {error}. Make room, and the next run goes on from here"
                ) from error
            self._log_traceback(f"{microgrid} failed")
            problem = Problem(microgrid, describe_error(error))
            if problem not in self.summary.problems:
                self.summary.problems.append(problem)
                self.failures.append(problem)

    @contextmanager
    def tolerating(self, consequence: str) -> Iterator[None]:
        """Turn a failure into a warning, for work that the next run makes up for."""
        try:
            yield
        except FatalError:
            raise
        except Exception as error:
            self._log_traceback(consequence)
            self.warn(f"{consequence}: {describe_error(error)}")

    def _log_traceback(self, heading: str) -> None:
        self.logger.info("%s:\n%s", heading, redact(traceback.format_exc()))
