"""LSP ping (RFC 8029), with the older Downstream Mapping that many routers still send."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from protocols.ip import Address, Prefix, make_packet, make_prefix, prefix_address
from protocols.mpls import stack
from protocols.mpls.labels import Label

PORT = 3503
REQUEST, REPLY = 1, 2
NO_REPLY, REPLY_BY_UDP, REPLY_WITH_ALERT = 1, 2, 3
ROUTER_ALERT_OPTION = b"\x94\4\0\0"
ANY_ROUTER: Address = 0xE0000002  # in a request's mapping: the sender does not know which
UNKNOWN_ROUTER: Address = 0x7F000001  # there: it knows the labels, but not the neighbour's address

_HEADER = struct.Struct("!HHBBBBIIQQ")
_TLV = struct.Struct("!HH")
_MAPPING = struct.Struct("!HBBII")  # MTU, address type, flags, address, interface
_TARGET, _OLD_MAPPING, _PAD, _VENDOR, _ARRIVAL, _ERRORED, _REPLY_TOS = 1, 2, 3, 5, 7, 9, 10
_MAPPING_TYPE, _OPTIONAL = 20, 0x8000
_UNDERSTOOD = (_TARGET, _OLD_MAPPING, _PAD, _VENDOR, _ARRIVAL, _ERRORED, _REPLY_TOS, _MAPPING_TYPE)
_LDP_IPV4, _BGP_IPV4, _GENERIC_IPV4, _NIL = 1, 12, 14, 16  # kinds of FEC (3.2)
_LABEL_STACK, _FROM_LDP, _NUMBERED, _UNNUMBERED, _COPY_PAD = 2, 3, 1, 2, b"\2"
_UDP, _NOWHERE = 17, 0x7F000001
_NTP_EPOCH = 2_208_988_800


class Code(IntEnum):
    NONE = 0
    MALFORMED = 1
    NOT_UNDERSTOOD = 2
    EGRESS = 3
    NO_MAPPING = 4
    MAPPING_MISMATCH = 5
    UPSTREAM_UNKNOWN = 6
    SWITCHED = 8
    NO_FORWARDING = 9
    WRONG_LABEL = 10
    NO_LABEL_ENTRY = 11


class Downstream(NamedTuple):
    mtu: int
    address: Address
    labels: tuple[Label, ...] = ()
    interface: Address | None = None  # its address on the link, if that is another; 0: it has none


@dataclass(frozen=True, slots=True)
class Echo:
    kind: int
    handle: int
    sequence: int
    sent: int = 0
    received: int = 0
    code: int = Code.NONE
    depth: int = 0
    reply_mode: int = REPLY_BY_UDP
    target: Prefix | None = None  # None too for a kind of FEC that we have not
    downstream: tuple[Downstream, ...] = ()
    old_mapping: bool = False
    fault: Code | None = None  # what decoding found wrong
    nil_target: bool = False  # the FEC is hidden, and is not to be checked
    reply_tos: int = 0
    returned: bytes = b""  # TLVs for the reply to carry: a pad, or those not understood

    def encode(self) -> bytes:
        fields = self.kind, self.reply_mode, self.code, self.depth, self.handle, self.sequence
        data = _HEADER.pack(1, 0, *fields, self.sent, self.received)
        if self.target is not None:
            fec = prefix_address(self.target).to_bytes(4) + self.target[:1]
            data += _tlv(_TARGET, _tlv(_LDP_IPV4, fec))
        return data + b"".join(map(self._encode_mapping, self.downstream)) + self.returned

    def _encode_mapping(self, way: Downstream) -> bytes:
        labels = b"".join(
            (label << 12 | (at == len(way.labels)) << 8 | _FROM_LDP).to_bytes(4)
            for at, label in enumerate(way.labels, 1)
        )
        interface = _usual_interface(way.address) if way.interface is None else way.interface
        kind = _NUMBERED if interface else _UNNUMBERED
        head = _MAPPING.pack(way.mtu, kind, 0, way.address, interface)
        if self.old_mapping:
            return _tlv(_OLD_MAPPING, head + bytes(4) + labels)
        rest = _tlv(_LABEL_STACK, labels) if labels else b""
        return _tlv(_MAPPING_TYPE, head + bytes(2) + len(rest).to_bytes(2) + rest)

    @classmethod
    def decode(cls, data: bytes) -> "Echo | None":
        """None if not even its header can be read."""
        if len(data) < _HEADER.size or data[:2] != b"\0\1":
            return None
        _, _, kind, mode, code, depth, handle, sequence, *times = _HEADER.unpack_from(data)
        head = kind, handle, sequence, times[0], times[1], code, depth, mode
        try:
            found = list(_tlvs(data[_HEADER.size :]))
            values = dict(reversed(found))
            fecs = list(_tlvs(values.get(_TARGET, b"")))
            target = _read_target(*fecs[0]) if fecs else None
            (tos,) = struct.unpack("!B3x", values.get(_REPLY_TOS, bytes(4)))
            ways = [
                _read_mapping(*each) for each in found if each[0] in (_OLD_MAPPING, _MAPPING_TYPE)
            ]
        except (ValueError, struct.error):
            return cls(*head, fault=Code.MALFORMED)
        fault = Code.MALFORMED if kind == REQUEST and not fecs else None
        pad = values.get(_PAD, b"")
        returned = _tlv(_PAD, pad) if pad.startswith(_COPY_PAD) else b""
        if strange := [
            _tlv(t, value) for t, value in found if t < _OPTIONAL and t not in _UNDERSTOOD
        ]:
            fault = Code.NOT_UNDERSTOOD
            returned += _tlv(_ERRORED, b"".join(strange))
        nil = bool(fecs) and fecs[0][0] == _NIL
        return cls(*head, target, tuple(ways), _OLD_MAPPING in values, fault, nil, tos, returned)


def arrival(address: Address, labels: Sequence[Label]) -> bytes:
    """The TLV that says where a request came in, and under which labels (3.7)."""
    entries = stack.encode([stack.StackEntry(label) for label in labels])
    return _tlv(_ARRIVAL, struct.pack("!B3xII", _NUMBERED, address, address) + entries)


def timestamp(seconds: float) -> int:
    """From Unix time to NTP's."""
    return int((seconds + _NTP_EPOCH) * 2**32) % 2**64


