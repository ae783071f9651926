"""What becomes of a labelled IP packet that is too big, and of its TTL as its labels go.

The TTL of the labels themselves is in `stack`.
"""

from enum import Enum, auto

SMALLEST_MTU = 68  # RFC 791 3.2
_DONT_FRAGMENT = 0x40


class Fate(Enum):
    SEND = auto()
    FRAGMENT = auto()
    REFUSE = auto()  # tell the sender how much room there is
    DISCARD = auto()


def may_fragment(packet: bytes) -> bool:
    return not packet[6] & _DONT_FRAGMENT


def fate(packet: bytes, room: int) -> Fate:
    """`room` is what the link's MTU leaves under the labels (RFC 3032 3.4)."""
    if len(packet) <= room:
        return Fate.SEND
    if room < SMALLEST_MTU:
        return Fate.DISCARD
    return Fate.FRAGMENT if may_fragment(packet) else Fate.REFUSE


def ttl_after_last_pop(own: int, passed_on: int | None) -> int:
    """The IP header's new TTL, or 0 if that has run out (RFC 3032 2.4.3).

    `passed_on` is the switched label's. It is None where the core is hidden, and the packet pays
    for this hop from its own.
    """
    return max(own - 1, 0) if passed_on is None else passed_on
