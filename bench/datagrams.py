"""Counts small UDP datagrams. iperf3 wakes for each one, which costs more than seven hops do."""

import contextlib
import ctypes
import multiprocessing
import socket
import struct
import time

from forwarding.sockets import set_buffers

PAYLOAD = bytes(range(64))
_BURST, _NAP = 50, 0.002
_MOST, _SLOT = 128, 2 * len(PAYLOAD)
_MESSAGE = struct.Struct("PIPNPNi0PI0P")  # struct mmsghdr


class _Reader:
    """recvmmsg, which Python's sockets do not offer."""

    def __init__(self, sock: socket.socket) -> None:
        self._descriptor = sock.fileno()
        self._receive = ctypes.CDLL(None).recvmmsg
        self._memory = ctypes.create_string_buffer(_MOST * _SLOT)
        base = ctypes.addressof(self._memory)
        self._vectors = [(ctypes.c_size_t * 2)(base + n * _SLOT, _SLOT) for n in range(_MOST)]
        places = map(ctypes.addressof, self._vectors)
        messages = b"".join(_MESSAGE.pack(0, 0, place, 1, 0, 0, 0, 0) for place in places)
        self._messages = ctypes.create_string_buffer(messages, len(messages))

    def read(self) -> list[bytes]:
        count = max(self._receive(self._descriptor, self._messages, _MOST, 0, None), 0)
        memory, found = self._memory.raw, _MESSAGE.iter_unpack(self._messages)
        slots = range(0, count * _SLOT, _SLOT)
        return [memory[at : at + each[-1]] for at, each in zip(slots, found, strict=False)]


def rate(sender: socket.socket, receiver: socket.socket, offered: float, seconds: float) -> float:
    """Datagrams a second that arrive intact. `sender` is connected to `receiver`."""
    set_buffers(receiver, 32 << 20)
    receiver.setblocking(False)
    read, count = _Reader(receiver).read, 0
    while read():
        pass  # the last run's stragglers
    process = multiprocessing.get_context("fork").Process(
        target=_send, args=(sender, offered, seconds)
    )
    process.start()
    start = time.perf_counter()
    while process.is_alive():
        time.sleep(_NAP)
        while datagrams := read():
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
