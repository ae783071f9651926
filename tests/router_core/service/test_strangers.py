"""A user without privileges cannot keep a router from starting."""

import contextlib
import os
import socket
import sys

import pytest

from tests.support.waiting import wait_until

NAME = b"\0tagswitch/router"
METRICS = "127.0.0.1", 9469
CONFIG = """
hostname r
interface eth0
 ip address 10.0.0.1 255.255.255.0
 bfd interval 100 min_rx 100 multiplier 3
ip route static bfd eth0 10.0.0.2
ip route 10.9.0.0 255.255.0.0 eth0 10.0.0.2
interface Serial0/0
 encapsulation ppp
 wire udp 10.0.0.1 7000 10.0.0.2 7000
"""


@contextlib.contextmanager
def holding(host, uid, address, kind=socket.SOCK_STREAM, listening=True):
    family = socket.AF_UNIX if address == NAME else socket.AF_INET
    with host.entered():
        os.seteuid(uid)
        try:
            sock = socket.socket(family, kind)
            sock.bind(address)
            if listening and kind == socket.SOCK_STREAM:
                sock.listen()
        finally:
            os.seteuid(0)
    with sock:
        yield


def second(host, tmp_path):
    """With a /run of its own."""
    (tmp_path / "other.cfg").write_text("hostname other\n")
    script = 'mount -t tmpfs none /run && exec "$@"'
    command = sys.executable, "-m", "ce_router", "--config", tmp_path / "other.cfg"
    result = host.run("unshare", "--mount", "sh", "-c", script, "-", *command, check=False)
    assert result.returncode == 1
    return result.stderr


@pytest.mark.parametrize("listening", [True, False])
def test_a_stranger_s_sockets_stop_no_router_and_let_no_second_in(
    network, routers, tmp_path, listening
):
    host = network.namespace("r")
    network.link(host, "eth0", network.namespace("peer"), "eth0")
    with contextlib.ExitStack() as held:
        for address in NAME, METRICS:
            held.enter_context(holding(host, 65534, address, listening=listening))
        for port in 3503, 3784, 7000:
            held.enter_context(holding(host, 65534, ("0.0.0.0", port), socket.SOCK_DGRAM))
        first = routers(host, "ce", CONFIG, options=["--metrics", "9469"]).wait_ready()
        assert "cannot serve metrics" in first.log
        assert f"router (process {first.process.pid}) runs" in second(host, tmp_path)
    assert f"router (process {first.process.pid}) runs" in second(host, tmp_path)
    wait_until(lambda: "serving http" in first.log, "the metrics")


def test_a_router_that_holds_only_the_name_is_respected(network, tmp_path):
    host = network.namespace("r")
    with holding(host, 0, NAME):  # as earlier releases do
        assert f"router (process {os.getpid()}) runs" in second(host, tmp_path)
