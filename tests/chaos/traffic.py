"""Customers send marked packets all over, and a watch is kept wherever they must not arrive."""

import contextlib
import re
import socket
import threading
from collections import Counter

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from scapy.utils6 import in6_mactoifaceid

from netns_lab.host import patience
from netns_lab.model import HOST_DEVICE, End
from tests.chaos import management
from tests.chaos.network import EDGES, HOSTS, loopback
from tests.support.frames import waiting_datagrams
from tests.support.lab_tools import open_socket

_PORT, _INTERVAL = 7000, 0.01
_EVERY_PROTOCOL = socket.htons(0x0003)
_MARK = re.compile(rb"<([vw][12] from \S+ to \S+)>")


def _frames(lab, host):
    """Sent to the PE's MAC address whether or not it answers ARP, as a CE with a cache does."""
    site, far = int(host[1]), 3 - int(host[1])
    pe = f"pe{site}"
    ends = End(host, HOST_DEVICE), End(pe, host[0])
    own_mac, pe_mac = (lab.instance.lab.mac(end).hex(":") for end in ends)
    own4, own6 = f"10.{site}.0.1", f"fd00:{site}::1"
    lan4, lan6 = management.gateways(pe)
    host4, host6 = management.host_addresses(pe)
    ipv4 = f"10.{far}.0.1", f"10.{site}.0.254", lan4, host4, *map(loopback, EDGES)
    ipv6 = f"fd00:{far}::1", lan6, host6, f"fe80::{in6_mactoifaceid(pe_mac).lower()}"
    packets = [(pe_mac, IP(src=own4, dst=each)) for each in ipv4]
    packets += [(pe_mac, IPv6(src=own6, dst=each)) for each in ipv6]
    # These are delivered without a route, and a DHCP client's without a check of its source.
    packets += [("ff:ff:ff:ff:ff:ff", IP(src=x, dst="255.255.255.255")) for x in (own4, "0.0.0.0")]
    packets += [("01:00:5e:00:00:01", IP(src=own4, dst="224.0.0.1"))]
    packets += [("33:33:00:00:00:01", IPv6(src=own6, dst="ff02::1"))]
    for mac, packet in packets:
        mark = f"<{host} from {packet.src} to {packet.dst}>".encode()
        yield bytes(Ether(src=own_mac, dst=mac) / packet / UDP(sport=_PORT, dport=_PORT) / mark)


class MarkedTraffic(contextlib.ExitStack):
    def __init__(self, lab):
        super().__init__()
        self.counts = Counter()  # "sent" and "delivered"
        self.broadcasts_may_pass = False  # to a host's sockets; they are counted
        self._lab = lab
        self._leaks = Counter()
        self._frames = {host: list(_frames(lab, host)) for host in HOSTS}
        self._wires = {node: self._tap(node) for node in [*HOSTS, management.LAN]}
        self._listeners = {node: self._listen(node) for node in [*HOSTS, *EDGES]}
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()
        self.callback(self._thread.join)
        self.callback(self._done.set)

    def assert_no_leak(self):
        assert self._thread.is_alive(), "the watch has ended"
        leaks = sorted(dict(self._leaks).items())
        assert not leaks, "packets left their VPN:" + "".join(f"\n  {n} of {x}" for x, n in leaks)

    def _tap(self, node):
        kind = socket.AF_PACKET, socket.SOCK_RAW, _EVERY_PROTOCOL
        return self.enter_context(open_socket(self._lab, node, *kind))

    def _listen(self, node):
        sock = self.enter_context(open_socket(self._lab, node, socket.AF_INET6, socket.SOCK_DGRAM))
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sock.bind(("::", _PORT))
        return sock

    def _run(self):
        while not self._done.wait(patience(_INTERVAL)):
            for host, frames in self._frames.items():
                with contextlib.suppress(OSError):  # the PE's end is down
                    for frame in frames:
                        self._wires[host].sendto(frame, (HOST_DEVICE, 0))
                        self.counts["sent"] += 1
            self._watch()

    def _watch(self):
        for node, wire in self._wires.items():
            for mark in _marks(wire):
                if node == management.LAN or mark[0] != node[0]:
                    self._leaks[f"{mark} reached {node}"] += 1
        for node, listener in self._listeners.items():
            for mark in _marks(listener):
                if node in EDGES and self.broadcasts_may_pass and mark.endswith("255.255"):
                    self.counts["broadcasts heard"] += 1
                elif node in EDGES:
                    self._leaks[f"{mark} reached a socket of {node}'s host"] += 1
                elif mark[0] == node[0] and mark[1] != node[1]:
                    self.counts["delivered"] += 1


def _marks(sock):
    """Those that an ICMP error quotes count too."""
    return [mark.decode() for data in waiting_datagrams(sock) for mark in _MARK.findall(data)]
