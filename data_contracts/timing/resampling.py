"""Rows at irregular instants become frames at a fixed rate. No gap is bridged."""

import numpy as np

from data_contracts import limits
from data_contracts.formats.base import Column, Rows
from data_contracts.timing.grid import frame_times, whole_second
from data_contracts.timing.splines import fit_spline
from pcsindy_core.signals import NS_PER_S, BoolArray, FloatArray, IntArray

_RATES_HZ = (10, 12, 15, 20, 25, 30, 40, 50, 60, 80, 100, 120, 200, 240, 500, 1000, 2000, 5000)
# A step this many times the longer ones around it has lost a row. It lies between 1 and 2.
_GAP_STEPS = 1.6
LONGEST_STEP_NS = _GAP_STEPS * NS_PER_S / limits.FAST_RATE_HZ
_NEIGHBOURS = 41
# A solver's short steps show a transient, which keeps this rate however long its quiet steps are.
_TRANSIENT_RATE_HZ = 50
# A change this many times the larger ones around it is a switching or a wild value.
_JUMP = 30
_TURNS = {"deg": 360.0, "rad": 2 * np.pi}


def natural_rate_hz(stamps_ns: IntArray) -> float:
    """A round rate that the stamps keep up for most of the time, so that little is made up."""
    steps_ns = np.diff(stamps_ns).astype(float)
    longer_ns, limit_ns = _usual_steps(steps_ns)
    steps_ns = steps_ns[(steps_ns <= limit_ns) & (steps_ns > 0)]
    if not len(steps_ns):
        return limits.FAST_RATE_HZ
    kept_up_ns = np.quantile(steps_ns, 0.8, weights=steps_ns, method="inverted_cdf")
    transient_hz = min(NS_PER_S / max(np.quantile(longer_ns, 0.25), 1), _TRANSIENT_RATE_HZ)
    most_hz = 1.1 * max(NS_PER_S / kept_up_ns, transient_hz)
    return float(max((rate for rate in _RATES_HZ if rate <= most_hz), default=_RATES_HZ[0]))


def resample(rows: Rows, rate_hz: float, lost: BoolArray | None = None) -> Rows:
    """Sorted rows at whole frames of this rate. `lost` marks steps known to have lost a row."""
    origin_ns, per_ns = whole_second(rows.stamps_ns[0]), rate_hz / NS_PER_S
    position = np.round((rows.stamps_ns - origin_ns) * per_ns, 6)
    limit_ns = _usual_steps(np.diff(rows.stamps_ns).astype(float))[1]
    limit = np.maximum(limit_ns * per_ns, _GAP_STEPS)
    if lost is not None:
        limit[lost] = 0
    frames = _frames_within(position, np.diff(position) > limit)
    values = {
        label: _column_at(
            frames, position, limit, column, _kind(rows.columns.get(label)), 1 / rate_hz
        )
        for label, column in rows.values.items()
    }
    return Rows(frame_times(origin_ns, frames, rate_hz), values, rows.columns)


def low_pass(samples: FloatArray, ratio: float, kind: str | None) -> FloatArray:
    """Even samples, less what a rate `ratio` times slower than theirs would alias."""
    position = np.arange(len(samples)) / ratio
    limit = np.full(len(samples), _GAP_STEPS / ratio)
    smooth = _column_at(position, position, limit, samples, kind, 0)
    return np.where(np.isnan(smooth), samples, smooth)


def _usual_steps(steps_ns: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Around each step: the length of the longer ones, and that beyond which it is a gap."""
    from scipy.ndimage import percentile_filter

    middle_ns, longer_ns = (
        percentile_filter(steps_ns, share, _NEIGHBOURS, mode="mirror") for share in (50, 90)
    )
    # Steps that scatter widely have a long tail.
    limit_ns = np.maximum(_GAP_STEPS * longer_ns, longer_ns + 3 * (longer_ns - middle_ns))
    return longer_ns, np.minimum(limit_ns, LONGEST_STEP_NS)


def _frames_within(position: FloatArray, is_gap: BoolArray) -> FloatArray:
    firsts = np.ceil(position[np.append(True, is_gap)])
    counts = (np.floor(position[np.append(is_gap, True)]) - firsts + 1).astype(np.int64)
    return np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def _kind(column: Column | None) -> str | None:
    if column is None:
        return None
    return column.kind or ("bits" if column.channel == "status" else column.unit)


def _column_at(
    frames: FloatArray,
    position: FloatArray,
    limit: FloatArray,
    values: FloatArray,
    kind: str | None,
    frame_s: float,
) -> FloatArray:
    present = np.flatnonzero(~np.isnan(values))
    if len(present) < 2 or not len(frames):
        return np.full(len(frames), np.nan)
    position, values = position[present], values[present]
    is_gap = np.diff(position) > limit[present[:-1]]
    before = np.clip(np.searchsorted(position, frames, side="right") - 1, 0, len(position) - 2)
    since, until = frames - position[before], position[before + 1] - frames
    known = (since == 0) | (until == 0) | ((since > 0) & (until > 0) & ~is_gap[before])
    nearest = before + (until < since)
    if kind == "held":
        result = values[before + (until == 0)]
    elif kind == "bits":
        result = _flags_near(frames, position, values, nearest)
    elif kind in _TURNS and np.ptp(values) <= 1.001 * _TURNS[kind]:
        turn, low = _TURNS[kind], values.min()
        result = _unwrapped(values, position * frame_s, turn)
        is_wrapped = (result != values).any()
        result = _smooth(frames, position, result, is_gap, nearest)
        result = (result - low) % turn + low if is_wrapped else result
    else:
        result = _smooth(frames, position, values, is_gap, nearest)
    return np.where(known, result, np.nan)


def _flags_near(
    frames: FloatArray, position: FloatArray, words: FloatArray, nearest: IntArray
) -> FloatArray:
    """A frame has the flags of every row that went into it."""
    bits = np.clip(words, 0, 2**32).astype(np.int64)
    result = bits[nearest]
    own = np.minimum(np.searchsorted(frames, position - 0.5), len(frames) - 1)
    np.bitwise_or.at(result, own, bits)
    return result.astype(float)


def _unwrapped(angle: FloatArray, time_s: FloatArray, turn: float) -> FloatArray:
    """Also for an angle that turns at the line frequency, by more than half a turn a step."""
    turns, steps_s = np.diff(angle) / turn, np.diff(time_s)
    surplus = [turns - line_hz * steps_s for line_hz in (0, 50, 60)]
    least = max(surplus, key=lambda each: np.cos(2 * np.pi * each).mean())
    return angle - turn * np.append(0, np.cumsum(np.rint(least)))


def _smooth(
    frames: FloatArray,
    position: FloatArray,
    values: FloatArray,
    is_gap: BoolArray,
    nearest: IntArray,
) -> FloatArray:
    from scipy.ndimage import maximum_filter1d, percentile_filter

    # A fit across a jump would ring, and spread one wild value over many plausible ones.
    changes = np.abs(np.diff(values))
    larger = np.maximum(
        percentile_filter(changes, 80, _NEIGHBOURS, mode="mirror"), np.quantile(changes, 0.8)
    )
    starts_run = np.append(True, is_gap | (changes > _JUMP * larger))
    fitted = fit_spline(position, values, starts_run, frames, np.cumsum(starts_run)[nearest] - 1)
    # A value that is stuck stays exactly so, for the contracts to see.
    moves = maximum_filter1d(np.append(changes, 0) > 0, _NEIGHBOURS // 4)
    return np.where(moves[nearest], fitted, values[nearest])
