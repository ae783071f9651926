"""The lab `basic` on each data plane: traffic, labels, isolation and failures."""

import re
import signal
import socket
import subprocess

import pytest
from scapy.utils import RawPcapWriter

from netns_lab.host import patience
from netns_lab.model import End
from tests.support.lab_tools import (
    answered,
    assert_expectations_hold,
    assert_tcp_reaches,
    editing,
    labels,
    open_socket,
    probe,
    routes,
    running_copy,
    send_frame,
)
from tests.support.labs import PLANES

SITE_1, SITE_2 = "10.1.0.0/16", "10.2.0.0/16"
PAIRS = [("v2", "v1", "w1"), ("w2", "w1", "v1")]


@pytest.fixture(scope="module", params=PLANES)
def lab(request):
    with running_copy("basic", request.param) as running:
        yield running


@pytest.fixture
def edit(lab):
    with editing(lab) as replace:
        yield replace


def test_every_expectation_holds(lab):
    assert_expectations_hold(lab)


@pytest.mark.parametrize(("source", "target", "stranger"), PAIRS)
def test_full_size_packets_with_df_reach_only_their_own_vpn(lab, source, target, stranger):
    raw = socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP
    with open_socket(lab, target, *raw) as right, open_socket(lab, stranger, *raw) as wrong:
        ping = lab.run(source, "ping", "-c1", "-w60", "-Mdo", "-s1472", "10.1.0.1")
        assert ping.returncode == 0, ping.stdout + ping.stderr
        assert len(right.recv(2000)) == 1500
        wrong.setblocking(False)
        with pytest.raises(BlockingIOError):
            wrong.recv(2000)


@pytest.mark.parametrize(("source", "target"), [pair[:2] for pair in PAIRS])
def test_20_mb_of_tcp_arrive_intact_with_offloads_on(lab, source, target):
    assert "tcp-segmentation-offload: on" in lab.run(source, "ethtool", "-k", "eth0").stdout
    assert_tcp_reaches(lab, source, target, 20_000_000)


def test_tshark_sees_the_label_stack_of_each_link(lab, tmp_path):
    hops = answered(lab, "v2", "10.1.0.1").hops
    with RawPcapWriter(str(tmp_path / "journey.pcap"), linktype=1) as capture:
        for hop in hops:
            capture.write(hop.frame)
    command = ["tshark", "-r", tmp_path / "journey.pcap", "-Tfields", "-empls.label"]
    stacks = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    depths = {
        f"{hop.sender}-{hop.receiver}": len(stack.replace(",", " ").split())
        for hop, stack in zip(hops, stacks, strict=True)
    }
    labelled = {"pe2-p2": 2, "p2-p1": 2, "p1-pe1": 1}
    assert depths == labelled | dict.fromkeys(("v2-ce2", "ce2-pe2", "pe1-ce1", "ce1-v1"), 0)


@pytest.mark.parametrize("node", ["p1", "p2"])
def test_p_routers_hold_no_customer_route(lab, node):
    assert "192.0.2.1/32" in routes(lab, node)
    assert not [each for each in routes(lab, node) if each.startswith(("10.", "172.16."))]
    kernel = lab.run(node, "ip", "-4", "route", "show", "table", "all").stdout
    assert "10.1.0.0" not in kernel and "10.2.0.0" not in kernel


def test_a_customer_reaches_no_provider_address_beyond_its_own_link(lab, edit):
    edit("ce1", "router bgp", "ip route 0.0.0.0 0.0.0.0 172.16.1.1\nrouter bgp")
    edit("pe1", "router bgp", "ip route 0.0.0.0 0.0.0.0 198.51.100.2\nrouter bgp")
    lab.wait(lambda: "0.0.0.0/0" in routes(lab, "pe1"), "the provider's default route")
    assert answered(lab, "v1", "172.16.1.1").receivers <= {"pe1"}
    for address in "192.0.2.1", "192.0.2.2", "192.0.2.4", "198.51.100.1", "203.0.113.1":
        sent = lab.wait(lambda a=address: (p := probe(lab, "v1", a)).hops[1:] and p, "pe1")
        assert [hop.receiver for hop in sent.hops] == ["ce1", "pe1"]
        assert not sent.receivers and not sent.answered
    for listener in ("192.0.2.1", 179), ("192.0.2.1", 711), ("172.16.1.1", 711):
        with open_socket(lab, "ce1") as client:
            client.settimeout(patience(1))
            assert client.connect_ex(listener), listener


