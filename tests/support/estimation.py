"""Simulated windows with known answers, and how `pcsindy` does on them."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pcsindy_core import simulation as sim
from pcsindy_core.assessment.examination import usable_segments
from pcsindy_core.devices import device_for
from pcsindy_core.signals import NS_PER_S, Der, Signals, WindowPlan
from pcsindy_core.window_verdicts import WindowJudge

WINDOW_S = 10
DROOP, CUTOFF = "droop_rad_s_per_pu", "cutoff_rad_s"
PARAMETERS = (DROOP, CUTOFF, "kp", "ki", "filter_rad_s", "damping")
FORMING = ("frequency", "rocof", "angle", "active_power", "power_setpoint")
BUS = ("voltage_angle", "voltage_magnitude")
ALL_CHANNELS = (*FORMING, "v_q")
PROBED, UNPROBED = sim.Excitation(), sim.Excitation(probing_pu=0)


def without(*names):
    return tuple(name for name in ALL_CHANNELS if name not in names)


def large_events(windows, seed):
    """In each window a load steps by 0.7 pu and PV by 0.4 pu, and a line switches."""
    random, events = np.random.default_rng(seed), []
    for window in range(windows):
        times_s = WINDOW_S * window + random.uniform(0.5, 9.5, 3)
        sign = -1 if window % 2 else 1
        events += [
            sim.LoadStep(times_s[0], 3, 0.7 * sign),
            sim.PvStep(times_s[1], 2, 0.4 * sign),
            sim.LineSwitch(times_s[2], 1, 4, closed=sign > 0),
        ]
    return tuple(events)


@cache
def truth_of(windows, excitation=PROBED, events=(), seed=0, microgrid=None):
    microgrid = microgrid or sim.paper_microgrid()
    duration_s = windows * WINDOW_S
    return sim.simulate(microgrid, duration_s, events=events, excitation=excitation, seed=seed)


@dataclass(frozen=True)
class Case:
    """One converter's (window, frame) channels; its nameplate is the truth."""

    der: Der
    windows: dict
    rate_hz: float

    def with_channels(self, **channels):
        """Other values for some channels; None removes one."""
        merged = self.windows | channels
        return replace(self, windows={n: v for n, v in merged.items() if v is not None})

    def declared(self, **fields):
        return replace(self, der=replace(self.der, **fields))

    def fit(self, clocks=None):
        """The verdicts that `identify` gives, the windows being one recording."""
        channels = {name: rows.ravel() for name, rows in self.windows.items()}
        signals = Signals(0, self.rate_hz, channels, clocks or {})
        starts_ns = np.arange(len(next(iter(self.windows.values())))) * WINDOW_S * NS_PER_S
        judge = WindowJudge(device_for(self.der), signals)
        judge.learn(list(usable_segments(signals, WindowPlan(starts_ns, WINDOW_S, 0), {})))
        return judge.judge(starts_ns, self.windows)

    def each_window(self):
        count = len(next(iter(self.windows.values())))
        return [
            {name: values[row] for name, values in self.windows.items()} for row in range(count)
        ]


def cases(truth, rate_hz=120, noise="limit", seed=0, measured_at="controller", **options):
    signals = sim.measure(truth, rate_hz, noise, seed, measured_at=measured_at, **options)
    starts_ns = np.arange(round(truth.duration_s / WINDOW_S)) * WINDOW_S * NS_PER_S
    return [
        Case(der, signals[der.name].cut(starts_ns, WINDOW_S), rate_hz)
        for der in truth.microgrid.ders(measured_at)
        if signals[der.name].channels
    ]


@dataclass(frozen=True)
class Score:
    """Of one parameter: relative errors and errors in standard errors, where it was given."""

    errors: np.ndarray
    sigmas: np.ndarray
    windows: int

    @property
    def given(self):
        return len(self.errors) / self.windows

    @property
    def median_error(self):
        return np.median(np.abs(self.errors))

    @property
    def bias(self):
        return np.median(self.errors)

    @property
    def coverage(self):
        return np.mean(np.abs(self.sigmas) <= 1.96)


def scores(found, clocks=None):
    """By parameter, over the cases that have it."""
    return scores_of([(case.der, verdict) for case in found for verdict in case.fit(clocks)])


def scores_of(verdicts):
    result = {}
    for name in PARAMETERS:
        own = [(der.nameplate[name], v.parameters) for der, v in verdicts if name in der.nameplate]
        given = [(true, got[name].value, got[name].std_error) for true, got in own if name in got]
        true, values, std_errors = np.reshape(given, (-1, 3)).T
        if own:
            result[name] = Score(values / true - 1, (values - true) / std_errors, len(own))
    return result
