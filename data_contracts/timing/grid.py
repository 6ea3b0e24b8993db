"""Finding the reporting rate, and the frame of that rate's grid that each stamp means."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pcsindy_core.signals import NS_PER_S, BoolArray, FloatArray, IntArray

STANDARD_RATES_HZ = (10, 12, 15, 20, 24, 25, 30, 48, 50, 60, 100, 120, 200, 240)
# A stamp further than this share of a frame from the grid belongs to no frame.
_REACH = 0.42
_MOST_MISFITS = 0.02
_SMOOTHED_ROWS = 31
_PART_ROWS = 60
# Stamps within this share of a frame of their grid are neither rounded nor jittery.
_EXACT = 1e-3


@dataclass(frozen=True)
class Placement:
    """A time on the grid for each stamp. It is meaningful only where `placed`."""

    rate_hz: float
    time_ns: IntArray
    placed: BoolArray


def whole_second(time_ns: int) -> int:
    return int(time_ns) // NS_PER_S * NS_PER_S


def frame_times(origin_ns: int, frames: FloatArray, rate_hz: float) -> IntArray:
    return origin_ns + np.rint(frames * (NS_PER_S / rate_hz)).astype(np.int64)


def place_stamps(stamps_ns: IntArray, rate_hz: float | None) -> Placement | None:
    """Place sorted, distinct stamps at this rate, or else at the slowest that fits them."""
    for candidate_hz in [rate_hz] if rate_hz else _candidate_rates(stamps_ns):
        if placement := _nearest_frames(stamps_ns, candidate_hz):
            return placement
    if rate_hz is None and (free_hz := _free_running_rate(stamps_ns)):
        return _nearest_frames(stamps_ns, free_hz)
    return None


def _candidate_rates(stamps_ns: IntArray) -> Iterator[float]:
    steps_s = np.diff(stamps_ns[:20_000]) / NS_PER_S
    usual_s, short_s = np.quantile(steps_s, [0.5, 0.1])
    mean_hz = 1 / steps_s[steps_s < 3 * usual_s].mean()
    single_hz = 1 / steps_s[steps_s < 1.5 * usual_s].mean()
    standard = [float(rate) for rate in STANDARD_RATES_HZ if 0.9 * mean_hz <= rate <= 1.3 / short_s]
    # Loggers also run at whole rates, and at whole tenths of a millisecond.
    others = {float(round(single_hz)), 1e4 / max(round(1e4 / single_hz), 1)} - {0.0, *standard}
    # A standard rate goes before another that is hardly slower.
    yield from sorted([*standard, *others], key=lambda r: r if r in standard else 1.05 * r)


def _free_running_rate(stamps_ns: IntArray) -> float | None:
    """The rate of a logger whose oscillator drifts against its clock."""
    elapsed_s = (stamps_ns - stamps_ns[0]) / NS_PER_S
    steps_s = np.diff(elapsed_s)
    if len(steps_s) < 20:
        return None
    period_s = steps_s[steps_s < 1.5 * np.median(steps_s)].mean()
    frames = np.concatenate([[0], np.cumsum(np.rint(steps_s / period_s))])
    slope_s, intercept_s = np.polyfit(frames, elapsed_s, 1)
    misfit = np.abs(elapsed_s - intercept_s - slope_s * frames) / slope_s
    return float(f"{1 / slope_s:.9g}") if np.quantile(misfit, 0.98) < 0.25 else None


def _nearest_frames(stamps_ns: IntArray, rate_hz: float) -> Placement | None:
    origin_ns = whole_second(stamps_ns[0])
    position = (stamps_ns - origin_ns) * (rate_hz / NS_PER_S)
    phase = _phase(np.asarray(position, float), stamps_ns, rate_hz)
    frames = np.rint(position - phase)
    placed = np.abs(position - phase - frames) <= _REACH
    shared = np.diff(frames[placed]) == 0
    if (~placed).sum() + shared.sum() > _MOST_MISFITS * len(frames):
        return None
    errors = (position - phase - frames)[placed]
    if _drifts(errors) or _changes_grid(stamps_ns[placed], errors, rate_hz):
        return None
    return Placement(rate_hz, frame_times(origin_ns, frames + phase, rate_hz), placed)


def _drifts(errors: FloatArray) -> bool:
    """Whether stamps slide along the grid: rounding and jitter average out, and drift does not."""
    parts = min(len(errors) // 60, 16)
    if parts < 2:
        return False
    means = errors[: len(errors) // parts * parts].reshape(parts, -1).mean(axis=1)
    scatter = np.diff(errors).std() / np.sqrt(len(errors) / parts)
    return bool(np.ptp(means) > 0.1 + 6 * scatter)


def _changes_grid(stamps_ns: IntArray, errors: FloatArray, rate_hz: float) -> bool:
    """Whether some part keeps closely to another phase or rate, which would pass for jitter."""
    usable = len(errors) // _PART_ROWS * _PART_ROWS
    if usable < 2 * _PART_ROWS or np.abs(errors).max() < _EXACT:
        return False
    parts = errors[:usable].reshape(-1, _PART_ROWS)
    scatter = parts.std(axis=1)
    phases = parts[scatter < _EXACT].mean(axis=1)
    if len(phases) and np.ptp(phases) > 0.06:
        return True
    rough = stamps_ns[:usable].reshape(parts.shape)[scatter > 0.1]
    elapsed_s = (rough - rough[:, :1]) / NS_PER_S
    for other_hz in set(STANDARD_RATES_HZ) - {rate_hz}:
        misfit = (elapsed_s * other_hz - np.arange(_PART_ROWS)).std(axis=1)
        if (misfit < 0.04).any():
            return True
    return False


def _phase(position: FloatArray, stamps_ns: IntArray, rate_hz: float) -> float:
    """Where the grid lies within a frame. Zero, as for a PMU, unless the stamps disprove it."""
    few = _spread_sample(position)
    centre = np.angle(np.exp(2j * np.pi * few).mean()) / (2 * np.pi)
    errors = (few - centre + 0.5) % 1 - 0.5
    phase = float(centre + errors[np.abs(errors) <= _REACH].sum() / len(errors))
    resolution = np.gcd.reduce(stamps_ns[:1000] % NS_PER_S, initial=NS_PER_S) * rate_hz / NS_PER_S
    # Stamps that all lie equally far from the grid were not rounded onto it.
    rounding = min(resolution / 2, 2 * errors.std())
    doubt = 1e-3 + rounding + 4 * errors.std() / np.sqrt(len(errors))
    return 0.0 if abs(phase) <= doubt else phase


def _spread_sample(values: FloatArray) -> FloatArray:
    """Runs of neighbours from all over, as a stride would meet only some of the roundings."""
    if len(values) <= 6000:
        return values
    starts = np.linspace(0, len(values) - 120, 50).astype(int)
    return values[starts[:, None] + np.arange(120)].ravel()


def place_by_order(stamps_ns: IntArray, rate_hz: float | None) -> Placement | None:
    """For jitter as large as a frame: rows follow each other, and stamps only reveal the gaps."""
    from scipy.ndimage import maximum_filter1d, median_filter

    count = len(stamps_ns)
    if count < 4 * _SMOOTHED_ROWS:
        return None
    spans_ns = stamps_ns[_SMOOTHED_ROWS:] - stamps_ns[:-_SMOOTHED_ROWS]
    mean_hz = _SMOOTHED_ROWS * NS_PER_S / max(float(np.median(spans_ns)), 1)
    rate_hz = rate_hz or float(min(STANDARD_RATES_HZ, key=lambda rate: abs(rate - mean_hz)))
    if abs(mean_hz / rate_hz - 1) > 0.02:
        return None
    origin_ns = whole_second(stamps_ns.min())
    lead = (stamps_ns - origin_ns) * (rate_hz / NS_PER_S) - np.arange(count)
    smooth = median_filter(lead, _SMOOTHED_ROWS, mode="mirror")
    if np.median(np.abs(lead - smooth)) < 0.03:
        return None  # no jitter, so a change of rate or phase
    phase = float(np.angle(np.exp(2j * np.pi * smooth).mean()) / (2 * np.pi))
    skipped = np.rint(smooth - phase)
    if (np.abs(smooth - phase - skipped) > 0.3).mean() > 0.1:
        return None
    # Exactly where a frame is missing is lost in the jitter, so its neighbours go too.
    near_gap = maximum_filter1d(np.diff(skipped, prepend=skipped[0]) != 0, 9)
    placed = ~near_gap & (np.abs(lead - phase - skipped) < 2)
    if placed.mean() < 0.8:
        return None
    frames = np.arange(count) + skipped + (phase if abs(phase) > 0.1 else 0)
    return Placement(rate_hz, frame_times(origin_ns, frames, rate_hz), placed)
