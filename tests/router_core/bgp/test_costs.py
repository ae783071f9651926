"""The short cuts that keep a change cheap give the same answers as working all out afresh."""

import asyncio
import gc
import random
from types import SimpleNamespace

import pytest

from pe_router.imports import Importer
from protocols.bgp.aspath import AS_SEQUENCE, AS_SET
from protocols.bgp.attributes import INCOMPLETE, Attributes
from protocols.bgp.communities import parse_route_target
from protocols.bgp.families import IPV4, VPNV4, vpn_key, with_label
from protocols.ip import make_prefix
from router_core.bgp import trails
from router_core.bgp.aggregate import Aggregator
from router_core.bgp.path import HERE, IMPORTED, LOCAL_WEIGHT, NEIGHBOUR, Kind, Path, Source
from router_core.bgp.shelves import Shelves
from router_core.bgp.table import Table
from router_core.config.model.bgp import Aggregate
from router_core.config.parser import parse
from router_core.rib.route import Resolver, Route

KEYS = [make_prefix(10 << 24 | n << 8, 24) for n in range(10_000)]
SUMMARY = make_prefix(10 << 24, 8)
RD = bytes(8)


@pytest.fixture(autouse=True)
def no_brake(monkeypatch):
    monkeypatch.setattr("router_core.bgp.brake.Brake.count", lambda *_: [])


def neighbour(number, kind=Kind.INTERNAL):
    return Source(NEIGHBOUR, kind, number, number)


def through(*numbers, **others):
    return Attributes(as_path=((AS_SEQUENCE, numbers),), **others)


def pe(vrfs, more=""):
    """VRF Vn imports 1:n and 1:999."""
    text = "".join(
        f"ip vrf V{n}\n rd 1:{n}\n route-target import 1:{n}\n route-target import 1:999\n"
        for n in range(vrfs)
    )
    vpn, tables, hops = Table(VPNV4), {f"V{n}": Table(IPV4) for n in range(vrfs)}, {}
    core = SimpleNamespace(resolver=lambda at, labelled: hops.setdefault(at, Resolver(at, True)))
    importer = Importer(vpn, core)
    importer.configure(parse(text + more, "pe"), tables)
    return vpn, importer, tables


def announce_vpn(vpn, source, target, prefixes, rd=RD, resolver=None, **others):
    keys = [vpn_key(rd, each) for each in prefixes]
    attributes = Attributes(extended_communities=(parse_route_target(f"1:{target}"),), **others)
    vpn.announce(Path(source, attributes, resolver), keys, [with_label(key, 16) for key in keys])
    return keys


async def settle(*parts):
    async with asyncio.timeout(30):
        while not all(part.settled for part in parts):
            await asyncio.sleep(0)


def test_a_small_neighbour_or_next_hop_is_found_without_a_walk(monkeypatch):
    async def run():
        table, large, small = Table(IPV4), neighbour(1), neighbour(2)
        hop = Resolver(2, False)
        table.announce(Path(large, Attributes(), Resolver(1, False)), KEYS[1:], KEYS[1:])
        for _ in range(3 * trails.LONGEST):  # its own churn does not make it large
            table.withdraw(small, KEYS[:1])
            table.announce(Path(small, Attributes(), hop), KEYS[:1], KEYS[:1])
        monkeypatch.setattr(Shelves, "__iter__", lambda _: pytest.fail("it walked the table"))
        for hop.reason in ("no route", ""):
            await table.reconsider({hop})
            assert (KEYS[0] in table.unusable) == bool(hop.reason)
        assert [keys async for keys in table.keys_of(small)] == [KEYS[:1]]
        await table.sweep(small)
        assert (small.routes, len(table.best)) == (0, len(KEYS) - 1)

    asyncio.run(run())


def test_large_neighbours_and_next_hops_are_found_by_a_walk():
    async def run():
        table, sources = Table(IPV4), [neighbour(n) for n in (1, 2, 3)]
        hops = [Resolver(n, False) for n in (1, 2, 3)]
        for source, hop, keys in zip(sources, hops, (KEYS, KEYS[4000:], KEYS[:5]), strict=True):
            table.announce(Path(source, Attributes(), hop), keys, keys)
        for hops[0].reason, usable in (("no route", 6005), ("", 10_000)):
            await table.reconsider({hops[0]})
            assert len(table.best) == usable
        await asyncio.gather(*map(table.sweep, sources[:2]))
        assert sorted(table.snapshot()) == KEYS[:5]
        table.flush()
        hops.clear()
        gc.collect()
        assert len(table.next_hops.trails) == 1

    asyncio.run(run())


