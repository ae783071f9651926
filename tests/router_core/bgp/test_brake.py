"""A prefix that changes many times a second is slowed, and ends right."""

import asyncio

import pytest

from protocols.bgp.attributes import Attributes
from protocols.bgp.families import IPV4
from protocols.ip import make_prefix
from router_core.bgp.brake import BURST
from router_core.bgp.path import NEIGHBOUR, Kind, Path, Source
from router_core.bgp.table import Table
from router_core.rib.route import Resolver

HOT, CALM, *OTHERS = [make_prefix(10 << 24 | n << 8, 24) for n in range(50)]


@pytest.fixture
def clock(monkeypatch):
    """Stands still until a test moves it."""
    time = [0.0]
    monkeypatch.setattr("router_core.bgp.brake.now", lambda: time[0])
    return time


def neighbour(number=1):
    return Source(NEIGHBOUR, Kind.INTERNAL, number, number)


def announce(table, source, med, key=HOT):
    table.announce(Path(source, Attributes(med=med)), [key], [key])
    table.flush()


async def turns(count=200):
    for _ in range(count):
        await asyncio.sleep(0)


async def released(table, clock):
    clock[0] += 0.25
    async with asyncio.timeout(10):
        while not table.settled:
            await asyncio.sleep(0.01)


def test_the_last_word_wins_and_only_announcements_of_that_prefix_wait(clock, caplog):
    async def run():
        table, source = Table(IPV4), neighbour()
        table.name = "VRF red"
        for med in range(100):
            announce(table, source, med)
        assert table.version in (BURST, BURST + 1)
        assert not table.settled
        announce(table, source, 0, CALM)
        assert CALM in table.best
        await released(table, clock)
        assert table.best[HOT][0].attributes.med == 99
        for med in range(9):
            announce(table, source, med)
        table.withdraw(source, [HOT])
        assert HOT not in table.best
        await released(table, clock)
        assert (table.snapshot(), source.routes) == ([CALM], 1)
        [message] = caplog.messages
        assert "10.0.0.0/24 in VRF red" in message
        clock[0] += 5
        for med in range(30):
            announce(table, source, med)
        assert len(caplog.messages) == 2

    asyncio.run(run())


def test_a_held_route_goes_with_its_session(clock):
    async def run():
        table, first, second = Table(IPV4), neighbour(1), neighbour(2)
        for med in range(30):
            announce(table, first, med)
        announce(table, second, 0)
        assert (second.routes, len(table.routes(HOT))) == (1, 1)
        await table.sweep(second)
        await released(table, clock)
        assert ([path.source for path, _ in table.routes(HOT)], second.routes) == ([first], 0)

    asyncio.run(run())


def test_a_loop_of_many_prefixes_stops_spinning(clock):
    async def run():
        table, source = Table(IPV4), neighbour()

        def contradict(keys):
            absent = [key for key in keys if key not in table.best]
            table.withdraw(source, keys)
            table.announce(Path(source, Attributes()), absent, absent)

        table.watchers.append(contradict)
        contradict(OTHERS)
        await turns()
        assert BURST * len(OTHERS) <= table.version < 2 * BURST * len(OTHERS)
        assert not table.settled

    asyncio.run(run())


def test_a_loop_through_next_hops_stops_spinning(clock):
    async def run():
        table, hops = Table(IPV4), [Resolver(1, False), Resolver(2, False)]
        for hop in hops:
            table.announce(Path(neighbour(hop.address), Attributes(), hop), [HOT], [HOT])
        for turn in range(100):
            hops[turn % 2].reason, hops[1 - turn % 2].reason = "no route", ""
            await table.reconsider(set(hops))
        assert table.version < BURST + 5
        await released(table, clock)
        assert table.best[HOT][0].resolver is hops[0]

    asyncio.run(run())
