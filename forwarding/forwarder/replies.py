"""What the forwarder says to the daemon, which believes none of it unchecked.

A message is a JSON list, since `marshal` is not safe on what an intruder may have written:

    ["ready", uid]                   it has dropped its privileges
    ["alive", count]                 each second, with how many messages it has obeyed
    ["resolve", ifindex, address]    it wants a neighbour's MAC address
    ["enlarge"]                      with new packet sockets, whose buffers it may not force itself
    ["rows", [...]]                  part of an answer; no rows mark the end
"""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from forwarding.forwarder.messages import LARGEST_MESSAGE

_ROWS = 1000
_NUMBER = range(1 << 64)
_WORD = range(1 << 32)
_LABEL = range(1 << 20)
_ACTION = range(-1 << 63, 1 << 63)

# A shape is a range, a pattern, a tuple of shapes, or a sequence's type and its members' shape.
_FIELDS = {
    "ready": (_WORD,),
    "alive": (_NUMBER,),
    "resolve": (range(1, 1 << 31), _WORD),
    "enlarge": (),
}
_ROW = {
    "traffic": (_LABEL, _NUMBER, _NUMBER),
    "labels": (_LABEL, _ACTION),
    "routes": (_WORD, range(33), _ACTION),
    "next hops": (_NUMBER, [list, (_WORD, _WORD, [tuple, _LABEL])]),
    "drops": (re.compile(r"\w{1,40}", re.ASCII), _NUMBER),
}


def encode(kind: str, *fields: Any) -> bytes:
    return json.dumps([kind, *fields], separators=(",", ":")).encode()


def encode_answer(rows: Sequence[Any]) -> Iterator[bytes]:
    for first in range(0, len(rows), _ROWS):
        yield from _fitted(rows[first : first + _ROWS])
    yield encode("rows", [])


def _fitted(rows: Sequence[Any]) -> Iterator[bytes]:
    if len(data := encode("rows", rows)) <= LARGEST_MESSAGE or len(rows) == 1:
        yield data
    else:
        yield from _fitted(rows[: len(rows) // 2])
        yield from _fitted(rows[len(rows) // 2 :])


def decode(data: bytes, question: str | None) -> tuple[str, Any]:
    """The kind, and its fields or its rows. `question` is the oldest open. Raises ValueError."""
    try:
        message = json.loads(data.decode("ascii"))
    except (ValueError, RecursionError):
        raise ValueError("a message that cannot be read") from None
    match message:
        case ["rows", rows] if question is not None:
            return "rows", _checked(rows, [list, _ROW.get(question.partition(":")[0])])
        case [str(kind), *fields] if kind in _FIELDS:
            return kind, _checked(fields, _FIELDS[kind])
    raise ValueError("a message that was not expected")


def _checked(value: Any, shape: Any) -> Any:
    if type(value) is int and type(shape) is range and value in shape:
        return value
    if type(value) is list and type(shape) is tuple and len(value) == len(shape):
        return tuple(map(_checked, value, shape))
    if type(value) is list and type(shape) is list:
        return shape[0](_checked(member, shape[1]) for member in value)
    if type(value) is str and isinstance(shape, re.Pattern) and shape.fullmatch(value):
        return value
    raise ValueError("a value that is out of place")
