"""Path attributes (RFC 4271 5), and what each kind of damage to one costs (RFC 7606)."""

import struct
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any, NamedTuple

from protocols.bgp import aspath
from protocols.bgp.aspath import AsPath
from protocols.bgp.errors import BgpError, Error
from protocols.ip import Address

IGP, EGP, INCOMPLETE = range(3)

OPTIONAL, TRANSITIVE, PARTIAL, EXTENDED_LENGTH = 0x80, 0x40, 0x20, 0x10
_BOTH = OPTIONAL | TRANSITIVE

ORIGIN, AS_PATH, NEXT_HOP, MED, LOCAL_PREF, ATOMIC_AGGREGATE, AGGREGATOR = range(1, 8)
COMMUNITIES, ORIGINATOR_ID, CLUSTER_LIST = range(8, 11)
MP_REACH, MP_UNREACH, EXTENDED_COMMUNITIES, AS4_PATH, AS4_AGGREGATOR = range(14, 19)
LARGE_COMMUNITIES = 32


class Attributes(NamedTuple):
    origin: int = IGP
    as_path: AsPath = ()
    next_hop: Address = 0
    med: int | None = None
    local_pref: int | None = None
    atomic_aggregate: bool = False
    aggregator: tuple[int, Address] | None = None
    communities: tuple[int, ...] = ()
    originator: Address | None = None
    cluster_list: tuple[int, ...] = ()
    extended_communities: tuple[bytes, ...] = ()
    large_communities: tuple[bytes, ...] = ()
    unknown: tuple[bytes, ...] = ()  # transitive ones, whole, to be passed on
    partial: int = 0  # a bit for each known type that came marked Partial, and stays so


make_attributes: Callable[[Iterable[Any]], Attributes] = partial(tuple.__new__, Attributes)
"""From every field in order, in a third of the constructor's time."""


class MalformedError(Exception):
    """The routes that carry these attributes count as withdrawn; the session lives."""


def _number(value: bytes) -> int:
    if len(value) != 4:
        raise ValueError
    return int.from_bytes(value)


def _origin(value: bytes) -> int:
    return (b"\0", b"\1", b"\2").index(value)


def _numbers(value: bytes) -> tuple[int, ...]:
    return struct.unpack(f"!{len(value) // 4 or 1}I", value)


