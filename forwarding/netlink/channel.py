"""Netlink sockets: one kind for requests, one for notifications.

The kernel carries out a routing request inside the call that sends it. So a batch's errors are
ready when `send` returns, and no answer can be late, lost or taken for another's.
"""

import asyncio
import errno
import os
import socket
import struct
from collections.abc import Callable, Collection, Iterator, Sequence

from forwarding.netlink.wire import DUMP, HEADER, REQUEST, Request, attributes, messages, read_text
from forwarding.sockets import ACCEPT, JUMP_IF_EQUAL, LOAD_WORD, REJECT, attach_filter, set_buffers

_SOL_NETLINK = 270
_ADD_MEMBERSHIP = 1
_CAP_ACK = 10
_EXT_ACK = 11
_ERROR = 2
_DONE = 3
_ERROR_TEXT = 1
_DUMP_INTERRUPTED = 0x10
_PORT_OFFSET = 12
_CODE = struct.Struct("=i")

_BATCH = 128  # so many errors fit the smallest receive buffer
_DATAGRAM = 1 << 16
_NOTIFICATION_BUFFER = 4 << 20
_NOTIFICATIONS_A_TURN = 256


class NetlinkError(OSError):
    """`strerror` holds the kernel's own explanation, where it gave one."""

    strerror: str

    @classmethod
    def read(cls, body: bytes) -> "NetlinkError":
        code = -_CODE.unpack_from(body)[0]
        explanation = attributes(body, _CODE.size + HEADER.size).get(_ERROR_TEXT)
        return cls(code, read_text(explanation) if explanation else os.strerror(code))


class DumpInterruptedError(Exception):
    """The table changed while it was read, so entries may be missing."""


def _open() -> socket.socket:
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    sock.bind((0, 0))
    sock.setblocking(False)
    return sock


class Netlink:
    """Makes requests in the namespace where it was opened."""

    def __init__(self) -> None:
        self._socket = _open()
        self._socket.setsockopt(_SOL_NETLINK, _CAP_ACK, 1)
        self._socket.setsockopt(_SOL_NETLINK, _EXT_ACK, 1)
        self.port: int = self._socket.getsockname()[0]

    def close(self) -> None:
        self._socket.close()

    def write(self, requests: Sequence[Request]) -> dict[int, NetlinkError]:
        """Make every request, and return the errors by the position of theirs."""
        errors = {}
        pack, size = HEADER.pack, HEADER.size
        for first in range(0, len(requests), _BATCH):
            batch = [
                pack(size + len(body), kind, flags | REQUEST, position, 0) + body
                for position, (kind, flags, body) in enumerate(
                    requests[first : first + _BATCH], first
                )
            ]
            self._socket.send(b"".join(batch))
            for kind, _, position, body in self._answers():
                if kind == _ERROR:
                    errors[position] = NetlinkError.read(body)
        return errors

    def do(self, *requests: Request, ignore: Collection[int] = ()) -> None:
        """Make the requests, and stop at the first error whose number is not to be ignored."""
        for request in requests:
            for error in self.write([request]).values():
                if error.errno not in ignore:
                    raise error

    def get(self, request: Request) -> bytes:
        """The body of the one answer."""
        self._send(*request)
        [(kind, _, _, body)] = self._answers()
        if kind == _ERROR:
            raise NetlinkError.read(body)
        return body

    def dump(self, kind: int, body: bytes) -> list[bytes]:
        while True:
            try:
                return list(self.stream(kind, body))
            except DumpInterruptedError:
                continue

    def stream(self, kind: int, body: bytes) -> Iterator[bytes]:
        """A dump, piece by piece. The socket can do nothing else until its end."""
        self._send(kind, DUMP, body)
        interrupted = 0
        for answer, flags, _, entry in self._answers():
            interrupted |= flags & _DUMP_INTERRUPTED
            if answer == _ERROR:
                raise NetlinkError.read(entry)
            if answer != _DONE:
                yield entry
        if interrupted:
            raise DumpInterruptedError

    def _send(self, kind: int, flags: int, body: bytes) -> None:
        self._socket.send(HEADER.pack(HEADER.size + len(body), kind, flags | REQUEST, 0, 0) + body)

    def _answers(self) -> Iterator[tuple[int, int, int, bytes]]:
        while True:
            try:
                data = self._socket.recv(_DATAGRAM)
            except BlockingIOError:
                return
            yield from messages(data)


class Subscription:
    """Calls `notify` with each notification's type, flags and body; `overrun` if some were lost."""

    def __init__(
        self,
        groups: Sequence[int],
        notify: Callable[[int, int, bytes], None],
        overrun: Callable[[], None],
    ) -> None:
        self._notify = notify
        self._overrun = overrun
        self.socket = _open()
        set_buffers(self.socket, _NOTIFICATION_BUFFER)
        for group in groups:
            self.socket.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group)
        self.resume()

    def ignore(self, writer: Netlink) -> None:
        """The kernel drops the echo of that socket's writes before it costs us anything."""
        own_port = (JUMP_IF_EQUAL, 0, 1, socket.htonl(writer.port))
        attach_filter(self.socket, [(LOAD_WORD, 0, 0, _PORT_OFFSET), own_port, REJECT, ACCEPT])

    def pause(self) -> None:
        asyncio.get_running_loop().remove_reader(self.socket.fileno())

    def resume(self) -> None:
        asyncio.get_running_loop().add_reader(self.socket.fileno(), self._read_some)

    def close(self) -> None:
        self.pause()
        self.socket.close()

    def drain(self) -> None:
        """Handle now all that has arrived."""
        while self._read_some():
            pass

    def _read_some(self) -> bool:
        """Returns whether more may be waiting."""
        for _ in range(_NOTIFICATIONS_A_TURN):
            try:
                data = self.socket.recv(_DATAGRAM)
            except BlockingIOError:
                return False
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self._discard()
                self._overrun()
                return False
            for kind, flags, _, body in messages(data):
                self._notify(kind, flags, body)
        return True

    def _discard(self) -> None:
        """What is still queued is older than the gap, and must not be applied after a dump."""
        while True:
            try:
                self.socket.recv(1)
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
