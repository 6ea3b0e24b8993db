"""When a window leaves more of a channel unexplained than usual, say what is to blame.

The estimator counts as noise whatever the law does not explain. A worse sensor raises the whole
spectrum of that. A changed law raises it only where the signal is, and leaves the floor alone.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

from pcsindy_core.drift.observations import Residual
from pcsindy_core.levels import Level

RISE_SIGMAS = 2.5
MIN_COLOUR = math.log(1.2)
# Every law is a little wrong, so a misfit below this share of the signal is none.
MIN_MISFIT_SHARE = math.log(0.05)
# A residual is taken to follow the signal if that rose by this share of its own rise, or more.
FOLLOWING = 0.8
MEMORY_WINDOWS = 5
# A lull must not make the usual signal look like a rise, and so excuse a noisier sensor.
LULL_MEMORY_WINDOWS = 100


class Blame(Enum):
    NOTHING = auto()
    SENSOR = auto()
    LAW = auto()
    SIGNAL = auto()


@dataclass
class UsualResidual:
    """A channel's recent windows without a rise. `colour` is the level over the floor, as a log."""

    colour: float
    signal: float

    def blame(self, residual: Residual, baseline: Level | None) -> Blame:
        """Judge a window against the baseline of the channel's noise, and learn from it."""
        level = residual.level
        rise = level.value - baseline.value if baseline else 0.0
        if baseline is None or rise < RISE_SIGMAS * math.hypot(level.std_error, baseline.std_error):
            self.colour += (residual.colour - self.colour) / MEMORY_WINDOWS
            memory = MEMORY_WINDOWS if residual.signal > self.signal else LULL_MEMORY_WINDOWS
            self.signal += (residual.signal - self.signal) / memory
            return Blame.NOTHING
        is_slight = level.value - residual.signal < MIN_MISFIT_SHARE
        if residual.colour > MIN_COLOUR and residual.colour - self.colour > rise / 2:
            return Blame.SIGNAL if is_slight else Blame.LAW
        if is_slight and residual.signal - self.signal > FOLLOWING * rise:
            return Blame.SIGNAL
        return Blame.SENSOR