def request_packet(source: Address, port: int, request: Echo) -> bytes:
    """No router forwards it as IP, so it stops wherever its labels do (RFC 8029 4.3)."""
    payload = request.encode()
    udp = struct.pack("!HHHH", port, PORT, 8 + len(payload), 0) + payload
    return make_packet(source, _NOWHERE, _UDP, udp, ttl=1, options=ROUTER_ALERT_OPTION)


def read_request(packet: bytes) -> tuple[Address, int, bytes] | None:
    """If the IP packet is an LSP ping: its sender's address and port, and its message."""
    udp = packet[4 * (packet[0] & 15) :]
    if packet[9] != _UDP or packet[16] != 127 or udp[2:4] != PORT.to_bytes(2):
        return None
    return int.from_bytes(packet[12:16]), int.from_bytes(udp[:2]), udp[8:]


def _tlv(kind: int, value: bytes) -> bytes:
    return _TLV.pack(kind, len(value)) + value + bytes(-len(value) % 4)


def _tlvs(data: bytes) -> Iterator[tuple[int, bytes]]:
    while data:
        kind, length = _TLV.unpack_from(data)
        if _TLV.size + length > len(data):
            raise ValueError("a TLV overruns the message")
        yield kind, data[_TLV.size : _TLV.size + length]
        data = data[_TLV.size + length + -length % 4 :]


def _read_target(kind: int, value: bytes) -> Prefix | None:
    if kind not in (_LDP_IPV4, _BGP_IPV4, _GENERIC_IPV4):
        return None
    address, length = struct.unpack_from("!IB", value)
    if length > 32:
        raise ValueError("the prefix is too long")
    return make_prefix(address, length)


def _usual_interface(address: Address) -> Address:
    return 0 if address in (ANY_ROUTER, UNKNOWN_ROUTER) else address


def _read_mapping(kind: int, value: bytes) -> Downstream:
    mtu, address_type, _, address, interface = _MAPPING.unpack_from(value)
    interface = interface if address_type == _NUMBERED else 0
    rest = value[_MAPPING.size + 4 :]
    if kind == _OLD_MAPPING:
        labels = rest[int.from_bytes(value[_MAPPING.size + 2 : _MAPPING.size + 4]) :]
    else:
        labels = dict(_tlvs(rest)).get(_LABEL_STACK, b"")
    found = tuple(word >> 12 for (word,) in struct.iter_unpack("!I", labels))
    return Downstream(
        mtu, address, found, None if interface == _usual_interface(address) else interface
    )
