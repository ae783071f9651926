"""Recursive next hops, on tables with no daemon around them."""

import asyncio
from collections import Counter

import pytest

from forwarding.plane import GLOBAL, Leg, Link
from protocols.ip import parse_address as address
from protocols.ip import parse_prefix as prefix
from router_core.interfaces import Interfaces
from router_core.rib.route import Hop, Route, Via
from router_core.rib.table import Rib

PE, GATEWAY = address("192.0.2.2"), address("10.0.0.2")
CORE = Hop("core", GATEWAY)


class Tables:
    """It is also their data plane, and the label protocol."""

    def __init__(self):
        self.bound, self.repointed = {}, Counter()
        interfaces = Interfaces(self)
        for index, device in enumerate(("core", "other"), 2):
            interfaces.link_changed(device, Link(device, index, GLOBAL, True, 1500, ()))
        self.ribs = {}
        for vrf in GLOBAL, "A", "B":
            self.ribs[vrf] = Rib(vrf, self.ribs, self, interfaces)
        self.fib = self.ribs[GLOBAL].fib
        self.fib.labels = self

    def set_routes(self, vrf, routes):
        pass

    def repoint(self, next_hop, legs):
        next_hop.legs = legs
        self.repointed[next_hop] += 1

    def outgoing_label(self, wanted, hop):
        return self.bound.get(wanted)

    async def offer(self, text, route, vrf=GLOBAL, source=None):
        self.ribs[vrf].update(source or route.protocol, {prefix(text): route})
        await asyncio.sleep(0)

    async def bind(self, text, label):
        self.bound[prefix(text)] = label
        self.ribs[GLOBAL].relabel([prefix(text)])
        await asyncio.sleep(0)


def scenario(test):
    return lambda: asyncio.run(test(Tables()))


def ospf(*hops, **fields):
    return Route("ospf", 110, hops=hops, **fields)


@scenario
async def test_a_shorter_prefixs_path_carries_no_vpn_label(tables):
    far = tables.fib.resolver(PE, labelled=True)
    await tables.bind("192.0.2.0/24", 24)
    await tables.offer("192.0.2.0/24", ospf(CORE, owner=address("192.0.2.3")))
    assert far.reason.endswith("192.0.2.2: that of 192.0.2.0/24 may end elsewhere")
    assert tables.fib.resolver(PE).next_hop.legs == (Leg(*CORE, (24,)),)
    await tables.offer("192.0.2.0/24", ospf(CORE, owner=PE))
    assert far.next_hop.legs == (Leg(*CORE, (24,)),)
    await tables.offer("192.0.2.0/24", ospf(CORE))
    await tables.bind("192.0.2.2/32", 32)
    assert far.next_hop.legs == (Leg(*CORE, (32,)),)
    await tables.bind("192.0.2.2/32", None)
    assert far.next_hop.legs == ()


@scenario
async def test_nor_does_a_shorter_labelled_bgp_route(tables):
    await tables.offer("10.0.0.0/24", ospf(CORE))
    await tables.bind("10.0.0.9/32", 9)
    through = Route("bgp", 20, vias=(Via(tables.fib.resolver(address("10.0.0.9"), True), 70),))
    far = tables.fib.resolver(PE, labelled=True)
    await tables.offer("192.0.2.0/24", through)
    assert far.next_hop.legs == ()
    await tables.offer("192.0.2.2/32", through)
    assert far.next_hop.legs == (Leg(*CORE, (9, 70)),)


@pytest.mark.parametrize("first", ["ospf", "bgp"])
def test_a_route_resolves_by_the_one_that_it_displaces(first):
    async def run():
        tables = Tables()
        resolver = tables.fib.resolver(PE)
        routes = {"ospf": ospf(CORE), "bgp": Route("bgp", 20, vias=(Via(resolver),))}
        for source in sorted(routes, key=lambda each: each != first):
            await tables.offer("192.0.2.0/24", routes[source])
        assert resolver.next_hop.legs == (Leg(*CORE),)
        await tables.offer("192.0.2.0/24", ospf(Hop("other", GATEWAY)))
        assert resolver.next_hop.legs == (Leg("other", GATEWAY),)
        await tables.offer("192.0.2.0/24", None, source="ospf")
        assert resolver.reason == "no route to 192.0.2.2"

    asyncio.run(run())


@scenario
async def test_a_next_hop_is_followed_into_another_table_and_kept_current(tables):
    in_a = tables.ribs["A"].fib.resolver(PE)
    told = []
    tables.ribs["A"].fib.watch(told.extend)
    await tables.offer("192.0.2.0/24", Route("bgp", 20, lookup="B"), "A")
    assert in_a.reason
    await tables.offer("192.0.2.0/24", Route("connected", 0, hops=(Hop("other"),)), "B")
    assert in_a.next_hop.legs == (Leg("other", PE),)
    assert told == [in_a]
    await tables.offer("192.0.2.0/25", Route("bgp", 20, lookup="A"), "B")  # and back again
    assert in_a.next_hop.legs == (Leg("other", PE),)


@scenario
async def test_a_change_moves_only_the_next_hops_under_it(tables):
    await tables.offer("0.0.0.0/0", ospf(CORE))
    resolvers = [tables.fib.resolver(PE + 256 * n) for n in range(50)]
    specific = tables.fib.resolver(PE, lengths=range(1, 33))
    assert specific.reason
    tables.repointed.clear()
    await tables.offer("192.0.2.0/24", ospf(Hop("other", GATEWAY)))
    assert set(tables.repointed) == {resolvers[0].next_hop, specific.next_hop}


@scenario
async def test_watchers_hear_of_an_igps_offer_behind_a_connected_route(tables):
    await tables.offer("10.0.0.0/24", Route("connected", 0, hops=(Hop("core"),)))
    told = []
    tables.ribs[GLOBAL].watch(told.extend)
    for _ in range(2):
        await tables.offer("10.0.0.0/24", Route("rip", 120, hops=(Hop("core"),)))
    assert told == [prefix("10.0.0.0/24")]


@scenario
async def test_an_aggregate_is_no_way_to_its_members_next_hops(tables):
    await tables.offer("0.0.0.0/0", ospf(CORE))
    await tables.offer("192.0.0.0/16", Route("bgp", 200, kind="local"))
    assert tables.fib.resolver(PE).next_hop.legs == (Leg(*CORE),)
