"""From the outcomes of trials to a ranking of each variant's methods."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from data_contracts.fleet import Microgrid
from flows.comparison.trials import Kind
from flows.comparison.variants import Variant
from pcsindy_core.results import METHODS, PERSISTENCE
from pcsindy_core.summaries import (
    CandidateResults,
    Summary,
    columns_of,
    over_ders,
    ranked,
    summarise,
)

Candidate = tuple[int, str]  # the variant's place, and the method


@dataclass(frozen=True)
class Score:
    """One method of one variant, over the fleet and for each (microgrid, DER)."""

    variant: Variant
    method: str
    rank: int
    summary: Summary
    by_der: dict[tuple[str, str], Summary]

    @property
    def row(self) -> dict[str, Any]:
        return self.variant.varied | {"method": self.method, "rank": self.rank} | self.summary


@dataclass
class ScoreTable:
    """Takes one microgrid at a time, and keeps only its summaries."""

    variants: Sequence[Variant]
    # By microgrid: a fingerprint of its data, and the starts of its first and last windows.
    data: dict[str, tuple[str, int, int]] = field(default_factory=dict)
    # By variant's name, with the work that its methods share.
    cpu_s: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    _by_der: dict[tuple[str, str], dict[Candidate, Summary]] = field(default_factory=dict)

    def add(self, microgrid: Microgrid, outcomes: Sequence[pd.DataFrame], data_hash: str) -> None:
        """`outcomes` has the rows of each variant's trials."""
        starts_ns = pd.concat(
            rows["window_start_ns"][rows["kind"] == Kind.USABLE] for rows in outcomes
        )
        if not len(starts_ns):
            return
        self.data[microgrid.name] = data_hash, int(starts_ns.min()), int(starts_ns.max())
        columns = [columns_of(rows, "der", "method", "kind") for rows in outcomes]
        for variant, found in zip(self.variants, columns, strict=True):
            self.cpu_s[variant.name] += _values(found, "", "", Kind.CPU).sum()
        for der in microgrid.core_ders():
            by_candidate = {
                (at, method): _results_of(columns[at], der.name, method)
                for at, variant in enumerate(self.variants)
                for method in METHODS
                if method in variant.fleet.methods
            }
            summaries = self._by_der[microgrid.name, der.name] = summarise(der, by_candidate)
            for (at, method), summary in summaries.items():
                if len(cpu_s := _values(columns[at], der.name, method, Kind.CPU)):
                    summary["cpu_s"] = float(cpu_s.sum())

    def scores(self) -> list[Score]:
        """The best first."""
        overall = over_ders(list(self._by_der.values()))
        return [
            Score(
                self.variants[at],
                method,
                rank,
                overall[at, method],
                {der: summaries[at, method] for der, summaries in self._by_der.items()},
            )
            for rank, (at, method) in enumerate(ranked(overall), 1)
        ]


def _values(columns: dict[tuple, dict[str, tuple]], *key: object) -> pd.Series:
    return pd.Series(columns[key][""][1] if key in columns else [], dtype=float)


def _results_of(columns: dict[tuple, dict[str, tuple]], der: str, method: str) -> CandidateResults:
    usable = _values(columns, der, "", Kind.USABLE)
    return CandidateResults(
        float(usable.mean()) if len(usable) else 0.0,
        columns.get((der, method, Kind.ESTIMATE), {}),
        columns.get((der, method, Kind.METRIC), {}),
        columns.get((der, PERSISTENCE, Kind.METRIC), {}),
    )
