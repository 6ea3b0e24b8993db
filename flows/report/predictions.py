"""Replays one window's predictions, since the warehouse keeps their errors but not their curves."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from data_contracts.archive.measurements import Recording
from data_contracts.contracts import check_windows
from data_contracts.fleet import Fleet, Microgrid
from data_contracts.fleet.contracts import contracts_of
from flows.report.charts import MEASURED
from flows.warehouse.output.report_queries import Row
from pcsindy_core.devices import device_for
from pcsindy_core.estimators import intuitive
from pcsindy_core.prediction import LEAD_S, measured_frequency_hz, persistence_hz, predict_hz
from pcsindy_core.results import INTUITIVE, NOISE_AWARE, PERSISTENCE, STLSQ
from pcsindy_core.signals import Der, FloatArray, Signals, WindowPlan


@dataclass(frozen=True)
class Replay:
    """A DER's frequency in Hz after one window: `measured`, and as each method predicted it."""

    rate_hz: float
    one_step: dict[str, FloatArray]
    free_run: dict[str, FloatArray]


def replay_windows(
    fleet: Fleet,
    microgrid: Microgrid,
    coefficients: list[Row],
    recordings: Mapping[int, Mapping[str, Recording]],
) -> dict[str, Replay]:
    """By DER, except those whose measurements have passed their retention."""
    replays: dict[str, Replay] = {}
    ders = microgrid.core_ders()
    for start_ns, recorded in recordings.items():
        plan = WindowPlan(np.array([start_ns]), fleet.window_s, fleet.validation_s)
        present = [d for d in ders if d.name in recorded and recorded[d.name].signals.frame_count]
        if not present:
            continue
        check = check_windows(present, recorded, plan, contracts_of(microgrid))
        found = {}
        for der in present:
            own = [
                r for r in coefficients if (r["der"], r["window_start_ns"]) == (der.name, start_ns)
            ]
            if own and (physical := _physical(der, check.signals[der.name], own, plan)):
                found[der.name] = physical
        if INTUITIVE in fleet.methods:
            usable = {d.name: np.array([not check.rejections.get(d.name)]) for d in present}
            _add_intuitive(found, present, check.signals, usable, plan)
        replays |= found
    return replays


def _physical(der: Der, signals: Signals, rows: list[Row], plan: WindowPlan) -> Replay | None:
    device, rate_hz = device_for(der), signals.rate_hz
    lead = round(min(LEAD_S, plan.window_s) * rate_hz)
    first = round(plan.window_s * rate_hz) - lead
    whole = signals.cut(plan.starts_ns, plan.window_s + plan.validation_s)
    channels = {name: values[:, first:] for name, values in whole.items()}
    measured_hz = measured_frequency_hz(device, channels, rate_hz)
    if measured_hz is None or np.isnan(measured_hz[0, lead:]).all():
        return None
    curves = {MEASURED: (measured_hz, measured_hz), PERSISTENCE: persistence_hz(measured_hz, lead)}
    for method in (STLSQ, NOISE_AWARE):
        own = {(r["term"], r["equation"]): r["value"] for r in rows if r["method"] == method}
        xi = np.array([[own.get((t, e)) for e in device.equations] for t in device.terms], float)
        if np.isfinite(xi).all():
            curves[method] = predict_hz(device, xi[None], channels, rate_hz, lead)
    one_step, free_run = (
        {name: pair[i][0, lead:] for name, pair in curves.items()} for i in (0, 1)
    )
    return Replay(rate_hz, one_step, free_run)


def _add_intuitive(
    replays: Mapping[str, Replay],
    ders: list[Der],
    signals: Mapping[str, Signals],
    usable: Mapping[str, np.ndarray],
    plan: WindowPlan,
) -> None:
    """Fits the benchmark again: only its largest coefficients are stored."""
    for group in intuitive.groups(ders, signals):
        if any(der.name in replays for der in group):
            fit = intuitive.fit_group(
                group, signals, plan.starts_ns, plan.window_s, plan.validation_s, usable
            )
            for name, (one_step, free_run) in fit.predict_hz().items():
                if name in replays:
                    replays[name].one_step[INTUITIVE] = one_step[0]
                    replays[name].free_run[INTUITIVE] = free_run[0]
