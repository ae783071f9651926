"""Through the lab `basic`: how soon, and how fast beside plain IP routing over the same hops."""

import contextlib
import json
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from bench import datagrams
from bench.report import Row, at_least, at_most, beside, held_to, in_turn, medians
from tests.support.labs import running_lab
from tests.support.network import Network

_SECONDS = 3
SERVER = "10.1.0.1"
_HOPS = "v2", "ce2", "pe2", "p2", "p1", "pe1", "ce1", "v1"
# Packets a second. A flood takes one core from the routers, so less may deliver more.
_OFFERED = (10_000_000, 100_000, 60_000)

Place = Callable[[], AbstractContextManager[None]]
"""Enters a host's namespace."""


class Rates(NamedTuple):
    gigabits: float
    packets: float


def throughput(repeats: int) -> Iterator[Row]:
    runs = _plain, partial(_labelled, "ebpf"), partial(_labelled, "userspace")
    plain, ebpf, userspace = map(medians, in_turn(repeats, *runs))
    for work, ours, theirs, unit in (
        ("TCP, as whole super-packets,", ebpf.gigabits, plain.gigabits, "Gbit/s"),
        ("64-byte UDP", ebpf.packets, plain.packets, "packets/s"),
    ):
        row = beside(f"{work} through `basic` on `ebpf`", ours, "plain IP", theirs, unit)
        yield held_to(row, "at least 0.8", ours >= 0.8 * theirs)
    yield at_least("TCP on `userspace`", userspace.gigabits, 1, "Gbit/s")
    yield at_least("64-byte UDP on `userspace`", userspace.packets, 40_000, "packets/s")


def coming_up(repeats: int) -> Iterator[Row]:
    seconds = median(_come_up() for _ in range(repeats))
    yield at_most("`netns-lab up basic`, to the first customer ping", seconds, 10, "s")


def _come_up() -> float:
    start = time.perf_counter()
    with running_lab("basic") as lab:
        lab.run("v2", "ping", "-c1", SERVER).check_returncode()
        return time.perf_counter() - start


def _labelled(dataplane: str) -> Rates:
    with running_lab("basic", dataplane) as lab:
        return _measure(*(partial(lab.instance.inside, each) for each in ("v2", "v1")))


def _plain() -> Rates:
    with Network() as network:
        nodes = [network.namespace(name) for name in _HOPS]
        for n, (a, b) in enumerate(pairwise(nodes)):
            network.link(a, "east", b, "west", f"172.16.{n}.1/24", f"172.16.{n}.2/24")
            a.ip(f"route add {SERVER} via 172.16.{n}.2")
            b.ip(f"route add default via 172.16.{n}.1")
            b.run("sysctl", "-q", "net.ipv4.ip_forward=1")
        nodes[-1].ip(f"address add {SERVER} dev lo")
        return _measure(nodes[0].entered, nodes[-1].entered)


def _measure(client: Place, server: Place) -> Rates:
    """Only what the receiver counted."""
    return Rates(tcp_rate(client, server, _SECONDS), _udp(client, server))


def tcp_rate(client: Place, server: Place, seconds: int) -> float:
    serve = ["iperf3", "--server", "--one-off", "--forceflush", "--bind", SERVER]
    send = ["iperf3", "--json", "--client", SERVER, "--time", str(seconds)]
    with contextlib.ExitStack() as stack:
        with server():
            process = stack.enter_context(subprocess.Popen(serve, stdout=subprocess.PIPE))
        stack.callback(process.kill)
        assert process.stdout
        process.stdout.readline()  # it is listening
        with client():
            report = subprocess.run(send, capture_output=True, check=True, timeout=60).stdout
    return float(json.loads(report)["end"]["sum_received"]["bits_per_second"]) / 1e9


def _udp(client: Place, server: Place) -> float:
    with client():
        sender = socket.socket(type=socket.SOCK_DGRAM)
    with server():
        receiver = socket.socket(type=socket.SOCK_DGRAM)
    with sender, receiver:
        receiver.bind((SERVER, 0))
        sender.connect(receiver.getsockname())
        return max(datagrams.rate(sender, receiver, each, _SECONDS / 2) for each in _OFFERED)
