"""Rounded, held and idle values are no faults; a stuck or silent sensor is one."""

import numpy as np
import pytest

from data_contracts.archive.measurements import Recording
from data_contracts.contracts import check_windows
from pcsindy_core.signals import NS_PER_S, Der, Signals, WindowPlan
from tests.support.slow_logs import scada

COUNT, FAULT = 1200, slice(600, 900)
ALL = ("frequency", "active_power", "reactive_power", "voltage_magnitude")
EVER = slice(None)


def rejected(step_s, edits, kind="machine"):
    """The rule that rejects each frame's window, by frame. Edits are (channel, frames, change)."""
    table = scada(COUNT) / [1, 500, 500, 400]
    channels = dict(zip(ALL, table.to_numpy().T.copy(), strict=True))
    for name, frames, change in edits:
        values = channels.setdefault(name, np.ones(COUNT))
        values[frames] = change(values[frames]) if callable(change) else change
    windows_ns = (np.arange(COUNT) * step_s + 1e-6) // 10 * 10 * NS_PER_S
    plan = WindowPlan(np.unique(windows_ns).astype(np.int64), 10, 0)
    recording = Recording(Signals(0, 1 / step_s, channels), np.empty(0, np.int64))
    der = Der("g", kind, 60, measured_at="terminal")
    found = check_windows([der], {"g": recording}, plan).rejections["g"]
    return {frame: found[t].code for frame, t in enumerate(windows_ns.tolist()) if t in found}


def rounded(step):
    return lambda values: (values / step).round() * step


def held(frames):
    return lambda values: values[np.arange(len(values)) // frames * frames]


HEALTHY = {
    "as it is": [],
    "frequency in steps of 50 mHz": [("frequency", EVER, rounded(0.05))],
    "power refreshed seldom": [("active_power", EVER, held(15))],
    "isochronous": [("frequency", EVER, 60.0), ("active_power", EVER, rounded(0.02))],
    "idle": [(name, FAULT, 0.0) for name in ("active_power", "reactive_power")],
    "at its limit": [("active_power", slice(600, 625), 1.0)],
    "behind an open breaker": [(name, FAULT, 0.0) for name in (*ALL, "in_service")],
}


@pytest.mark.parametrize("step_s", [1 / 30, 0.2, 1, 4, 60])
@pytest.mark.parametrize("case", HEALTHY)
def test_healthy_data_pass(case, step_s):
    assert rejected(step_s, HEALTHY[case]) == {}


def test_a_pmu_whose_coarse_frequency_rests_for_a_window_passes():
    steps = np.repeat([60.01, 60.02, 60.01], [250, 700, 250])
    assert rejected(1 / 30, [("frequency", EVER, steps)]) == {}


@pytest.mark.parametrize("kind", ["machine", "gfl"])
def test_a_slow_log_of_zeros_is_a_unit_that_stands(kind):
    assert rejected(4, [(name, FAULT, 0.0) for name in ALL], kind) == {}


FAULTS = {
    "stuck frequency": ([("frequency", FAULT, held(300))], "frozen"),
    "stuck power": ([("active_power", FAULT, lambda p: p[0])], "frozen"),
    "repeated row": ([(name, FAULT, held(300)) for name in ALL], "frozen"),
    "silent power": ([("active_power", FAULT, np.nan)], "no_data"),
    "dead frequency": ([("frequency", FAULT, 0.0)], "range"),
    "dead in service": ([*((name, FAULT, 0.0) for name in ALL), ("in_service", EVER, 1)], "dead"),
}


@pytest.mark.parametrize("step_s", [0.2, 1, 10, 60])
@pytest.mark.parametrize("case", FAULTS)
def test_a_fault_costs_just_its_windows(case, step_s):
    edits, rule = FAULTS[case]
    assert rejected(step_s, edits) == dict.fromkeys(range(600, 900), rule)


def test_a_logger_that_repeats_a_following_units_row_is_caught():
    assert set(rejected(60, FAULTS["repeated row"][0], "gfl")) == set(range(600, 900))


def test_a_frequency_that_never_moved_is_stuck_unless_it_is_nominal():
    assert len(rejected(4, [("frequency", EVER, 59.97)])) == COUNT
