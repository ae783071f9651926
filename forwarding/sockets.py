"""Socket options that Python does not name."""

import ctypes
import socket
import struct
from collections.abc import Sequence

SOL_PACKET, PACKET_STATISTICS, OFFLOAD_HEADER = 263, 6, 15
_SO_ATTACH_FILTER = 26
_SO_SNDBUFFORCE = 32
_SO_RCVBUFFORCE = 33
_SO_MEMINFO, _MEMINFO = 55, struct.Struct("32xI")

# Classic BPF, as far as our filters need it.
Instruction = tuple[int, int, int, int]
LOAD_WORD = 0x20
LOAD_HALF = 0x28
LOAD_BYTE = 0x30
LOAD_LENGTH = 0x80
JUMP_IF_ABOVE = 0x25
JUMP_IF_SET = 0x45
JUMP_IF_EQUAL = 0x15
ACCEPT = (0x06, 0, 0, 0xFFFFFFFF)
REJECT = (0x06, 0, 0, 0)


def attach_filter(sock: socket.socket, program: Sequence[Instruction]) -> None:
    """Each instruction is an operation, the jumps if true and if false, and a constant."""
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    option = struct.pack("HP", len(program), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, option)


def overruns(sock: socket.socket) -> int:
    """How many datagrams have found its buffer full."""
    return int(_MEMINFO.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[0])


def set_buffers(sock: socket.socket, size: int) -> None:
    """Beyond the host's ceiling where we may; in a user namespace, up to it."""
    for forced, capped in (_SO_RCVBUFFORCE, socket.SO_RCVBUF), (_SO_SNDBUFFORCE, socket.SO_SNDBUF):
        try:
            sock.setsockopt(socket.SOL_SOCKET, forced, size)
        except PermissionError:
            sock.setsockopt(socket.SOL_SOCKET, capped, size)
