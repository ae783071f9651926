"""RIP packets, with a clear password (RFC 2453 4.1) or keyed MD5 (RFC 2082)."""

import hashlib
import hmac
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from protocols.ip import (
    DEFAULT_ROUTE,
    Address,
    Prefix,
    classful_length,
    contains,
    make_prefix,
    mask_length,
    netmask,
    prefix_address,
)

PORT = 520
GROUP: Address = 0xE0000009
REQUEST, RESPONSE = 1, 2
INFINITY = 16

_HEADER = struct.Struct("!BB2x")
_ENTRY = struct.Struct("!HHIIII")
_DIGEST_HEADER = struct.Struct("!HHHBBI8x")
_IP, _AUTHENTICATION = 2, 0xFFFF
_PASSWORD, _DIGEST = b"\xff\xff\0\2", b"\xff\xff\0\3"
_TRAILER = b"\xff\xff\0\1"
_MOST_ENTRIES = 25


class RipError(Exception):
    """The packet is ignored, for this reason."""


class Entry(NamedTuple):
    prefix: Prefix
    metric: int
    tag: int = 0
    next_hop: Address = 0


class Packet(NamedTuple):
    command: int
    entries: tuple[Entry, ...]  # a request with none asks for the whole table
    sequence: int | None = None


@dataclass(frozen=True, slots=True)
class Keys:
    """The lowest key signs; any is accepted."""

    secrets: Mapping[int, str] = field(repr=False)
    md5: bool = False

    def padded(self, number: int) -> bytes:
        return self.secrets[number].encode()[:16].ljust(16, b"\0")


def encode(
    command: int, entries: Sequence[Entry], keys: Keys | None, sequence: int
) -> Iterator[bytes]:
    rows = [
        _ENTRY.pack(_IP, tag, prefix_address(prefix), netmask(prefix[0]), next_hop, metric)
        for prefix, metric, tag, next_hop in entries
    ]
    if command == REQUEST and not rows:
        rows = [_ENTRY.pack(0, 0, 0, 0, 0, INFINITY)]
    room = _MOST_ENTRIES - (1 + keys.md5 if keys else 0)
    for start in range(0, len(rows), room):
        head, body = _HEADER.pack(command, 2), b"".join(rows[start : start + room])
        yield _sign(head, body, keys, sequence) if keys else head + body


def _sign(head: bytes, body: bytes, keys: Keys, sequence: int) -> bytes:
    number = min(keys.secrets)
    if not keys.md5:
        return head + _PASSWORD + keys.padded(number) + body
    size = len(head) + _ENTRY.size + len(body)
    # IOS counts the trailer's own header in its length, and others accept that.
    first = _DIGEST_HEADER.pack(_AUTHENTICATION, 3, size, number & 0xFF, 20, sequence)
    signed = head + first + body + _TRAILER
    return signed + hashlib.md5(signed + keys.padded(number)).digest()


def decode(data: bytes, keys: Keys | None = None, subnets: Sequence[Prefix] = ()) -> Packet:
    """An entry that makes no sense is left out (RFC 2453 3.9.2). `subnets` are the link's."""
    if len(data) < _HEADER.size + _ENTRY.size or (len(data) - _HEADER.size) % _ENTRY.size:
        raise RipError("its length is wrong")
    command, version = _HEADER.unpack_from(data)
    if version != 2:
        raise RipError(f"it is RIP version {version}")
    if command not in (REQUEST, RESPONSE):
        raise RipError(f"it has command {command}")
    sequence = _verify(data, keys)
    rows = [row for row in _ENTRY.iter_unpack(data[_HEADER.size :]) if row[0] != _AUTHENTICATION]
    entries = tuple(filter(None, (_entry(subnets, *row[1:]) for row in rows if row[0] == _IP)))
    if command == RESPONSE:
        return Packet(command, tuple(filter(_is_route, entries)), sequence)
    if not entries and [(row[0], row[-1]) for row in rows] != [(0, INFINITY)]:  # 3.9.1
        raise RipError("it asks for no IP route")
    return Packet(command, entries, sequence)


def _verify(data: bytes, keys: Keys | None) -> int | None:
    kind = data[4:8] if data[4:6] == b"\xff\xff" else None
    if kind != (keys and (_DIGEST if keys.md5 else _PASSWORD)):
        raise RipError("its kind of authentication is not ours")
    if keys is None:
        return None
    if not keys.md5:
        if any(hmac.compare_digest(data[8:24], keys.padded(each)) for each in keys.secrets):
            return None
        raise RipError("its password is wrong")
    _, _, size, number, _, sequence = _DIGEST_HEADER.unpack_from(data, _HEADER.size)
    signed, digest = data[: size + 4], data[size + 4 :]
    for each in keys.secrets:
        due = hashlib.md5(signed + keys.padded(each)).digest()
        if each & 0xFF == number and signed.endswith(_TRAILER) and hmac.compare_digest(digest, due):
            return int(sequence)
    raise RipError(f"its digest does not match key {number}")


def _entry(
    subnets: Sequence[Prefix], tag: int, address: Address, mask: Address, via: Address, metric: int
) -> Entry | None:
    try:
        length = mask_length(mask) if mask or not address else _implied_length(address, subnets)
    except ValueError:
        return None
    return Entry(make_prefix(address, length), metric, tag, via)


def _implied_length(address: Address, subnets: Sequence[Prefix]) -> int:
    """With no mask (4.3): a network, a subnet like the link's, or else a host (3.7)."""
    natural = classful_length(address)
    network = make_prefix(address, natural)
    alike = (each[0] for each in subnets if contains(network, prefix_address(each)))
    return next((n for n in (natural, *alike) if address == address & netmask(n)), 32)


def _is_route(entry: Entry) -> bool:
    first = prefix_address(entry.prefix) >> 24
    routable = entry.prefix == DEFAULT_ROUTE or (first not in (0, 127) and first < 224)
    return routable and 1 <= entry.metric <= INFINITY
