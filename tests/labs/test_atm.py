"""The labs atm, atm-mixed and atm-merge."""

import random
import socket
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP

from protocols.atm import aal5
from protocols.atm.cells import Header, Vc
from protocols.mpls import stack
from protocols.mpls.stack import StackEntry
from tests.support.captures import tshark
from tests.support.lab_tools import answered, open_socket, running_copy
from tests.support.wan import arrives_intact, capturing, edited

PE1 = "192.0.2.1/32"
TAGCTL = Path(sys.executable).with_name("tagctl")


def vcs(lab, node):
    return lab.show(node, "show atm vc")["vcs"]


def bindings(lab, node, prefix, role):
    found = lab.show(node, f"show tag-switching atm-tdp bindings {prefix}")["bindings"]
    return [each for each in found if (each["role"], each["state"]) == (role, "active")]


def drops(lab, node):
    return lab.show(node, "show atm interface")["ports"][0]["drops"]


def reassembly_errors(lab, node):
    return {kind: n for kind, n in drops(lab, node).items() if kind.endswith("_error")}


def cells_on_the_wire(path):
    rows = tshark(path, "udp.port==2684", "ip.src", "udp.payload")
    return [(source, bytes.fromhex(payload)) for source, payload in rows]


@pytest.mark.parametrize(
    ("name", "plane"),
    [
        ("atm", "ebpf"),
        ("atm-mixed", "userspace"),
        ("atm-mixed", "ebpf"),
        ("atm-merge", "userspace"),
        pytest.param("atm", "kernel", marks=pytest.mark.guest),
    ],
)
def test_each_vpn_gets_its_own_pings_and_tcp(name, plane):
    with running_copy(name, plane) as lab:
        assert lab.show("pe1", "show sessions")["dataplane"] == plane
        assert lab.json("check")["held"]
        size = 100_000 if plane == "kernel" else 1_000_000 if name == "atm" else 10_000_000
        assert arrives_intact(lab, "v2", "v1", size) and arrives_intact(lab, "w1", "w2", size)
        if name == "atm-mixed":
            hops = [hop for hop in answered(lab, "v2", "10.1.0.1").hops if hop.sender[0] == "p"]
            tops = [(bool(x.vc), StackEntry.decode(x.frame, 14).label > 0) for x in hops[:3]]
            assert tops == [(False, True), (True, False), (True, False)]


