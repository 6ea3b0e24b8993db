"""A few numbers that say how well a candidate identified one DER over many windows.

A candidate is a method, or in a comparison a method with certain settings.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import reduce
from typing import TypeVar

import numpy as np
import pandas as pd

from pcsindy_core.assessment.records import SettingVerdict
from pcsindy_core.devices import device_for
from pcsindy_core.devices.wording import parameters_of
from pcsindy_core.prediction import DIVERGED_HZ
from pcsindy_core.signals import Der, FloatArray, IntArray

ERRORS = ("one_step_rmse_hz", "free_run_rmse_hz")
LIKENESS = ("correlation", "norm_ratio")
# The rows of `metrics` that a summary reads.
METRICS = (*LIKENESS, *ERRORS)
# The median absolute deviation of a normal distribution, in standard deviations.
_MAD_PER_SIGMA = 0.6745
# The sensor's noise is in every error, so good models differ by less than this, and by chance.
_TIED_SHARE = 0.02

Candidate = TypeVar("Candidate", bound=Hashable)
Summary = dict[str, float]
# By parameter or metric: the times of its rows, and their values.
Columns = Mapping[str, tuple[IntArray, FloatArray]]


@dataclass(frozen=True)
class CandidateResults:
    """A candidate's results. Its errors' times must name the span that was predicted."""

    usable_share: float
    estimates: Columns
    metrics: Columns
    persistence: Columns


def verdict_row(verdict: SettingVerdict) -> dict[str, object]:
    """A verdict as a row of the table `verdicts`."""
    code = verdict.reason_code
    return asdict(verdict) | {
        "outcome": verdict.outcome.value,
        "reason_code": code and code.value,
        "more_data_help": code and code.more_data_help,
    }


def columns_of(rows: pd.DataFrame, *keys: str) -> dict[tuple, dict[str, tuple]]:
    """Long rows with `name`, `window_start_ns` and `value`, as `Columns` for each of the keys."""
    times_ns, values = rows["window_start_ns"].to_numpy(), rows["value"].to_numpy(float)
    found: dict[tuple, dict[str, tuple]] = {}
    for key, at in rows.groupby([*keys, "name"], observed=True).indices.items():
        found.setdefault(key[:-1], {})[key[-1]] = times_ns[at], values[at]
    return found


def summarise(
    der: Der, by_candidate: Mapping[Candidate, CandidateResults]
) -> dict[Candidate, Summary]:
    """Medians over the windows. Prediction errors are taken over the spans that all predicted.

    A candidate that predicted none has no errors, and no say in those spans.
    """
    spans_ns = _common_spans(by_candidate)
    return {
        candidate: {"usable_share": results.usable_share}
        | _likeness(results.metrics)
        | _parameters(der, results.estimates)
        | _errors(results, spans_ns)
        for candidate, results in by_candidate.items()
    }


def _likeness(metrics: Columns) -> Summary:
    names = [name for name in LIKENESS if name in metrics]
    return {f"median_{name}": float(np.median(metrics[name][1])) for name in names}


def _parameters(der: Der, estimates: Columns) -> Summary:
    declared = {name: np.array(value) for name, value in der.nameplate.items()}
    with np.errstate(divide="ignore"):
        declared |= device_for(der).derived(declared)
    summary = {}
    for name in sorted(estimates.keys() & parameters_of(der).keys()):
        values = estimates[name][1]
        centre = np.median(values)
        if len(values) > 1 and centre:
            spread = np.median(np.abs(values - centre)) / _MAD_PER_SIGMA
            summary[f"scatter_percent/{name}"] = float(100 * spread / abs(centre))
        if name in declared and np.isfinite(declared[name]) and declared[name]:
            error = np.median(np.abs(values / declared[name] - 1))
            summary[f"nameplate_error_percent/{name}"] = float(100 * error)
    return summary | _over_parameters(summary)


def _over_parameters(summary: Summary) -> Summary:
    """The median of each measure that is given by parameter."""
    found = {}
    for measure in ("scatter_percent", "nameplate_error_percent"):
        if values := [value for key, value in summary.items() if key.startswith(f"{measure}/")]:
            found[f"median_{measure}"] = float(np.median(values))
    return found


def _common_spans(by_candidate: Mapping[Candidate, CandidateResults]) -> IntArray:
    every = (own for each in by_candidate.values() for own in (each.metrics, each.persistence))
    predicted_ns = [own[ERRORS[0]][0] for own in every if ERRORS[0] in own]
    return reduce(np.intersect1d, predicted_ns) if predicted_ns else np.empty(0, np.int64)


def _errors(results: CandidateResults, spans_ns: IntArray) -> Summary:
    if ERRORS[0] not in results.metrics or not len(spans_ns):
        return {"validation_spans": 0.0}
    summary = {"validation_spans": float(len(spans_ns))}
    for prefix, columns in (("", results.metrics), ("persistence_", results.persistence)):
        for name in (name for name in ERRORS if name in columns):
            times_ns, errors_hz = columns[name]
            # A diverged prediction has no error on record, and must not go unpunished.
            errors_hz = np.nan_to_num(errors_hz[np.isin(times_ns, spans_ns)], nan=DIVERGED_HZ)
            summary[prefix + name] = float(np.median(errors_hz))
    if persistence_hz := summary.get("persistence_free_run_rmse_hz"):
        summary["free_run_ratio"] = summary["free_run_rmse_hz"] / persistence_hz
    return summary


def over_ders(by_der: Sequence[Mapping[Candidate, Summary]]) -> dict[Candidate, Summary]:
    """Each candidate's summary over many DERs.

    A measure is taken over the DERs on which every candidate has it, apart from the candidates
    that have it nowhere. It is the median, but `free_run_ratio` is the geometric mean, over
    `ranked_ders` and their `validation_spans`. `usable_share` and `cpu_s` cover all DERs.
    """
    candidates = dict.fromkeys(name for summaries in by_der for name in summaries)
    found: dict[Candidate, Summary] = {
        name: {"ranked_ders": 0.0, "validation_spans": 0.0} for name in candidates
    }
    keys = dict.fromkeys(key for der in by_der for summary in der.values() for key in summary)
    for key in (key for key in keys if key != "validation_spans"):
        having = [{name for name, own in der.items() if key in own} for der in by_der]
        rivals = set().union(*having)
        for name in rivals:
            needed = {name} if key in ("usable_share", "cpu_s") else rivals
            own = [der[name] for der, names in zip(by_der, having, strict=True) if needed <= names]
            if own:
                found[name] |= _combined(key, own)
    return found


def _combined(key: str, summaries: Sequence[Summary]) -> Summary:
    values = np.array([each[key] for each in summaries])
    if key != "free_run_ratio":
        total = values.sum() if key == "cpu_s" else np.median(values)
        return {key: float(values.mean() if key == "usable_share" else total)}
    return {
        key: float(np.exp(np.log(np.maximum(values, np.finfo(float).eps)).mean())),
        "ranked_ders": float(len(values)),
        "validation_spans": sum(each["validation_spans"] for each in summaries),
    }


def ranked(summaries: Mapping[Candidate, Summary]) -> list[Candidate]:
    """The best first: by prediction, which needs no truth, and in a tie by the parameters."""
    keys = ("median_nameplate_error_percent", "median_scatter_percent", "free_run_ratio")
    marks = {name: [each.get(key, np.inf) for key in keys] for name, each in summaries.items()}
    order = []
    while marks:
        limit = (1 + _TIED_SHARE) * min(ratio for *_, ratio in marks.values())
        order.append(
            min((name for name in marks if marks[name][-1] <= limit), key=marks.__getitem__)
        )
        del marks[order[-1]]
    return order
