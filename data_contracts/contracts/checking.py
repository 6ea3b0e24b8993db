"""Judge each DER-window, and word the rejections."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from data_contracts.archive.measurements import Recording
from data_contracts.contracts.checks import Check, rule_checks
from data_contracts.contracts.optional import unmeasured_channels
from data_contracts.contracts.own import expectation_checks
from data_contracts.contracts.screening import plausible_ranges, usable_signals, without_standstill
from data_contracts.contracts.statistics import window_statistics
from data_contracts.fleet.contracts_section import Contracts
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import BoolArray, Der, Signals, WindowPlan

# DER name -> window start in ns -> reason.
Rejections = dict[str, dict[int, Reason]]
# Says for each check which windows fail it.
Judge = Callable[[Sequence[Check]], list[BoolArray]]


@dataclass(frozen=True)
class Failure:
    """Why a DER-window is rejected: the first check that it fails, and the window's index."""

    check: Check
    index: int
    reason: str

    @property
    def code(self) -> Code:
        check = self.check
        return Code(check.name.replace(" ", "_")) if check.is_built_in else Code.EXPECTATION


@dataclass(frozen=True)
class ContractCheck:
    """The windows that are rejected, and the signals that are fit to use."""

    rejections: Rejections
    signals: dict[str, Signals]
    # What the user should know, though it costs no window.
    notes: tuple[str, ...]
    # Each check, with the windows that fail it.
    breaches: list[tuple[Check, BoolArray]]
    failed: dict[tuple[str, int], Failure]


def compare(checks: Sequence[Check]) -> list[BoolArray]:
    return [check.bounds.broken_by(check.values) for check in checks]


def check_windows(
    ders: Sequence[Der],
    recordings: Mapping[str, Recording],
    plan: WindowPlan,
    contracts: Mapping[str, Contracts] | None = None,
    judge: Judge = compare,
) -> ContractCheck:
    """`contracts` has the users' own, by DER. A run makes Great Expectations the `judge`."""
    checks: list[Check] = []
    signals, notes = {}, []
    for der in ders:
        recording, own = recordings[der.name], (contracts or {}).get(der.name) or Contracts()
        ranges = plausible_ranges(der.nominal_frequency_hz, own.ranges)
        recording, stands = without_standstill(der, recording)
        usable = usable_signals(recording, der.nominal_frequency_hz, ranges)
        unmeasured = unmeasured_channels(der, recording.signals, usable)
        notes += [
            f"{n} of DER {der.name!r} {why}, so it is left out" for n, why in unmeasured.items()
        ]
        signals[der.name] = usable = replace(
            usable, channels={n: v for n, v in usable.channels.items() if n not in unmeasured}
        )
        if len(plan.starts_ns):
            statistics = window_statistics(der, recording, usable, plan, ranges, stands)
            checks += rule_checks(der.name, statistics, len(plan.starts_ns), own.limits)
            checks += expectation_checks(der.name, recordings[der.name].signals, plan, own)
    breaches = list(zip(checks, judge(checks), strict=True))
    failed = _failures(breaches, plan)
    rejections: Rejections = {der.name: {} for der in ders}
    for (name, start_ns), failure in failed.items():
        rejections[name][start_ns] = Reason(failure.code, failure.reason)
    return ContractCheck(rejections, signals, tuple(notes), breaches, failed)


def _failures(
    breaches: Sequence[tuple[Check, BoolArray]], plan: WindowPlan
) -> dict[tuple[str, int], Failure]:
    """Later rules are symptoms of the first, but each failed expectation is named."""
    found: dict[tuple[str, int], Failure] = {}
    for check, fails in breaches:
        for index in np.flatnonzero(fails).tolist():
            key = check.der, int(plan.starts_ns[index])
            if key not in found:
                found[key] = Failure(check, index, check.reason(index))
            elif not check.is_built_in:
                reason = f"{found[key].reason}; it also fails {check.name}"
                found[key] = replace(found[key], reason=reason)
    return dict(sorted(found.items()))
