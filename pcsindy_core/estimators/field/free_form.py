"""The steady gain of any linear response, with no law chosen.

    y = Σ bₖ·u(t + k) + Σ gᵢ·u/(1 + s·τᵢ) + Σ aⱼ·(y/(1 + s·Tⱼ) − y/(1 + s·Tⱼ₊₁))

The samples around each moment hold all that is quick, and closely spaced lags the rest. The lags of
the output cancel at rest. They hold what swings slowly, as a surge tank does. A law with few lags
can take such a response for a wandering setpoint, and then says little of where it ends.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr

from pcsindy_core.estimators.field.disturbance import LEAST_SHARE, Disturbance
from pcsindy_core.estimators.field.proof import PARTS, Measure
from pcsindy_core.estimators.field.selection import LEAST_GAIN
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.signals import FloatArray

SAMPLES_AROUND = 6
LAGS_S = 2.8 * 1.5 ** np.arange(12)
# The last so many of these are slow.
TESTED_LAGS_S, SLOW_TESTED_LAGS = np.array([2.5, 7.0, 20.0, 55.0]), 2
# Beside a law with no slower lag than this, those stand for a part that it lacks.
SLOWEST_KNOWN_LAG_S = 8.0
# White noise, once smoothed, is this much louder in slow changes than on average.
SMOOTHED_NOISE = 8 / 3
OUTPUT_LAGS_S = (8.0, 16.0, 32.0, 64.0)
# Lags up to this count even if they do not show, but none beyond this share of the longest run.
USUAL_LAG_S, LONGEST_LAG_SHARE = 33.0, 1 / 10
# The response must be seen to end so many lags before the slowest that counts.
SPARE_LAGS = 2
# With fewer, as in two minutes, the slow part of a boiler's response has gone unseen.
FEWEST_LAGS = 6
# The output's lags also explain coloured noise, so they must take this share off the residual.
LEAST_SWING_SHARE = 0.2


class _Regression(NamedTuple):
    """Of the first columns alone, for each number of them: the steady gain, and the χ² left."""

    gains: list[Measure]
    costs: FloatArray
    # −2 ln of the likelihood of them all, for each row.
    misfit: float


def steady_gain(trace: Trace) -> Measure | None:
    """The output's fall for each unit of the input. None unless the response is seen to end."""
    lags_s = LAGS_S[: LAGS_S.searchsorted(LONGEST_LAG_SHARE * trace.longest_run_s)]
    usual = min(int(np.sum(LAGS_S < USUAL_LAG_S)), len(lags_s) - SPARE_LAGS)
    if len(lags_s) < FEWEST_LAGS:
        return None
    trace = trace.smoothed()
    quick, steady = _columns(trace, lags_s)
    lagged = [trace.lagged(trace.output, lag_s) for lag_s in OUTPUT_LAGS_S]
    swings = [quicker - slower for quicker, slower in pairwise(lagged)]
    with np.errstate(all="ignore"):
        plain = _regressed(trace, quick, steady, lags_s)
        swinging = _regressed(trace, [*quick, *swings], steady, lags_s)
    is_swinging = swinging.misfit < plain.misfit + math.log(1 - LEAST_SWING_SHARE)
    found = swinging if is_swinging else plain
    is_enough = found.costs < found.costs[-1] + LEAST_GAIN + 2 * np.arange(len(steady))[::-1]
    count = max(int(is_enough.argmax()), usual) + SPARE_LAGS
    return found.gains[count] if count < len(steady) else None


