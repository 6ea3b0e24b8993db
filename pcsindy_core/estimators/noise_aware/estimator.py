"""Runs the searches of many windows side by side, and judges each."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from pcsindy_core.devices.base import Device
from pcsindy_core.devices.law import MissingChannelsError, Values
from pcsindy_core.estimators.noise_aware.derived import derived_readings
from pcsindy_core.estimators.noise_aware.fitting import Fit, Treatment, fit_windows
from pcsindy_core.estimators.noise_aware.grid import Grid, grid_for
from pcsindy_core.estimators.noise_aware.preparation import Prepared, prepare
from pcsindy_core.estimators.noise_aware.taper import LEAST_KEPT_SHARE, kept_share
from pcsindy_core.estimators.noise_aware.treatment import Search, search
from pcsindy_core.estimators.noise_aware.verdict import Verdict, judge
from pcsindy_core.reasons import Code
from pcsindy_core.results import Status

FEWEST_FRAMES = 50
# Clock offsets and the taper's ramps need some room.
SHORTEST_WINDOW_S = 0.4
MOST_MISSING_SHARE = 0.3
# Frames fitted at once: enough to spread Python's overhead, few enough to stay in the cache.
BATCH_FRAMES = 30_000


def fit_noise_aware(
    device: Device, windows: Values, rate_hz: float, clocks: Mapping[str, str] | None = None
) -> list[Verdict]:
    """One verdict for each row of the (window, frame) channels, whatever the other rows hold."""
    window_count, frame_count = next(iter(windows.values())).shape
    deviations = device.deviations(windows)
    try:
        law = device.law(deviations.keys())
    except MissingChannelsError as error:
        reason = f"too few channels: {error}"
        return [Verdict(Status.UNEXCITED, reason, code=Code.MISSING_CHANNEL)] * window_count
    if frame_count < max(FEWEST_FRAMES, SHORTEST_WINDOW_S * rate_hz):
        needed_s = max(FEWEST_FRAMES / rate_hz, SHORTEST_WINDOW_S)
        reason = f"the window has {frame_count} frames; set window_s to {needed_s:.3g} or more"
        return [Verdict(Status.UNEXCITED, reason, code=Code.WINDOW_TOO_SHORT)] * window_count

    grid = grid_for(frame_count, rate_hz)
    # Degenerate windows overflow or divide by zero; their verdict follows from the NaN.
    with np.errstate(all="ignore"):
        prepared = prepare(device, law, deviations, grid)
        verdicts = _unusable(prepared, deviations, grid, law.setpoint)
        searches = {
            row: search(start, grid, derived_readings(law, prepared.signals, row, grid))
            for row, start in enumerate(prepared.treatments)
            if row not in verdicts
        }
        for row, fit in _run(searches, device, prepared, grid, clocks or {}).items():
            means = {name: values[row] for name, values in prepared.means.items()}
            verdicts[row] = judge(device, fit, means, _notes(prepared, row, fit))
    return [verdicts[row] for row in range(window_count)]


def _unusable(
    prepared: Prepared, deviations: Values, grid: Grid, setpoint: str | None
) -> dict[int, Verdict]:
    verdicts = {}
    for row, (name, share) in prepared.clipped.items():
        reason = f"{name} is cut off at a limit too often to leave that out ({share:.0%} remains)"
        verdicts[row] = Verdict(Status.POOR_FIT, reason, code=Code.AT_LIMIT)
    for row, treatment in enumerate(prepared.treatments):
        if (share := kept_share(grid, treatment.masks)) < LEAST_KEPT_SHARE:
            reason = f"gap: gaps leave only {share:.0%} of the window"
            verdicts[row] = Verdict(Status.BAD_DATA, reason, code=Code.GAP)
    for name in sorted(prepared.signals.keys() - {setpoint}):
        shares = np.isnan(deviations[name]).mean(axis=1)
        for row in np.flatnonzero(shares > MOST_MISSING_SHARE).tolist():
            reason = f"missing: {name} lacks a value in {shares[row]:.0%} of frames"
            verdicts[row] = Verdict(Status.BAD_DATA, reason, code=Code.MISSING)
    return verdicts


def _run(
    searches: Mapping[int, Search],
    device: Device,
    prepared: Prepared,
    grid: Grid,
    clocks: Mapping[str, str],
) -> dict[int, Fit]:
    wanted: dict[int, Treatment] = {row: next(steps) for row, steps in searches.items()}
    finished = {}
    while wanted:
        by_shape = defaultdict(list)
        for row, treatment in wanted.items():
            by_shape[treatment.shape].append(row)
        for alike in by_shape.values():
            first = wanted[alike[0]]
            law = device.law(first.channels)
            size = max(1, BATCH_FRAMES // (grid.frame_count * (1 + len(first.breaks_s))))
            for rows in (alike[at : at + size] for at in range(0, len(alike), size)):
                signals = {name: prepared.signals[name][rows] for name in law.signals}
                fits = fit_windows(law, grid, signals, clocks, [wanted[row] for row in rows])
                for row, fit in zip(rows, fits, strict=True):
                    try:
                        wanted[row] = searches[row].send(fit)
                    except StopIteration as end:
                        finished[row] = end.value
                        del wanted[row]
    return finished


def _notes(prepared: Prepared, row: int, fit: Fit) -> list[str]:
    notes = []
    if count := prepared.outlier_counts[row]:
        notes.append(f"{count} outlier{'s' * int(count > 1)} replaced")
    if dropped := sorted(prepared.treatments[row].channels - fit.treatment.channels):
        notes.append(f"{' and '.join(dropped)} not used: filtered or derived from another channel")
    return notes
