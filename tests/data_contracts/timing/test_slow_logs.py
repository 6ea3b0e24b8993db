"""Slow logs get one grid at their own rate, however their rows are stamped, ordered and split."""

import numpy as np
import pandas as pd
import pytest

from data_contracts.archive.joining import join_blocks
from data_contracts.archive.measurements import within
from data_contracts.chunks import Chunk, WindowSettings, chunks_covering
from data_contracts.errors import ArchiveError
from pcsindy_core.signals import NS_PER_S
from tests.support.archives import START_NS, as_text, read_fleet, write_fleet
from tests.support.slow_logs import CHANNELS, DER, scada, shifted

SETTINGS = WindowSettings(10, 10, 3, ("pcsindy",), 1)
STEPS_S = [0.2, 1 / 3, 0.8, 1, 4, 7, 60, 120]


def read_files(folder, *contents, channels=CHANNELS):
    folder.mkdir(exist_ok=True)
    for number, content in enumerate(contents):
        text = content if isinstance(content, str) else as_text(content)
        (folder / f"{number}.csv").write_text(text)
    return read_fleet(write_fleet(folder, [{"path": "*.csv"}], channels, **DER))


def joined(found):
    """Its frames by time in ns, without the empty ones, and its rate."""
    span_ns = START_NS - 200 * NS_PER_S, max(b.time_ns.max() for b in found.blocks) + 200 * NS_PER_S
    signals = join_blocks(found.blocks, found.microgrid, *span_ns)["g"].signals
    return frames_of(signals), signals.rate_hz


def frames_of(signals):
    offsets_ns = np.arange(signals.frame_count) * NS_PER_S / signals.rate_hz
    time_ns = (signals.start_ns + offsets_ns.astype(np.int64) + 500).round(-4)
    return pd.DataFrame(signals.channels, time_ns).dropna(how="all")


def untidy(step_s, random, count=400):
    """With any phase, jitter or wholly uneven steps, and lost rows."""
    table = scada(count, step_s, seed=random.integers(1000))
    scatter = random.choice([0, 0.1, 0.5])
    by_frames = random.uniform() + random.uniform(-scatter, scatter, count)
    return shifted(table, step_s * by_frames)[random.uniform(size=count) > 0.05]


@pytest.mark.parametrize("step_s", STEPS_S)
def test_jittered_and_shuffled_rows_keep_their_values_and_gaps(tmp_path, step_s):
    random = np.random.default_rng(round(100 * step_s))
    table = scada(300, step_s)
    is_kept = np.r_[True, random.uniform(size=298) > 0.1, True]
    stamped = shifted(table, step_s * random.uniform(0.02, 0.1, 300))[is_kept]
    frames, rate_hz = joined(read_files(tmp_path, stamped.sample(frac=1, random_state=1)))
    assert rate_hz == pytest.approx(1 / step_s)
    assert frames["frequency"].tolist() == table["Freq"][is_kept].tolist()
    places = (frames.index - frames.index[0]) * rate_hz / NS_PER_S
    assert np.rint(places).tolist() == np.flatnonzero(is_kept).tolist()


def test_stamps_that_jitter_between_two_frames_all_fall_one_way(tmp_path):
    table = scada(600)
    jitter_s = np.random.default_rng(0).uniform(0.35, 0.65, 600)
    frames, _ = joined(read_files(tmp_path, shifted(table, jitter_s)))
    assert len(frames) >= 598


@pytest.mark.parametrize("seed", range(16))
def test_frames_do_not_depend_on_how_rows_are_split_over_files(tmp_path, seed):
    random = np.random.default_rng(seed)
    table = untidy(STEPS_S[seed % 7], random)
    cuts = np.sort(random.choice(np.arange(2, len(table)), 4, replace=False))
    parts = [table[a:b] for a, b in zip([0, 1, *cuts], [1, *cuts, None], strict=True)]
    whole, rate_hz = joined(read_files(tmp_path / "whole", table))
    split, split_hz = joined(read_files(tmp_path / "split", *parts[::-1], table[50:90]))
    assert split_hz == rate_hz
    pd.testing.assert_frame_equal(split, whole, check_exact=True)
    # No value is made up, and few are lost.
    assert whole["frequency"].isin(table["Freq"]).all()
    assert len(whole) > 0.7 * len(table)


