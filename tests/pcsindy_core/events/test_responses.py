import numpy as np
import pytest
from scipy import signal

from pcsindy_core.events.detection import find_events
from pcsindy_core.events.responses import score_response
from tests.support.swinging_island import UNITS, as_traces, swinging_island

GRID_SUPPORT = {"under_droop_percent": 5.0, "over_droop_percent": 5.0}


def droop(percent):
    return {"droop_rad_s_per_pu": percent / 100 * 2 * np.pi * 60}


def scored(channels, name, settings, kind="machine", every=1, **options):
    traces = as_traces(channels, kind, every)
    [event] = find_events(traces, 0.2)
    [unit] = (unit for unit in traces.units if unit.der.name == name)
    return score_response(traces, unit, event, settings, **options)


def with_third(power, mw=0.3):
    channels = swinging_island(steps=[(150, mw)])
    noise = np.random.default_rng(0).normal(0, 5e-4, 9000)
    return channels | {"third": {"active_power": power + noise}}


@pytest.mark.parametrize("every", [1, 30])
def test_units_share_a_step_by_their_droops(every):
    channels = swinging_island(steps=[(150, 0.27)], lively=0.001)
    for name, share_mw in (("diesel", 0.15), ("turbine", 0.12)):
        response = scored(channels, name, droop(UNITS[name][0]), every=every)
        assert response.outcome == "responded"
        assert (response.delivered, response.expected) == pytest.approx([share_mw] * 2, rel=0.03)
        assert response.first_delivered == pytest.approx(response.first_expected, rel=0.1)


@pytest.mark.parametrize("lag_s", [0.5, 50.0])
@pytest.mark.parametrize(("true", "outcome"), [(4, "responded"), (8, "short"), (1e6, "none")])
def test_a_slow_governor_passes_and_a_weak_one_does_not(lag_s, true, outcome):
    channels = swinging_island(steps=[(150, 0.3)], units=UNITS | {"third": (true, 3.0, lag_s)})
    response = scored(channels, "third", droop(4))
    assert response.outcome == outcome
    assert response.score == pytest.approx(4 / true, abs=0.1)


def test_a_dead_band_lowers_what_is_expected():
    channels = swinging_island(steps=[(150, 0.27)], lively=0.001)
    response = scored(channels, "diesel", droop(4) | {"deadband_hz": 0.12})
    assert response.expected == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize(
    ("power", "mw", "kind", "settings", "outcome"),
    [
        (0.9, 0.3, "gfm", droop(4), "at_limit"),
        (0.8, 0.3, "gfm", droop(4), "none"),
        (0.8, 0.3, "machine", droop(4), "at_limit"),
        (0.8, -0.3, "machine", droop(4), "none"),
        (0.03, -0.3, "machine", droop(4), "at_limit"),
        (0.0, 0.3, "machine", droop(4), "off"),
        (0.5, 0.3, "machine", {}, "not_scored"),
        (0.5, 0.3, "machine", droop(0), "not_scored"),
        # Solar cannot rise, but it can fall. A battery that charges can do both.
        (0.5, 0.3, "gfl", GRID_SUPPORT, "not_scored"),
        (0.5, -0.3, "gfl", GRID_SUPPORT, "none"),
        (-0.3, 0.3, "gfl", GRID_SUPPORT, "none"),
    ],
)
def test_a_unit_whose_power_stands_still(power, mw, kind, settings, outcome):
    assert scored(with_third(power, mw), "third", settings, kind).outcome == outcome


def test_a_trip_delivers_the_loss_of_its_power():
    response = scored(with_third(0.3 * (np.arange(9000) < 4500)), "third", droop(4))
    assert (response.outcome, response.delivered) == ("tripped", pytest.approx(-0.3, abs=0.005))


@pytest.mark.parametrize("final_pu", [0.0, 0.3])
def test_a_unit_that_is_ramped_down_is_the_cause_and_no_culprit(final_pu):
    power = np.interp(np.arange(9000), [4500, 5100], [0.5, final_pu])
    response = scored(with_third(power), "third", droop(4))
    assert (response.outcome, "stopped or dispatched" in response.detail) == ("not_scored", True)


@pytest.mark.parametrize(("true", "limit", "outcome"), [(4, 0.56, "at_limit"), (9, 1, "short")])
def test_a_converter_with_a_low_limit_is_told_from_one_with_a_weak_droop(true, limit, outcome):
    channels = swinging_island(steps=[(150, 0.3)], lively=0.01)
    power = 0.5 - (channels["diesel"]["frequency"] / 60 - 1) / (true / 100)
    channels["third"] = {"active_power": power.clip(max=limit)}
    assert scored(channels, "third", droop(4), "gfm").outcome == outcome


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("held", "outcome"), [(0.08, "at_limit"), (0.0, "none")])
def test_a_unit_that_stands_still_is_excused_only_at_the_most_it_held(sign, held, outcome):
    # It follows a slow swing of ±0.08 pu, and from the dip on it holds.
    slow = 0.08 * np.sin(np.arange(9000) / 4500 * np.pi * 2) ** 3
    dip = np.interp(np.arange(9000), [4500, 4530], [0, 0.4])
    asked = np.where(dip > 0, held + dip, slow + held * np.arange(9000) / 4500).clip(max=0.08 + dip)
    power = np.where(dip > 0, held, asked)
    channels = {"frequency": 60 * (1 - 0.04 * sign * asked), "active_power": 0.5 + sign * power}
    traces = as_traces({"third": channels}, "gfm", 1)
    event = max(find_events(traces, 0.5), key=lambda event: abs(event.change_hz))
    assert score_response(traces, traces.units[0], event, droop(4)).outcome == outcome


@pytest.mark.parametrize(("setpoint", "limit"), [(0.8, 0.9), (0.5, 0.6), (0.9, 0.9)])
def test_a_unit_that_leaves_its_limit_as_the_frequency_returns_is_not_accused(setpoint, limit):
    frequency = np.interp(np.arange(9000), [4500, 4530], [59.4, 60])
    power = (setpoint - (frequency / 60 - 1) / 0.04).clip(max=limit)
    channels = {"third": {"frequency": frequency, "active_power": power}}
    response = scored(channels, "third", droop(4), "gfm")
    assert (response.outcome, "begun at a limit" in response.detail) == ("not_scored", True)


def test_clouds_accuse_nobody():
    clouds = signal.lfilter([1], [1, -0.998], np.random.default_rng(1).standard_normal(9000))
    response = scored(
        with_third(0.5 + 0.1 * clouds / clouds.std(), -0.2), "third", GRID_SUPPORT, "gfl"
    )
    assert response.outcome in ("responded", "not_scored")
