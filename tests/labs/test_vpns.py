"""A lab for each kind of VPN: its own expectations, and what they cannot say."""

import shutil
import signal
import socket

import pytest

from netns_lab import labfile
from netns_lab.model import End
from protocols.mpls import stack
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
from tests.support.labs import PLANES, running_lab

PINGS = socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP


def bgp(lab, node, scope=""):
    return lab.show(node, f"show ip bgp {scope}")["routes"]


def best(lab, node, prefix, scope=""):
    return next((x for x in bgp(lab, node, scope) if x["prefix"] == prefix and x["best"]), None)


def neighbor(lab, node, address):
    return lab.show(node, f"show ip bgp vpnv4 all neighbors {address}")["neighbors"][0]


def stacks(sent):
    """The labels on each link, by the node that it leads to."""
    found = {hop.receiver: stack.in_frame(hop.frame)[0] for hop in sent.hops}
    return {node: [each.label for each in entries] for node, entries in found.items() if entries}


def relabelled(hop, label):
    """A frame with one label, from its ethertype on, under another."""
    (entry,), packet = stack.in_frame(hop.frame)
    return hop.frame[12:14] + stack.encode([entry._replace(label=label)]) + packet


def assert_shut_out(lab, end, frame, source, target, address):
    """The frame does not reach the target before a ping that is sent after it."""
    with open_socket(lab, target, *PINGS) as witness:
        send_frame(lab, end, frame)
        answered(lab, source, address)
        assert not witness.recv(2000).endswith(frame[-16:])


@pytest.mark.parametrize("plane", PLANES)
def test_hub_and_spoke(plane):
    with running_copy("hub-spoke", plane) as lab:
        assert_expectations_hold(lab)
        assert_tcp_reaches(lab, "spoke1", "spoke2")
        lab.command("link", "pe3", "hub", "down")
        assert not probe(lab, "spoke1", "10.2.0.1").receivers


def test_extranet():
    with running_copy("extranet") as lab:
        assert_expectations_hold(lab)
        assert_tcp_reaches(lab, "a", "partner")
        marks = best(lab, "pe2", "10.9.0.0/16", "vpnv4 vrf PARTNER")["extended_communities"]
        assert sorted(marks) == ["RT:65000:32", "RT:65000:500", "SoO:65000:9"]
        with editing(lab) as edit:
            edit("pe1", " import map NO-PARTNER\n", "")
            answered(lab, "c", "10.9.0.1")


@pytest.mark.parametrize("plane", ["ebpf", "userspace"])
def test_firewall(plane):
    with running_copy("firewall", plane) as lab:
        assert_expectations_hold(lab)
        assert_tcp_reaches(lab, "b", "d")
        assert probe(lab, "b", "10.1.0.2").hops[-1].receiver == "ce2"
        lab.run("ce2", "nft", "flush", "ruleset").check_returncode()
        assert answered(lab, "b", "10.1.0.2").receivers == {"private"}


@pytest.mark.guest
def test_firewall_on_the_kernel_plane(tmp_path):
    """User-mode Linux has no nftables for routed packets, so a routing rule stands in at ce2."""
    copy = shutil.copytree(labfile.shipped()["firewall"].parent, tmp_path / "firewall")
    (copy / "ce2.nft").write_text("")
    with running_lab(copy, "kernel") as lab:
        assert answered(lab, "b", "10.1.0.2").receivers == {"private"}
        rule = "ip rule add iif fa0-1 to 10.1.0.2 prohibit"
        lab.run("ce2", *rule.split()).check_returncode()
        assert_expectations_hold(lab)


def test_confederation():
    with running_copy("confederation") as lab:
        assert_expectations_hold(lab)
        assert_tcp_reaches(lab, "b", "a1")
        inside, outside = (best(lab, node, "10.1.0.0/16") for node in ("ce-a2", "ce-b"))
        assert (inside["as_path"], inside["communities"]) == ("(65000 64512)", ["no-export"])
        assert outside["as_path"] == "65000 64601"
        # It has crossed the provider as a plain AS, which is no loop within the confederation.
        assert best(lab, "ce-a2", "10.9.0.0/16")["as_path"] == "(65000 64512) 65000 64602"
        assert best(lab, "pe1", "10.1.0.0/16", "vpnv4 vrf A-EXTERNAL")["communities"] == ["64602:1"]
        with editing(lab) as edit:
            edit("ce-a1", "set community 64602:1 ", "set community ")
            lab.wait(lambda: "10.1.0.0/16" not in routes(lab, "ce-b"), "the withdrawal")
            assert not probe(lab, "b", "10.1.0.1").receivers
            assert answered(lab, "a2", "10.1.0.1").receivers == {"a1"}


