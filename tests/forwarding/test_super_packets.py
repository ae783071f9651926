"""On `ebpf`, super-packets take their labels in the kernel, and leave as sound frames."""

import fcntl
import json
import os
import socket

import pytest
from scapy.utils import wrpcap

from tests.support.frames import Tap, assert_tcp_arrives, label_values, udp_socket
from tests.support.link_kinds import KINDS, join
from tests.support.network import Network
from tests.support.plane_host import RemotePlane
from tests.support.planes import CORE_MTU, Backbone, configure, link_spec, reaches, wait_for_links
from tests.support.waiting import wait_until

SIZE = 4 << 20
UDP_SEGMENT, GET_NAMESPACE = 103, 0x894C
LOW, OWN = (1, 1024), (40, 50000)


@pytest.fixture(scope="module")
def core():
    with Network() as network:
        yield Backbone(network, "ebpf")


def limits(namespace, device):
    [link] = json.loads(namespace.ip(f"-json -details link show {device}"))
    return link["gso_max_segs"], link["gso_max_size"]


def set_limits(namespace, device, segments, size):
    namespace.ip(f"link set {device} gso_max_segs {segments} gso_max_size {size}")


def slow_octets(backbone):
    """What the forwarders have switched, and what pe1's was given to label."""
    rows = [row for plane in backbone.planes.values() for row in plane.call(("_ask", "traffic"))]
    with backbone.planes["pe1"].open_socket("V", socket.SOCK_DGRAM) as sock:
        vrf = fcntl.ioctl(sock, GET_NAMESPACE)
    try:
        enter = ["nsenter", f"--net=/proc/self/fd/{vrf}"]
        shown = backbone.pe1.run(
            *enter, "ip", "-json", "-s", "link", "show", "tagswitch", pass_fds=[vrf]
        )
    finally:
        os.close(vrf)
    return sum(row[2] for row in rows) + json.loads(shown.stdout)[0]["stats64"]["tx"]["bytes"]


def assert_tcp_stays_in_the_kernel(backbone, address="10.2.0.1"):
    before = slow_octets(backbone)
    assert_tcp_arrives(backbone.v1.socket(), backbone.v2.socket(), address, SIZE)
    assert slow_octets(backbone) - before < SIZE / 100


def mean_size(backbone):
    """Of the frames that reach p1 with bulk TCP."""
    before = backbone.planes["p1"].label_traffic()[102]
    assert_tcp_stays_in_the_kernel(backbone)
    after = backbone.planes["p1"].label_traffic()[102]
    return (after.octets - before.octets) / (after.packets - before.packets)


def test_tcp_stays_in_the_kernel_towards_each_kind_of_link(network):
    backbone = Backbone(network, "ebpf")
    for kind in KINDS:
        backbone.pe1.run("ip", "link", "delete", "under", check=False)
        for name, device in ("pe1", "east"), ("p1", "west"):
            getattr(backbone, name).run("ip", "link", "delete", device, check=False)
            wait_for_links(backbone.planes[name], device, up=False)
        join(network, kind, backbone.pe1, "east", backbone.p1, "west", CORE_MTU)
        backbone.wait_for_traffic()
        assert CORE_MTU / 2 < mean_size(backbone) <= CORE_MTU, kind
        assert backbone.planes["pe1"].audit_host() == [], kind


def test_tshark_finds_each_segment_sound(core, tmp_path):
    core.pe1.run("ethtool", "-K", "east", "tx", "off")  # so that checksums are finished
    try:
        with Tap(core.p1, "west") as tap:
            assert_tcp_arrives(core.v1.socket(), core.v2.socket(), "10.2.0.1", 200_000)
            frames = [frame for frame in tap.caught() if len(frame) > 200]
    finally:
        core.pe1.run("ethtool", "-K", "east", "tx", "on")
    assert len(frames) >= 200_000 // 1448
    assert max(map(len, frames)) == 14 + CORE_MTU
    assert {tuple(label_values(frame)) for frame in frames} == {(102, 1002)}
    wrpcap(str(tmp_path / "core.pcap"), frames, linktype=1)
    checks = ["-o", "ip.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE", "-T", "fields"]
    fields = ["-e", "ip.checksum.status", "-e", "tcp.checksum.status"]
    shown = core.p1.run("tshark", "-r", tmp_path / "core.pcap", *checks, *fields).stdout
    assert shown.splitlines() == ["1\t1"] * len(frames)


def test_what_gro_has_joined_is_cut_again(core):
    core.v1.run("ethtool", "-K", "eth0", "tso", "off")
    core.pe1.run("ethtool", "-K", "v", "gro", "on")
    try:
        with Tap(core.pe1, "v") as tap:
            assert mean_size(core) <= CORE_MTU
            assert max(map(len, tap.caught())) > 2 * CORE_MTU
    finally:
        core.pe1.run("ethtool", "-K", "v", "gro", "off")
        core.v1.run("ethtool", "-K", "eth0", "tso", "on")


