"""Interfaces that come and go, other programs' routes, and what is left behind."""

import json
import os
import signal
from collections import Counter
from pathlib import Path

import pytest

from forwarding.plane import GLOBAL, Forward, KernelRoute, LinkSpec
from protocols.ip import make_prefix, parse_prefix
from tests.support.frames import datagram, label_values, labelled, mac, mark
from tests.support.plane_host import RemotePlane
from tests.support.planes import (
    CORE_MTU,
    FORWARDER_PLANES,
    Edge,
    address,
    attach_site,
    configure,
    leg,
    link_spec,
    reaches,
    routes,
    site,
    via,
    wait_for_links,
)
from tests.support.waiting import wait_until

forwarder_planes = pytest.mark.parametrize("plane_name", FORWARDER_PLANES, indirect=True)


@pytest.fixture
def alone(network, plane_name):
    """A router with one neighbour, and its plane."""
    router, peer = network.namespace("r"), network.namespace("peer")
    network.link(router, "eth0", peer, "eth0", None, "10.0.0.2/24")
    plane = RemotePlane(router, plane_name)
    configure(plane, link_spec("eth0", "10.0.0.1/24"))
    return router, peer, plane


def children(plane):
    pid = plane.process.pid
    listed = (stat.read_text() for stat in Path("/proc").glob("[0-9]*/stat") if stat.exists())
    return [int(row.split()[0]) for row in listed if row.rpartition(")")[2].split()[1] == str(pid)]


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def our_routes(router):
    return sorted(route["dst"] for route in json.loads(router.ip("-json route show proto 211")))


def assert_edge_forwards(edge, taps):
    red, north = taps(edge, "red", "north")

    def both_ways():
        payload = mark()
        red.send(datagram("10.1.0.1", "10.2.0.1", payload))
        north.send(labelled([20], datagram("10.2.0.1", "10.1.0.1", payload)))
        return red.caught(b"<mark") and north.caught(b"<mark")

    assert label_values(wait_until(both_ways, "packets both ways")[0]) == [100, 500]
    wait_until(lambda: reaches(edge.red, "10.3.0.1"), "the other site")


def test_links_that_flap_get_their_routes_back(edge, taps):
    for device in "red", "red2", "north", "plain":
        edge.router.ip(f"link set {device} down")
        wait_for_links(edge.plane, device, up=False)
        assert "state DOWN" in edge.router.ip(f"link show {device}")
        edge.router.ip(f"link set {device} up")
    edge.router.run("ip", "-batch", "-", input="link set plain down\nlink set plain up\n")
    wait_for_links(edge.plane, "red", "red2", "north", "plain")
    assert_edge_forwards(edge, taps)
    wait_until(lambda: "default via 172.16.3.2" in edge.router.ip("route"), "the default route")


def test_links_that_are_made_again_are_taken_again(edge, taps):
    for device in "red", "north":
        edge.router.ip(f"link delete {device}")
    attach_site(edge.network, edge.red, edge.router, "red", "192.168.1")
    edge.network.link(edge.router, "north", edge.north, "eth0", None, "172.16.1.2/24", CORE_MTU)
    assert_edge_forwards(edge, taps)
    assert "192.168.1" not in edge.router.ip("route")


def test_a_link_may_come_late_with_a_dot_in_its_name(edge, taps):
    edge.plane.call(
        ("set_link", link_spec("eth1.100", "172.16.9.1/24", mpls=True, mtu=1600)),
        ("set_routes", "RED", routes({"10.7.0.0/16": via("eth1.100", "172.16.9.2", label=70)})),
    )
    late = edge.network.namespace("late")
    edge.router.ip(f"link add eth1.100 type veth peer eth0 netns {late.name}")
    late.ip("address add 172.16.9.2/24 dev eth0")
    late.ip("link set eth0 up")
    wait_for_links(edge.plane, "eth1.100")
    assert edge.plane.seen_links()["eth1.100"].mtu == 1600
    setattr(edge, "eth1.100", late)
    core, red = taps(edge, "eth1.100", "red")
    core.send(labelled([21], datagram("10.7.0.1", "10.1.0.1", payload := mark())))
    red.catch(payload)
    red.send(datagram("10.1.0.1", "10.7.0.1", payload := mark()))
    assert label_values(core.catch(payload)) == [70]


