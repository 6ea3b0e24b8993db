"""A run's validation of one chunk: Great Expectations' verdicts, as the warehouse's rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from data_contracts.archive.measurements import Recording
from data_contracts.contracts import checking, suites
from data_contracts.contracts.checks import Check
from data_contracts.fleet.contracts_section import Contracts
from pcsindy_core.signals import BoolArray, Der, IntArray, Signals, WindowPlan

_OUTCOME_COLUMNS = {
    "der": "str",
    "rule": "str",
    "windows_checked": "int64",
    "windows_failed": "int64",
    "worst": "float64",
}
_FAILURE_COLUMNS = {
    "der": "str",
    "window_start_ns": "int64",
    "channel": "str",
    "rule": "str",
    "value": "float64",
    "limit": "float64",
    "reason": "str",
}


@dataclass(frozen=True)
class Validation:
    """`outcomes` has a row per DER and rule, and `failures` a row per rejected DER-window."""

    rejections: checking.Rejections
    signals: dict[str, Signals]
    outcomes: pd.DataFrame
    failures: pd.DataFrame
    # None if the chunk has no window of its own.
    suite_run: suites.SuiteRun | None
    notes: tuple[str, ...]


def validate(
    microgrid: str,
    ders: Sequence[Der],
    recordings: Mapping[str, Recording],
    plan: WindowPlan,
    contracts: Mapping[str, Contracts] | None = None,
    own_ns: IntArray | None = None,
) -> Validation:
    """Judge every DER-window of the plan.

    The suite judges the chunk's own windows, which start at `own_ns`, or else all. The others
    belong to neighbouring chunks' results, so they appear only among the rejections.
    """
    is_own = np.isin(plan.starts_ns, plan.starts_ns if own_ns is None else own_ns)
    name, suite_run = suites.suite_name(microgrid, contracts or {}), None

    def judge(checks: Sequence[Check]) -> list[BoolArray]:
        nonlocal suite_run
        fails = checking.compare(checks)
        if checks and is_own.any():
            verdicts, suite_run = suites.run_suite(name, microgrid, checks, plan.starts_ns, is_own)
            for each, verdict in zip(fails, verdicts, strict=True):
                each[is_own] = verdict
        return fails

    checked = checking.check_windows(ders, recordings, plan, contracts, judge)
    outcomes = [
        (check.der, check.name, len(values), fails[is_own].sum(), _worst(check, values))
        for check, fails in checked.breaches
        if len(values := check.values[is_own & ~np.isnan(check.values)])
    ]
    failures = [
        (der, start_ns, *_failed_entry(failure), failure.reason)
        for (der, start_ns), failure in checked.failed.items()
        if is_own[failure.index]
    ]
    return Validation(
        checked.rejections,
        checked.signals,
        _table(outcomes, _OUTCOME_COLUMNS),
        _table(failures, _FAILURE_COLUMNS),
        suite_run,
        checked.notes,
    )


def _is_low(check: Check, value: float) -> bool:
    """Whether the lower bound is the one that this value breaks, or the only one."""
    return value <= check.bounds.low or math.isinf(check.bounds.high)


def _worst(check: Check, values: np.ndarray) -> float:
    return float(values.min() if _is_low(check, values.min()) else values.max())


def _failed_entry(failure: checking.Failure) -> tuple[str, str, float, float]:
    check, value = failure.check, failure.check.values[failure.index]
    limit = check.bounds.low if _is_low(check, value) else check.bounds.high
    return check.channels[failure.index], check.name, value, limit


def _table(rows: Sequence[tuple], types: Mapping[str, str]) -> pd.DataFrame:
    columns = zip(*rows, strict=True) if rows else [()] * len(types)
    return pd.DataFrame(
        {
            name: pd.array(list(cells), dtype=kind) if kind == "str" else np.array(cells, kind)
            for (name, kind), cells in zip(types.items(), columns, strict=True)
        }
    )
