"""One PE, with scripted CEs and a scripted far PE on a link that has MPLS."""

import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from protocols.bgp.attributes import Attributes
from protocols.bgp.communities import parse_route_target, parse_site_of_origin
from protocols.bgp.constraint import membership_key
from protocols.bgp.families import IPV4, RT_CONSTRAINT, VPNV4, label_of
from protocols.bgp.update import announce, withdraw
from protocols.ip import make_prefix, parse_address
from tests.support.speaker import Speaker
from tests.support.waiting import wait_until

PE = """
    ip vrf A
     rd 1:1
     route-target both 1:1
    ip vrf B
     rd 1:2
     route-target both 1:2
    interface core
     ip address 10.0.0.1 255.255.255.0
     mpls bgp forwarding
    interface a
     ip vrf forwarding A
     ip address 192.168.0.1 255.255.255.0
    interface b
     ip vrf forwarding B
     ip address 192.168.0.1 255.255.255.0
    router bgp 100
     neighbor 10.0.0.2 remote-as 100
     address-family vpnv4
      neighbor 10.0.0.2 activate
     address-family ipv4 vrf A
      neighbor 192.168.0.2 remote-as 65001
      neighbor 192.168.0.3 remote-as 65001
     address-family ipv4 vrf B
      neighbor 192.168.0.2 remote-as 65001
"""
SITE = {"as_path": ((2, (65001,)),)}


class Edge:
    def __init__(self, network, routers):
        self._network, self._routers = network, routers
        self._inside = network.namespace("pe")
        self._sides = {name: network.namespace(name) for name in ("core", "a", "b")}
        for name, side in self._sides.items():
            address = "10.0.0.2/24" if name == "core" else "192.168.0.2/24"
            network.link(self._inside, name, side, "eth0", None, address)
        self._sides["a"].ip("address add 192.168.0.3/24 dev eth0")

    def start(self, extra="", families=(VPNV4,)):
        self.pe = self._routers(self._inside, "pe", PE + extra)
        self.far = self.connect("core", "10.0.0.2", "10.0.0.1", 100, families)
        self.a, self.b = (self.ce(name) for name in "ab")

    def ce(self, side, address="192.168.0.2"):
        return self.connect(side, address, "192.168.0.1", 65001, (IPV4, VPNV4))

    def side(self, name):
        return self._sides[name]

    def labels(self):
        return {row["label"] for row in self.pe.query("show mpls forwarding-table")["labels"]}

    def connect(self, side, *arguments):
        speaker = Speaker(self._sides[side], *arguments)
        self._network.callback(speaker.close)
        return speaker


@pytest.fixture
def edge(network, routers):
    return Edge(network, routers)


def targets(*texts):
    return tuple(map(parse_route_target, texts))


def test_ces_with_one_address_are_kept_apart_and_cannot_choose_their_vpn(edge):
    edge.start()
    edge.a.announce("1:2:10.9.0.0/16", targets=["1:2"], **SITE)
    edge.a.announce("10.1.0.0/16", targets=["1:2"], **SITE)
    edge.b.announce("10.1.0.0/16", **SITE)
    (of_a, a_nlri), (of_b, b_nlri) = (edge.far.expect(f"1:{n}:10.1.0.0/16") for n in (1, 2))
    assert (of_a.extended_communities, of_b.extended_communities) == (
        targets("1:1"),
        targets("1:2"),
    )
    assert of_a.next_hop == parse_address("10.0.0.1")
    assert len(edge.far.routes) == 2
    assert edge.labels() == {label_of(a_nlri), label_of(b_nlri)}
    assert list(edge.pe.routes("B")) == ["10.1.0.0/16", "192.168.0.0/24"]
    edge.a.withdraw("10.1.0.0/16")
    edge.far.expect_gone("1:1:10.1.0.0/16")
    assert edge.labels() == {label_of(b_nlri)}


def test_route_targets_alone_decide_what_is_imported(edge):
    edge.start()
    edge.b.announce("10.1.0.0/16", **SITE)
    edge.far.expect("1:2:10.1.0.0/16")
    edge.far.announce("9:9:10.3.0.0/16", targets=["1:3"])
    edge.far.announce("1:2:10.1.0.0/16", label=77, targets=["1:1"])  # B's RD, and B's own prefix
    assert edge.a.expect("10.1.0.0/16")[0].as_path == ((2, (100,)),)
    assert edge.pe.routes("A")["10.1.0.0/16"]["next_hops"][0]["labels"] == [77]
    assert "nolabel/77" in edge.pe.tagctl("show ip bgp vpnv4 vrf A labels").stdout
    [far] = edge.pe.query("show ip bgp vpnv4 all neighbors 10.0.0.2")["neighbors"]
    assert far["denied"] == {"route target not imported": 1}
    edge.far.announce("1:2:10.1.0.0/16", targets=["1:3"])
    edge.a.expect_gone("10.1.0.0/16")
    assert not edge.b.routes


