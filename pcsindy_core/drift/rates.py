"""Watch how often a DER's windows fail in one way, with a Bernoulli CUSUM."""

import math
from dataclasses import dataclass, field

from pcsindy_core.drift.cusum import Cusum

# Something must have worked before it can be said to have stopped working.
MIN_GOOD_WINDOWS = 3
# Failure rates: the least that is expected of a healthy DER, that of a fault, and the least
# at which a fault is taken to go on.
HEALTHY_RATE = 0.05
FAULT_RATE = 0.9
LINGERING_RATE = 0.5
# The usual rate is learnt as if this many good windows came first, and forgets beyond the other.
PRIOR_WINDOWS = 10
MEMORY_WINDOWS = 1000


@dataclass
class Tally:
    windows: float = 0
    failures: float = 0

    def add(self, windows: float, failures: float) -> None:
        self.windows += windows
        self.failures += failures


@dataclass
class RateDetector:
    """`onset_ns` is set while a fault lasts; `recent` then counts the windows since."""

    onset_ns: int | None = None
    ended_ns: int = 0
    usual: Tally = field(default_factory=Tally)
    recent: Tally = field(default_factory=Tally)
    # Windows that may belong to a recovery rather than to the fault.
    recovering: Tally = field(default_factory=Tally)
    cusum: Cusum = field(default_factory=Cusum)
    good_windows: int = 0
    last_reason: str = ""

    def score(self, threshold: float) -> float:
        return self.cusum.score / threshold if self.onset_ns is None else 1.0

    def observe(self, start_ns: int, failure: str | None, threshold: float) -> None:
        """Take one window, with the reason if it failed."""
        failed = failure is not None
        self.good_windows += not failed
        if self.good_windows < MIN_GOOD_WINDOWS:
            return
        if self.onset_ns is None:
            self.last_reason = failure or self.last_reason
            self._look_for_fault(start_ns, failed, threshold)
        else:
            self._look_for_recovery(start_ns, failed, threshold)

    def accept_fault(self) -> None:
        """Take the present rate for the usual one, unless hardly any window is good."""
        is_intermittent = self.recent.failures < FAULT_RATE * self.recent.windows
        if is_intermittent:
            self.usual = self.recent
        self.good_windows = 0
        self._restart()

    def _look_for_fault(self, start_ns: int, failed: bool, threshold: float) -> None:
        self.recent.add(1, failed)
        self.cusum.add(start_ns, self._log_ratio(failed, FAULT_RATE))
        if self.cusum.score >= threshold:
            self.onset_ns, self.cusum = self.cusum.since_ns, Cusum()
        elif self.cusum.score == 0:
            self.usual.add(self.recent.windows, self.recent.failures)
            self.recent = Tally()
            if self.usual.windows > MEMORY_WINDOWS:
                self.usual = Tally(self.usual.windows / 2, self.usual.failures / 2)

    def _look_for_recovery(self, start_ns: int, failed: bool, threshold: float) -> None:
        self.recovering.add(1, failed)
        self.cusum.add(start_ns, -self._log_ratio(failed, LINGERING_RATE))
        if self.cusum.score >= threshold / 2:
            self.ended_ns = self.cusum.since_ns
            self._restart()
        elif self.cusum.score == 0:
            self.recent.add(self.recovering.windows, self.recovering.failures)
            self.recovering = Tally()

    def _restart(self) -> None:
        self.onset_ns, self.cusum, self.recent, self.recovering = None, Cusum(), Tally(), Tally()

    def _log_ratio(self, failed: bool, fault_rate: float) -> float:
        healthy = max(HEALTHY_RATE, self.usual.failures / (self.usual.windows + PRIOR_WINDOWS))
        faulty = max(fault_rate, (1 + healthy) / 2)
        return math.log(faulty / healthy if failed else (1 - faulty) / (1 - healthy))
