"""Namespaces, links and processes that last as long as one test."""

import contextlib
import ctypes
import itertools
import os
import signal
import socket
import subprocess

import pytest

from forwarding.netlink import links
from forwarding.netlink.channel import Netlink
from forwarding.plane import InterfaceAddress
from protocols.ip import parse_address

_CLONE_NEWNET, _DETACH = 0x40000000, 2
_libc = ctypes.CDLL(None, use_errno=True)
_serial = itertools.count()


def _setns(file):
    if _libc.setns(file.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns")


class Namespace:
    def __init__(self, name):
        self.name = f"test{os.getpid()}-{next(_serial)}-{name}"
        self._processes = []
        subprocess.run(["ip", "netns", "add", self.name], check=True)
        self.bring_up("lo")

    def bring_up(self, device, address=None):
        """Without `ip`, since a process costs a guest a tenth of a second."""
        with self.entered(), contextlib.closing(Netlink()) as netlink:
            index = socket.if_nametoindex(device)
            if address:
                host, length = address.split("/")
                own = InterfaceAddress(parse_address(host), int(length))
                netlink.do(links.add_address(index, own, ours=False))
            netlink.do(links.change_link(index, on=links.UP))

    def ip(self, arguments):
        return self.run("ip", *arguments.split()).stdout

    def tc(self, arguments, check=True):
        return self.run("tc", *arguments.split(), check=check).stdout

    def run(self, *command, check=True, timeout=120, **options):
        with self.entered():
            result = subprocess.run(
                command, capture_output=True, text=True, timeout=timeout, **options
            )
        assert not check or result.returncode == 0, f"{command}: {result.stdout}{result.stderr}"
        return result

    def start(self, *command, **options):
        with self.entered():
            process = subprocess.Popen(command, start_new_session=True, **options)
        self._processes.append(process)
        return process

    def socket(self, *arguments):
        with self.entered():
            return socket.socket(*arguments)

    @contextlib.contextmanager
    def entered(self):
        """Move this thread into the namespace for a while."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as there:
            _setns(there)
            try:
                yield
            finally:
                _setns(home)

    def close(self):
        for process in reversed(self._processes):
            process.terminate()
            try:
                process.wait(15)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        if _libc.umount2(f"/run/netns/{self.name}".encode(), _DETACH):
            raise OSError(ctypes.get_errno(), "umount")
        os.unlink(f"/run/netns/{self.name}")


class Network(contextlib.ExitStack):
    def namespace(self, name):
        namespace = Namespace(name)
        self.callback(namespace.close)
        return namespace

    def link(self, a, a_device, b, b_device, a_address=None, b_address=None, mtu=1500):
        peer = f"peer name {b_device} mtu {mtu} netns {b.name}"
        a.ip(f"link add name {a_device} mtu {mtu} type veth {peer}")
        a.bring_up(a_device, a_address)
        b.bring_up(b_device, b_address)


@pytest.fixture
def network():
    with Network() as made:
        yield made
