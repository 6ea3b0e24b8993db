"""Judges stored events, and checks each site's worst single loss."""

import math
from collections.abc import Iterator
from dataclasses import asdict

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Fleet, Microgrid
from flows.warehouse.drift.baselines import Row
from flows.warehouse.events import storing
from flows.warehouse.island.reading import read_island
from pcsindy_core.events.judgement import Judgement, judge_event, worst_loss
from pcsindy_core.events.records import Event, EventKind
from pcsindy_core.events.traces import Traces, traces_of
from pcsindy_core.island.prediction import Forecast
from pcsindy_core.results import NOISE_AWARE
from pcsindy_core.signals import FloatArray

# What the report draws, in seconds from an event's start.
DRAWN_S = (-15.0, 60.0)


def judge_stored(
    connection: DuckDBPyConnection, fleet: Fleet, microgrid: Microgrid, event_id: str, event: Event
) -> tuple[dict[str, list[Row]], Row]:
    """The arguments of `store_judgement`."""
    then = microgrid.at(event.start_ns)
    frames = storing.load_frames(connection, then, event_id)
    signals = {n: frames[n] for n in storing.ders_in_service(microgrid, event.start_ns) & {*frames}}
    traces = traces_of(then.core_ders(), {d.name: d.base_power_mva for d in then.ders}, signals)
    found = Judgement()
    if traces and event.kind is not EventKind.OSCILLATION:
        baselines = storing.baselines_at(connection, microgrid.name, event.start_ns)
        island = read_island(connection, microgrid, event.start_ns)
        found = judge_event(
            event, traces, signals, baselines, island, fleet.methods, fleet.window_s
        )
    bases_mva = {unit.der.name: unit.base_mva for unit in traces.units} if traces else {}
    responses = [
        {key: value for key, value in vars(one).items() if key != "expected_pu"}
        | {"der": der, "score": one.score, "delivered_kw": 1000 * bases_mva[der] * one.delivered}
        | {"reference": None if math.isnan(one.expected) else found.references[der]}
        for der, one in found.responses.items()
    ]
    playbacks = [
        {key: value for key, value in asdict(one).items() if key != "power_pu"}
        | {"der": der, "method": method}
        for (der, method), one in found.playbacks.items()
    ]
    curves = list(_curves(traces, event, found)) if traces else []
    forecast = found.forecast
    prediction = {
        "step_mw": forecast and forecast.step_mw,
        "prediction_reason": (forecast and forecast.reason) or None,
        **_extreme("predicted", forecast),
    }
    return {"responses": responses, "playbacks": playbacks, "event_curves": curves}, prediction


def _curves(traces: Traces, event: Event, found: Judgement) -> Iterator[Row]:
    onset = traces.sample_at(event.start_ns)
    first = max(onset - max(traces.samples(-DRAWN_S[0]), 3), 0)
    drawn = slice(first, onset + max(traces.samples(DRAWN_S[1]), 4))
    curves: dict[tuple[str | None, str], FloatArray | None] = {}
    curves[None, "frequency"] = traces.frequency_hz
    for unit in traces.units:
        name = unit.der.name
        response, played = found.responses.get(name), found.playbacks.get((name, NOISE_AWARE))
        curves[name, "measured"] = unit.channels.get("active_power")
        curves[name, "expected"] = response.expected_pu if response else None
        curves[name, "played_back"] = played.power_pu if played else None
    grid = {"start_ns": traces.time_ns(first), "step_s": traces.step_s}
    for (der, curve), values in curves.items():
        if values is not None:
            yield {"der": der, "curve": curve, "samples": values[drawn], **grid}


def check_worst_loss(connection: DuckDBPyConnection, microgrid: Microgrid) -> Row | None:
    """A row of `shedding_checks`, or None if no unit is known to give power."""
    island = read_island(connection, microgrid)
    if island.time_ns is None or not (forecast := worst_loss(island)):
        return None
    extreme = _extreme("extreme", forecast)
    return extreme | {
        "der": forecast.trip,
        "time_ns": island.time_ns,
        "step_mw": forecast.step_mw,
        "load_shedding_hz": microgrid.load_shedding_hz,
        "margin_hz": extreme["extreme_hz"] - (microgrid.load_shedding_hz or math.nan),
        "is_lost": bool(forecast.reason_code and forecast.reason_code.is_collapse),
        "reason_code": forecast.reason_code and forecast.reason_code.value,
        "reason": forecast.reason,
    }


def _extreme(prefix: str, forecast: Forecast | None) -> Row:
    values = (forecast and forecast.extreme_hz) or (math.nan,) * 3
    return {f"{prefix}{end}_hz": x for end, x in zip(("", "_low", "_high"), values, strict=True)}
