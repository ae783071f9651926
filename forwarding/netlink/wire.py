"""Netlink's framing: messages, and the attributes inside them."""

import struct
from collections.abc import Iterator, Mapping
from typing import Any

PROTOCOL = 211
"""Marks our routes and addresses, and is the group of the devices that we make."""

REQUEST = 0x001
REPLACE = 0x100
EXCLUSIVE = 0x200
CREATE = 0x400
APPEND = 0x800
DUMP = 0x300

HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence number, port
_ATTRIBUTE = struct.Struct("=HH")
_TYPE_MASK = 0x3FFF
_U16, _U32 = struct.Struct("=H"), struct.Struct("=I")

BLANK, BLANK_ADDRESS = 0x5A5A5A5A, "90.90.90.90"
"""In a template: four octets that are filled in later. They read alike in either byte order."""

native = _U32.pack
"""A number as it fills a blank."""

Request = tuple[int, int, bytes]
"""A message's type, flags and body."""


def encode(codec: Any, fields: Mapping[str, Any]) -> bytes:
    """A message's body, from one of pyroute2's classes."""
    message = codec()
    message.update(fields)
    message.encode()
    return bytes(message.data[HEADER.size :])


def template(codec: Any, fields: Mapping[str, Any], start: int = 0) -> bytes:
    """The body from `start` on, as a format for `%` that takes four octets for each blank."""
    return encode(codec, fields)[start:].replace(b"%", b"%%").replace(native(BLANK), b"%b")


def decode(codec: Any, body: bytes) -> Any:
    message = codec(HEADER.pack(HEADER.size + len(body), 0, 0, 0, 0) + body)
    message.decode()
    return message


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(len(value) + 4, kind) + value + bytes(-len(value) % 4)


def attributes(data: bytes, offset: int = 0) -> dict[int, bytes]:
    found = {}
    while offset + 4 <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, offset)
        found[kind & _TYPE_MASK] = data[offset + 4 : offset + length]
        offset += max(length + 3 & ~3, 4)
    return found


def read_u16(value: bytes) -> int:
    return int(_U16.unpack(value)[0])


def read_u32(value: bytes | None) -> int:
    """Zero for an attribute that is absent."""
    return int(_U32.unpack(value)[0]) if value else 0


def read_text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="surrogateescape")


def messages(data: bytes) -> Iterator[tuple[int, int, int, bytes]]:
    """The type, flags, sequence number and body of each message in a datagram."""
    offset = 0
    while offset < len(data):
        length, kind, flags, sequence, _ = HEADER.unpack_from(data, offset)
        yield kind, flags, sequence, data[offset + HEADER.size : offset + length]
        offset += length + 3 & ~3