def test_dual_homed():
    def echoed():
        heard = bgp(lab, "ce2", "neighbors 172.16.2.1 routes")
        return "10.1.0.0/16" in {each["prefix"] for each in heard}

    with running_copy("dual-homed") as lab:
        assert_expectations_hold(lab)
        assert best(lab, "pe2", "10.1.0.0/16", "vpnv4 vrf V")["imported_from"] == "65000:1"
        assert not echoed()
        with editing(lab) as edit:
            edit("pe2", "  neighbor 172.16.2.2 soo 65000:100\n", "")
            lab.wait(echoed, "the site's own route, once nothing stops it")
        for lost, other, target in ("pe1", "pe2", "h1"), ("pe2", "pe1", "h2"):
            cables = [other, "pe3", lost.replace("pe", "ce")]
            for far in cables:
                lab.command("link", lost, far, "down")
            lab.signal(lost, signal.SIGKILL)
            sent = answered(lab, "h3", f"10.{target[1]}.0.1")
            assert other in [hop.receiver for hop in sent.hops] and sent.receivers == {target}
            assert_tcp_reaches(lab, "h3", target)
            for far in cables:
                lab.command("link", lost, far, "up")
            lab.command("restart", lost)
            lab.wait_healthy()


def test_pe_ce_protocols():
    with running_copy("pe-ce-protocols") as lab:
        assert_expectations_hold(lab)
        assert_tcp_reaches(lab, "static", "ospf")
        assert_tcp_reaches(lab, "rip", "bgp2")


@pytest.mark.parametrize("plane", PLANES)
def test_internet(plane):
    with running_copy("internet", plane) as lab:
        assert_expectations_hold(lab)
        for source in "abc":
            assert_tcp_reaches(lab, source, "web", 1 << 20)
        paths = {each["prefix"]: each["as_path"] for each in bgp(lab, "isp")}
        assert paths == {"203.0.113.0/24": "", "198.18.2.0/24": "64500", "198.18.3.0/24": "64500"}
        with editing(lab) as edit:
            lines = "route-map D permit 10\n set extcommunity rt 64500:4\nrouter bgp 64496\n"
            lines += (
                " neighbor 172.16.1.1 route-map D out\n neighbor 172.16.1.1 send-community both\n"
            )
            edit("isp", "ip route 198", f"{lines}ip route 198")
            lab.wait(lambda: best(lab, "pe2", "203.0.113.0/24")["extended_communities"], "a target")
            assert routes(lab, "pe2", "D") == {"198.18.4.0/24"}


def test_reflectors():
    def rds(node):
        return {each["rd"] for each in bgp(lab, node, "vpnv4 all")}

    with running_copy("reflectors") as lab:
        assert_expectations_hold(lab)
        assert_tcp_reaches(lab, "w2", "w1")
        assert (rds("rr1"), rds("rr2")) == ({"65000:1"}, {"65000:2", "65000:3"})
        assert (rds("pe2"), rds("pe3")) == ({"65000:1", "65000:3"}, {"65000:2"})
        unwanted = "route target not imported"
        assert unwanted not in neighbor(lab, "pe2", "192.0.2.12")["denied"]
        assert unwanted in neighbor(lab, "pe3", "192.0.2.12")["denied"]


@pytest.mark.parametrize("plane", PLANES)
def test_inter_as(plane):
    with running_copy("inter-as", plane) as lab:
        assert_expectations_hold(lab)
        for vpn in "bc":
            assert_tcp_reaches(lab, f"{vpn}1", f"{vpn}2", 1 << 20)
        swapped, whole = (answered(lab, each, "10.2.0.1") for each in ("b1", "c1"))
        own = {node: labels(lab, node) for node in ("asbr1", "asbr2", "pe2")}
        b, c = stacks(swapped), stacks(whole)
        assert [b[node] for node in own] == [
            [own["asbr1"][None, "10.2.0.0/16"]],
            [own["asbr2"][None, "10.2.0.0/16"]],
            [own["pe2"]["B", "10.2.0.0/16"]],
        ]
        assert [len(each) for each in c.values()] == [3, 2, 2, 1]
        assert {each[-1] for each in c.values()} == {own["pe2"]["C", "10.2.0.0/16"]}
        frame = next(hop.frame for hop in swapped.hops if hop.receiver == "asbr1")
        assert_shut_out(lab, End("rogue", "fa0-0"), frame[12:], "b1", "b2", "10.2.0.1")


@pytest.mark.parametrize("plane", ["ebpf", "userspace"])
def test_carrier(plane):
    with running_copy("carrier", plane) as lab:
        assert_expectations_hold(lab)
        assert_tcp_reaches(lab, "user1", "user2")
        assert not [each for each in routes(lab, "pe1", "ISP") if each.startswith("10.")]
        hop = next(x for x in answered(lab, "user1", "10.2.0.1").hops if x.receiver == "pe1")
        with open_socket(lab, "user2", *PINGS) as witness:
            send_frame(lab, End("ce1", "fa0-0"), hop.frame[12:])
            assert witness.recv(2000).endswith(hop.frame[-16:])
        assert_shut_out(lab, End("ce3", "fa0-0"), hop.frame[12:], "user1", "user2", "10.2.0.1")
        transport = relabelled(hop, labels(lab, "pe1")[None, "192.0.2.2/32"])
        assert_shut_out(lab, End("ce1", "fa0-0"), transport, "user1", "user2", "10.2.0.1")
        refused = lab.show("pe1", "show dataplane")["drops"]["label_not_granted"]
        assert refused == 2
