"""The choice among equal paths. ebpf/switch.c makes the same one, so a flow keeps to one path."""

import struct
import zlib
from collections.abc import Sequence

from forwarding.forwarder.messages import Exit

_FLOW = struct.Struct("<3I")  # addresses and ports, as the program loads them
_WORD = (1 << 64) - 1


def seed(exits: Sequence[Exit]) -> int:
    """Routers in a row have different gateways, so they do not all choose alike."""
    return zlib.crc32(b"".join(struct.pack("!II", *each[:2]) for each in exits))


def choose(flow: bytes, seed: int, count: int) -> int:
    """`flow` is from `ipv4.flow`. Ports that are cut short count as none."""
    if not flow:
        return 0
    whole = flow if len(flow) == _FLOW.size else flow[:8] + bytes(4)
    source, destination, ports = _FLOW.unpack(whole)
    mixed: int = (source << 32 | destination ^ seed) * 0x9E3779B97F4A7C15 & _WORD
    mixed = (mixed ^ mixed >> 32 ^ ports) * 0xD6E8FEB86659FD93 & _WORD
    mixed = (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93 & _WORD
    return (mixed >> 40) % count
