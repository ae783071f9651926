"""What one router does to each frame."""

import socket
import time

import pytest

from forwarding.forwarder.error_limit import ERRORS_A_SECOND
from forwarding.plane import GLOBAL, Forward, Lookup, NextHop, Rules
from tests.support.frames import (
    IP,
    datagram,
    label_values,
    labelled,
    mac,
    mark,
    read_labels,
    udp_socket,
)
from tests.support.planes import FORWARDER_PLANES, leg, routes, via
from tests.support.waiting import wait_until

forwarder_planes = pytest.mark.parametrize("plane_name", FORWARDER_PLANES, indirect=True)


def carry(source, sink, labels, destination, ttl=64, traffic_class=0, **fields):
    """What comes out. The first packet resolves the neighbour; the next must leave just alike."""
    results = []
    for _ in range(2):
        payload = mark()
        packet = datagram("10.9.0.1", destination, payload, ttl=40 if labels else ttl, **fields)
        source.send(labelled(labels, packet, ttl, traffic_class))
        entries, arrived = read_labels(sink.catch(payload))
        packet.ttl = arrived.ttl
        assert bytes(arrived) == bytes(packet)
        results.append((entries, arrived.ttl))
    assert results[0] == results[1]
    return results[0]


def test_push(shared_edge, taps):
    red, blue, north = taps(shared_edge, "red", "blue", "north")
    assert carry(red, north, [], "10.2.0.1") == ([(100, 0, 63), (500, 0, 63)], 63)
    assert carry(blue, north, [], "10.2.0.1") == ([(100, 0, 63), (600, 0, 63)], 63)
    ends = mac(shared_edge.north, "eth0"), mac(shared_edge.router, "north")
    assert {frame[:12].hex(":") for frame in north.caught(b"<mark")} == {":".join(ends)}


def test_swap_and_pop(shared_edge, taps):
    north, south = taps(shared_edge, "north", "south")
    assert carry(north, south, [30], "10.2.0.1") == ([(300, 0, 63)], 40)
    assert carry(north, south, [30, 77], "10.2.0.1") == ([(300, 0, 63), (77, 0, 64)], 40)
    assert carry(north, south, [31, 77], "10.2.0.1") == ([(77, 0, 63)], 40)
    assert carry(north, south, [31], "10.2.0.1", ttl=9) == ([], 8)


def test_reserved_labels_above_another(shared_edge, taps):
    north, south = taps(shared_edge, "north", "south")
    for null in 0, 2:
        assert carry(north, south, [null, 30], "10.2.0.1") == ([(300, 0, 63)], 40)
    assert carry(north, south, [1, 30], "10.2.0.1") == ([(1, 0, 63), (300, 0, 63)], 40)


def test_errors_from_the_core_are_rate_limited(shared_edge, taps):
    north, south = taps(shared_edge, "north", "south")
    payload, began = mark(), time.monotonic()
    expiring = bytes(labelled([30, 77], datagram("10.9.0.1", "10.2.0.1", payload), ttl=1))
    for _ in range(10):
        for _ in range(50):
            north.send(expiring, ethertype=0x8847)
        carry(north, south, [1, 30], "10.2.0.1")  # it queues behind them
    seconds = int(time.monotonic()) - int(began) + 1
    assert 0 < len(south.caught(payload)) <= ERRORS_A_SECOND * seconds


@forwarder_planes
def test_the_maximum_size_for_initial_labelling(edge, taps):
    red, north = taps(edge, "red", "north")
    edge.plane.call(("set_rules", Rules(largest_initial=1000)))
    for flags, sizes in (0, [996, 224]), ("DF", [1200]):
        payload = mark()
        red.send(datagram("10.1.0.1", "10.2.0.1", payload.rjust(1172), flags=flags, id=sizes[0]))
        north.catch(payload)
        packets = [read_labels(frame)[1] for frame in north.caught() if frame[12] == 0x88]
        assert [each.len for each in packets if each.id == sizes[0]] == sizes


