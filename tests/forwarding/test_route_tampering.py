"""Other programs' routes in the place of ours, what they do to ours, and what the audit sees."""

import contextlib
import json
import signal
import socket

import pytest
from pyroute2.netlink.rtnl import RTMGRP_IPV4_ROUTE

from forwarding.netlink.routes import MAIN_TABLE, NEW_ROUTE, Path, read_route, way_through
from forwarding.netlink.wire import messages
from forwarding.plane import GLOBAL, Forward, Lookup, NextHop
from protocols.ip import parse_address, parse_prefix
from tests.support.frames import datagram, label_values, mark
from tests.support.planes import Edge, leg, routes, via, wait_for_links
from tests.support.waiting import wait_until

kernel_plane = pytest.mark.parametrize(
    "plane_name", [pytest.param("kernel", marks=pytest.mark.guest)], indirect=True
)
OURS, BIRD = ("211", "172.16.1.2"), ("bird", "172.16.3.2")
THEIRS = "via 172.16.3.2 metric 10 proto bird"
WARNING = "another program"


def held(edge, prefix, table="main"):
    """Each route's owner and gateway, in the order in which Linux tries them."""
    found = json.loads(edge.router.ip(f"-json -details route show table {table} {prefix}"))
    return [(each["protocol"], each.get("gateway")) for each in found]


def expect(edge, prefix, *wanted, table="main"):
    wait_until(lambda: held(edge, prefix, table) == list(wanted), f"{prefix} to be {wanted}")


def install(edge, prefix, gateway="172.16.1.2"):
    edge.plane.set_routes(GLOBAL, routes({prefix: gateway and via("north", gateway)}))


def batch(edge, lines):
    edge.router.run("ip", "-batch", "-", input="".join(f"{line}\n" for line in lines))


def test_a_route_at_our_metric_is_spared_whenever_it_came(shared_edge):
    edge = shared_edge
    for number, verb in enumerate(["add", "append", "prepend", "replace", "change"]):
        prefix = f"10.50.{number}.0/24"
        if verb != "add":
            install(edge, prefix)
        edge.router.ip(f"route {verb} {prefix} {THEIRS}")
        install(edge, prefix)
        expect(edge, prefix, OURS, BIRD)
        install(edge, prefix, "172.16.1.3")
        assert held(edge, prefix) == [("211", "172.16.1.3"), BIRD]
        assert edge.plane.audit_host() == []
        install(edge, prefix, None)
        assert held(edge, prefix) == [BIRD]
        assert edge.plane.seen_routes()[parse_prefix(prefix)].protocol == "bird"


def test_a_shared_route_changes_without_a_gap(shared_edge):
    edge, prefix = shared_edge, "10.51.0.0/24"
    edge.router.ip(f"route add {prefix} {THEIRS}")
    install(edge, prefix)
    with edge.router.entered():
        listener = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
    with listener:
        listener.bind((0, RTMGRP_IPV4_ROUTE))
        install(edge, prefix, "172.16.1.3")
        ours, counts = 1, []
        with contextlib.suppress(BlockingIOError):
            while True:
                [(kind, _, _, body)] = messages(listener.recv(4096))
                route = read_route(body)
                assert route.protocol == 211
                assert route.metric <= 10
                counts.append(ours := ours + (1 if kind == NEW_ROUTE else -1))
    assert min(counts) == counts[-1] == 1


def test_a_route_from_before_the_start_outlasts_the_stop(network, plane_name):
    edge = Edge(network, plane_name)
    edge.router.ip("address add 172.16.3.1/24 dev plain")
    edge.router.ip("link set plain up")
    edge.router.ip("route add default via 172.16.3.9 metric 10 proto bird")
    edge.start()
    assert held(edge, "default") == [("211", "172.16.3.2"), ("bird", "172.16.3.9")]
    edge.plane.stop()
    assert held(edge, "default") == [("bird", "172.16.3.9")]


def test_what_is_done_under_our_mark_is_undone(shared_edge):
    edge, prefix = shared_edge, "10.52.0.0/24"
    install(edge, prefix)
    for command in [
        f"delete {prefix}",
        f"replace {prefix} via 172.16.3.2 metric 10",
        f"replace blackhole {prefix} metric 10",
        f"prepend {prefix} via 172.16.3.2 metric 10",
        f"append {prefix} via 172.16.3.2 metric 10",
        f"add {prefix} via 172.16.3.2",
        f"add {prefix} via 172.16.3.2 metric 99",
        f"add {prefix} tos 0x10 via 172.16.3.2 metric 10",
    ]:
        edge.router.ip(f"route {command} proto 211")
        expect(edge, prefix, OURS)
    edge.router.ip("route add 10.52.1.0/24 via 172.16.3.2 metric 10 proto 211")
    expect(edge, "10.52.1.0/24")
    assert edge.plane.audit_host() == []


def test_a_burst_is_one_warning_and_a_lost_link_none(edge):
    prefixes = [f"10.53.{n}.0/24" for n in range(100)]
    edge.plane.set_routes(GLOBAL, routes(dict.fromkeys(prefixes, via("north", "172.16.1.2"))))
    edge.router.ip("link delete south")
    wait_for_links(edge.plane, "south", up=False)
    assert WARNING not in edge.plane.log()
    edge.plane.process.send_signal(signal.SIGSTOP)
    batch(edge, (f"route delete {prefix}" for prefix in prefixes))
    edge.plane.process.send_signal(signal.SIGCONT)
    expect(edge, "root 10.53.0.0/16", *[OURS] * len(prefixes))
    [line] = [line for line in edge.plane.log().splitlines() if WARNING in line]
    assert "deleted 10.53.0.0/24 in the main table" in line


