"""Traffic, captures and configuration changes in a running ATM or PPP lab."""

import contextlib
import os
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

from netns_lab.host import patience
from tests.support.lab_tools import open_socket
from tests.support.labs import NETNS_LAB


@contextlib.contextmanager
def edited(lab, node, old, new):
    path = lab.config(node)
    text = path.read_text()
    path.write_text(text.replace(old, new, 1))
    try:
        assert lab.show(node, "reload")["changed"]
        yield
    finally:
        path.write_text(text)
        lab.show(node, "reload")


@contextlib.contextmanager
def capturing(lab, path, *words):
    command = [*NETNS_LAB, "capture", "--name", lab.name, "-w", str(path), *words]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "capturing on" in process.stderr.readline()
            yield
        finally:
            process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0 and ", 0 missed" in process.stderr.read()


def arrives_intact(lab, source, target, size):
    """Over TCP, with a window that overruns no wire."""
    data = os.urandom(size)
    with ThreadPoolExecutor() as pool, open_socket(lab, target) as server:
        server.bind((lab.instance.node(target).address.partition("/")[0], 0))
        server.listen()
        with open_socket(lab, source) as client:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 100_000)
            client.connect(server.getsockname())
            with server.accept()[0] as peer, peer.makefile("rb") as stream:
                peer.settimeout(patience(120))
                pool.submit(client.sendall, data)
                return stream.read(size) == data
