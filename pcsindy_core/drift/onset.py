"""Once a change is certain, find when it began and whether it was a step or a creep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcsindy_core.levels import Sample, pool

MIN_CREEP_WINDOWS = 5
# A creep must explain this much more chi-square than a step, which is the commoner change.
CREEP_PREFERENCE = 4.0


class Onset(NamedTuple):
    position: int
    gradual: bool


def find_onset(samples: Sequence[Sample], before: float, alarm_windows: int) -> Onset:
    """The maximum-likelihood start of a step or a ramp away from `before`.

    The last `alarm_windows` samples are those that raised the alarm.
    """
    errors = np.array([sample.std_error for sample in samples])
    change = pool(samples[-alarm_windows:]).value - before
    # An old outlier must not draw the onset to itself.
    bound = 2 * abs(change) + 3 * errors
    deviations = np.clip([sample.value - before for sample in samples], -bound, bound)
    weights = errors**-2

    positions = np.arange(len(samples))
    ramps = np.maximum(positions[None, :] - positions[:, None] + 1, 0)

    def explained(shapes: np.ndarray) -> np.ndarray:
        agreement = np.maximum(np.sign(change) * (shapes @ (weights * deviations)), 0)
        return agreement**2 / (shapes**2 @ weights)

    as_step = explained(np.minimum(ramps, 1))
    as_ramp = explained(ramps[: max(len(samples) - MIN_CREEP_WINDOWS + 1, 0)])
    if as_ramp.max(initial=0) > as_step.max() + CREEP_PREFERENCE:
        return Onset(int(as_ramp.argmax()), gradual=True)
    return Onset(int(as_step.argmax()), gradual=False)
