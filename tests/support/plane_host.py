"""A data plane in a process of its own, with no routing daemon: a test calls its methods."""

import asyncio
import inspect
import io
import logging
import operator
import os
import pickle
import resource
import socket
import subprocess
import sys
import tempfile
from multiprocessing import reduction
from multiprocessing.connection import Connection
from pathlib import Path

import uvloop

from forwarding.plane import NextHop
from forwarding.select import create_plane

_ROOT = Path(__file__).resolve().parents[2]


class RemotePlane:
    """Each call returns once the plane has settled."""

    def __init__(self, namespace, name):
        ours, theirs = socket.socketpair()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        with theirs:
            command = [sys.executable, "-m", "tests.support.plane_host", name]
            self.process = namespace.start(*command, stdin=theirs, stderr=self._log, cwd=_ROOT)
        self._connection = Connection(ours.detach())
        self._next_hops = {}

    def __getattr__(self, method):
        return lambda *arguments: self.call((method, *arguments))

    def call(self, *calls):
        """Make several calls in one turn of the plane's loop, and return the last one's result."""
        buffer = io.BytesIO()
        pickler = pickle.Pickler(buffer)
        pickler.persistent_id = self._name_next_hop
        pickler.dump(calls)
        self._connection.send_bytes(buffer.getvalue())
        try:
            result = self._connection.recv()
        except (EOFError, ConnectionError):
            raise AssertionError(f"the plane ended: {self.log()}") from None
        assert "Traceback" not in self.log(), self.log()
        if isinstance(result, Exception):
            raise result
        if result is socket.socket:
            result = socket.socket(fileno=reduction.recv_handle(self._connection))
            result.settimeout(30)
        return result

    def log(self):
        return os.pread(self._log.fileno(), 1 << 20, 0).decode()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _name_next_hop(self, thing):
        if isinstance(thing, NextHop):
            self._next_hops[id(thing)] = thing
            return id(thing), thing.legs
        return None


class Observer:
    def __init__(self):
        self._links, self._routes = {}, {}

    def probed(self, probe):
        pass

    def link_changed(self, device, link):
        self._links[device] = link

    def kernel_routes_changed(self, routes):
        self._routes.update(routes)

    def shell(self, script):
        """In the turn of the loop that it is called in, so before the plane can react."""
        subprocess.run(["sh", "-ec", script], check=True)

    def seen_links(self):
        return {device: link for device, link in self._links.items() if link}

    def seen_routes(self):
        return {prefix: route for prefix, route in self._routes.items() if route}


async def _serve(name):
    loop = asyncio.get_running_loop()
    connection, readable, next_hops = Connection(0), asyncio.Event(), {}
    plane, observer = create_plane(name), Observer()
    await plane.start(observer)
    loop.add_reader(0, readable.set)
    os.set_blocking(0, True)
    while True:
        await readable.wait()
        readable.clear()
        if not connection.poll():
            continue
        unpickler = pickle.Unpickler(io.BytesIO(connection.recv_bytes()))
        unpickler.persistent_load = lambda key: next_hops.setdefault(key[0], NextHop(key[1]))
        try:
            for method, *arguments in unpickler.load():
                owner = observer if method.startswith(("seen_", "shell")) else plane
                result = operator.attrgetter(method)(owner)(*arguments)
                result = await result if inspect.isawaitable(result) else result
            await plane.settle()
        except Exception as error:
            result = error
        if isinstance(result, socket.socket):
            with result:
                connection.send(socket.socket)
                reduction.send_handle(connection, result.fileno(), None)
        else:
            connection.send(result)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO)
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    uvloop.run(_serve(sys.argv[1]))
