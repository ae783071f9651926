"""HDLC-like framing on an asynchronous line (RFC 1662): flags, escapes and the FCS."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

from fastcrc import crc16

ALL_CONTROLS = 0xFFFFFFFF
"""The control-character map in force until LCP has agreed another."""

_FLAG, _ESCAPE = b"\x7e", b"\x7d"
_ESCAPED = re.compile(_ESCAPE + b"(.)", re.DOTALL)  # any octet may be, the escape's own too (4.2)
_SHORTEST = 4  # with its FCS (4.3)
_LONGEST = 2 * (0xFFFF + 6)  # with every octet escaped


def fcs(frame: bytes) -> bytes:
    return crc16.ibm_sdlc(frame).to_bytes(2, "little")


@lru_cache(maxsize=16)
def _controls(control_map: int) -> bytes:
    return bytes(octet for octet in range(32) if control_map >> octet & 1)


def encode(frame: bytes, control_map: int = ALL_CONTROLS) -> bytes:
    data = frame + fcs(frame)
    for octet in _ESCAPE + _FLAG + _controls(control_map):
        data = data.replace(bytes((octet,)), bytes((_ESCAPE[0], octet ^ 0x20)))
    return _FLAG + data + _FLAG


class Deframer:
    def __init__(self, errors: Counter[str]) -> None:
        self.control_map = ALL_CONTROLS  # unescaped, these were put in by the line
        self._errors = errors
        self._rest = b""

    def feed(self, data: bytes) -> Iterator[bytes]:
        """A change of the map between two frames applies to the second."""
        *whole, self._rest = (self._rest + data).split(_FLAG)
        if len(self._rest) > _LONGEST:
            self._errors["framing_error"] += 1
            self._rest = b""
        for each in whole:
            if stuffed := each.translate(None, _controls(self.control_map)):
                parts = _ESCAPED.split(stuffed)
                parts[1::2] = [b"%c" % (octet[0] ^ 0x20) for octet in parts[1::2]]
                frame = b"".join(parts)
                if len(frame) < _SHORTEST or parts[-1].endswith(_ESCAPE):
                    self._errors["framing_error"] += 1
                elif fcs(frame[:-2]) != frame[-2:]:
                    self._errors["fcs_error"] += 1
                else:
                    yield frame[:-2]