def test_a_neighbour_and_a_link_may_change_their_mac_addresses(edge, taps):
    assert_edge_forwards(edge, taps)
    edge.north.ip("link set eth0 address 02:00:00:00:00:07")
    edge.router.ip("link set red address 02:00:00:00:00:08")
    for host, gateway in (edge.north, "172.16.1.1"), (edge.red, "192.168.1.1"):
        wait_until(lambda h=host, g=gateway: h.ip("neigh flush all") or reaches(h, g), gateway)
    red, north = taps(edge, "red", "north")

    def addressed_anew():
        red.send(datagram("10.1.0.1", "10.2.0.1", b"anew"))
        return any(frame[:6].hex(":") == mac(edge.north, "eth0") for frame in north.caught(b"anew"))

    wait_until(addressed_anew, "the new address")


def test_a_link_moves_between_vrfs(edge):
    edge.plane.set_link(link_spec("red2", "192.168.3.1/24", "BLUE"))
    wait_until(lambda: reaches(edge.blue, "192.168.3.2"), "red2 in BLUE")
    edge.plane.set_routes("RED", routes({"10.3.0.0/16": None}))
    assert not reaches(edge.red, "192.168.3.2", wait=0.3)
    edge.plane.set_link(link_spec("red2", "192.168.3.1/24"))
    wait_until(lambda: reaches(edge.plain, "192.168.3.2"), "red2 in the global table")
    assert not reaches(edge.blue, "192.168.3.2", wait=0.3)
    assert edge.plane.seen_links()["red2"].vrf == GLOBAL


def test_loopbacks_and_addresses_that_were_there(network, plane_name):
    router = network.namespace("r")
    customer = site(network, "c", router, "ce", "192.168.1", "10.1.0.1/32")
    router.ip("address add 192.168.1.1/24 dev ce")
    plane = RemotePlane(router, plane_name)
    configure(
        plane,
        LinkSpec("ce", "RED"),
        link_spec("Loopback1", "10.255.0.1/32", "RED", loopback=True),
        link_spec("lo", "172.17.0.1/32"),
    )
    links = plane.seen_links()
    assert links["ce"].addresses == (address("192.168.1.1/24"),)
    assert (links["Loopback1"].vrf, links["ce"].vrf) == ("RED", "RED")
    assert address("172.17.0.1/32") in links["lo"].addresses
    assert reaches(customer, "10.255.0.1", wait=30)
    assert not reaches(customer, "172.17.0.1", wait=0.3)
    plane.call(("release_link", "ce"), ("release_link", "Loopback1"))
    assert "192.168.1.1/24" in router.ip("address show ce")
    assert "Loopback1" not in router.ip("link")


def test_addresses_and_shutdown_follow_the_spec(alone):
    router, peer, plane = alone
    plane.set_link(link_spec("eth0", "10.0.0.3/24"))
    assert plane.seen_links()["eth0"].addresses == (address("10.0.0.3/24"),)
    router.ip("address delete 10.0.0.3/24 dev eth0")
    wait_until(lambda: reaches(peer, "10.0.0.3"), "the address to return")
    plane.set_link(link_spec("eth0", "10.0.0.3/24", shutdown=True))
    assert not plane.seen_links()["eth0"].up


def test_strict_host_defaults_do_not_matter(network, plane_name, taps):
    edge = Edge(network, plane_name)
    edge.router.run("sh", "-c", "for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 1 >$f; done")
    edge.start()
    north, south = taps(edge, "north", "south")
    north.send(datagram("10.9.0.1", "172.16.2.2", payload := mark()))
    south.catch(payload)
    assert_edge_forwards(edge, taps)


