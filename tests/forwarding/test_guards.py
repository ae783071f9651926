"""Each guard holds when another is taken away, and is mended, logged and audited."""

import json
import re
import signal
import socket

import pytest

from forwarding.plane import GLOBAL, LinkSpec
from tests.support.frames import Tap, mac
from tests.support.leaks import Leaks, open_tun, sysctl
from tests.support.planes import FORWARDER_PLANES, Edge, link_spec, reaches, routes, via
from tests.support.waiting import wait_until

forwarder_planes = pytest.mark.parametrize("plane_name", FORWARDER_PLANES, indirect=True)
kernel_plane = pytest.mark.parametrize(
    "plane_name", [pytest.param("kernel", marks=pytest.mark.guest)], indirect=True
)


@pytest.fixture
def leaks(network, plane_name):
    edge = Edge(network, plane_name)
    with Leaks(edge) as watching:
        edge.start()
        yield watching


def faults(edge):
    return edge.plane.call(("links.audit",))


def tamper(leaks, script):
    """With the daemon frozen, the other guards are all there is. Then it must see and mend."""
    edge = leaks.edge
    assert faults(edge) == []
    logged = len(edge.plane.log())
    edge.plane.process.send_signal(signal.SIGSTOP)
    try:
        edge.router.run("sh", "-ec", script)
        assert leaks.seen() == [], script
    finally:
        edge.plane.process.send_signal(signal.SIGCONT)
    wait_until(lambda: "mending" in edge.plane.log()[logged:], f"`{script}` to be noticed")
    wait_until(lambda: not faults(edge), f"`{script}` to be mended")
    wait_until(lambda: reaches(edge.red, "10.3.0.1"), f"the VPN after `{script}`")
    assert leaks.seen() == []


def test_the_watch_sees_an_open_link(network):
    with Leaks(Edge(network, "userspace")) as leaks:
        leaks.edge.router.ip("address add 172.16.1.1/24 dev north")
        assert leaks.seen() == ["host", "host by IPv6", "host from 0.0.0.0", "lan", "lan by IPv6"]


def test_settings_and_rules_are_mended(leaks):
    for script in (
        "echo 0 >/proc/sys/net/ipv6/conf/all/disable_ipv6",
        "echo 2 >/proc/sys/net/ipv4/conf/all/rp_filter",
        "ip rule del iif red",
        "ip -6 rule del iif red",
        "ip rule add to 198.51.100.0/24 lookup main",
        "echo 0 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv4/ip_forward; "
        "echo 2 >/proc/sys/net/ipv4/conf/red/rp_filter",
    ):
        tamper(leaks, script)


def test_the_audit_reads_the_guards_back(leaks):
    """The change and the audit come in one turn of the plane's loop, before any mending."""
    script = "ip rule del iif red; echo 2 >/proc/sys/net/ipv4/conf/blue/rp_filter"
    found = "\n".join(leaks.edge.plane.call(("shell", script), ("links.audit",)))
    assert re.search(r"rule `\d+: iif red blackhole` is missing", found)
    assert "blue/rp_filter is 2" in found


@forwarder_planes
def test_filters_and_own_devices_are_mended(leaks):
    edge = leaks.edge
    leaks.unaddressed_source = False  # the filter is the one guard that stops it
    stub = f"tagsw{edge.plane.seen_links()['red'].index}"
    for script in (
        "tc qdisc del dev red clsact",
        "tc filter del dev red ingress prio 212",
        "tc filter add dev red ingress prio 100 protocol ip u32 match u32 0 0 flowid 1:1",
        f"tc qdisc del dev {stub} clsact",
        f"ip link set {stub} down",
        f"ip link del {stub}",
        "ip link set tagswitch down",
        "ip link del tagswitch",
    ):
        tamper(leaks, script)
    assert "pref 100 u32" in edge.router.tc("filter show dev red ingress")
    found = edge.plane.call(("shell", "tc qdisc del dev blue clsact"), ("links.audit",))
    assert "the ingress barrier on blue is missing or altered" in found


@forwarder_planes
def test_the_global_table_labels_again_once_its_tun_is_back(edge, taps):
    edge.plane.set_routes(GLOBAL, routes({"10.9.0.0/16": via("north", "172.16.1.2", 77)}))
    [north] = taps(edge, "north")
    for command in "link del tagswitch", "link set tagswitch down":
        edge.router.ip(command)
        pattern = command.encode()[5:13]

        def labelled_again(pattern=pattern):
            reaches(edge.plain, "10.9.0.1", "-p", pattern.hex(), wait=0.2)
            return [frame for frame in north.caught(pattern) if frame[12:14] == b"\x88\x47"]

        wait_until(labelled_again, command)


