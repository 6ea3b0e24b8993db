"""pcap and pcapng."""

import gzip
import struct
import tempfile
from contextlib import suppress
from itertools import chain, zip_longest
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from data_contracts import limits
from data_contracts.archive.finding import find_files
from data_contracts.drafting.inspection import inspect_files
from data_contracts.errors import ArchiveError
from data_contracts.fleet import make_source
from data_contracts.formats.pcap import flows
from tests.support import archive_frames as frames
from tests.support import packet_captures as packets
from tests.support.archives import assert_same, capture_channels, read, recording
from tests.support.packet_captures import pcap, pcapng, tcp_stream, udp

TABLE = recording(count=120)
PMU = frames.Pmu()
CONFIGURATION = frames.configuration_frame([PMU], 30)
FRAMES = frames.data_frames(TABLE, PMU)
STREAM = CONFIGURATION + b"".join(FRAMES)
SEGMENTS = tcp_stream(STREAM, 100)
DATAGRAMS = [udp(frame) for frame in (CONFIGURATION, *FRAMES)]


def captured(folder, content, station="PMU", **source):
    return read(folder, content, "capture", capture_channels(station), **source)


def assert_whole(found):
    assert (found.format, found.repairs, found.damage) == ("pcap", {}, None)
    assert_same(found, TABLE, tolerance=1e-5)


def mixed(*streams):
    return [packet for packet in chain(*zip_longest(*streams)) if packet]


def on_ring(carried, before=b"", after=b"", kind=b"\x89\x2f"):
    """Each packet with an HSR tag, once for each way round the ring; the second copies lag."""
    lanes = [
        [
            bytes(12) + before + kind + struct.pack(">HH", lane << 12 | len(packet) + 6, number)
            + after + b"\x08\x00" + packet
            for number, packet in enumerate(carried)
        ]
        for lane in (0, 1)
    ]  # fmt: skip
    return as_ethernet(mixed(lanes[0], [None, None, *lanes[1]]))


def as_ethernet(whole_frames):
    with patch.object(packets, "on_link", lambda frame, *_: frame):
        return pcap(whole_frames)


