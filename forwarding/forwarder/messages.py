"""What the daemon and the forwarder say to each other.

The daemon's message is one marshalled tuple, which names a method of `Commands` and gives its
arguments. replies.py has the forwarder's.
"""

from typing import NamedTuple

from protocols.ip import Address
from protocols.mpls.labels import Label

LARGEST_MESSAGE = 1 << 16

Action = int
"""A FIB or TIB entry as one number, which is small to send and to keep by the million."""

Exit = tuple[int, Address, tuple[Label, ...]]
"""A leg, with its device's index."""

NO_LABEL = 1 << 20
_LABEL_BITS = 21


class PortSettings(NamedTuple):
    ifindex: int
    name: str
    mac: bytes
    mtu: int
    table: int
    mpls: bool


def forward_action(next_hop: int, label: Label | None) -> Action:
    return next_hop << _LABEL_BITS | (NO_LABEL if label is None else label)


def lookup_action(table: int) -> Action:
    return ~table


def lookup_table(action: Action) -> int | None:
    return ~action if action < 0 else None


def read_forward(action: Action) -> tuple[int, Label | None]:
    """The next hop's number, and the label to push first."""
    next_hop, label = divmod(action, 1 << _LABEL_BITS)
    return next_hop, None if label == NO_LABEL else label
