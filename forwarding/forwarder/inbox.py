"""Reads packets in bursts: a link's from a ring that the kernel fills, a table's from its TUN."""

import contextlib
import mmap
import os
import socket
import struct
from collections import Counter
from operator import eq

from forwarding.forwarder import offload
from forwarding.sockets import SOL_PACKET

BURST = 128
LARGEST_FRAME = 66_000

_RING, _COPY_WHAT_IS_TOO_BIG, _VERSION, _SECOND_VERSION = 5, 7, 10, 1
_SLOT, _SLOTS, _BLOCK = 2048, 1024, 1 << 16
_COPIED = 2  # TP_STATUS_COPY: the whole frame waits in the socket's queue
_FREE = memoryview(bytes(4 * BURST)).cast("I")


class Ring:
    """PACKET_RX_RING, which costs no system call a frame. The socket must not be bound yet."""

    def __init__(self, sock: socket.socket, drops: Counter[str]) -> None:
        size = _SLOT * _SLOTS
        sock.setsockopt(SOL_PACKET, _VERSION, _SECOND_VERSION)
        sock.setsockopt(SOL_PACKET, _COPY_WHAT_IS_TOO_BIG, 1)
        sock.setsockopt(SOL_PACKET, _RING, struct.pack("4I", _BLOCK, size // _BLOCK, _SLOT, _SLOTS))
        self._socket = sock
        self._drops = drops
        self._memory = mmap.mmap(sock.fileno(), size)
        self._next = 0
        # Each is one field of struct tpacket2_hdr, across all slots.
        words, halves = memoryview(self._memory).cast("I"), memoryview(self._memory).cast("H")
        self._status, self._size, self._held = (words[n :: _SLOT // 4] for n in range(3))
        self._start = halves[6 :: _SLOT // 2]

    def close(self) -> None:
        for field in self._status, self._size, self._held, self._start:
            field.release()
        self._memory.close()

    def read(self) -> list[bytes]:
        """Each frame behind its offload header."""
        first = self._next
        status = [*self._status[first : first + BURST].tolist(), 0]
        if not (count := status.index(0)):
            self._forget_error()
            return []
        ready, memory = slice(first, first + count), self._memory
        sizes, held = self._size[ready].tolist(), self._held[ready].tolist()
        slots = range(first * _SLOT, ready.stop * _SLOT, _SLOT)
        frames = [
            memory[slot + start - offload.SIZE : slot + start + size]
            for slot, start, size in zip(slots, self._start[ready].tolist(), held, strict=True)
        ]
        if held != sizes:
            found = zip(frames, map(eq, held, sizes), status, strict=False)
            whole = (frame if fits else self._large(flags) for frame, fits, flags in found)
            frames = list(filter(None, whole))
        self._status[ready] = _FREE[:count]
        self._next = ready.stop % _SLOTS
        return frames

    def _large(self, status: int) -> bytes | None:
        if status & _COPIED:
            # A link that has gone down is reported once, in place of the frame.
            for _ in range(2):
                with contextlib.suppress(OSError):
                    return self._socket.recv(LARGEST_FRAME)
        self._drops["queue_full"] += 1
        return None

    def _forget_error(self) -> None:
        """Until it is read, a link's going down keeps waking the loop."""
        self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)


def read_tun(descriptor: int) -> list[bytes]:
    """Raises OSError if the device has been deleted."""
    packets: list[bytes] = []
    try:
        while len(packets) < BURST:
            packets.append(os.read(descriptor, LARGEST_FRAME))
    except BlockingIOError:
        pass
    return packets