class TestFigure7:
    @pytest.fixture(scope="class")
    @classmethod
    def lab(cls):
        with running_copy("atm", "userspace") as running:
            yield running

    def test_pings_and_tcp_cross_switches_that_reassemble_none_of_it(self, lab):
        assert lab.json("check")["held"]
        assert arrives_intact(lab, "v2", "v1", 2_000_000)
        for node in "p1", "p2":
            tagged = [each for each in vcs(lab, node) if each["type"] == "TVC"]
            assert sum(x["cells_in"] for x in tagged if x["switched_to"]) > 2_000_000 / 48
            assert not any(x["frames_reassembled"] for x in tagged)
            labels = lab.show(node, "show mpls forwarding-table")["labels"]
            assert not any(each["packets"] for each in labels)

    def test_only_the_vc_changes_and_the_egress_gets_both_labels(self, lab):
        hops = [hop for hop in answered(lab, "v2", "10.1.0.1").hops if hop.vc]
        assert [hop.vc.vpi for hop in hops] == [1, 2, 1]
        (frame,) = {hop.frame[14:] for hop in hops}
        (top, vpn), packet = stack.decode(frame)
        assert (top.label, top.ttl, packet[8]) == (0, 60, 62) and 100 <= vpn.label <= 199
        (own,) = bindings(lab, "pe2", PE1, "headend")
        assert (own["hop_count"], own["out"]["vci"]) == (3, hops[0].vc.vci)

    def test_traceroute_counts_the_switches(self, lab):
        output = lab.run("v2", "traceroute", "-ne", "-q1", "-N1", "-w20", "10.1.0.1").stdout
        hops = [line.split()[1] for line in output.splitlines()[1:]]
        assert hops[2:] == [*["198.51.100.10"] * 2, "172.16.1.1", "172.16.1.2", "10.1.0.1"]
        assert lab.show("pe2", f"ping mpls ipv4 {PE1}")["received"] == 5

    def test_tshark_and_decode_read_a_capture(self, lab, tmp_path):
        frames, raw = tmp_path / "frames.pcap", tmp_path / "raw.pcap"
        with capturing(lab, frames, "pe2", "p2"), capturing(lab, raw, "pe2", "p2", "--raw"):
            lab.show("pe2", "clear tag-switching tdp neighbor *")
            lab.wait(lambda: bindings(lab, "pe2", PE1, "headend"), "the VC")
            vc = answered(lab, "v2", "10.1.0.1").hops[2].vc
            lab.wait(lambda: tshark(frames, "ospf", "atm.vci"), "a hello")
        control = tshark(frames, "ospf || tcp.port==711 || udp.port==711", "atm.vpi", "atm.vci")
        assert {tuple(row) for row in control} == {("0", "32")}
        *_, (vpi, vci, labels) = tshark(frames, "icmp.type==8", "atm.vpi", "atm.vci", "mpls.label")
        assert (int(vpi), int(vci)) == vc and labels.startswith("0,1")
        assert not tshark(frames, "_ws.malformed && !(tcp.port==711)", "frame.number")
        cells = [cell for _, cell in cells_on_the_wire(raw)]
        assert {len(cell) for cell in cells} == {53}
        assert any(x.startswith(bytes.fromhex("000002007f aaaa030000000800")) for x in cells)
        for path in frames, raw:
            text = subprocess.run([TAGCTL, "decode", path], capture_output=True, text=True).stdout
            assert "ATM_TAG_RANGE 1/33-65535" in text and f"{PE1} VC {vc} hops 3" in text

    def test_bad_cells_cost_their_own_frames_and_none_reaches_the_other_vpn(self, lab):
        """Cells are put on the wire to pe1 as if p1 had sent them."""
        hop = answered(lab, "v2", "10.1.0.1").hops[4]
        labels, other = hop.frame[14:22], answered(lab, "w2", "10.1.0.1").hops[4].frame[14:22]
        texts = [random.Random(number).randbytes(200) for number in range(9)]
        packet = IP(src="10.2.0.1", dst="10.1.0.1") / UDP(sport=9, dport=9, chksum=0)
        frames = [aal5.segment(hop.vc, labels + bytes(packet / text)) for text in texts]
        del frames[0][2]
        del frames[1][-1]
        frames[3][0] = frames[3][0].replace(labels, other)
        frames[4][1] = frames[4][1][:3] + b"\xff" + frames[4][1][4:]
        frames[5][1:3] = frames[5][2:0:-1]
        frames[6].insert(2, frames[2][1])
        frames[7].insert(2, Header(Vc(7, 777)).encode() + bytes(48))
        frames[7].insert(3, b"no cell")
        frames[8].append(frames[8][0])
        udp, before = (socket.AF_INET, socket.SOCK_DGRAM), Counter(drops(lab, "pe1"))
        with (
            open_socket(lab, "v1", *udp) as right,
            open_socket(lab, "w1", *udp) as wrong,
            open_socket(lab, "p1", socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDP) as wire,
        ):
            right.bind(("", 9))
            wrong.bind(("", 9))
            stranger = [(1234, cell) for cell in aal5.segment(hop.vc, other + bytes(packet / "x"))]
            for port, cell in stranger + [(2684, cell) for frame in frames for cell in frame]:
                datagram = UDP(sport=port, dport=2684, chksum=0) / cell
                wire.sendto(bytes(datagram), ("169.254.1.1", 0))
            assert [right.recv(999) for _ in range(3)] == [texts[2], texts[7], texts[8]]
            lab.wait(lambda: not lab.show("pe1", "show atm int")["ports"][0]["cells_held"], "time")
            for sock in right, wrong:
                sock.setblocking(False)
                with pytest.raises(BlockingIOError):
                    sock.recv(999)
        counted = Counter(drops(lab, "pe1")) - before
        assert counted["crc_error"] == 3 and counted["length_error"] == 3
        assert counted["hec_error"] == counted["not_whole_cells"] == 1
        assert counted["unknown_vc"] == 1 and counted["foreign_sender"] == len(stranger)

    def test_requests_wait_while_the_vcis_are_used_up(self, lab):
        def capability(node):
            return lab.show(node, "show mpls atm-ldp capability")["links"][:1]

        narrow = "tag-switching atm vpi 1 vci-range 33-36\n tag-switching ip"
        hosts_only = "mpls ldp label allocate global host-routes\nrouter ospf"
        with edited(lab, "p2", "tag-switching ip", narrow):
            lab.wait(lambda: any(x["peer_out_of_vcs"] for x in capability("pe2")), "the limit")
            (link,) = capability("pe2")
            assert link["negotiated"] == [{"vpi": 1, "lower": 33, "upper": 36}]
            with edited(lab, "pe2", "router ospf", hosts_only):
                lab.wait(lambda: not capability("pe2")[0]["peer_out_of_vcs"], "resources")
                assert answered(lab, "v2", "10.1.0.1").hops[2].vc.vci <= 36

    def test_a_cut_link_withdraws_the_vcs_until_it_returns(self, lab):
        lab.wait(lambda: bindings(lab, "p2", PE1, "transit"), "the VC")
        lab.command("link", "pe1", "p1", "down")
        lab.wait(lambda: not bindings(lab, "pe2", PE1, "headend"), "the withdrawal")
        lab.wait(lambda: not bindings(lab, "p2", PE1, "transit"), "the switch to forget")
        assert (
            lab.show("p1", "show atm interface ATM0/0")["ports"][0]["reason"] == "w-at0-0 is down"
        )
        lab.command("link", "pe1", "p1", "up")
        assert answered(lab, "v2", "10.1.0.1").receivers == {"v1"}

    def test_a_killed_switch_comes_back(self, lab):
        lab.command("restart", "p2", "--kill")
        assert answered(lab, "w2", "10.1.0.1").receivers == {"w1"}

    def test_the_commands_print_text(self, lab):
        for command, line in (
            ("show atm vc interface ATM0.1", "0     32  PVC   both  SNAP"),
            ("show atm interface", "UNI header, cells per datagram: 1"),
            ("show tag atm-tdp bindings", "(3 hops) Active"),
            ("show tag atm-tdp capability", "1/33-65535"),
            ("show mpls forwarding-table", "VC 1/"),
        ):
            words = [TAGCTL, "--socket", lab.instance.socket("pe2"), *command.split()]
            assert line in subprocess.run(words, capture_output=True, text=True).stdout


