"""Every dialect of a table gives the same measurements as the clean file, or a clear refusal."""

import gzip
import io
import lzma
import re
import zipfile
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest

from data_contracts.errors import ArchiveError
from data_contracts.formats import delimited
from data_contracts.timing import segmenting
from tests.support.archives import (
    CHANNELS,
    START_NS,
    as_text,
    assert_same,
    read,
    read_fleet,
    recording,
    write_fleet,
)

TABLE = recording()
CLEAN = as_text(TABLE)
HEADER, *LINES = CLEAN.splitlines()
BODY = "\n".join(LINES) + "\n"
NS = TABLE.index.asi8
SECONDS = (NS - START_NS) / 1e9
TICKS = NS // 100 + 621_355_968_000_000_000


def stamps(pattern):
    return [text[:-3] for text in TABLE.index.strftime(pattern)]


def open_pdc(separator=",", decimal="."):
    statistics = "".join(
        separator.join([name, *(f"{v:.3f}".replace(".", decimal) for v in TABLE.agg(how))]) + "\n"
        for name, how in (("Average", "mean"), ("Maximum", "max"), ("Minimum", "min"))
    )
    table = as_text(TABLE, stamps("%d-ene-%Y %H:%M:%S.%f"), sep=separator, decimal=decimal)
    return f"Historian Data Viewer Export: 01/25/2026 14:00:00 to 14:00:12\n\n{statistics}\n{table}"


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def split_time(date, time, **more):
    columns = {"Date": TABLE.index.strftime(date), "Time": TABLE.index.strftime(time)} | more
    return pd.DataFrame(columns | dict(TABLE.reset_index(drop=True))).to_csv(index=False)


DIALECTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": as_text(TABLE, sep="\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": ("Estación Año\n" + CLEAN.replace("Angle", "Angle [°]")).encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "no last line break": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "semicolons": as_text(TABLE, sep=";"),
    "decimal commas": as_text(TABLE, sep=";", decimal=",").replace(".", ","),
    "quoted decimal commas": as_text(TABLE, decimal=","),
    "thousands": as_text(TABLE.assign(Power=TABLE.Power.map("{:,.2f}".format))),
    "negatives in brackets": re.sub(r",-([\d.]+)", r",(\1)", CLEAN),
    "trailing minus": re.sub(r",-([\d.]+)", r",\1-", CLEAN),
    "full-width digits": CLEAN.replace(",60.", ",６０."),
    "pipes": as_text(TABLE, sep="|"),
    "blanks": as_text(TABLE, NS, "# time", sep="\t").replace("\t", "   "),
    "blanks after commas": CLEAN.replace(",", ", "),
    "all quoted": as_text(TABLE, quoting=1),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "trailing commas below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "separator hint": "sep=;\n" + as_text(TABLE, sep=";"),
    "titles": "Export,,,\nStart,2026-01-25 14:00:00,,\nRate,30,,\n,,,\n" + CLEAN,
    "dated title": "2026-01-25 14:00:00\n" + CLEAN,
    "comments": "# PMU 7, 30 fps\n# a, b, c, d, e, f\n" + CLEAN,
    "row of units": f"{HEADER}\nUTC,Hz,deg,kW\n{BODY}",
    "empty rows": f"\n{HEADER}\n\n" + "\n,,,\n\n".join(LINES),
    "header again": CLEAN.replace(LINES[200], f"{HEADER}\n{LINES[200]}"),
    "footer": CLEAN + "Total rows: 360",
    "case and spaces": " TIME , FREQ,angle ,  power\n" + BODY,
    "point ids": 'Timestamp,"[12] Freq","[13] Angle","[14] Power"\n' + BODY,
    "index column": TABLE.rename_axis("Time").reset_index().to_csv(),
    "unnamed time": TABLE.to_csv(),
    "time last": TABLE.assign(when=TABLE.index).to_csv(index=False),
    "text columns": as_text(TABLE.assign(Station="North", Quality=["Good", "Fair"] * 180)),
    "openPDC": open_pdc(),
    "openPDC in Spanish": open_pdc(";", ",").encode("cp1252"),
    "day first": as_text(TABLE, "%d/%m/%Y %H:%M:%S.%f"),
    "month first": as_text(TABLE, "%m/%d/%y %H:%M:%S.%f"),
    "dotted date": as_text(TABLE, "%d.%m.%Y %H:%M:%S,%f", sep=";", decimal=","),
    "twelve hours": as_text(TABLE, "%m/%d/%Y %I:%M:%S.%f %p"),
    "month name": as_text(TABLE, "%B %d, %Y %H:%M:%S.%f"),
    "slashed iso": as_text(TABLE, "%Y/%m/%d %H:%M:%S.%f"),
    "compact": as_text(TABLE, "%Y%m%dT%H%M%S.%fZ"),
    "zulu": as_text(TABLE, "%Y-%m-%dT%H:%M:%S.%fZ"),
    "offset": as_text(TABLE, "%Y-%m-%dT19:%M:%S.%f+05:00"),
    "zone name": as_text(TABLE, "%Y-%m-%d 15:%M:%S.%f CET"),
    "date and time": split_time("%m/%d/%Y", "%H:%M:%S.%f"),
    "date, time and ms": split_time("%Y-%m-%d", "%H:%M:%S", ms=NS % 10**9 // 10**6),
    "soc and fracsec": as_text(TABLE.assign(FRACSEC=NS % 10**9 // 1000), NS // 10**9, "SOC"),
    "epoch s": as_text(TABLE, [f"{ns / 1e9:.4f}" for ns in NS]),
    "epoch ms": as_text(TABLE, NS // 10**6),
    "epoch us": as_text(TABLE, NS // 1000),
    "epoch ns": as_text(TABLE, NS, ""),
    "ticks": as_text(TABLE, TICKS),
    "excel days": as_text(TABLE, NS / 86_400e9 + 25_569),
    "whole seconds": as_text(TABLE, "%Y-%m-%d %H:%M:%S"),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped({"a.csv": as_text(TABLE[:99]), "b/c.csv": as_text(TABLE[99:]), ".DS_Store": "x"}),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialect_reads_as_the_clean_file(tmp_path, dialect):
    found = read(tmp_path, DIALECTS[dialect], name="no-telling-name")
    assert_same(found, TABLE)
    assert found.damage is None


@pytest.mark.parametrize(
    ("content", "time"),
    [
        (as_text(TABLE, SECONDS.round(5)), {"start": "2026-01-25T14:00:00Z"}),
        (as_text(TABLE, SECONDS), {"start": "2026-01-25 15:00", "timezone": "Europe/Madrid"}),
        (as_text(TABLE, (1000 * SECONDS).round(), "time_ms"), {"start": "2026-01-25T14:00:00Z"}),
        (as_text(TABLE, "%H:%M:%S.%f"), {"start": "2026-01-25"}),
        (as_text(TABLE, "%Y-%m-%d 09:%M:%S.%f"), {"timezone": "America/New_York"}),
        (as_text(TABLE, NS), {"timezone": "America/New_York"}),
        (as_text(TABLE, "%Y:%j:%H:%M:%S.%f"), {"column": "Time", "format": "%Y:%j:%H:%M:%S.%f"}),
        (TABLE.to_csv(index=False), {"start": "2026-01-25T14:00:00Z", "rate_hz": 30}),
        (as_text(TABLE, ["00:01.0"] * 360), {"start": "2026-01-25T14:00:00Z", "rate_hz": 30}),
    ],
    ids=range(9),
)
def test_time_settings(tmp_path, content, time):
    assert_same(read(tmp_path, content, time=time), TABLE)


@pytest.mark.parametrize(
    "word", ["", "NaN", "NeuN", "n. def.", "-", "inf", "#N/A", "-1.#IND", "非数字"]
)
def test_any_word_is_missing(tmp_path, word):
    table = TABLE.astype(object)
    table.iloc[[1, 100]] = word
    assert_same(read(tmp_path, as_text(table)), TABLE, missing=[1, 100])


@pytest.mark.parametrize("low", [-180, 0, -300, None])
def test_any_angle_wrap(tmp_path, low):
    unwrapped = np.unwrap(TABLE.Angle, period=360)
    angle = unwrapped if low is None else (unwrapped - low) % 360 + low
    assert_same(read(tmp_path, as_text(TABLE.assign(Angle=angle))), TABLE)


def long_table(table=TABLE):
    rows = table.assign(Timestamp=table.index.asi8 // 100 + 621_355_968_000_000_000)
    rows = rows.melt("Timestamp", var_name="Measurement Key", value_name="Value")
    rows.insert(0, "Signal ID", rows["Measurement Key"].map(lambda key: f"7aaf0a8f-{key}-4c43"))
    return rows[["Signal ID", "Measurement Key", "Timestamp", "Value"]]


@pytest.mark.parametrize("order", ["Timestamp", "Measurement Key"])
def test_long_csv(tmp_path, order):
    found = read(tmp_path, long_table().sort_values(order, kind="stable").to_csv(index=False))
    assert found.format == "long-csv"
    assert_same(found, TABLE)


def test_long_csv_answers_to_signal_ids(tmp_path):
    channels = {
        n: spec | {"column": f"7aaf0a8f-{spec['column']}-4c43"} for n, spec in CHANNELS.items()
    }
    assert_same(read(tmp_path, long_table().to_csv(index=False), channels=channels), TABLE)


def test_rows_of_two_devices_are_not_taken_for_twice_the_rate(tmp_path):
    table = recording(rate_hz=100)
    both = pd.concat([table.assign(pmu_id=1), (table + 1).assign(pmu_id=2)]).sort_index(
        kind="stable"
    )
    channels = {name: spec | {"column": f"1.{spec['column']}"} for name, spec in CHANNELS.items()}
    assert_same(read(tmp_path, as_text(both), channels=channels), table, rate_hz=100)
    with pytest.raises(ArchiveError, match=r"could be '1.\w+' or '2.\w+'"):
        read(tmp_path, as_text(both))


JSIS_HEADER = "Time,Freq,Angle,Power\nType,F,VPA,P\nSecond,Hz,DEG,kW\nTime,Bus 1,Bus 1,Line 1\n"


@pytest.mark.parametrize("is_relative", [True, False])
def test_jsis_files_that_share_a_row(tmp_path, is_relative):
    table = recording(start_ns=pd.Timestamp("2026-03-04 14:00").as_unit("ns").value)
    for part in (table[:181], table[180:]):
        elapsed_s = (part.index.asi8 - part.index.asi8[0]) / 1e9
        times = elapsed_s if is_relative else part.index.strftime("%m/%d/%y %H:%M:%S.%f").str[:-3]
        path = tmp_path / f"site_{part.index[0]:%Y%m%d_%H%M%S}.csv"
        path.write_text(JSIS_HEADER + as_text(part, times, header=False))
    found = read(tmp_path, None, name="site_*.csv")
    assert (found.format, found.recording.repeated_frames) == ("jsis-csv", 1)
    assert_same(found, table)


def test_a_file_per_channel(tmp_path):
    for name in [*TABLE, "LSTATE"]:
        text = as_text(TABLE[[name if name in TABLE else "Freq"]], NS, header=False)
        (tmp_path / f"_site_bus1_{name}.csv.gz").write_bytes(gzip.compress(text.encode()))
    found = read(tmp_path, None, name="*.gz")
    assert found.format == "channel-csv"
    assert_same(found, TABLE)


def test_phases_in_files_of_their_own_give_the_positive_sequence(tmp_path):
    for phase in range(3):
        columns = {"MAG": np.full(360, 277.0 + phase), "ANG": (TABLE.Angle - 120 * phase) % 360}
        for kind, values in columns.items():
            series = pd.Series(np.asarray(values), NS)
            series.drop(NS[[7] * (phase == 1)]).to_csv(
                tmp_path / f"a_L{phase + 1}{kind}.csv", header=False
            )
    channels = {
        "voltage_magnitude": {"column": ["L1MAG", "L2MAG", "L3MAG"], "unit": "V"},
        "voltage_angle": {"column": ["L1ANG", "L2ANG", "L3ANG"], "unit": "deg"},
    }
    found = read(tmp_path, None, "a_*", channels, {"base_voltage_kv": 0.48}).signals.channels
    assert np.flatnonzero(np.isnan(found["voltage_angle"])).tolist() == [7]
    assert found["voltage_magnitude"][8:] == pytest.approx(278 * np.sqrt(3) / 480)
    assert np.degrees(found["voltage_angle"][8:]) == pytest.approx(TABLE.Angle[8:].to_numpy())


@pytest.mark.parametrize(
    "time",
    [
        TABLE.index,
        TABLE.index.as_unit("ms").tz_localize("UTC").tz_convert("Asia/Tokyo"),
        NS,
        NS / 1e9,
    ],
    ids=["naive", "zoned", "epoch ns", "epoch s"],
)
def test_parquet(tmp_path, time):
    assert_same(read(tmp_path, TABLE.assign(ts=time).to_parquet(index=False), "x"), TABLE)


def test_partitioned_parquet(tmp_path):
    table = TABLE.assign(part=np.arange(360) // 100)
    table.to_parquet(tmp_path / "set", partition_cols=["part"])
    (tmp_path / "set" / "_SUCCESS").touch()
    assert_same(read(tmp_path, None, name="set"), TABLE)


def test_long_parquet(tmp_path):
    assert_same(read(tmp_path, long_table().to_parquet()), TABLE)


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.active.append(["Exported on", 2026])
    for name in sheets:
        sheet = book.create_sheet(name)
        for row in (["Bus 1"], [], ["Time", *TABLE], *TABLE.itertuples()):
            sheet.append(list(row))
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_workbook(tmp_path):
    found = read(tmp_path, workbook("data"))
    assert found.format == "xlsx"
    assert_same(found, TABLE)
    with pytest.raises(ArchiveError, match=r"several sheets.*sheet"):
        read(tmp_path, workbook("north", "south"))
    assert_same(read(tmp_path, None, sheet="south"), TABLE)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        DIALECTS["whole seconds"],
        DIALECTS["utf-16"],
        long_table().sort_values("Timestamp").to_csv(index=False),
    ],
    ids=["clean", "coarse", "utf-16", "long"],
)
def test_reading_in_small_pieces_changes_nothing(tmp_path, monkeypatch, content):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 3001)
    monkeypatch.setattr(segmenting, "SEGMENT_ROWS", 160)
    found = read(tmp_path, content)
    assert len(found.blocks) > 1
    assert_same(found, TABLE)


MARCH = recording(start_ns=pd.Timestamp("2026-04-03 14:00").as_unit("ns").value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (as_text(MARCH, "%d/%m/%Y %H:%M:%S.%f"), r"'03/04/2026' is ambiguous.*time\.format"),
        (as_text(TABLE, "%M:%S.0"), r"Excel.*time\.start and time\.rate_hz"),
        (as_text(TABLE, time_name="Local time"), r"time\.timezone"),
        (TABLE.to_csv(index=False), r"time\.column"),
        (as_text(TABLE % 900, NS, decimal=",", float_format="%.3f"), r"or thousands.*decimal"),
        (as_text(TABLE, sep=";", decimal=",").replace(";", ","), "7 fields.*header names 4"),
        (as_text(TABLE.assign(Freq="60.01 cps")), "'60.01 cps', which is not a number"),
        (CLEAN.replace("Power", "Freq"), "could be 'Freq #1' or 'Freq #2'"),
        (CLEAN.replace("Power", "Power [MW]"), "in MW, but .*unit.* is kW"),
        (as_text(TABLE.assign(Angle=np.radians(TABLE.Angle))), r"radians.*channels\.angle\.unit"),
        (as_text(recording(rate_hz=1 / 300)), "a row every 300 s is too slow"),
        (as_text(recording(), np.arange(360) * 1000 / 30), "looks like milliseconds"),
        (as_text(TABLE.add_prefix("Bus ")), "none of the mapped columns.*did you mean 'Bus "),
        ("", "empty"),
        (HEADER + "\n", "only a header"),
        ("Dear all,\nthe files follow.\n", "not a table"),
        (np.random.default_rng(0).bytes(5000), "not supported"),
        (TABLE.to_parquet()[:-50], "truncated"),
        (DIALECTS["zip"][:-50], "truncated"),
        (b"\xd0\xcf\x11\xe0" + bytes(500), "save it as .xlsx"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) and "\n" not in value else "",
)
def test_refusal_names_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(ArchiveError, match=rf"data\.csv: .*{message}"):
        read(tmp_path, content)


def test_the_named_key_settles_an_ambiguous_date(tmp_path):
    content = as_text(MARCH, "%d/%m/%Y %H:%M:%S.%f")
    assert_same(read(tmp_path, content, time={"format": "day_first"}), MARCH)


def test_midnight_settles_an_ambiguous_date(tmp_path):
    table = recording(start_ns=pd.Timestamp("2026-04-03 23:59:55").as_unit("ns").value)
    for pattern in ("%d/%m/%Y %H:%M:%S.%f", "%m/%d/%Y %H:%M:%S.%f"):
        assert_same(read(tmp_path, as_text(table, pattern)), table)


@pytest.mark.parametrize("cut", [5, 12, 30])
def test_a_cut_last_line_is_reported_and_not_read(tmp_path, cut):
    found = read(tmp_path, CLEAN[:-cut])
    assert "truncated" in found.damage
    assert_same(found, TABLE[:-1])


def test_a_cut_gzip_keeps_its_whole_rows(tmp_path):
    found = read(tmp_path, DIALECTS["gzip"][:-1000])
    assert "truncated" in found.damage
    assert 200 < found.signals.frame_count < 360
    assert_same(found, TABLE[: found.signals.frame_count])


def test_a_row_with_shifted_cells_is_dropped_and_counted(tmp_path):
    time, _, *rest = LINES[50].split(",")
    found = read(tmp_path, CLEAN.replace(LINES[50], ",".join([time, *rest])))
    assert found.repairs["malformed_rows_dropped"] == 1
    assert_same(found, TABLE, missing=[50])


def test_a_bad_zip_member_costs_only_itself(tmp_path):
    found = read(tmp_path, zipped({"a.csv": CLEAN, "b.csv": "Dear all"}))
    assert found.damage.startswith("b.csv: ")
    assert_same(found, TABLE)


@pytest.mark.parametrize("words", [("0", "49152"), ("0000", "C000"), ("0x0", "0xC000")])
def test_status_words(tmp_path, words):
    table = TABLE.assign(STAT=[words[0]] * 359 + [words[1]])
    found = read(tmp_path, as_text(table), channels=CHANNELS | {"status": {"column": "STAT"}})
    assert found.signals.channels["status"][-2:].tolist() == [0, 0xC000]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: CLEAN + "9" * 3_000_000, "line is longer than the limit"),
        (lambda: ("1," * 30_000 + "1\n") * 3, "limit of 20,000 columns"),
        (lambda: gzip.compress(CLEAN.encode() + b"\n" * 80_000_000, 4), "expands"),
        (lambda: zipped({"a.csv": bytes(70_000_000)}), "expands"),
        (lambda: zipped({"a": zipped({"b": zipped({"c.csv": CLEAN})})}), "nested"),
    ],
    ids=["line", "columns", "gzip", "zip", "nesting"],
)
def test_limits(tmp_path, content, message):
    with pytest.raises(ArchiveError, match=message):
        read(tmp_path, content())


@pytest.mark.parametrize("compress", [gzip.compress, partial(lzma.compress, preset=0)])
@pytest.mark.parametrize("sound_rows", [0, 3000])
def test_a_file_that_expands_too_far_is_refused_before_its_bulk_is_parsed(
    tmp_path, monkeypatch, compress, sound_rows
):
    parsed = []
    monkeypatch.setattr(delimited.BlockParser, "_parse", lambda _, block, __: parsed.append(block))
    start = as_text(recording(1 + sound_rows)).encode()
    content = compress(start) + compress(start.splitlines(keepends=True)[-1] * 100_000) * 100
    with pytest.raises(ArchiveError, match="expands to over the limit of 200 times"):
        read(tmp_path, content)
    assert not parsed


def test_reading_leaves_the_archive_as_it_was(tmp_path):
    archive = tmp_path / "archive [2026]"
    archive.mkdir()
    (archive / "a.zip").write_bytes(DIALECTS["zip"])
    assert_same(read_fleet(write_fleet(tmp_path, [{"path": archive.name}])), TABLE)
    assert {p.name: p.read_bytes() for p in archive.iterdir()} == {"a.zip": DIALECTS["zip"]}
