import numpy as np
import pandas as pd
import pytest
from scipy import signal

from pcsindy_core.events.detection import find_events
from pcsindy_core.events.oscillations import OUTSIDE
from tests.support import outside_data
from tests.support.swinging_island import RATE_HZ, as_traces, swinging_island


def at(from_s, until_s=None):
    return slice(round(from_s * RATE_HZ), until_s and round(until_s * RATE_HZ))


def found(channels, min_change_hz=None, **options):
    return find_events(as_traces(channels, **options), min_change_hz)


@pytest.mark.parametrize(("mw", "kind"), [(0.3, "under_frequency"), (-0.3, "over_frequency")])
def test_a_step_is_one_event_with_its_extreme_and_rocof(mw, kind):
    channels = swinging_island(steps=[(150, mw)])
    [event] = found(channels)
    hz = channels["diesel"]["frequency"]
    assert (event.kind, event.source_der) == (kind, None)
    assert event.start_ns / 1e9 == pytest.approx(150, abs=0.15)
    assert event.before_hz == pytest.approx(hz[at(149, 150)].mean(), abs=0.002)
    assert event.extreme_hz == pytest.approx(hz.min() if mw > 0 else hz.max(), abs=0.005)
    assert event.rocof == pytest.approx((hz[4515] - hz[4500]) / 0.5, rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_ordinary_operation_has_no_event_however_lively(seed):
    assert found(swinging_island(900, seed, lively=0.01 * 2**seed)) == []


def test_the_threshold_is_the_users_if_there_is_one():
    channels = swinging_island(steps=[(100, 0.05), (200, 0.3)])
    assert [len(found(channels, hz)) for hz in (0.06, 0.3, 1.0)] == [2, 1, 0]


def test_a_load_that_comes_and_goes_makes_two_events():
    events = found(swinging_island(steps=[(100, 0.3), (140, -0.3)]))
    assert [event.kind for event in events] == ["under_frequency", "over_frequency"]


def test_an_event_does_not_depend_on_where_the_data_begin():
    channels = swinging_island(900, steps=[(800, 0.3)])
    [whole], [part] = found(channels), found(channels, start_s=203)
    assert (whole.start_ns, whole.end_ns) == (part.start_ns, part.end_ns)
    assert whole.extreme_hz == pytest.approx(part.extreme_hz, abs=1e-9)


@pytest.mark.parametrize("every", [30, 120])
def test_scada_shows_the_event_but_no_rocof(every):
    [event] = found(swinging_island(600, steps=[(301, 0.3)]), every=every)
    assert event.kind == "under_frequency"
    assert event.start_ns / 1e9 == pytest.approx(301, abs=every / RATE_HZ)
    assert np.isnan(event.rocof)


@pytest.mark.parametrize("lasts_s", [0.03, 0.1, 0.5, 3, 15])
@pytest.mark.parametrize("meters", [["diesel"], ["diesel", "turbine"]])
@pytest.mark.parametrize("is_alone", [False, True])
def test_a_glitch_is_no_event(lasts_s, meters, is_alone):
    channels = swinging_island()
    for name in meters:
        channels[name]["frequency"][at(150, 150 + lasts_s)] -= 0.8
    assert found({"diesel": channels["diesel"]} if is_alone else channels, 0.2) == []


def test_a_stuck_meter_hides_no_event():
    channels = swinging_island(steps=[(150, 0.3)])
    channels["diesel"]["frequency"][at(140)] = 60.0
    [event] = found(channels)
    assert event.extreme_hz == pytest.approx(channels["turbine"]["frequency"].min(), abs=0.005)


def test_a_trip_is_the_source_of_its_frequency_event_and_an_event_by_itself_on_a_grid():
    for steps, kind in (([(150, 0.4)], "under_frequency"), ([], "trip")):
        channels = swinging_island(steps=steps)
        channels["third"] = {"active_power": np.full(9000, 0.4), "frequency": np.full(9000, 60.0)}
        channels["third"]["active_power"][at(150)] = 0
        channels["third"]["frequency"][at(150)] = 62.0
        [event] = found(channels)
        assert (event.kind, event.source_der) == (kind, "third")


def test_a_unit_that_is_unloaded_and_stopped_has_not_tripped():
    channels = swinging_island()
    channels["diesel"]["active_power"] = np.interp(np.arange(9000) / 30, [120, 150], [0.5, 0])
    assert found(channels) == []


def test_islanding_and_reconnection():
    channels = swinging_island(900, lively=0.02)
    rng = np.random.default_rng(0)
    for own in channels.values():
        for tied in (at(0, 300), at(600, 900)):
            own["frequency"][tied] = 60 + rng.normal(0, 5e-4, 9000)
    events = found(channels)
    assert [event.kind for event in events] == ["islanding", "reconnection"]
    assert [event.start_ns / 1e9 for event in events] == pytest.approx([300, 600], abs=5)


def test_a_meter_that_grows_noisy_is_no_islanding():
    noise_hz = np.random.default_rng(0).normal(0, np.repeat([1e-3, 8e-3], 9000))
    assert found({"unit": {"frequency": 60 + noise_hz}}) == []


@pytest.mark.parametrize(("source", "hz"), [("diesel", 0.3), ("turbine", 1.37), (None, 0.22)])
def test_an_oscillation_with_its_source(source, hz):
    [event] = found(swinging_island(shaken=(source, hz, 0.04, 130, 220)), 0.1)
    assert (event.kind, event.source_der) == ("oscillation", source)
    assert event.oscillation_hz == pytest.approx(hz, abs=0.01)
    assert abs(event.damping_percent) < 0.3
    assert (event.start_ns / 1e9, event.end_ns / 1e9) == pytest.approx((130, 220), abs=5)
    assert (event.detail == OUTSIDE) == (source is None)


def test_a_ringing_belongs_to_its_event_and_has_its_damping():
    channels, time_s = swinging_island(steps=[(130, 0.3)]), np.arange(170 * RATE_HZ) / RATE_HZ
    for own in channels.values():
        decay = np.exp(-0.007 * 2 * np.pi * 0.8 * time_s)
        own["frequency"][at(130)] += 0.08 * decay * np.sin(2 * np.pi * 0.8 * time_s)
    [event] = found(channels)
    assert event.kind == "under_frequency"
    assert event.oscillation_hz == pytest.approx(0.8, abs=0.02)
    assert event.damping_percent == pytest.approx(0.7, abs=0.2)


def test_scada_gives_no_frequency_for_an_oscillation_since_it_may_be_an_alias():
    [event] = found(swinging_island(shaken=("diesel", 0.7, 0.1, 125, 235)), every=30)
    assert (event.kind, event.source_der) == ("oscillation", None)
    assert np.isnan(event.oscillation_hz)


def test_hours_of_random_swings_hold_no_oscillation():
    swings_hz = signal.lfilter([0.03], [1, -0.9], np.random.default_rng(0).standard_normal(10**6))
    assert found({"unit": {"frequency": 60 + swings_hz}}, 1.0) == []


def test_probing_is_no_event():
    channels = swinging_island(shaken=("diesel", 1.0, 0.03, 0, 300))
    channels["diesel"]["power_setpoint"] = 0.03 * np.sin(2 * np.pi * np.arange(9000) / RATE_HZ)
    assert found(channels) == []


@pytest.mark.parametrize("frames", [3, 40, 700])
def test_short_and_empty_recordings(frames):
    channels = {n: {k: x[:frames] for k, x in o.items()} for n, o in swinging_island(30).items()}
    channels["turbine"]["frequency"][:] = np.nan
    assert found(channels) == []
    assert (
        as_traces({"diesel": channels["turbine"] | {"active_power": np.full(frames, np.nan)}})
        is None
    )


@outside_data.needed
def test_a_transmission_systems_loss_of_generation():
    frame = pd.read_csv(outside_data.FIELD / "underfrequency_event_30fps.csv")
    [event] = found({"bus": {"frequency": frame["Bus1.F"].to_numpy()}})
    assert event.extreme_hz == pytest.approx(59.770, abs=0.001)
    assert event.extreme_ns / 1e9 == pytest.approx(71.7, abs=0.15)
