"""Page's CUSUM test, on log-likelihood ratios.

With independent windows and a threshold h, a stable series raises on average less than one false
alarm in exp(h) windows. Capping what one window may add only makes alarms rarer.
"""

import math
from dataclasses import dataclass

from pcsindy_core.levels import Level, Sample

FALSE_ALERTS_PER_DER_WINDOW = 1e-5
# A reference level may be off by this many of its standard errors without that being a change.
REFERENCE_SIGMAS = 2.5
# Where one window is too noisy to show the smallest change, look for one of this many sigmas.
MIN_SHIFT_SIGMAS = 1.5


def alarm_threshold(series_count: int) -> float:
    """The threshold that shares a DER's allowance of false alerts among its series."""
    return math.log(series_count / FALSE_ALERTS_PER_DER_WINDOW)


@dataclass
class Cusum:
    """The evidence gathered since `since_ns`, over `windows` windows."""

    score: float = 0.0
    since_ns: int = 0
    windows: int = 0

    def add(self, start_ns: int, log_ratio: float) -> None:
        if self.score == 0:
            self.since_ns, self.windows = start_ns, 0
        self.score = max(0.0, self.score + log_ratio)
        self.windows += 1


def shift_log_ratios(sample: Sample, reference: Level, min_change: float) -> tuple[float, float]:
    """Gaussian log-likelihood ratios for a rise and for a fall, against no change.

    The alternative is placed so that evidence gathers only beyond `min_change`.
    """
    allowance = REFERENCE_SIGMAS * reference.std_error
    shift = max(2 * (min_change - allowance), MIN_SHIFT_SIGMAS * sample.std_error)
    slope = shift / sample.std_error**2
    margin = allowance + shift / 2
    deviation = sample.value - reference.value
    return slope * (deviation - margin), slope * (-deviation - margin)
