"""The detectors on made-up estimates, whose truth and errors are known exactly."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pcsindy_core.drift.monitor import Decision, DriftRules, Monitor
from pcsindy_core.drift.observations import observations
from pcsindy_core.reasons import Code
from pcsindy_core.results import NOISE_AWARE
from pcsindy_core.signals import NS_PER_S, Der

WINDOW_NS = 10 * NS_PER_S
DROOP = "droop_rad_s_per_pu"


def steps(*levels):
    """(value, windows) pairs as one series."""
    return np.concatenate([np.full(count, value) for value, count in levels])


def windows_of(
    droop,
    error=0.003,
    real_error=None,
    noise=1.0,
    floor=None,
    signal=20,
    status="ok",
    code=Code.OWN_FIT,
    mode=None,
    step_ns=WINDOW_NS,
    seed=0,
):
    """Observations of a GFM whose droop is `droop` times 20."""
    random = np.random.default_rng(seed)
    count = len(droop)
    starts = np.arange(count) * step_ns
    scatter = error if real_error is None else real_error
    values = 20 * droop * np.exp(scatter * random.standard_normal(count))
    key = {"window_start_ns": starts, "method": NOISE_AWARE}
    estimates = [
        pd.DataFrame(key | {"parameter": name, "value": values, "std_error": error * values})
        for name in (DROOP, "droop_percent")
    ]
    levels = 5e-4 * noise * np.exp(0.04 * random.standard_normal((2, count)))
    shape = {"floor_std": 5e-4 * (noise if floor is None else floor), "signal_std": 5e-4 * signal}
    channels = [
        pd.DataFrame(key | shape | {"channel": name, "noise_std": level, "std_error": 0.03 * level})
        for name, level in zip(("frequency", "active_power"), levels, strict=True)
    ]
    table = pd.DataFrame(
        {
            "window_start_ns": starts,
            "status": status,
            "reason": "frozen: stuck",
            "reason_code": code,
            "mode": mode,
        }
    )
    return observations(table, pd.concat(estimates), pd.concat(channels, ignore_index=True))


def watched(windows, nameplate=None, monitor=None, **rules):
    der = Der("gfm1", "gfm", 60, nameplate={} if nameplate is None else {DROOP: nameplate})
    monitor = monitor or Monitor(der, DriftRules(WINDOW_NS, **rules))
    for window in windows:
        monitor.observe(window)
    return monitor


def story(monitor):
    return [(alert.kind, alert.onset_ns // WINDOW_NS, alert.state) for alert in monitor.alerts]


@pytest.mark.parametrize("before", [3, 6, 10, 200])
@pytest.mark.parametrize("factor", [1.05, 0.95, 2])
def test_a_step_gives_one_alert_with_its_onset_and_size(before, factor):
    monitor = watched(windows_of(steps((1, before), (factor, 300))), nameplate=20)
    assert story(monitor) == [("parameter_drift", before, "open")]
    [alert] = monitor.alerts
    assert alert.parameter == DROOP
    assert alert.detected_at_ns == (before + 2) * WINDOW_NS
    assert alert.before.value == pytest.approx(20, rel=0.005)
    assert alert.after.value == pytest.approx(20 * factor, rel=0.005)
    assert alert.after.low < alert.after.value < alert.after.high
    assert "stepped" in alert.message


@pytest.mark.parametrize("blend", [1.01, 1.025, 1.04, 1.2])
def test_the_window_that_holds_the_step_does_no_harm(blend):
    [alert] = watched(windows_of(steps((1, 12), (blend, 1), (1.05, 30)))).alerts
    assert alert.onset_ns // WINDOW_NS in (12, 13)
    assert alert.after.value == pytest.approx(21, rel=0.005)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("total", "length"), [(0.08, 100), (0.3, 30), (0.08, 2000)])
def test_a_creep_gives_one_alert_before_it_reaches_five_percent(seed, total, length):
    droop = np.concatenate([np.ones(20), np.linspace(1, 1 + total, length), steps((1 + total, 50))])
    [alert] = watched(windows_of(droop, seed=seed), nameplate=20).alerts
    assert droop[alert.detected_at_ns // WINDOW_NS - 1] < 1.05
    assert droop[alert.onset_ns // WINDOW_NS] < 1.022
    assert alert.after.value == pytest.approx(20 * (1 + total), rel=0.005)


def test_a_creep_is_called_one_and_dated_from_its_start():
    [alert] = watched(windows_of(np.r_[np.ones(40), np.linspace(1, 1.08, 100)])).alerts
    assert "crept up" in alert.message
    assert abs(alert.onset_ns // WINDOW_NS - 40) <= 5


def test_an_alert_ends_when_the_setting_returns_and_a_second_step_has_its_own():
    monitor = watched(windows_of(steps((1, 20), (1.1, 20), (1, 20), (1.1, 20), (1.2, 20))))
    assert [(onset, state) for _, onset, state in story(monitor)] == [
        (20, "ended"),
        (60, "ended"),
        (80, "open"),
    ]
    assert monitor.alerts[0].closed_at_ns == 40 * WINDOW_NS
    assert monitor.alerts[2].before.value == pytest.approx(22, rel=0.005)


def test_a_creep_back_ends_the_alert_and_keeps_its_size():
    droop = np.r_[steps((1, 20), (1.06, 20)), np.linspace(1.06, 1, 100), np.ones(20)]
    [alert] = watched(windows_of(droop)).alerts
    assert alert.state == "ended"
    assert alert.after.value == pytest.approx(21.2, rel=0.01)


def test_the_smallest_change_is_configurable():
    windows = windows_of(steps((1, 20), (1.012, 500)), error=0.001)
    assert watched(windows).alerts == []
    assert len(watched(windows, min_change=0.005).alerts) == 1


def test_a_level_at_the_smallest_change_does_not_flap():
    assert len(watched(windows_of(steps((1, 20), (1.021, 3000)))).alerts) == 1


MIXED_ERRORS = np.where(np.arange(3000) // 50 % 2, 0.001, 0.08)
QUIET = {
    "noisy": {"error": 0.05},
    "optimistic errors": {"error": 0.01, "real_error": 0.018},
    "noise-free": {"error": 1e-9, "real_error": 0.004},
    "quiet nights": {"error": MIXED_ERRORS},
    "noise falls": {"noise": steps((1, 1500), (0.3, 1500))},
    "noise below any sensor's": {"noise": steps((1e-6, 1500), (1e-2, 1500))},
    "unexcited": {"status": steps(("ok", 100), ("unexcited", 2800), ("ok", 100))},
    "brief faults": {
        "status": np.resize(steps(("ok", 40), ("poor_fit", 3), ("bad_data", 3)), 3000)
    },
    "never fitted": {"status": "poor_fit"},
    "often poor": {"status": np.resize(["ok", "ok", "poor_fit", "ok", "poor_fit"], 3000)},
}


@pytest.mark.parametrize("case", QUIET)
def test_a_stable_converter_raises_nothing(case):
    assert watched(windows_of(np.ones(3000), **QUIET[case]), nameplate=20).alerts == []


@pytest.mark.parametrize("position", [0, 1, 5, 50])
def test_one_wild_window_raises_nothing_and_spares_the_baseline(position):
    monitor = watched(windows_of(steps((1, position), (1.5, 1), (1, 50))))
    assert monitor.alerts == []
    assert np.exp(monitor.baselines[0].level.value) == pytest.approx(20, rel=0.005)


def test_overlapping_windows_count_once():
    glitch = steps((1, 100), (1.3, 5), (1, 100))
    assert watched(windows_of(glitch, step_ns=WINDOW_NS // 5)).alerts == []
    assert len(watched(windows_of(glitch)).alerts) == 1


def test_tripled_noise_on_every_channel_is_one_sensor_alert():
    noise = steps((1, 12), (3, 40), (1, 20))
    monitor = watched(windows_of(np.ones(72), error=0.003 * noise, noise=noise), nameplate=20)
    assert story(monitor) == [("sensor_degraded", 12, "ended")]
    [alert] = monitor.alerts
    assert alert.after.value / alert.before.value == pytest.approx(3, rel=0.1)
    assert "frequency" in alert.message
    assert "active_power" in alert.message


@pytest.mark.parametrize(
    ("status", "kind"), [("bad_data", "sensor_degraded"), ("poor_fit", "model_mismatch")]
)
def test_failing_windows_give_one_alert_until_they_recover(status, kind):
    statuses = steps(("ok", 10), (status, 20), ("ok", 2), (status, 20), ("ok", 20))
    monitor = watched(windows_of(np.ones(72), status=statuses))
    assert story(monitor) == [(kind, 10, "ended")]
    [alert] = monitor.alerts
    assert (alert.detected_at_ns, alert.closed_at_ns) == (15 * WINDOW_NS, 52 * WINDOW_NS)
    assert "frozen: stuck" in alert.message


@pytest.mark.parametrize(("noise", "alerts"), [(1, 1), (1e-6, 0)])
def test_standing_still_is_a_fault_only_in_a_sensor_with_noise(noise, alerts):
    statuses = steps(("ok", 10), ("bad_data", 20))
    windows = windows_of(
        np.ones(30),
        noise=noise,
        status=statuses,
        code=np.where(np.equal(statuses, "ok"), Code.OWN_FIT, Code.MOTIONLESS),
    )
    assert len(watched(windows).alerts) == alerts


RISE = steps((1, 20), (4, 20))


@pytest.mark.parametrize(
    ("spectrum", "kinds"),
    [
        ({"floor": RISE}, ["sensor_degraded"]),
        ({"floor": 0.3 * RISE}, ["sensor_degraded"]),
        ({"floor": 1}, ["model_mismatch"]),
        ({"floor": 1, "signal": 1000}, []),
        ({"floor": RISE, "signal": 100 * RISE}, []),
    ],
    ids=["white", "coloured", "only in the signal's band", "slight", "grows with the signal"],
)
def test_a_larger_residual_is_blamed_by_its_spectrum(spectrum, kinds):
    monitor = watched(windows_of(np.ones(40), noise=RISE, **spectrum))
    assert [alert.kind for alert in monitor.alerts] == kinds


def test_a_changed_law_is_not_also_a_changed_parameter():
    monitor = watched(windows_of(steps((1, 20), (0.6, 20)), noise=RISE, floor=1), nameplate=20)
    assert story(monitor) == [("model_mismatch", 20, "open")]


def test_a_sensor_that_gets_noisy_and_then_dies_is_one_alert():
    statuses = steps(("ok", 30), ("bad_data", 30))
    monitor = watched(windows_of(np.ones(60), noise=steps((1, 15), (4, 45)), status=statuses))
    assert story(monitor) == [("sensor_degraded", 15, "open")]


@pytest.mark.parametrize("count", [1, 3, 40])
def test_a_wrong_nameplate_shows_in_a_short_archive(count):
    monitor = watched(windows_of(np.ones(count)), nameplate=18)
    assert story(monitor) == [("nameplate_deviation", 0, "open")]
    assert monitor.alerts[0].before.value == 18
    assert watched(windows_of(np.ones(count)), nameplate=19.3).alerts == []


def test_a_parameter_that_is_seldom_precise_enough_raises_nothing():
    is_lucky = np.arange(300) % 20 == 10
    windows = windows_of(np.where(is_lucky, 0.85, 1), error=np.where(is_lucky, 0.03, 0.15))
    assert sum(DROOP in window.parameters for window in windows) == 15
    monitor = watched(windows, nameplate=20)
    assert monitor.alerts == []
    assert monitor.baselines == []


def test_a_parameter_is_watched_again_once_it_is_usually_given():
    error = steps((0.003, 20), (0.15, 50), (0.003, 20))
    monitor = watched(windows_of(steps((1, 40), (1.1, 50)), error=error))
    [alert] = monitor.alerts
    assert alert.detected_at_ns == 75 * WINDOW_NS
    assert alert.after.value == pytest.approx(22, rel=0.005)


def test_a_nameplate_alert_ends_when_the_setting_is_corrected():
    monitor = watched(windows_of(steps((1, 20), (0.9, 20))), nameplate=18)
    assert story(monitor) == [("nameplate_deviation", 0, "ended"), ("parameter_drift", 20, "open")]


def test_an_accepted_change_is_the_new_baseline_and_stays_quiet():
    windows = windows_of(steps((1, 20), (1.1, 60), (1, 10)))
    monitor = watched(windows[:24], nameplate=20)
    monitor.accept(Decision(24 * WINDOW_NS, None, {DROOP: 20}))
    watched(windows[24:], monitor=monitor)
    assert story(monitor) == [("parameter_drift", 20, "accepted"), ("parameter_drift", 80, "open")]
    first, accepted = monitor.baselines
    assert (first.origin, accepted.origin, accepted.level.windows) == (
        "first_windows",
        "accepted",
        10,
    )
    assert np.exp(accepted.level.value) == pytest.approx(22, rel=0.005)


@pytest.mark.parametrize(
    "fault", [{"noise": steps((1, 20), (3, 60))}, {"status": steps(("ok", 20), ("poor_fit", 60))}]
)
def test_an_accepted_fault_stays_quiet(fault):
    windows = windows_of(np.ones(80), **fault)
    monitor = watched(windows[:30])
    monitor.accept(Decision(30 * WINDOW_NS, None, {}))
    assert [state for *_, state in story(watched(windows[30:], monitor=monitor))] == ["accepted"]


def test_accepting_a_nameplate_deviation_does_not_cover_another_nameplate():
    windows = windows_of(np.ones(40))
    for seen, state in [(18, "accepted"), (17, "open")]:
        monitor = watched(windows[:20], nameplate=18)
        monitor.accept(Decision(20 * WINDOW_NS, DROOP, {DROOP: seen}))
        assert story(watched(windows[20:], monitor=monitor)) == [("nameplate_deviation", 0, state)]


def test_pinning_skips_a_parameter_that_the_period_seldom_gives():
    windows = windows_of(steps((1, 30)))
    monitor = watched(windows[:20])
    flattered = windows_of(steps((0.9, 30)))
    period = [flattered[20], *(replace(window, parameters={}) for window in windows[21:])]
    monitor.pin(Decision(30 * WINDOW_NS, None, {}), period)
    assert [baseline.origin for baseline in monitor.baselines] == ["first_windows"]


def test_a_baseline_from_a_quiet_spell_allows_for_its_bias():
    quiet = windows_of(steps((0.9, 40)), error=0.08, real_error=0.01)[:10]
    assert not watched(quiet + windows_of(steps((1, 200)))[10:]).alerts


def test_windows_that_share_their_segments_error_raise_nothing():
    assert not watched(windows_of(steps((1, 12), (1.05, 12)), code=Code.SEGMENT_LEVEL)).alerts
    assert watched(windows_of(steps((1, 12), (1.05, 12)), code=Code.SEGMENT_LAW)).alerts


@pytest.mark.parametrize("other", ["off", "at_limit", "following"])
@pytest.mark.parametrize("status", ["ok", "poor_fit"])
def test_a_change_of_mode_is_no_drift_and_hides_none(other, status):
    windows = windows_of(
        steps((1, 20), (3, 40), (1, 10), (1.1, 10)),
        noise=steps((1, 20), (4, 40), (1, 20)),
        status=steps(("ok", 20), (status, 40), ("ok", 20)),
        mode=steps(("forming", 20), (other, 40), ("forming", 20)),
    )
    assert story(watched(windows)) == [("parameter_drift", 70, "open")]


def test_the_mode_that_is_watched_is_the_first_to_show_settings():
    windows = windows_of(
        steps((1, 40), (1.1, 10)),
        noise=steps((1, 20), (4, 30)),
        code=steps((Code.POOLED_ONLY, 20), (Code.OWN_FIT, 30)),
        mode=steps(("following", 20), ("forming", 30)),
    )
    assert story(watched(windows)) == [("parameter_drift", 40, "open")]


def test_a_droop_differs_from_a_nameplate_of_zero():
    [alert] = watched(windows_of(np.ones(30)), nameplate=0).alerts
    assert alert.message.endswith(", above its nameplate of 0")
