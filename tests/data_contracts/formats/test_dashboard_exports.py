"""Grafana's series as rows, InfluxDB's annotated CSV, and cells that carry their unit."""

import re
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from data_contracts.errors import ArchiveError
from data_contracts.formats import delimited, influx
from tests.support.archives import CHANNELS, as_text, assert_same, read, recording

TABLE = recording().assign(Power=lambda table: table["Power"] - 200)
STAMPS = TABLE.index.strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def formatted(table=TABLE):
    """As a dashboard shows them: each power in the unit that suits its size."""
    powers = [f"{kw / 1e3:.5f} MW" if kw >= 1000 else f"{kw:.2f} kW" for kw in table["Power"]]
    return table.assign(
        Freq=table["Freq"].map("{} Hz".format), Angle=table["Angle"].map("{}°".format), Power=powers
    )


def as_rows(table, header="Series;Time;Value"):
    lines = [f"{n};{t};{v}" for n in table for t, v in zip(STAMPS, table[n], strict=True)]
    return "\n".join(["sep=;", header, *lines, ""])


def influx_table(number, field, values, order="_time,_value,_field,_measurement,unit", tag="a"):
    names = ["result", "table", "_start", "_stop", *order.split(",")]
    kinds = {"table": "long", "_value": "double", "_time": "dateTime:RFC3339"}
    rows = [
        ["#group", *["false"] * len(names)],
        ["#datatype", *(kinds.get(name, "string") for name in names)],
        ["#default", *({"result": "_result", "_measurement": "pmu"}.get(n, "") for n in names)],
        ["", *names],
    ]
    cells = {"table": number, "_start": STAMPS[0], "_stop": STAMPS[-1], "_field": field}
    for stamp, value in zip(STAMPS, values, strict=True):
        cells |= {"_time": stamp, "_value": value, "unit": tag, "site": "north"}
        rows.append(["", *(str(cells.get(name, "")) for name in names)])
    return "".join(",".join(row) + "\r\n" for row in rows)


def without_header(text):
    return text.split("\r\n", 4)[4]


FREQ, ANGLE, POWER = (influx_table(i, name, TABLE[name]) for i, name in enumerate(TABLE))
SCHEMAS = "\r\n".join(
    [
        influx_table(0, "state", ["running"] * len(TABLE)),
        FREQ,
        influx_table(2, "Angle", TABLE["Angle"], "_field,_measurement,unit,_value,_time"),
        influx_table(3, "Power", TABLE["Power"], "_time,_value,_field,_measurement,site,unit"),
    ]
)


def pivoted(*names):
    head = f"#datatype,string,long,dateTime:RFC3339{',double' * len(names)}\n,result,table,"
    lines = as_text(TABLE[list(names)], STAMPS, "_time").splitlines(keepends=True)
    return head + ",,0,".join(lines)


LAYOUTS = {
    "series as rows": as_rows(TABLE),
    "series as rows, formatted": as_rows(formatted()),
    "series as rows, other names": as_rows(TABLE, "Metric;Time;Reading"),
    "influx": FREQ + without_header(ANGLE) + without_header(POWER),
    "influx, a header for each table": "\r\n".join([POWER, FREQ, ANGLE]),
    "influx, no annotations": "\r\n".join(t.split("\r\n", 3)[3] for t in (FREQ, ANGLE, POWER)),
    "influx, other schemas": SCHEMAS,
    "influx, from a spreadsheet": "sep=;\n"
    + re.sub(r"(?<=;)(-?\d+)\.", r"\1,", "".join([FREQ, ANGLE, POWER]).replace(",", ";")),
    "influx, measurements named after units": "".join(
        influx_table(0, "value", TABLE[name], tag=name).replace(",pmu,", f",{unit},")
        for name, unit in {"Freq": "Hz", "Angle": "deg", "Power": "kW"}.items()
    ),
    "influx, pivoted": pivoted("Freq") + "\n" + pivoted("Power", "Angle"),
    "cells with units": as_text(formatted()),
    "cells with decimal commas": as_text(formatted().replace(r"\.", ",", regex=True), sep=";"),
}


