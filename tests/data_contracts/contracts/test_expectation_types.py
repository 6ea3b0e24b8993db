"""Each type gives a window the verdict that Great Expectations gives on that window's rows."""

import os
from contextlib import suppress

import great_expectations as gx
import numpy as np
import pandas as pd
import pytest
from great_expectations.expectations import registry
from great_expectations.expectations.row_conditions import Column
from hypothesis import given, settings
from hypothesis import strategies as st

from data_contracts.contracts.own import expectation_checks
from data_contracts.fleet.contracts_section import Contracts
from data_contracts.fleet.expectations import TYPES, Expectation, arguments_of
from pcsindy_core.errors import UsageError
from pcsindy_core.signals import NS_PER_S, Signals, WindowPlan

A, B = "frequency", "active_power"
ONE, PAIR, BOTH = {"column": A}, {"column_A": A, "column_B": B}, {"column_list": [A, B]}
NAN = np.nan
WINDOWS = [
    {A: [1, 2, 2, 3, 3, 3, 4, 12.5], B: [1, 2, 2, 1, 0, 3, 4, NAN]},
    {A: [1, NAN, 2, 3, 4, NAN, 5, 6], B: [0, NAN, 1, 2, 3, NAN, 4, 5]},
    {A: [2] * 8, B: [2] * 8},
    {A: [NAN] * 8, B: [NAN] * 8},
]
# PCSINDY_RANDOM_WINDOWS=20 looks further, as after an upgrade of Great Expectations.
WINDOWS += [
    dict(zip((A, B), np.random.default_rng(n).choice([1, 2, 2, 3, 4, 9, NAN], (2, 8)), strict=True))
    for n in range(int(os.environ.get("PCSINDY_RANDOM_WINDOWS", "0")))
]
HALVES = {"weights": [0.5, 0.5]}
QUARTILES = {"quantiles": [0.25, 0.75], "value_ranges": [[2, None], [2, 3]]}
LOADED = (Column(B) > 1).dict()
CASES = [
    ("column_values_to_be_between", ONE | {"min_value": 1, "max_value": 6}),
    ("column_values_to_be_between", ONE | {"min_value": 1, "strict_min": True, "mostly": 0.875}),
    ("column_values_to_be_between", ONE | {"min_value": 2.5, "row_condition": LOADED}),
    (
        "column_values_to_be_between",
        ONE | {"max_value": 5, "row_condition": (Column(B).is_null() | (Column(B) < 0)).dict()},
    ),
    (
        "column_values_to_be_between",
        ONE | {"max_value": 3, "mostly": 0.6, "row_condition": (Column(B) != 2).dict()},
    ),
    ("column_values_to_be_null", ONE | {"mostly": 0.25}),
    ("column_values_to_not_be_null", ONE),
    ("column_values_to_be_in_set", ONE | {"value_set": [1, 2, 3], "mostly": 0.7}),
    ("column_values_to_not_be_in_set", ONE | {"value_set": [5]}),
    ("column_values_to_be_increasing", ONE | {"strictly": True}),
    ("column_values_to_be_decreasing", ONE),
    ("column_values_to_be_unique", ONE | {"mostly": 0.3}),
    ("column_value_z_scores_to_be_less_than", ONE | {"threshold": 2, "double_sided": True}),
    ("column_values_to_not_be_outliers", ONE),
    ("column_values_to_not_be_outliers", ONE | {"method": "std", "multiplier": 2}),
    ("column_value_lengths_to_be_between", ONE | {"max_value": 3}),
    ("column_value_lengths_to_equal", ONE | {"value": 3}),
    ("column_values_to_match_regex", ONE | {"regex": r"\.0$"}),
    ("column_values_to_not_match_regex", ONE | {"regex": "^6"}),
    ("column_values_to_match_regex_list", ONE | {"regex_list": ["2", "0"], "match_on": "all"}),
    ("column_values_to_not_match_regex_list", ONE | {"regex_list": ["6", "7"]}),
    ("column_pair_values_a_to_be_greater_than_b", PAIR),
    ("column_pair_values_to_be_equal", PAIR | {"mostly": 0.7}),
    (
        "column_pair_values_to_be_equal",
        PAIR | {"mostly": 0.7, "ignore_row_if": "either_value_is_missing"},
    ),
    ("column_pair_values_to_be_in_set", PAIR | {"value_pairs_set": [[2, 2]]}),
    ("compound_columns_to_be_unique", BOTH),
    ("multicolumn_sum_to_equal", BOTH | {"sum_total": 4}),
    ("multicolumn_values_to_be_equal", BOTH),
    ("select_column_values_to_be_unique_within_record", BOTH),
    ("column_min_to_be_between", ONE | {"min_value": 1, "strict_min": True}),
    ("column_max_to_be_between", ONE | {"max_value": 6}),
    ("column_mean_to_be_between", ONE | {"min_value": 2, "max_value": 3.5}),
    ("column_mean_to_be_between", ONE | {"min_value": 4, "row_condition": LOADED}),
    ("column_median_to_be_between", ONE | {"min_value": 3.5}),
    ("column_stdev_to_be_between", ONE | {"min_value": 1.8, "max_value": 3}),
    ("column_sum_to_be_between", ONE | {"max_value": 21}),
    ("column_unique_value_count_to_be_between", ONE | {"max_value": 5}),
    ("column_proportion_of_unique_values_to_be_between", ONE | {"min_value": 0.8}),
    ("column_proportion_of_non_null_values_to_be_between", ONE | {"min_value": 0.8}),
    ("column_distinct_values_to_be_in_set", ONE | {"value_set": [2, 3]}),
    ("column_distinct_values_to_contain_set", ONE | {"value_set": [2, 3]}),
    ("column_distinct_values_to_equal_set", ONE | {"value_set": [2]}),
    ("column_most_common_value_to_be_in_set", ONE | {"value_set": [3]}),
    ("column_quantile_values_to_be_between", ONE | {"quantile_ranges": QUARTILES}),
    (
        "column_kl_divergence_to_be_less_than",
        ONE | {"partition_object": HALVES | {"bins": [0, 3.5, 20]}, "threshold": 0.1},
    ),
    (
        "column_kl_divergence_to_be_less_than",
        ONE
        | {"partition_object": HALVES | {"values": [2, 3]}, "threshold": 0.8}
        | {"tail_weight_holdout": 0.1},
    ),
]
ALWAYS_MET = [
    ("column_to_exist", ONE),
    ("column_values_to_be_of_type", ONE | {"type_": "float64"}),
    ("column_values_to_be_in_type_list", ONE | {"type_list": ["int64", "float64"]}),
    ("column_type_to_be", ONE | {"type_": "float64"}),
]


