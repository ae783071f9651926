"""Planes beside each other, and links that are no veth."""

import fcntl
import os
import select
import struct
import threading

import pytest

from tests.support.frames import assert_tcp_arrives
from tests.support.planes import CORE_MTU, FORWARDER_PLANES, Backbone, reaches

MIXES = [
    ("ebpf", "userspace", "ebpf", "userspace"),
    ("userspace", "ebpf", "ebpf", "ebpf"),
    pytest.param(("kernel", "userspace", "ebpf", "kernel"), marks=pytest.mark.guest),
]


def assert_tcp_both_ways(backbone, size):
    for one, two in (backbone.v1, backbone.v2), (backbone.w1, backbone.w2):
        assert_tcp_arrives(one.socket(), two.socket(), "10.2.0.1", size)
        assert_tcp_arrives(two.socket(), one.socket(), "10.1.0.1", size)


@pytest.mark.parametrize("planes", MIXES, ids="-".join)
def test_planes_mix(network, planes):
    backbone = Backbone(network, *planes)
    assert reaches(backbone.v1, "10.2.0.1", "-Mdo", "-s1472", wait=30)
    assert_tcp_both_ways(backbone, 8 << 20)


class Cable(threading.Thread):
    """Two TAP devices with no offloads, joined: only finished frames get across."""

    def __init__(self, network, *ends):
        super().__init__()
        self.longest = 0
        self._ends = [self._open(*end) for end in ends]
        self._stopping = False
        network.callback(self._cut)
        self.start()

    def _open(self, namespace, device):
        with namespace.entered():
            tap = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(tap, 0x400454CA, struct.pack("16sH22x", device.encode(), 0x1002))
        namespace.ip(f"link set {device} mtu {CORE_MTU} up")
        return tap

    def run(self):
        while not self._stopping:
            for end in select.select(self._ends, [], [], 0.1)[0]:
                frame = os.read(end, 70000)
                self.longest = max(self.longest, len(frame))
                os.write(self._ends[end == self._ends[0]], frame)

    def _cut(self):
        self._stopping = True
        self.join()
        for end in self._ends:
            os.close(end)


@pytest.mark.parametrize("plane_name", FORWARDER_PLANES, indirect=True)
@pytest.mark.parametrize("west, east", [("pe1", "p1"), ("p1", "p2")])
def test_tcp_crosses_a_link_that_is_no_veth(network, plane_name, west, east):
    backbone = Backbone(network, plane_name)
    getattr(backbone, west).ip("link delete east")
    cable = Cable(network, (getattr(backbone, west), "east"), (getattr(backbone, east), "west"))
    backbone.wait_for_traffic()
    assert_tcp_both_ways(backbone, 2 << 20)
    assert cable.longest == 14 + CORE_MTU
