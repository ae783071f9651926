"""Serves /metrics on the router's loop: the library's own server would read the tables from
threads, as many as clients ask for."""

import asyncio
import contextlib
import errno
import logging
import os
import socket
import sys
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from pathlib import Path

from router_core.service.endpoint import Endpoint

log = logging.getLogger("metrics")

MAX_CLIENTS = 8
MAX_REQUEST = 8192
_TIMEOUT = 10
_RETRY = 1.0
_LISTENING = "0A"
_IP_FREEBIND = 15
_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"


def judge(request: bytes) -> HTTPStatus:
    match request.partition(b"\r\n")[0].split(b" "):
        case [b"GET", target, b"HTTP/1.0" | b"HTTP/1.1"]:
            found = target.partition(b"?")[0] == b"/metrics"
            return HTTPStatus.OK if found else HTTPStatus.NOT_FOUND
        case [_, _, b"HTTP/1.0" | b"HTTP/1.1"]:
            return HTTPStatus.NOT_IMPLEMENTED
    return HTTPStatus.BAD_REQUEST


def _held_by_root(endpoint: Endpoint) -> bool:
    address = int.from_bytes(socket.inet_aton(endpoint.address), sys.byteorder)
    for row in map(str.split, Path("/proc/thread-self/net/tcp").read_text().splitlines()[1:]):
        host, port = (int(part, 16) for part in row[1].split(":"))
        clashes = port == endpoint.port and (host == address or 0 in (host, address))
        if clashes and row[3] == _LISTENING and int(row[7]) in (0, os.geteuid()):
            return True
    return False


class Exporter:
    def __init__(self, endpoint: Endpoint, page: Callable[[], Awaitable[bytes]]) -> None:
        self._endpoint = endpoint
        self._page = page
        self._server: asyncio.Server | None = None
        self._waiting: asyncio.Task[None] | None = None
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}  # oldest first

    async def start(self) -> None:
        """Raises OSError, whose `strerror` is a whole message.

        A port that root has given to something else is a mistake in the options. But any user can
        take one, and must not keep the router from starting by that.
        """
        try:
            await self._listen()
        except OSError as error:
            if error.errno != errno.EADDRINUSE or _held_by_root(self._endpoint):
                raise
            log.error("%s; trying again each second", error.strerror)
            self._waiting = asyncio.create_task(self._listen_when_free())

    async def _listen_when_free(self) -> None:
        while not self._server:
            await asyncio.sleep(_RETRY)
            with contextlib.suppress(OSError):
                await self._listen()

    async def _listen(self) -> None:
        listener = socket.socket()
        try:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)  # the address may come later
            listener.bind(self._endpoint)
            listener.listen()
        except OSError as error:
            listener.close()
            cause = f"cannot serve metrics on {self._endpoint}: {error.strerror}"
            raise OSError(error.errno, cause) from None
        self._server = await asyncio.start_server(self._accept, sock=listener, limit=MAX_REQUEST)
        log.info("serving http://%s/metrics", self._endpoint)

    async def stop(self) -> None:
        if self._waiting:
            self._waiting.cancel()
        if self._server:
            self._server.close()
        clients = list(self._clients)
        for client in clients:
            self._dismiss(client)
        await asyncio.gather(*clients, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= MAX_CLIENTS:  # idle connections must not shut Prometheus out
            self._dismiss(next(iter(self._clients)))
        client = asyncio.create_task(self._serve(reader, writer))
        self._clients[client] = writer
        client.add_done_callback(self._dismiss)

    def _dismiss(self, client: asyncio.Task[None]) -> None:
        if writer := self._clients.pop(client, None):
            client.cancel()
            writer.transport.abort()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(_TIMEOUT):
                status = judge(await reader.readuntil(b"\r\n\r\n"))
                body = await self._page() if status is HTTPStatus.OK else b"Try GET /metrics\n"
                head = (
                    f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {_TEXT_FORMAT}\r\n"
                    f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
                )
                writer.write(head.encode() + body)
                writer.close()
                await writer.wait_closed()
        except (OSError, EOFError, asyncio.LimitOverrunError) as error:
            log.debug("dropped a client: %s", type(error).__name__)
