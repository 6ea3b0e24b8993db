"""Random islands of the outside plants: ordinary operation, and what an event then does."""

import sys
from dataclasses import dataclass

import numpy as np

from pcsindy_core.signals import Der, Signals
from tests.support.retuned_plants import COLUMNS, FOLDER
from tests.support.supporting_units import evidence_of

RATE_HZ, ORDINARY_S = 30, 1800
# The event comes once the start has died away, and a hydro unit needs the rest to settle.
EVENT_S, SETTLED_S = 240, 640
MIXES = (
    ("degov1", "gast", "battery"),
    ("hygov", "degov1"),
    ("degov1", "battery"),
    ("ggov1", "degov1", "battery"),
    ("hygov", "battery", "gast"),
    ("degov1", "degov1"),
    ("gast", "degov1"),
    ("hygov", "degov1", "battery"),
)
_INERTIAS_S = {"degov1": 1.5, "gast": 4.0, "ggov1": 5.0, "hygov": 3.5}


@dataclass(frozen=True)
class Event:
    """A step of load or a trip, and the true changes of frequency for each MW of it."""

    step_mw: float
    trip: str | None
    extreme_hz_per_mw: float
    settled_hz_per_mw: float
    rocof_per_mw: float


def plants():
    if (folder := str(FOLDER)) not in sys.path:
        sys.path.append(folder)
    import plants

    return plants


def random_units(seed):
    """By name: the governor, MVA, droop in percent, inertia in s and setpoint in pu."""
    random, units = np.random.default_rng([seed, 1]), {}
    for place, law in enumerate(MIXES[seed % len(MIXES)]):
        is_battery = law == "battery"
        units[f"{law}{place}"] = (
            law,
            round(random.uniform(0.4, 1.0) if is_battery else random.uniform(1.0, 2.0), 2),
            round(random.uniform(3, 5), 2),
            None if is_battery else round(_INERTIAS_S[law] * random.uniform(0.9, 1.3), 2),
            round(random.uniform(0, 0.2) if is_battery else random.uniform(0.3, 0.5), 2),
        )
    return units


def ordinary_evidence(units, seed, seconds=ORDINARY_S):
    """Each unit with its segment statistics."""
    found = []
    for name, frame in plants().island(seconds, seed, units).items():
        der = Der(name, frame.attrs["kind"], 60.0, measured_at="terminal")
        channels = {channel: frame[column].to_numpy() for channel, column in COLUMNS.items()}
        found.append((der, list(evidence_of(der, Signals(0, RATE_HZ, channels)))))
    return found


def random_events(units, seed):
    """A step of 4% to 10% of the ratings, and the trip of a machine that the others can cover."""
    random = np.random.default_rng([seed, 2])
    total_mva = sum(size for _, size, *_ in units.values())
    step_mw = total_mva * random.uniform(0.04, 0.1) * random.choice([1, 1, -1])
    events = [true_event(units, step_mw=round(step_mw, 3))]
    powers_mw = {name: size * p0 for name, (law, size, *_, p0) in units.items() if law != "battery"}
    name = min(powers_mw, key=powers_mw.get)
    if powers_mw[name] < 0.25 * (total_mva - units[name][1]):
        events.append(true_event(units, trip=name))
    return events


def true_event(units, step_mw=0.0, trip=None):
    """Under a steady load, so that the change is the event's alone."""
    frames = plants().island(
        SETTLED_S, 0, units, [(EVENT_S, step_mw)], trip and (trip, EVENT_S), lively=0
    )
    first, second = EVENT_S * RATE_HZ, RATE_HZ
    if trip:
        step_mw = frames[trip].p_pu[first - 5 * second : first - 2].mean() * units[trip][1]
    hz = np.mean([one.frequency_hz for name, one in frames.items() if name != trip], axis=0)
    change_hz = hz[first:] - hz[first - 5 * second : first - 2].mean()
    # A PMU reads the angle's jump as a spike, so the first frames are left out.
    smooth_hz = np.convolve(change_hz[3:], np.ones(5) / 5, "valid")
    extreme_hz = smooth_hz[np.argmax(-np.sign(step_mw) * smooth_hz)]
    changes = extreme_hz, change_hz[-10 * second :].mean(), change_hz[second // 2] / 0.5
    return Event(float(step_mw), trip, *(float(one / step_mw) for one in changes))
