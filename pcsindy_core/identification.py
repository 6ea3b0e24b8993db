"""Identifies every converter of a microgrid in every window, by each method."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pcsindy_core.assessment.examination import evidence_rows, usable_segments
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.devices import device_for
from pcsindy_core.devices.base import Device
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.law import Values
from pcsindy_core.estimators.intuitive import run_intuitive
from pcsindy_core.estimators.noise_aware import Verdict
from pcsindy_core.estimators.stlsq import fit_stlsq
from pcsindy_core.prediction import score_predictions
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.results import (
    COLUMNS,
    INTUITIVE,
    METHODS,
    NOISE_AWARE,
    PERSISTENCE,
    STLSQ,
    Columns,
    Results,
    Status,
    stack_columns,
)
from pcsindy_core.signals import NS_PER_S, BoolArray, Der, FloatArray, IntArray, Signals, WindowPlan
from pcsindy_core.window_verdicts import WindowJudge

# Bounds the memory of one pass, however many windows there are.
PASS_FRAMES = 200_000

Rows = tuple[str, dict[str, Any]]
# By parameter, (value or standard error, window); NaN where the parameter is left out.
Pairs = Mapping[str, FloatArray]


class _Tables:
    """Gathers rows, and the CPU time that each DER and method takes."""

    def __init__(self) -> None:
        self.parts: dict[str, list[Columns]] = {table: [] for table in COLUMNS}
        self.cpu_s: dict[tuple[str, str], float] = defaultdict(float)

    def add(self, der: Der, method: str, rows: Iterator[Rows]) -> None:
        with self.timing([der], method):
            for table, part in rows:
                self.parts[table].append(part | {"der": der.name})

    @contextmanager
    def timing(self, ders: Sequence[Der], method: str) -> Iterator[None]:
        started_s = time.thread_time()
        yield
        spent_s = time.thread_time() - started_s
        for der in ders:
            self.cpu_s[der.name, method] += spent_s / len(ders)

    def results(self) -> Results:
        tables = {table: stack_columns(table, rows) for table, rows in self.parts.items()}
        tables["windows"] = tables["windows"].sort_values(
            "window_start_ns", kind="stable", ignore_index=True
        )
        return Results(**tables, cpu_s=dict(self.cpu_s))


def identify_microgrid(
    ders: Sequence[Der],
    signals: Mapping[str, Signals],
    plan: WindowPlan,
    rejections: Mapping[str, Mapping[int, Reason]],
    methods: Collection[str] = METHODS,
    intuitive_every: int = 1,
    settled: Mapping[str, Mapping[int, Verdict]] | None = None,
) -> Results:
    """`rejections` gives, by DER and window start, why a window's data must not be used.

    `signals` and `rejections` must cover `context_span_ns` of the plan, as far as data exist.
    The status always comes from `pcsindy`, and only ok windows have estimates.
    Windows whose verdicts are `settled` are not judged again, and yield no evidence.
    """
    tables = _Tables()
    for der in ders:
        rejected, known = rejections.get(der.name, {}), (settled or {}).get(der.name, {})
        _identify_der(tables, der, signals.get(der.name), plan, rejected, known, methods)
    if INTUITIVE in methods:
        windows = stack_columns("windows", tables.parts["windows"])
        _intuitive(tables, ders, signals, plan, windows, intuitive_every)
    return tables.results()


def add_methods(
    ders: Sequence[Der],
    signals: Mapping[str, Signals],
    plan: WindowPlan,
    windows: pd.DataFrame,
    estimates: pd.DataFrame,
    methods: Collection[str],
    intuitive_every: int = 1,
) -> Results:
    """The rows of further methods, given the `windows` and `estimates` that `pcsindy` gave."""
    tables = _Tables()
    estimates = estimates[estimates["method"] == NOISE_AWARE]
    for der in (der for der in ders if der.name in signals and STLSQ in methods):
        own = estimates[estimates["der"] == der.name]
        given = own.pivot_table("value", "window_start_ns", "parameter")
        starts_ns = np.intersect1d(given.index, plan.starts_ns)
        for batch_ns, spans, frames in _batches(signals[der.name], starts_ns, plan):
            pairs = {name: np.array([given[name][batch_ns]] * 2) for name in given.columns}
            data = (device_for(der), batch_ns, spans, frames, signals[der.name].rate_hz)
            tables.add(der, STLSQ, _model_rows(*data, pairs, STLSQ, with_persistence=False))
    if INTUITIVE in methods:
        _intuitive(tables, ders, signals, plan, windows, intuitive_every)
    return tables.results()


def _batches(
    signals: Signals, starts_ns: IntArray, plan: WindowPlan
) -> Iterator[tuple[IntArray, Values, int]]:
    """Windows' starts, their channels with the span that follows, and a window's frames."""
    frames = signals.frames_in(plan.window_s)
    size = max(1, PASS_FRAMES // frames)
    for batch_ns in (starts_ns[at : at + size] for at in range(0, len(starts_ns), size)):
        yield batch_ns, signals.cut(batch_ns, plan.window_s + plan.validation_s), frames


def _identify_der(
    tables: _Tables,
    der: Der,
    signals: Signals | None,
    plan: WindowPlan,
    rejected: Mapping[int, Reason],
    settled: Mapping[int, Verdict],
    methods: Collection[str],
) -> None:
    if signals is None or not signals.frame_count:
        empty = Reason(Code.NO_DATA, "no data: no frames")
        rejected = dict.fromkeys(plan.starts_ns.tolist(), empty) | dict(rejected)
    is_rejected = np.isin(plan.starts_ns, list(rejected))
    bad_ns = plan.starts_ns[is_rejected]
    bad = _windows(bad_ns, [Verdict.refusal(Status.BAD_DATA, rejected[t]) for t in bad_ns])
    tables.add(der, NOISE_AWARE, iter([("windows", bad)]))
    if signals is None or not signals.frame_count:
        return

    judge = WindowJudge(device_for(der), signals)
    evidence: list[tuple[object, ...]] = []
    unsettled = replace(plan, starts_ns=np.setdiff1d(plan.starts_ns, np.fromiter(settled, int)))
    segments, learnt_until_ns = usable_segments(signals, unsettled, rejected), -(2**63)
    batch_size = max(1, int(PASS_FRAMES * NS_PER_S / (SEGMENT_NS * signals.rate_hz)))

    def learn(until_ns: int) -> None:
        nonlocal learnt_until_ns
        while learnt_until_ns < until_ns and (batch := list(islice(segments, batch_size))):
            judge.learn(batch)
            evidence.extend(row for segment in batch for row in evidence_rows(der, segment))
            learnt_until_ns = batch[-1].start_ns + SEGMENT_NS

    for batch_ns, spans, frames in _batches(signals, plan.starts_ns[~is_rejected], plan):
        with tables.timing([der], NOISE_AWARE):
            judge.forget_before(int(batch_ns[0]))
            learn(int(batch_ns[-1]) + round(plan.window_s * NS_PER_S))
            verdicts = _verdicts(judge, batch_ns, spans, frames, settled)
        rows = [("windows", _windows(batch_ns, verdicts)), ("noise", _noise(batch_ns, verdicts))]
        tables.add(der, NOISE_AWARE, iter(rows))
        if ok := [row for row, v in enumerate(verdicts) if v.status == Status.OK and v.parameters]:
            spans = {name: values[ok] for name, values in spans.items()}
            data = (judge.device, batch_ns[ok], spans, frames, signals.rate_hz)
            pairs = _pairs([verdicts[row] for row in ok])
            own = [method for method in (NOISE_AWARE, STLSQ) if method in methods]
            for place, method in enumerate(own):
                tables.add(
                    der, method, _model_rows(*data, pairs, method, with_persistence=not place)
                )
            if not own:
                tables.add(der, INTUITIVE, _metric_rows(*data, {}, with_persistence=True))
    with tables.timing([der], NOISE_AWARE):
        learn(2**63)
    tables.add(der, NOISE_AWARE, iter([("evidence", _columns("evidence", evidence))]))


def _verdicts(
    judge: WindowJudge,
    starts_ns: IntArray,
    spans: Values,
    frames: int,
    settled: Mapping[int, Verdict],
) -> list[Verdict]:
    is_new = np.array([start_ns not in settled for start_ns in starts_ns.tolist()])
    new_rows = slice(None) if is_new.all() else is_new
    windows = {name: rows[new_rows, :frames] for name, rows in spans.items()}
    new = iter(judge.judge(starts_ns[is_new], windows) if is_new.any() else ())
    return [settled.get(start_ns) or next(new) for start_ns in starts_ns.tolist()]


def _model_rows(
    device: Device,
    starts_ns: IntArray,
    spans: Values,
    frames: int,
    rate_hz: float,
    pairs: Pairs,
    method: str,
    with_persistence: bool,
) -> Iterator[Rows]:
    """`pairs` are the estimates of `pcsindy`."""
    if method == STLSQ:
        xi = fit_stlsq(device, {name: rows[:, :frames] for name, rows in spans.items()}, rate_hz)
        values = device.parameters_from_xi(xi)
        with np.errstate(divide="ignore"):
            values |= device.derived(values)
        # Least squares gives a number for anything; keep to what the data can determine.
        pairs = {
            name: np.array([value + 0 * pairs[name][0], np.full(len(value), np.nan)])
            for name, value in values.items()
            if name in pairs
        }
    else:
        xi = device.xi({name: pair[0] for name, pair in pairs.items()})
    yield "estimates", _estimates(starts_ns, method, pairs)
    rows = _long(starts_ns, xi, term=device.terms, equation=device.equations)
    yield "coefficients", rows | {"method": method}
    droops = pairs[DROOP][0] if DROOP in pairs else None
    yield from _metric_rows(
        device, starts_ns, spans, frames, rate_hz, {method: xi}, with_persistence, droops
    )


def _metric_rows(
    device: Device,
    starts_ns: IntArray,
    spans: Values,
    frames: int,
    rate_hz: float,
    xis: Mapping[str, FloatArray],
    with_persistence: bool,
    droops_rad_s_per_pu: FloatArray | None = None,
) -> Iterator[Rows]:
    scores = score_predictions(device, xis, spans, frames, rate_hz, droops_rad_s_per_pu)
    for method, errors in scores.items():
        if method != PERSISTENCE or with_persistence:
            # A diverged prediction keeps its rows, with null for its errors.
            table = np.stack(list(errors.values()), axis=1)
            scored = np.broadcast_to(~np.isnan(errors["diverged"])[:, None], table.shape)
            rows = _long(starts_ns, table, scored, metric=list(errors))
            yield "metrics", rows | {"method": method, "equation": "frequency"}


def _pairs(verdicts: Sequence[Verdict]) -> Pairs:
    def pair(name: str) -> FloatArray:
        found = (verdict.parameters.get(name) for verdict in verdicts)
        return np.array([(e.value, e.std_error) if e else (np.nan, np.nan) for e in found]).T

    names = dict.fromkeys(name for verdict in verdicts for name in verdict.parameters)
    return {name: pair(name) for name in names}


def _long(
    starts_ns: IntArray, values: FloatArray, kept: BoolArray | None = None, **labels: Sequence[str]
) -> dict[str, Any]:
    """A row for each kept value of a (window, *labels) array; by default the finite ones."""
    places = np.nonzero(np.isfinite(values) if kept is None else kept)
    axes = zip(labels.items(), places[1:], strict=True)
    named = {name: np.array(texts, object)[place] for (name, texts), place in axes}
    return {"window_start_ns": starts_ns[places[0]], **named, "value": values[places]}


def _estimates(starts_ns: IntArray, method: str, pairs: Pairs) -> dict[str, Any]:
    values, errors = np.stack(list(pairs.values()), axis=2)
    rows = _long(starts_ns, values, parameter=list(pairs))
    return rows | {"method": method, "std_error": errors[np.isfinite(values)]}


def _windows(starts_ns: IntArray, verdicts: Sequence[Verdict]) -> dict[str, Any]:
    rows = [
        (start_ns, str(one.status), one.reason, str(one.code), one.mode and str(one.mode))
        for start_ns, one in zip(starts_ns, verdicts, strict=True)
    ]
    return _columns("windows", rows)


def _noise(starts_ns: IntArray, verdicts: Sequence[Verdict]) -> dict[str, Any]:
    rows = [
        (start_ns, channel, level.value, level.std_error, level.floor, level.signal)
        for start_ns, verdict in zip(starts_ns, verdicts, strict=True)
        for channel, level in verdict.noise.items()
    ]
    return _columns("noise", rows)


def _columns(table: str, rows: Sequence[tuple[object, ...]]) -> dict[str, Any]:
    """From rows that lack the first column, the DER."""
    return {name: [row[at] for row in rows] for at, name in enumerate(list(COLUMNS[table])[1:])}


def _intuitive(
    tables: _Tables,
    ders: Sequence[Der],
    signals: Mapping[str, Signals],
    plan: WindowPlan,
    windows: pd.DataFrame,
    every: int,
) -> None:
    # Counted from the epoch, so that a rerun in other chunks picks the same windows.
    step_ns = round((plan.step_s or plan.window_s) * NS_PER_S)
    starts_ns = plan.starts_ns[plan.starts_ns // step_ns % every == 0]
    good = windows[windows["status"] != Status.BAD_DATA]
    usable = {
        d.name: np.isin(starts_ns, good["window_start_ns"][good["der"] == d.name]) for d in ders
    }
    with tables.timing(ders, INTUITIVE):
        rows = run_intuitive(ders, signals, starts_ns, plan.window_s, plan.validation_s, usable)
    for table, part in zip(("coefficients", "metrics"), rows, strict=True):
        tables.parts[table].append(dict(part))
