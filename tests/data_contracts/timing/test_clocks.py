"""Wrong clocks are told from late data and long gaps."""

import random

import pandas as pd
import pytest

from data_contracts.timing.clocks import Cause, Stamped, describe_faults, wrong_clocks

START, NOW = pd.Timestamp("2026-01-05"), pd.Timestamp("2026-03-01")
MINUTE, WEEKS_1024, STEP = pd.Timedelta(minutes=1), pd.Timedelta(weeks=1024), pd.Timedelta("20ms")


def part(name, start, minutes=10, source=0, read=NOW):
    start = pd.Timestamp(start)
    return Stamped(
        name, source, start.value, (start + minutes * MINUTE - STEP).value, 50, read.value
    )


def archive(*without):
    return [part(f"f{n}", START + 10 * n * MINUTE) for n in range(6) if n not in without]


@pytest.mark.parametrize(
    ("start", "cause", "is_told"),
    [
        (START + 30 * MINUTE - WEEKS_1024, Cause.ROLLOVER, True),
        (START + 30 * MINUTE + WEEKS_1024, Cause.ROLLOVER, True),
        (START + 30 * MINUTE - 2 * WEEKS_1024, Cause.ROLLOVER, True),
        ("2036-02-07", Cause.FUTURE, False),
        ("2026-03-03", Cause.FUTURE, False),
        ("1970-01-01 00:03", Cause.RESET, False),
        ("1980-01-06", Cause.RESET, False),
        ("2000-01-01", Cause.RESET, False),
        ("2016-01-05", Cause.FAR, False),
    ],
)
@pytest.mark.parametrize("is_last", [True, False])
def test_a_file_with_a_wrong_clock_is_named_with_its_cause(start, cause, is_told, is_last):
    wrong = part("f3", start)
    parts = [*(archive(3, 4, 5) if is_last else archive(3)), wrong]
    random.Random(0).shuffle(parts)
    [(found, fault)] = wrong_clocks(parts).items()
    assert found == wrong
    assert fault.cause == cause or (not is_last and cause == Cause.FAR)
    true_shift_ns = (START + 30 * MINUTE).value - wrong.first_ns
    assert fault.shift_ns == (true_shift_ns if is_told or not is_last else None)


@pytest.mark.parametrize("days", [-400, -30, -2, 2, 30])
def test_a_minute_that_fits_the_hole_in_its_file_is_out_of_sequence(days):
    wrong = part("f3", START + 34 * MINUTE + pd.Timedelta(days=days), 1)
    rest = [part("f3", START + 30 * MINUTE, 4), part("f3", START + 35 * MINUTE, 5)]
    shift_ns = -pd.Timedelta(days=days).value
    assert wrong_clocks([*archive(3), *rest, wrong]) == {wrong: (Cause.OUT_OF_SEQUENCE, shift_ns)}


def test_seconds_that_leave_no_visible_hole_are_found_by_the_files_around_them():
    wrong = part("f3", "2025-11-01", 0.5)
    assert wrong_clocks([*archive(), wrong]) == {wrong: (Cause.OUT_OF_SEQUENCE, None)}
    # A logger that stops for weeks may go on in the same file.
    assert wrong_clocks([*archive(), part("f5", "2026-02-01", 0.5)]) == {}


@pytest.mark.parametrize(
    "others",
    [
        [part("late", "2025-12-20")],
        [part("f35", "2024-01-01", 3)],
        [part("after a gap", "2026-02-28")],
        [part("local time", "2026-03-01 13:00")],
        [part("archive/20190105.csv", "2019-01-05")],
        [part("read long ago", "2019-01-05", read=pd.Timestamp("2019-01-06"))],
        [part("the larger part", "2019-01-05", 600)],
        [part("a source of its own", "2019-01-05", source=1)],
        [part(f"event{n}", START - pd.Timedelta(days=300 * n), 1) for n in range(1, 20)],
    ],
)
def test_late_data_and_long_gaps_are_taken(others):
    assert wrong_clocks([*archive(3), *others]) == {}


def test_a_rollover_is_found_though_most_data_or_a_whole_source_have_it():
    rolled = [part(f"g{n}", START + 10 * n * MINUTE - WEEKS_1024, source=n % 2) for n in range(40)]
    faults = wrong_clocks([*archive(), *rolled])
    assert set(faults) == set(rolled)
    assert describe_faults(faults)[0] == (
        "g0 and 19 more files: the data dated 2006-05-22T00:00:00Z to 2006-05-22T06:29:59Z are set "
        "aside: they are a multiple of 1024 weeks from the rest, as after a GPS week rollover. "
        "They seem to start at 2026-01-05T00:00:00Z"
    )


def test_the_good_minute_of_a_file_that_rolled_over_is_kept():
    good, rolled = part("f", START, 1), part("f", START + MINUTE - WEEKS_1024, 9)
    assert set(wrong_clocks([good, rolled])) == {rolled}
