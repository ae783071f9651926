"""UPDATE messages: taken apart without decoding the attributes, and packed full."""

import struct
from bisect import bisect_right
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate

from protocols.bgp.attributes import (
    EXTENDED_LENGTH,
    MP_REACH,
    MP_UNREACH,
    OPTIONAL,
    TRANSITIVE,
    Attributes,
    encode_attributes,
    wrap,
)
from protocols.bgp.errors import BgpError, Error
from protocols.bgp.families import IPV4, Family, Key, Nlri
from protocols.bgp.messages import MARKER, MAX_SIZE, UPDATE, frame
from protocols.ip import Address

Withdrawn = tuple[bytes, bytes]
"""A family's code, and its NLRI."""

Announced = tuple[bytes, bytes | None, bytes]
"""A family's code, the next hop field of MP_REACH_NLRI if it came in one, and the NLRI."""

Update = tuple[list[Withdrawn], list[Announced], tuple[bytes, ...] | None]
"""Last come the other attributes, each whole; or None if their lengths do not add up."""

_PLAIN_START = struct.Struct("!16sHBHH")
_MULTIPROTOCOL_START = struct.Struct("!16sHBHHBBH")
_LONGEST_NLRI = 33


def split_update(body: bytes) -> Update:
    """Raises BgpError only where the routes cannot be found (RFC 7606 3 to 5)."""
    start = 4 + (body[0] << 8 | body[1])
    stop = start + int.from_bytes(body[start - 2 : start])
    if stop > len(body):
        raise BgpError(Error.MALFORMED_ATTRIBUTE_LIST, detail="a length overruns the message")
    withdrawn: list[Withdrawn] = [(IPV4.code, body[2 : start - 2])] if start > 4 else []
    announced: list[Announced] = [(IPV4.code, None, body[stop:])] if stop < len(body) else []
    attributes: dict[int, bytes] = {}
    while start + 3 <= stop:
        if body[start] & EXTENDED_LENGTH:
            end = start + 4 + int.from_bytes(body[start + 2 : start + 4])
        else:
            end = start + 3 + body[start + 2]
        kind = body[start + 1]
        if end > stop:
            break
        if kind not in attributes:  # of a repeated attribute, the first counts
            attributes[kind] = body[start:end]
        elif kind in (MP_REACH, MP_UNREACH):
            raise BgpError(Error.MALFORMED_ATTRIBUTE_LIST, detail="a second list of routes")
        start = end
    if reach := attributes.pop(MP_REACH, None):
        value = _multiprotocol_value(reach, 5)
        if 5 + value[3] > len(value):
            raise BgpError(Error.OPTIONAL_ATTRIBUTE_ERROR, reach)
        announced.append((value[:3], value[4 : 4 + value[3]], value[5 + value[3] :]))
    if unreach := attributes.pop(MP_UNREACH, None):
        value = _multiprotocol_value(unreach, 3)
        withdrawn.append((value[:3], value[3:]))
    if start == stop:
        return withdrawn, announced, tuple(attributes.values())
    if not announced or (start + 1 < stop and body[start + 1] in (MP_REACH, MP_UNREACH)):
        raise BgpError(Error.MALFORMED_ATTRIBUTE_LIST, detail="damage hides the routes")
    return withdrawn, announced, None


def _multiprotocol_value(attribute: bytes, shortest: int) -> bytes:
    value = attribute[4 if attribute[0] & EXTENDED_LENGTH else 3 :]
    if attribute[0] & (OPTIONAL | TRANSITIVE) != OPTIONAL or len(value) < shortest:
        raise BgpError(Error.OPTIONAL_ATTRIBUTE_ERROR, attribute)
    return value


def announce(
    family: Family, attributes: Attributes, nlris: list[Nlri], four_octet: bool = True
) -> list[bytes]:
    """As few UPDATEs as hold the routes; none if the attributes leave no room for the longest."""
    encoded = encode_attributes(attributes, four_octet, family is IPV4)
    if family is IPV4:
        used = _PLAIN_START.size + len(encoded)
        return [
            _PLAIN_START.pack(MARKER, used + len(part), UPDATE, 0, len(encoded)) + encoded + part
            for part in _fill(nlris, MAX_SIZE - used)
        ]
    head = _reach_head(family, attributes.next_hop)
    room = MAX_SIZE - _MULTIPROTOCOL_START.size - len(head) - len(encoded)
    if 0 < len(data := b"".join(nlris)) <= room:
        return [_multiprotocol(MP_REACH, head + data, encoded)]
    if room < _LONGEST_NLRI:  # a one-octet length may make the difference
        lists = (wrap(OPTIONAL, MP_REACH, head + part) + encoded for part in _fill(nlris, room + 1))
        return [frame(UPDATE, len(each).to_bytes(4) + each) for each in lists]
    return [_multiprotocol(MP_REACH, head + part, encoded) for part in _fill(nlris, room)]


def withdraw(family: Family, keys: list[Key]) -> list[bytes]:
    room = MAX_SIZE - _MULTIPROTOCOL_START.size - len(family.code)
    return [_withdrawal(family, part) for part in _fill(family.withdrawals(keys), room)]


def ended_family(update: Update) -> bytes | None:
    """The family's code, if this is an End-of-RIB marker: it holds nothing else (RFC 4724 2)."""
    withdrawn, announced, attributes = update
    if announced or attributes or any(nlri for _, nlri in withdrawn):
        return None
    return withdrawn[0][0] if withdrawn else IPV4.code


def end_of_rib(family: Family) -> bytes:
    """RFC 4724 2."""
    return _withdrawal(family, b"")


@lru_cache(4096)
def _reach_head(family: Family, address: Address) -> bytes:
    next_hop = family.encode_next_hop(address)
    return b"%b%c%b\0" % (family.code, len(next_hop), next_hop)


def _withdrawal(family: Family, nlri: bytes) -> bytes:
    if family is IPV4:
        return frame(UPDATE, len(nlri).to_bytes(2) + nlri + b"\0\0")
    return _multiprotocol(MP_UNREACH, family.code + nlri, b"")


def _multiprotocol(kind: int, value: bytes, others: bytes) -> bytes:
    """The routes go first, where damage to another attribute cannot hide them (RFC 7606 5.1)."""
    size = 4 + len(value) + len(others)
    start = _MULTIPROTOCOL_START.pack(
        MARKER,
        _PLAIN_START.size + size,
        UPDATE,
        0,
        size,
        OPTIONAL | EXTENDED_LENGTH,
        kind,
        len(value),
    )
    return start + value + others


def _fill(nlris: list[Nlri], room: int) -> list[bytes]:
    data = b"".join(nlris)
    if len(data) <= room:
        return [data] if data else []
    return list(_cut(data, nlris, room)) if nlris and room >= max(map(len, nlris)) else []


def _cut(data: bytes, nlris: list[Nlri], room: int) -> Iterator[bytes]:
    ends, start = list(accumulate(map(len, nlris))), 0
    while start < len(data):
        end = ends[bisect_right(ends, start + room) - 1]
        yield data[start:end]
        start = end
