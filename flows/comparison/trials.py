"""A comparison's unit of work: one chunk of one variant, and the file that keeps its outcome.

Predictions are scored on spans that begin at the multiples of the longest step among the variants.
A variant whose own windows do not end there gets further windows that do, for scoring alone.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from pathlib import Path

import numpy as np
import pandas as pd

from data_contracts.archive.measurements import MeasurementBlock
from data_contracts.chunks import Chunk, WindowSettings, split_into_chunks
from data_contracts.contracts import check_windows
from data_contracts.fleet import Microgrid
from data_contracts.fleet.contracts import contracts_of
from data_contracts.timing.windowing import window_starts
from flows.common.hashing import digest
from flows.common.period import Period
from flows.warehouse.archive.catalog import code_version
from flows.warehouse.mlflow.trials import StoredData
from pcsindy_core.metrics import reference_metrics
from pcsindy_core.results import Results, Status
from pcsindy_core.signals import NS_PER_S
from pcsindy_core.summaries import ERRORS, LIKENESS

_COLUMNS = ["der", "method", "kind", "name", "window_start_ns", "value"]


class Kind(IntEnum):
    """What a row of an outcome holds. Errors stand at the start of the span that was predicted."""

    ESTIMATE, METRIC, USABLE, CPU = range(4)


@dataclass(frozen=True)
class Trial:
    """One that `is_for_scoring` sees all times a window later, so its windows end on its grid."""

    chunk: Chunk
    references: Mapping[str, Mapping[str, float]]
    is_for_scoring: bool
    # None if another trial gives the prediction errors.
    spacing_ns: int | None
    data_hash: str = ""

    @property
    def shift_ns(self) -> int:
        return self.chunk.settings.window_ns * self.is_for_scoring

    @property
    def span_ns(self) -> tuple[int, int]:
        first_ns, last_ns = self.chunk.span_ns
        return first_ns - self.shift_ns, last_ns - self.shift_ns

    @property
    def key(self) -> str:
        """Of all that decides its outcome."""
        microgrid, settings = self.chunk.microgrid, self.chunk.settings
        what = [microgrid.name, settings.with_ders(microgrid), self.chunk.starts_ns.tolist()]
        how = [self.references, self.is_for_scoring, self.spacing_ns, code_version()]
        return digest([what, how, self.data_hash])


def plan_trials(
    microgrid: Microgrid,
    settings: WindowSettings,
    stored: StoredData,
    period: Period,
    spacing_ns: int,
) -> Iterator[Trial]:
    is_on_grid = not (spacing_ns % settings.step_ns or settings.window_ns % settings.step_ns)
    scores_itself = is_on_grid and settings.intuitive_every == 1
    passes = [(settings, False, spacing_ns if scores_itself else None)]
    if not scores_itself and settings.validation_s:
        scoring = replace(settings, step_s=spacing_ns / NS_PER_S, intuitive_every=1)
        passes.append((scoring, True, spacing_ns))
    for own, is_for_scoring, scored_every_ns in passes:
        shift_ns = own.window_ns * is_for_scoring
        slots = (
            window_starts(first_ns + shift_ns, last_ns + shift_ns, own.window_s, own.step_s)
            for first_ns, last_ns in stored.spans_ns
        )
        starts_ns = np.unique(np.concatenate([np.empty(0, np.int64), *slots]))
        true_ns = starts_ns - shift_ns
        starts_ns = starts_ns[(true_ns >= period.start_ns) & (true_ns < period.end_ns)]
        for chunk in split_into_chunks(microgrid, own, starts_ns, stored.rate_hz):
            references = stored.references_at(int(chunk.starts_ns[0]))
            trial = Trial(chunk, references, is_for_scoring, scored_every_ns)
            yield replace(trial, data_hash=stored.data_hash(*trial.span_ns))


def run_trial(trial: Trial, blocks: Sequence[MeasurementBlock]) -> pd.DataFrame:
    started_s = time.thread_time()
    chunk, microgrid = trial.chunk, trial.chunk.microgrid
    blocks = [replace(block, time_ns=block.time_ns + trial.shift_ns) for block in blocks]
    context, ders = chunk.context_plan(blocks), microgrid.core_ders()
    checked = check_windows(ders, chunk.join(blocks), context, contracts_of(microgrid))
    results = chunk.identify(checked.signals, context, checked.rejections)
    parts = [_errors(trial, results.metrics)]
    if not trial.is_for_scoring:
        parts += _all_but_errors(trial, results, time.thread_time() - started_s)
    rows = pd.concat([part.reindex(columns=_COLUMNS) for part in parts], ignore_index=True)
    rows = rows.fillna({"der": "", "method": "", "name": ""})
    return rows.astype({"kind": "int8", "window_start_ns": "int64", "value": "float64"})


def _errors(trial: Trial, metrics: pd.DataFrame) -> pd.DataFrame:
    ends_ns = metrics["window_start_ns"] + (trial.chunk.settings.window_ns - trial.shift_ns)
    rows = metrics.assign(kind=Kind.METRIC, name=metrics["metric"], window_start_ns=ends_ns)
    if trial.spacing_ns is None:
        return rows[:0]
    return rows[rows["name"].isin(ERRORS) & (ends_ns % trial.spacing_ns == 0)]


def _all_but_errors(trial: Trial, results: Results, cpu_s: float) -> Iterator[pd.DataFrame]:
    yield results.estimates.assign(kind=Kind.ESTIMATE, name=results.estimates["parameter"])
    yield results.windows.assign(
        kind=Kind.USABLE, value=1.0 * (results.windows["status"] == Status.OK)
    )
    for der in trial.chunk.microgrid.core_ders():
        if reference := trial.references.get(der.name):
            rows = reference_metrics(der, reference, results.estimates, results.coefficients)
            yield rows.assign(kind=Kind.METRIC, name=rows["metric"])[rows["metric"].isin(LIKENESS)]
    costs = [("", "", cpu_s), *((*key, s) for key, s in results.cpu_s.items())]
    table = pd.DataFrame(costs, columns=["der", "method", "value"])
    yield table.assign(kind=Kind.CPU, window_start_ns=0)


@dataclass(frozen=True)
class Outcomes:
    """The folder of finished trials, from which a comparison resumes."""

    folder: Path

    def _path(self, trial: Trial) -> Path:
        return self.folder / f"{trial.key}.parquet"

    def has(self, trial: Trial) -> bool:
        return self._path(trial).exists()

    def store(self, trial: Trial, rows: pd.DataFrame) -> None:
        self.folder.mkdir(exist_ok=True)
        rows.to_parquet(draft := self.folder / "draft", index=False)
        draft.replace(self._path(trial))

    def read(self, trials: Sequence[Trial]) -> pd.DataFrame:
        parts = [pd.read_parquet(self._path(trial)) for trial in trials]
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_COLUMNS)
