"""Stored frames, rescaled to an edited mapping, are what reading the file with it gives."""

import numpy as np
import pandas as pd
import pytest

from data_contracts.archive.dated import dated_settings, mapping_periods, read_dated
from data_contracts.archive.finding import list_files
from data_contracts.archive.rescaling import routed, routing
from data_contracts.errors import ArchiveError
from data_contracts.fleet import load_fleet
from tests.support.archives import CHANNELS, as_text, read, recording, write_fleet

TABLE = recording().assign(
    Dev=lambda t: t["Freq"] - 60, V=lambda t: t["Power"] / 3, I=lambda t: t["Power"], Im=-200.0
)
MAPPED = CHANNELS | {
    "voltage_magnitude": {"column": "V", "unit": "V"},
    "voltage_angle": {"column": "Angle", "unit": "deg"},
    "current_magnitude": {"column": "I", "imaginary": "Im", "unit": "A"},
}
DEVIATION = {"frequency": {"column": "Dev"}}


def mapping(edits):
    channels = {name: spec | edits.get(name, {}) for name, spec in MAPPED.items()}
    return {"channels": channels, "der": {"base_voltage_kv": 0.4} | edits.get("der", {})}


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"der": {"base_power_mva": 2.5}}),
        ({}, {"der": {"base_voltage_kv": 0.42}}),
        ({}, {"der": {"base_voltage_kv": 0.69}}),
        ({}, {"active_power": {"unit": "MW", "scale": -0.002}}),
        ({"active_power": {"scale": 3}}, {"active_power": {"unit": "pu"}}),
        ({}, {"current_magnitude": {"scale": -2, "shift_deg": 30}}),
        ({"voltage_magnitude": {"shift_deg": -30}}, {"voltage_angle": {"scale": -1}}),
        ({"voltage_magnitude": {"volts": "line"}}, {"voltage_magnitude": {"volts": "phase"}}),
        (DEVIATION, {"frequency": {"column": "Dev", "scale": 2}}),
        (
            {"frequency": {"column": "Dev", "deviation": False}},
            {"frequency": {"column": "Dev", "deviation": True}},
        ),
    ],
)
def test_a_rescaled_block_equals_one_that_is_read_again(tmp_path, before, after):
    old, new = (read(tmp_path, as_text(TABLE), **mapping(each)) for each in (before, after))
    [stored], [expected] = old.blocks, new.blocks
    ders = dated_settings(old.microgrid, 0)["ders"]
    found = routing(ders, 60, {"g": stored.channels}, +old.repairs, new.microgrid, None)
    [block] = routed(stored, found.routes)
    assert block.channels.keys() == expected.channels.keys()
    for name, values in block.channels.items():
        pair = np.array([values, expected.channels[name]])
        np.testing.assert_allclose(*(np.exp(1j * pair) if "angle" in name else pair), rtol=1e-9)


def test_a_new_column_brings_its_own_unit_but_a_new_base_applies(tmp_path):
    old = read(tmp_path, as_text(TABLE))
    edited = CHANNELS | {"active_power": {"column": "I", "unit": "MW"}}
    new = read(tmp_path, None, channels=edited, der={"base_power_mva": 4}).microgrid
    ders = dated_settings(old.microgrid, 0)["ders"]
    found = routing(ders, 60, {"g": ["active_power"]}, (), new, None)
    assert found.routes == (("g", "g", "active_power", 0.5, 0),)
    assert found.inexact == {("g", "active_power")}


def test_a_file_that_fits_only_the_mapping_of_another_time_is_refused(tmp_path):
    renamed = {name: spec | {"column": f"New{spec['column']}"} for name, spec in CHANNELS.items()}
    changes = [{"from": "2026-01-25T15:00:00Z", "channels": renamed}]
    fleet = load_fleet(write_fleet(tmp_path, [{"path": "*.csv"}], changes=changes))
    [microgrid], later = fleet.microgrids, TABLE.set_axis(TABLE.index + pd.Timedelta(hours=2))
    for name, table in {"a": TABLE, "b": later.add_prefix("New"), "c": later}.items():
        (tmp_path / f"{name}.csv").write_text(as_text(table))
    *good, bad = (
        read_dated(f, mapping_periods(microgrid, 0)) for f in list_files(fleet, microgrid)
    )
    assert [sum(len(block.time_ns) for block in each) for each in good] == [360, 360]
    with pytest.raises(ArchiveError, match="none of the mapped columns, such as 'New"):
        list(bad)
