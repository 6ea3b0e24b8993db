"""C37.118 captures, .pdat and COMTRADE."""

import gzip
import struct

import comtrade as reference
import numpy as np
import pandas as pd
import pytest

from data_contracts.archive.finding import find_files
from data_contracts.archive.reading import reads_secondary_power
from data_contracts.errors import ArchiveError
from data_contracts.formats import c37118
from tests.support import archive_frames as frames
from tests.support import archives
from tests.support.archives import START_NS, assert_same, capture_channels, read, recording

TABLE = recording()
PMU = frames.Pmu()
CONFIGURATION = frames.configuration_frame([PMU], 30)
FRAMES = frames.data_frames(TABLE, PMU)
CAPTURE = CONFIGURATION + b"".join(FRAMES)
CHANNELS = capture_channels()


def capture(folder, content):
    return read(folder, content, "capture", CHANNELS)


@pytest.mark.parametrize("flags", range(16))
def test_every_frame_format(tmp_path, flags):
    pmu = frames.Pmu(flags=flags)
    content = frames.configuration_frame([pmu], 30) + b"".join(frames.data_frames(TABLE, pmu))
    channels = CHANNELS | {"voltage_magnitude": {"column": "PMU.V.magnitude", "unit": "V"}}
    found = read(tmp_path, content, "capture", channels, {"base_voltage_kv": 0.48})
    assert_same(found, TABLE, tolerance=1e-5 if flags >= 14 else 5.1e-4)
    assert found.signals.channels["voltage_magnitude"] == pytest.approx(277 / 277.128, abs=1e-4)


def test_other_frames_and_a_late_configuration(tmp_path):
    command, header = frames.frame(4, b"\0\2"), frames.frame(1, b"A PMU")
    parts = [command, *FRAMES[:50], header, CONFIGURATION, *FRAMES[50:99], CONFIGURATION]
    found = capture(tmp_path, b"".join(parts + FRAMES[99:]))
    assert (found.format, found.repairs, found.damage) == ("c37118", {}, None)
    assert_same(found, TABLE, tolerance=1e-5)


def test_a_configuration_change_with_frames_of_the_same_size(tmp_path):
    changed = frames.Pmu(flags=frames.ALL_FLOAT - frames.POLAR)
    later = [frames.configuration_frame([changed], 30), *frames.data_frames(TABLE[200:], changed)]
    content = b"".join([CONFIGURATION, *FRAMES[:200], *later])
    assert_same(capture(tmp_path, content), TABLE, tolerance=1e-5)


def test_two_streams_in_one_capture(tmp_path):
    other = frames.Pmu("Other")
    others = frames.data_frames(TABLE + 1, other, stream=8)
    mixed = [frame for pair in zip(others, FRAMES, strict=True) for frame in pair]
    content = b"".join([frames.configuration_frame([other], 30, stream=8), CONFIGURATION, *mixed])
    assert_same(capture(tmp_path, content), TABLE, tolerance=1e-5)


def test_damage_costs_only_the_frames_it_touches(tmp_path):
    parts = list(FRAMES)
    parts[10] = parts[10][:20] + b"\x55" + parts[10][21:]
    parts[100] = parts[100][:9]
    parts[200] = b"\xaa\x01junk" * 9 + parts[200]
    found = capture(tmp_path, b"leading junk" + CONFIGURATION + b"".join(parts))
    assert found.repairs["frames_failing_crc_dropped"] == 2
    assert_same(found, TABLE, missing=[10, 100], tolerance=1e-5)


def test_frames_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(c37118, "BLOCK_BYTES", 50_001)
    table = recording(9000)
    found = capture(tmp_path, CONFIGURATION + b"".join(frames.data_frames(table, PMU)))
    assert found.repairs == {}
    assert_same(found, table, tolerance=1e-5)


@pytest.mark.parametrize("cut", [1, 20, len(FRAMES[0]) - 3])
def test_a_cut_capture_is_reported(tmp_path, cut):
    found = capture(tmp_path, CAPTURE[:-cut])
    assert "truncated" in found.damage
    assert_same(found, TABLE[:-1], tolerance=1e-5)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_pdat(tmp_path, pack):
    found = capture(tmp_path, pack(frames.pdat(CONFIGURATION, FRAMES)))
    assert (found.format, found.repairs) == ("pdat", {})
    assert_same(found, TABLE, tolerance=1e-5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"".join(FRAMES), "no intact C37.118 CFG-2"),
        (CONFIGURATION, "no intact data frame"),
        (frames.pdat(b"", FRAMES), "no intact configuration"),
        (struct.pack(">IHH16x", 0xC9DB0000, 0x4000, 24) * 9, "IEEE 1344"),
    ],
    ids=["no configuration", "no data", "pdat", "1344"],
)
def test_captures_that_are_refused(tmp_path, content, message):
    with pytest.raises(ArchiveError, match=message):
        capture(tmp_path, content)


def record(folder, configuration, data, name="r.cfg", **options):
    (folder / "r.dat").write_bytes(data)
    (folder / "r.cfg").write_text(configuration, newline="")
    return read(folder, None, name, **options)


