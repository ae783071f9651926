"""A daemon, and neighbours that say what they are told to."""

import re
import socket
import struct

import pytest

from protocols.bgp import messages, update
from protocols.bgp.attributes import Attributes
from protocols.bgp.communities import NO_EXPORT
from protocols.bgp.errors import Error
from protocols.bgp.families import IPV4, VPNV4, vpn_key, with_label
from protocols.bgp.messages import RouteRefresh
from protocols.ip import make_prefix, parse_address
from tests.support.speaker import Speaker
from tests.support.waiting import wait_until

ROUTER = """
    interface eth0
     ip address 10.0.0.1 255.255.255.0
    router bgp 100
     neighbor 10.0.0.2 remote-as 200
     neighbor 10.0.0.3 remote-as 300
     neighbor 10.0.0.4 remote-as 100
     neighbor 10.0.0.5 remote-as 100
"""
REFLECTOR = """
    address-family vpnv4
     neighbor 10.0.0.4 activate
     neighbor 10.0.0.4 route-reflector-client
     neighbor 10.0.0.5 activate
     neighbor 10.0.0.5 route-reflector-client
"""
TCP_REPAIR = 19  # a socket in this mode closes without a word
FROM_200 = {"as_path": ((2, (200,)),)}


@pytest.fixture
def lan(network, routers):
    """`lan(extra lines)` starts the router; `lan.peer(host, asn)` connects to it."""
    inside, outside = network.namespace("router"), network.namespace("peers")
    network.link(inside, "eth0", outside, "eth0")
    for host in range(2, 6):
        outside.ip(f"address add 10.0.0.{host}/24 dev eth0")

    def start(extra="", role="p"):
        return routers(inside, role, ROUTER + extra)

    def peer(host, asn, families=(IPV4,), **options):
        speaker = Speaker(outside, f"10.0.0.{host}", "10.0.0.1", asn, families, **options)
        network.callback(speaker.close)
        return speaker

    start.peer, start.outside = peer, outside
    return start


def neighbor(router, address):
    return router.query(f"show ip bgp neighbors {address}")["neighbors"][0]


def test_routes_pass_between_ases_and_go_with_their_session(lan):
    router = lan()
    a, b, inner = lan.peer(2, 200), lan.peer(3, 300), lan.peer(4, 100)
    a.announce("192.0.2.0/24", med=7, local_pref=500, **FROM_200)
    outward = Attributes(as_path=((2, (100, 200)),), next_hop=parse_address("10.0.0.1"))
    assert b.expect("192.0.2.0/24")[0] == outward
    inward = Attributes(next_hop=parse_address("10.0.0.2"), med=7, local_pref=100, **FROM_200)
    assert inner.expect("192.0.2.0/24")[0] == inward
    wait_until(lambda: "via 10.0.0.2" in router.namespace.ip("route"), "the kernel's route")
    assert "*> 192.0.2.0/24       10.0.0.2" in router.tagctl("sh ip bgp").stdout
    a.close()
    b.expect_gone("192.0.2.0/24")
    wait_until(lambda: "192.0.2.0" not in router.namespace.ip("route"), "the route to go")


def test_routes_that_must_not_be_used_or_passed_on(lan):
    router = lan()
    a, b, inner, other = lan.peer(2, 200), lan.peer(3, 300), lan.peer(4, 100), lan.peer(5, 100)
    a.announce("1.0.0.0/8", as_path=((2, (200, 100)),))
    a.announce("2.0.0.0/8", as_path=((2, (999,)),))
    a.announce("3.0.0.0/8", next_hop=parse_address("10.0.0.1"), **FROM_200)
    a.announce("4.0.0.0/8", next_hop=parse_address("10.9.9.9"), **FROM_200)
    a.announce("5.0.0.0/8", communities=(NO_EXPORT,), **FROM_200)
    a.announce("1:1:6.0.0.0/8", **FROM_200)
    inner.announce("7.0.0.0/8", next_hop=parse_address("10.9.9.9"))
    inner.announce("8.0.0.0/8")
    b.expect("8.0.0.0/8")
    a.announce("9.0.0.0/8", **FROM_200)
    for speaker in (b, other):
        speaker.expect("9.0.0.0/8")
    assert sorted(key[1] for key in b.routes) == [8, 9]
    assert sorted(key[1] for key in other.routes) == [5, 9]
    assert neighbor(router, "10.0.0.2")["denied"] == {
        "our AS is in the path": 1,
        "AS_PATH does not start with the neighbor's AS": 1,
        "the next hop is our own address": 1,
        "the next hop is not on a shared subnet": 1,
        "address family not negotiated": 1,
    }
    assert "(not used: no route to 10.9.9.9)" in router.tagctl("show ip bgp").stdout
    router.namespace.ip("route add 10.9.9.0/24 via 10.0.0.4")
    b.expect("7.0.0.0/8")
    router.namespace.ip("route delete 10.9.9.0/24")
    b.expect_gone("7.0.0.0/8")


