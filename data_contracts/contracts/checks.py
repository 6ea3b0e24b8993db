"""Built-in rules and users' expectations in one form: numbers, and the bounds they must keep."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np

from data_contracts.contracts.expectations import Expectation, Observed
from data_contracts.contracts.rules import RULES, Rule
from data_contracts.contracts.statistics import Columns, batches, cut_windows
from data_contracts.fleet.contracts import Contracts
from pcsindy_core.signals import FloatArray, IntArray, Signals, WindowPlan


@dataclass(frozen=True)
class Check:
    """One rule or expectation on one DER, with an entry for each window and channel it covers."""

    der: str
    name: str
    description: str
    starts_ns: IntArray
    channels: np.ndarray
    values: FloatArray
    low: float
    high: float
    # Why the entry with this index fails.
    explain: Callable[[int], str]
    is_built_in: bool = True
    # What a reason says before the finding: an expectation's columns and arguments.
    subject: str = ""

    def reason(self, index: int) -> str:
        return ": ".join(filter(None, [self.name, self.subject, self.explain(index)]))


def rule_checks(
    der: str, statistics: Columns, limits: Mapping[str, float | str]
) -> Iterator[Check]:
    for default in RULES:
        if (rule := default.with_limit(limits.get(default.name))) is None:
            continue
        rows = np.flatnonzero(~np.isnan(statistics[rule.statistic]))
        if len(rows):
            yield Check(
                der,
                rule.name,
                f"{rule.description}: {rule.bounds}",
                statistics["window_start_ns"][rows],
                statistics["channel"][rows],
                statistics[rule.statistic][rows],
                rule.low,
                rule.high,
                partial(_explain_rule, rule, statistics, rows),
            )


def expectation_checks(
    der: str, signals: Signals, plan: WindowPlan, contracts: Contracts
) -> Iterator[Check]:
    """They see the values as recorded, before any is blanked."""
    expectations = [Expectation(spec.type, spec.kwargs) for spec in contracts.expectations]
    if not expectations:
        return
    used = {name: signals.channels[name] for each in expectations for name in each.channels}
    found: list[list[Observed]] = [[] for _ in expectations]
    for starts_ns in batches(signals, plan):
        own = Signals(signals.start_ns, signals.rate_hz, used)
        windows = cut_windows(own, starts_ns, plan.window_s)
        for observed, expectation in zip(found, expectations, strict=True):
            observed += expectation.observe(windows)
    uses: Counter[str] = Counter()
    for spec, expectation, observed in zip(
        contracts.expectations, expectations, found, strict=True
    ):
        uses[spec.type] += 1
        yield Check(
            der,
            spec.type + f" #{uses[spec.type]}" * (uses[spec.type] > 1),
            f"{spec.description}: {expectation}" if spec.description else str(expectation),
            plan.starts_ns,
            np.full(len(observed), ", ".join(expectation.columns), dtype=object),
            np.array([each.value for each in observed], dtype=float),
            observed[0].low,
            observed[0].high,
            partial(_explain_expectation, observed),
            is_built_in=False,
            subject=str(expectation),
        )


def _explain_rule(rule: Rule, statistics: Columns, rows: IntArray, index: int) -> str:
    row = {name: column[rows[index]] for name, column in statistics.items()}
    return rule.explain(SimpleNamespace(**row, low=rule.low))


def _explain_expectation(observed: list[Observed], index: int) -> str:
    value, _, _, finding = observed[index]
    return "it has too few values" if np.isnan(value) else finding.format(value)
