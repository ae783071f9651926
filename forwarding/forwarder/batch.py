"""Sends many frames in one system call, which Python's sockets do not offer."""

import ctypes
import errno
import socket
import struct
from array import array

_MOST = 256  # frames a call
_libc = ctypes.CDLL(None, use_errno=True)
_VECTORS = struct.Struct("PNPN")  # a frame's two struct iovec
_WORDS = 4
_MESSAGE = struct.Struct("PIPNPNi0PI0P")  # struct mmsghdr
_LINK_ADDRESS = struct.Struct("=H2si12x")  # struct sockaddr_ll
# From an object's `id` to its octets. Asking ctypes each time would cost more than a copy.
_CONTENT = ctypes.c_size_t.from_buffer(ctypes.c_char_p(b"?")).value - id(b"?")


def link_address(ifindex: int, ethertype: int) -> bytes:
    return _LINK_ADDRESS.pack(socket.AF_PACKET, ethertype.to_bytes(2), ifindex)


def _address(buffer: bytearray) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


class Frames:
    """Each is a new head on an old packet's tail. The kernel joins them, so we copy neither."""

    def __init__(self) -> None:
        self.vectors: list[int] = []  # the head's address and size, then the tail's
        self._held: list[object] = []  # what the addresses point into

    def add(self, head: bytes, packets: list[bytes], cut: int) -> None:
        """No packet may be shorter than `cut`."""
        vectors, at, size, skip = self.vectors, id(head) + _CONTENT, len(head), _CONTENT + cut
        for data in packets:
            vectors += at, size, id(data) + skip, len(data) - cut
        self._held.append(head)
        self._held += packets

    def add_segments(self, heads: list[bytes], packet: bytes, start: int, size: int) -> None:
        """Each head gets the next `size` octets from `start` on, and the last what remains."""
        vectors, base = self.vectors, id(packet) + _CONTENT
        places = range(base + start, base + len(packet), size)
        for head, at in zip(heads, places, strict=True):
            vectors += id(head) + _CONTENT, len(head), at, size
        vectors[-1] = places.stop - places[-1]
        self._held.append(packet)
        self._held += heads


class Sender:
    def __init__(self) -> None:
        self._peer = bytearray(_LINK_ADDRESS.size)
        vectors = bytearray(_MOST * _VECTORS.size)
        name, base = (_address(self._peer), len(self._peer)), _address(vectors)
        self._messages = bytearray().join(
            _MESSAGE.pack(*name, base + at, 2, 0, 0, 0, 0)
            for at in range(0, len(vectors), _VECTORS.size)
        )
        self._first = ctypes.c_void_p(_address(self._messages))
        self._words = memoryview(vectors).cast("L")

    def send(self, descriptor: int, peer: bytes, frames: Frames) -> int:
        """Returns how many could not be sent."""
        self._peer[:] = peer
        words, failed = memoryview(array("L", frames.vectors)), 0
        while batch := words[: _WORDS * _MOST]:
            self._words[: len(batch)] = batch
            count = len(batch) // _WORDS
            done = _libc.sendmmsg(descriptor, self._first, count, 0)
            if done < 0:
                # Only a frame's own fault leaves hope for the next.
                done = 1 if ctypes.get_errno() in (errno.EINVAL, errno.EMSGSIZE) else count
                failed += done
            words = words[_WORDS * done :]
        return failed