def passes(name, kwargs):
    """For each window, whether it meets the expectation."""
    channels = {column: np.concatenate([each[column] for each in WINDOWS]) for column in (A, B)}
    plan = WindowPlan(np.arange(len(WINDOWS)) * NS_PER_S // 2, window_s=0.5, validation_s=0)
    own = Contracts(expectations=[{"type": name, "kwargs": Expectation(name, kwargs).kwargs}])
    [check] = expectation_checks("der", Signals(0, 16.0, channels), plan, own)
    return (~check.bounds.broken_by(check.values)).tolist()


@pytest.fixture(scope="module")
def table():
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = {"globally": False}
    asset = context.data_sources.add_pandas("test").add_dataframe_asset("window")
    return asset.add_batch_definition_whole_dataframe("whole")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("name", "kwargs"), CASES + ALWAYS_MET)
def test_the_verdict_is_that_of_great_expectations(table, name, kwargs):
    frames = [pd.DataFrame(window, dtype=float) for window in WINDOWS]
    theirs = registry.get_expectation_impl(f"expect_{name}")(**kwargs)
    expected = [bool(table.get_batch({"dataframe": f}).validate(theirs).success) for f in frames]
    # As a suite's file holds it.
    saved = theirs.configuration.to_json_dict()
    assert passes(saved["type"], saved["kwargs"]) == expected
    assert len(set(expected)) == (1 if (name, kwargs) in ALWAYS_MET else 2)


def test_every_type_is_compared_or_refused_with_its_reason():
    assert {name for name, _ in CASES + ALWAYS_MET} == set(TYPES)
    known = {f"expect_{name}" for name in TYPES}
    for name in set(registry.list_registered_expectation_implementations()) - known:
        with pytest.raises(ValueError, match="cannot be used: it"):
            Expectation(name, ONE)


ANY_JSON = st.recursive(
    st.sampled_from([None, True, 0, 1, -1, 0.5, 1e308, 10**400, np.inf, NAN, "", "{}", "(", A, B]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=4,
)


@settings(max_examples=100, deadline=None)
@given(st.sampled_from(CASES + ALWAYS_MET), st.data())
def test_any_argument_is_refused_or_judges_every_window(case, data):
    name, kwargs = f"expect_{case[0]}", case[1]
    key = data.draw(st.sampled_from(list(arguments_of(name).model_fields)))
    changed = kwargs | {key: data.draw(ANY_JSON)}
    try:
        Expectation(name, changed)
    except ValueError:
        return
    with suppress(UsageError):
        assert len(passes(name, changed)) == len(WINDOWS)