def slow_share(trace: Trace) -> float:
    """The share by which lags of a minute or so may move the steady gain, if they clearly show.

    It serves a single run that is too short to show where they end.
    """
    if len(trace.rows) < 3 * (2 * SAMPLES_AROUND + 2 * len(TESTED_LAGS_S)):
        return 0.0
    trace = trace.smoothed()
    quick, steady = _columns(trace, TESTED_LAGS_S)
    # The unknown level, and the lags' unknown states. A slow part shows in its state too.
    starts = np.exp(-np.outer([0, *1 / TESTED_LAGS_S], trace.ages_s))
    lags, count = np.array(steady)[:, trace.rows], SLOW_TESTED_LAGS
    pairs = starts[:-count], lags[:-count], starts[-count:], lags[-count:]
    columns = np.vstack([np.array(quick)[:, trace.rows], *pairs, trace.output[trace.rows]])
    triangle = np.asarray(np.linalg.qr(columns.T, mode="r"))
    parts, noise = triangle[:-1, -1], triangle[-1, -1] ** 2 / (len(trace.rows) - len(columns))
    is_steady = np.repeat([0.0, 0, 1, 0, 1], [len(quick), *map(len, pairs)])
    weights = _solved(triangle[:-1, :-1], is_steady, is_transposed=True)
    quicker, slow = slice(-2 * count), slice(-2 * count, None)
    gains = parts[slow] ** 2 / noise
    if not max(gains.sum() / SMOOTHED_NOISE, gains[count:].sum()) > LEAST_GAIN:
        return 0.0
    # It may clearly show, and yet its size be unknown.
    error = math.sqrt(SMOOTHED_NOISE * noise * np.sum(weights[slow] ** 2))
    moved = math.hypot(weights[slow] @ parts[slow], error)
    return moved / abs(float(weights[quicker] @ parts[quicker]))


def _columns(trace: Trace, lags_s: FloatArray) -> tuple[list[FloatArray], list[FloatArray]]:
    """Those that vanish at rest, and those whose steady gain is 1."""
    x, around = trace.input, np.arange(len(trace.input))
    shifts = (k for k in range(-SAMPLES_AROUND, SAMPLES_AROUND + 1) if k)
    quick = [x.take(around + k, mode="clip") - x for k in shifts]
    return quick, [-x, *(trace.integrals(x, 1 / lags_s) / -lags_s[:, None])]


def _regressed(
    trace: Trace, vanishing: list[FloatArray], steady: list[FloatArray], lags_s: FloatArray
) -> _Regression:
    columns = np.array([*vanishing, *steady, trace.output])[:, trace.rows]
    starts = np.exp(-np.outer(1 / lags_s, trace.ages_s))
    disturbance = Disturbance.first_guess(trace, (1.0, *[LEAST_SHARE] * 3))
    for is_settled in (False, True, None):
        plain, whitened = _without_starts(disturbance, columns, starts)
        basis, triangle = qr(whitened[:-1].T, mode="economic", check_finite=False)
        parts = whitened[-1] @ basis
        if is_settled is not None:
            gains = _solved(triangle, parts)
            disturbance = disturbance.learnt(plain[-1] - gains @ plain[:-1], is_settled)

    is_steady = np.arange(len(parts)) >= len(vanishing)
    weights = _solved(triangle, is_steady.astype(float), is_transposed=True)
    left = whitened[-1] - basis @ parts
    edges = np.linspace(0, len(left), PARTS + 1).astype(int)[:-1]
    # By part of the data, how far its residual moves the gain.
    moves = np.cumsum(np.add.reduceat(basis * left[:, None], edges) * weights, axis=1)
    stated = np.cumsum(weights**2) * max(left @ left / (len(left) - len(parts)), 1)
    errors = np.sqrt(np.maximum(stated, np.sum(moves**2, axis=0)))
    measures = map(Measure, np.cumsum(weights * parts).tolist(), errors.tolist())
    return _Regression(
        list(measures)[len(vanishing) :],
        -np.cumsum(parts**2)[len(vanishing) :],
        (float(left @ left) + disturbance.cost) / len(left),
    )


def _solved(triangle: FloatArray, values: FloatArray, is_transposed: bool = False) -> FloatArray:
    """NaN where the columns are not independent, as when the input stands still."""
    solved, fault = lapack.dtrtrs(triangle, values, trans=int(is_transposed))
    return np.nan * values if fault else solved


def _without_starts(
    disturbance: Disturbance, columns: FloatArray, starts: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Plain and whitened, less what the lags' unknown states at the start of each run explain."""
    trace, plain = disturbance.trace, columns.copy()
    whitened, states = disturbance.whiten(columns), disturbance.whiten(starts)
    for first, length in zip(trace.run_starts, trace.run_lengths, strict=True):
        own = slice(first, first + length)
        shares = whitened[:, own] @ np.linalg.pinv(states[:, own], rcond=1e-8)
        whitened[:, own] -= shares @ states[:, own]
        plain[:, own] -= shares @ starts[:, own]
    return plain, whitened
