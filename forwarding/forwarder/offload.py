"""Work that a sender left to its network card, and that veth and TUN pass on undone.

Every packet comes and goes behind a virtio-net header that says what remains. An unfinished
checksum can be passed on, for the kernel finishes it where a device cannot. A labelled
super-packet cannot, for the kernel cannot cut it up: that is done here.
"""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from forwarding.forwarder import ipv4
from protocols.ip import checksum

_HEADER = struct.Struct("=BBHHHH")
SIZE = _HEADER.size
NOTHING = bytes(SIZE)

_NEEDS_CHECKSUM = 1
TCP_SEGMENTS, UDP_SEGMENTS = 1, 5
_ECN = 0x80
_FIN_AND_PUSH, _WINDOW_REDUCED = 0x09, 0x80
_UDP_HEADER_SIZE = 8


class Offload(NamedTuple):
    """Offsets count from the IP header, wherever that stands in a frame."""

    checksum_start: int = 0  # 0: the checksum is finished
    checksum_offset: int = 0
    segmentation: int = 0
    segment_size: int = 0

    @classmethod
    def decode(cls, data: bytes, before: int) -> "Offload":
        """`before` is the size of the headers in front of the IP header."""
        flags, segmentation, _, size, start, offset = _HEADER.unpack_from(data)
        if not flags & _NEEDS_CHECKSUM:
            return cls(0, 0, segmentation, size)
        return cls(max(start - before, 0), offset, segmentation, size)

    def encode(self, before: int) -> bytes:
        start = self.checksum_start and self.checksum_start + before
        flags = _NEEDS_CHECKSUM if start else 0
        size, offset = self.segment_size, self.checksum_offset
        return _HEADER.pack(flags, self.segmentation, 0, size, start, offset)

    def of_segments(self, packet: bytes) -> "Offload":
        """What `segments` leaves undone."""
        return Offload(ipv4.header_size(packet), 16 if packet[9] == ipv4.TCP else 6)


@lru_cache(maxsize=1024)
def moved(header: bytes, growth: int) -> bytes:
    """The same header, for a packet whose link headers have grown by so much."""
    return Offload.decode(header, -growth).encode(0)


def finish_checksum(packet: bytes, offload: Offload) -> bytes:
    at = offload.checksum_start + offload.checksum_offset
    if not offload.checksum_start or at + 2 > len(packet):
        return packet
    total = checksum(packet[offload.checksum_start :]) or 0xFFFF
    return packet[:at] + total.to_bytes(2) + packet[at + 2 :]


def segment_headers(packet: bytes, offload: Offload) -> int | None:
    """The size of the headers that each segment repeats, or None if we cannot cut the packet."""
    start = ipv4.header_size(packet)
    if not offload.segment_size or offload.checksum_start not in (0, start):
        return None
    kind = offload.segmentation & ~_ECN, packet[9]
    if kind == (UDP_SEGMENTS, ipv4.UDP) and len(packet) > start + _UDP_HEADER_SIZE:
        return start + _UDP_HEADER_SIZE
    if kind == (TCP_SEGMENTS, ipv4.TCP) and len(packet) > start + 20:
        size = (packet[start + 12] >> 4) * 4
        return start + size if 20 <= size < len(packet) - start else None
    return None


def segments(packet: bytes, headers: int, size: int) -> list[bytes]:
    """Cut a super-packet up."""
    heads, places = segment_heads(b"", packet, headers, size), range(headers, len(packet), size)
    return [head + packet[at : at + size] for head, at in zip(heads, places, strict=True)]


def segment_heads(head: bytes, packet: bytes, headers: int, size: int) -> list[bytes]:
    """What goes before each `size` octets of a super-packet's payload: `head`, and its headers."""
    start = ipv4.header_size(packet)
    identification = int.from_bytes(packet[4:6])
    last = (len(packet) - headers - 1) // size
    # Sums of all that stays the same: of the IP header, and of the pseudo-header.
    fixed = int.from_bytes(packet[:2] + packet[6:10] + packet[12:start]) % 0xFFFF
    pseudo = int.from_bytes(packet[12:20]) % 0xFFFF + packet[9] - start
    first, middle, addresses = head + packet[:2], packet[6:10], packet[12 : start + 4]
    sequence = int.from_bytes(packet[start + 4 : start + 8])
    layout = f"!{len(first)}sHH4sH{len(addresses)}s"  # length, identification, checksum

    def alike(numbers: range, flags_off: int) -> list[bytes]:
        """Segments of one size and with the same flags, which one format packs whole."""
        length = min(headers + size, len(packet) - numbers[0] * size)
        rest = bytearray(packet[start + 4 : headers])
        if packet[9] == ipv4.TCP:
            rest[9] &= ~flags_off
            rest[12:14] = ((pseudo + length) % 0xFFFF).to_bytes(2)
            word, step = sequence, size
        else:
            word, step = (length - start) << 16 | (pseudo + length) % 0xFFFF, 0
        tail, total = bytes(rest[4:]), -fixed - length
        pack = _packer(f"{layout}I{len(tail)}s")
        return [
            pack(
                first,
                length,
                (number := identification + n & 0xFFFF),
                middle,
                (total - number) % 0xFFFF,
                addresses,
                word + n * step & 0xFFFFFFFF,
                tail,
            )
            for n in numbers
        ]

    if not last:
        return alike(range(1), 0)
    between = alike(range(1, last), _FIN_AND_PUSH | _WINDOW_REDUCED) if last > 1 else []
    return alike(range(1), _FIN_AND_PUSH) + between + alike(range(last, last + 1), _WINDOW_REDUCED)


@lru_cache(maxsize=64)
def _packer(layout: str) -> Callable[..., bytes]:
    return struct.Struct(layout).pack