@forwarder_planes
def test_a_filter_at_priority_1_is_overtaken_or_reported(leaks):
    edge = leaks.edge
    leaks.unaddressed_source = False
    edge.router.tc("filter add dev red ingress prio 1 u32 match u32 0 0 flowid 1:1")
    wait_until(lambda: "comes before ours" in edge.plane.log(), "the filter to be noticed")
    if "cannot get ahead" in edge.plane.log():  # before Linux 6.6
        assert faults(edge) == ["another program's ingress filter on red comes before ours"]
    else:
        wait_until(lambda: reaches(edge.red, "192.168.1.1"), "the VPN")
    assert leaks.seen() == []
    edge.router.tc("filter del dev red ingress prio 1")
    wait_until(lambda: not faults(edge) and reaches(edge.red, "192.168.1.1"), "the VPN")


@kernel_plane
def test_vrf_devices_and_guard_routes_are_mended(leaks):
    leaks.unaddressed_source = False
    for script in (
        "ip route flush vrf RED proto static",
        "ip rule del pref 0",
        "ip link set red nomaster",
        "ip link set RED down",
        "ip link del RED",
    ):
        tamper(leaks, script)


@kernel_plane
def test_the_host_stays_reachable_beside_other_programs_rules(network, plane_name):
    edge = Edge(network, plane_name)
    with Leaks(edge) as leaks:
        edge.router.ip("route add default via 172.16.3.2 table 51820")
        edge.router.ip("rule add pref 10 not fwmark 51820 lookup 51820")
        edge.start()
        assert reaches(edge.plain, "172.16.3.1", wait=30)
        assert leaks.seen() == []
        edge.router.ip("rule del pref 10")
        wait_until(lambda: "999:" in edge.router.ip("rule"), "our rules to move back")
        # As wg-quick does. The second must end up ahead of the first, and both behind ours.
        edge.router.ip("rule add not fwmark 51820 lookup 51820")
        edge.router.ip("rule add lookup main suppress_prefixlength 0")
        wait_until(lambda: not faults(edge), "our rules to move")
        rules = json.loads(edge.router.ip("-json -details rule"))
        tables = [each["table"] for each in rules if each.get("table")]
        assert tables[:3] == ["local", "main", "51820"]
        assert sum(each.get("protocol") != "kernel" for each in rules) == 2  # networkd spares these
        assert reaches(edge.plain, "172.16.3.1", wait=30)
        assert leaks.seen() == []


def test_a_link_with_no_address_passes_nothing_until_it_has_one(leaks):
    edge = leaks.edge
    edge.plane.set_link(LinkSpec("red"))
    assert leaks.seen() == []
    edge.router.ip("address add 192.168.1.1/24 dev red")
    wait_until(lambda: "lan" in leaks.seen(), "the link to open")


def test_a_link_with_no_address_gets_its_ipv6_addresses_back(edge):
    edge.router.ip("address add 2001:db8:7::1/64 dev south nodad")
    edge.plane.set_link(LinkSpec("south"))
    assert "inet6" not in edge.router.ip("address show south")
    edge.plane.set_link(link_spec("south", "172.16.2.1/24"))
    assert "2001:db8:7::1/64" in edge.router.ip("address show south")


def test_a_customers_link_stays_shut_when_it_is_let_go(leaks):
    edge = leaks.edge
    leaks.unaddressed_source = False
    edge.plane.release_link("red")
    assert "state DOWN" in edge.router.ip("link show red")
    edge.router.ip("link set red up")
    assert leaks.seen() == []
    edge.plane.set_link(link_spec("red", "192.168.1.1/24", "RED"))
    edge.plane.stop()
    assert "state DOWN" in edge.router.ip("link show red")
    edge.router.ip("address add 172.16.1.1/24 dev north")
    edge.router.ip("link set red up")
    sysctl(edge.router, "ipv4/ip_forward", 0, 1)
    assert leaks.seen() == []


def test_the_trunk_under_a_customers_link_passes_nothing(leaks):
    edge = leaks.edge
    leaks.unaddressed_source = False  # such a broadcast must reach the links that are stacked on it
    edge.plane.call(("shell", "ip link set red down"), ("release_link", "red"))
    edge.router.run("sh", "-ec", "ip link del red")
    edge.network.link(edge.router, "red", edge.red, "eth0", None, "192.168.1.2/24")
    edge.router.ip("link add red.7 link red type macvlan mode bridge")
    leaks.reconnect()
    edge.plane.set_link(link_spec("red.7", "192.168.1.1/24", "RED"))
    wait_until(lambda: reaches(edge.red, "192.168.1.1"), "the VPN")
    assert mac(edge.router, "red.7") in edge.red.ip("neighbour show 192.168.1.1")
    assert leaks.seen() == []
    edge.plane.stop()
    edge.router.ip("address add 172.16.1.1/24 dev north")
    assert leaks.seen() == []


