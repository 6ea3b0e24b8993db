"""Summaries and rankings, from a few literal numbers."""

import numpy as np
import pytest

from pcsindy_core.signals import Der
from pcsindy_core.summaries import ERRORS, CandidateResults, over_ders, ranked, summarise

DER = Der("gfm1", "gfm", 60.0, nameplate={"droop_rad_s_per_pu": 20.0})


def column(by_time):
    return np.array(list(by_time)), np.array(list(by_time.values()), float)


def predicting(errors_hz):
    persistence = column(dict.fromkeys(errors_hz, 0.1))
    return CandidateResults(
        1.0, {}, dict.fromkeys(ERRORS, column(errors_hz)), dict.fromkeys(ERRORS, persistence)
    )


def test_scatter_and_nameplate_error_shrug_off_an_outlier():
    droops = column({0: 21.0, 1: 22.0, 2: 23.0, 3: 22.0, 4: 900.0})
    results = CandidateResults(0.5, {"droop_rad_s_per_pu": droops}, {}, {})
    summary = summarise(DER, {"a": results})["a"]
    assert summary["scatter_percent/droop_rad_s_per_pu"] == pytest.approx(6.739, abs=1e-3)
    assert summary["median_nameplate_error_percent"] == pytest.approx(10)
    assert summary["validation_spans"] == 0


def test_skipping_the_hard_spans_wins_nothing():
    everywhere = predicting({0: 0.01, 1: 0.01, 2: 0.5, 3: 0.5, 4: 0.5})
    summaries = summarise(DER, {"choosy": predicting({0: 0.02, 1: 0.02}), "all": everywhere})
    assert [each["free_run_ratio"] for each in summaries.values()] == pytest.approx([0.2, 0.1])
    assert ranked(summaries) == ["all", "choosy"]


def test_a_diverged_prediction_counts_against_its_method():
    summary = summarise(DER, {"a": predicting({0: np.nan, 1: np.nan, 2: 0.001})})["a"]
    assert summary["free_run_ratio"] == pytest.approx(100)


def test_a_rare_predictor_is_compared_on_its_own_spans():
    steady = predicting(dict.fromkeys(range(10), 0.05) | {3: 0.001})
    overall = over_ders([summarise(DER, {"rare": predicting({3: 0.002}), "steady": steady})] * 2)
    assert [each["validation_spans"] for each in overall.values()] == [2, 2]
    assert [each["free_run_ratio"] for each in overall.values()] == pytest.approx([0.02, 0.01])


def test_only_the_units_that_all_scored_count_but_the_usable_share_is_of_all():
    silent = CandidateResults(0.0, {}, {}, {})
    shared = {"a": predicting({0: 0.02}), "b": predicting({0: 0.03}), "never": silent}
    easy = {"a": silent, "b": predicting({0: 0.0001}), "never": silent}
    overall = over_ders([summarise(DER, shared), summarise(DER, easy)])
    keys = ("free_run_ratio", "free_run_rmse_hz", "ranked_ders", "validation_spans", "usable_share")
    assert [overall["a"][key] for key in keys] == pytest.approx([0.2, 0.02, 1, 1, 0.5])
    assert [overall["b"][key] for key in keys] == pytest.approx([0.3, 0.03, 1, 1, 1])
    assert ranked(overall) == ["a", "b", "never"]


def test_the_parameters_decide_between_predictions_that_are_as_good():
    marks = {"lucky": (0.0200, 0.5), "steady": (0.0202, 0.2), "rigid": (0.03, 0.1)}
    keys = ("free_run_ratio", "median_scatter_percent")
    summaries = {name: dict(zip(keys, each, strict=True)) for name, each in marks.items()}
    assert ranked({"silent": {}} | summaries) == ["steady", "lucky", "rigid", "silent"]
