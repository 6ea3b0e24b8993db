"""The fleet file's expectations, which are about a window's frames, as window statistics.

Great Expectations takes as long for one window as for thousands, so it is asked about many at once
wherever that gives the same verdict. It is imported only if an expectation needs it.
"""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from data_contracts.contracts.checks import Bounds, Check
from data_contracts.contracts.statistics import Windows, batches, cut_windows
from data_contracts.fleet.contracts_section import Contracts
from data_contracts.fleet.expectations import Expectation
from pcsindy_core.errors import UsageError
from pcsindy_core.signals import BoolArray, Signals, WindowPlan

# Expectations that bound a statistic of the window, and that statistic's name in pandas.
_STATISTICS = {
    f"expect_column_{name}_to_be_between": "std" if name == "stdev" else name
    for name in ("min", "max", "mean", "median", "stdev", "sum")
}
# Expectations of each row in which a row's verdict depends on the other rows of its window.
_AMONG_ROWS = ("increasing", "decreasing", "to_be_unique", "z_scores_to_be_less_than", "outliers")
_TOO_FEW = "it has too few values"


class Observed(NamedTuple):
    value: float
    # Why the window fails, if it does.
    finding: str


def expectation_checks(
    der: str, signals: Signals, plan: WindowPlan, contracts: Contracts
) -> Iterator[Check]:
    """They see the values as recorded, before any is blanked."""
    uses: Counter[str] = Counter()
    for spec in contracts.expectations:
        expectation = Expectation(spec.type, spec.kwargs)
        statistic, bounds, observe = _method(expectation)
        used = {name: signals.channels[name] for name in expectation.channels}
        own = Signals(signals.start_ns, signals.rate_hz, used)
        observed = [
            each
            for starts_ns in batches(own, plan)
            for each in observe(expectation, cut_windows(own, starts_ns, plan.window_s))
        ]
        values, findings = zip(*observed, strict=True)
        uses[spec.type] += 1
        # A window that has no such statistic fails, whereas a null would pass.
        out_of_bounds = math.inf if math.isinf(bounds.low) else -math.inf
        yield Check(
            der,
            spec.type + f" #{uses[spec.type]}" * (uses[spec.type] > 1),
            "_".join([*expectation.columns, statistic]),
            ": ".join(filter(None, [spec.description, spec.type, str(expectation)])),
            np.where(np.isnan(values), out_of_bounds, values),
            np.full(len(values), ", ".join(expectation.columns), dtype=object),
            bounds,
            findings.__getitem__,
            subject=str(expectation),
        )


def _method(
    expectation: Expectation,
) -> tuple[str, Bounds, Callable[[Expectation, Windows], list[Observed]]]:
    """The name of its window statistic, that statistic's bounds, and how it is found."""
    name, arguments = expectation.type_name, expectation.arguments
    if name in _STATISTICS:
        return _STATISTICS[name], _bounds(arguments), _statistic
    if "type" in name or name == "expect_column_to_exist":
        # Loading the fleet file has checked the channel and its type.
        return "met", Bounds(1), lambda _, windows: [Observed(1, "")] * _shape(windows)[0]
    if "mostly" in arguments and not name.endswith(_AMONG_ROWS):
        return "expected_share", Bounds(arguments["mostly"]), _expected_share
    return "met", Bounds(1), _window_by_window


def _bounds(arguments: Mapping[str, Any]) -> Bounds:
    low, high = arguments["min_value"], arguments["max_value"]
    return Bounds(
        -math.inf if low is None else low,
        math.inf if high is None else high,
        arguments["strict_min"] and low is not None,
        arguments["strict_max"] and high is not None,
    )


def _statistic(expectation: Expectation, windows: Windows) -> list[Observed]:
    frames = np.where(_selected(expectation, windows), windows[expectation.columns[0]], np.nan)
    values = getattr(pd.DataFrame(frames), _STATISTICS[expectation.type_name])(axis=1)
    return [
        Observed(value, _TOO_FEW if math.isnan(value) else f"the observed value is {value:.6g}")
        for value in values
    ]