def test_deep_stacks(shared_edge, taps):
    north, south = taps(shared_edge, "north", "south")
    for depth in 2, 3, 4, 9:
        shared_edge.plane.set_labels(
            {40: via("south", "172.16.2.2", *range(50, 50 + depth), label=99)}
        )
        below = list(range(70, 70 + depth))
        entries, _ = carry(north, south, [40, *below], "10.2.0.1")
        assert [label for label, _, _ in entries] == [*range(50, 50 + depth), 99, *below]


def test_a_label_for_a_site_sends_there_without_a_lookup(shared_edge, taps):
    north, red = taps(shared_edge, "north", "red")
    assert carry(north, red, [20], "10.3.0.1") == ([], 63)


def test_a_label_for_a_vrf_routes_there(shared_edge, taps):
    north, red, red2, blue = taps(shared_edge, "north", "red", "red2", "blue")
    assert carry(north, red, [21], "10.1.0.1") == ([], 63)
    assert carry(north, red2, [21], "10.3.0.1") == ([], 63)
    assert carry(north, red2, [21], "192.168.3.2") == ([], 63)
    assert carry(north, blue, [22], "10.1.0.1") == ([], 63)
    assert carry(north, north, [22], "10.2.0.1") == ([(100, 0, 63), (600, 0, 63)], 63)


def test_a_label_for_a_vrf_delivers_to_the_router(shared_edge, taps):
    [north] = taps(shared_edge, "north")
    with shared_edge.plane.open_socket("RED", socket.SOCK_DGRAM) as listener:
        listener.bind(("0.0.0.0", 9))
        north.send(labelled([22], datagram("10.2.0.1", "192.168.1.1", b"blue")))
        north.send(labelled([21], datagram("10.2.0.1", "192.168.1.1", b"red")))
        assert listener.recv(100) == b"red"


def test_a_label_for_a_link_sends_to_the_destination(shared_edge, taps):
    shared_edge.plane.set_labels({41: via("red2", None)})
    north, red2 = taps(shared_edge, "north", "red2")
    assert carry(north, red2, [41], "192.168.3.2")[0] == []


def test_sites_on_one_router_need_no_label(shared_edge, taps):
    red, red2 = taps(shared_edge, "red", "red2")
    assert carry(red, red2, [], "10.3.0.1") == ([], 63)


def test_explicit_null(shared_edge, taps):
    north, red, plain = taps(shared_edge, "north", "red", "plain")
    assert carry(north, red, [0, 20], "10.1.0.1")[0] == []
    assert carry(north, plain, [0], "198.51.100.1")[0] == []
    with udp_socket(shared_edge.router, "172.17.0.1", 9) as listener:
        north.send(labelled([0], datagram("172.16.1.2", "172.17.0.1", b"null")))
        assert listener.recv(100) == b"null"
    shared_edge.plane.set_labels({42: via("north", "172.16.1.2", 0)})
    assert carry(north, north, [42], "10.2.0.1")[0] == [(0, 0, 63)]


def test_global_routes_take_labels(shared_edge, taps):
    shared_edge.plane.set_routes(GLOBAL, routes({"172.17.0.9/32": via("north", "172.16.1.2", 109)}))
    plain, north = taps(shared_edge, "plain", "north")
    assert carry(plain, north, [], "172.17.0.9") == ([(109, 0, 63)], 63)
    with udp_socket(shared_edge.router) as sender:
        sender.sendto(payload := mark(), ("172.17.0.9", 9))
    entries, packet = read_labels(north.catch(payload))
    assert (entries, packet.src) == ([(109, 0, 64)], "172.16.1.1")


