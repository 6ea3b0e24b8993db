"""Windows lie on their slots, except for a short recording that stands alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from data_contracts.archive.measurements import MeasurementBlock
from data_contracts.archive.windows import place_windows
from data_contracts.timing.windowing import (
    fitting_window_s,
    placement_reach_ns,
    window_starts,
)

S = 10**9


def block(first_s, length_s, rate_hz=50):
    time_ns = np.rint((first_s + np.arange(round(length_s * rate_hz)) / rate_hz) * S).astype(int)
    return MeasurementBlock("g", 0, rate_hz, time_ns, {})


def starts_s(blocks, window_s=10, step_s=10):
    slots_ns = window_starts(0, 400 * S, window_s, step_s)
    return (place_windows(blocks, slots_ns, window_s, step_s) / S).tolist()


@pytest.mark.parametrize(
    ("blocks", "expected"),
    [
        ([block(5, 12)], [5]),
        ([block(5, 6), block(11, 6)], [5]),
        ([block(5, 12), block(103, 10), block(0, 120, rate_hz=0.1)], [5, 103]),
        ([block(5, 20)], [0, 10, 20]),
        ([block(9, 12)], [0, 10, 20]),
        ([block(5, 12), block(22, 8)], [0, 10, 20]),
        ([block(7, 6)], [0, 10]),
    ],
    ids=["alone", "two files", "two events", "long", "fills a slot", "not alone", "too short"],
)
def test_only_a_recording_that_no_slot_serves_gets_its_own_window(blocks, expected):
    assert starts_s(blocks) == expected


@pytest.mark.parametrize(("length_s", "rate_hz"), [(12, 50), (0.5, 3000), (1.1083, 120), (7.7, 30)])
def test_a_fitting_window_holds_the_whole_recording(length_s, rate_hz):
    short = block(58.9, length_s, rate_hz)
    window_s = fitting_window_s(np.ptp(short.time_ns) / S, rate_hz)
    [start_s] = starts_s([short], window_s, window_s)
    assert 0.99 * length_s <= window_s <= length_s
    assert start_s == pytest.approx(58.9, abs=0.05 * length_s)


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(20, 150), st.integers(1, 25)), min_size=1, max_size=4),
    st.sampled_from([10, 5]),
)
def test_a_slot_placed_alone_lies_where_it_does_among_all(recordings, step_s):
    blocks, alone = [block(*each, rate_hz=10) for each in recordings], []
    reach_ns = placement_reach_ns(10, step_s)
    for slot_ns in window_starts(0, 180 * S, 10, step_s):
        near = [
            MeasurementBlock("g", 0, 10, t[np.abs(t - slot_ns - 5 * S) <= reach_ns + 5 * S], {})
            for t in (each.time_ns for each in blocks)
        ]
        alone += (place_windows(near, np.array([slot_ns]), 10, step_s) / S).tolist()
    assert alone == starts_s(blocks, 10, step_s)
