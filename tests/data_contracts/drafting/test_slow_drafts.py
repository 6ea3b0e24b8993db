"""What `init` makes of SCADA's and home monitors' logs."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from data_contracts.archive.finding import find_files
from data_contracts.drafting.microgrid import draft_microgrid
from tests.support.archives import as_text
from tests.support.slow_logs import scada


def drafted(folder, table):
    (folder / "log.csv").write_text(as_text(table))
    [der] = draft_microgrid(find_files("log.csv", folder), pytest.fail, None).ders
    return {key: each.value for key, each in der.settings.items()}, der.in_use


def peak(channel):
    """Its largest value in W or var, as the draft reads it."""
    size = {"k": 1e3, "M": 1e6}.get(channel.unit[0], 1)
    return np.abs(channel.columns[0].series.values).max() * size


WATTS = 4600 * np.sin(np.linspace(-1.5, 4.6, 1440)).clip(0) * (1 - np.arange(1440) % 7 / 50)


@pytest.mark.parametrize(
    "columns",
    [
        {"power": WATTS, "reactive_power": -0.3 * WATTS},
        {"energy": 60 * WATTS, "power": WATTS, "reactive_power": -0.3 * 60 * WATTS},
        {"energy": 60 * WATTS, "reactive_power": -0.3 * 60 * WATTS},
        {"Yield (kWh)": WATTS / 60e3, "Reactive (varh)": -0.3 * WATTS / 60},
    ],
    ids=["watts", "var-seconds", "watt-seconds", "kWh"],
)
def test_a_household_is_a_small_following_unit(tmp_path, columns):
    table = pd.DataFrame(columns | {"voltage": 243 + WATTS / 400}, scada(1440, 60).index)
    settings, channels = drafted(tmp_path, table)
    assert settings == {
        "kind": "gfl",
        "measured_at": "terminal",
        "base_power_mva": 0.005,
        "base_voltage_kv": 0.4,
    }
    assert peak(channels["active_power"]) == pytest.approx(4600, rel=0.01)
    assert peak(channels["reactive_power"]) == pytest.approx(1380, rel=0.01)


def test_voltage_and_reactive_power_are_enough(tmp_path):
    table = scada(300)[["Volts", "Reactive"]].set_axis(["Voltage", "Q (kvar)"], axis=1)
    settings, channels = drafted(tmp_path, table)
    assert (settings["kind"], settings["base_power_mva"]) == ("gfl", 0.2)
    assert channels.keys() == {"voltage_magnitude", "reactive_power"}


@pytest.mark.parametrize(
    ("name", "lag", "offset_kw", "kind"),
    [
        ("P", 0, 250, "gfm"),
        ("P", 0.8, 250, "machine"),
        ("P", 0.8, 0, "gfl"),
        ("Battery P", 0.8, 250, "gfl"),
        ("Diesel P", 0, 250, "machine"),
    ],
)
def test_the_kind_of_a_polled_unit(tmp_path, name, lag, offset_kw, kind):
    table = scada(1200)
    power = offset_kw + lfilter([1 - lag], [1, -lag], table.pop("Power") - 250)
    settings, channels = drafted(tmp_path, table[["Freq"]].assign(**{name: -power}))
    assert (settings["kind"], settings["measured_at"]) == (kind, "terminal")
    assert channels["active_power"].keys["scale"] == -1


@pytest.mark.parametrize(
    ("name", "closed", "opened", "keys"),
    [
        ("GCB", 1, 0, {}),
        ("Breaker status", "CLOSED", "OPEN", {}),
        ("Status", "Running", "Stopped", {}),
        ("Sets online", 2, 0, {"scale": 0.5}),
        ("Breaker", 0, 1, None),
        ("Status", 4096, 2, None),
    ],
)
def test_a_breaker_is_mapped_if_the_power_agrees(tmp_path, name, closed, opened, keys):
    table = scada(600).rename(columns={"Volts": "Voltage"})
    table.iloc[200:400] = 0
    table[name] = np.where(table["Power"] > 0, closed, opened)
    _, channels = drafted(tmp_path, table)
    assert "status" not in channels
    assert (channels["in_service"].keys if "in_service" in channels else None) == keys
