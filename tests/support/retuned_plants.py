"""The outside plants' gensets, also with a droop that changes once; and any plant as archived."""

import sys

from pcsindy_core.signals import Der, Signals
from tests.support import outside_data

FOLDER = outside_data.FOLDER.parent / "plants"
COLUMNS = {
    "voltage_angle": "v_ang_rad",
    "voltage_magnitude": "v_mag_pu",
    "frequency": "frequency_hz",
    "active_power": "p_pu",
    "reactive_power": "q_pu",
    "in_service": "in_service",
}


class Changing:
    """A number that a running governor multiplies or divides by, and that we can change."""

    def __init__(self, value):
        self.value = value

    def __mul__(self, other):
        return self.value * other

    __rmul__ = __mul__

    def __rtruediv__(self, other):
        return other / self.value


def _plants():
    sys.path.append(str(FOLDER))
    import plants

    return plants


def _signals(frame, rate_hz):
    channels = {name: frame[c].to_numpy(copy=True) for name, c in COLUMNS.items() if c in frame}
    return Signals(0, rate_hz, channels)


def battery_on_a_grid(seed):
    frame = _plants().battery(seed=seed, where="grid")
    return Der("unit", "gfm", 60, measured_at="terminal"), _signals(frame, 30)


def genset(seed, **settings):
    frame = _plants().genset(seed=seed, **settings)
    der = Der("unit", "machine", 60, measured_at="terminal")
    return der, _signals(frame, 30), frame.attrs["truth"]


def archived_frame(plant, settings, archive=None, *coarseness):
    """A plant's recording, after that function of the plants' archives."""
    frame = getattr(_plants(), plant)(**settings)
    return getattr(_plants(), archive)(frame, *coarseness) if archive else frame


def archived(*recording):
    return unit_of(archived_frame(*recording))


def unit_of(frame):
    """The DER, its signals, and its true settings."""
    der = Der("unit", frame.attrs["kind"], frame.attrs["f0"], measured_at="terminal")
    frame = frame.drop(columns="frequency_hz") if "v_ang_rad" in frame else frame
    return der, _signals(frame, round(1 / frame.time.iloc[1], 6)), frame.attrs["truth"]


def retuned(seconds, seed, at_s, factor, governor, is_polled=False, **settings):
    """The DER, its signals, and its settings at the start."""
    plants = _plants()
    law, inertia_s = plants.GOVERNORS[governor]

    def changing_law(world, power, droop):
        droop = Changing(droop)
        running = law(world, power, droop)
        output = next(running)
        for _ in range(round((at_s + plants.LEAD_S) / world.dt)):
            output = running.send((yield output))
        droop.value *= factor
        while True:
            output = running.send((yield output))

    plants.GOVERNORS["retuned"] = changing_law, inertia_s
    frame = plants.genset(seconds, seed, "retuned", **settings)
    truth, frame = frame.attrs["truth"], plants.scada(frame) if is_polled else frame
    der = Der("unit", "machine", 60, measured_at="terminal")
    return der, _signals(frame, 1 if is_polled else 30), truth
