from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.ip import format_prefix, make_prefix, parse_address, parse_prefix
from protocols.ospf.externals import External
from protocols.ospf.lsa import LsaType
from protocols.ospf.settings import AreaSettings, MaxMetric, Range
from protocols.ospf.throttle import Backoff
from tests.support.ospf_net import Net

OUTSIDE = "203.0.113.0/24"


def diamond(**settings):
    net = Net()
    a, b, c, d = net.routers(4, **settings)
    for segment, ends in enumerate([(a, b), (a, c), (b, d), (c, d)], 1):
        net.link(segment, *ends)
    net.run(60)
    return net, a, b, c, d


def two_borders(**area):
    """The core router 1, the borders 2 and 3, and router 4 inside area 1."""
    net, areas = Net(), {1: AreaSettings(**area)}
    a, b, c = net.routers(3, areas=areas)
    (d,) = net.routers(1, area=1, areas=areas)
    for segment, ends in enumerate([(a, b), (a, c), (b, d), (c, d)], 1):
        net.link(segment, *ends, area=int(d in ends))
    net.run(10)
    return net, a, b, c, d


def test_a_failed_link_leaves_the_routes_at_once_whatever_the_throttles():
    slow = Backoff(5, 5, 5)
    net, a, *_ = diamond(spf_backoff=slow, lsa_backoff=slow)
    assert a.route("192.0.2.4/32") == ("", 21, "10.0.1.2", "10.0.2.3")
    net.cut(1)
    net.run(0)
    assert a.route("192.0.2.4/32") == ("", 21, "10.0.2.3")
    assert a.route("192.0.2.2/32") == ("", 31, "10.0.2.3")


def test_a_network_has_an_owner_only_while_one_router_announces_it():
    net, a, b, _, d = diamond()
    b.change("lo", network="point-to-point", length=24, passive=True)
    net.run(1)
    alone = a.table["192.0.2.0/24"]
    assert alone.owner == 2 and a.table["10.0.3.0/24"].owner == 0
    d.interfaces["lo"] = replace(b.interfaces["lo"], address=parse_address("192.0.2.4"))
    d.configure()
    net.run(1)
    assert a.table["192.0.2.0/24"] == alone._replace(owner=0)
    net.cut("lo", d)
    net.run(1)
    assert a.table["192.0.2.0/24"] == alone


def test_a_link_that_only_one_end_reports_is_not_used():
    net, a, _, _, d = diamond()
    net.cut(3, d)
    net.run(0.01)
    assert a.route("192.0.2.4/32") == ("", 21, "10.0.2.3")


def test_equal_paths_over_a_segment_and_a_link():
    net = Net()
    a, b = net.routers(2)
    net.link(1, a, b)
    net.link(2, a, b, network="broadcast")
    net.run(45)
    assert a.route("192.0.2.2/32") == ("", 11, "10.0.1.2", "10.0.2.2")


def test_maximum_metric_diverts_transit_traffic_until_its_time_is_up():
    net, a, b, *_ = diamond()
    b.configure(max_metric=MaxMetric(duration=95.5))
    net.run(35)
    assert a.route("192.0.2.4/32") == ("", 21, "10.0.2.3")
    assert a.route("192.0.2.2/32") == ("", 11, "10.0.1.2")
    net.run(0.6)
    assert a.route("192.0.2.4/32") == ("", 21, "10.0.1.2", "10.0.2.3")


@pytest.mark.parametrize(
    ("near", "far", "wanted"),
    [
        (External(20), External(20), ("E2", 20, "10.0.1.2")),
        (External(20), External(19), ("E2", 19, "10.0.1.2", "10.0.2.3")),
        (External(1), External(500, 1), ("E1", 520, "10.0.1.2", "10.0.2.3")),
        (External(5, 1), External(1, 1), ("E1", 15, "10.0.1.2")),
    ],
)
def test_choice_among_externals(near, far, wanted):
    net, a, b, _, d = diamond()
    b.redistribute(OUTSIDE, near)
    d.redistribute(OUTSIDE, far)
    d.redistribute("192.0.2.3/32", External(0, 1))
    net.run(1)
    assert a.route(OUTSIDE) == wanted
    assert a.route("192.0.2.3/32")[0] == ""