def test_a_route_waits_for_a_label_switched_path(edge):
    edge.start("ip route 2.2.2.2 255.255.255.255 10.0.0.2")
    edge.far.announce("9:9:10.2.0.0/16", targets=["1:1"], next_hop=parse_address("2.2.2.2"))
    edge.far.announce("9:9:10.3.0.0/16", targets=["1:1"])
    edge.a.expect("10.3.0.0/16")
    assert not edge.a.has("10.2.0.0/16")
    text = edge.pe.tagctl("show ip bgp vpnv4 vrf A").stdout
    assert "(not used: no label-switched path to 2.2.2.2)" in text
    edge.pe.reload(PE.replace("mpls bgp forwarding", ""))
    edge.a.expect_gone("10.3.0.0/16")
    edge.pe.reload(PE)
    edge.a.expect("10.3.0.0/16")


@pytest.mark.parametrize(("mode", "distinct"), [("per-prefix", 4), ("per-ce", 3), ("per-vrf", 1)])
def test_label_modes(edge, mode, distinct):
    edge.start(f"""
        address-family ipv4 vrf A
         redistribute connected
        mpls label mode vrf A protocol bgp-vpnv4 {mode}
    """)
    edge.a.announce("1.0.0.0/8", **SITE)
    edge.a.announce("2.0.0.0/8", **SITE)
    edge.ce("a", "192.168.0.3").announce("3.0.0.0/8", **SITE)
    prefixes = "1.0.0.0/8", "2.0.0.0/8", "3.0.0.0/8", "192.168.0.0/24"
    labels = {label_of(edge.far.expect(f"1:1:{prefix}")[1]) for prefix in prefixes}
    assert len(labels) == distinct
    assert edge.labels() == labels


def test_a_new_import_target_reaches_local_vrfs_and_asks_the_peers_again(edge):
    edge.start()
    edge.a.announce("10.1.0.0/16", **SITE)
    edge.far.expect("1:1:10.1.0.0/16")
    edge.pe.reload(PE + "ip vrf B\n route-target import 1:1\n route-target import 1:3")
    edge.b.expect("10.1.0.0/16")
    edge.far.expect_refresh()
    assert edge.pe.routes("B")["10.1.0.0/16"]["next_hops"][0]["interface"] == "a"
    edge.pe.reload(PE)
    edge.b.expect_gone("10.1.0.0/16")
    assert not edge.far.has("1:2:10.1.0.0/16")


def test_import_and_export_maps_allowed_targets_and_sites(edge):
    edge.start("""
        address-family ipv4 vrf A
         neighbor 192.168.0.2 soo 5:5
        ip vrf A
         route-target allow 7:7
         import map IN
         export map OUT
        access-list 1 permit 1.0.0.0
        route-map IN deny
         match ip address 1
        route-map IN permit 20
        route-map OUT
         match ip address 1
         set extcommunity rt 3:3
    """)
    site = parse_site_of_origin("5:5")
    edge.a.announce("1.0.0.0/8", **SITE)
    edge.a.announce("2.0.0.0/8", targets=["7:7", "8:8"], **SITE)
    assert {*edge.far.expect("1:1:1.0.0.0/8")[0].extended_communities} == {*targets("3:3"), site}
    assert {*edge.far.expect("1:1:2.0.0.0/8")[0].extended_communities} == {
        *targets("1:1", "7:7"),
        site,
    }
    edge.a.withdraw("1.0.0.0/8")
    edge.far.expect_gone("1:1:1.0.0.0/8")
    edge.far.announce("9:9:1.0.0.0/8", targets=["1:1"])
    edge.far.announce("9:9:3.0.0.0/8", extended_communities=(*targets("1:1"), site))
    edge.far.announce("9:9:4.0.0.0/8", targets=["1:1"])
    edge.a.expect("4.0.0.0/8")
    assert len(edge.a.routes) == 1
    assert "1.0.0.0/8" not in edge.pe.routes("A")


def test_a_vrf_at_its_route_limit_admits_more_when_there_is_room(edge):
    edge.start("ip vrf A\n maximum routes 2 80")
    edge.far.announce("9:9:1.0.0.0/8", targets=["1:1"])
    edge.a.expect("1.0.0.0/8")
    edge.far.announce("9:9:2.0.0.0/8", targets=["1:1"])
    reason = "not used: the VRF is at its route limit"
    wait_until(lambda: reason in edge.pe.tagctl("show ip route vrf A").stdout, "the refusal")
    assert list(edge.pe.routes("A")) == ["1.0.0.0/8", "192.168.0.0/24"]
    edge.far.withdraw("9:9:1.0.0.0/8")
    wait_until(lambda: "2.0.0.0/8" in edge.pe.routes("A"), "the waiting route")