def test_a_labelled_frame_from_a_ce_is_dropped(lab):
    """The frame that pe1 takes from the core is sent again by p1, and by a CE of the other VPN."""
    frame = next(x.frame for x in answered(lab, "v2", "10.1.0.1").hops if x.receiver == "pe1")
    with open_socket(lab, "v1", socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP) as witness:
        send_frame(lab, End("p1", "fa0-0"), frame[12:])
        assert witness.recv(2000).endswith(frame[-16:])
        send_frame(lab, End("ce3", "fa0-0"), frame[12:])
        marker = answered(lab, "v2", "10.1.0.1").mark
        assert witness.recv(2000).endswith(marker)


def customer_trace(lab):
    """Each hop's address, and how many labels it quotes."""
    command = "traceroute", "-n", "-e", "-q1", "-N1", "-m10", f"-w{patience(2)}", "10.1.0.1"
    lines = lab.run("v2", *command).stdout.splitlines()[1:]
    return [(line.split()[1], len(re.findall(r"L=\d+", line))) for line in lines]


def test_a_customer_s_traceroute_lists_each_p_router_with_its_labels(lab):
    hops = customer_trace(lab)
    assert hops[2:4] == [("198.51.100.9", 2), ("198.51.100.5", 2)]
    assert (len(hops), hops[-1]) == (7, ("10.1.0.1", 0))


def test_the_core_can_be_hidden(lab, edit):
    for node in "pe1", "pe2":
        edit(node, "ip vrf V\n", "no mpls ip propagate-ttl\nip vrf V\n")
    lab.wait(lambda: len(customer_trace(lab)) < 7, "a shorter path")
    addresses = [address for address, _ in customer_trace(lab)]
    assert addresses[-1] == "10.1.0.1"
    assert not [each for each in addresses if each == "*" or each.startswith("198.51.100.")]


def test_lsp_ping_follows_the_path_and_names_the_hop_where_it_breaks(lab, edit):
    def trace():
        return lab.show("pe2", "traceroute mpls ipv4 192.0.2.1/32")

    assert lab.show("pe2", "ping mpls ipv4 192.0.2.1/32 repeat 2")["received"] == 2
    whole = trace()
    assert ([hop["mark"] for hop in whole["hops"]], whole["broken_at"]) == (list("LL!"), None)
    assert whole["hops"][0]["labels"] == [labels(lab, "p1")[None, "192.0.2.1/32"]]
    edit("pe1", " tag-switching ip\n", "")
    lab.wait(lambda: (None, "192.0.2.1/32") not in labels(lab, "p1"), "the label to go")
    assert trace()["broken_at"] in ("198.51.100.5", "198.51.100.9")
    assert lab.show("pe2", "ping mpls ipv4 192.0.2.1/32 repeat 1 timeout 1")["received"] == 0


def test_a_withdrawn_prefix_takes_its_route_and_label_away(lab, edit):
    assert ("V", SITE_1) in labels(lab, "pe1")
    edit("ce1", " network 10.1.0.0 mask 255.255.0.0\n", "")
    lab.wait(lambda: SITE_1 not in routes(lab, "ce2"), "the withdrawal")
    lab.wait(lambda: ("V", SITE_1) not in labels(lab, "pe1"), "the label to go")
    assert SITE_1 not in routes(lab, "pe2", "V")
    assert answered(lab, "w2", "10.1.0.1").receivers == {"w1"}
    assert not probe(lab, "v2", "10.1.0.1").receivers


def wait_for_a_broken_core(lab):
    lab.wait(lambda: SITE_2 not in routes(lab, "pe1", "V"), "the VPN route to go")
    lab.wait(lambda: SITE_1 not in routes(lab, "ce4"), "the CE's route to go")
    lab.wait(lambda: (None, "192.0.2.1/32") not in labels(lab, "p2"), "the label to go")
    lab.command("check", status=1)


def test_a_failed_link_takes_routes_and_labels_away_until_it_returns(lab):
    assert (None, "192.0.2.1/32") in labels(lab, "p2")
    lab.command("link", "p1", "p2", "down")
    wait_for_a_broken_core(lab)
    lab.command("link", "p1", "p2", "up")
    lab.wait_healthy()


def test_a_stopped_daemon_takes_routes_and_labels_away_until_it_returns(lab):
    lab.signal("p1", signal.SIGTERM)
    wait_for_a_broken_core(lab)
    lab.wait(lambda: "p1: stopped" in lab.json("status")["missing"], "status to say so")
    lab.command("restart", "p1")
    lab.wait_healthy()


def test_a_killed_pe_comes_back(lab):
    lab.command("restart", "pe1", "--kill")
    lab.wait_healthy()
