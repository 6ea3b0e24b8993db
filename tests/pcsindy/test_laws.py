"""Models of units that do not follow the paper's law, fitted to minutes from a terminal PMU."""

import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pcsindy
from pcsindy._laws import coefficients_of
from pcsindy.mlflow_model import _load_pyfunc
from pcsindy_core import simulation as sim
from pcsindy_core.devices.terms import LIBRARY
from pcsindy_core.devices.terms.base import Side

RATE_HZ = 30


def recorded(site, duration_s, **options):
    frame = pd.DataFrame(site.record(duration_s, seed=5, **options).signals.channels)
    return frame.assign(time=np.arange(len(frame)) / RATE_HZ)


def fitted(frame, kind="gfm"):
    return pcsindy.fit(frame, kind, 60, measured_at="terminal")


def unexplained_share(predicted_hz, frame):
    return (predicted_hz - frame["frequency"]).std() / frame["frequency"].std()


@pytest.fixture(scope="module")
def island():
    frame = recorded(sim.restored_island(restoration_s=6), 240)
    return frame, fitted(frame)


@pytest.fixture(scope="module")
def diesel():
    frame = recorded(sim.diesel(), 240)
    return frame, fitted(frame, "machine")


def test_restoration_is_found_and_predicted(island):
    frame, model = island
    assert "restoration" in model.law
    assert model.parameters["droop_percent"] == pytest.approx(4, rel=0.015)
    assert model.parameters["restoration_s"] == pytest.approx(6, rel=0.05)
    assert "Δω/(m·T·s)" in model.equations()[-1]
    assert unexplained_share(model.simulate(frame), frame) < 0.1
    assert (model.predict(frame) - frame["frequency"]).std() < frame["frequency"].diff().std()
    from_power = model.simulate(frame.drop(columns=["frequency", "rocof", "voltage_angle"]))
    assert unexplained_share(from_power[30 * RATE_HZ :], frame) < 0.1


def test_a_free_run_reads_the_frequency_only_in_the_first_second(island):
    frame, model = island
    shifted = frame.assign(frequency=frame["frequency"] + 0.05 * (frame["time"] >= 1))
    assert model.simulate(shifted).to_numpy() == pytest.approx(model.simulate(frame), abs=1e-9)


def test_a_machine_is_predicted_with_its_governor(diesel):
    frame, model = diesel
    assert model.parameters["droop_percent"] == pytest.approx(4, rel=0.03)
    assert model.parameters["inertia_s"] == pytest.approx(1.5, rel=0.1)
    assert unexplained_share(model.simulate(frame), frame) < 0.2
    assert pcsindy.Model.from_json(model.to_json()) == model
    assert "kind: machine" in fitted(frame, "gfm").reason


def test_a_long_recording_gives_its_last_settings_without_its_bad_windows():
    frame = recorded(
        sim.restored_island(), 480, events=[sim.Retune(200, "unit", "droop_percent", 1.1)]
    )
    frame.loc[frame["time"].between(300, 330), "active_power"] = 0.7
    assert fitted(frame).parameters["droop_percent"] == pytest.approx(4.4, rel=0.015)


def test_a_step_response_from_known_settings_of_other_laws():
    step = pd.DataFrame({"active_power": [0.0] + [0.1] * 2000})
    restored = pcsindy.Model("gfm", 50, {"droop_percent": 4, "restoration_s": 10})
    assert restored.simulate(step, rate_hz=100)[1000] == pytest.approx(50 - 0.2 / math.e, abs=1e-3)
    settings = {"droop_percent": 4, "inertia_s": 2, "governor_lag_s": 0.5}
    frequency_hz = pcsindy.Model("machine", 50, settings).simulate(step, rate_hz=100)
    assert frequency_hz.diff()[3] * 100 == pytest.approx(-0.1 / (2 * 2) * 50, rel=0.02)
    assert frequency_hz.min() < 49.7
    assert frequency_hz[2000] == pytest.approx(49.8, abs=1e-3)


