"""All that is made of one event: responses, playbacks, and what had been predicted for it."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.grid_support import FREQUENCY_WATT
from pcsindy_core.errors import UsageError
from pcsindy_core.events.playback import Playback, play_benchmark, play_law
from pcsindy_core.events.records import Event, EventKind
from pcsindy_core.events.responses import Outcome, Response, has_droop, score_response
from pcsindy_core.events.traces import Traces, before, mean
from pcsindy_core.island.prediction import Forecast, predict
from pcsindy_core.island.units import Island
from pcsindy_core.results import INTUITIVE, NOISE_AWARE, Mode
from pcsindy_core.signals import Der, Signals

# An island's units take a step of load at once. By then their swings against each other cancel.
STEP_S = (0.3, 1.5)
# Outside a linear law, so they say nothing of it.
_NOT_PLAYED = (Outcome.TRIPPED, Outcome.AT_LIMIT, Outcome.OFF)
_TRANSFERS = (EventKind.ISLANDING, EventKind.RECONNECTION)
MOST_LOSSES_TRIED = 3


@dataclass(frozen=True)
class Judgement:
    """By DER, and `playbacks` by DER and method. `references` say whose droop was expected."""

    responses: Mapping[str, Response] = field(default_factory=dict)
    references: Mapping[str, str] = field(default_factory=dict)
    playbacks: Mapping[tuple[str, str], Playback] = field(default_factory=dict)
    forecast: Forecast | None = None


def judge_event(
    event: Event,
    traces: Traces,
    signals: Mapping[str, Signals],
    baselines: Mapping[str, Mapping[str, float]],
    island: Island,
    methods: Collection[str],
    window_s: float,
) -> Judgement:
    """`baselines` are by DER. They and `island` are as they were known before the event."""
    responses, references = {}, {}
    playbacks: dict[tuple[str, str], Playback] = {}
    known = {unit.name: unit for unit in island.units}
    for unit in (unit for unit in traces.units if unit.der.name in known):
        name, then = unit.der.name, known[unit.der.name]
        baseline = baselines.get(name, {})
        settings = {**baseline, **unit.der.nameplate}
        references[name] = "nameplate" if has_droop(unit.der.nameplate) else "baseline"
        # Each setting belongs to one mode, and a transfer changes the mode.
        if then.mode is Mode.FOLLOWING or event.kind in _TRANSFERS:
            settings.pop(DROOP, None)
        if not unit.der.functions.get(FREQUENCY_WATT.name, True):
            settings = {key: value for key, value in settings.items() if key == DROOP}
        is_shown = FREQUENCY_WATT.sides[1].slope in baseline
        response = responses[name] = score_response(traces, unit, event, settings, is_shown)
        is_played = response.outcome not in _NOT_PLAYED and event.kind not in _TRANSFERS
        if is_played and then.law and then.is_proven:
            played = play_law(traces, unit, event.start_ns, then.law, then.is_forming)
            playbacks |= {(name, NOISE_AWARE): played} if played else {}
    if INTUITIVE in methods and event.kind not in _TRANSFERS:
        ders = _running(traces, responses)
        generic = play_benchmark(ders, signals, event.start_ns, window_s)
        playbacks |= {(name, INTUITIVE): played for name, played in generic.items()}
    return Judgement(responses, references, playbacks, _forecast(event, traces, island))


def _running(traces: Traces, responses: Mapping[str, Response]) -> Sequence[Der]:
    names = {name for name, one in responses.items() if one.outcome not in _NOT_PLAYED}
    return [unit.der for unit in traces.units if unit.der.name in names]


def _forecast(event: Event, traces: Traces, island: Island) -> Forecast | None:
    """For the unit that tripped, or else for the step that the units took up together."""
    if event.kind not in (EventKind.UNDER_FREQUENCY, EventKind.OVER_FREQUENCY):
        return None
    onset, step_mw, units = traces.sample_at(event.start_ns), 0.0, []
    taken = slice(onset + traces.samples(STEP_S[0]), onset + traces.samples(STEP_S[1]) + 1)
    seen = {unit.der.name: unit.channels.get("active_power") for unit in traces.units}
    for unit in island.units:
        if (power := seen.get(unit.name)) is not None and unit.is_online:
            before_pu = mean(before(power, onset - 1, traces.samples(1.0)))
            step_mw += (mean(power[taken]) - before_pu) * (unit.base_mva or math.nan)
            unit = replace(unit, power_pu=before_pu / unit.in_service)
        units.append(unit)
    island = replace(island, frequency_hz=event.before_hz, units=tuple(units))
    try:
        if event.source_der:
            return predict(island, trip=event.source_der)
        # Tied to a grid, the units give more because the frequency fell, and not the reverse.
        return predict(island, step_mw) if np.sign(step_mw * event.change_hz) < 0 else None
    except (UsageError, KeyError):
        return None


def worst_loss(island: Island) -> Forecast | None:
    """Of the losses of the units that give most, the one with the lowest frequency.

    That need not be the largest one's, since a unit takes its inertia and its droop with it. If the
    largest one's is withheld, so is the answer. None if no unit gives power.
    """
    giving = [unit for unit in island.units if unit.is_online and unit.power_pu > 0]
    giving.sort(key=lambda unit: -unit.power_pu * (unit.base_mva or 1) * unit.in_service)
    forecasts = [predict(island, trip=unit.name) for unit in giving[:MOST_LOSSES_TRIED]]
    lost = [one for one in forecasts if one.reason_code and one.reason_code.is_collapse]
    if lost or not forecasts or not forecasts[0].extreme_hz:
        return next(iter(lost or forecasts), None)
    return min(forecasts, key=lambda one: one.extreme_hz.value if one.extreme_hz else math.inf)
