"""The charts that are drawn from measurements: each DER's response, and one of its windows.

They cost several times as much as all the rest, so they are kept until they are old, or show
settings that no longer hold.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from data_contracts.contracts import check_windows
from data_contracts.fleet import Fleet, Microgrid
from data_contracts.fleet.contracts import contracts_of
from flows.report import charts
from flows.report.history import shown_method
from flows.report.laws import NO_LAW, frequency_row
from flows.report.predictions import Replay, replay_windows
from flows.report.rendering import render
from flows.report.settings import Settings
from flows.report.tally import Tally
from flows.warehouse.archive.measurements import load_recordings
from flows.warehouse.database.connection import Warehouse
from flows.warehouse.output.report_queries import Row, prediction_errors, rows_at
from pcsindy_core.devices import device_for
from pcsindy_core.devices.grid_support import FUNCTIONS
from pcsindy_core.prediction import lead_frames, measured_frequency_hz, predict_hz
from pcsindy_core.response import Response, predict_response
from pcsindy_core.results import METHODS, PERSISTENCE
from pcsindy_core.signals import NS_PER_S, Signals, WindowPlan

# Prediction errors are summarised over this many steps, up to each DER's last usable window.
RECENT_STEPS = 360
# Each span is read for the whole microgrid, and every DER may need another.
MOST_SPANS = 12
# A response shows about as many frames as a chart has pixels, within these limits.
RESPONSE_FRAMES, SHORTEST_RESPONSE_S, LONGEST_RESPONSE_S = 1200, 5, 120
_LEAST_MOVE = 0.02
_NOT_SHOWN = {name for function in FUNCTIONS.values() for name in function.parameters}


def are_current(
    samples: dict[str, Any] | None, settings: Iterable[Settings], tally: Tally, max_age_ns: int
) -> bool:
    return (
        samples is not None
        and tally.timeline.last_ns - samples["last_ns"] <= max_age_ns
        and all(_still_holds(samples["ders"][one.der.name], one, tally) for one in settings)
    )


def _still_holds(sample: Row, settings: Settings, tally: Tally) -> bool:
    drawn, present = sample["basis"], _basis(settings)
    if tally.last_usable(settings.der.name) and not sample["window"]:
        return False
    return drawn.keys() == present.keys() and all(
        (row["law"], row["span_start_ns"]) == (drawn[name]["law"], drawn[name]["span_start_ns"])
        and abs(row["value"] - drawn[name]["value"])
        <= max(_LEAST_MOVE * abs(row["value"]), row["std_error"])
        for name, row in present.items()
    )


def _basis(settings: Settings) -> dict[str, Row]:
    return {name: row for name, row in settings.present.items() if name not in _NOT_SHOWN}


def draw_samples(
    warehouse: Warehouse, fleet: Fleet, microgrid: Microgrid, settings: list[Settings], tally: Tally
) -> dict[str, Any]:
    """Plain data: by DER, its `response` as HTML and its `window`, each None if it has none."""
    responses = _responses(warehouse, fleet, microgrid, settings)
    windows = _windows(warehouse, fleet, microgrid, tally)
    ders = {
        name: {"basis": _basis(one), "response": responses.get(name), "window": windows.get(name)}
        for one in settings
        for name in [one.der.name]
    }
    return {"last_ns": tally.timeline.last_ns, "ders": ders}


def _commonest(time_by_der: Mapping[str, int]) -> list[int]:
    times_ns = list(time_by_der.values())
    return sorted(set(times_ns), key=lambda t: (times_ns.count(t), t), reverse=True)[:MOST_SPANS]


def _responses(
    warehouse: Warehouse, fleet: Fleet, microgrid: Microgrid, settings: list[Settings]
) -> dict[str, str]:
    """By DER, the end of its present assessment as measured, and as its law predicts it."""
    rows = {
        one.der.name: row
        for one in settings
        if (row := frequency_row(one)) and row["law"] != NO_LAW
    }
    no_windows = WindowPlan(np.array([], np.int64), fleet.window_s, fleet.validation_s)
    found = {}
    for end_ns in _commonest({name: row["span_end_ns"] for name, row in rows.items()}):
        with warehouse.read() as connection:
            first_ns = end_ns - LONGEST_RESPONSE_S * NS_PER_S
            recordings = load_recordings(connection, microgrid, first_ns, end_ns)
        for one in settings:
            name, row = one.der.name, rows.get(one.der.name)
            if not row or row["span_end_ns"] != end_ns or name not in recordings:
                continue
            if recordings[name].signals.frame_count:
                check = check_windows([one.der], recordings, no_windows, contracts_of(microgrid))
                if html := _response(one, _last_part(check.signals[name], row)):
                    found[name] = html
    return found


def _last_part(signals: Signals, assessment: Row) -> Signals:
    bounds_ns = np.array([assessment["span_start_ns"], assessment["span_end_ns"]])
    since, end = signals.first_frames(bounds_ns).clip(0, signals.frame_count).tolist()
    first = max(since, end - max(RESPONSE_FRAMES, round(SHORTEST_RESPONSE_S * signals.rate_hz)))
    return Signals(
        signals.start_ns + round(first * NS_PER_S / signals.rate_hz),
        signals.rate_hz,
        {name: values[first:end] for name, values in signals.channels.items()},
        signals.clocks,
    )


def _response(settings: Settings, signals: Signals) -> str | None:
    if coefficients := settings.coefficients():
        response = predict_response(settings.der, coefficients, signals)
    else:
        response = _free_run(settings, signals)
    if response is None or np.isnan(response.measured_hz).all():
        return None
    error_hz = response.predicted_hz - response.measured_hz
    return render(
        "response.html",
        chart=charts.response_chart(signals.rate_hz, *response),
        start_ns=signals.start_ns,
        from_power=bool(coefficients),
        has_setpoint="power_setpoint" in signals.channels,
        error_hz=math.sqrt(np.mean(error_hz[~np.isnan(response.measured_hz)] ** 2)),
        spread_hz=float(np.nanstd(response.measured_hz)),
    )


def _free_run(settings: Settings, signals: Signals) -> Response | None:
    """By the paper's equations, which are a PLL's whole law."""
    device, rate_hz = device_for(settings.der), signals.rate_hz
    windows = {name: values[None] for name, values in signals.channels.items()}
    measured_hz, xi = measured_frequency_hz(device, windows, rate_hz), device.xi(settings.values)
    if measured_hz is None or np.isnan(xi).any():
        return None
    lead = lead_frames(rate_hz, signals.frame_count)
    return Response(measured_hz[0], predict_hz(device, xi[None], windows, rate_hz, lead)[1][0])


def _windows(
    warehouse: Warehouse, fleet: Fleet, microgrid: Microgrid, tally: Tally
) -> dict[str, Row]:
    """By DER, its last window with frames after it to score predictions on, or else its last."""
    usable = {der.name: last for der in microgrid.ders if (last := tally.last_usable(der.name))}
    if not usable:
        return {}
    recent_ns = RECENT_STEPS * tally.timeline.step_ns
    span_ns = round((fleet.window_s + fleet.validation_s) * NS_PER_S)
    with warehouse.read() as connection:
        since_ns = {name: last.start_ns - recent_ns for name, last in usable.items()}
        errors = prediction_errors(connection, microgrid.name, since_ns)
        scored_ns = {row["der"]: row["last_ns"] for row in errors if row["method"] == PERSISTENCE}
        starts_ns = {name: last.start_ns for name, last in usable.items()} | scored_ns
        estimates = rows_at(connection, "estimates", microgrid.name, starts_ns)
        coefficients = rows_at(connection, "coefficients", microgrid.name, scored_ns)
        recordings = {
            start_ns: load_recordings(connection, microgrid, start_ns, start_ns + span_ns)
            for start_ns in _commonest(scored_ns)
        }
    replays = replay_windows(fleet, microgrid, coefficients, recordings)
    return {
        name: {
            "start_ns": start_ns,
            "estimates": {
                row["parameter"]: [row["value"], row["std_error"]]
                for row in estimates
                if (row["der"], row["method"]) == (name, shown_method(fleet))
                and row["value"] is not None
            },
            "predictions": _predictions(replays.get(name), [e for e in errors if e["der"] == name]),
        }
        for name, start_ns in starts_ns.items()
    }


def _predictions(replay: Replay | None, errors: list[Row]) -> str:
    by_method = {row["method"]: row for row in errors}
    drawn = {}
    if replay:
        drawn = {
            "Free run": charts.frequency_chart(replay.rate_hz, replay.free_run),
            "One step ahead": charts.frequency_chart(replay.rate_hz, replay.one_step),
        }
    rows = [by_method[method] for method in (*METHODS, PERSISTENCE) if method in by_method]
    return render("predictions.html", charts=drawn, errors=rows) if rows else ""
