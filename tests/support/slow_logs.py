"""A droop unit as SCADA logs it: 500 kW at 400 V and 60 Hz, with a droop of 4%."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.support.archives import START

CHANNELS = {
    "frequency": {"column": "Freq", "unit": "Hz"},
    "active_power": {"column": "Power", "unit": "kW"},
    "reactive_power": {"column": "Reactive", "unit": "kvar"},
    "voltage_magnitude": {"column": "Volts", "unit": "V"},
}
DER = {"base_power_mva": 0.5, "base_voltage_kv": 0.4, "measured_at": "terminal"}


def scada(count, step_s=1.0, seed=0, start=START):
    """Indexed by time, and rounded to 1 mHz, 0.1 kW and 0.1 V."""
    load = lfilter([0.01], [1, -0.95], np.random.default_rng(seed).normal(size=(2, count)))
    columns = {
        "Freq": (60 - 2.4 * load[0]).round(3),
        "Power": (250 + 500 * load[0]).round(1),
        "Reactive": (50 + 200 * load[1]).round(1),
        "Volts": (400 - 40 * load[1]).round(1),
    }
    return pd.DataFrame(
        columns, start + pd.to_timedelta(np.arange(count) * step_s, "s").round("ms")
    )


def shifted(table, by_s):
    return table.set_axis(table.index + pd.to_timedelta(by_s, "s").round("ms"))