@pytest.mark.parametrize("seed", range(4))
def test_a_crowded_key_has_the_best_route_of_a_full_comparison(seed):
    async def run():
        chance, table, key = random.Random(seed), Table(IPV4), KEYS[0]
        sources = [neighbour(n, chance.choice([Kind.INTERNAL, Kind.EXTERNAL])) for n in range(16)]
        here = Source(HERE)
        for _ in range(1500):
            source = chance.choice([*sources, here])
            if chance.random() < (0.7 if source is here else 0.25):
                table.withdraw(source, [key])
            elif source is here:
                floating = Path(here, Attributes(), None, LOCAL_WEIGHT, Route("static", 250))
                table.announce(floating, [key], [key])
            else:
                hop = Resolver(1, False)
                hop.metric, hop.reason = chance.randrange(3), chance.choice(["", "", "", "lost"])
                attributes = through(chance.randint(1, seed + 1), med=chance.randrange(3))
                table.announce(Path(source, attributes, hop), [key], [key])
            best = table.best.get(key)
            assert (best and best[0]) is table.decision.choose(p for p, _ in table.routes(key))

    asyncio.run(run())


def test_the_copies_of_a_crowded_key_follow_each_change():
    async def run():
        chance, (vpn, importer, tables) = random.Random(1), pe(2)
        sources, offers = [neighbour(n) for n in range(14)], {}
        for med in range(600):
            source = chance.choice(sources)
            if chance.random() < 0.3:
                vpn.withdraw(source, [vpn_key(RD, KEYS[0])])
                offers.pop(source.address, None)
            else:
                target, _ = offers[source.address] = chance.choice([0, 1, 5, 999]), med
                announce_vpn(vpn, source, target, KEYS[:1], med=med)
            if chance.random() < 0.5:
                await settle(vpn, importer)
                for number, table in enumerate(tables.values()):
                    held = {p.source.address: p.attributes.med for p, _ in table.routes(KEYS[0])}
                    assert held == {a: m for a, (t, m) in offers.items() if t in (number, 999)}

    asyncio.run(run())


def test_import_into_many_vrfs_takes_turns_and_forgets_old_distinguishers():
    async def run():
        (vpn, importer, tables), source = pe(50), neighbour(77)
        await settle(importer)
        keys = announce_vpn(vpn, source, 999, KEYS[:400])
        vpn.flush()
        assert 0 < sum(len(table.best) for table in tables.values()) <= 5000
        assert not importer.settled
        await settle(importer)
        assert {len(table.best) for table in tables.values()} == {400}
        vpn.withdraw(source, keys)
        await settle(vpn, importer)
        assert not any(table.best for table in tables.values())
        for number in range(1000):
            keys = announce_vpn(vpn, source, 0, KEYS[:1], number.to_bytes(8))
            vpn.flush()
            vpn.withdraw(source, keys)
        await settle(vpn, importer, *tables.values())
        left = [x for x in gc.get_objects() if type(x) is Source and x.provenance is IMPORTED]
        assert sum(each.address == 77 for each in left) < 300

    asyncio.run(run())


def test_an_import_map_that_sets_the_next_hop_changes_the_way():
    async def run():
        more = " import map M\nroute-map M permit 10\n set ip next-hop 0.0.0.9\n"
        vpn, importer, tables = pe(1, more)
        announce_vpn(vpn, neighbour(1), 0, KEYS[:1], resolver=Resolver(1, True), next_hop=1)
        await settle(vpn, importer)
        assert tables["V0"].best[KEYS[0]][0].resolver.address == 9

    asyncio.run(run())


def test_an_as_set_aggregate_follows_its_members():
    async def run():
        table, source = Table(IPV4), neighbour(1)
        aggregator = Aggregator(table)
        aggregator.configure({SUMMARY: Aggregate(as_set=True)}, 100, 1)

        async def summary(key, attributes):
            if attributes:
                table.announce(Path(source, attributes), [key], [key])
            else:
                table.withdraw(source, [key])
            await settle(table)
            return table.best[SUMMARY][0].attributes if SUMMARY in table.best else None

        alone = through(2, 1, aggregator=(100, 1))
        odd = {"origin": INCOMPLETE, "atomic_aggregate": True, "communities": (7,)}
        assert await summary(KEYS[0], through(2, 1)) == alone
        assert await summary(KEYS[1], through(1, 2)) == alone._replace(as_path=((AS_SET, (1, 2)),))
        mixed = alone._replace(as_path=((AS_SET, (1, 2, 3)),), **odd)
        assert await summary(KEYS[1], through(3, **odd)) == mixed
        assert await summary(KEYS[2], through(2, 1)) == mixed
        assert await summary(KEYS[0], None) == mixed
        assert await summary(KEYS[1], None) == alone
        aggregator.configure({SUMMARY: Aggregate()}, 200, 1)
        plain = Attributes(atomic_aggregate=True, aggregator=(200, 1))
        assert await summary(KEYS[1], None) == plain
        assert await summary(KEYS[2], None) is None

    asyncio.run(run())