@pytest.mark.parametrize("block_bytes", [1 << 23, 3000])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_export_reads_as_the_plain_table(tmp_path, monkeypatch, layout, block_bytes):
    for reader in (delimited, influx):
        monkeypatch.setattr(reader, "BLOCK_BYTES", block_bytes)
    found = read(tmp_path, LAYOUTS[layout])
    assert_same(found, TABLE)
    assert (found.damage, len(found.blocks)) == (None, 1)


def test_tags_tell_apart_the_series_of_one_field(tmp_path):
    text = SCHEMAS + "\r\n" + influx_table(4, "Freq", TABLE["Freq"] + 1, tag="b")
    with pytest.raises(ArchiveError, match=r"'Freq' could be 'pmu\.a\.Freq' or 'pmu\.b\.Freq'"):
        read(tmp_path, text)
    channels = CHANNELS | {"frequency": {"column": "a.Freq", "unit": "Hz"}}
    assert_same(read(tmp_path, text, channels=channels), TABLE)


@pytest.mark.parametrize(
    ("text", "column"), [(FREQ, "_value"), (as_rows(TABLE[["Freq"]]), "Value")]
)
def test_a_lone_series_answers_to_its_column_of_values(tmp_path, text, column):
    found = read(tmp_path, text, channels={"frequency": {"column": column, "unit": "Hz"}})
    np.testing.assert_array_equal(found.signals.channels["frequency"], TABLE["Freq"])


@pytest.mark.parametrize(
    ("ending", "damage"),
    [
        (
            "\r\n#datatype,string,long\r\n,error,reference\r\n,out of memory,576\r\n",
            "out of memory",
        ),
        (",,3,2026-01-25T14", "truncated"),
    ],
)
def test_a_query_that_ends_early_keeps_its_rows_and_says_so(tmp_path, ending, damage):
    found = read(tmp_path, SCHEMAS + ending)
    assert_same(found, TABLE)
    assert damage in found.damage


@pytest.mark.parametrize(
    ("cells", "header", "kilowatts"),
    [
        (["1.2 kW", "800 W", "500 mW", "0"], "P", [1.2, 0.8, 5e-4, 0]),
        (["-1,200.5 KW", "2MW"], "P", [-1200.5, 2e3]),
        (["1.2 kW", "3", "No data", "4 kW"], "P", [1.2, 3, np.nan, 4]),
        (["1.2 MW", "3", "800 W"], "P [kW]", [1200, 3, 0.8]),
    ],
)  # fmt: skip
def test_each_cell_is_in_its_own_unit(tmp_path, cells, header, kilowatts):
    table = TABLE[["Freq"]].assign(**{header: np.resize(cells, len(TABLE))})
    channels = {"active_power": {"column": "P", "unit": "kW"}, "frequency": CHANNELS["frequency"]}
    signals = read(tmp_path, as_text(table), channels=channels).signals
    np.testing.assert_allclose(2000 * signals.channels["active_power"][: len(cells)], kilowatts)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["1.2 kW", "800 W", "3"], "numbers with no unit beside cells in W and kW"),
        (["1.2 kW", "50 Hz"], "mixes cells in kW with cells in Hz"),
        (["1.2 kV"], r"are in V, but channels\.active_power\.unit"),
        (["1.2 kWh"], "not a number"),
    ],
)
def test_cells_that_leave_their_unit_in_doubt_are_refused(tmp_path, cells, cause):
    with pytest.raises(ArchiveError, match=cause):
        read(tmp_path, as_text(TABLE.assign(Power=np.resize(cells, len(TABLE)))))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from([SCHEMAS, LAYOUTS["series as rows, formatted"]]),
    st.floats(0, 1),
    st.integers(0, 400),
    st.sampled_from(["", '"', ",", "\n", "\n#datatype,", "\n,_time\n", "\n,_time,_time\n", "µ"]),
)
def test_a_damaged_export_is_refused_or_gives_only_true_powers(text, share, length, stray):
    start = text.rfind("\n", 0, int(share * len(text))) + 1
    end = text.find("\n", start + length) + 1 or len(text)
    with tempfile.TemporaryDirectory() as folder, suppress(ArchiveError):
        for block in read(Path(folder), text[:start] + stray + text[end:]).blocks:
            powers = 2000 * block.channels.get("active_power", np.empty(0))
            assert np.isin(powers[~np.isnan(powers)].round(2), TABLE["Power"].round(2)).all()
