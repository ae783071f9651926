"""Two VRFs of one PE that import each other, and what a VRF's labels lead to."""

import pytest

from protocols.bgp.families import IPV4, LABELLED_IPV4, VPNV4, label_of
from protocols.ip import parse_address
from tests.pe_router.test_vrfs import SITE, Edge
from tests.support.waiting import wait_until

EXTRANET = """
    ip vrf A
     route-target import 1:2
    ip vrf B
     route-target import 1:1
"""
NET = "10.1.0.0/16"


@pytest.fixture
def edge(network, routers):
    return Edge(network, routers)


def gateways(edge, vrf):
    legs = edge.pe.routes(vrf).get(NET, {}).get("next_hops", [])
    return sorted((leg["interface"], leg["gateway"]) for leg in legs)


def label_gateways(edge, label):
    rows = edge.pe.query("show mpls forwarding-table")["labels"]
    return sorted(leg["next_hop"] for row in rows if row["label"] == label for leg in row["legs"])


def test_a_leaked_route_is_judged_on_its_merits(edge):
    edge.start(EXTRANET)
    edge.b.announce(NET, as_path=((2, (65001,) * 4),), med=7)
    assert edge.a.expect(NET)[0].med is None
    edge.a.announce(NET, **SITE)
    edge.far.expect(f"1:1:{NET}")
    edge.far.expect_gone(f"1:2:{NET}")
    edge.b.announce(NET, **SITE)
    edge.far.expect(f"1:2:{NET}")
    wait_until(lambda: edge.pe.query("show sessions")["settled"], "rest")
    assert [gateways(edge, vrf) for vrf in "AB"] == [[(x, "192.168.0.2")] for x in "ab"]


def test_a_label_leads_where_the_vrf_would_forward(edge):
    more = "\n    router bgp 100\n     address-family ipv4 vrf A\n      maximum-paths 2\n"
    edge.start(more)
    for ce in edge.a, edge.ce("a", "192.168.0.3"):
        ce.announce(NET, **SITE)
    label = label_of(edge.far.expect(f"1:1:{NET}")[1])
    both = ["192.168.0.2", "192.168.0.3"]
    wait_until(lambda: label_gateways(edge, label) == both, "both CEs")
    static = "ip route vrf A 10.1.0.0 255.255.0.0 192.168.0.9\n"
    edge.pe.reload(edge.pe.config.read_text() + static)
    wait_until(lambda: label_gateways(edge, label) == ["192.168.0.9"], "the static route's way")


def test_a_floating_static_gives_way_to_the_ce_whichever_came_first(edge):
    edge.start("""
    ip route vrf A 10.1.0.0 255.255.0.0 192.168.0.9 250
    ip route vrf B 10.1.0.0 255.255.0.0 192.168.0.9 250
    route-map BACKUP permit 10
     set weight 0
     set local-preference 50
    router bgp 100
     address-family ipv4 vrf A
      redistribute static
     address-family ipv4 vrf B
      redistribute static route-map BACKUP
    """)
    for rd in "1:1", "1:2":
        edge.far.expect(f"{rd}:{NET}")
    edge.a.announce(NET, **SITE)
    wait_until(lambda: gateways(edge, "A") == [("a", "192.168.0.2")], "the CE's route")
    edge.far.announce(f"9:9:{NET}", targets=["1:2"], local_pref=100)
    edge.far.expect_gone(f"1:2:{NET}")


def test_an_export_map_sets_the_next_hop_and_the_label_stays_ours(edge):
    edge.start("""
    route-map OTHER permit 10
     set ip next-hop 192.0.2.7
    ip vrf A
     export map OTHER
    """)
    edge.a.announce(NET, **SITE)
    attributes, nlri = edge.far.expect(f"1:1:{NET}")
    assert attributes.next_hop == parse_address("192.0.2.7")
    assert label_gateways(edge, label_of(nlri)) == ["192.168.0.2"]


def test_a_static_route_does_not_live_on_the_default(edge):
    edge.start("    ip route vrf A 10.1.0.0 255.255.0.0 172.16.0.1\n")
    edge.a.announce("0.0.0.0/0", **SITE)
    wait_until(lambda: "0.0.0.0/0" in edge.pe.routes("A"), "the default")
    assert NET not in edge.pe.routes("A")
    edge.a.announce("172.16.0.0/16", **SITE)
    wait_until(lambda: NET in edge.pe.routes("A"), "the static route")


def test_an_originated_default_is_among_the_advertised_routes(edge):
    edge.start("      neighbor 192.168.0.2 default-originate\n")
    edge.b.expect("0.0.0.0/0")
    shown = edge.pe.query("show ip bgp vpnv4 vrf B neighbors 192.168.0.2 advertised-routes")
    assert [(x["prefix"], x["next_hop"]) for x in shown["routes"]] == [("0.0.0.0/0", "192.168.0.1")]


def test_a_label_follows_a_recursive_route_out_of_its_vrf_and_back(edge):
    edge.start(f"""{EXTRANET}
    ip route vrf A 10.1.0.0 255.255.0.0 172.16.0.1
    router bgp 100
     address-family ipv4 vrf A
      redistribute static
    """)
    edge.a.announce("172.16.0.0/24", **SITE)
    label = label_of(edge.far.expect(f"1:1:{NET}")[1])
    edge.b.announce("172.16.0.0/24", **SITE)
    edge.far.expect("1:2:172.16.0.0/24")
    edge.a.withdraw("172.16.0.0/24")
    wait_until(lambda: gateways(edge, "A") == [("b", "192.168.0.2")], "the way through B")
    wait_until(lambda: label in edge.labels() and not label_gateways(edge, label), "a lookup")
    edge.a.announce("172.16.0.0/24", **SITE)
    wait_until(lambda: label_gateways(edge, label) == ["192.168.0.2"], "A's own CE")


def test_next_hop_self_swaps_no_label_onto_a_path_that_is_not_whole(edge):
    edge.side("core").ip("address add 10.0.0.3/24 dev eth0")
    edge.start("""
    ip route 10.9.0.0 255.255.0.0 10.0.0.7
    router bgp 100
     bgp confederation identifier 9
     bgp confederation peers 101
     neighbor 10.0.0.3 remote-as 101
     address-family vpnv4
      neighbor 10.0.0.3 activate
      neighbor 10.0.0.3 next-hop-self
    """)
    member = edge.connect("core", "10.0.0.3", "10.0.0.1", 101, (VPNV4,))
    edge.far.announce(f"9:9:{NET}", targets=["1:1"], next_hop=parse_address("10.9.9.9"))
    edge.far.announce("9:9:10.2.0.0/16", targets=["1:1"])
    member.expect("9:9:10.2.0.0/16")
    assert not member.has(f"9:9:{NET}")


def test_a_plain_host_route_gets_no_label_in_another_routers_name(edge):
    edge.side("core").ip("address add 10.0.0.3/24 dev eth0")
    edge.start(
        """
    router bgp 100
     neighbor 10.0.0.3 remote-as 100
     neighbor 10.0.0.3 route-reflector-client
     neighbor 10.0.0.3 send-label
    """,
        families=(IPV4, VPNV4),
    )
    client = edge.connect("core", "10.0.0.3", "10.0.0.1", 100, (LABELLED_IPV4,))
    for route in "10.9.9.9/32", NET:
        edge.far.announce(route)
    attributes, nlri = client.expect("10.9.9.9/32")
    assert attributes.next_hop == parse_address("10.0.0.1")
    assert label_of(nlri) in edge.labels()
    assert client.expect(NET)[0].next_hop == parse_address("10.0.0.2")