def test_pes_that_send_at_once_never_interleave_with_merge_or_without(tmp_path):
    def vcs_to_pe1():
        probes = [answered(lab, source, "10.1.0.1") for source in ("v2", "w3")]
        return {probe.hops[2].vc for probe in probes}

    def send_at_once():
        before = reassembly_errors(lab, "pe1")
        with ThreadPoolExecutor() as pool:
            pairs = ("v2", "v1"), ("w3", "w1"), ("v1", "v3")
            assert all(pool.map(lambda pair: arrives_intact(lab, *pair, 4_000_000), pairs))
        assert reassembly_errors(lab, "pe1") == before

    with running_copy("atm-merge", "ebpf") as lab:
        assert lab.json("check")["held"]
        assert len(vcs_to_pe1()) == 1
        send_at_once()
        assert not any(x["frames_reassembled"] for x in vcs(lab, "p1") if x["switched_to"])
        with edited(lab, "p1", "tag-switching atm vc-merge", ""):
            lab.wait(lambda: len(vcs_to_pe1()) == 2, "a VC for each")
            send_at_once()
        # Between loopbacks too, TDP keeps to the control VC.
        with capturing(lab, path := tmp_path / "tdp.pcap", "pe1", "p1"):
            lab.show("pe1", "clear tag-switching tdp neighbor *")
            answered(lab, "v2", "10.1.0.1")
        assert {vci for (vci,) in tshark(path, "tcp.port==711", "atm.vci")} == {"32"}
