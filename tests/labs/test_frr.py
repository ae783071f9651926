"""The labs with FRR in them. After each test the lab converges, and FRR has no complaint."""

import json
import os
import re
import signal

import pytest

from netns_lab import lifecycle, processes
from netns_lab.frr import daemons
from tests.support.frr_log import VERBOSE, complaints
from tests.support.two_vpns import FLOWS, SITE_1, SITE_2, two_vpns

CONNECTED_IN_W = "vrf W\n  redistribute connected\n"


def vtysh(lab, node, *commands):
    words = [word for each in commands for word in ("-c", each)]
    result = lab.run(node, *daemons.prefix(lab.instance, lab.instance.node(node)), "vtysh", *words)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def ask(lab, node, command):
    return json.loads(vtysh(lab, node, f"{command} json"))


def planes(lab):
    ours = [node.name for node in lab.instance.lab.routers if node.config]
    return {node: lab.show(node, "show sessions")["dataplane"] for node in ours}


def restart(lab, node, kill=False):
    lifecycle.restart(lab.instance, node, kill)


def flap(lab, first, second):
    """The only way between the PEs fails. Its return alone must bring the VPN routes back."""
    before = lab.bgp_history("pe1")
    lab.link(first, second, "down")
    lab.wait(lambda: SITE_2 not in lab.routes("pe1", "W"), "the VPN route to go")
    lab.link(first, second, "up")
    lab.wait_healthy()
    assert lab.bgp_history("pe1") == before


class Lab:
    """A subclass's tests share one running lab."""

    name: str
    bulk = 5_000_000
    excused = ()  # what one FRR says of another

    @pytest.fixture(scope="class")
    @classmethod
    def running(cls):
        with two_vpns(cls.name, VERBOSE) as lab:
            lab.judged = {node.name: 0 for node in lab.instance.lab.routers if node.frr}
            yield lab

    @pytest.fixture
    def lab(self, running):
        yield running
        running.wait_healthy()
        found = self.new_complaints(running)
        assert not found, "\n".join(found)

    def new_complaints(self, lab):
        found = []
        for node, start in lab.judged.items():
            log = lab.log(node)
            lab.judged[node] = len(log)
            found += [f"{node}: {line}" for line in complaints(log[start:])]
        return [line for line in found if not any(re.search(x, line) for x in self.excused)]

    def test_each_vpn_carries_its_own_traffic_both_ways(self, lab):
        assert "8 of 8 expectations held" in lab.command("check").stdout
        for source, target in FLOWS:
            lab.send_bulk(source, target, self.bulk)


@pytest.mark.guest
class TestFrrPe(Lab):
    name = "frr-pe"

    def test_each_side_pushes_the_label_that_the_other_gave(self, lab):
        assert planes(lab) == {"pe1": "kernel", "p1": "kernel"}
        ours = lab.show("pe1", "show mpls forwarding-table vrf V")["labels"][0]["label"]
        (theirs,) = (
            row["inLabel"]
            for row in ask(lab, "pe2", "show mpls table").values()
            if row["nexthops"][0].get("interface") == "V"
        )
        last = {x.probe.source: x.probe.hops[2].frame for x in lab.probe() if x.probe.answered}
        # The label, then the three bits that FRR's reserved one must not reach, and the S bit.
        assert int.from_bytes(last["v1"][14:17]) == theirs << 4 | 1
        assert int.from_bytes(last["v2"][14:17]) == ours << 4 | 1

    def test_a_withdrawal_by_either_side(self, lab):
        family = "configure", "router bgp 65000 vrf V", "address-family ipv4 unicast"
        vtysh(lab, "pe2", *family, "no redistribute connected")
        lab.replace("pe1", CONNECTED_IN_W, "vrf W\n")
        lab.wait(lambda: SITE_2 not in lab.routes("pe1", "V"), "FRR's withdrawal")
        lab.wait(lambda: SITE_1 not in ask(lab, "pe2", "show ip route vrf W"), "our withdrawal")
        assert SITE_2 in lab.routes("pe1", "W")
        assert SITE_1 in ask(lab, "pe2", "show ip route vrf V")
        vtysh(lab, "pe2", *family, "redistribute connected")
        lab.replace("pe1", "vrf W\n exit", f"{CONNECTED_IN_W} exit")

    def test_a_flap(self, lab):
        flap(lab, "p1", "pe2")

    @pytest.mark.parametrize("node", ["pe1", "p1", "pe2"])
    def test_a_restart(self, lab, node):
        restart(lab, node)


