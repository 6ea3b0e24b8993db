"""Which segments a pool keeps: the latest, and of the older ones those that say most."""

from itertools import groupby

import numpy as np

from pcsindy_core.assessment.segments import SEGMENT_NS

# The weight of each half. That is 30 minutes from a PMU, 2 hours at a row a second, and at most 15
# hours.
HALF_POOL = 15.0
FULL_SAMPLES, LEAST_WEIGHT = 480, 1 / 30
# The oldest data show a creep, so newer ones replace them only if they say this much more.
REPLACING = 1.5


def weight_of(samples: int) -> float:
    """About what a segment adds to the cost of a fit."""
    return min(max(samples / FULL_SAMPLES, LEAST_WEIGHT), 1.0)


def retained(segments: list[list], group_segments: int) -> list[list]:
    """Of (start, weight, excitations) in order of time. Groups lie on a fixed grid."""
    weights = np.cumsum([weight for _, weight, _ in segments][::-1])[::-1]
    if weights[0] < 2 * HALF_POOL + group_segments:
        return segments
    size_ns = SEGMENT_NS * group_segments
    groups = [list(each) for _, each in groupby(segments, key=lambda one: one[0] // size_ns)]
    latest_ns = segments[int(np.argmax(weights <= HALF_POOL))][0]
    old = [group for group in groups if group[-1][0] < latest_ns]
    scores = np.array([np.sum([one[2] for one in group], axis=0) for group in old])
    scores[-1] /= REPLACING
    # Each part of the curve keeps its own best.
    worth = (scores / (scores.sum(axis=0) + 1e-300)).max(axis=1)
    dropped = old[len(old) - 1 - int(worth[::-1].argmin())]
    return retained(
        [one for one in segments if not dropped[0][0] <= one[0] <= dropped[-1][0]], group_segments
    )