def test_the_longest_match_wins_whatever_its_kind(shared_edge, taps):
    nested = {
        "10.64.0.0/10": Forward(shared_edge.core, 510),
        "10.64.0.0/16": via("red2", "192.168.3.2"),
        "10.64.1.0/24": Forward(shared_edge.core, 511),
        "10.64.2.0/24": Forward(NextHop()),
        "192.168.0.0/16": Forward(shared_edge.core, 512),
        "192.168.3.0/24": Forward(shared_edge.core, 513),
    }
    shared_edge.plane.set_routes("RED", routes(nested))
    red, red2, north = taps(shared_edge, "red", "red2", "north")
    red.send(datagram("10.1.0.1", "10.64.2.1", discarded := mark()))
    assert carry(red, north, [], "10.65.0.1")[0][1][0] == 510
    assert carry(red, red2, [], "10.64.0.1")[0] == []
    assert carry(red, north, [], "10.64.1.1")[0][1][0] == 511
    assert carry(red, red2, [], "192.168.3.2")[0] == []
    assert north.caught(discarded) == red2.caught(discarded) == []
    shared_edge.plane.set_routes("RED", routes({"10.64.0.0/16": None, "10.64.1.0/24": None}))
    assert carry(red, north, [], "10.64.1.1")[0][1][0] == 510
    shared_edge.plane.set_routes("RED", routes(dict.fromkeys(nested)))


def test_routes_lead_into_another_vrf_or_the_global_table(shared_edge, taps):
    leaks = {
        "10.3.0.0/24": via("red2", "192.168.3.2"),
        "10.3.1.0/24": Lookup("RED"),
        "198.51.100.0/24": via("plain", "172.16.3.2"),
        "203.0.113.0/24": Lookup(GLOBAL),
    }
    shared_edge.plane.set_routes("BLUE", routes(leaks))
    blue, red2, plain = taps(shared_edge, "blue", "red2", "plain")
    assert carry(blue, red2, [], "10.3.0.1") == ([], 63)
    assert carry(blue, red2, [], "10.3.1.1")[0] == []
    assert carry(blue, plain, [], "198.51.100.1") == ([], 63)
    assert carry(blue, plain, [], "203.0.113.1")[0] == []
    shared_edge.plane.set_routes("BLUE", routes(dict.fromkeys(leaks)))


@pytest.mark.parametrize("arriving", [[], [43, 520]], ids=["push", "swap"])
def test_flows_share_equal_paths_and_each_keeps_to_one(shared_edge, taps, arriving):
    both = NextHop((leg("north", "172.16.1.2", 101), leg("south", "172.16.2.2", 202)))
    shared_edge.plane.set_routes("RED", routes({"10.5.0.0/16": Forward(both, 520)}))
    shared_edge.plane.set_labels({43: Forward(both)})
    source, north, south = taps(shared_edge, "north" if arriving else "red", "north", "south")
    # A plane's fast path may hash otherwise than the path that resolves neighbours.
    carry(north, north, [22], "10.2.0.1")
    carry(north, south, [30], "10.2.0.1")
    payload, flows = mark(), range(5000, 5064)
    by_address = arriving and shared_edge.plane_name == "kernel"  # Linux sees no ports under labels
    for port in [*flows, *flows]:
        sender = f"10.1.0.{port - 4999 if by_address else 1}"
        source.send(labelled(arriving, datagram(sender, "10.5.0.1", payload, port)))
    wait_until(lambda: len(north.caught(payload) + south.caught(payload)) == 128, "every packet")
    assert {tuple(label_values(frame)) for frame in north.caught(payload)} == {(101, 520)}
    assert {tuple(label_values(frame)) for frame in south.caught(payload)} == {(202, 520)}
    ports = [{read_labels(f)[1].sport for f in tap.caught(payload)} for tap in (north, south)]
    assert not ports[0] & ports[1]


