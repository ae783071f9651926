"""The daemon's end of the forwarder: a process, so that neither can starve the other."""

import asyncio
import contextlib
import logging
import marshal
import os
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from forwarding.forwarder import privileges, replies
from forwarding.forwarder.messages import LARGEST_MESSAGE
from forwarding.sockets import set_buffers
from forwarding.userspace import watchdog

log = logging.getLogger("dataplane")

_MESSAGES_A_TURN = 64
_LARGEST_ANSWER = 64 << 20  # every label, with long counts
_LINK_BUFFER = 2 << 20
_BRIEFLY = 0.5
_PACKAGE_ROOT = str(Path(__file__).resolve().parents[2])
_COMMAND = sys.executable, "-P", "-m", "forwarding.forwarder"


@dataclass(slots=True)
class _Question:
    text: str
    answer: asyncio.Future[list[Any]]
    rows: list[Any] = field(default_factory=list)
    octets: int = 0


class ForwarderProcess:
    """`resolve` is given each neighbour that it asks for. `died` is called if it ends unasked,
    or has been killed because it hung or talked nonsense.

    It ends when its socket closes, so it cannot outlive the daemon.
    """

    def __init__(self, resolve: Callable[[int, int], None], died: Callable[[], None]) -> None:
        self._resolve = resolve
        self._died = died
        self._loop = asyncio.get_running_loop()
        self._queue: deque[tuple[bytes, Sequence[int]]] = deque()
        self._questions: deque[_Question] = deque()
        self._started = self._closed = False
        self._told = self._obeyed = 0  # messages
        self._socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket.setblocking(False)
        set_buffers(self._socket, 1 << 20)
        # The same code as ours, however we were found, and nothing from the working directory.
        path = os.pathsep.join(filter(None, [_PACKAGE_ROOT, os.environ.get("PYTHONPATH")]))
        with theirs:
            self._process = subprocess.Popen(
                _COMMAND,
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": path},
                start_new_session=True,
            )
        self._loop.add_reader(self._socket.fileno(), self._readable)
        self._watchdog = watchdog.Watchdog()
        self._timer = self._loop.call_later(watchdog.CHECK_INTERVAL, self._check)

    def tell(self, *message: Any, descriptors: Sequence[int] = ()) -> None:
        """Call a method of the forwarder's `Commands`. The descriptors are closed here."""
        self._told += 1
        self._queue.append((marshal.dumps(message), descriptors))
        if self._closed:
            self._drop_queue()
        elif len(self._queue) == 1:
            self._flush()

    async def ask(self, question: str) -> list[Any]:
        """The answer's rows, once all that was told before is in force. None if it has died."""
        if self._closed:
            return []
        answer: asyncio.Future[list[Any]] = self._loop.create_future()
        self._questions.append(_Question(question, answer))
        self.tell("ask", question)
        return await answer

    def close(self, patience: float = 10) -> int | None:
        """Returns its exit status, unless the kernel holds it for longer than that."""
        if not self._closed:
            self._closed = True
            self._timer.cancel()
            self._loop.remove_reader(self._socket.fileno())
            self._loop.remove_writer(self._socket.fileno())
            self._socket.close()
            self._drop_queue()
            while self._questions:
                self._answered([])
            self._process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):  # `subprocess` reaps it later
            self._process.wait(patience)
        return self._process.returncode

    def _drop_queue(self) -> None:
        while self._queue:
            self._sent()

    def _sent(self) -> None:
        for descriptor in self._queue.popleft()[1]:
            os.close(descriptor)

    def _flush(self) -> None:
        while self._queue:
            data, descriptors = self._queue[0]
            try:
                if descriptors:
                    socket.send_fds(self._socket, [data], descriptors)
                else:
                    self._socket.send(data)
            except BlockingIOError:
                self._loop.add_writer(self._socket.fileno(), self._flush)
                return
            except ConnectionError:
                pass  # the reader learns of it too
            self._sent()
        self._loop.remove_writer(self._socket.fileno())

    def _readable(self) -> None:
        for _ in range(_MESSAGES_A_TURN):
            try:
                data, descriptors, _, _ = socket.recv_fds(self._socket, LARGEST_MESSAGE, 2)
            except BlockingIOError:
                return
            except ConnectionError:
                data, descriptors = b"", []
            try:
                if not data:
                    self._give_up(f"ended with status {self.close(_BRIEFLY)}")
                    return
                if self._hear(data, descriptors) == "rows":
                    return  # a thousand rows are work enough for one turn
            except ValueError as error:
                self._give_up(f"sent {error}")
                return
            finally:
                for descriptor in descriptors:
                    os.close(descriptor)

    def _hear(self, data: bytes, descriptors: list[int]) -> str:
        """Returns the message's kind. Raises ValueError."""
        question = self._questions[0] if self._questions else None
        kind, content = replies.decode(data, question.text if question else None)
        if kind == "ready":
            self._ready(*content)
        elif kind == "alive":
            # While a question waits, it is not enough that its loop turns.
            if not question or self._obeyed < content[0] <= self._told:
                self._obeyed = content[0]
                self._watchdog.heard()
        elif kind == "resolve":
            try:
                self._resolve(*content)
            except OSError as error:
                log.debug("cannot resolve a neighbor: %s", error)
        elif kind == "enlarge":
            for descriptor in descriptors:
                _enlarge(descriptor)
        elif question:
            self._watchdog.heard()
            question.octets += len(data)
            question.rows += content
            if question.octets > _LARGEST_ANSWER:
                raise ValueError("an answer without end")
            if not content:
                self._answered(question.rows)
        return kind

    def _ready(self, uid: int) -> None:
        if self._started:
            raise ValueError("a second greeting")
        self._started = True
        self._watchdog.started(watchdog.sample(self._process.pid))
        if uid == os.getuid():
            log.warning(
                "the forwarder keeps uid %d, with no capability but CAP_NET_RAW. To change user it "
                "needs CAP_SETUID, CAP_SETGID, CAP_KILL and uid %d; under systemd, run "
                "`tagctl install-units` again",
                *(uid, privileges.UID),
            )

    def _answered(self, rows: list[Any]) -> None:
        answer = self._questions.popleft().answer
        if not answer.done():
            answer.set_result(rows)

    def _check(self) -> None:
        self._timer = self._loop.call_later(watchdog.CHECK_INTERVAL, self._check)
        if fault := self._watchdog.check(watchdog.sample(self._process.pid)):
            self._give_up(fault)

    def _give_up(self, fault: str) -> None:
        log.error("the forwarder %s; starting another", fault)
        self.close(0 if self._closed else _BRIEFLY)
        self._died()


def _enlarge(descriptor: int) -> None:
    """Beyond the host's ceiling, which takes CAP_NET_ADMIN. Raises ValueError."""
    try:
        sock = socket.socket(fileno=descriptor)
    except OSError:
        raise ValueError("a descriptor that is no socket") from None
    try:
        if sock.family != socket.AF_PACKET:
            raise ValueError("a socket that is not a link's")
        set_buffers(sock, _LINK_BUFFER)
    finally:
        sock.detach()
