"""Which of Great Expectations' types and arguments a fleet file may hold.

This admits nothing that would run code or SQL, and finds mistakes without importing the library.
"""

import json
import re
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    model_validator,
)

from data_contracts.channels import CHANNELS
from data_contracts.fleet.errors import describe_errors
from data_contracts.names import choose, nearest
from data_contracts.section import Section

Number = Annotated[float, Field(allow_inf_nan=False)]
Share = Annotated[float, Field(ge=0, le=1)]

_CONDITION_KEYS = {
    "comparison": {"column", "operator", "parameter"},
    "column_comparison": {"column", "operator", "other_column"},
    "nullity": {"column", "is_null"},
    "and": {"conditions"},
    "or": {"conditions"},
}


class ColumnName(Section):
    name: str


class Condition(Section):
    """A `row_condition` in its structured form."""

    type: Literal["comparison", "column_comparison", "nullity", "and", "or"]
    column: ColumnName | None = None
    other_column: ColumnName | None = None
    operator: Literal["==", "!=", "<", "<=", ">", ">=", "IN", "NOT_IN"] | None = None
    parameter: float | list[float] | None = None
    is_null: bool | None = None
    conditions: Annotated[list["Condition"], Field(min_length=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _not_code(cls, given: Any) -> Any:
        if isinstance(given, str) or (isinstance(given, dict) and "pass_through_filter" in given):
            raise ValueError(
                "a condition in text would be run as code; write it as "
                "{type: comparison, column: {name: active_power}, operator: '>', parameter: 0.1}"
            )
        return given

    @model_validator(mode="after")
    def _complete(self) -> Self:
        keys = _CONDITION_KEYS[self.type]
        if {key for key, value in self if value is not None} != {"type", *keys}:
            raise ValueError(f"{self.type} takes the keys {', '.join(sorted(keys))}")
        if (self.operator in ("IN", "NOT_IN")) != isinstance(self.parameter, list):
            raise ValueError("IN and NOT_IN take a list as parameter, and no other operator does")
        return self

    @property
    def columns(self) -> list[str]:
        inner = [name for condition in self.conditions or () for name in condition.columns]
        return [each.name for each in (self.column, self.other_column) if each] + inner


class QuantileRanges(Section):
    quantiles: Annotated[list[Share], Field(min_length=1)]
    value_ranges: list[tuple[Number | None, Number | None]]

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if len(self.quantiles) != len(self.value_ranges):
            raise ValueError("each quantile needs one range")
        return self


class Partition(BaseModel):
    """Weights of `bins`, whose outer edges may be infinite, or of single `values`."""

    model_config = ConfigDict(extra="forbid", ser_json_inf_nan="strings")

    weights: list[Share]
    bins: list[float] | None = None
    values: list[Number] | None = None
    tail_weights: tuple[Share, Share] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        cells = len(self.values) if self.values else len(self.bins or ()) - 1
        if bool(self.values) == bool(self.bins) or cells != len(self.weights):
            raise ValueError("give either values, or bins with one more edge than weights")
        if not np.isclose(sum(self.weights) + sum(self.tail_weights or ()), 1):
            raise ValueError("the weights must add up to 1")
        return self


# Each argument's type and default. Those with ... are required.
_ARGUMENTS: dict[str, Any] = {
    **dict.fromkeys(("column", "column_A", "column_B", "type_"), (str, ...)),
    **dict.fromkeys(("min_value", "max_value"), (Number | None, None)),
    **dict.fromkeys(("strict_min", "strict_max"), (bool, False)),
    **dict.fromkeys(("strictly", "or_equal", "ties_okay"), (bool | None, None)),
    **dict.fromkeys(("threshold", "value", "sum_total"), (Number, ...)),
    **dict.fromkeys(("internal_weight_holdout", "tail_weight_holdout"), (Share, 0)),
    "allow_relative_error": (
        Literal[False, "linear", "lower", "higher", "midpoint", "nearest"],
        False,
    ),
    "bucketize_data": (bool, True),
    "column_list": (Annotated[list[str], Field(min_length=2)], ...),
    "double_sided": (bool, ...),
    "match_on": (Literal["any", "all"], "any"),
    "method": (Literal["iqr", "std"], "iqr"),
    "mostly": (Share, 1.0),
    "multiplier": (Annotated[Number, Field(ge=0)], 1.5),
    "partition_object": (Partition, ...),
    "quantile_ranges": (QuantileRanges, ...),
    "regex": (re.Pattern[str], re.compile("(?s).*")),
    "regex_list": (Annotated[list[re.Pattern[str]], Field(min_length=1)], ...),
    "row_condition": (Condition | None, None),
    "type_list": (list[str], ...),
    "value_pairs_set": (list[tuple[Number | None, Number | None]], ...),
    "value_set": (list[Number], ...),
}
_IGNORE_ROW_IF: dict[str, Any] = {
    "column_A": (
        Literal["both_values_are_missing", "either_value_is_missing", "neither"],
        "both_values_are_missing",
    ),
    "column_list": (
        Literal["all_values_are_missing", "any_value_is_missing", "never"],
        "all_values_are_missing",
    ),
}
_BOUNDS = "min_value max_value strict_min strict_max"
_SUMMARIES = (
    *("min", "max", "mean", "median", "stdev", "sum", "unique_value_count"),
    *("proportion_of_unique_values", "proportion_of_non_null_values"),
)
# Each type, less its "expect_", with its arguments. All take a `row_condition`.
TYPES = {
    **{f"column_{name}_to_be_between": f"column {_BOUNDS}" for name in _SUMMARIES},
    "column_distinct_values_to_be_in_set": "column value_set",
    "column_distinct_values_to_contain_set": "column value_set",
    "column_distinct_values_to_equal_set": "column value_set",
    "column_kl_divergence_to_be_less_than": "column partition_object threshold "
    "internal_weight_holdout tail_weight_holdout bucketize_data",
    "column_most_common_value_to_be_in_set": "column value_set ties_okay",
    "column_pair_values_a_to_be_greater_than_b": "column_A column_B or_equal mostly",
    "column_pair_values_to_be_equal": "column_A column_B mostly",
    "column_pair_values_to_be_in_set": "column_A column_B value_pairs_set mostly",
    "column_quantile_values_to_be_between": "column quantile_ranges allow_relative_error",
    "column_to_exist": "column",
    "column_type_to_be": "column type_",
    "column_value_lengths_to_be_between": f"column {_BOUNDS} mostly",
    "column_value_lengths_to_equal": "column value mostly",
    "column_value_z_scores_to_be_less_than": "column threshold double_sided mostly",
    "column_values_to_be_between": f"column {_BOUNDS} mostly",
    "column_values_to_be_decreasing": "column strictly mostly",
    "column_values_to_be_in_set": "column value_set mostly",
    "column_values_to_be_in_type_list": "column type_list mostly",
    "column_values_to_be_increasing": "column strictly mostly",
    "column_values_to_be_null": "column mostly",
    "column_values_to_be_of_type": "column type_ mostly",
    "column_values_to_be_unique": "column mostly",
    "column_values_to_match_regex": "column regex mostly",
    "column_values_to_match_regex_list": "column regex_list match_on mostly",
    "column_values_to_not_be_in_set": "column value_set mostly",
    "column_values_to_not_be_null": "column mostly",
    "column_values_to_not_be_outliers": "column method multiplier mostly",
    "column_values_to_not_match_regex": "column regex mostly",
    "column_values_to_not_match_regex_list": "column regex_list mostly",
    "compound_columns_to_be_unique": "column_list mostly",
    "multicolumn_sum_to_equal": "column_list sum_total mostly",
    "multicolumn_values_to_be_equal": "column_list mostly",
    "select_column_values_to_be_unique_within_record": "column_list mostly",
}
# They shape Great Expectations' report, and never its verdict.
_WITHOUT_EFFECT = {
    *("result_format", "catch_exceptions", "include_config", "batch_id", "condition_parser"),
    *("id", "meta", "notes", "description", "severity", "rendered_content", "library_metadata"),
}
_REFUSALS = {
    r"expect_table_.*": "it is not about a column",
    r".*query.*|unexpected_rows.*|.*like_pattern.*": "it needs SQL, which a fleet file never runs",
    r".*_(parseable|json_schema|strftime_format)": "it applies to text, and channels hold numbers",
}
_COLUMN_KEYS = ("column", "column_A", "column_B", "column_list")
_MOST_ARGUMENT_CHARACTERS = 200


class Expectation:
    """A type with its checked arguments. Raises ValueError, naming what is wrong."""

    def __init__(self, type_name: str, kwargs: Mapping[str, Any]) -> None:
        self.type_name = _known_type(type_name)
        given = {k: v for k, v in kwargs.items() if v is not None and k not in _WITHOUT_EFFECT}
        if "$PARAMETER" in json.dumps(given, default=str):
            raise ValueError("suite parameters are not evaluated; write the value itself")
        model = arguments_of(self.type_name)
        try:
            arguments = model.model_validate(given)
        except ValidationError as error:
            fault = describe_errors(error, given, model.model_json_schema())
            raise ValueError(f"kwargs.{fault}") from None
        # With their defaults.
        self.arguments: dict[str, Any] = dict(arguments)
        # The same whether it came as YAML's text or as JSON.
        self.kwargs: dict[str, Any] = json.loads(arguments.model_dump_json(exclude_defaults=True))
        named = [self.kwargs[key] for key in _COLUMN_KEYS if key in self.kwargs]
        self.columns: list[str] = np.hstack(named).tolist()
        for name in self.channels:
            choose(name, CHANNELS, "channel")
        _check_sense(self.arguments)

    @property
    def channels(self) -> list[str]:
        """Its columns, and those of its condition."""
        condition = self.arguments["row_condition"]
        return list(dict.fromkeys([*self.columns, *(condition.columns if condition else ())]))

    def __str__(self) -> str:
        """Its columns and arguments."""
        others = {key: value for key, value in self.kwargs.items() if key not in _COLUMN_KEYS}
        text = ", ".join(f"{key} {json.dumps(value)}" for key, value in others.items())
        if len(text) > _MOST_ARGUMENT_CHARACTERS:
            text = f"{text[:_MOST_ARGUMENT_CHARACTERS]}…"
        return ", ".join(self.columns) + f" ({text})" * bool(text)


@cache
def arguments_of(type_name: str) -> type[BaseModel]:
    names = TYPES[type_name.removeprefix("expect_")].split()
    fields = {name: _ARGUMENTS[name] for name in names}
    if names[0] in _IGNORE_ROW_IF:
        fields["ignore_row_if"] = _IGNORE_ROW_IF[names[0]]
    fields["row_condition"] = _ARGUMENTS["row_condition"]
    config = ConfigDict(extra="forbid", ser_json_inf_nan="strings")
    return create_model("Arguments", __config__=config, **fields)


def _check_sense(arguments: Mapping[str, Any]) -> None:
    """Refuse what would fail every window, or none."""
    if "min_value" in arguments:
        bounds = [arguments[key] for key in ("min_value", "max_value")]
        if bounds == [None, None]:
            raise ValueError("give min_value, max_value or both")
        if None not in bounds and bounds[0] > bounds[1]:
            raise ValueError("min_value is above max_value")
    types = arguments.get("type_list", [arguments.get("type_", "float64")])
    if not {"float64", "float", "double"}.intersection(types):
        raise ValueError("every channel is of the type float64, so every window would fail")


def _known_type(written: str) -> str:
    """Also takes the name of Great Expectations' class."""
    name = re.sub(r"(?<=[a-zA-Z])(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])", "_", written).lower()
    if name in (known := [f"expect_{each}" for each in TYPES]):
        return name
    for pattern, reason in _REFUSALS.items():
        if re.fullmatch(pattern, name):
            raise ValueError(f"the type {written!r} cannot be used: {reason}")
    match = nearest(name, known)
    hint = f"did you mean {match!r}?" if match else "see docs/contracts.md"
    raise ValueError(f"unknown expectation type {written!r}; {hint}")
