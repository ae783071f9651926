"""Many frames in one system call, which Python's sockets do not offer."""

import ctypes
import errno
import mmap
import os
import socket
import struct
from array import array

BURST = 128
LARGEST_FRAME = 66_000

_libc = ctypes.CDLL(None, use_errno=True)
_VECTOR = struct.Struct("PN")  # struct iovec
_MESSAGE = struct.Struct("PIPNPNi0PI0P")  # struct mmsghdr
_LENGTH_AT = struct.calcsize("PIPNPNi0P") // 4
_LINK_ADDRESS = struct.Struct("=H2si12x")  # struct sockaddr_ll
_WORDS = 4  # of a frame's two vectors
# From an object's `id` to its octets. Asking ctypes each time would cost more than a copy.
_CONTENT = ctypes.c_size_t.from_buffer(ctypes.c_char_p(b"?")).value - id(b"?")


def link_address(ifindex: int, ethertype: int) -> bytes:
    return _LINK_ADDRESS.pack(socket.AF_PACKET, ethertype.to_bytes(2), ifindex)


def _address(buffer: bytearray | mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


def _messages(vectors: bytearray, parts: int, peer: bytearray | None = None) -> bytearray:
    name = (_address(peer), len(peer)) if peer else (0, 0)
    places = range(_address(vectors), _address(vectors) + len(vectors), parts * _VECTOR.size)
    return bytearray().join(_MESSAGE.pack(*name, place, parts, 0, 0, 0, 0) for place in places)


class Receiver:
    """Not PACKET_RX_RING: a super-packet that fits no virtio header would jam that for good."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, BURST * LARGEST_FRAME)
        self._offsets = range(0, len(self._memory), LARGEST_FRAME)
        base = _address(self._memory)
        self._vectors = bytearray().join(
            _VECTOR.pack(base + offset, LARGEST_FRAME) for offset in self._offsets
        )
        messages = _messages(self._vectors, 1)
        self._messages = ctypes.c_void_p(_address(messages))
        self._lengths = memoryview(messages).cast("I")[_LENGTH_AT :: _MESSAGE.size // 4]

    def from_socket(self, descriptor: int) -> list[bytes]:
        """Nothing if the link has gone down, which a socket reports once."""
        count = max(_libc.recvmmsg(descriptor, self._messages, BURST, 0, None), 0)
        memory = self._memory
        found = zip(self._offsets, self._lengths[:count].tolist(), strict=False)
        return [memory[offset : offset + length] for offset, length in found]

    def from_tun(self, descriptor: int) -> list[bytes]:
        """Raises OSError if the device has been deleted."""
        packets: list[bytes] = []
        try:
            while len(packets) < BURST:
                packets.append(os.read(descriptor, LARGEST_FRAME))
        except BlockingIOError:
            pass
        return packets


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
        vectors = bytearray(BURST * 2 * _VECTOR.size)
        self._messages = _messages(vectors, 2, self._peer)
        self._first = ctypes.c_void_p(_address(self._messages))
        self._words = memoryview(vectors).cast("L")

    def send(self, descriptor: int, peer: bytes, frames: Frames) -> int:
        """Returns how many could not be sent."""
        self._peer[:] = peer
        words, failed = memoryview(array("L", frames.vectors)), 0
        while batch := words[: _WORDS * BURST]:
            self._words[: len(batch)] = batch
            count = len(batch) // _WORDS
            done = _libc.sendmmsg(descriptor, self._first, count, 0)
            if done < 0:
                # Only a frame's own fault leaves hope for the next.
                done = 1 if ctypes.get_errno() in (errno.EINVAL, errno.EMSGSIZE) else count
                failed += done
            words = words[_WORDS * done :]
        return failed