def test_a_udp_super_packet_stays_in_the_kernel(core):
    data, before = bytes(range(251)) * 120, slow_octets(core)
    pieces = [data[at : at + 1400] for at in range(0, len(data), 1400)]
    with udp_socket(core.v1) as sender, udp_socket(core.v2, "10.2.0.1") as receiver:
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1400)
        sender.sendto(data, receiver.getsockname())
        assert [receiver.recv(70000) for _ in pieces] == pieces
    assert slow_octets(core) - before < 1400


def test_a_customers_own_tunnel_stays_in_the_kernel(core):
    for site, here, there in (core.v1, 1, 2), (core.v2, 2, 1):
        ends = f"local 10.{here}.0.1 remote 10.{there}.0.1"
        site.ip(f"link add name overlay mtu 1450 up type vxlan id 5 dstport 4789 {ends}")
        site.ip(f"address add 10.9.0.{here}/24 dev overlay")
    assert_tcp_stays_in_the_kernel(core, "10.9.0.2")


def test_a_virtual_machines_super_packets_are_cut_too(network):
    """Linux does not count the segments of those that come from a TAP device."""
    backbone = Backbone(network, "ebpf")
    backbone.pe1.ip("link delete v")
    join(network, "tap", backbone.pe1, "v", backbone.v1, "eth0", 1500)
    backbone.v1.ip("address add 192.168.1.2/24 dev eth0")
    backbone.v1.ip("route add default via 192.168.1.1")
    backbone.wait_for_traffic()
    with Tap(backbone.p1, "west") as tap:
        assert_tcp_stays_in_the_kernel(backbone)
        assert max(map(len, tap.caught())) == 14 + CORE_MTU


def test_only_a_veth_takes_them_whole_and_only_when_asked(network):
    backbone = Backbone(network, "ebpf")
    assert mean_size(backbone) <= CORE_MTU
    backbone.p1.ip("link delete east")
    join(network, "macvlan", backbone.p1, "east", backbone.p2, "west", CORE_MTU)
    for name in "pe1", "p1":
        backbone.planes[name].call(("__setattr__", "whole_super_packets", True))
    wait_until(lambda: limits(backbone.pe1, "east") != LOW, "the veth to have its limits back")
    backbone.wait_for_traffic()
    with Tap(backbone.p2, "west") as tap:
        assert mean_size(backbone) > CORE_MTU
        assert max(map(len, tap.caught())) == 14 + CORE_MTU
    assert all(plane.drops() == {} for plane in backbone.planes.values())


def test_limits_that_someone_raises_are_lowered_again(core):
    set_limits(core.pe1, "east", 65535, 65536)
    wait_until(lambda: limits(core.pe1, "east") == LOW, "the limits to be lowered")
    assert "someone raised the GSO limits of east" in core.planes["pe1"].log()
    assert mean_size(core) <= CORE_MTU


def test_a_killed_daemons_program_goes_on_cutting(network):
    backbone = Backbone(network, "ebpf")
    backbone.planes["pe1"].kill()
    with Tap(backbone.p1, "west") as tap:
        assert_tcp_arrives(backbone.v1.socket(), backbone.v2.socket(), "10.2.0.1", SIZE)
        assert max(map(len, tap.caught())) == 14 + CORE_MTU


@pytest.mark.parametrize("ending", ["no mpls", "release", "stop", "kill"])
def test_the_limits_are_given_back(network, ending):
    router = network.namespace("p")
    network.link(router, "east", network.namespace("far"), "west")
    if ending != "kill":  # after which only the usual ones are known
        set_limits(router, "east", *OWN)
    found, plane = limits(router, "east"), RemotePlane(router, "ebpf")
    spec = link_spec("east", "172.16.1.1/24", mpls=True)
    configure(plane, spec)
    assert limits(router, "east") == LOW
    if ending == "kill":
        plane.kill()
        plane = RemotePlane(router, "ebpf")
        configure(plane, spec)
    if ending == "no mpls":
        configure(plane, link_spec("east", "172.16.1.1/24"))
    elif ending == "release":
        plane.release_link("east")
    else:
        plane.stop()
    assert limits(router, "east") == found


@pytest.mark.guest
def test_linuxs_own_label_switching_takes_the_segments(network):
    backbone = Backbone(network, "ebpf", "kernel", "kernel", "kernel")
    assert reaches(backbone.v1, "10.2.0.1", wait=30)
    with Tap(backbone.p1, "west") as tap:
        assert_tcp_arrives(backbone.v1.socket(), backbone.v2.socket(), "10.2.0.1", 1 << 20)
        assert max(map(len, tap.caught())) == 14 + CORE_MTU
