"""An island of a battery with a droop and a PV plant with frequency-watt, seen at their terminals.

It imports nothing of ours, so that an earlier release can be run on it.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.signal import lfilter

START = pd.Timestamp("2026-01-05T00:00:00Z")
RATE_HZ, FILE_S, LONGEST_S = 10, 120, 7200
NOMINAL_HZ, DEADBAND_HZ = 60, 0.036
# Fine enough for the lags to be as in continuous time.
_STEPS_PER_FRAME = 20


def write_fleet(folder: Path, pv_nameplate=None, **settings) -> Path:
    def der(name, kind, nameplate):
        channels = {
            "frequency": {"column": "f", "unit": "Hz"},
            "active_power": {"column": name, "unit": "pu"},
        }
        entry = {"name": name, "kind": kind, "measured_at": "terminal", "channels": channels}
        return entry | ({"nameplate": nameplate} if nameplate else {})

    microgrid = {
        "name": "island",
        "nominal_frequency_hz": NOMINAL_HZ,
        "sources": [{"path": "island/*.parquet"}],
        "ders": [der("battery", "gfm", None), der("pv", "gfl", pv_nameplate)],
    }
    (folder / "island").mkdir(parents=True, exist_ok=True)
    document = {"methods": ["pcsindy"], "microgrids": [microgrid], **settings}
    (folder / "fleet.yaml").write_text(yaml.safe_dump(document))
    return folder / "fleet.yaml"


def write_files(folder: Path, from_s, until_s, battery_droops, pv_droops) -> None:
    """Each unit's droops are in percent, by the time from which they hold; inf stops the PV's."""
    frames = _frames(battery_droops, pv_droops)
    for start_s in range(from_s, until_s, FILE_S):
        rows = frames[start_s * RATE_HZ : (start_s + FILE_S) * RATE_HZ]
        rows.to_parquet(folder / "island" / f"{start_s:05}.parquet", index=False)


def _frames(battery_droops, pv_droops) -> pd.DataFrame:
    random, step_s = np.random.default_rng(7), 1 / (RATE_HZ * _STEPS_PER_FRAME)
    time_s = np.arange(round(LONGEST_S / step_s)) * step_s

    def lagged(values, lag_s):
        kept = np.exp(-step_s / lag_s)
        return lfilter([1 - kept], [1, -kept], values)

    def in_force(droops):
        return np.array(list(droops.values()))[np.searchsorted(list(droops), time_s, "right") - 1]

    load = lagged(lagged(random.normal(0, 2.5, len(time_s)), 4), 0.2)
    offset_hz = -NOMINAL_HZ * in_force(battery_droops) / 100 * lagged(load, 0.5)
    beyond_hz = offset_hz - offset_hz.clip(-DEADBAND_HZ, DEADBAND_HZ)
    support = lagged(-beyond_hz / (NOMINAL_HZ * in_force(pv_droops) / 100), 0.8)
    exact = {"f": NOMINAL_HZ + offset_hz, "battery": 0.4 + load, "pv": 0.5 + support}
    frames = pd.DataFrame(exact)[::_STEPS_PER_FRAME].reset_index(drop=True)
    frames = (frames + random.normal(0, 5e-4, frames.shape)).round(4)
    return frames.assign(time=START + pd.to_timedelta(frames.index * 1000 // RATE_HZ, "ms"))
