"""Frames are gathered through a burst, and leave together at its end."""

import socket
from collections import Counter, defaultdict

from forwarding.forwarder.batch import Frames, Sender, link_address


class Outbox:
    def __init__(self, drops: Counter[str]) -> None:
        self.waiting: dict[Queue, Frames] = defaultdict(Frames)
        self._sender = Sender()
        self._drops = drops

    def flush(self) -> None:
        for queue, frames in self.waiting.items():
            if failed := self._sender.send(queue.socket.fileno(), queue.where, frames):
                self._drops["send_failed"] += failed
        self.waiting.clear()


class Queue:
    """Frames of one ethertype for one link."""

    def __init__(self, outbox: Outbox, sock: socket.socket, ifindex: int, ethertype: int) -> None:
        self.socket = sock
        self.where = link_address(ifindex, ethertype)
        self._waiting = outbox.waiting

    def put(self, head: bytes, packets: list[bytes], cut: int = 0) -> None:
        self._waiting[self].add(head, packets, cut)

    def put_segments(self, heads: list[bytes], packet: bytes, start: int, size: int) -> None:
        self._waiting[self].add_segments(heads, packet, start, size)
