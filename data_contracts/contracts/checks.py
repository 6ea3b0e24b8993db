"""A rule or an expectation on one DER: a statistic of each window, and the bounds it must keep."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from data_contracts.contracts.statistics import Columns
from data_contracts.rules import RULES, Rule
from pcsindy_core.signals import BoolArray, FloatArray, IntArray


class Bounds(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    strict_low: bool = False
    strict_high: bool = False

    def broken_by(self, values: FloatArray) -> BoolArray:
        below = values <= self.low if self.strict_low else values < self.low
        return below | (values >= self.high if self.strict_high else values > self.high)


@dataclass(frozen=True)
class Check:
    """`values` and `channels` have an entry for each window. A value is NaN where none applies."""

    der: str
    name: str
    # The name of its column in the table of window statistics.
    statistic: str
    description: str
    values: FloatArray
    channels: np.ndarray
    bounds: Bounds
    # Why the window with this index fails.
    explain: Callable[[int], str]
    # An expectation's columns and arguments. A built-in rule has none.
    subject: str = ""

    @property
    def is_built_in(self) -> bool:
        return not self.subject

    def reason(self, index: int) -> str:
        return ": ".join(filter(None, [self.name, self.subject, self.explain(index)]))


def rule_checks(
    der: str, statistics: Columns, window_count: int, limits: Mapping[str, float | str]
) -> Iterator[Check]:
    """Each rule that is not off, with the value of each window's worst channel."""
    by_window = np.argsort(statistics["window_start_ns"], kind="stable").reshape(window_count, -1)
    for default in RULES:
        if (rule := default.with_limit(limits.get(default.name))) is None:
            continue
        values = statistics[rule.statistic][by_window]
        badness = -values if math.isinf(rule.high) else np.where(values < rule.low, np.inf, values)
        worst = np.where(np.isnan(values), -np.inf, badness).argmax(axis=1)
        rows = by_window[np.arange(window_count), worst]
        yield Check(
            der,
            rule.name,
            rule.statistic,
            f"{rule.description}: {rule.bounds}",
            statistics[rule.statistic][rows],
            statistics["channel"][rows],
            Bounds(rule.low, rule.high),
            partial(_explain_rule, rule, statistics, rows),
        )


def _explain_rule(rule: Rule, statistics: Columns, rows: IntArray, index: int) -> str:
    row = {name: column[rows[index]] for name, column in statistics.items()}
    return rule.explain(SimpleNamespace(**row, low=rule.low))
