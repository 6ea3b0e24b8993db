import re
from dataclasses import replace

import numpy as np
import pytest

from data_contracts.archive.measurements import Recording
from data_contracts.contracts import check_windows
from data_contracts.contracts.validation import validate
from data_contracts.rules import RULES
from pcsindy_core.reasons import Code
from pcsindy_core.signals import NS_PER_S, Signals, WindowPlan
from pcsindy_core.simulation import (
    PAPER_EVENTS,
    Excitation,
    LoadStep,
    measure,
    paper_microgrid,
    simulate,
)

PLAN = WindowPlan(np.arange(3) * 10 * NS_PER_S, window_s=10, validation_s=3)
MIDDLE = np.arange(1200, 2400)
ALL_CHANNELS = [
    *("frequency", "rocof", "angle", "active_power", "power_setpoint"),
    *("voltage_magnitude", "voltage_angle"),
]


@pytest.fixture(scope="module")
def truth():
    return simulate(paper_microgrid(), 30, seed=1)


@pytest.fixture(scope="module")
def eventful():
    return simulate(paper_microgrid(), 30, events=PAPER_EVENTS, seed=2)


def recordings_of(signals):
    return {name: Recording(one, np.array([], dtype=np.int64)) for name, one in signals.items()}


def damaged(truth, *edits, conflicting=()):
    """Recordings in which each (channel, frames, function) edit is applied to gfm1."""
    signals = measure(truth, noise="field", seed=3)
    gfm = measure(truth, noise="field", seed=3, channels=ALL_CHANNELS)["gfm1"]
    channels = {name: values.copy() for name, values in gfm.channels.items()}
    channels["status"] = np.zeros(gfm.frame_count)
    for channel, frames, change in edits:
        channels[channel][frames] = change(channels[channel][frames])
    recording = Recording(replace(gfm, channels=channels), np.array(conflicting, dtype=np.int64))
    return recordings_of(signals) | {"gfm1": recording}