def test_a_forwarding_address_spares_a_hop():
    net = Net()
    a, b = net.routers(2)
    net.link(1, a, b, network="broadcast")
    b.redistribute(OUTSIDE, External(gateway=parse_address("10.0.1.77")))
    b.redistribute("172.16.0.0/16", External(gateway=parse_address("10.0.1.1")))
    net.run(45)
    assert a.route(OUTSIDE) == ("E2", 20, "10.0.1.77")
    assert a.route("172.16.0.0/16") is None  # it leads to ourselves


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(29, 32), st.booleans()), max_size=25))
def test_nested_prefixes_each_get_an_id(steps):
    net, wanted = Net(), set()
    a, b = net.routers(2)
    net.link(1, a, b)
    for host, length, present in steps:
        prefix = make_prefix(0xAC100000 + host, length)
        (wanted.add if present else wanted.discard)(prefix)
        a.redistribute(format_prefix(prefix), External() if present else None)
        net.run(0.01)
    net.run(20)
    learned = {parse_prefix(p) for p, route in b.table.items() if route and route.kind}

    def match(prefixes, host):
        return max(prefixes & {make_prefix(0xAC100000 + host, n) for n in range(33)}, default=None)

    assert learned <= wanted
    assert all(match(learned, host) == match(wanted, host) for host in range(8))


def test_routes_and_boundary_routers_cross_areas():
    net, a, b, _, d = two_borders()
    d.redistribute(OUTSIDE, External(5, 1))
    net.run(1)
    assert a.route("192.0.2.4/32") == ("IA", 21, "10.0.1.2", "10.0.2.3")
    assert a.route(OUTSIDE) == ("E1", 25, "10.0.1.2", "10.0.2.3")
    net.cut(3)
    net.run(1)
    assert b.route("192.0.2.4/32") == ("IA", 31, "10.0.1.1")
    net.cut(4)
    net.run(10)
    assert a.route("192.0.2.4/32") is None and a.route(OUTSIDE) is None
    assert not a.lsas(LsaType.SUMMARY) and not a.lsas(LsaType.ASBR_SUMMARY)


def test_a_border_cut_off_from_the_backbone_uses_the_other():
    net, _, b, *_ = two_borders()
    net.cut(1)
    net.run(5)
    assert b.route("192.0.2.1/32") == ("IA", 31, "10.0.3.4")


@pytest.mark.parametrize(("rfc1583", "metric"), [(True, 20), (False, 30)])
def test_ranges(rfc1583, metric):
    ranges = {parse_prefix("10.0.0.0/16"): Range(), parse_prefix("192.0.2.4/30"): Range(False)}
    net, a, b, c, _ = two_borders(ranges=ranges)
    for border in (b, c):
        border.configure(rfc1583=rfc1583)
    net.run(1)
    assert a.route("10.0.0.0/16") == ("IA", metric, "10.0.1.2", "10.0.2.3")
    assert not any(map(a.route, ("10.0.3.0/24", "192.0.2.4/32", "192.0.2.4/30")))
    assert b.route("10.0.0.0/16") == ("", metric - 10)  # it discards


@pytest.mark.parametrize("kind", ["stub", "nssa"])
@pytest.mark.parametrize("summaries", [True, False])
def test_stub_areas(kind, summaries):
    net, a, b, _, d = two_borders(kind=kind, summaries=summaries, default_cost=3)
    a.redistribute(OUTSIDE, External())
    net.run(1)
    default = ("IA", 13, "10.0.3.2", "10.0.4.3") if kind == "stub" or not summaries else None
    assert d.route("0.0.0.0/0") == default and b.route("0.0.0.0/0") is None
    assert bool(d.route("192.0.2.1/32")) == summaries
    assert not d.lsas(LsaType.EXTERNAL) and not d.lsas(LsaType.ASBR_SUMMARY)


def test_one_border_translates_and_the_other_takes_over():
    net, a, b, c, d = two_borders(kind="nssa", nssa_default=True)
    d.redistribute(OUTSIDE, External(tag=7))
    b.redistribute("172.16.0.0/16", External())
    net.run(1)
    assert b.route(OUTSIDE) == ("N2", 20, "10.0.3.4")
    assert a.route(OUTSIDE) == ("E2", 20, "10.0.1.2", "10.0.2.3") and a.table[OUTSIDE].tag == 7
    assert d.route("172.16.0.0/16") == ("N2", 20, "10.0.3.2")
    assert d.route("0.0.0.0/0") == ("N2", 1, "10.0.3.2", "10.0.4.3")
    assert b.route("0.0.0.0/0") is None
    assert sorted(key.router for key in a.lsas(LsaType.EXTERNAL)) == [2, 3]
    c.alive = False
    net.run(45)
    assert a.route(OUTSIDE) == ("E2", 20, "10.0.1.2")
