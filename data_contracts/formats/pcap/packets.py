"""From a captured packet to the TCP segment or UDP datagram that it carries."""

from collections.abc import Callable, Hashable
from typing import Any

from dpkt import Packet, ethernet, ip, ip6, sll, sll2, tcp, udp

from data_contracts import limits
from data_contracts.formats.pcap.records import Record

_TRANSPORTS = {ip.IP_PROTO_TCP: tcp.TCP, ip.IP_PROTO_UDP: udp.UDP}
_LARGEST_DATAGRAM_BYTES = 0xFFFF
_HSR_TAG_BYTES = 6
# By EtherType: VLAN tags, and those of HSR as of 2012 and of 2010.
_TAG_BYTES = {
    **dict.fromkeys((b"\x81\x00", b"\x88\xa8"), 4),
    **dict.fromkeys((b"\x89\x2f", b"\x88\xfb"), _HSR_TAG_BYTES),
}
# By LINKTYPE number: where the EtherType lies, and where what it announces starts.
_ETHER_TYPES = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
# A frame's copy that went the other way round the ring comes within this many frames.
_RING_MEMORY = 4096


def _without_tags(data: bytes, type_at: int, start: int) -> tuple[bytes, bytes | None]:
    """The frame without VLAN and HSR tags if it has the latter, and its HSR sequence number.

    An HSR tag (IEC 62439-3) holds the path and size, the sequence number, and the next EtherType.
    """
    kind, at, number = data[type_at : type_at + 2], start, None
    while size := _TAG_BYTES.get(kind):
        number = data[at + 2 : at + 4] if size == _HSR_TAG_BYTES else number
        kind, at = data[at + size - 2 : at + size], at + size
    if number is None:
        return data, None
    return data[:type_at] + kind + data[type_at + 2 : start] + data[at:], number


def _bare_ip(data: bytes) -> Packet:
    return ip6.IP6(data) if data[0] >> 4 == 6 else ip.IP(data)


def _loopback(data: bytes) -> Packet:
    return _bare_ip(data[4:])


# By LINKTYPE number. Some systems write 12 or 14 for bare IP.
LINKS: dict[int, Callable[[bytes], Packet]] = {
    1: ethernet.Ethernet,
    113: sll.SLL,
    276: sll2.SLL2,
    **dict.fromkeys((0, 108), _loopback),
    **dict.fromkeys((12, 14, 101, 228, 229), _bare_ip),
}


class Unpacker:
    """Unpacks packets, and joins the datagrams that IP cut into fragments."""

    def __init__(self) -> None:
        # The oldest first. A datagram's parts are keyed by offset, and b"" marks its end.
        self._fragments: dict[Hashable, dict[int, bytes]] = {}
        self._seen_on_ring: dict[int, None] = {}

    def transport(self, record: Record) -> tuple[Any, tcp.TCP | udp.UDP] | None:
        """The innermost IP packet and what it carries; None for anything else."""
        data = record.data
        if places := _ETHER_TYPES.get(record.link_type):
            data, number = _without_tags(data, *places)
            if number is not None and self._is_copy(number + data[places[1] :]):
                return None
        try:
            layer, network = LINKS[record.link_type](data), None
            while isinstance(layer, Packet) and not isinstance(layer, tcp.TCP | udp.UDP):
                if isinstance(layer, ip.IP | ip6.IP6):
                    network, layer = layer, self._carried(layer)
                else:
                    layer = layer.data
        except Exception:  # on malformed packets, dpkt raises errors of every kind
            return None
        return (network, layer) if network is not None and isinstance(layer, Packet) else None

    def _is_copy(self, frame: bytes) -> bool:
        if (key := hash(frame)) in self._seen_on_ring:
            return True
        self._seen_on_ring[key] = None
        if len(self._seen_on_ring) > _RING_MEMORY:
            del self._seen_on_ring[next(iter(self._seen_on_ring))]
        return False

    def _carried(self, packet: Any) -> Any:
        if isinstance(packet, ip.IP):
            number, offset, has_more = packet.id, packet.offset, packet.mf
        elif header := packet.extension_hdrs.get(ip.IP_PROTO_FRAGMENT):
            number, offset, has_more = header.id, header.frag_off, header.m_flag
        else:
            return packet.data
        if not offset and not has_more:
            return packet.data
        if packet.p not in _TRANSPORTS:
            return None
        key = packet.src, packet.dst, packet.p, number
        whole = self._joined(key, 8 * offset, bytes(packet.data), has_more)
        return whole and _TRANSPORTS[packet.p](whole)

    def _joined(self, key: Hashable, offset: int, data: bytes, has_more: bool) -> bytes | None:
        parts = self._fragments.setdefault(key, {})
        parts[offset] = data
        if not has_more:
            parts[offset + len(data)] = b""
        whole = bytearray()
        while part := parts.get(len(whole)):
            whole += part
        is_whole = part is not None
        too_large = sum(map(len, parts.values())) > _LARGEST_DATAGRAM_BYTES
        if is_whole or too_large or len(parts) > limits.IP_FRAGMENTS:
            del self._fragments[key]
        elif len(self._fragments) > limits.IP_FRAGMENTS:
            del self._fragments[next(iter(self._fragments))]
        return bytes(whole) if is_whole else None