def test_malformed_input_costs_its_route_or_its_session_and_nothing_else(lan):
    router = lan()
    a, b = lan.peer(2, 200), lan.peer(3, 300)
    for route in ("1.0.0.0/8", "2.0.0.0/8"):
        a.announce(route, **FROM_200)
        b.expect(route)
    bad_origin = bytes.fromhex("40010109 4002060201000000c8 4003040a000002")
    a.send(messages.frame(2, struct.pack("!HH", 0, len(bad_origin)) + bad_origin + b"\x08\x01"))
    b.expect_gone("1.0.0.0/8")
    assert b.has("2.0.0.0/8")
    a.send(messages.frame(2, b"\0\1\x21\0\0"))
    assert a.expect_error() is Error.INVALID_NETWORK_FIELD
    b.expect_gone("2.0.0.0/8")
    assert neighbor(router, "10.0.0.3")["times_established"] == 1
    assert router.sessions_up("bgp") == ["10.0.0.3"]


def test_refresh_clear_hold_timer_and_farewell(lan):
    router = lan(" network 10.0.0.0 mask 255.255.255.0")
    a, silent = lan.peer(2, 200), lan.peer(3, 300, hold_time=3)
    a.expect("10.0.0.0/24")
    for ask in (
        lambda: a.send(RouteRefresh(IPV4.code).encode()),
        lambda: router.query("clear ip bgp 10.0.0.2 soft out"),
    ):
        a.routes.clear()
        ask()
        a.expect("10.0.0.0/24")
    router.query("clear ip bgp 200 in")
    a.expect_refresh()
    assert silent.expect_error() is Error.HOLD_TIMER_EXPIRED
    router.query("clear ip bgp *")
    assert a.expect_error() is Error.ADMINISTRATIVE_RESET
    a = lan.peer(2, 200)
    assert router.stop() == 0
    assert a.expect_error() is Error.ADMINISTRATIVE_SHUTDOWN


def test_a_peer_that_restarted_unheard_gets_back_in_and_is_told_of_no_error(lan):
    router = lan()
    old = lan.peer(2, 200)  # with no hold time, so no timer will end this session
    wait_until(lambda: router.sessions_up("bgp"), "the session")
    with lan.outside.socket() as spare:
        spare.settimeout(30)
        spare.bind(("10.0.0.2", 0))
        spare.connect(("10.0.0.1", messages.PORT))
        assert spare.recv(100) == b""
    assert router.sessions_up("bgp") == ["10.0.0.2"]
    # Data that the router had to send again would draw a reset by itself.
    wait_until(lambda: "unacked" not in router.namespace.run("ss", "-ti").stdout, "every ACK")
    old.socket.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)
    old.close()
    lan.peer(2, 200)
    wait_until(lambda: neighbor(router, "10.0.0.2")["times_established"] == 2, "a new session")


def test_maximum_prefix_holds_the_session_down_until_it_is_cleared(lan):
    router = lan(" neighbor 10.0.0.2 maximum-prefix 2")
    a = lan.peer(2, 200)
    for number in (1, 2, 3):
        a.announce(f"{number}.0.0.0/8", **FROM_200)
    assert a.expect_error() is Error.TOO_MANY_PREFIXES
    assert "Idle (it sent more than 2 prefixes)" in router.tagctl("show ip bgp summary").stdout
    router.query("clear ip bgp 10.0.0.2")
    lan.peer(2, 200)
    wait_until(lambda: router.sessions_up("bgp") == ["10.0.0.2"], "the session")


def test_a_reflector_installs_nothing_and_stops_loops(lan):
    router = lan(" bgp cluster-id 77" + REFLECTOR)
    a, b = lan.peer(4, 100, [VPNV4]), lan.peer(5, 100, [VPNV4])
    a.announce("1:1:1.0.0.0/8", cluster_list=(5, 77))
    a.announce("1:1:2.0.0.0/8", originator=parse_address("10.0.0.1"))
    a.announce("1:1:3.0.0.0/8", originator=9, cluster_list=(5,), targets=["1:1"])
    attributes, _ = b.expect("1:1:3.0.0.0/8")
    assert (attributes.originator, attributes.cluster_list) == (9, (77, 5))
    assert len(b.routes) == 1
    assert list(router.routes()) == ["10.0.0.0/24"]
    assert router.query("show mpls forwarding-table")["labels"] == []
    text = router.tagctl("show ip bgp vpnv4 all 3.1.1.1").stdout
    assert "entry for 1:1:3.0.0.0/8" in text
    assert "Extended Community: RT:1:1" in text


