"""Counts small UDP datagrams. iperf3 wakes for each one, which costs more than seven hops do."""

import contextlib
import multiprocessing
import socket
import time

from forwarding.forwarder.batch import Receiver
from forwarding.sockets import set_buffers

PAYLOAD = bytes(range(64))
_BURST, _NAP = 50, 0.002


def rate(sender: socket.socket, receiver: socket.socket, offered: float, seconds: float) -> float:
    """Datagrams a second that arrive intact. `sender` is connected to `receiver`."""
    set_buffers(receiver, 32 << 20)
    receiver.setblocking(False)
    reader, count = Receiver(), 0
    while reader.from_socket(receiver.fileno()):
        pass  # the last run's stragglers
    process = multiprocessing.get_context("fork").Process(
        target=_send, args=(sender, offered, seconds)
    )
    process.start()
    start = time.perf_counter()
    while process.is_alive():
        time.sleep(_NAP)
        while datagrams := reader.from_socket(receiver.fileno()):
            count += datagrams.count(PAYLOAD)
    return count / (time.perf_counter() - start)


def _send(sender: socket.socket, offered: float, seconds: float) -> None:
    start, sent = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < seconds:
        if sent > offered * elapsed:
            time.sleep(_NAP / 2)
            continue
        with contextlib.suppress(OSError):
            for _ in range(_BURST):
                sender.send(PAYLOAD)
        sent += _BURST
