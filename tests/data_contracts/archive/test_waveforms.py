"""Point-on-wave samples, read as phasors."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from data_contracts.archive.finding import find_files
from data_contracts.archive.reading import missing_columns
from data_contracts.errors import ArchiveError
from data_contracts.physics.phases import positive_sequence
from data_contracts.physics.synchrophasors import synchrophasors
from data_contracts.timing import segmenting
from tests.support import strangers_files
from tests.support.archives import START_NS, frame_times, read
from tests.support.waveform_records import phasor_channels, waveforms, write_comtrade

# The steady-state limits of the P class: TVE, frequency in Hz, and ROCOF in Hz/s. The last is that
# of 2011, which the amendment of 2014 eased to 0.4.
LIMITS = (0.01, 0.005, 0.01)
WAVES = waveforms(2000, 60, 4)
TRUTH = strangers_files.recording(60, 100, 5)
DER = {"base_power_mva": 1, "base_voltage_kv": 0.4, "measured_at": "terminal"}


def worst_errors(rate_hz, nominal_hz, hertz, harmonic=0, phases=3, start_s=0.0):
    """TVE, and the errors of frequency and ROCOF, of a steady signal with a harmonic of 1%."""
    time_ns = frame_times(round(0.4 * rate_hz), rate_hz, START_NS + round(start_s * 1e9))
    turns = hertz * (time_ns - START_NS) / 1e9 - np.arange(phases)[:, None] / 3
    samples = np.cos(2 * np.pi * turns + 1) + 0.01 * bool(harmonic) * np.cos(
        2 * np.pi * harmonic * turns
    )
    found = synchrophasors(time_ns, np.sqrt(2) * samples, nominal_hz)
    true = np.exp(1j * (1 + 2 * np.pi * (hertz - nominal_hz) * (found.time_ns - START_NS) / 1e9))
    phasor = positive_sequence(found.phasors) if phases == 3 else found.phasors[0]
    errors = phasor - true, found.frequency_hz.mean(axis=0) - hertz, found.rocof_hz_s.mean(axis=0)
    return np.abs(errors).max(axis=1)


def steady_state_errors(rate_hz, nominal_hz, phases):
    """The worst errors within 2 Hz of nominal, and with each harmonic that the rate can hold."""
    harmonics = [order for order in range(2, 51) if order * (nominal_hz + 2) < rate_hz / 2]
    cases = {
        "off nominal": [(nominal_hz + off, 0) for off in np.arange(-2, 2.1, 0.5)],
        "harmonics": [(nominal_hz, order) for order in harmonics],
        "both": [(nominal_hz + off, order) for order in harmonics for off in (-2, 2)],
    }
    return {
        name: np.max([worst_errors(rate_hz, nominal_hz, *case, phases) for case in each], axis=0)
        for name, each in cases.items()
    }


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize(("rate_hz", "nominal_hz"), [(1000, 50), (1000, 60), (7680, 60)])
def test_the_steady_state_limits_of_the_p_class_hold(rate_hz, nominal_hz, phases):
    for name, errors in steady_state_errors(rate_hz, nominal_hz, phases).items():
        limits = LIMITS if phases == 3 and name == "off nominal" else (*LIMITS[:2], 0.4)
        assert (errors < limits).all(), (name, errors)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(800, 20_000), st.sampled_from([50, 60]), st.floats(-2, 2), st.floats(0, 100))
def test_they_hold_at_any_rate_and_start(rate_hz, nominal_hz, off_hz, start_s):
    errors = worst_errors(rate_hz, nominal_hz, nominal_hz + off_hz, 5, start_s=start_s)
    assert (errors < (*LIMITS[:2], 0.4)).all()


def signals_of(folder, table, **source):
    table.to_parquet(folder / "relay.parquet")
    return read(folder, None, "relay.parquet", phasor_channels(), DER, **source).signals


def assert_true(signals):
    time_s = (signals.start_ns % 10**10) / 1e9 + np.arange(signals.frame_count) / 60
    assert (signals.rate_hz, signals.frame_count) == (60, 237)
    for name, true in {
        "frequency": TRUTH.f,
        "active_power": TRUTH.p,
        "reactive_power": TRUTH.q,
    }.items():
        expected = np.interp(time_s, np.arange(len(true)) / 100, true)
        np.testing.assert_allclose(signals.channels[name], expected, atol=1e-3, err_msg=name)


def test_a_relays_record_gives_frequency_and_powers(tmp_path):
    late = waveforms(10_000, 60, 4.1)[1::5][: len(WAVES)]  # sampled 100 µs after the voltages
    table = WAVES.assign(**{name: late[name].to_numpy() for name in ("IA", "IB", "IC")})
    currents = dict.fromkeys(("IA", "IB", "IC"))
    ratios, skews_us = dict.fromkeys(currents, 400), dict.fromkeys(currents, 100)
    write_comtrade(tmp_path / "relay.cfg", table, 60, ratios=ratios, skews_us=skews_us)
    found = read(tmp_path, None, "relay.cfg", phasor_channels(), DER)
    assert_true(found.signals)
    assert missing_columns(found.microgrid, find_files("relay.cfg", tmp_path)) == []


def test_one_phase_stands_for_three(tmp_path):
    channels = phasor_channels(["VA"], ["IA"])
    assert_true(read(tmp_path, WAVES[["IA", "VA"]].to_csv(), channels=channels, der=DER).signals)


def test_the_pieces_of_a_long_file_leave_no_seam(tmp_path, monkeypatch):
    whole = signals_of(tmp_path, WAVES)
    assert_true(whole)
    monkeypatch.setattr(segmenting, "SEGMENT_ROWS", 1000)
    monkeypatch.setattr("data_contracts.formats.parquet._BATCH_CELLS", 1)
    found = read(tmp_path, None, "relay.parquet", phasor_channels(), DER)
    assert len(found.blocks) > 2
    assert not found.recording.repeated_frames
    for name, values in whole.channels.items():
        np.testing.assert_allclose(found.signals.channels[name], values, atol=1e-7, err_msg=name)


def test_lost_samples_cost_only_the_frames_that_reach_them(tmp_path):
    table = WAVES.drop(WAVES.index[2010:2015])
    table.loc[WAVES.index[6010], "IB"] = np.nan
    whole, found = (signals_of(tmp_path, each).channels["active_power"] for each in (WAVES, table))
    lost = np.isnan(found)
    assert list(np.flatnonzero(lost)) == [57, 58, 59, 60, 177, 178, 179, 180]
    np.testing.assert_allclose(found[~lost], whole[~lost], atol=1e-9)


def test_a_dead_phase_does_not_spoil_the_frequency(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.1, len(WAVES))
    table = WAVES.assign(VC=WAVES["VC"].where(WAVES.index < 3, noise))
    whole, found = (signals_of(tmp_path, each).channels["frequency"] for each in (WAVES, table))
    np.testing.assert_allclose(found[-50:], whole[-50:], atol=1e-3)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (WAVES[:0.9999], "last 1 s, as a fault record's do; that is too short to identify from"),
        (WAVES[::10], "needs an unbroken waveform of 400 samples/s"),
        (WAVES.rename(columns={"VB": "VC", "VC": "VB"}), "swap the last two columns"),
    ],
)
def test_what_gives_no_phasors_is_refused_with_its_cause(tmp_path, table, cause):
    with pytest.raises(ArchiveError, match=cause):
        signals_of(tmp_path, table)


def test_a_column_beside_the_waveforms_is_read_at_the_frames(tmp_path):
    table = WAVES.assign(
        P=(WAVES["VA"] * WAVES["IA"] * 3), CB=pd.Series(WAVES.index < 2, WAVES.index)
    )
    channels = phasor_channels() | {"in_service": {"column": "CB"}}
    channels["active_power"] = {"column": "P", "unit": "W"}
    found = read(tmp_path, table.to_csv(), channels=channels, der=DER).signals.channels
    assert list(found["in_service"]) == [1] * 118 + [0] * 119
    assert found["active_power"].mean() == pytest.approx(TRUTH.p[:400].mean(), abs=2e-3)
