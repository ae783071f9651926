"""Each law can fail, and passes what it should."""

from collections import Counter

import pytest
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import ICMP, IP, TCP
from scapy.layers.l2 import Ether

from tests.generated import laws, wire
from tests.generated.model import Model
from tests.generated.test_model import two_vpns
from tests.generated.wire import Arrival, Probe

PROBE = Probe("a", "10.2.1.9", 5)
KEEPALIVE = b"\xff" * 16 + b"\x00\x13\x04"
UPDATE = b"\xff" * 16 + b"\x00\x17\x02" + bytes(4)


def seen_at(*nodes):
    return {PROBE: [Arrival(node, "eth0", 64 - hops) for hops, node in enumerate(nodes)]}


def labelled(packet):
    link = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    return wire.ip_packet(bytes(link / MPLS(label=16, s=0) / MPLS(label=17, s=1) / packet))


def test_a_packet_in_another_vpn_is_a_leak():
    models = [Model(two_vpns())]
    assert not laws.leaks(seen_at("pe1", "pe2", "b"), models)
    assert "reached c" in laws.leaks(seen_at("pe1", "pe2", "pe3", "c"), models)[0]


def test_only_its_owner_may_read_a_vpn_label():
    def exposed_at(node, stack):
        arrival = Arrival(node, "eth0", 63, wire.exposes_last_label(bytes.fromhex(stack)))
        return laws.misread_labels({PROBE: [arrival]}, [Model(two_vpns())])

    assert not exposed_at("pe2", "0001013f")
    assert not exposed_at("pe3", "0001103f 0001013f")
    assert exposed_at("pe3", "0001013f")
    assert exposed_at("pe3", "0000003f 0001013f")


def test_a_packet_that_keeps_coming_back_loops():
    assert not laws.loops(seen_at("pe1", "pe2", "pe1", "pe2"))
    assert "through b, pe2" in laws.loops(seen_at("pe1", *["pe2", "b"] * 3))[0]


def test_a_packet_must_arrive_where_the_model_says_and_only_once():
    model = Model(two_vpns())
    assert not laws.strays([PROBE], seen_at("pe1", "pe2", "b"), model)
    for wrong in {}, seen_at("pe1"), seen_at("pe1", "a"), seen_at("b", "b"):
        assert "should reach b" in laws.strays([PROBE], wrong, model)[0]


def test_a_probe_is_known_under_labels_but_not_in_an_error():
    packet = wire.datagram("198.18.0.1", PROBE)
    assert wire.serial_of(labelled(packet)) == PROBE.serial
    assert wire.serial_of(labelled(IP(src="10.0.0.1") / ICMP(type=11) / packet)) is None


@pytest.mark.parametrize(
    "protocol, body, news",
    [
        (6, TCP(dport=179), None),
        (6, TCP(dport=179) / KEEPALIVE, None),
        (6, TCP(sport=179) / (KEEPALIVE + UPDATE), "BGP type 2"),
        (6, TCP(dport=646) / bytes.fromhex("0001000e c00002010000 02010004 00000001"), None),
        (6, TCP(dport=646) / bytes.fromhex("00010022 c00002010000 04000018"), "LDP type 0x0400"),
        (89, b"\x02\x01" + bytes(42), None),
        (89, b"\x02\x04" + bytes(42), "OSPF type 4"),
    ],
)
def test_only_hellos_and_keepalives_are_rest(protocol, body, news):
    assert wire.news_in(labelled(IP(src="10.0.0.1", proto=protocol) / body)) == news


def test_messages_and_changing_tables_are_unrest():
    still = {"pe1": {"changes": 4, "settled": True, "restarting": False}}
    assert not laws.unrest([], still, still)
    assert laws.unrest(["BGP type 2 to pe1"], still, still)
    assert laws.unrest([], still, {"pe1": still["pe1"] | {"changes": 5}})


def test_states_may_differ_only_in_ages_and_label_numbers():
    def state(age=1, labels=(16, 17), metric=20):
        route = {"age": age, "metric": metric, "next_hops": [{"labels": list(labels)}]}
        return Counter(("pe1", row) for row in laws.rows({"routes": [route]}))

    assert not laws.differences(state(age=9, labels=(30, 20)), state())
    for other in state(metric=21), state(labels=(16,)), state(labels=(0, 17)), state() + state():
        assert laws.differences(other, state())


def test_a_border_routers_label_is_excused_only_while_its_route_lasts():
    routes = [{"vrf": None, "in_label": 20}, {"vrf": "RED", "in_label": 21}]
    labels = [{"label": each} for each in (20, 21, 22)]
    left = laws.without_swaps({"bgp": {"routes": routes}, "mpls": {"labels": labels}})
    assert left["mpls"]["labels"] == labels[1:]
