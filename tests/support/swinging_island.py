"""A linear island of machines with one frequency, which takes milliseconds to simulate.

Each unit is (droop in percent, H in s, governor lag in s), on a base of 1 MVA at 0.3 pu.
"""

import numpy as np
from scipy import signal

from pcsindy_core.events.traces import traces_of
from pcsindy_core.signals import Der, Signals

RATE_HZ = 30
UNITS = {"diesel": (4.0, 1.5, 0.3), "turbine": (5.0, 4.0, 0.5)}


def swinging_island(seconds=300, seed=0, steps=(), units=UNITS, shaken=None, lively=0.004):
    """By unit, its channels. `steps` are (s, MW), and `shaken` is (unit or None, Hz, pu, s, s)."""
    rng, time_s = np.random.default_rng(seed), np.arange(seconds * RATE_HZ) / RATE_HZ
    wander = signal.lfilter([1], [1, -0.998], rng.standard_normal(len(time_s)))
    load = lively * wander / wander.std() + sum(mw * (time_s >= at_s) for at_s, mw in steps)
    torques = dict.fromkeys([None, *units], 0 * time_s)
    if shaken:
        name, hz, size, from_s, until_s = shaken
        is_on = (time_s > from_s) & (time_s < until_s)
        torques[name] = size * np.sin(2 * np.pi * hz * time_s) * is_on
    count, two_h = len(units), 2 * sum(unit[1] for unit in units.values())
    a = np.zeros((count + 1, count + 1))
    a[0, 1:] = 1 / two_h
    for row, (droop, _, lag_s) in enumerate(units.values(), 1):
        a[row, [0, row]] = -100 / droop / lag_s, -1 / lag_s
    system = a, np.eye(count + 1, 1) / two_h, np.eye(count + 1), np.zeros((count + 1, 1))
    drive = sum(torques.values()) - load
    speed, *valves = signal.lsim(system, drive, time_s)[1].T
    slope = (sum(valves) + drive) / two_h
    return {
        name: {
            "frequency": 60 * (1 + speed) + rng.normal(0, 5e-4, len(time_s)),
            "active_power": 0.3 + own + rng.normal(0, 5e-4, len(time_s)),
        }
        for (name, unit), valve in zip(units.items(), valves, strict=True)
        for own in [valve + torques[name] - 2 * unit[1] * slope]
    }


def as_traces(channels, kind="machine", every=1, start_s=0):
    ders = [Der(name, kind, 60, measured_at="terminal") for name in channels]
    first = start_s * RATE_HZ
    signals = {
        name: Signals(
            start_s * 10**9, RATE_HZ / every, {k: x[first::every] for k, x in own.items()}
        )
        for name, own in channels.items()
    }
    return traces_of(ders, dict.fromkeys(channels, 1.0), signals)