def test_a_client_that_joins_late_gets_a_table_of_many_slices(lan):
    router = lan(REFLECTOR)
    a = lan.peer(4, 100, [VPNV4])
    keys = [vpn_key(bytes(8), make_prefix(number << 8, 24)) for number in range(20_000)]
    attributes = Attributes(next_hop=parse_address(a.address))
    a.send(*update.announce(VPNV4, attributes, [with_label(key, 99) for key in keys]))
    b = lan.peer(5, 100, [VPNV4])
    a.announce("1:1:1.0.0.0/8")
    b.expect("1:1:1.0.0.0/8")
    b.read_until(lambda: len(b.routes) == 20_001, "the table")
    assert len(router.query("show ip bgp vpnv4 all")["routes"]) == 20_001
    a.close()
    b.read_until(lambda: not b.routes, "the withdrawals")


POLICY = """
     neighbor 10.0.0.2 route-map IN in
     neighbor 10.0.0.3 send-community
     neighbor 10.0.0.3 prefix-list OUT out
     neighbor 10.0.0.3 filter-list 1 out
     neighbor 10.0.0.3 remove-private-as all
     neighbor 10.0.0.3 as-override
     neighbor 10.0.0.3 default-originate
     aggregate-address 172.16.0.0 255.255.0.0 summary-only as-set
    ip prefix-list ONE permit 1.0.0.0/8 le 24
    ip prefix-list OUT deny 2.0.0.0/8
    ip prefix-list OUT permit 0.0.0.0/0 le 32
    ip as-path access-list 1 deny _666$
    ip as-path access-list 1 permit .*
    ip community-list 1 permit 200:9
    route-map IN deny 5
     match community 1
    route-map IN permit 10
     match ip address prefix-list ONE
     set local-preference 300
     set community 100:1 additive
    route-map IN permit 20
"""


def test_policy_and_its_change_by_reload(lan):
    router = lan(POLICY)
    a, b, inner = lan.peer(2, 200), lan.peer(3, 300), lan.peer(4, 100)
    a.announce("2.0.0.0/8", **FROM_200)
    a.announce("3.0.0.0/8", as_path=((2, (200, 666)),))
    a.announce("4.0.0.0/8", communities=(200 << 16 | 9,), **FROM_200)
    a.announce("172.16.1.0/24", **FROM_200)
    a.announce("172.16.2.0/24", as_path=((2, (200, 5)),))
    a.announce("1.1.0.0/16", as_path=((2, (200, 300, 64512, 7, 300)),), communities=(5,))
    attributes, _ = b.expect("1.1.0.0/16")
    assert attributes.as_path == ((2, (100, 200, 100, 7, 100)),)
    assert attributes.communities == (5, 100 << 16 | 1)
    assert inner.expect("1.1.0.0/16")[0].local_pref == 300
    b.read_until(lambda: len(b.expect("172.16.0.0/16")[0].as_path) == 2, "the whole aggregate")
    assert b.expect("172.16.0.0/16")[0].as_path == ((2, (100,)), (1, (5, 200)))
    assert b.has("0.0.0.0/0")
    assert len(b.routes) == 3

    router.reload(
        ROUTER + POLICY.replace("deny 2.0.0.0/8", "deny 1.1.0.0/16").replace(" 200:9", " 1:1")
    )
    b.expect("2.0.0.0/8")
    b.expect_gone("1.1.0.0/16")
    a.expect_refresh()
    assert [neighbor(router, f"10.0.0.{host}")["times_established"] for host in (2, 3, 4)] == [
        1
    ] * 3
    for route in ("172.16.1.0/24", "172.16.2.0/24"):
        a.withdraw(route)
    b.expect_gone("172.16.0.0/16")


def test_multipath_and_floating_static(lan):
    router = lan(" maximum-paths ibgp 2\n ip route 1.0.0.0 255.0.0.0 10.0.0.2 250")
    a, b = lan.peer(4, 100), lan.peer(5, 100)

    def gateways():
        return re.findall(r"via (\S+)", router.namespace.ip("route show 1.0.0.0/8"))

    wait_until(lambda: gateways() == ["10.0.0.2"], "the static route")
    a.announce("1.0.0.0/8")
    b.announce("1.0.0.0/8")
    wait_until(lambda: gateways() == ["10.0.0.4", "10.0.0.5"], "both paths")
    assert (
        "not used: a bgp route with distance 200 is preferred" in router.tagctl("sh ip ro").stdout
    )
    b.announce("1.0.0.0/8", local_pref=99)
    wait_until(lambda: gateways() == ["10.0.0.4"], "one path")
