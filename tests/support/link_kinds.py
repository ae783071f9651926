"""Joins two namespaces by each kind of device that a real core link may be."""

import contextlib
import fcntl
import os
import select
import struct
import threading

KINDS = ("macvlan", "vxlan", "bridge", "tap", "bridged veth")

_SET_INTERFACE, _SET_OFFLOAD = 0x400454CA, 0x400454D0
_TAP_WITH_OFFLOAD_HEADER, _CHECKSUM_AND_TSO = 0x5002, 0x03
_TUNNEL_ROOM = 100


def join(network, kind, a, a_device, b, b_device, mtu):
    """The devices are up, and have no addresses."""
    ends = (a, a_device), (b, b_device)
    if kind == "veth":
        network.link(a, a_device, b, b_device, mtu=mtu)
    elif kind == "tap":
        _Hypervisor(network, ends, mtu)
    elif kind == "bridged veth":
        _through_a_switch(network, ends, mtu)
    else:
        network.link(a, "under", b, "under", mtu=mtu + _TUNNEL_ROOM)
        for number, (namespace, device) in enumerate(ends, 1):
            _stack(kind, namespace, device, number)
            namespace.ip(f"link set {device} mtu {mtu} up")


def _stack(kind, namespace, device, number):
    namespace.run("sysctl", "-q", "net.ipv4.conf.under.arp_ignore=1")
    if kind == "macvlan":
        namespace.ip(f"link add {device} link under type macvlan mode bridge")
    elif kind == "vxlan":
        namespace.ip(f"address add 198.18.0.{number}/30 dev under")
        namespace.ip(f"link add {device} type vxlan id 7 dstport 4789 remote 198.18.0.{3 - number}")
    else:
        namespace.ip(f"link add {device} type {kind}")
        namespace.ip(f"link set under master {device}")


def _through_a_switch(network, ends, mtu):
    """As from a container: the switch's ports take no super-packet, like a wire."""
    switch = network.namespace("switch")
    switch.ip("link add name fabric up type bridge")
    for number, (namespace, device) in enumerate(ends):
        network.link(namespace, device, switch, f"port{number}", mtu=mtu)
        switch.ip(f"link set port{number} master fabric")
        switch.run("ethtool", "-K", f"port{number}", "tso", "off")


class _Hypervisor(threading.Thread):
    """Two TAP devices that offer offloads, as a virtual machine's card does."""

    def __init__(self, network, ends, mtu):
        super().__init__()
        self._taps = [self._open(*end, mtu) for end in ends]
        self._stopping = False
        network.callback(self._stop_relaying)
        self.start()

    def _open(self, namespace, device, mtu):
        with namespace.entered():
            tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        request = struct.pack("16sH22x", device.encode(), _TAP_WITH_OFFLOAD_HEADER)
        fcntl.ioctl(tap, _SET_INTERFACE, request)
        fcntl.ioctl(tap, _SET_OFFLOAD, _CHECKSUM_AND_TSO)
        namespace.ip(f"link set {device} mtu {mtu} txqlen 10000 up")
        return tap

    def run(self):
        while not self._stopping:
            for tap in select.select(self._taps, [], [], 0.1)[0]:
                other = self._taps[tap == self._taps[0]]
                with contextlib.suppress(OSError):  # no more for now, or the other end is down
                    for _ in range(64):
                        os.write(other, os.read(tap, 70000))

    def _stop_relaying(self):
        self._stopping = True
        self.join()
        for tap in self._taps:
            os.close(tap)