VLAN = b"\x81\0\0\5"
CONTAINERS = {
    "hsr": on_ring(DATAGRAMS),
    "hsr over tcp, in a vlan": on_ring(SEGMENTS, before=VLAN),
    "hsr of 2010, around a vlan": on_ring(DATAGRAMS, after=VLAN, kind=b"\x88\xfb"),
    "prp": as_ethernet(
        [
            packets.on_link(packet, packets.ETHERNET) + struct.pack(">HHH", number, lan, 0x88FB)
            for number, packet in enumerate(SEGMENTS)
            for lan in (0xA000, 0xB000)
        ]
    ),
    "big-endian": pcap(SEGMENTS, order=">"),
    "nanoseconds": pcap(SEGMENTS, magic=0xA1B23C4D),
    "vlan": pcap(SEGMENTS, vlan=True),
    "loopback": pcap(SEGMENTS, packets.LOOPBACK),
    "any": pcap(SEGMENTS, packets.LINUX_ANY),
    "gzip": gzip.compress(pcap(SEGMENTS)),
    "udp": pcap(DATAGRAMS),
    "ipv6": pcap(tcp_stream(STREAM, 100, sender="2001:db8::1")),
    "pcapng": pcapng(SEGMENTS, order=">"),
    "interfaces": pcapng(SEGMENTS, (packets.ETHERNET, packets.LINUX_ANY_2, packets.BARE_IP)),
    "sections": pcapng(SEGMENTS[:9]) + pcapng(SEGMENTS[9:], (packets.BARE_IP,), ">"),
    "simple blocks": pcapng(SEGMENTS, simple=True),
    "one number": pcap([packets.tcp(STREAM[at : at + 99], 0) for at in range(0, len(STREAM), 99)]),
    "tcp and udp": pcap([*tcp_stream(CONFIGURATION, 50), *DATAGRAMS[1:]]),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_kinds_of_capture(tmp_path, kind):
    assert_whole(captured(tmp_path, CONTAINERS[kind]))


def test_the_format_can_be_named(tmp_path):
    assert_whole(captured(tmp_path, CONTAINERS["pcapng"], format="pcapng"))


@pytest.mark.parametrize("sender", ["192.0.2.1", "2001:db8::1"])
def test_a_datagram_in_fragments(tmp_path, sender):
    fragments = packets.udp_fragments(CONFIGURATION, 32, sender)[::-1]
    assert_whole(captured(tmp_path, pcap([*fragments, *(udp(each, sender) for each in FRAMES)])))


@settings(max_examples=60)
@given(
    st.sets(st.integers(1, len(STREAM) - 1), max_size=60),
    st.sets(st.integers(1, len(STREAM) - 1), max_size=30),
    st.sampled_from([1, 2**31 - 999, 2**32 - 999]),
    st.randoms(use_true_random=False),
    st.sampled_from([pcap, pcapng]),
)
def test_a_recording_comes_back_whole_from_any_cutting_order_and_repetition(
    cuts, other_cuts, first, random, write
):
    again = [each for each in tcp_stream(STREAM, other_cuts, first) if random.random() < 0.5]
    segments = tcp_stream(STREAM, cuts, first) + again
    random.shuffle(segments)
    with tempfile.TemporaryDirectory() as folder:
        assert_whole(captured(Path(folder), write(segments)))


@settings(max_examples=25)
@given(st.integers(1, 300), st.integers(1200, 3000), st.sets(st.integers(0, 999), max_size=9))
def test_late_segments_are_awaited_across_rounds(size, round_bytes, late):
    segments = tcp_stream(STREAM, size + 9)
    for at in {1 + each % (len(segments) - 2) // 2 * 2 for each in late}:
        segments[at : at + 2] = segments[at + 1], segments[at]
    with tempfile.TemporaryDirectory() as folder, patch.object(flows, "ROUND_BYTES", round_bytes):
        assert_whole(captured(Path(folder), pcap(segments)))


@settings(max_examples=25)
@given(st.sets(st.integers(2, len(SEGMENTS) - 3), min_size=1, max_size=4), st.booleans())
def test_lost_segments_cost_exactly_the_frames_that_they_held(lost, in_rounds):
    starts = len(CONFIGURATION) + len(FRAMES[0]) * np.arange(len(FRAMES))
    touched = np.isin(starts // 100, [*lost]) | np.isin(
        (starts + len(FRAMES[0]) - 1) // 100, [*lost]
    )
    content = pcap([each for at, each in enumerate(SEGMENTS) if at not in lost])
    size = 700 if in_rounds else flows.ROUND_BYTES
    with tempfile.TemporaryDirectory() as folder, patch.object(flows, "ROUND_BYTES", size):
        found = captured(Path(folder), content)
    assert (found.repairs["frames_missing"], found.damage) == (touched.sum(), None)
    assert "frames_failing_crc_dropped" not in found.repairs
    assert_same(found, TABLE, missing=np.flatnonzero(touched), tolerance=1e-5)


@settings(max_examples=200)
@given(
    st.sampled_from(["udp", "vlan", "ipv6", "interfaces", "sections"]),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=9)), max_size=4),
    st.booleans(),
)
def test_what_is_read_of_a_damaged_capture_is_right(kind, edits, keeps_length):
    content = CONTAINERS[kind]
    for place, length, inserted in edits:
        at = round(place**2 * len(content))
        content = (
            content[:at] + inserted + content[at + (len(inserted) if keeps_length else length) :]
        )
    with tempfile.TemporaryDirectory() as folder, suppress(ArchiveError):
        for block in captured(Path(folder), content).blocks:
            rows = np.searchsorted(TABLE.index.asi8, block.time_ns - 2000)
            assert block.channels["frequency"] == pytest.approx(TABLE.Freq.iloc[rows], abs=1e-5)


def test_other_traffic_is_no_damage(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "OPEN_FLOWS", 3)
    monkeypatch.setattr(flows, "ROUND_BYTES", 20_000)
    noise = np.random.default_rng(0).bytes(60_000)
    web = tcp_stream(noise, 1400, ports=(443, 40_000))
    lookups = [udp(noise[port:][:50], ports=(53, port)) for port in range(1000, 1040)]
    command = packets.tcp(frames.frame(4, b"\0\2"), 1, packets.PDC, (50_000, 4712))
    assert_whole(captured(tmp_path, pcap([command, *mixed(web, DATAGRAMS, lookups)])))


