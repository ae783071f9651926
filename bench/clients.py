"""BGP clients cheap enough not to be what is measured."""

import contextlib
import selectors
import time
from collections.abc import Sequence
from socket import socket

from bench.load import RD_START
from protocols.bgp import messages

LIMIT = 300.0  # seconds
_KEEPALIVE = messages.frame(messages.KEEPALIVE)
_KEEPALIVE_TIME = 0.5


class Clients:
    """The sessions of one client that sends, and of those that receive."""

    def __init__(self, sender: socket, receivers: Sequence[socket]) -> None:
        self.silence = 0.0  # the longest that any has heard nothing
        self._sender = sender
        self._receivers = receivers
        self._greeted = time.perf_counter()
        self._heard = dict.fromkeys((sender, *receivers), self._greeted)

    def relay(self, data: bytes, routes: int, least: float = 0) -> tuple[float, list[bytes]]:
        """Send, until each receiver has heard of that many routes, and for at least so long.

        Returns the time and the receivers' streams.
        """
        sender, unsent = self._sender, memoryview(data)
        streams = {each: bytearray() for each in self._heard}
        counts = dict.fromkeys(self._receivers, 0)
        with selectors.DefaultSelector() as selector:
            for each in streams:
                each.setblocking(False)
                selector.register(each, selectors.EVENT_READ, each)
            selector.modify(sender, selectors.EVENT_READ | selectors.EVENT_WRITE, sender)
            now = start = time.perf_counter()
            # A stream's last message may go on after its last route.
            while min(counts.values()) < routes or now < start + least or selector.select(0):
                if now > start + LIMIT:
                    raise TimeoutError(f"{min(counts.values())} of {routes} routes in {LIMIT} s")
                ready = selector.select(_KEEPALIVE_TIME)
                now = time.perf_counter()
                self.silence = max(self.silence, now - min(self._heard.values()))
                for key, events in ready:
                    if events & selectors.EVENT_WRITE:
                        unsent = unsent[sender.send(unsent) :]
                        if not unsent:
                            selector.modify(sender, selectors.EVENT_READ, sender)
                    if events & selectors.EVENT_READ:
                        self._heard[key.data] = now
                        found = _read(key.data, streams[key.data])
                        if key.data in counts:
                            counts[key.data] += found
                if now > self._greeted + _KEEPALIVE_TIME:
                    self._greeted = now
                    _keep_alive(self._receivers if unsent else list(streams))
            elapsed = time.perf_counter() - start
        return elapsed, [bytes(streams[each]) for each in self._receivers]

    def stay(self, seconds: float) -> None:
        self.relay(b"", 0, seconds)


def _keep_alive(sockets: Sequence[socket]) -> None:
    for each in sockets:
        with contextlib.suppress(BlockingIOError):  # a full socket has enough to say
            each.send(_KEEPALIVE)


def _read(sock: socket, stream: bytearray) -> int:
    start = max(len(stream) - len(RD_START) + 1, 0)
    if not (data := sock.recv(1 << 20)):
        raise ConnectionError("the reflector closed a session")
    stream += data
    return stream.count(RD_START, start)