def _expected_share(expectation: Expectation, windows: Windows) -> list[Observed]:
    unexpected = _unexpected_frames(expectation, windows)
    if not unexpected.any():
        return [Observed(1, "")] * len(unexpected)
    cells = np.stack([windows[name] for name in expectation.columns], axis=-1)
    counted = _selected(expectation, windows)
    ignored = expectation.arguments.get("ignore_row_if", "any_value_is_missing")
    if not expectation.type_name.endswith("_null") and ignored not in ("never", "neither"):
        counted &= ~(np.all if ignored.startswith(("all", "both")) else np.any)(np.isnan(cells), 2)
    counts, totals = unexpected.sum(axis=1), np.maximum(counted.sum(axis=1), 1)
    examples = cells[np.arange(len(cells)), unexpected.argmax(axis=1)]
    return [
        Observed((total - count) / total, _unexpected_text(count, total, example))
        for count, total, example in zip(counts, totals, examples, strict=True)
    ]


def _unexpected_frames(expectation: Expectation, windows: Windows) -> BoolArray:
    """A band and a gap are statistics like the built-in ones, so `identify` needs no import."""
    values = windows[expectation.columns[0]]
    if expectation.type_name == "expect_column_values_to_be_between":
        return _bounds(expectation.arguments).broken_by(values) & _selected(expectation, windows)
    if expectation.type_name == "expect_column_values_to_not_be_null":
        return np.isnan(values) & _selected(expectation, windows)
    return _unexpected(_built(expectation), windows)


def _window_by_window(expectation: Expectation, windows: Windows) -> list[Observed]:
    from data_contracts.contracts import engine

    built, observed = _built(expectation), []
    for index in range(_shape(windows)[0]):
        table = pd.DataFrame({name: values[index] for name, values in windows.items()})
        result = engine.run(table, built)
        found = result.result
        if error := engine.error_of(result):
            if len(table.dropna()) > 1 and not expectation.arguments["row_condition"]:
                raise UsageError(f"contracts: {expectation.type_name}: {expectation}: {error}")
            finding = f"Great Expectations could not judge it ({error})"
        elif found.get("unexpected_index_list") and "element_count" in found:
            total = found["element_count"] - found.get("missing_count", 0)
            example = table.loc[found["unexpected_index_list"][0], expectation.columns]
            finding = _unexpected_text(found["unexpected_count"], total, example)
        else:
            finding = _observed_text(result.to_json_dict()["result"])
        observed.append(Observed(float(bool(result.success)), finding))
    return observed


def _selected(expectation: Expectation, windows: Windows) -> BoolArray:
    """The frames that meet its `row_condition`: those listed by an expectation that all fail."""
    from_all = np.ones(_shape(windows), bool)
    if not (condition := expectation.kwargs.get("row_condition")):
        return from_all
    probe = _gx_expectation(
        "expect_column_values_to_be_null", column="frame", row_condition=condition
    )
    return _unexpected(probe, {**windows, "frame": from_all.astype(float)})


def _unexpected(built: Any, windows: Windows) -> BoolArray:
    from data_contracts.contracts import engine

    table = pd.DataFrame({name: values.ravel() for name, values in windows.items()})
    unexpected = np.zeros(len(table), bool)
    unexpected[engine.unexpected_rows(engine.run(table, built, partial_unexpected_count=0))] = True
    return unexpected.reshape(_shape(windows))


def _built(expectation: Expectation) -> Any:
    kwargs = dict(expectation.kwargs)
    if partition := expectation.arguments.get("partition_object"):  # JSON has no infinity
        kwargs["partition_object"] = partition.model_dump(exclude_none=True)
    try:
        return _gx_expectation(expectation.type_name, **kwargs)
    except ValueError as error:
        fault = " ".join(str(error).split())
        raise UsageError(f"contracts: {expectation.type_name}: {expectation}: {fault}") from None


def _gx_expectation(type_name: str, **kwargs: Any) -> Any:
    from great_expectations.expectations.registry import get_expectation_impl

    return get_expectation_impl(type_name)(**kwargs)


def _shape(windows: Mapping[str, np.ndarray]) -> tuple[int, ...]:
    return next(iter(windows.values())).shape


def _unexpected_text(count: int, total: int, example: Any) -> str:
    shown = ", ".join(f"{value:.6g}" for value in example)
    return f"{count} of {total} rows are unexpected, such as {shown}"


def _observed_text(found: Mapping[str, Any]) -> str:
    if (value := found.get("observed_value")) is None:
        counts = (f"{key} is {found[key]}" for key in found if key.endswith("_count"))
        return ", ".join(counts) or _TOO_FEW
    shown = f"{value:.6g}" if isinstance(value, float) else json.dumps(value)
    return f"the observed value is {shown:.200}"
