"""The lab ppp."""

import pytest

from tests.support.captures import tshark
from tests.support.lab_tools import answered, running_copy
from tests.support.labs import PLANES
from tests.support.wan import arrives_intact, capturing, edited


def link(lab, node, interface):
    return lab.show(node, f"show ppp interface {interface}")


def assert_carries_each_vpn(lab, size):
    assert lab.json("check")["held"]
    assert lab.run("v2", "ping", "-c1", "-w60", "-Mdo", "-s1472", "10.1.0.1").returncode == 0
    assert arrives_intact(lab, "v2", "v1", size) and arrives_intact(lab, "w1", "w2", size)
    assert link(lab, "p1", "Se0/1")["received"]["mpls"] > size / 1500
    assert link(lab, "pe1", "Se1/0")["peer_name"] == "ce1"


@pytest.mark.parametrize("plane", PLANES[1:])
def test_each_vpn_gets_its_own_pings_and_tcp(plane):
    with running_copy("ppp", plane) as lab:
        assert lab.show("pe1", "show sessions")["dataplane"] == plane
        assert_carries_each_vpn(lab, 500_000 if plane == "kernel" else 10_000_000)


class TestOnUserspace:
    @pytest.fixture(scope="class")
    @classmethod
    def lab(cls):
        with running_copy("ppp", "userspace") as running:
            yield running

    def test_each_vpn_gets_its_own_pings_and_tcp(self, lab):
        assert_carries_each_vpn(lab, 10_000_000)

    def test_tshark_sees_labels_only_after_mplscp(self, lab, tmp_path):
        lab.command("link", "p1", "p2", "down")
        lab.wait(lambda: link(lab, "p1", "Se0/1")["reason"] == "w-se0-1 is down", "the wire")
        with capturing(lab, path := tmp_path / "ppp.pcap", "p1:Serial0/1", "p2"):
            lab.command("link", "p1", "p2", "up")
            answered(lab, "v2", "10.1.0.1")
        order = [protocol for (protocol,) in tshark(path, "ppp", "ppp.protocol")]
        assert order[0] == "0xc021" and "0x8281" not in order[order.index("0x0281") :]
        assert len(tshark(path, "mplscp && ppp.code==2", "frame.number")) == 2
        assert ["198.51.100.5"] in tshark(path, "ipcp", "ipcp.opt.ip_address")
        assert all("," in row[0] for row in tshark(path, "icmp.type==8", "mpls.label"))
        assert not tshark(path, "_ws.malformed && !(tcp.port==711)", "frame.number")

    def test_a_peer_that_rejects_mplscp_still_gets_ip(self, lab):
        with edited(lab, "pe1", " tag-switching ip\n", ""):
            lab.wait(lambda: "rejects" in (link(lab, "p1", "Se0/0")["reason"] or ""), "rejection")
            before = link(lab, "p1", "Se0/0")
            assert answered(lab, "pe2", "192.0.2.1").receivers == {"pe1"}
            after = link(lab, "p1", "Se0/0")
            assert (after["ipcp"], after["mplscp"]) == ("Open", "Stopped")
            assert after["sent"]["mpls"] == before["sent"]["mpls"]
            assert lab.run("v2", "ping", "-c1", "-W0.5", "10.1.0.1").returncode
        assert answered(lab, "v2", "10.1.0.1").receivers == {"v1"}

    def test_a_customer_with_the_wrong_password_stays_out(self, lab):
        with edited(lab, "ce1", "lab-only", "guessed"):
            lab.command("restart", "ce1")
            lab.wait(lambda: "CHAP" in (link(lab, "pe1", "Se1/0")["reason"] or ""), "the refusal")
            assert link(lab, "pe1", "Se1/0")["ipcp"] == "Starting"
            assert lab.run("ce1", "ping", "-c1", "-W0.5", "172.16.1.1").returncode
        assert answered(lab, "v1", "172.16.1.1").receivers <= {"pe1"}
        assert "lab-only" not in str(lab.show("pe1", "show running-config"))

    def test_an_ethernet_is_captured_too(self, lab, tmp_path):
        with capturing(lab, path := tmp_path / "ethernet.pcap", "w2", "ce4"):
            answered(lab, "w2", "10.2.0.254")
        assert ["10.2.0.254"] in tshark(path, "eth && icmp.type==8", "ip.dst")
        refusal = lab.command("capture", "w2", "p1", "-w", tmp_path / "none", status=2)
        assert "no link joins w2 and p1" in refusal.stderr
        full = lab.command("capture", "w2", "ce4", "-w", "/dev/full", status=1).stderr
        assert "No space left" in full and "Traceback" not in full
