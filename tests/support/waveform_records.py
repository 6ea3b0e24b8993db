"""The converter of `strangers_files` as a relay would record it."""

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from tests.support.strangers_files import recording

NAMES = ("VA", "VB", "VC", "IA", "IB", "IC")


def three_phases(phasor, time_s, nominal_hz):
    """Phases A, B and C of an RMS phasor."""
    turns = nominal_hz * time_s - np.arange(3)[:, None] / 3
    return np.sqrt(2) * (phasor * np.exp(2j * np.pi * turns)).real


def waveforms(rate_hz, nominal_hz=50, duration_s=20, names=NAMES):
    """Volts and amperes, indexed by seconds."""
    truth = recording(nominal_hz, 100, duration_s + 1)
    time_s = np.arange(round(duration_s * rate_hz)) / rate_hz
    v, i = (CubicSpline(np.arange(len(x)) / 100, x)(time_s) for x in (truth.v, truth.i))
    samples = np.vstack([three_phases(each, time_s, nominal_hz) for each in (v, i)])
    return pd.DataFrame(samples.T, pd.Index(time_s, name="Time (s)"), list(names))


def write_comtrade(path, table, nominal_hz=50, binary=True, ratios=None, skews_us=None):
    """16-bit samples. `ratios` are those of the channels in secondary values."""
    rate_hz = round(1 / (table.index[1] - table.index[0]), 3)
    lines, counts = ["YARD,RELAY,1999", f"{table.shape[1]},{table.shape[1]}A,0D"], []
    for number, name in enumerate(table, 1):
        ratio, step = (ratios or {}).get(name, 1), table[name].abs().max() / 32_000
        counts.append(np.rint(table[name].to_numpy() / step).astype("<i2"))
        unit, skew = "A" if name[0] in "Ii" else "V", (skews_us or {}).get(name, 0)
        scaling = f"{step / ratio:.9g},0,{skew},-32767,32767,{ratio},1,{'S' if ratio != 1 else 'P'}"
        lines.append(f"{number},{name},,,{unit},{scaling}")
    start = "15/03/2024,10:00:00.000000"
    lines += [f"{nominal_hz}", "1", f"{rate_hz:g},{len(table)}", start, start]
    path.write_text("\n".join([*lines, "BINARY" if binary else "ASCII", "1", ""]))
    fields = [np.arange(1, len(table) + 1, dtype="<u4"), np.rint(1e6 * table.index).astype("<u4")]
    records = np.rec.fromarrays([*fields, *counts])
    if binary:
        records.tofile(path.with_suffix(".dat"))
    else:
        pd.DataFrame(records).to_csv(path.with_suffix(".dat"), header=False, index=False)
    return path


def phasor_channels(voltages=NAMES[:3], currents=NAMES[3:]):
    """A DER's channels in the fleet file."""

    def channel(names, part, unit):
        columns = [f"{name}.{part}" for name in names]
        return {"column": columns if columns[1:] else columns[0], "unit": unit}

    return {
        "frequency": channel(voltages, "frequency", "Hz"),
        "rocof": channel(voltages, "rocof", "Hz/s"),
        "voltage_magnitude": channel(voltages, "magnitude", "V"),
        "voltage_angle": channel(voltages, "angle", "rad"),
        "current_magnitude": channel(currents, "magnitude", "A"),
        "current_angle": channel(currents, "angle", "rad"),
    }
