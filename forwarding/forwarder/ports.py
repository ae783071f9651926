"""The forwarder's end of each link."""

import contextlib
import socket
import struct
from collections import Counter

from forwarding.forwarder import ipv4, offload
from forwarding.forwarder.messages import PortSettings
from forwarding.forwarder.outbox import Outbox, Queue
from forwarding.sockets import (
    ACCEPT,
    JUMP_IF_EQUAL,
    LOAD_WORD,
    OFFLOAD_HEADER,
    PACKET_STATISTICS,
    REJECT,
    SOL_PACKET,
    attach_filter,
    set_buffers,
)
from protocols.mpls import stack

_PACKET_TYPE = 0xFFFFF004
_ETHERTYPE, _EVERY_ETHERTYPE = 0xFFFFF000, 0x0003
_LABELLED_AND_FOR_US = [
    (LOAD_WORD, 0, 0, _PACKET_TYPE),
    (JUMP_IF_EQUAL, 0, 3, 0),
    (LOAD_WORD, 0, 0, _ETHERTYPE),
    (JUMP_IF_EQUAL, 0, 1, stack.ETHERTYPE),
    ACCEPT,
    REJECT,
]
_BUFFER = 2 << 20

ETHERNET_END = offload.SIZE + 14


def packet_socket() -> socket.socket:
    """Receives nothing until it is bound."""
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    sock.setblocking(False)
    sock.setsockopt(SOL_PACKET, OFFLOAD_HEADER, 1)
    set_buffers(sock, _BUFFER)
    return sock


class Labelled:
    """What a link has while it has MPLS. Raises OSError if the device has gone."""

    def __init__(self, settings: PortSettings, outbox: Outbox, drops: Counter[str]) -> None:
        self._drops = drops
        with contextlib.ExitStack() as parts:
            self.listener = parts.enter_context(packet_socket())
            attach_filter(self.listener, _LABELLED_AND_FOR_US)
            # In a VRF, tc takes every frame away first from all but those who listen to all.
            ethertype = _EVERY_ETHERTYPE if settings.table else stack.ETHERTYPE
            self.listener.bind((settings.name, ethertype))
            # Not the listener: each frame that left would stir the epoll that watches it.
            sender = parts.enter_context(packet_socket())
            self.queue = Queue(outbox, sender, settings.ifindex, stack.ETHERTYPE)
            self.close = parts.pop_all().close

    def count_overflows(self) -> None:
        """Add to the drops the frames that have found the queue full since the last call."""
        _, lost = struct.unpack("II", self.listener.getsockopt(SOL_PACKET, PACKET_STATISTICS, 8))
        self._drops["queue_full"] += lost


class Port:
    """An Ethernet link. Only one that has MPLS listens; the kernel takes all IP packets."""

    def __init__(self, settings: PortSettings, outbox: Outbox, sender: socket.socket) -> None:
        self.settings = settings
        self.labelled: Labelled | None = None
        self._plain = Queue(outbox, sender, settings.ifindex, ipv4.ETHERTYPE)

    def queue(self, labelled: bool) -> Queue | None:
        """None if the link does not take such frames."""
        if labelled:
            return self.labelled.queue if self.labelled else None
        return self._plain