@pytest.mark.parametrize("seed", range(6))
def test_frames_and_windows_do_not_depend_on_the_chunk(tmp_path, seed):
    step_s = [4, 60][seed % 2]
    found = read_files(tmp_path, untidy(step_s, np.random.default_rng(seed), 12_000 // step_s))
    [whole] = chunks_covering(found.microgrid, SETTINGS, found.blocks)
    starts_ns = START_NS + np.arange(6000, 6240, 10) * NS_PER_S
    part = Chunk(found.microgrid, SETTINGS, starts_ns, slow_margin_ns=whole.slow_margin_ns)
    results = []
    for chunk in (whole, part):
        blocks = list(within(found.blocks, *chunk.span_ns))
        windows_ns = np.intersect1d(chunk.context_plan(blocks).starts_ns, starts_ns)
        frames = frames_of(chunk.join(blocks)["g"].signals).loc[starts_ns[0] : starts_ns[-1] + 9e9]
        assert set(windows_ns) == set(frames.index // (10 * NS_PER_S) * 10 * NS_PER_S)
        results.append(frames)
    pd.testing.assert_frame_equal(*results, check_exact=True)


def ramps(time_s, name, slope):
    table = pd.DataFrame({name: 60 + slope * time_s}, scada(len(time_s), 0).index)
    return shifted(table, time_s)


@pytest.mark.parametrize(
    ("power_s", "rate_hz"),
    [
        (np.arange(600) + 0.5, 1),
        (np.arange(0, 600, 5.0), 0.2),
        (np.arange(0, 600, 0.05), 1),
        (np.cumsum(np.random.default_rng(0).exponential(6, 100) + 1).round(3), 1),
    ],
    ids=["staggered", "slower", "from a PMU", "compressed"],
)
def test_a_channel_with_stamps_of_its_own_is_not_delayed(tmp_path, power_s, rate_hz):
    channels = {name: CHANNELS[name] for name in ("frequency", "active_power")}
    tables = ramps(np.arange(600.0), "Freq", 1e-3), ramps(power_s, "Power", 1)
    frames, found_hz = joined(read_files(tmp_path, *tables, channels=channels))
    both = frames.dropna()
    assert found_hz == rate_hz
    assert len(both) > 0.95 * 600 * rate_hz
    np.testing.assert_allclose(
        500 * both["active_power"] - 60, 1e3 * (both["frequency"] - 60), atol=0.1
    )


def test_an_empty_cell_stays_empty_and_a_breaker_is_held(tmp_path):
    table = shifted(scada(200), np.random.default_rng(0).uniform(-0.4, 0.4, 200))
    table.iloc[50:52, 1] = np.nan
    table["Breaker"] = pd.Series(["CLOSED", "OPEN"], table.index[[0, 150]])
    channels = CHANNELS | {"in_service": {"column": "Breaker"}}
    frames, _ = joined(read_files(tmp_path, table, channels=channels))
    assert np.flatnonzero(frames["active_power"].isna()).tolist() == [50, 51]
    assert frames["in_service"].tolist() == [1] * 150 + [0] * 50


def test_a_breaker_in_unknown_words_is_refused(tmp_path):
    table = scada(20).assign(Breaker=["Closed."] * 10 + ["Abierto"] * 10)
    with pytest.raises(ArchiveError, match="'Abierto', which is no known state"):
        read_files(tmp_path, table, channels=CHANNELS | {"in_service": {"column": "Breaker"}})


@pytest.mark.parametrize(
    ("step_s", "stamps"),
    [
        (0.25, "%Y-%m-%d %H:%M:%S"),
        (5, "%Y-%m-%d %H:%M"),
        (60, 46_047 + 14 / 24 + np.arange(240) / 1440),
    ],
    ids=["whole seconds", "whole minutes", "days of a spreadsheet"],
)
def test_coarse_stamps_of_a_slow_log(tmp_path, step_s, stamps):
    table = scada(240, step_s)
    frames, rate_hz = joined(read_files(tmp_path, as_text(table, stamps)))
    assert (frames.index[0], rate_hz) == (START_NS, 1 / step_s)
    assert frames["frequency"].tolist() == table["Freq"].tolist()


def test_rows_that_contradict_each_other_are_marked(tmp_path):
    table = scada(100)
    recording = read_files(tmp_path, table, table[10:20], table[40:43] + 0.5).recording
    assert recording.conflicting_frames.tolist() == [40, 41, 42]
    assert recording.repeated_frames == 10


def test_a_slow_reactive_power_does_not_slow_a_pmu(tmp_path):
    tables = scada(300, 1 / 30).drop(columns="Reactive"), scada(10)[["Reactive"]]
    assert read_files(tmp_path, *tables).signals.rate_hz == 30


def test_a_row_every_five_minutes_is_refused(tmp_path):
    with pytest.raises(ArchiveError, match=r"a row every 300 s is too slow .* every 120 s or more"):
        read_files(tmp_path, scada(50, 300))


def test_files_of_a_row_each_that_are_too_slow_together_keep_their_rate(tmp_path):
    table = scada(6, 900)
    found = read_files(tmp_path, *(table[row : row + 1] for row in range(6)))
    assert joined(found)[1] == 1 / 900