def test_route_target_constraint(edge):
    edge.start(
        "address-family rtfilter\n neighbor 10.0.0.2 activate\nip vrf A\n route-target export 1:9",
        (VPNV4, RT_CONSTRAINT),
    )
    far = edge.far
    far.read_until(lambda: len(far.routes) == 2, "our memberships")
    assert set(far.routes) == {membership_key(100, each) for each in targets("1:1", "1:2")}
    for ce in (edge.a, edge.b):
        ce.announce("10.1.0.0/16", **SITE)
    first, second, other = (membership_key(100, each) for each in targets("1:1", "1:9", "1:2"))
    here = Attributes(next_hop=parse_address(far.address))
    far.send(*announce(RT_CONSTRAINT, here, [first, second]))
    far.expect("1:1:10.1.0.0/16")
    assert not far.has("1:2:10.1.0.0/16")
    far.send(*withdraw(RT_CONSTRAINT, [first]), *announce(RT_CONSTRAINT, here, [other]))
    far.expect("1:2:10.1.0.0/16")
    assert far.has("1:1:10.1.0.0/16")
    far.send(*withdraw(RT_CONSTRAINT, [second]))
    far.expect_gone("1:1:10.1.0.0/16")


def test_removing_a_vrf_takes_its_routes_and_labels_and_spares_the_other(edge):
    edge.start()
    for ce in (edge.a, edge.b):
        ce.announce("10.1.0.0/16", **SITE)
    edge.far.expect("1:2:10.1.0.0/16")
    kept = label_of(edge.far.expect("1:1:10.1.0.0/16")[1])
    edge.pe.reload(
        re.sub(r" *(ip vrf B|interface b|address-family ipv4 vrf B)\n( {5,}.*\n)*", "", PE)
    )
    edge.far.expect_gone("1:2:10.1.0.0/16")
    assert edge.labels() == {kept}
    assert edge.pe.sessions_up("bgp") == ["10.0.0.2", "192.168.0.2"]
    [vrf] = edge.pe.query("show ip vrf")["vrfs"]
    assert (vrf["name"], vrf["rd"]) == ("A", "1:1")
    assert edge.pe.tagctl("show ip vrf").stdout.split()[-3:] == ["A", "1:1", "a"]


def test_a_ce_that_misbehaves_harms_no_other_customer(edge):
    """Site a floods routes, garbage and expiring packets, and reads nothing."""
    edge.start()
    done, lost = threading.Event(), []

    def flood():
        attributes = Attributes(next_hop=parse_address("192.168.0.2"), **SITE)
        prefixes = [make_prefix(11 << 24 | n << 8, 24) for n in range(5000)]
        churn = b"".join([*announce(IPV4, attributes, prefixes), *withdraw(IPV4, prefixes)])
        with edge.side("a").socket(socket.AF_INET, socket.SOCK_DGRAM) as expiring:
            expiring.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 1)
            for _ in range(200):
                edge.a.send(churn)
                for _ in range(200):
                    expiring.sendto(b"x", ("10.9.0.1", 9))
                with edge.side("a").socket() as garbage:
                    garbage.bind(("192.168.0.3", 0))
                    garbage.connect(("192.168.0.1", 179))
                    garbage.send(bytes(range(200)))
                if done.wait(0.02):
                    return
        lost.append("the flood ended before the other customer was served")

    edge.side("a").ip("route add default via 192.168.0.1")
    edge.far.announce("9:1:10.9.0.0/16", targets=["1:1"])
    with ThreadPoolExecutor(1) as pool:
        flooding = pool.submit(flood)
        try:
            wait_until(lambda: edge.pe.query("show sessions")["changes"] > 1000, "the flood")
            for n in range(5):
                edge.far.announce(f"9:2:10.8.{n}.0/24", targets=["1:2"])
                edge.b.expect(f"10.8.{n}.0/24")
        finally:
            done.set()
        flooding.result()
    [other] = edge.pe.query("show ip bgp vpnv4 vrf B neighbors")["neighbors"]
    assert (other["state"], other["times_established"], lost) == ("Established", 1, [])


def test_the_audit_finds_a_route_that_the_kernel_refused(edge):
    edge.start("ip route 10.7.0.0 255.255.0.0 10.0.0.2")
    wait_until(lambda: edge.pe.tagctl("show dataplane audit").returncode == 0, "agreement")
    edge.pe.namespace.ip("route add broadcast 10.0.0.2 dev core table local")  # so no gateway
    edge.pe.namespace.ip("route flush proto 211")
    wait_until(lambda: edge.pe.tagctl("show dataplane audit").returncode == 1, "a difference")
    audit = edge.pe.tagctl("show dataplane audit")
    assert "the kernel's table main lacks 10.7.0.0/16" in audit.stdout.splitlines()