@pytest.mark.parametrize("rate", [30, 0])
@pytest.mark.parametrize(
    ("kind", "revision"), [("ASCII", 1999), ("BINARY", 1999), ("BINARY32", 2013), ("FLOAT32", 2013)]
)
def test_comtrade(tmp_path, kind, revision, rate):
    configuration, data = frames.comtrade(TABLE, kind, rate, revision)
    found = record(tmp_path, configuration, data, "r.*")
    assert (found.format, found.damage) == ("comtrade", None)
    assert_same(found, TABLE, tolerance=1e-4)
    other = reference.load(str(tmp_path / "r.cfg"), use_double_precision=True, ignore_warnings=True)
    assert found.signals.channels["frequency"] == pytest.approx(list(other.analog[0]), abs=1e-9)
    cff = frames.combined(configuration, data, kind)
    assert_same(read(tmp_path, cff, "r.cff"), TABLE, tolerance=1e-4)


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
def test_comtrade_status_bits_become_a_word(tmp_path, kind):
    status = np.where(np.arange(360) == 5, 0xA001, 0)
    found = record(
        tmp_path,
        *frames.comtrade(TABLE, kind, status=status),
        channels={
            "status": {"column": "PMU.status"},
            "frequency": {"column": "Freq", "unit": "Hz"},
        },
    )
    assert found.signals.channels["status"].tolist() == status.tolist()


def test_comtrade_as_seen_in_the_wild(tmp_path):
    configuration, data = frames.comtrade(TABLE, "ASCII", revision=1999)
    unstamped = [line.split(b",") for line in data.splitlines()]
    data = b"\n".join(b",".join([cells[0], b"", *cells[2:]]) for cells in unstamped) + b"\n\x1a"
    found = record(tmp_path, configuration.replace("30,360", "30,300") + "\x1a" * 40, data, "r.dat")
    assert found.repairs == {"samples_beyond_the_declared_count_read": 60}
    assert_same(found, TABLE, tolerance=1e-4)


def test_comtrade_time_code_and_gaps(tmp_path):
    local = TABLE.set_axis(TABLE.index - pd.Timedelta("5.5h")).drop(
        TABLE.index[90:99] - pd.Timedelta("5.5h")
    )
    found = record(tmp_path, *frames.comtrade(local, code="-5h30"))
    assert_same(found, TABLE, missing=range(90, 99), tolerance=1e-5)


def test_comtrade_timestamps_that_overflow(tmp_path):
    table = pd.concat([TABLE[:60], recording(start_ns=START_NS + 4290 * 10**9)])
    found = record(tmp_path, *frames.comtrade(table, rate=0))
    assert found.blocks[0].time_ns.tolist() == table.index.asi8.tolist()


def test_comtrade_secondary_values_become_primary(tmp_path):
    table = TABLE.assign(V=100 + TABLE.Freq / 1000)
    configuration, data = frames.comtrade(table, fields={"V": ("Pm", "V")})
    head, _, tail = configuration.rpartition("1,1,P")
    channels = {"voltage_magnitude": {"column": "V", "unit": "V"}}
    found = record(
        tmp_path, f"{head}20000,100,S{tail}", data, channels=channels, der={"base_voltage_kv": 20}
    )
    assert found.signals.channels["voltage_magnitude"] == pytest.approx(1.0006, abs=1e-5)


def test_a_cut_comtrade_record_is_reported(tmp_path):
    configuration, data = frames.comtrade(TABLE)
    found = record(tmp_path, configuration, data[: 200 * 20])
    assert "200 of its 360 samples" in found.damage
    assert_same(found, TABLE[:200], tolerance=1e-5)


def test_comtrade_refusals(tmp_path):
    configuration, data = frames.comtrade(TABLE, "ASCII")
    with pytest.raises(ArchiveError, match=r"without their \.cfg"):
        read(tmp_path, data, "lone.dat")
    with pytest.raises(ArchiveError, match=r"no \.dat"):
        read(tmp_path, configuration, "other.cfg")
    with pytest.raises(ArchiveError, match=r"line 5 .* is missing"):
        record(tmp_path, "\n".join(configuration.splitlines()[:4]), data)
    with pytest.raises(ArchiveError, match=r"declares 60 .* show 30; set time\.rate_hz"):
        record(tmp_path, configuration.replace("30,360", "60,360"), data)
    with pytest.raises(ArchiveError, match="do not match"):
        record(tmp_path, configuration.replace("ASCII", "BINARY"), frames.comtrade(TABLE)[1])


@pytest.mark.parametrize(("side", "scale", "ratio"), [("S", None, 300), ("S", 2, 2), ("P", -1, -1)])
def test_power_in_secondary_values_is_made_primary_and_known_as_such(tmp_path, side, scale, ratio):
    analogs = ["Freq,,,Hz", "Angle,,,deg", "Power,,,kW"]
    lines = [f"{n},{analog},1,0,0,0,1e9,300,1,{side}" for n, analog in enumerate(analogs, 1)]
    start = "25/01/2026,14:00:00.000000"
    (tmp_path / "a.cfg").write_text(
        "\n".join(["S,D,1999", "3,3A,0D", *lines, "60", "1", "30,360", start, start, "ASCII", "1"])
    )
    samples = TABLE.assign(Power=TABLE["Power"] / ratio)
    samples.insert(0, "stamp", "")
    samples.set_axis(range(1, 361)).to_csv(tmp_path / "a.dat", header=False)
    power = {"column": "Power", "unit": "kW", "scale": scale}
    channels = archives.CHANNELS | {"active_power": power}
    found = read(tmp_path, None, "a.cfg", channels)
    assert_same(found, TABLE)
    [file] = find_files("a.cfg", tmp_path)
    assert reads_secondary_power(file, found.microgrid) == (ratio == 300)


def test_waveforms_that_are_mapped_as_they_are_are_refused(tmp_path):
    table = recording(rate_hz=1200)
    table[:] = np.sin(2 * np.pi * 60 * np.arange(360)[:, None] / 1200 + np.arange(3))
    fields = dict.fromkeys(table, ("A", "V"))
    with pytest.raises(ArchiveError, match="waveforms"):
        record(tmp_path, *frames.comtrade(table, rate=1200, fields=fields))
    with pytest.raises(ArchiveError, match="waveforms"):
        read(tmp_path, table.to_csv())
