"""Link state advertisements on the wire (A.4)."""

import struct
from enum import IntEnum
from itertools import accumulate
from typing import NamedTuple

from protocols.ip import Address, mask_length, netmask

MAX_AGE = 3600
INFINITY = 0xFFFFFF
MAX_LINK_COST = 0xFFFF
FIRST_SEQUENCE = -0x7FFFFFFF
LAST_SEQUENCE = 0x7FFFFFFF

# Options. One bit means "NSSA" in a hello and "propagate" in a type 7 LSA.
OPTION_E = 0x02
OPTION_N = OPTION_P = 0x08
OPTION_OPAQUE = 0x40
OPTION_DOWN = 0x80  # a PE sent it, and no PE may take it back (RFC 4576)

# A router LSA's flags.
BORDER = 0x01
BOUNDARY = 0x02
TRANSLATOR = 0x10

HEADER = struct.Struct("!HBBIIiHH")
_ROUTER = struct.Struct("!BxH")
_LINK = struct.Struct("!IIBBH")
_SUMMARY = struct.Struct("!II")
_EXTERNAL = struct.Struct("!IIII")
_TYPE_2 = 0x80000000
_CHECKSUM_AT = 16


class MalformedError(ValueError):
    """Bytes that are not the packet or LSA that they claim to be."""


class LsaType(IntEnum):
    ROUTER = 1
    NETWORK = 2
    SUMMARY = 3
    ASBR_SUMMARY = 4
    EXTERNAL = 5
    NSSA_EXTERNAL = 7
    OPAQUE_AREA = 10
    OPAQUE_AS = 11


OPAQUE_TYPES = (9, 10, 11)  # RFC 5250


class LinkType(IntEnum):
    POINT_TO_POINT = 1
    TRANSIT = 2
    STUB = 3
    VIRTUAL = 4


class Key(NamedTuple):
    type: int
    id: Address
    router: Address


class Header(NamedTuple):
    age: int
    options: int
    type: int
    id: Address
    router: Address
    sequence: int  # signed
    checksum: int
    length: int

    @property
    def key(self) -> Key:
        return Key(self.type, self.id, self.router)

    @property
    def seconds(self) -> int:
        """The age, without RFC 1793's DoNotAge bit."""
        return min(self.age & 0x7FFF, MAX_AGE)


class Lsa(NamedTuple):
    header: Header
    payload: bytes

    def encode(self) -> bytes:
        return HEADER.pack(*self.header) + self.payload

    def aged(self, age: int) -> "Lsa":
        return Lsa(Header(min(age, MAX_AGE), *self.header[1:]), self.payload)

    @property
    def intact(self) -> bool:
        return self.header.checksum != 0 and _fletcher(self.encode()) == (0, 0)


class Link(NamedTuple):
    type: int
    id: Address
    data: Address
    cost: int


class RouterBody(NamedTuple):
    flags: int
    links: tuple[Link, ...]


class NetworkBody(NamedTuple):
    length: int
    routers: tuple[Address, ...]


class SummaryBody(NamedTuple):
    length: int
    metric: int


class ExternalBody(NamedTuple):
    length: int
    metric: int
    metric_type: int = 2
    forward: Address = 0
    tag: int = 0


class OpaqueBody(NamedTuple):
    data: bytes


Body = RouterBody | NetworkBody | SummaryBody | ExternalBody | OpaqueBody


def make_lsa(key: Key, options: int, sequence: int, payload: bytes) -> Lsa:
    header = Header(0, options, *key, sequence, 0, HEADER.size + len(payload))
    plain, weighted = _fletcher(Lsa(header, payload).encode())
    # The two octets that bring both sums to zero (RFC 905, annex B).
    first = ((header.length - _CHECKSUM_AT - 1) * plain - weighted) % 255 or 255
    second = (-plain - first) % 255 or 255
    return Lsa(header._replace(checksum=first << 8 | second), payload)


def _fletcher(lsa: bytes) -> tuple[int, int]:
    covered = lsa[2:]  # all but the age
    return sum(covered) % 255, sum(accumulate(covered)) % 255


def encode_body(body: Body) -> bytes:
    match body:
        case RouterBody(flags, links):
            packed = (_LINK.pack(each.id, each.data, each.type, 0, each.cost) for each in links)
            return _ROUTER.pack(flags, len(links)) + b"".join(packed)
        case NetworkBody(length, routers):
            return struct.pack(f"!{len(routers) + 1}I", netmask(length), *routers)
        case SummaryBody(length, metric):
            return _SUMMARY.pack(netmask(length), metric)
        case ExternalBody(length, metric, metric_type, forward, tag):
            word = metric | _TYPE_2 if metric_type == 2 else metric
            return _EXTERNAL.pack(netmask(length), word, forward, tag)
        case OpaqueBody(data):
            return data


def decode_body(lsa: Lsa) -> Body:
    """Metrics for other types of service, which RFC 2328 retired, are passed over."""
    kind, payload = lsa.header.type, lsa.payload
    if kind in OPAQUE_TYPES:
        return OpaqueBody(payload)
    try:
        if kind == LsaType.ROUTER:
            return _decode_router(payload)
        if kind == LsaType.NETWORK:
            mask, *routers = (word for (word,) in struct.iter_unpack("!I", payload))
            return NetworkBody(mask_length(mask), tuple(routers))
        if kind in (LsaType.SUMMARY, LsaType.ASBR_SUMMARY):
            mask, metric = _SUMMARY.unpack_from(payload)
            length = mask_length(mask) if kind == LsaType.SUMMARY else 0
            return SummaryBody(length, metric & INFINITY)
        if kind in (LsaType.EXTERNAL, LsaType.NSSA_EXTERNAL):
            mask, word, forward, tag = _EXTERNAL.unpack_from(payload)
            metric_type = 2 if word & _TYPE_2 else 1
            return ExternalBody(mask_length(mask), word & INFINITY, metric_type, forward, tag)
    except (struct.error, ValueError):
        raise MalformedError(f"a type {kind} LSA has a bad length or mask") from None
    raise MalformedError(f"LSA type {kind} is unknown")


def _decode_router(payload: bytes) -> RouterBody:
    flags, count = _ROUTER.unpack_from(payload)
    links, at = [], _ROUTER.size
    for _ in range(count):
        link_id, data, kind, other_metrics, cost = _LINK.unpack_from(payload, at)
        links.append(Link(kind, link_id, data, cost))
        at += _LINK.size + 4 * other_metrics
    return RouterBody(flags, tuple(links))