def test_repointing_moves_routes_and_labels(shared_edge, taps):
    shared, plane = NextHop((leg("north", "172.16.1.2", 101),)), shared_edge.plane
    plane.set_routes("RED", routes({"10.6.0.0/16": Forward(shared, 530)}))
    plane.set_routes(GLOBAL, routes({"172.17.0.8/32": Forward(shared)}))
    plane.set_labels({44: Forward(shared)})
    red, north, south, plain = taps(shared_edge, "red", "north", "south", "plain")
    for labels in [202], [], [203]:
        plane.repoint(shared, (leg("south", "172.16.2.2", *labels),))
        entries = [(label, 0, 63) for label in labels]
        assert carry(red, south, [], "10.6.0.1")[0] == [*entries, (530, 0, 63)]
        assert carry(plain, south, [], "172.17.0.8")[0] == entries
        assert carry(north, south, [44], "10.6.0.1")[0] == entries
    plane.repoint(shared, ())
    red.send(datagram("10.1.0.1", "10.6.0.1", payload := mark()))
    north.send(labelled([44], datagram("10.1.0.1", "10.6.0.1", payload)))
    south.send(datagram("10.1.0.1", "172.17.0.8", payload))
    carry(north, south, [30], "10.2.0.1")
    assert south.caught(payload) == north.caught(payload) == plain.caught(payload) == []


def test_ip_options_survive(shared_edge, taps):
    red, north = taps(shared_edge, "red", "north")
    assert len(carry(red, north, [], "10.2.0.1", options=b"\x01\x01\x01\x01")[0]) == 2
    assert carry(north, red, [20], "10.1.0.1", options=b"\x01\x01\x01\x01") == ([], 63)


@forwarder_planes
def test_precedence_becomes_the_class_and_a_swap_keeps_it(shared_edge, taps):
    red, north, south = taps(shared_edge, "red", "north", "south")
    assert carry(red, north, [], "10.2.0.1", tos=0xB8)[0] == [(100, 5, 63), (500, 5, 63)]
    assert carry(north, south, [30], "10.2.0.1", traffic_class=3)[0] == [(300, 3, 63)]


@forwarder_planes
def test_each_label_counts_its_traffic_until_it_is_removed(shared_edge, taps):
    north, south = taps(shared_edge, "north", "south")
    plane, size = shared_edge.plane, 4 + len(datagram("10.9.0.1", "10.2.0.1", mark()))
    for _ in range(2):
        plane.set_labels({45: via("south", "172.16.2.2", 300)})
        assert plane.label_traffic()[45] == (0, 0)
        carry(north, south, [45], "10.2.0.1")
        assert plane.label_traffic()[45] == (2, 2 * size)
        plane.set_labels({45: None})
        assert 45 not in plane.label_traffic()


@forwarder_planes
def test_a_stack_that_ends_early_is_malformed(shared_edge, taps):
    north, south = taps(shared_edge, "north", "south")
    north.send(labelled([31], datagram("10.2.0.1", "10.1.0.1", fence := mark())))
    south.catch(fence)
    before = shared_edge.plane.drops().get("malformed", 0)
    for size in range(4, 8):
        north.send(bytes(labelled([31, 77], b""))[:size], ethertype=0x8847)
    wait_until(lambda: shared_edge.plane.drops().get("malformed") == before + 4, "the drops")


@forwarder_planes
@pytest.mark.parametrize(
    "reason, labels, ttl, payload",
    [
        ("unknown_label", [999], 64, None),
        ("unknown_label", [3], 64, None),
        ("ttl_expired", [30], 1, None),
        ("ttl_expired", [20], 0, None),
        ("link_without_mpls", [20, 77], 64, None),
        ("not_ipv4", [21, 22], 64, None),
        ("not_ipv4", [20], 64, b"\x60" * 60),
        ("not_ipv4", [21], 64, b"\x45"),
        ("malformed", [0] * 300 + [20], 64, None),
    ],
)
def test_drops_are_counted_by_reason(shared_edge, taps, reason, labels, ttl, payload):
    north, *others = taps(shared_edge, "north", "south", "red", "blue")
    before = shared_edge.plane.drops().get(reason, 0)
    payload = payload or bytes(IP(src="10.2.0.1", dst="10.1.0.1") / mark())
    north.send(labelled(labels, payload, ttl))
    wait_until(lambda: shared_edge.plane.drops().get(reason) == before + 1, reason)
    assert len(payload) < 20 or not any(tap.caught(payload[12:]) for tap in others)