@pytest.mark.guest
class TestFrrCore(Lab):
    name = "frr-core"
    excused = (r"bad sequence .* Router-ID: 192\.0\.2\.2$",)  # p1's restart sets its numbers back

    def test_the_segment_has_one_designated_router_and_every_session_has_md5(self, lab):
        assert planes(lab) == {"pe1": "kernel", "pe2": "userspace"}
        (ours,) = lab.show("pe1", "show ip ospf interface Fa0/0")["interfaces"]
        assert (ours["authentication"], ours["adjacent"]) == ("message-digest", 2)
        assert ours["dr"] != ours["bdr"]
        for node in "p1", "p2":
            theirs = ask(lab, node, "show ip ospf interface eth0")["interfaces"]["eth0"]
            assert (theirs["drAddress"], theirs["bdrAddress"]) == (ours["dr"], ours["bdr"])
        for node in "pe1", "pe2":
            ldp = lab.show(node, "show mpls ldp neighbor")["neighbors"]
            bgp = lab.show(node, "show ip bgp vpnv4 all neighbors")["neighbors"]
            assert [each["md5"] for each in ldp + bgp] == [True] * 3

    def test_a_flap(self, lab):
        lab.link("p1", "pe2", "down")
        lab.wait_for_traffic(through="p2")
        lab.link("p1", "pe2", "up")

    def test_traffic_leaves_a_router_whose_ldp_dies_until_it_restarts(self, lab):
        os.kill(processes.running(lab.instance.record("p1", "ldpd")), signal.SIGTERM)
        lab.wait_for_traffic(through="p2")
        assert "192.0.2.2/32" in lab.routes("pe2")
        restart(lab, "p1")

    def test_a_restart_of_our_pe_on_the_segment(self, lab):
        restart(lab, "pe1", kill=True)


@pytest.mark.guest
class TestFrrIsis(Lab):
    name = "frr-isis"

    def test_the_way_to_the_far_pe_is_from_isis(self, lab):
        route = lab.routes("pe1")["192.0.2.3/32"]
        (label,) = lab.show("p1", "show mpls forwarding-table 192.0.2.3/32")["labels"]
        assert (route["kind"], route["next_hops"][0]["labels"]) == ("isis", [label["label"]])

    def test_a_flap(self, lab):
        flap(lab, "p1", "pe2")

    def test_a_restart(self, lab):
        restart(lab, "p1")


class TestFrrReflector(Lab):
    name = "frr-reflector"
    bulk = 20_000_000

    def test_a_withdrawal_by_either_side(self, lab):
        family = "configure", "router bgp 65001", "address-family ipv4 unicast"
        assert SITE_1 in ask(lab, "ce2", "show ip route")
        vtysh(lab, "ce1", *family, f"no network {SITE_1}")
        lab.wait(lambda: SITE_1 not in ask(lab, "ce2", "show ip route"), "the far CE to hear")
        assert SITE_1 in lab.routes("pe2", "W")
        vtysh(lab, "ce1", *family, f"network {SITE_1}")
        lab.replace("pe2", "  redistribute ospf 2\n", "")
        lab.wait(lambda: SITE_2 not in ask(lab, "ce1", "show ip route"), "the near CE to hear")
        lab.replace("pe2", "ipv4 vrf V\n", "ipv4 vrf V\n  redistribute ospf 2\n")

    def test_a_flap_of_a_ces_link(self, lab):
        lab.link("pe1", "ce1", "down")
        lab.wait(lambda: SITE_1 not in lab.routes("pe2", "V"), "the site's route to go")
        lab.link("pe1", "ce1", "up")

    @pytest.mark.parametrize(
        ("node", "kill"), [("rr", False), ("ce1", True), ("pe1", False), ("pe2", True)]
    )
    def test_a_restart(self, lab, node, kill):
        restart(lab, node, kill)

    def test_a_real_protocol_error_would_be_noticed(self, lab):
        lab.replace("pe1", "remote-as 65001", "remote-as 65009")
        lab.wait(lambda: "Bad Peer AS" in "".join(self.new_complaints(lab)), "FRR to complain")
        lab.replace("pe1", "remote-as 65009", "remote-as 65001")
        lab.wait_healthy()
        self.new_complaints(lab)