@forwarder_planes
def test_a_tunnel_that_cannot_join_its_vrf_passes_nothing(leaks):
    edge = leaks.edge
    with open_tun(edge.router, "site") as tunnel:
        edge.router.ip("address add 10.1.0.254/24 dev site")
        edge.plane.set_link(LinkSpec("site", "RED"))
        assert leaks.seen(send=lambda packet, _: tunnel.write(bytes(packet))) == []
        assert any("site is not set up: only an Ethernet" in each for each in faults(edge))
        with pytest.raises(OSError), edge.router.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            sock.setsockopt(socket.IPPROTO_IP, 11, 1)  # IP_RECVERR, to hear of the filter's drop
            sock.sendto(b"out", ("10.1.0.1", 9))
        edge.plane.set_link(link_spec("site", "10.1.0.254/24", mpls=True))
        assert "only an Ethernet device can carry labels" in edge.plane.log()


def test_a_parent_does_not_answer_arp_for_its_macvlan(edge):
    edge.plane.release_link("south")
    edge.router.ip("link add core link south type macvlan mode bridge")
    edge.plane.set_link(link_spec("core", "172.16.2.1/24", mpls=True))
    for _ in range(5):
        edge.south.ip("neighbour flush all")
        wait_until(lambda: reaches(edge.south, "172.16.2.1"), "the router")
        assert mac(edge.router, "core") in edge.south.ip("neighbour show 172.16.2.1")


def test_a_link_that_comes_while_no_daemon_runs_passes_nothing(leaks):
    edge = leaks.edge
    leaks.unaddressed_source = False
    edge.plane.kill()
    edge.router.ip("link del red")
    edge.network.link(edge.router, "red", edge.red, "eth0")
    leaks.reconnect()
    assert leaks.seen() == []


def test_the_ports_of_a_customers_bridge_pass_nothing_themselves(leaks):
    edge = leaks.edge
    leaks.unaddressed_source = False
    edge.plane.release_link("red")
    edge.router.run("sh", "-ec", "ip link del red; ip link add site type bridge")
    edge.network.link(edge.router, "red", edge.red, "eth0", None, "192.168.1.2/24")
    edge.router.ip("link set red master site")
    edge.plane.set_link(link_spec("site", "192.168.1.1/24", "RED"))
    wait_until(lambda: reaches(edge.red, "192.168.1.1"), "the VPN")
    with Tap(edge.red, peer="01:80:c2:00:00:0e") as tap:  # Linux gives these to the port
        assert leaks.seen(send=lambda packet, kind: tap.send(packet, ethertype=kind)) == []


@pytest.mark.parametrize("stacked", [False, True])
def test_the_hosts_address_does_not_open_a_link_that_is_let_go(leaks, stacked):
    edge = leaks.edge
    leaks.unaddressed_source = False
    edge.router.ip("address add 10.1.0.254/24 dev red")
    if stacked:
        edge.router.ip("link add other link red type macvlan")
    edge.plane.settle()
    edge.plane.release_link("red")
    edge.router.ip("link set red up")
    edge.plane.settle()
    assert leaks.seen() == []


@forwarder_planes
def test_a_link_that_leaves_and_returns_unseen_is_taken_afresh(edge):
    away = edge.network.namespace("away")
    edge.plane.process.send_signal(signal.SIGSTOP)
    edge.router.ip(f"link set red2 netns {away.name}")
    away.ip(f"link set red2 netns {edge.router.name}")
    edge.plane.process.send_signal(signal.SIGCONT)
    wait_until(lambda: reaches(edge.red, "192.168.3.2"), "red2 in RED")
    edge.plane.set_link(link_spec("red2", "192.168.3.1/24", "BLUE"))
    wait_until(lambda: reaches(edge.blue, "192.168.3.2"), "red2 in BLUE")
    assert faults(edge) == []


@forwarder_planes
def test_a_link_with_the_older_ingress_qdisc_joins_its_vrf(network, plane_name):
    edge = Edge(network, plane_name)
    edge.router.tc("qdisc add dev red ingress")
    edge.start()
    assert reaches(edge.red, "192.168.1.1", wait=30)
    assert faults(edge) == []
