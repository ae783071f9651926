"""AS paths (RFC 4271 4.3, RFC 5065), in two-octet and four-octet form (RFC 6793)."""

import struct

AS_SET, AS_SEQUENCE, CONFED_SEQUENCE, CONFED_SET = range(1, 5)
AS_TRANS = 23456

Segment = tuple[int, tuple[int, ...]]
AsPath = tuple[Segment, ...]

_BRACKETS = {AS_SET: "{%s}", AS_SEQUENCE: "%s", CONFED_SEQUENCE: "(%s)", CONFED_SET: "[%s]"}


def decode(data: bytes, wide: bool) -> AsPath:
    """Raises ValueError for what RFC 7606 7.2 and RFC 7607 call malformed."""
    size, letter = (4, "I") if wide else (2, "H")
    segments = []
    start = 0
    while start < len(data):
        kind, count = data[start : start + 2]
        end = start + 2 + count * size
        if kind not in _BRACKETS or not count or end > len(data):
            raise ValueError("bad segment")
        numbers = struct.unpack_from(f"!{count}{letter}", data, start + 2)
        if 0 in numbers:
            raise ValueError("AS 0")
        segments.append((kind, numbers))
        start = end
    return tuple(segments)


def encode(path: AsPath, wide: bool) -> bytes:
    data = b""
    for kind, numbers in path:
        if wide:
            data += struct.pack(f"!BB{len(numbers)}I", kind, len(numbers), *numbers)
        else:
            data += struct.pack(f"!BB{len(numbers)}H", kind, len(numbers), *map(narrow, numbers))
    return data


def narrow(asn: int) -> int:
    return asn if asn <= 0xFFFF else AS_TRANS


def length(path: AsPath) -> int:
    """As the decision process counts: a set is one, and a confederation's inside is nothing."""
    return sum(len(numbers) if kind == AS_SEQUENCE else kind == AS_SET for kind, numbers in path)


def count(path: AsPath, asn: int) -> int:
    return sum(numbers.count(asn) for _, numbers in path)


def first(path: AsPath) -> int | None:
    """The neighbouring AS, or None for a route from our own."""
    for kind, numbers in path:
        if kind <= AS_SEQUENCE:
            return numbers[0] if kind == AS_SEQUENCE else None
    return None


def prepend(path: AsPath, asn: int, kind: int = AS_SEQUENCE) -> AsPath:
    if path and path[0][0] == kind and len(path[0][1]) < 255:
        return ((kind, (asn, *path[0][1])), *path[1:])
    return ((kind, (asn,)), *path)


def outside_confederation(path: AsPath) -> AsPath:
    return tuple(segment for segment in path if segment[0] <= AS_SEQUENCE)


def substitute(path: AsPath, old: int, new: int) -> AsPath:
    return tuple((kind, tuple(new if n == old else n for n in numbers)) for kind, numbers in path)


def is_private(asn: int) -> bool:
    """RFC 6996, and the reserved number after each range."""
    return 64512 <= asn <= 65535 or asn >= 4_200_000_000


def numbers_in(path: AsPath) -> list[int]:
    return [asn for _, numbers in path for asn in numbers]


def without_private(path: AsPath, neighbour: int, among_public: bool) -> AsPath:
    """The neighbour's own number always stays, so that it can see a loop."""
    if not among_public and not all(is_private(n) and n != neighbour for n in numbers_in(path)):
        return path
    left = (
        (kind, tuple(n for n in numbers if n == neighbour or not is_private(n)))
        for kind, numbers in path
    )
    return tuple(segment for segment in left if segment[1])


def merge(path: AsPath, as4_path: AsPath) -> AsPath:
    """Put back the numbers that a two-octet speaker could not carry (RFC 6793 4.2.3)."""
    as4_path = outside_confederation(as4_path)
    wanted = length(path) - length(as4_path)
    if wanted < 0:
        return path
    head = []
    for kind, numbers in path:
        if kind <= AS_SEQUENCE and not wanted:
            break
        head.append((kind, numbers[:wanted] if kind == AS_SEQUENCE else numbers))
        wanted -= length((head[-1],))
    if head and as4_path and head[-1][0] == as4_path[0][0] == AS_SEQUENCE:
        joined = head[-1][1] + as4_path[0][1]
        if len(joined) <= 255:
            return (*head[:-1], (AS_SEQUENCE, joined), *as4_path[1:])
    return (*head, *as4_path)


def format_path(path: AsPath) -> str:
    return " ".join(
        _BRACKETS[kind] % ("," if kind in (AS_SET, CONFED_SET) else " ").join(map(str, numbers))
        for kind, numbers in path
    )
