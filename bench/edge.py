"""How soon a PE forwards: on many routes, in many VRFs, and after a failure in the core."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from math import inf
from statistics import median
from typing import NamedTuple, NoReturn

from bench.backbone import FAR, LIMIT, Backbone, announcements, backbone
from bench.measure import memory
from bench.reflectors import FRR
from bench.report import Row, amount, at_most, beside, in_turn, medians
from tests.support.routers import Daemon
from tests.support.speaker import Speaker
from tests.support.waiting import wait_until

ROUTES, VRFS = 100_000, 1000
_PROBE_INTERVAL, _AROUND_FAILURE = 0.001, 1.0


class Installed(NamedTuple):
    seconds: float
    memory: float = 0


def installing(repeats: int) -> Iterator[Row]:
    result = medians([_install() for _ in range(repeats)])
    work = f"A PE on `ebpf` receives {ROUTES:,} VPN routes"
    yield at_most(f"{work}, and forwards on the last", result.seconds, 5, "s")
    yield at_most("Its memory above idle", result.memory, 128, "MB")


def installing_in_the_guest(repeats: int) -> Iterator[Row]:
    for routes in ROUTES // 10, ROUTES:
        runs = in_turn(repeats, *(partial(_in_a_guest, pe, routes) for pe in ("tagswitch", "frr")))
        ours, theirs = (medians(each).seconds for each in runs)
        work, peer = f"A PE on `kernel`, in the guest, with {routes:,} routes", f"FRR {FRR.version}"
        times = [f"over {LIMIT} s" if each == inf else amount(each, "s") for each in (ours, theirs)]
        unfinished = Row(work, f"{times[0]}; {peer} {times[1]}")
        yield unfinished if inf in (ours, theirs) else beside(work, ours, peer, theirs, "s")


def many_vrfs(repeats: int) -> Iterator[Row]:
    seconds = median(_start_many_vrfs() for _ in range(repeats))
    yield at_most(f"From the PE's start until {VRFS:,} VRFs all forward", seconds, 30, "s")


def failing_over(repeats: int) -> Iterator[Row]:
    for routes in 100, ROUTES:
        lost = median(_fail_over(routes) for _ in range(repeats))
        yield at_most(f"Loss when a core link fails, at {routes:,} VPN routes", lost, 100, "ms")


def failing_silently(repeats: int) -> Iterator[Row]:
    lost = median(_fail_silently() for _ in range(repeats))
    yield at_most("Loss when one fails silently, with BFD at 3 x 100 ms", lost, 500, "ms")


def _install() -> Installed:
    with backbone() as net:
        net.start_core("ebpf")
        pe = net.start_pe("ebpf")
        speaker = _first_route(net)
        idle = memory(pe.process.pid, "VmRSS")
        seconds = _load(net, speaker, ROUTES)
        return Installed(seconds, memory(pe.process.pid) - idle)


def _in_a_guest(pe: str, routes: int) -> Installed:
    guest = [sys.executable, "-m", "netns_lab", "vm", "--memory", "4096", "--"]
    command = [*guest, sys.executable, "-m", __name__, pe, str(routes)]
    run = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=3 * LIMIT)
    return Installed(float(run.stdout))


def _install_in_the_kernel(pe: str, routes: int) -> NoReturn:
    with backbone() as net:
        net.start_core("kernel")
        net.start_frr_pe() if pe == "frr" else net.start_pe("kernel")
        speaker = _first_route(net)
        signal.signal(signal.SIGALRM, lambda *_: _finish(inf))
        signal.alarm(LIMIT)
        _finish(_load(net, speaker, routes))


def _finish(seconds: float) -> NoReturn:
    """Linux takes minutes to take FRR's next hops down, and the guest can simply be dropped."""
    print(seconds, flush=True)
    os._exit(0)


def _first_route(net: Backbone) -> Speaker:
    """Once this forwards, the core has converged."""
    speaker = net.connect()
    speaker.send(announcements([0]))
    net.await_forwarding([0])
    return speaker


def _load(net: Backbone, speaker: Speaker, routes: int) -> float:
    data = announcements(range(1, routes + 1))
    speaker.socket.settimeout(LIMIT)
    start = time.perf_counter()
    speaker.send(data)
    # A router need not install them in order, so a sample of the others must work too.
    net.await_forwarding([routes])
    net.await_forwarding(range(1, routes, 97))
    return time.perf_counter() - start


def _start_many_vrfs() -> float:
    data = b"".join(announcements([n], vrf=n) for n in range(VRFS))
    with backbone(VRFS) as net:
        net.start_core("ebpf")
        start = time.perf_counter()
        net.start_pe("ebpf")
        net.connect().send(data)
        net.await_forwarding(range(VRFS), own_vrfs=True)
        return time.perf_counter() - start


def _fail_over(routes: int) -> float:
    """The worse of two failures: of the PE's own link, and of the one beyond it."""
    with backbone() as net:
        net.start_core("ebpf")
        pe = net.start_pe("ebpf")
        _load(net, _first_route(net), routes)
        gaps = []
        for device in "pe", "far":
            wait_until(partial(_uses_near, net, pe, routes), "the cheaper path")
            cut = partial(net.nodes["near"].ip, f"link set {device} down")
            gaps.append(_longest_gap(net, routes, cut))
            net.nodes["near"].ip(f"link set {device} up")
        return 1000 * max(gaps)


def _fail_silently() -> float:
    """Both ends keep their carrier, and send into a queue that holds nothing."""
    with backbone() as net:
        net.bfd = True
        net.start_core("ebpf")
        pe = net.start_pe("ebpf")
        _load(net, _first_route(net), 100)
        wait_until(partial(_uses_near, net, pe, 100), "the cheaper path")

        def silence() -> None:
            for node, device in ("pe", "near"), ("near", "pe"):
                net.nodes[node].run("tc", *f"qdisc add dev {device} root pfifo limit 0".split())

        return 1000 * _longest_gap(net, 100, silence)


def _uses_near(net: Backbone, pe: Daemon, route: int) -> bool:
    """With both neighbours' labels in hand, and packets passing."""
    net.await_forwarding([route])
    return len(pe.sessions_up("ldp")) == 2 and "near" in str(pe.routes().get(f"{FAR}/32"))


def _longest_gap(net: Backbone, route: int, fail: Callable[[], object]) -> float:
    def stream(seconds: float) -> list[float]:
        times, end = [], time.perf_counter() + seconds
        while (now := time.perf_counter()) < end:
            net.send(route)
            times += [now] * len(net.arrivals())
            time.sleep(_PROBE_INTERVAL)
        return times

    stream(6 * _AROUND_FAILURE)  # OSPF's hold-offs from the last change run out
    with ThreadPoolExecutor(1) as pool:
        before = stream(_AROUND_FAILURE)
        failure = pool.submit(fail)
        after = stream(2 * _AROUND_FAILURE)
        failure.result()
    return max(b - a for a, b in pairwise([before[-1], *after, time.perf_counter()]))


if __name__ == "__main__":  # in the guest
    _install_in_the_kernel(sys.argv[1], int(sys.argv[2]))