@forwarder_planes
def test_a_clean_stop_leaves_no_forwarder(edge):
    forwarders = children(edge.plane)
    edge.plane.stop()
    assert not any(map(running, forwarders))


def test_a_restart_sweeps_what_is_no_longer_wanted(edge, plane_name, taps):
    edge.router.ip("address add 172.16.9.1/24 dev plain")
    edge.router.ip("route add 198.51.100.0/24 via 172.16.9.2")
    edge.plane.kill()
    plane = RemotePlane(edge.router, plane_name)
    links = {"red": "192.168.1.9/24", "north": "172.16.1.9/24", "south": "172.16.2.1/24"}
    configure(plane, *(link_spec(*each) for each in links.items()))
    assert "172.16.3.1" not in edge.router.ip("address")
    assert our_routes(edge.router) == []
    assert "Loopback0" not in plane.seen_links()
    assert parse_prefix("198.51.100.0/24") in plane.seen_routes()
    assert reaches(edge.red, "192.168.1.9", wait=30)
    north, south = taps(edge, "north", "south")
    north.send(labelled([30], datagram("10.1.0.1", "10.2.0.1", old := mark())))
    north.send(datagram("172.16.1.2", "172.16.2.2", fence := mark()))
    south.catch(fence)
    assert south.caught(old) == []


def test_other_programs_routes_are_followed(alone):
    router, _, plane = alone
    prefix = parse_prefix("10.5.0.0/16")

    def expect(route):
        wait_until(lambda: plane.seen_routes() == ({prefix: route} if route else {}), route)

    router.ip("route add 10.5.0.0/16 proto 187 metric 20 nexthop via 10.0.0.2 nexthop via 10.0.0.3")
    isis = KernelRoute((leg("eth0", "10.0.0.2"), leg("eth0", "10.0.0.3")), 20, "isis")
    expect(isis)
    router.ip("route add 10.5.0.0/16 via 10.0.0.4")
    expect(KernelRoute((leg("eth0", "10.0.0.4"),), 0, "boot"))
    router.ip("route replace 10.5.0.0/16 via 10.0.0.5")
    router.ip("route delete 10.5.0.0/16 via 10.0.0.5")
    plane.set_routes(GLOBAL, {prefix: via("eth0", "10.0.0.6")})
    plane.set_routes(GLOBAL, {prefix: None})
    expect(isis)
    router.ip("link set eth0 down")
    expect(None)


def test_lost_notifications_are_made_good(alone):
    router, _, plane = alone
    count = 20_000
    batch = "".join(f"route add 11.{n >> 8}.{n & 255}.0/24 via 10.0.0.2\n" for n in range(count))
    plane.process.send_signal(signal.SIGSTOP)
    router.run("ip", "-batch", "-", input=batch)
    plane.process.send_signal(signal.SIGCONT)
    wait_until(lambda: len(plane.seen_routes()) == count, "every route")
    assert "notifications were lost" in plane.log()


def test_a_refused_route_is_named_among_thousands(alone):
    router, _, plane = alone
    good = via("eth0", "10.0.0.2")
    wanted = {make_prefix(11 << 24 | n << 8, 24): good for n in range(20_000)}
    bad = list(wanted)[12_345]
    router.ip("route add broadcast 10.9.9.9 dev eth0 table local")
    plane.set_routes(GLOBAL, wanted | {bad: via("eth0", "10.9.9.9")})
    assert "gateway" in plane.route_error(GLOBAL, bad)
    assert plane.route_error(GLOBAL, list(wanted)[12_344]) is None
    assert len(our_routes(router)) == len(wanted) - 1
    assert "notifications were lost" not in plane.log()
    router.ip("route delete broadcast 10.9.9.9 dev eth0 table local")
    router.ip("address add 10.9.9.1/24 dev eth0")
    wait_until(lambda: plane.route_error(GLOBAL, bad) is None, "the route to be accepted")
    plane.set_routes(GLOBAL, dict.fromkeys(wanted))
    assert our_routes(router) == []