def test_a_machine_without_a_governor_warns_that_its_dip_is_too_shallow(diesel, recwarn):
    step = pd.DataFrame({"active_power": [0.0] + [0.1] * 300})
    settings = {"droop_percent": 4, "inertia_s": 2}
    pcsindy.Model("gfm", 50, settings).simulate(step, rate_hz=30)
    pcsindy.Model("machine", 50, settings | {"governor_lag_s": 0.5}).simulate(step, rate_hz=30)
    diesel[1].simulate(diesel[0])
    assert not recwarn
    for more in ({}, {"restoration_s": 10}):
        with pytest.warns(UserWarning, match="no governor"):
            frequency_hz = pcsindy.Model("machine", 50, settings | more).simulate(step, rate_hz=30)
        assert frequency_hz.min() == pytest.approx(49.8, abs=0.02)


def test_settings_give_back_the_coefficients_of_every_term_that_they_are_read_from():
    laws = [
        {"2H": 5, "2H·Tr": 0.09, "1/(m·T)": 3},
        {"D2": 40, "lead_s": 0.05},
        {"2H": 6, "1/R": 23, "T2/R": 18, "governor_s": 1.2, "governor_ratio": 1.4},
    ]
    covered = set()
    for x in ({"stiffness": 25, **law} for law in laws):
        settings = {}
        for term in (term for term in LIBRARY.values() if x.keys() >= set(term.unknowns)):
            if term.read:
                settings = term.read(x, settings)
                covered.add(term.name)
        settings = {**settings, "droop_rad_s_per_pu": settings["droop_percent"] * math.pi}
        assert coefficients_of(settings, "", 100 * math.pi) == pytest.approx(x)
    others = {name for name, term in LIBRARY.items() if term.side is Side.RESPONSE} - covered
    for name in others:
        with pytest.raises(pcsindy.UsageError, match="nothing can be predicted"):
            coefficients_of({"droop_rad_s_per_pu": 12.0}, f"droop + {name}", 100 * math.pi)


@pytest.mark.parametrize(
    ("term", "cause"), [("lead", "lacks lag_s and lead_s"), ("slow mode", "no setting describes")]
)
def test_a_law_whose_settings_are_missing_predicts_nothing(island, term, cause):
    model = pcsindy.Model("gfm", 60, {"droop_percent": 4}, law=f"droop + inertia + {term}")
    with pytest.raises(pcsindy.UsageError, match=cause):
        model.simulate(island[0])


def test_a_notebook_shows_settings_and_law_and_keeps_text_as_text(island):
    known = {"parameters": {"droop_percent": 4.00123}, "std_errors": {"droop_percent": 0.0312}}
    page = replace(island[1], **known, reason="<b>")._repr_html_()
    assert "4.001 ± 0.061" in page
    assert "secondary control restores the frequency" in page
    assert "<b>" not in page


def test_the_plot_lays_the_prediction_over_the_measurement(diesel):
    frame, model = diesel
    top, below = model.plot(frame, axes=Figure().subplots(2))
    measured_hz, predicted_hz = (line.get_ydata() for line in top.lines)
    assert measured_hz == pytest.approx(frame["frequency"].to_numpy())
    assert np.abs(predicted_hz - measured_hz).mean() < 0.2 * measured_hz.std()
    assert below.lines[0].get_ydata() == pytest.approx(1000 * (measured_hz - predicted_hz))


def test_a_registered_model_predicts_by_its_law_while_that_is_the_baseline(diesel, tmp_path):
    frame, model = diesel
    droop = model.parameters["droop_rad_s_per_pu"]
    baselines = [
        ("kept", "machine", "droop_rad_s_per_pu", droop, model.law),
        ("drifted", "machine", "droop_rad_s_per_pu", 1.2 * droop, model.law),
        ("solar", "gfl", "over_deadband_hz", 0.036, "frequency-watt"),
    ]
    stored = {
        "format_version": 1,
        "microgrid": {
            "nominal_frequency_hz": 60,
            "sources": [{"time": {}}],
            "ders": [
                {"name": name, "kind": kind, "measured_at": "terminal", "channels": model.channels}
                for name, kind, *_ in baselines
            ],
        },
        "baselines": [
            {"der": name, "parameter": parameter, "value": value, "std_error": 1e-3, "law": law}
            for name, _, parameter, value, law in baselines
        ],
        "coefficients": dict.fromkeys(["kept", "drifted"], model.coefficients),
    }
    (tmp_path / "baseline.json").write_text(json.dumps(stored))
    predicted = _load_pyfunc(tmp_path / "baseline.json").predict(frame)
    assert unexplained_share(predicted["kept.frequency"], frame) < 0.2
    assert predicted[["drifted.frequency", "solar.frequency"]].isna().all(axis=None)
