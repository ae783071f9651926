"""Who must not be reached."""

import random
import re
import socket

import pytest

from forwarding.plane import GLOBAL, Forward, LinkSpec, Lookup
from tests.support.frames import (
    MPLS,
    datagram,
    label_values,
    labelled,
    mark,
    udp_socket,
    waiting_datagrams,
)
from tests.support.planes import FORWARDER_PLANES, Edge, link_spec, reaches, routes, wait_for_links

NEIGHBOURS = "red", "red2", "blue", "north", "south", "plain"


class Watch:
    """A tap on every link."""

    def __init__(self, edge, taps):
        self.taps = dict(zip(NEIGHBOURS, taps(edge, *NEIGHBOURS), strict=True))
        self.payload = mark()

    def send(self, sender, destination, labels=(), source="10.1.0.1", **options):
        self.taps[sender].send(
            labelled(labels, datagram(source, destination, self.payload)), **options
        )

    def reached(self):
        """Where the packets came out, once later ones have been through every path."""
        for sender, labels, sink in (
            ("red", [], "north"),
            ("north", [21], "red"),
            ("south", [30], "south"),
        ):
            destination = "10.1.0.1" if labels else "10.2.0.1"
            packet = datagram("10.9.0.1", destination, fence := mark(), options=b"\1\1\1\1")
            self.taps[sender].send(labelled(labels, packet))
            self.taps[sink].catch(fence)
        quoting = {
            name: [frame for frame in tap.caught(self.payload) if frame[23] != socket.IPPROTO_ICMP]
            for name, tap in self.taps.items()
        }
        return [name for name, frames in quoting.items() if frames]


@pytest.fixture
def watch(shared_edge, taps):
    return Watch(shared_edge, taps)


def test_the_watch_sees_what_does_pass(watch):
    watch.send("blue", "10.2.0.1")
    watch.send("north", "198.51.100.1")
    watch.taps["plain"].catch(watch.payload)
    assert watch.reached() == ["north", "plain"]


def test_a_miss_in_a_vrf_never_falls_to_the_global_table(watch, shared_edge):
    for destination in "198.51.100.1", "172.16.3.2", "172.16.1.2":
        watch.send("red", destination)
        watch.send("north", destination, [21])
    watch.send("blue", "10.3.0.1")
    assert watch.reached() == []
    output = shared_edge.red2.run("ping", "-n", "-c1", "-W30", "198.51.100.1", check=False).stdout
    assert re.search(r"From 192\.168\.[13]\.1 .* Unreachable", output)  # an address of the VRF


@pytest.mark.parametrize("sender", ["red", "blue", "plain"])
def test_a_labelled_frame_on_a_link_without_mpls_is_dropped(watch, sender):
    for labels in [20], [21], [22], [30], [0], [0, 22]:
        watch.send(sender, "10.1.0.1", labels, source="10.2.0.1")
    assert watch.reached() == []


@pytest.mark.parametrize("plane", FORWARDER_PLANES)
def test_a_customer_with_mpls_may_use_only_the_labels_granted_to_it(network, taps, plane):
    edge = Edge(network, plane).start()
    edge.plane.call(
        ("set_link", link_spec("red", "192.168.1.1/24", "RED", mpls=True)),
        ("set_link", link_spec("red2", "192.168.3.1/24", "RED", mpls=True)),
        ("set_labels", {50: Forward(edge.core, 500)}),
        ("grant_labels", {50: "red"}),
    )
    watch = Watch(edge, taps)
    for labels in [21], [22], [30], [0], [0, 22]:
        watch.send("red", "10.1.0.1", labels, source="10.2.0.1")
    watch.send("red2", "10.2.0.1", [50])
    assert watch.reached() == []
    watch.send("red", "10.2.0.1", [50, 22])
    assert label_values(watch.taps["north"].catch(watch.payload)) == [100, 500, 22]
    edge.plane.call(("grant_labels", {50: None}))
    watch = Watch(edge, taps)
    watch.send("red", "10.2.0.1", [50])
    assert watch.reached() == []


def test_a_label_for_the_global_table_lays_no_other_label_bare(watch, shared_edge):
    shared_edge.plane.set_labels({23: Lookup(GLOBAL)})
    watch.send("north", "10.1.0.1", [23, 22], source="10.2.0.1")
    assert watch.reached() == []
    watch.send("north", "198.51.100.1", [23])
    watch.taps["plain"].catch(watch.payload)


def test_a_directed_broadcast_is_not_forwarded(watch):
    watch.send("north", "192.168.3.255", [21], source="10.2.0.1")
    watch.send("red", "192.168.3.255")
    assert watch.reached() == []


def test_a_frame_for_another_router_is_not_switched(watch):
    for to in "02:00:00:00:00:99", "ff:ff:ff:ff:ff:ff":
        watch.send("north", "10.1.0.1", [30], to=to)
        watch.send("red", "10.2.0.1", to=to)
    assert watch.reached() == []


def test_a_customer_reaches_no_provider_address_or_listener(watch, shared_edge):
    with udp_socket(shared_edge.router, port=9) as host_listener:
        for destination in (
            "172.17.0.1",
            "172.16.1.1",
            "192.168.1.1",
            "255.255.255.255",
            "224.0.0.1",
        ):
            for source in "192.168.1.2", "0.0.0.0":
                watch.send("red", destination, source=source)
                watch.send("red", destination, source=source, to="ff:ff:ff:ff:ff:ff")
            watch.send("north", destination, [21])
        assert watch.reached() == []
        assert waiting_datagrams(host_listener) == []
    assert reaches(shared_edge.red, "192.168.1.1", wait=30)
    assert not reaches(shared_edge.red, "172.17.0.1", wait=0.3)
    assert not reaches(shared_edge.blue, "192.168.3.1", wait=0.3)


