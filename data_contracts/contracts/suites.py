"""A microgrid's contracts as a suite, and its verdict on the table of window statistics."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import great_expectations as gx
import numpy as np
import pandas as pd
from great_expectations.expectations.row_conditions import Column

from data_contracts.contracts import engine
from data_contracts.contracts.checks import Check
from data_contracts.contracts.plain_names import plain_name
from data_contracts.fleet.contracts_section import Contracts
from pcsindy_core.signals import BoolArray, IntArray

BUILT_IN = "built-in"
# Of each expectation's failures, a stored result lists the first. The warehouse has them all.
FAILURES_LISTED = 20
_KEY_COLUMNS = ["der", "window_start"]
_NOTES = "pcsindy writes this suite from the fleet file's `contracts`, so edits here are lost."


@dataclass(frozen=True)
class SuiteRun:
    """A suite and its result on one chunk, both as Great Expectations' JSON."""

    suite: str
    result: str
    microgrid: str
    first_ns: int
    last_ns: int
    # By rule or expectation: the starts of the first windows that failed it.
    failed_ns: dict[str, list[int]]


def suite_name(microgrid: str, contracts: Mapping[str, Contracts]) -> str:
    """Microgrids share the built-in suite, unless they change or add to it."""
    is_changed = any(own.limits or own.expectations for own in contracts.values())
    return f"custom-{plain_name(microgrid)}" if is_changed else BUILT_IN


def run_suite(
    name: str, microgrid: str, checks: Sequence[Check], starts_ns: IntArray, judged: BoolArray
) -> tuple[list[BoolArray], SuiteRun]:
    """For each check, which of the `judged` windows fail it; and the record of that."""
    starts_ns, columns = starts_ns[judged], _column_names(checks)
    windows = pd.Index(map(_iso, starts_ns))
    ders = list(dict.fromkeys(check.der for check in checks))
    cells = {column: np.full((len(ders), len(windows)), np.nan) for column in columns}
    for column, check in zip(columns, checks, strict=True):
        cells[column][ders.index(check.der)] = check.values[judged]
    keys = pd.MultiIndex.from_product([ders, windows], names=_KEY_COLUMNS).to_frame(index=False)
    table = keys.join(pd.DataFrame({column: values.ravel() for column, values in cells.items()}))

    suite = engine.suite_of(name, _expectations(checks, columns), _NOTES)
    result = engine.run(table, suite, unexpected_index_column_names=_KEY_COLUMNS)

    failing, failed_ns = defaultdict(list), {}
    for each in result.results:
        config, rows = each.expectation_config, engine.unexpected_rows(each)
        at = windows.get_indexer([row["window_start"] for row in rows])
        for row, index in zip(rows, at, strict=True):
            failing[config.kwargs["column"], row["der"]].append(index)
        if rows:
            failed_ns[config.meta["rule"]] = starts_ns[at[:FAILURES_LISTED]].tolist()
        for listed in ("unexpected_list", "unexpected_index_list"):
            del each.result[listed][FAILURES_LISTED:]
    fails = [
        np.isin(np.arange(len(windows)), failing[column, check.der])
        for column, check in zip(columns, checks, strict=True)
    ]
    suite_json, result_json = (json.dumps(each.to_json_dict()) for each in (suite, result))
    first_ns, last_ns = starts_ns[[0, -1]].tolist()
    return fails, SuiteRun(suite_json, result_json, microgrid, first_ns, last_ns, failed_ns)


def _column_names(checks: Sequence[Check]) -> list[str]:
    """Each check's column. Different expectations whose statistics share a name are numbered."""
    numbers: dict[str, dict[Any, int]] = defaultdict(dict)
    uses: dict[tuple[str, str, str], int] = defaultdict(int)
    names = []
    for check in checks:
        # A description may be cut short, so one DER can have it twice.
        uses[key := (check.der, check.statistic, check.description)] += 1
        known = numbers[check.statistic]
        own = check.is_built_in or (check.description, uses[key])
        number = known.setdefault(own, len(known) + 1)
        names.append(check.statistic + f"_{number}" * (number > 1))
    return names


def _expectations(checks: Sequence[Check], columns: Sequence[str]) -> list[Any]:
    """One for each column, or one for each set of its DERs whose limits differ from the rest."""
    groups: dict[str, dict[Any, list[Check]]] = defaultdict(lambda: defaultdict(list))
    for column, check in zip(columns, checks, strict=True):
        groups[column][check.bounds].append(check)
    expectations = []
    for column, by_bounds in groups.items():
        for bounds, alike in by_bounds.items():
            first, ders = alike[0], [check.der for check in alike]
            expectations.append(
                gx.expectations.ExpectColumnValuesToBeBetween(
                    column=column,
                    min_value=None if math.isinf(bounds.low) else bounds.low,
                    max_value=None if math.isinf(bounds.high) else bounds.high,
                    strict_min=bounds.strict_low,
                    strict_max=bounds.strict_high,
                    row_condition=Column("der").is_in(ders) if len(by_bounds) > 1 else None,
                    description=f"{first.name}: " * first.is_built_in + first.description,
                    meta={"rule": first.name},
                )
            )
    return expectations


def _iso(time_ns: int) -> str:
    return f"{pd.Timestamp(time_ns).isoformat()}Z"