def _pieces(size: int) -> Callable[[bytes], tuple[bytes, ...]]:
    return lambda value: struct.unpack(f"{size}s" * (len(value) // size or 1), value)


def _present(value: bytes) -> bool:
    if value:
        raise ValueError
    return True


def _aggregator(layout: str) -> Callable[[bytes], tuple[int, ...]]:
    def decode(value: bytes) -> tuple[int, ...]:
        asn, address = struct.unpack(layout, value)
        if not asn:  # RFC 7607
            raise ValueError
        return asn, address

    return decode


class _Rule(NamedTuple):
    field: str
    flags: int
    decode: Callable[[bytes], Any]
    expendable: bool = False  # if malformed, only the attribute is dropped
    internal: bool = False  # ignored from an external peer


_RULES = {
    ORIGIN: _Rule("origin", TRANSITIVE, _origin),
    AS_PATH: _Rule("as_path", TRANSITIVE, lambda value: aspath.decode(value, True)),
    NEXT_HOP: _Rule("next_hop", TRANSITIVE, _number),
    MED: _Rule("med", OPTIONAL, _number),
    LOCAL_PREF: _Rule("local_pref", TRANSITIVE, _number, internal=True),
    ATOMIC_AGGREGATE: _Rule("atomic_aggregate", TRANSITIVE, _present, expendable=True),
    AGGREGATOR: _Rule("aggregator", _BOTH, _aggregator("!II"), expendable=True),
    COMMUNITIES: _Rule("communities", _BOTH, _numbers),
    ORIGINATOR_ID: _Rule("originator", OPTIONAL, _number, internal=True),
    CLUSTER_LIST: _Rule("cluster_list", OPTIONAL, _numbers, internal=True),
    EXTENDED_COMMUNITIES: _Rule("extended_communities", _BOTH, _pieces(8)),
    LARGE_COMMUNITIES: _Rule("large_communities", _BOTH, _pieces(12)),
}
_TWO_OCTET_RULES = _RULES | {
    AS_PATH: _RULES[AS_PATH]._replace(decode=lambda value: aspath.decode(value, False)),
    AGGREGATOR: _RULES[AGGREGATOR]._replace(decode=_aggregator("!HI")),
    AS4_PATH: _RULES[AS_PATH]._replace(field="as4_path", flags=_BOTH, expendable=True),
    AS4_AGGREGATOR: _RULES[AGGREGATOR]._replace(field="as4_aggregator"),
}

# A set is decoded into a list of slots: the fields, then three that do not outlast decoding.
_SLOTS = {
    n: i for i, n in enumerate((*Attributes._fields, "as4_path", "as4_aggregator", "ignored"))
}
_BLANK: list[Any] = [None, None, None, *Attributes()[3:], None, None, None]
_REMEMBERED = 4096
_FIELDS = len(Attributes._fields)
_UNKNOWN, _PARTIAL, _IGNORED = _SLOTS["unknown"], _SLOTS["partial"], _SLOTS["ignored"]


class AttributeDecoder:
    """Decodes for one kind of session. Sets that differ share the attributes that do not."""

    def __init__(self, four_octet: bool, external: bool) -> None:
        self.discarded = ""  # why an attribute was last dropped, for the caller to log and clear
        self._four_octet = four_octet
        self._external = external
        self._rules = _RULES if four_octet else _TWO_OCTET_RULES
        self._known: dict[bytes, tuple[int, Any]] = {}

    def decode(self, attributes: Iterable[bytes], next_hop: Address | None = None) -> Attributes:
        """`next_hop` is MP_REACH_NLRI's. Raises MalformedError, or BgpError."""
        slots = _BLANK.copy()
        known = self._known
        for attribute in attributes:
            slot, value = known.get(attribute) or self._learn(attribute)
            if slot < _UNKNOWN or slot > _PARTIAL:
                slots[slot] = value
            elif slot == _UNKNOWN:
                slots[slot] += value
            else:
                slots[_PARTIAL] |= 1 << attribute[1]
                slots[value[0]] = value[1]
        if next_hop is not None:
            slots[2] = next_hop
        if slots[0] is None or slots[1] is None or slots[2] is None:
            raise MalformedError(f"{Attributes._fields[slots.index(None)].upper()} is missing")
        result = make_attributes(slots[:_FIELDS])
        return result if self._four_octet else _widen(result, *slots[_FIELDS:_IGNORED])

    def _learn(self, attribute: bytes) -> tuple[int, Any]:
        if len(self._known) >= _REMEMBERED:
            self._known.clear()
        decoded = self._known[attribute] = self._decode_attribute(attribute)
        return decoded

    def _decode_attribute(self, attribute: bytes) -> tuple[int, Any]:
        flags, kind = attribute[0], attribute[1]
        rule = self._rules.get(kind)
        if rule is None:
            if not flags & OPTIONAL:
                raise BgpError(Error.UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE, attribute)
            if flags & TRANSITIVE and kind not in (AS4_PATH, AS4_AGGREGATOR):
                return _UNKNOWN, (bytes((flags & 0xF0 | PARTIAL,)) + attribute[1:],)
        if rule is None or (rule.internal and self._external):
            return _IGNORED, None
        if flags & _BOTH != rule.flags:
            raise MalformedError(f"{rule.field.upper()} has flags {flags:#04x}")
        try:
            value = rule.decode(attribute[4 if flags & EXTENDED_LENGTH else 3 :])
        except (ValueError, struct.error):
            if rule.expendable:
                self.discarded = f"{rule.field.upper()} is malformed"
                return _IGNORED, None
            raise MalformedError(f"{rule.field.upper()} is malformed") from None
        decoded = _SLOTS[rule.field], value
        return (_PARTIAL, decoded) if flags & PARTIAL and rule.flags == _BOTH else decoded


def _widen(
    attributes: Attributes, as4_path: AsPath | None, as4_aggregator: tuple[int, Address] | None
) -> Attributes:
    """RFC 6793 4.2.3."""
    if as4_aggregator and attributes.aggregator:
        if attributes.aggregator[0] != aspath.AS_TRANS:
            return attributes
        attributes = attributes._replace(aggregator=as4_aggregator)
    if as4_path:
        attributes = attributes._replace(as_path=aspath.merge(attributes.as_path, as4_path))
    return attributes


_NUMBER = struct.Struct("!BBBI").pack
_SHORT = struct.Struct("!BBB").pack
_LONG = struct.Struct("!BBH").pack
_ORIGINS = tuple(bytes((TRANSITIVE, ORIGIN, 1, origin)) for origin in range(3))


def wrap(flags: int, kind: int, value: bytes) -> bytes:
    if len(value) > 255:
        return _LONG(flags | EXTENDED_LENGTH, kind, len(value)) + value
    return _SHORT(flags, kind, len(value)) + value


def _wrap_numbers(flags: int, kind: int, numbers: tuple[int, ...]) -> bytes:
    if len(numbers) == 1:
        return _NUMBER(flags, kind, 4, numbers[0])
    return wrap(flags, kind, struct.pack(f"!{len(numbers)}I", *numbers))


@lru_cache(_REMEMBERED)
def _encode_path(path: AsPath, four_octet: bool) -> bytes:
    return wrap(TRANSITIVE, AS_PATH, aspath.encode(path, four_octet))


def encode_attributes(attributes: Attributes, four_octet: bool, with_next_hop: bool) -> bytes:
    """In ascending order of type. MP_REACH_NLRI, if any, carries the next hop instead."""
    (
        origin, path, next_hop, med, preference, atomic, aggregator,
        communities, originator, clusters, extended, large, unknown, marked,
    ) = attributes  # fmt: skip
    data = _ORIGINS[origin] + _encode_path(path, four_octet)
    if with_next_hop:
        data += _NUMBER(TRANSITIVE, NEXT_HOP, 4, next_hop)
    if med is not None:
        data += _NUMBER(OPTIONAL, MED, 4, med)
    if preference is not None:
        data += _NUMBER(TRANSITIVE, LOCAL_PREF, 4, preference)
    if atomic or aggregator:
        data += _encode_aggregation(attributes, four_octet)
    if communities:
        data += _wrap_numbers(_BOTH, COMMUNITIES, communities)
    if originator is not None:
        data += _NUMBER(OPTIONAL, ORIGINATOR_ID, 4, originator)
    if clusters:
        data += _wrap_numbers(OPTIONAL, CLUSTER_LIST, clusters)
    if extended:
        data += wrap(_BOTH, EXTENDED_COMMUNITIES, b"".join(extended))
    if not four_octet:
        data += _encode_wide_numbers(attributes)
    if large:
        data += wrap(_BOTH, LARGE_COMMUNITIES, b"".join(large))
    if marked:
        data = _mark_partial(data, marked)
    return data + b"".join(unknown) if unknown else data


def _mark_partial(data: bytes, kinds: int) -> bytes:
    """RFC 4271 5: no AS may clear the bit that an earlier one set."""
    marked, start = bytearray(data), 0
    while start < len(data):
        if kinds >> data[start + 1] & 1:
            marked[start] |= PARTIAL
        value = start + (4 if data[start] & EXTENDED_LENGTH else 3)
        start = value + int.from_bytes(data[start + 2 : value])
    return bytes(marked)


def _encode_aggregation(attributes: Attributes, four_octet: bool) -> bytes:
    data = wrap(TRANSITIVE, ATOMIC_AGGREGATE, b"") if attributes.atomic_aggregate else b""
    if attributes.aggregator:
        asn, address = attributes.aggregator
        number = asn.to_bytes(4) if four_octet else aspath.narrow(asn).to_bytes(2)
        data += wrap(_BOTH, AGGREGATOR, number + address.to_bytes(4))
    return data


def _encode_wide_numbers(attributes: Attributes) -> bytes:
    """What AS_TRANS stands for, for a two-octet peer to pass on (RFC 6793 4.2.2)."""
    data = b""
    path = aspath.outside_confederation(attributes.as_path)
    if any(max(numbers) > 0xFFFF for _, numbers in path):
        data += wrap(_BOTH, AS4_PATH, aspath.encode(path, True))
    if attributes.aggregator and attributes.aggregator[0] > 0xFFFF:
        data += _wrap_numbers(_BOTH, AS4_AGGREGATOR, attributes.aggregator)
    return data
