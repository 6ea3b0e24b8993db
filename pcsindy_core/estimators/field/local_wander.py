"""A setpoint that wanders much at some moments and hardly at others, as PV's does under clouds.

The sensor's noise stays the same throughout. So a calm half minute shows slow changes that one
spectrum for all the data would put down to the weather.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.ndimage import uniform_filter1d

from pcsindy_core.calculus import ranked
from pcsindy_core.estimators.field.disturbance import BLOCK_SAMPLES, Disturbance
from pcsindy_core.signals import FloatArray

# For the walk and the smooth walk: the samples over which each is of one size, and its least
# variance, as a share of the noise's.
SPANS, FLOORS = (11, 31), np.array([[1e-4], [1e-6]])
# A variance grows only where the residual asks for it by this factor, which chance seldom does.
RELUCTANCE = 1.5
STEPS, PROBES = 4, 4
# A briefer calm may be the law's own doing, since it was fitted to those very samples.
CALM_SAMPLES = 161
# The wander is uneven if its moves over so many samples have this many times the variance in loud
# spells that they have in calm ones.
MOVE_SAMPLES, UNEVEN = 8, 10.0
# Weights that were learnt from a fit's own residual understate its variance by about this factor.
FLATTERED = 2.0


def is_uneven(disturbance: Disturbance, residual: FloatArray) -> bool:
    """Whether the wander is loud for much of the time, and not only at a few steps."""
    trace = disturbance.trace
    if disturbance.period_s or not disturbance.may_wander or len(residual) < 4 * BLOCK_SAMPLES:
        return False
    # A rounded input makes the residual loud just where the unit responds, and is no wander.
    if trace.input_sensor.coarseness:
        return False
    moves = residual[MOVE_SAMPLES:] - residual[:-MOVE_SAMPLES]
    moves = uniform_filter1d(moves**2, BLOCK_SAMPLES)
    calm = max(ranked(moves, 0.05), 2 * trace.output_sensor.coarseness**2)
    return ranked(moves, 0.7) > UNEVEN * calm


def with_local_wander(disturbance: Disturbance, residual: FloatArray) -> Disturbance:
    """By MacKay's fixed point: each variance times the ratio of its squared score to the expected.

    Random probes give what is expected. It goes on from the wander of the `disturbance`, if any.
    """
    found = disturbance if disturbance.wander is not None else _first_guess(disturbance, residual)
    probes = _probes(len(residual))
    for _ in range(STEPS):
        assert found.wander is not None
        wander = found.wander.copy()
        for own, scores, span in zip(
            wander, found.scores(np.vstack([found.whiten(residual), probes])), SPANS, strict=True
        ):
            squares = np.array([scores[0] ** 2, np.mean(scores[1:] ** 2, axis=0)]) * own
            seen, expected = np.maximum(uniform_filter1d(squares, span), 0) + 1e-12
            own *= np.clip(seen / (RELUCTANCE * expected), 0.03, 100)
        found = replace(found, wander=np.maximum(wander, FLOORS, out=wander))
    around = np.exp(uniform_filter1d(np.log(wander), CALM_SAMPLES))
    return replace(found, wander=np.maximum(wander, around))


def _first_guess(even: Disturbance, residual: FloatArray) -> Disturbance:
    trace = even.trace
    # A third difference holds little of the wander, and has 20 times the variance of white noise.
    bends = uniform_filter1d(np.diff(residual, 3) ** 2 / 20, 4 * BLOCK_SAMPLES)
    noise = max(ranked(bends, 0.2) * 1.15, trace.output_sensor.noise**2 / trace.factor / 2)
    steps = np.diff(residual, prepend=residual[0]) * ~even.is_free
    walk = np.maximum(uniform_filter1d(steps**2, SPANS[0]) / noise / 2 - 1, 0.05)
    outliers = even.outliers * np.square(even.scale) / noise
    return replace(even, outliers=outliers, scale=noise**0.5, wander=np.array([walk, walk / 10]))


@lru_cache(maxsize=4)
def _probes(count: int) -> FloatArray:
    return np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, count))