@pytest.mark.parametrize("plane_name", ["userspace"], indirect=True)
def test_what_happened_while_notifications_were_lost_is_undone(edge):
    for number in 0, 1:
        install(edge, f"10.54.{number}.0/24")
    edge.plane.process.send_signal(signal.SIGSTOP)
    batch(edge, (f"route add blackhole 11.{n >> 8}.{n & 255}.0/24 table 9" for n in range(20_000)))
    edge.router.ip(f"route replace 10.54.0.0/24 {THEIRS}")
    edge.router.ip("route append 10.54.1.0/24 via 172.16.3.2 metric 10 proto 211")
    edge.router.ip("route add 10.54.2.0/24 via 172.16.3.2 proto 211")
    edge.plane.process.send_signal(signal.SIGCONT)
    expect(edge, "root 10.54.0.0/16", OURS, BIRD, OURS)
    assert "notifications were lost" in edge.plane.log()


@kernel_plane
def test_a_vrfs_table_and_the_labels_are_mended_too(edge, taps):
    def labels():
        return edge.router.ip("-M route")

    [ours] = json.loads(edge.router.ip("-json route show vrf RED 10.2.0.0/16"))
    table = json.loads(edge.router.ip("-json link show RED"))[0]["ifindex"]
    theirs = f"via 192.168.3.2 metric {ours['metric']} proto bird"
    edge.router.ip(f"route replace 10.2.0.0/16 vrf RED {theirs}")
    expect(edge, "10.2.0.0/16", OURS, ("bird", "192.168.3.2"), table=table)
    edge.plane.set_routes("RED", routes({"10.2.0.0/16": Forward(edge.core, 501)}))
    red, north = taps(edge, "red", "north")
    red.send(datagram("10.1.0.1", "10.2.0.1", payload := mark()))
    assert label_values(north.catch(payload)) == [100, 501]
    edge.plane.set_routes("RED", routes({"10.2.0.0/16": None}))
    assert held(edge, "10.2.0.0/16", table) == [("bird", "192.168.3.2")]

    edge.router.ip("-M route add 41 via inet 172.16.1.2")
    before = labels()
    for command in "replace 30 as 301", "change 20 proto 211", "add 40 proto 211":
        edge.router.ip(f"-M route {command} via inet 172.16.1.2")
        wait_until(lambda: labels() == before, f"'{command}' to be undone")


def test_the_audit_names_a_route_that_differs_in_any_part(shared_edge):
    """The plane does not hear what goes through its own socket, so that stays wrong."""
    edge, prefix = shared_edge, parse_prefix("10.55.0.0/24")
    north, south = leg("north", "172.16.1.2"), leg("south", "172.16.2.2")
    both = Forward(NextHop((north, south)))
    for vrf, right, wrongs in [
        (GLOBAL, both, [(north,), (north, leg("south", "172.16.2.3")), ()]),
        ("RED", via("red", "192.168.1.2"), [(leg("red2", "192.168.1.2"),), (leg("red", None),)]),
    ]:
        edge.plane.set_routes(vrf, {prefix: right})
        complaint = f"the kernel's table {vrf or 'main'} has the wrong entry for 10.55.0.0/24"
        for legs in wrongs:
            wrong = Forward(NextHop(legs))
            edge.plane.set_routes(vrf, routes({"10.55.1.0/24": wrong}))
            edge.plane.write_routes(vrf, {prefix: wrong})
            assert complaint in edge.plane.audit_host()
        edge.plane.write_routes(vrf, {prefix: right})
        assert edge.plane.audit_host() == []


def test_the_audit_names_a_wrong_source_or_option(shared_edge):
    edge, prefix = shared_edge, parse_prefix("10.56.0.0/24")
    install(edge, "10.56.0.0/24")
    path = Path(edge.plane.seen_links()["north"].index, parse_address("172.16.1.2"))
    for wrong in {"source": parse_address("172.17.0.1")}, {"mss": 500}:
        edge.plane.write_ways({prefix: way_through([path], **wrong)}, MAIN_TABLE)
        [complaint] = edge.plane.audit_host()
        assert complaint == "the kernel's table main has the wrong entry for 10.56.0.0/24"
    edge.plane.write_ways({prefix: way_through([path])}, MAIN_TABLE)
    assert edge.plane.audit_host() == []


def test_the_audit_names_a_wrong_label(shared_edge):
    edge, right = shared_edge, via("south", "172.16.2.2", 300)
    edge.plane.set_labels({70: right})
    for wrong in via("south", "172.16.2.2", 301), via("south", "172.16.2.3", 300), Lookup("RED"):
        edge.plane.set_labels({71: wrong})
        edge.plane.write_labels({70: wrong})
        assert any(each.endswith("wrong entry for 70") for each in edge.plane.audit_host())
    edge.plane.write_labels({70: right})
    assert edge.plane.audit_host() == []


def test_the_audit_names_a_route_with_the_wrong_vpn_label(edge):
    edge.plane.write_routes("RED", routes({"10.2.0.0/16": Forward(edge.core, 600)}))
    holder = "kernel" if edge.plane_name == "kernel" else "forwarder"
    complaint = f"the {holder}'s table RED has the wrong entry for 10.2.0.0/16"
    assert complaint in edge.plane.audit_host()
