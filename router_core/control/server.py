"""The Unix socket on which a router takes commands."""

import asyncio
import contextlib
import errno
import logging
import os
import socket
import stat
from collections.abc import Iterable
from pathlib import Path

from router_core.control import wire
from router_core.control.access import Access, Level
from router_core.control.command import Command, CommandError
from router_core.control.interpreter import Interpreter, UsageError
from router_core.control.output import Output
from router_core.router import Router
from router_core.text import printable

log = logging.getLogger("control")

MAX_CLIENTS = 64
MAX_READERS = 16  # besides those, so that readers cannot shut an operator out
_REQUEST_TIMEOUT = 30


class ControlServer:
    """`group`, a name or a number, may use the socket besides its owner; `read_group` may look."""

    def __init__(
        self,
        router: Router,
        commands: Iterable[Command],
        path: str | os.PathLike[str],
        group: str | None = None,
        read_group: str | None = None,
    ) -> None:
        self._router = router
        self._interpreter = Interpreter(router, commands)
        self._path = Path(path)
        self._groups = group, read_group
        self._access = Access()
        self._server: asyncio.Server | None = None
        self._file: os.stat_result | None = None
        self._clients: set[asyncio.Task[None]] = set()
        self._readers: set[asyncio.Task[None]] = set()

    async def start(self) -> None:
        """Raises OSError, whose `strerror` is a whole message."""
        listener = socket.socket(socket.AF_UNIX)
        try:
            self._bind(listener)
        except OSError as error:
            listener.close()
            cause = f"cannot listen on {self._path}: {error.strerror or error}"
            raise OSError(error.errno, cause) from None
        self._server = await asyncio.start_server(
            self._accept, sock=listener, limit=wire.MAX_REQUEST, backlog=4 * MAX_CLIENTS
        )

    async def stop(self) -> None:
        if self._server is None:
            return
        with contextlib.suppress(OSError):
            if self._file and os.path.samestat(self._file, self._path.lstat()):
                self._path.unlink()
        self._server.close()
        self._server = None
        clients = self._clients | self._readers
        for client in clients:
            client.cancel()
        await asyncio.gather(*clients, return_exceptions=True)

    def _bind(self, listener: socket.socket) -> None:
        self._access = Access(*self._groups)
        self._path.parent.mkdir(0o755, parents=True, exist_ok=True)
        _clear_stale(self._path)
        os.fchmod(listener.fileno(), 0o600)  # Linux creates the file with the socket's mode
        listener.bind(str(self._path))
        listener.listen()
        self._file = self._path.lstat()
        self._access.open_up(self._path)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        level = self._access.level(writer.get_extra_info("socket"))
        read_only = level is not Level.FULL
        if level is Level.NONE or (read_only and len(self._readers) >= 4 * MAX_READERS):
            writer.transport.abort()
            return
        client = asyncio.create_task(self._serve(reader, writer, read_only))
        peers = self._readers if read_only else self._clients
        peers.add(client)
        client.add_done_callback(peers.remove)

    async def _serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, read_only: bool
    ) -> None:
        output = Output(writer)
        peers, most = (self._readers, MAX_READERS) if read_only else (self._clients, MAX_CLIENTS)
        crowded = len(peers) > most
        try:
            async with asyncio.timeout(1 if crowded else _REQUEST_TIMEOUT):
                line = await reader.readuntil(b"\n")
            if crowded:
                await output.finish(wire.FAILURE, f"{most} commands are running already")
                return
            # A client sends nothing more, so whatever ends this read means that it has gone.
            await _until(reader, asyncio.create_task(self._answer(line, output, read_only)))
        except (OSError, EOFError, asyncio.LimitOverrunError) as error:
            log.debug("dropped a client: %r", error)
        finally:
            writer.close()

    async def _answer(self, line: bytes, output: Output, read_only: bool) -> None:
        request, _, command = line[:-1].decode(errors="replace").partition(" ")
        try:
            ok = await self._respond(request, command, output, read_only)
        except UsageError as error:
            await output.finish(wire.BAD_USAGE, str(error))
        except CommandError as error:
            await output.finish(wire.FAILURE, str(error))
        except ConnectionError:
            raise
        except Exception as error:
            log.exception("%s failed", printable(command))
            await output.finish(wire.FAILURE, f"internal error, see the router's log: {error!r}")
        else:
            await output.finish(wire.SUCCESS if ok else wire.FAILURE)

    async def _respond(self, request: str, command: str, output: Output, read_only: bool) -> bool:
        if request == wire.HOSTNAME:
            output.write(self._router.config.hostname)
        elif request == wire.COMPLETE:
            for word, help in self._interpreter.complete(command, read_only):
                output.write(f"{word}\t{help}\n")
        elif request in (wire.TEXT, wire.JSON):
            report = await self._interpreter.run(command, read_only)
            await (output.text if request == wire.TEXT else output.json)(report)
            return report.ok() if callable(report.ok) else report.ok
        else:
            raise UsageError("this router does not know that kind of request")
        return True


async def _until(reader: asyncio.StreamReader, work: asyncio.Task[None]) -> None:
    """Let the work run until it ends or the reader does."""
    tasks = work, asyncio.create_task(reader.read(1))
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _clear_stale(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise OSError(errno.EEXIST, "it exists and is not a socket")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(str(path)) != errno.ECONNREFUSED:
            raise OSError(errno.EADDRINUSE, "another router answers there; choose with --socket")
    path.unlink()