@pytest.mark.guest
@pytest.mark.parametrize("plane_name", ["kernel"], indirect=True)
def test_vpn_routes_are_spread_over_metrics_and_each_stands_once(edge, taps):
    def held():
        return json.loads(edge.router.ip("-json route show vrf RED proto 211 root 11.0.0.0/8"))

    prefixes = [make_prefix(11 << 24 | n << 8, 24) for n in range(2000)]
    for first in 1000, 5000:
        wanted = {prefix: Forward(edge.core, first + n) for n, prefix in enumerate(prefixes)}
        edge.plane.set_routes("RED", wanted)
    found = held()
    assert len(found) == len(prefixes)
    assert max(Counter(route["metric"] for route in found).values()) <= 8
    red, north = taps(edge, "red", "north")
    red.send(datagram("10.1.0.1", "11.0.7.1", payload := mark()))
    assert label_values(north.catch(payload)) == [100, 5007]
    edge.plane.set_routes("RED", dict.fromkeys(prefixes))
    assert held() == []
    edge.router.ip("route add default via 192.168.3.2 metric 20 vrf RED")
    edge.plane.set_routes("RED", routes({"0.0.0.0/0": Forward(edge.core, 77)}))
    red.send(datagram("10.1.0.1", "11.0.7.1", payload := mark()))
    assert label_values(north.catch(payload)) == [100, 77]


def test_a_route_deleted_behind_our_back_returns(alone):
    router, _, plane = alone
    plane.set_routes(GLOBAL, routes({"10.5.0.0/16": via("eth0", "10.0.0.2")}))
    router.ip("route delete 10.5.0.0/16")
    wait_until(lambda: our_routes(router) == ["10.5.0.0/16"], "the route")


@pytest.mark.guest
def test_a_label_deleted_behind_our_back_returns(network):
    edge = Edge(network, "kernel").start()
    edge.router.ip("-M route delete 30")
    wait_until(lambda: "30 as to 300" in edge.router.ip("-M route"), "the label")


def test_a_plain_router_costs_no_forwarder(alone):
    router, _, plane = alone
    plane.set_routes(GLOBAL, routes({"10.5.0.0/16": via("eth0", "10.0.0.2")}))
    assert children(plane) == []
    assert [each["ifname"] for each in json.loads(router.ip("-json link"))] == ["lo", "eth0"]


@forwarder_planes
def test_a_dead_forwarder_is_replaced_and_none_outlives_the_daemon(edge, taps):
    [first] = children(edge.plane)
    os.kill(first, signal.SIGKILL)
    [second] = wait_until(lambda: set(children(edge.plane)) - {first}, "another forwarder")
    edge.plane.set_routes("RED", routes({"10.8.0.0/16": Forward(edge.core, 580)}))
    assert_edge_forwards(edge, taps)
    north, red = taps(edge, "north", "red")
    north.send(
        labelled([21], datagram("10.2.0.1", "10.1.0.1", payload := mark(), options=bytes(4)))
    )
    red.catch(payload)
    assert "the forwarder ended" in edge.plane.log()
    edge.plane.kill()
    wait_until(lambda: not running(second), "the forwarder to end")


@pytest.mark.parametrize("plane_name", ["ebpf"], indirect=True)
def test_usual_packets_need_neither_daemon_nor_forwarder(edge, taps):
    assert_edge_forwards(edge, taps)
    edge.plane.settle()
    edge.plane.kill()
    red, red2, north = taps(edge, "red", "red2", "north")
    for source, labels, destination, sink in [
        (red, [], "10.2.0.1", north),
        (red, [], "10.3.0.1", red2),
        (north, [20], "10.1.0.1", red),
        (north, [0, 21], "192.168.3.2", red2),
    ]:
        source.send(labelled(labels, datagram("10.9.0.1", destination, payload := mark())))
        sink.catch(payload)
