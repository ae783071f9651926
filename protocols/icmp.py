"""ICMP echo requests, the answers that they bring, and errors about labelled packets (RFC 792)."""

import struct
from typing import NamedTuple

from protocols.ip import Address, checksum, make_packet
from protocols.mpls.labels import Label
from protocols.mpls.stack import ENTRY_SIZE, StackEntry

_PROTOCOL = 1
_ECHO_REPLY, _UNREACHABLE, _ECHO, _TIME_EXCEEDED = 0, 3, 8, 11
_HEADER = struct.Struct("!BBHHH")
PATTERN = b"\xab\xcd"
_IP_HEADER = 20
_REASONS = {0: "network-unreachable", 1: "host-unreachable", 4: "too-big"}
_REASONS |= dict.fromkeys((9, 10, 13), "prohibited")

_MOST_QUOTED = 576 - _IP_HEADER - _HEADER.size  # RFC 1812 4.3.2.3
_LEAST_QUOTED = 128  # where extensions start if the message gives no length (RFC 4884 5.5)
_EXTENSION_VERSION = 2
_OBJECT = struct.Struct("!HBB")
_LABEL_STACK = 1, 1  # RFC 4950


class Answer(NamedTuple):
    kind: str  # reply, ttl-exceeded, unreachable, or one of _REASONS
    sender: Address
    identifier: int
    sequence: int
    labels: tuple[Label, ...] = ()  # those that the request bore where it died, top first


def echo_request(identifier: int, sequence: int, size: int, pattern: bytes = PATTERN) -> bytes:
    """The ICMP message of an IP packet of that size."""
    data = (pattern * size)[: size - _IP_HEADER - _HEADER.size]
    return _sealed(_HEADER.pack(_ECHO, 0, 0, identifier, sequence) + data)


def time_exceeded(packet: bytes, labels: bytes = b"") -> bytes:
    """With the label stack that the packet bore, if any (RFC 4950, RFC 4884)."""
    if not labels:
        return _sealed(_HEADER.pack(_TIME_EXCEEDED, 0, 0, 0, 0) + packet[:_MOST_QUOTED])
    stack = _OBJECT.pack(_OBJECT.size + len(labels), *_LABEL_STACK) + labels
    extension = _sealed(bytes((_EXTENSION_VERSION << 4, 0, 0, 0)) + stack)
    quoted = packet[:_LEAST_QUOTED].ljust(_LEAST_QUOTED, b"\0")
    return _sealed(_HEADER.pack(_TIME_EXCEEDED, 0, 0, _LEAST_QUOTED // 4, 0) + quoted + extension)


def too_big(packet: bytes, mtu: int) -> bytes:
    """Fragmentation needed (RFC 1191 4)."""
    return _sealed(_HEADER.pack(_UNREACHABLE, 4, 0, 0, mtu) + packet[:_MOST_QUOTED])


def in_packet(source: Address, destination: Address, message: bytes) -> bytes:
    return make_packet(source, destination, _PROTOCOL, message)


def _sealed(data: bytes) -> bytes:
    return data[:2] + checksum(data).to_bytes(2) + data[4:]


def read_answer(packet: bytes) -> Answer | None:
    """None for an IP packet that is neither an echo reply nor an error about an echo request."""
    message = _message(packet)
    if not message or checksum(message):
        return None
    sender = int.from_bytes(packet[12:16])
    kind, code, _, identifier, sequence = _HEADER.unpack_from(message)
    if kind == _ECHO_REPLY:
        return Answer("reply", sender, identifier, sequence)
    request = _message(message[_HEADER.size :])
    if kind not in (_UNREACHABLE, _TIME_EXCEEDED) or not request or request[0] != _ECHO:
        return None
    *_, identifier, sequence = _HEADER.unpack_from(request)
    reason = "ttl-exceeded" if kind == _TIME_EXCEEDED else _REASONS.get(code, "unreachable")
    return Answer(reason, sender, identifier, sequence, quoted_labels(message))


def quoted_labels(message: bytes) -> tuple[Label, ...]:
    """The label stack in an ICMP error's extensions."""
    extensions = message[_HEADER.size + (4 * message[5] or _LEAST_QUOTED) :]
    if not extensions or extensions[0] >> 4 != _EXTENSION_VERSION:
        return ()
    at = 4
    while at + _OBJECT.size <= len(extensions):
        length, *kind = _OBJECT.unpack_from(extensions, at)
        if tuple(kind) == _LABEL_STACK:
            stack = extensions[at + _OBJECT.size : at + length]
            starts = range(0, len(stack) - ENTRY_SIZE + 1, ENTRY_SIZE)
            return tuple(StackEntry.decode(stack, start).label for start in starts)
        at += max(length, _OBJECT.size)
    return ()


def _message(packet: bytes) -> bytes | None:
    if len(packet) < _IP_HEADER or packet[9] != _PROTOCOL:
        return None
    message = packet[4 * (packet[0] & 15) :]
    return message if len(message) >= _HEADER.size else None
