"""What a neighbour is sent, as its terms and its pace change."""

import asyncio
from dataclasses import replace

import pytest

from protocols.bgp import aspath, update
from protocols.bgp.attributes import AttributeDecoder, Attributes
from protocols.bgp.communities import parse_rd, parse_route_target
from protocols.bgp.constraint import Membership, membership_key
from protocols.bgp.families import IPV4, LABELLED_IPV4, VPNV4, label_of, vpn_key, with_label
from protocols.bgp.messages import Framer
from protocols.ip import DEFAULT_ROUTE, make_prefix, parse_address, parse_prefix
from protocols.mpls.labels import IMPLICIT_NULL
from router_core.bgp.exporter import Exporter
from router_core.bgp.feed import Feed
from router_core.bgp.path import EXTERNAL, IMPORTED, INTERNAL, NEIGHBOUR, Path, Source
from router_core.bgp.states import Pace
from router_core.bgp.table import Table
from router_core.bgp.terms import Contract
from router_core.config.parser import parse
from router_core.policy.engine import Clause, Policy
from tests.support.speaker import apply_update

TEN = parse_prefix("10.0.0.0/8")
OUT = "router bgp 65000\n neighbor 10.0.0.2 remote-as 200\n neighbor 10.0.0.2 "


def exporter_of(text, family=IPV4):
    terms = Contract(parse(text), 1).terms[""][parse_address("10.0.0.2")]
    return terms.families[family].exporter


def announce(table, keys, nlris=None, provenance=NEIGHBOUR, **fields):
    path = Path(Source(provenance, EXTERNAL, 9, 9), Attributes(next_hop=9, **fields))
    table.announce(path, keys, nlris or keys)
    return path


class Listener:
    local_address = 1
    congested = False

    def __init__(self, table, exporter, **options):
        self.routes, self.history, self.ends = {}, [], []
        self.feed = Feed(table, exporter, self, Source(NEIGHBOUR, exporter.kind), **options)

    def send_updates(self, data, count):
        for _, body in Framer().feed(data):
            if update.ended_family(update.split_update(body)):
                self.ends.append(len(self.routes))
            apply_update(self.routes, body, AttributeDecoder(True, False))
            self.history.append(set(self.routes))

    async def settle(self):
        async with asyncio.timeout(30):
            while self.feed.resume.pending or not self.feed.table.settled:
                await asyncio.sleep(0)
        return self


def test_default_originate_comes_and_goes_with_no_gap():
    plain, originating = exporter_of(OUT + "activate"), exporter_of(OUT + "default-originate")

    async def run():
        table = Table(IPV4)
        path = announce(table, [DEFAULT_ROUTE], as_path=((2, (7,)),))
        one = await Listener(table, plain).settle()
        for exporter, numbers in ((originating, [65000]), (plain, [65000, 7])):
            one.feed.change(exporter)
            await one.settle()
            assert aspath.numbers_in(one.routes[DEFAULT_ROUTE][0].as_path) == numbers
        table.withdraw(path.source, [DEFAULT_ROUTE])
        one.feed.change(originating)
        await one.settle()
        assert all(DEFAULT_ROUTE in held for held in one.history)
        one.feed.change(plain)
        assert not (await one.settle()).routes

    asyncio.run(run())


def test_a_neighbour_that_does_not_read_is_sent_nothing_however_often_it_asks():
    async def run():
        one = await Listener(Table(IPV4), exporter_of(OUT + "default-originate")).settle()
        one.congested, one.history = True, []
        for _ in range(100):
            one.feed.resend()
            await one.settle()
        assert (one.history, one.feed.pace) == ([], Pace.BEHIND)
        one.congested = False
        one.feed.resume()
        await one.settle()
        assert (one.history, one.feed.pace) == ([{DEFAULT_ROUTE}], Pace.IN_STEP)

    asyncio.run(run())