def test_a_new_connection_on_the_same_ports(tmp_path):
    first, second = CONFIGURATION + b"".join(FRAMES[:60]), b"".join(FRAMES[60:])
    opening = packets.tcp(b"", 0, opens=True)
    content = pcap([opening, *tcp_stream(first, 100), opening, *tcp_stream(second, 100)])
    assert_whole(captured(tmp_path, content))


@pytest.mark.parametrize("clients", [2, 5])
def test_one_stream_to_several_clients(tmp_path, clients):
    copies = [tcp_stream(STREAM, 100, ports=(4712, 50_000 + each)) for each in range(clients)]
    found = captured(tmp_path, pcap(mixed(*copies)))
    assert found.repairs["repeated_rows_dropped"] == (clients - 1) * len(TABLE)
    assert_same(found, TABLE, tolerance=1e-5)


def other_stream(station):
    pmu = frames.Pmu(station, flags=frames.ALL_FLOAT - frames.POLAR)
    data = frames.configuration_frame([pmu], 30) + b"".join(frames.data_frames(TABLE + 1, pmu))
    return tcp_stream(data, 77, sender="192.0.2.2")


def test_two_devices_with_one_idcode(tmp_path):
    content = pcap(mixed(other_stream("Other"), SEGMENTS))
    assert_whole(captured(tmp_path, content))
    assert_same(captured(tmp_path, content, "Other"), TABLE + 1, tolerance=1e-5)
    files, source = find_files("capture", tmp_path), make_source({"path": "capture"})
    glance = inspect_files(files, source, first_rows_only=True)
    assert {"PMU.frequency", "Other.frequency"} <= glance.columns.keys()


def test_two_devices_with_one_name_are_never_mixed(tmp_path):
    content = pcap(mixed(other_stream("PMU"), SEGMENTS))
    with pytest.raises(ArchiveError, match=r"could be 'PMU@192\.0\.2\.2:4712/7\.\w+"):
        captured(tmp_path, content)
    assert_whole(captured(tmp_path, content, "PMU@192.0.2.1:4712/7"))
    assert_whole(captured(tmp_path, pcap(SEGMENTS), "PMU@192.0.2.1:4712/7"))


def test_a_change_announced_over_tcp_reaches_the_data_sent_over_udp(tmp_path):
    changed = frames.Pmu(flags=frames.ALL_FLOAT - frames.POLAR)
    later = packets.tcp(frames.configuration_frame([changed], 30), 1 + len(CONFIGURATION))
    after = map(udp, frames.data_frames(TABLE[50:], changed))
    content = pcap([packets.tcp(CONFIGURATION, 1), *DATAGRAMS[1:51], later, *after])
    assert_whole(captured(tmp_path, content))


def test_a_configuration_that_comes_rounds_later(tmp_path, monkeypatch):
    monkeypatch.setattr(flows, "ROUND_BYTES", 2000)
    assert_whole(captured(tmp_path, pcap([*DATAGRAMS[1:], DATAGRAMS[0]])))


@pytest.mark.parametrize("write", [pcap, pcapng])
def test_a_cut_capture_keeps_its_whole_packets(tmp_path, write):
    found = captured(tmp_path, write(DATAGRAMS)[:-40])
    assert "truncated" in found.damage
    assert_same(found, TABLE[:-1], tolerance=1e-5)


REFUSED = {
    "holds no packets": pcap([]),
    "link type 105": pcap(SEGMENTS, link=105),
    r"no intact C37\.118 frame": pcap([udp(b"something else")]),
    "request the configuration first": pcap(DATAGRAMS[1:]),
    "kept only the start of 121 packets": pcap(DATAGRAMS, kept_bytes=60),
    "limit of 16 MiB": pcap([]) + b"\xff" * 99,
    "limit of 1,000 C37.118 streams": pcap([udp(frames.frame(0, b"", 0, n)) for n in range(1001)]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_their_cause(tmp_path, message):
    with pytest.raises(ArchiveError, match=message):
        captured(tmp_path, REFUSED[message])
