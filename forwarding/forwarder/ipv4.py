"""The few things that the forwarder does to an IP packet itself."""

import struct
from collections.abc import Iterator

from protocols.ip import checksum

ETHERTYPE = 0x0800
HEADER_SIZE = 20
ADDRESSES = 12  # where they begin
ICMP, TCP, UDP = 1, 6, 17

_MORE_FRAGMENTS, _OFFSET = 0x2000, 0x1FFF
_ICMP_ERRORS = frozenset(b"\x03\x04\x05\x0b\x0c")
_UP_TO_ADDRESSES = struct.Struct("!8sBBH")
_COPIED_OPTION = 0x80


def is_ipv4(data: bytes, start: int) -> bool:
    return len(data) >= start + HEADER_SIZE and 0x45 <= data[start] <= 0x4F


def header_size(packet: bytes) -> int:
    return (packet[0] & 15) * 4


def total_length(packet: bytes) -> int:
    return int.from_bytes(packet[2:4])


def deserves_error(packet: bytes) -> bool:
    """RFC 1812 4.3.2.7: not a later fragment, an ICMP error, or from or to no single host."""
    if int.from_bytes(packet[6:8]) & _OFFSET or packet[12] in (0, 127):
        return False
    if packet[12] >= 224 or packet[16] >= 224:
        return False
    return packet[9] != ICMP or _ICMP_ERRORS.isdisjoint(packet[header_size(packet) :][:1])


def ttl_header(data: bytes, start: int, ttl: int) -> bytes:
    """The header at `start`, up to its addresses. A wrong checksum stays wrong (RFC 1624)."""
    before, old, protocol, total = _UP_TO_ADDRESSES.unpack_from(data, start)
    return _UP_TO_ADDRESSES.pack(before, ttl, protocol, (total + (old - ttl << 8)) % 0xFFFF)


def with_ttl(head: bytes, data: bytes, start: int, ttl: int) -> bytes:
    """`head`, then the packet at `start` with that TTL."""
    return head + ttl_header(data, start, ttl) + data[start + ADDRESSES :]


def flow(data: bytes, start: int) -> bytes:
    """Addresses and ports. Fragments have only their addresses, so that they keep together."""
    if not is_ipv4(data, start):
        return b""
    addresses = data[start + 12 : start + 20]
    if data[start + 9] not in (TCP, UDP) or data[start + 6] & 0x3F or data[start + 7]:
        return addresses
    ports = start + (data[start] & 15) * 4
    return addresses + data[ports : ports + 4]


def fragments(packet: bytes, mtu: int) -> Iterator[bytes]:
    """RFC 791 3.2. The packet may be a fragment already. The MTU must be at least 68."""
    header, payload = packet[: header_size(packet)], packet[header_size(packet) :]
    position = int.from_bytes(packet[6:8])
    later_header = _later_header(header)
    while payload:
        room = mtu - len(header)
        size = len(payload) if len(payload) <= room else room & ~7
        piece, payload = payload[:size], payload[size:]
        fresh = bytearray(header)
        fresh[2:4] = (len(header) + size).to_bytes(2)
        fresh[6:8] = (position & 0xFFFF | (_MORE_FRAGMENTS if payload else 0)).to_bytes(2)
        fresh[10:12] = bytes(2)
        fresh[10:12] = checksum(bytes(fresh)).to_bytes(2)
        yield bytes(fresh) + piece
        header, position = later_header, position + size // 8


def _later_header(header: bytes) -> bytes:
    """Only the options that ask to be copied go on into later fragments."""
    kept, options = b"", header[HEADER_SIZE:]
    while len(options) > 1 and options[0]:
        size = 1 if options[0] == 1 else max(options[1], 2)
        if options[0] & _COPIED_OPTION:
            kept += options[:size]
        options = options[size:]
    kept += bytes(-len(kept) % 4)
    return bytes([0x45 + len(kept) // 4]) + header[1:HEADER_SIZE] + kept