@pytest.mark.parametrize(
    ("lines", "listed"),
    [
        ("prefix-list P out\nip prefix-list P deny 0.0.0.0/0 le 32", True),
        ("prefix-list P out\nip prefix-list P permit 10.0.4.0/22 ge 23 le 24", True),
        ("prefix-list P out\nip prefix-list P permit 10.0.0.0/8 le 24", False),
        ("distribute-list 1 out\naccess-list 1 permit 10.0.4.0", True),
        ("distribute-list 1 out\naccess-list 1 permit 10.0.4.0 0.0.3.255", False),
        ("route-map M out\nroute-map M permit 10", False),
        (
            "route-map M out\nip prefix-list P permit 10.0.5.0/24\n"
            "route-map M permit 10\n match ip address prefix-list P\nroute-map M deny 20",
            True,
        ),
    ],
)
def test_filters_that_name_their_prefixes_spare_the_walk_and_lose_none(lines, listed):
    exporter = exporter_of(OUT + lines)
    assert (exporter.candidates is not None) is listed

    async def run():
        table = Table(IPV4)
        keys = list({make_prefix(10 << 24 | n << 8, bits) for n in range(12) for bits in (23, 24)})
        announce(table, keys)
        one = await Listener(table, exporter).settle()
        allowed = {key for key in keys if one.feed.advertised(key)}
        assert set(one.routes) == allowed
        for other, due in ((exporter_of(OUT + "activate"), set(keys)), (exporter, allowed)):
            one.feed.change(other)
            assert set((await one.settle()).routes) == due

    asyncio.run(run())


def test_our_own_prepends_outlast_remove_private_as():
    lines = "remove-private-as\n neighbor 10.0.0.2 route-map M out\nroute-map M permit 10\n"
    exporter = exporter_of(OUT + lines + " set as-path prepend 65000 65009")
    path = Path(Source(NEIGHBOUR, EXTERNAL), Attributes(as_path=((2, (65001, 65002)),)))
    [sent] = exporter.export_all(path, [TEN])
    assert aspath.numbers_in(sent.as_path) == [65000, 65000, 65009]


def test_a_vpn_label_does_not_follow_its_route_out_of_the_vrf():
    lines = "send-label\n neighbor 10.0.0.2 route-map M out\nroute-map M permit 10\n"
    exporter = exporter_of(OUT + lines + " set ip next-hop 10.0.0.7", LABELLED_IPV4)

    async def run():
        table = Table(IPV4)
        announce(table, [TEN], [with_label(vpn_key(parse_rd("1:1"), TEN), 99)], IMPORTED)
        one = await Listener(table, exporter).settle()
        assert {key: label_of(nlri) for key, (_, nlri) in one.routes.items()} == {
            TEN: IMPLICIT_NULL
        }

    asyncio.run(run())


def test_of_routes_with_nearly_full_attributes_those_that_fit_are_sent():
    async def run():
        table, host = Table(IPV4), parse_prefix("10.0.0.1/32")
        filler = b"\xf0\x63" + (4046).to_bytes(2) + bytes(4046)  # leaves three octets
        announce(table, [host, TEN], unknown=(filler,))
        one = await Listener(table, exporter_of(OUT + "activate")).settle()
        assert list(one.routes) == [TEN]
        assert one.feed.advertised(host) is None

    asyncio.run(run())


def test_a_membership_is_asked_about_the_targets_that_the_policy_leaves():
    old, new = parse_route_target("1:1"), parse_route_target("2:2")

    def translate(facts):
        return facts._replace(attributes=Attributes(extended_communities=(new,)))

    exporter = Exporter(VPNV4, 1, INTERNAL, policy=Policy(1, (Clause(True, edits=(translate,)),)))
    path = Path(Source(NEIGHBOUR, EXTERNAL), Attributes(extended_communities=(old,)))
    for target in (old, new):
        asking = replace(exporter, membership=Membership.of([membership_key(1, target)]))
        [sent] = asking.export_all(path, [vpn_key(bytes(8), TEN)])
        assert (sent is not None) is (target == new)


def test_zero_is_an_originator_and_a_cluster_like_any_other():
    text = OUT.replace("200", "65000") + "route-reflector-client\n bgp cluster-id 0.0.0.0"
    path = Path(Source(NEIGHBOUR, INTERNAL, 9, 9), Attributes(originator=0))
    [sent] = exporter_of(text).export_all(path, [TEN])
    assert (sent.originator, sent.cluster_list) == (0, (0,))
