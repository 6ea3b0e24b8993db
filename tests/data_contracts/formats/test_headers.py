"""Several header rows, units in words, simulators' exports, and tables on their side."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from data_contracts import limits
from data_contracts.archive.finding import find_files
from data_contracts.drafting.inspection import inspect_files
from data_contracts.errors import ArchiveError
from data_contracts.fleet import make_source
from tests.support.archives import assert_same, read, recording

TABLE = recording(count=100, rate_hz=50)
SECONDS = np.arange(100) / 50


def inspected(folder, content):
    (folder / "data.csv").write_text(content)
    return inspect_files(find_files("data.csv", folder), make_source({"path": "data.csv"}))


# A header over the time, the frequency and the power; then the names and units that it gives.
HEADERS = {
    'All calculations;BESS;BESS\n"Time in s";"Frequency in Hz";"Total Power in MW"': {
        "BESS.Frequency": "Hz",
        "BESS.Total Power": "MW",
    },
    "All calculations;A;A\nb:tnow in s;m:fe in p.u.;m:P:bus1 in kW": {
        "A.m:fe": "pu",
        "A.m:P:bus1": "kW",
    },
    "Výpočty;Měnič;Měnič\nČas in s;f in Hz;P in kW": {"Měnič.f": "Hz", "Měnič.P": "kW"},
    "t;f\uff08Hz\uff09;P": {"f\uff08Hz\uff09": "Hz", "P": None},
    "Domain; Freq; P": {"Freq": None, "P": None},
    "Time;Freq;P\nseconds;hertz;kilowatts": {"Freq": "Hz", "P": "kW"},
    "t;Speed (radians per second);P in per unit": {
        "Speed (radians per second)": "rad/s",
        "P in per unit": "pu",
    },
    ";North;South\nTime;F;F\ns;Hz;Hz": {"North.F": "Hz", "South.F": "Hz"},
    "Time;Bay;Bay\n;Line;Line\nsec;HZ;AMP\nT;F;IM": {"Bay.F": "Hz", "Bay.IM": "A"},
    "TOA5;Site;CR1000;1;Std\nTime;Freq;P\ns;Hz;kW\n;Smp;Smp": {"Freq": "Hz", "P": "kW"},
}


@pytest.mark.parametrize("header", HEADERS)
def test_header_rows_give_names_and_units(tmp_path, header):
    rows = TABLE[["Freq", "Power"]].set_axis(SECONDS).to_csv(header=False, sep=";", decimal=",")
    found = inspected(tmp_path, f"{header}\n{rows}")
    assert {name: each.column.unit for name, each in found.columns.items()} == HEADERS[header]
    assert (found.rows, found.rate_hz) == (100, 50)
    assert [each.first for each in found.columns.values()] == [*TABLE.iloc[0, [0, 2]]]


# A header, what each column holds, and how much later the power's stamps are taken to be.
@pytest.mark.parametrize(
    ("header", "cells", "later_s"),
    [
        ("Time,Freq,Time,Power", "{a},{f},{b},{p}", 0.5),
        ("Freq time,Freq,Power time,Power", "{day} {a},{f},{day} {b},{p}", 0.5),
        ("Date,Time,Freq,Date,Time,Power", "{day},{a},{f},{day},{b},{p}", 0.5),
        ("Freq,t1,Power,t2", "{f},{s},{p},{later}", 0.5),
        ("Freq,t_f,Power,t_p", "{f},{s},{p},{later}", 0.5),
        ("Time,Freq,Local time,Power", "{a},{f},{b},{p}", 0),
        ("Time,Freq,Received,Power", "{a},{f},{b},{p}", 0),
        ("Start time,Freq,Power,End time", "{a},{f},{p},{b}", 0),
        ("Time,Freq,Time constant,Power", "{s},{f},0.2,{p}", 0),
    ],
)
def test_only_a_series_own_time_column_moves_its_signal(tmp_path, header, cells, later_s):
    lines = [
        cells.format(
            day="2024-03-15",
            a=f"10:00:{s:05.2f}",
            b=f"10:00:{s + 0.5:05.2f}",
            s=f"{s:.2f}",
            later=f"{s + 0.5:.2f}",
            f=row.Freq,
            p=row.Power,
        )
        for s, row in zip(SECONDS, TABLE.itertuples(), strict=True)
    ]
    found = inspected(tmp_path, "\n".join([header, *lines]))
    assert found.span_s == pytest.approx(1.98 + later_s)
    assert (found.columns["Power"].present, found.columns["Power"].missing) == (100, 0)


def test_a_first_row_without_time_is_counted_and_is_no_header(tmp_path):
    times = ["n/a", *SECONDS[1:]]
    found = inspected(tmp_path, TABLE.set_axis(times).to_csv(index_label="Time"))
    assert (found.repairs, list(found.columns)) == ({"rows_without_time_dropped": 1}, list(TABLE))


def test_a_table_on_its_side_whose_time_has_an_unknown_name(tmp_path):
    content = TABLE.assign(Aika=SECONDS).T.to_csv(header=False)
    found = read(tmp_path, content, time={"column": "Aika", "start": "2026-01-25 14:00:00"})
    assert_same(found, TABLE, rate_hz=50)


def on_its_side(order=("Time", "Freq", "Angle", "Power"), **options):
    stamps = TABLE.index.strftime("%Y-%m-%d %H:%M:%S.%f")
    table = TABLE.astype(str).assign(Time=stamps)[list(order)]
    return table.T.to_csv(header=False, **options)


@settings(max_examples=20)
@given(
    st.permutations(["Time", "Freq", "Angle", "Power"]),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Export of the north site\n\n"]),
)
def test_a_table_on_its_side_reads_as_the_upright_one(order, delimiter, line_end, title):
    with tempfile.TemporaryDirectory() as folder:
        found = read(
            Path(folder), (title + on_its_side(order, sep=delimiter)).replace("\n", line_end)
        )
    assert found.repairs == {"transposed_tables_turned": 1}
    assert_same(found, TABLE, rate_hz=50)


def test_a_table_on_its_side_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TRANSPOSED_BYTES", 1000)
    with pytest.raises(ArchiveError, match="save it with a column for each channel"):
        read(tmp_path, on_its_side())