def rejected(truth, recordings, plan=PLAN):
    found = check_windows(truth.microgrid.ders(), recordings, plan).rejections
    return {
        (der, start // NS_PER_S): why.text for der in found for start, why in found[der].items()
    }


def to(value):
    return lambda _: value


def hold(values):
    return values[0]


FAULTS = {
    "absent": (("rocof", MIDDLE, to(np.nan)), "no data: rocof has no values"),
    "cut short": (("angle", MIDDLE[900:], to(np.nan)), "incomplete: angle lacks 25%"),
    "gap": (("angle", MIDDLE[300:540], to(np.nan)), "gap: angle has a gap of 20%"),
    "half rate": (("frequency", MIDDLE[::2], to(np.nan)), "missing: frequency lacks .* 50%"),
    "data error": (("status", MIDDLE[:600], to(0x8000)), "status: STAT flags 50%"),
    "sync lost": (("status", MIDDLE, to(0x2000)), "status: STAT flags 100%"),
    "dead": (("voltage_magnitude", MIDDLE, to(0)), "dead: voltage_magnitude is zero in 100%"),
    "dead frequency": (("frequency", MIDDLE, to(65.536)), "range: .*65.536.*the PMU is dead"),
    "rad/s": (("frequency", MIDDLE, lambda f: f * 2 * np.pi), "range: .*looks like rad/s"),
    "50 Hz": (("frequency", MIDDLE, lambda f: f - 10), "range: .*nominal_frequency_hz"),
    "kW": (("active_power", MIDDLE, lambda p: p * 1e3), "range: active_power .* per-unit base"),
    "infinite": (("angle", MIDDLE, to(np.inf)), "range: angle"),
    "stuck": (("frequency", MIDDLE, hold), "frozen: frequency .* 100%"),
    "stuck briefly": (("angle", MIDDLE[200:320], hold), "frozen: angle .* 10%"),
    "stuck power": (("active_power", MIDDLE[600:], np.median), "frozen: active_power .* 50%"),
    "flipped angle": (("angle", MIDDLE, np.negative), "scale: .*angle is -[01].*flipped"),
    "flipped rocof": (("rocof", MIDDLE, np.negative), "scale: .*times rocof.*flipped"),
    "radians as degrees": (("angle", MIDDLE, lambda a: np.deg2rad(np.unwrap(a))), ".*degrees and"),
    "degrees as radians": (("angle", MIDDLE, lambda a: np.rad2deg(np.unwrap(a))), ".*degrees and"),
    "offset": (("frequency", MIDDLE, lambda f: f + 0.1), "agreement: .* at least \\d+ mHz"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_costs_only_its_window_and_is_named(truth, fault):
    edit, reason = FAULTS[fault]
    found = rejected(truth, damaged(truth, edit))
    assert list(found) == [("gfm1", 10)]
    assert re.match(reason, found["gfm1", 10]), found


def test_conflicting_rows_are_rejected(truth):
    found = rejected(truth, damaged(truth, conflicting=MIDDLE[:240]))
    assert list(found) == [("gfm1", 10)]
    assert found["gfm1", 10].startswith("duplicates: 20% of frames")


@pytest.mark.parametrize(
    ("rate_hz", "frames", "reason"),
    [(0.001, 2, "rate: frequency has 0.001"), (120, 0, "no data:")],
)
def test_slow_and_empty_recordings_are_rejected(truth, rate_hz, frames, reason):
    signals = Signals(0, rate_hz, {"frequency": np.full(frames, 60.0)})
    found = rejected(truth, damaged(truth) | recordings_of({"gfm1": signals}))
    assert len(found) == 3
    assert all(why.startswith(reason) for why in found.values())


RANDOM = np.random.default_rng(0)
SCATTERED = RANDOM.permutation(3600)
HARMLESS = {
    "10% missing": [(name, SCATTERED[:360], to(np.nan)) for name in ALL_CHANNELS],
    "1% outliers": [
        (name, RANDOM.permutation(3600)[:36], lambda values: values + 1) for name in ALL_CHANNELS
    ],
    "power limit": [("active_power", MIDDLE, lambda p: np.minimum(p, np.median(p)))],
    "held at a limit": [("active_power", MIDDLE[200:800], to(1.2))],
    "constant setpoint": [("power_setpoint", slice(None), to(0.5))],
    "no setpoint": [("power_setpoint", slice(None), to(np.nan))],
    "regulated voltage": [("voltage_magnitude", slice(None), to(1.0))],
    "trigger bit": [("status", slice(None), to(0x0800))],
    "clock offset": [("frequency", slice(None), lambda f: np.roll(f, 6))],
    "rounded": [
        ("frequency", slice(None), lambda f: f.round(2)),
        ("active_power", slice(None), lambda p: p.round(2)),
        ("rocof", slice(None), lambda r: r.round(2)),
    ],
}


@pytest.mark.parametrize("case", HARMLESS)
def test_what_the_estimator_tolerates_passes(truth, case):
    assert rejected(truth, damaged(truth, *HARMLESS[case])) == {}


@pytest.mark.parametrize("rate_hz", [25, 60, 240])
@pytest.mark.parametrize(
    "pmu",
    [
        {"noise": "clean"},
        {"noise": "limit", "noise_correlation": 0.9},
        {"noise": "field", "measured_at": "terminal", "pmu_class": "M"},
    ],
)
def test_healthy_recordings_pass_through_large_events(eventful, rate_hz, pmu):
    recordings = recordings_of(measure(eventful, rate_hz=rate_hz, **pmu))
    ders = eventful.microgrid.ders(pmu.get("measured_at", "controller"))
    assert not any(check_windows(ders, recordings, PLAN).rejections.values())


@pytest.mark.parametrize("decimals", [4, 7, 15])
def test_a_noise_free_signal_at_rest_is_not_stuck(decimals):
    still = Excitation(probing_pu=0, load_std_pu=0)
    step = replace(next(event for event in PAPER_EVENTS if isinstance(event, LoadStep)), at_s=3)
    truth = simulate(paper_microgrid(), 10, events=[step], excitation=still)
    signals = {
        name: replace(one, channels={key: v.round(decimals) for key, v in one.channels.items()})
        for name, one in measure(truth, noise="clean").items()
    }
    assert rejected(truth, recordings_of(signals), replace(PLAN, starts_ns=np.array([0]))) == {}


def steady(deviation_hz, turning_hz, rocof_hz_s=0.0):
    time_s = np.arange(3600) / 120
    levels = {"frequency": 60 + deviation_hz, "rocof": rocof_hz_s, "active_power": 0.5}
    channels = {name: np.full(3600, level, float) for name, level in levels.items()}
    angle = np.angle(np.exp(2j * np.pi * turning_hz * time_s)).round(6)
    return recordings_of({"gfm1": Signals(0, 120.0, channels | {"angle": angle})})


@pytest.mark.parametrize(
    ("recording", "rules"),
    [
        (steady(-0.1, turning_hz=-0.1), set()),
        (steady(-0.1, turning_hz=0), {"frozen"}),
        (steady(0, turning_hz=0, rocof_hz_s=0.01), {"frozen"}),
        (steady(0, turning_hz=0), {"motionless"}),
    ],
)
def test_constant_values_pass_only_when_the_angle_proves_them_alive(truth, recording, rules):
    found = rejected(truth, damaged(truth) | recording)
    assert {reason.partition(":")[0] for reason in found.values()} == rules


def checked_alone(truth, kind, **changes):
    """gfm1's terminal as a DER of this kind. A change is a function of all channels."""
    names = ["frequency", "rocof", "active_power", "voltage_magnitude", "voltage_angle"]
    signals = measure(truth, noise="field", measured_at="terminal", channels=names)["gfm1"]
    channels = dict(signals.channels)
    for name, change in changes.items():
        channels[name] = np.zeros(signals.frame_count) + change(channels)
    der = replace(truth.microgrid.ders()[0], kind=kind, measured_at="terminal")
    return check_windows([der], recordings_of({"gfm1": replace(signals, channels=channels)}), PLAN)


def rules_broken(checked):
    return [reason.code for reason in checked.rejections["gfm1"].values()]


@pytest.mark.parametrize(("channel", "level"), [("rocof", 0), ("rocof", 3), ("reactive_power", 0)])
def test_a_constant_optional_channel_is_left_out_with_a_note(truth, channel, level):
    checked = checked_alone(truth, "gfm", **{channel: to(level)})
    assert rules_broken(checked) == []
    assert channel not in checked.signals["gfm1"].channels
    assert checked.notes == (f"{channel} of DER 'gfm1' never changes, so it is left out",)


def test_a_grid_following_unit_may_hold_its_power_but_no_other_kind(truth):
    night = dict.fromkeys(
        ["active_power", "reactive_power", "current_magnitude", "current_angle"], to(0)
    )
    clipped = {"active_power": lambda c: np.minimum(c["active_power"] + np.arange(3600) / 1500, 1)}
    for changes in (night, clipped, {"active_power": to(1), "reactive_power": to(0)}):
        checked = checked_alone(truth, "gfl", **changes)
        assert rules_broken(checked) == []
        assert checked.signals["gfm1"].channels.keys() >= changes.keys()
    assert rules_broken(checked_alone(truth, "gfm", active_power=to(1))) == ["frozen"] * 3


@pytest.mark.parametrize(("factor", "rule"), [(1, None), (-1, "power"), (1000, "range")])
def test_reactive_power_must_match_the_phasors(truth, factor, rule):
    checked = checked_alone(
        truth,
        "gfl",
        current_magnitude=lambda c: c["active_power"] / c["voltage_magnitude"] / np.cos(0.4),
        current_angle=lambda c: c["voltage_angle"] - 0.4,
        reactive_power=lambda c: factor * c["active_power"] * np.tan(0.4),
    )
    assert rules_broken(checked) == [rule] * 3 * bool(rule)
    assert all(": reactive_power is" in why.text for why in checked.rejections["gfm1"].values())


@pytest.mark.parametrize("deviation_hz", [-4, -1.2, 2.5])
def test_a_large_deviation_is_an_event(truth, deviation_hz):
    checked = checked_alone(
        truth,
        "gfm",
        frequency=lambda c: c["frequency"] + deviation_hz,
        voltage_angle=lambda c: (
            c["voltage_angle"] + 2 * np.pi * deviation_hz * np.arange(3600) / 120
        ),
    )
    assert rules_broken(checked) == []


def test_a_window_of_half_a_second_is_judged_for_its_units(truth):
    fast = measure(truth, rate_hz=240, noise="clean")["gfm1"]
    plan = WindowPlan(np.array([NS_PER_S]), window_s=0.5, validation_s=0)

    def judged(angle):
        signals = replace(fast, channels=fast.channels | {"angle": angle})
        return check_windows(truth.microgrid.ders()[:1], recordings_of({"gfm1": signals}), plan)

    assert rules_broken(judged(fast.channels["angle"])) == []
    assert rules_broken(judged(np.deg2rad(np.unwrap(fast.channels["angle"])))) == ["scale"]


def test_a_recording_shorter_than_the_window_says_which_window_fits(truth):
    edits = [(name, np.r_[:1320, 1800:3600], to(np.nan)) for name in ALL_CHANNELS]
    assert "lasts 4 s; set window_s to that" in rejected(truth, damaged(truth, *edits))["gfm1", 10]


def test_unusable_frames_are_blanked(truth):
    edits = ("status", [5], to(0x4000)), ("frequency", [7], to(0))
    recordings = damaged(truth, *edits, conflicting=[9])
    channels = check_windows(truth.microgrid.ders(), recordings, PLAN).signals["gfm1"].channels
    assert np.flatnonzero(np.isnan(channels["frequency"])).tolist() == [5, 7, 9]
    assert np.flatnonzero(np.isnan(channels["angle"])).tolist() == [5, 9]
    assert recordings["gfm1"].signals.channels["frequency"][7] == 0


def test_great_expectations_agrees_on_every_rule(truth):
    ders = truth.microgrid.ders()
    cases = {name: damaged(truth, edit)["gfm1"] for name, (edit, _) in FAULTS.items()}
    cases["conflict"] = damaged(truth, conflicting=MIDDLE)["gfm1"]
    cases["at rest"] = steady(0, turning_hz=0)["gfm1"]
    cases["other bay"] = damaged(truth)["gfm1"]
    channels = cases["other bay"].signals.channels
    channels |= {
        "current_magnitude": channels["active_power"],
        "current_angle": channels["angle"] + 2,
    }
    cases |= recordings_of({"slow": Signals(0, 0.001, {"frequency": np.full(30, 60.0)})})
    ders = [replace(ders[0], name=name) for name in cases]
    validation = validate("grid", ders, cases, PLAN)
    assert validation.rejections == check_windows(ders, cases, PLAN).rejections
    assert set(validation.failures["rule"]) == {rule.name for rule in RULES}
    outcome = validation.outcomes.set_index(["der", "rule"]).loc["gap", "gap"]
    assert outcome.tolist() == [3, 1, 0.2]


def test_great_expectations_reports_every_failure_but_keeps_few_examples(truth):
    plan = replace(PLAN, starts_ns=np.arange(3, 303) * 10 * NS_PER_S)
    validation = validate("grid", truth.microgrid.ders(), damaged(truth), plan)
    assert len(validation.failures) == 1200
    assert len(validation.suite_run.result) < 40_000


def test_every_rule_has_the_reason_code_of_its_name():
    assert {rule.name.replace(" ", "_") for rule in RULES} <= set(Code)
