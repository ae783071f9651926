"""One client sends VPN routes, the reflector passes them on, and then they are withdrawn."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bench.clients import Clients
from bench.load import ASN, vpn_load
from bench.measure import Responsiveness, memory
from bench.reflectors import ADDRESS, BIRD, FRR, GOBGP, TAGSWITCH, Reflector
from bench.report import Row, at_most, beside, held_to, in_turn, medians
from tests.support.network import Network
from tests.support.speaker import Speaker

MILLION, TENTH = 1_000_000, 100_000


class Run(NamedTuple):
    announce: float
    withdraw: float
    added: float  # memory, above that of the reflector with no route
    memory: float
    tagctl: float
    silence: float


def against_bird(repeats: int) -> Iterator[Row]:
    bird = f"BIRD {BIRD.version}"
    for per_update in 100, 5:
        # A run of a tenth is so short that it is noisy. One goes before the long one, one after.
        short = TAGSWITCH, TENTH
        loads = short, (TAGSWITCH, MILLION), short, (BIRD, MILLION)
        each = (partial(reflect, *load, per_update) for load in loads)
        before, runs, after, birds = in_turn(repeats, *each)
        ours, theirs, tenth = map(medians, (runs, birds, before + after))
        work = f"Reflect {MILLION:,} VPNv4 routes, {per_update} an UPDATE"
        row = beside(work, ours.announce, bird, theirs.announce, "s")
        yield held_to(row, "at most 0.8", ours.announce <= 0.8 * theirs.announce)
        row = beside("Peak memory", ours.memory, bird, theirs.memory, "MB")
        yield held_to(row, "at most 1", ours.memory <= theirs.memory)
        yield beside("Withdraw them", ours.withdraw, bird, theirs.withdraw, "s")
        growth = [large / small for large, small in zip(ours[:3], tenth[:3], strict=True)]
        factors = "{:.1f}, {:.1f} and {:.1f} times".format(*growth)
        work = f"Growth from {TENTH:,}: announcing, withdrawing, and memory above idle"
        yield Row(work, factors, "at most 12", max(growth) <= 12)
        yield from _meanwhile(runs)


def to_many_clients(repeats: int) -> Iterator[Row]:
    for per_update in 100, 5:
        each = (partial(reflect, who, MILLION, per_update, 20) for who in (TAGSWITCH, BIRD))
        runs = in_turn(repeats, *each)
        ours, theirs = (medians(results).announce for results in runs)
        work = f"Reflect {MILLION:,} to 20 clients, {per_update} an UPDATE"
        row = beside(work, ours, f"BIRD {BIRD.version}", theirs, "s")
        yield held_to(row, "at most 1", ours <= theirs)
        yield from _meanwhile(runs[0])


def against_all(repeats: int) -> Iterator[Row]:
    """The others take minutes over a million."""
    peers = BIRD, FRR, GOBGP
    runs = in_turn(repeats, *(partial(reflect, who, TENTH, 100) for who in (TAGSWITCH, *peers)))
    ours, *others = map(medians, runs)
    for peer, theirs in zip(peers, others, strict=True):
        name = f"{peer.name} {peer.version}"
        work = f"Reflect {TENTH:,} routes, 100 an UPDATE"
        yield beside(work, ours.announce, name, theirs.announce, "s")


def _meanwhile(runs: list[Run]) -> Iterator[Row]:
    yield at_most("Slowest `tagctl` meanwhile", 1000 * max(x.tagctl for x in runs), 250, "ms")
    silence = max(x.silence for x in runs)
    yield at_most("Longest silence on a session meanwhile", silence, TAGSWITCH.hold_time, "s")


def reflect(reflector: Reflector, routes: int, per_update: int, clients: int = 1) -> Run:
    addresses = [f"10.0.0.{2 + number}" for number in range(1 + clients)]
    load = vpn_load(routes, per_update, addresses[0])
    with tempfile.TemporaryDirectory() as name, Network() as network:
        folder, inside, outside = Path(name), network.namespace("rr"), network.namespace("clients")
        network.link(inside, "eth0", outside, "eth0", f"{ADDRESS}/24")
        for address in addresses:
            outside.ip(f"address add {address}/24 dev eth0")
        process = reflector.start(inside, addresses, folder)
        speakers = [
            Speaker(outside, each, ADDRESS, ASN, hold_time=reflector.hold_time)
            for each in addresses
        ]
        for speaker in speakers:
            network.callback(speaker.close)
        sender, *receivers = (speaker.socket for speaker in speakers)
        sessions, idle = Clients(sender, receivers), memory(process.pid, "VmRSS")
        with Responsiveness(folder / "socket" if reflector is TAGSWITCH else None) as tagctl:
            announce, announced = sessions.relay(load.announcements, routes)
            withdraw, withdrawn = sessions.relay(load.withdrawals, routes)
        peak = memory(process.pid)
        if reflector is TAGSWITCH:  # else a short run would need no keepalive
            sessions.stay(reflector.hold_time)
    load.verify(announced, withdrawn)
    return Run(announce, withdraw, peak - idle, peak, tagctl.worst, sessions.silence)
