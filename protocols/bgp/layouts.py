"""Takes UPDATEs apart quickly when they are laid out like earlier ones.

A table's UPDATEs differ in their values far more than in their lengths. So the first of
each size is walked, and the next is cut up in one step if all its length fields are the same.
"""

import struct
from collections.abc import Callable
from typing import NamedTuple

from protocols.bgp.attributes import EXTENDED_LENGTH, MP_REACH, MP_UNREACH
from protocols.bgp.families import IPV4
from protocols.bgp.update import Update, split_update

_Cutter = Callable[[bytes], tuple[bytes, ...]]


class _Layout(NamedTuple):
    read_frame: _Cutter  # all that `split_update` steers by: flags, types and lengths
    frame: tuple[bytes, ...]
    read_attributes: _Cutter
    read_routes: _Cutter  # an `Announced` or `Withdrawn` from an attribute; or the plain NLRI


class Splitter:
    def __init__(self) -> None:
        self._layouts: dict[int, _Layout | None] = {}  # by size; None after a first sighting

    def split(self, body: bytes) -> Update:
        """The same as `split_update`."""
        if layout := self._layouts.get(len(body)):
            read_frame, frame, read_attributes, read_routes = layout
            if read_frame(body) == frame:
                routes = read_routes(body)
                if len(routes) == 2:
                    return [routes], [], read_attributes(body)
                announced = routes if len(routes) == 3 else (IPV4.code, None, routes[0])
                return [], [announced], read_attributes(body)
        update = withdrawn, found, attributes = split_update(body)
        if attributes is not None and len(withdrawn) + len(found) == 1 and body[:2] == b"\0\0":
            # A size that keeps changing its layout pays for a new one only every other time.
            again = len(body) in self._layouts and layout is None
            self._layouts[len(body)] = _learn(body, len(attributes)) if again else None
        return update


def _learn(body: bytes, attributes: int) -> _Layout | None:
    start, stop = 4, 4 + int.from_bytes(body[2:4])
    frame, whole, routes = [(0, 4)], [], [(stop, len(body))]
    while start < stop:
        value = start + (4 if body[start] & EXTENDED_LENGTH else 3)
        end = value + int.from_bytes(body[start + 2 : value])
        frame.append((start, value))
        if body[start + 1] == MP_REACH:
            reserved = value + 4 + body[value + 3]
            frame.append((value + 3, value + 4))
            routes = [(value, value + 3), (value + 4, reserved), (reserved + 1, end)]
        elif body[start + 1] == MP_UNREACH:
            routes = [(value, value + 3), (value + 3, end)]
        else:
            whole.append((start, end))
        start = end
    if len(whole) != attributes:  # one was repeated
        return None
    read_frame = _cutter(frame)
    return _Layout(read_frame, read_frame(body), _cutter(whole), _cutter(routes))


def _cutter(spans: list[tuple[int, int]]) -> _Cutter:
    ends = [0, *(end for _, end in spans)]
    steps = (
        f"{start - last}x{end - start}s" for last, (start, end) in zip(ends, spans, strict=False)
    )
    return struct.Struct("".join(steps)).unpack_from