def test_each_table_has_its_own_listener_on_a_port(shared_edge):
    hosts = {"RED": shared_edge.red, "BLUE": shared_edge.blue, GLOBAL: shared_edge.plain}
    listeners = {vrf: shared_edge.plane.open_socket(vrf, socket.SOCK_STREAM) for vrf in hosts}
    for listener in listeners.values():
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("0.0.0.0", 179))
        listener.listen()
    for vrf, host in hosts.items():
        with host.socket() as client, listeners[vrf] as listener:
            client.connect(("192.168.1.1" if vrf else "172.16.3.1", 179))
            client.send(b"to " + vrf.encode())
            with listener.accept()[0] as connection:
                assert connection.recv(100) == b"to " + vrf.encode()


def test_a_socket_on_a_device_hears_only_its_multicast(shared_edge):
    index = shared_edge.plane.seen_links()["red"].index
    with shared_edge.plane.open_socket("RED", socket.SOCK_DGRAM, 0, "red") as listener:
        listener.bind(("0.0.0.0", 520))
        group = socket.inet_aton("224.0.0.9") + bytes(4) + index.to_bytes(4, "little")
        listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
        for name in "blue", "red2", "plain", "red":
            with udp_socket(getattr(shared_edge, name)) as sender:
                sender.sendto(name.encode(), ("224.0.0.9", 520))
        assert listener.recv(100) == b"red"


def test_unlabelled_traffic_from_the_core_cannot_enter_a_vrf(watch, shared_edge):
    with shared_edge.plane.open_socket("RED", socket.SOCK_DGRAM) as listener:
        listener.bind(("0.0.0.0", 9))
        for destination in "10.1.0.1", "192.168.1.1", "192.168.1.2":
            watch.send("north", destination, source="10.2.0.1")
            watch.send("north", destination, [0], source="10.2.0.1")
        assert set(watch.reached()) <= {"plain"}  # the global table's default route
        assert waiting_datagrams(listener) == []


def test_damaged_frames_stop_nothing(watch, shared_edge):
    chance = random.Random(1)
    for labels in [], [20], [21], [30], [31, 77], [0, 21]:
        whole = bytes(labelled(labels, datagram("10.9.0.1", "10.2.0.1", bytes(40))))
        tap, ethertype = (watch.taps["north"], 0x8847) if labels else (watch.taps["red"], 0x0800)
        for size in range(len(whole)):
            tap.send(whole[:size], ethertype=ethertype)
            damaged = bytearray(whole)
            damaged[size] = chance.randrange(256)
            tap.send(bytes(damaged), ethertype=ethertype)
    watch.taps["north"].send(MPLS(label=30, s=0, ttl=9))
    assert watch.reached() == []
    assert "Traceback" not in shared_edge.plane.log()


def test_mpls_can_be_switched_off_on_a_link(edge, taps):
    watch = Watch(edge, taps)
    edge.plane.set_link(link_spec("plain", "172.16.3.1/24", mpls=True))
    watch.send("plain", "10.1.0.1", [22], source="10.2.0.1")
    watch.taps["blue"].catch(watch.payload)
    watch.payload = mark()
    edge.plane.set_link(link_spec("plain", "172.16.3.1/24"))
    watch.send("plain", "10.1.0.1", [22], source="10.2.0.1")
    assert watch.reached() == []


def test_a_removed_vrf_takes_nothing_and_its_name_starts_afresh(edge, taps):
    watch = Watch(edge, taps)
    many = {f"11.{n >> 8}.{n & 255}.0/24": Forward(edge.core, 1000 + n) for n in range(20_000)}
    edge.plane.set_routes("BLUE", routes(many))
    edge.plane.call(("set_link", LinkSpec("blue", shutdown=True)), ("remove_vrf", "BLUE"))
    watch.send("north", "10.1.0.1", [22], source="10.2.0.1")
    edge.plane.call(("add_vrf", "BLUE"), ("set_link", link_spec("blue", "192.168.1.1/24", "BLUE")))
    wait_for_links(edge.plane, "blue")
    assert reaches(edge.blue, "192.168.1.1", wait=30)
    watch.send("blue", "10.2.0.1")
    watch.send("blue", "11.0.1.1")
    assert watch.reached() == []
    edge.plane.set_routes("BLUE", routes({"10.2.0.0/16": Forward(edge.core, 601)}))
    watch.send("blue", "10.2.0.1")
    watch.taps["north"].catch(watch.payload)


def test_a_killed_daemon_leaves_customers_out_of_the_global_table(edge, taps):
    watch = Watch(edge, taps)
    edge.plane.kill()
    edge.router.ip("route add 198.51.100.0/24 via 172.16.3.2")
    with udp_socket(edge.router, port=9) as listener:
        for destination in "198.51.100.1", "172.16.3.2", "172.16.3.1":
            watch.send("red", destination)
        watch.taps["north"].send(datagram("172.16.1.2", "198.51.100.1", fence := mark()))
        watch.taps["plain"].catch(fence)
        edge.start()
        for destination in "198.51.100.1", "172.16.3.2", "172.16.3.1":
            watch.send("red", destination)
        assert watch.reached() == []
        assert waiting_datagrams(listener) == []
    assert reaches(edge.red, "10.3.0.1", wait=30)
