"""A few numbers that say how well a candidate identified one DER over many windows.

A candidate is a method, or in a comparison a method with certain settings.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass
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
_TOTALS = ("validation_spans", "cpu_s")
# The median absolute deviation of a normal distribution, in standard deviations.
_MAD_PER_SIGMA = 0.6745
# A candidate may not shrink the spans that all are scored on below this share of the most.
_LEAST_COMMON_SHARE = 0.25
# The sensor's noise is in every error, so good models differ by less than this, and by chance.
_TIED_SHARE = 0.02

Candidate = TypeVar("Candidate", bound=Hashable)
Summary = dict[str, float]
# By parameter or metric: the times of its rows, and their values.
Columns = Mapping[str, tuple[IntArray, FloatArray]]


@dataclass(frozen=True)
class Showing:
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


def summarise(der: Der, showings: Mapping[Candidate, Showing]) -> dict[Candidate, Summary]:
    """Medians over the windows. Prediction errors are taken over the spans that all predicted.

    A candidate that predicted far too few has no say in those spans. It is scored on the ones
    among them that it has, and its `validation_spans` tell how many.
    """
    spans_ns = _common_spans(showings)
    return {
        candidate: {"usable_share": showing.usable_share}
        | _likeness(showing.metrics)
        | _parameters(der, showing.estimates)
        | _errors(showing, spans_ns)
        for candidate, showing in showings.items()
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


def _common_spans(showings: Mapping[Candidate, Showing]) -> IntArray:
    predicted = sorted(map(_predicted_ns, showings.values()), key=len, reverse=True)
    common_ns = predicted[0] if predicted else np.empty(0, np.int64)
    for spans_ns in predicted[1:]:
        shared_ns = np.intersect1d(common_ns, spans_ns)
        if len(shared_ns) >= _LEAST_COMMON_SHARE * len(predicted[0]):
            common_ns = shared_ns
    return common_ns


def _predicted_ns(showing: Showing) -> IntArray:
    return showing.metrics[ERRORS[0]][0] if ERRORS[0] in showing.metrics else np.empty(0, np.int64)


def _errors(showing: Showing, common_ns: IntArray) -> Summary:
    spans_ns = np.intersect1d(common_ns, _predicted_ns(showing))
    summary = {"validation_spans": float(len(spans_ns))}
    for prefix, columns in (("", showing.metrics), ("persistence_", showing.persistence)):
        for name in ERRORS:
            times_ns, errors_hz = columns.get(name, (spans_ns[:0], np.empty(0)))
            if len(errors_hz := errors_hz[np.isin(times_ns, spans_ns)]):
                # A diverged prediction has no error on record, and must not go unpunished.
                summary[prefix + name] = float(np.median(np.nan_to_num(errors_hz, nan=DIVERGED_HZ)))
    if persistence_hz := summary.get("persistence_free_run_rmse_hz"):
        summary["free_run_ratio"] = summary["free_run_rmse_hz"] / persistence_hz
    return summary


def over_ders(by_der: Sequence[Mapping[Candidate, Summary]]) -> dict[Candidate, Summary]:
    """Each candidate's summary over many DERs: medians, but for totals and the two means."""
    found = {}
    for candidate in by_der[0] if by_der else ():
        table = pd.DataFrame([summaries[candidate] for summaries in by_der])
        summary = table.median().to_dict() | table.filter(_TOTALS).sum().to_dict()
        summary["usable_share"] = table["usable_share"].mean()
        if "free_run_ratio" in summary:
            summary["free_run_ratio"] = _mean_ratio(by_der, candidate)
        found[candidate] = {key: float(value) for key, value in summary.items()}
    return found


def _mean_ratio(by_der: Sequence[Mapping[Candidate, Summary]], candidate: Candidate) -> float:
    """The geometric mean. On spans that only others predicted, it is no better than persistence."""
    logs = []
    for summaries in by_der:
        if most := max(each["validation_spans"] for each in summaries.values()):
            own = summaries[candidate]
            log = np.log(max(own.get("free_run_ratio", 1.0), np.finfo(float).eps))
            logs.append(max(log, log * own["validation_spans"] / most))
    return float(np.exp(np.mean(logs)))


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
