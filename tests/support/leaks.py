"""Watches for a customer's packets in the global table of an `Edge`, and at the host's sockets."""

import contextlib
import fcntl
import socket
import struct

from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6

from tests.support.frames import Tap, datagram, mac, mark, udp_socket, waiting_datagrams
from tests.support.waiting import wait_until

_LAN, _LAN6, _HOST, _HOST6 = "172.16.3.2", "2001:db8::2", "172.16.1.1", "2001:db8::1"


def sysctl(namespace, name, *values):
    for value in values:
        with namespace.entered(), open(f"/proc/sys/net/{name}", "w") as file:
            file.write(str(value))


@contextlib.contextmanager
def open_tun(namespace, name):
    with namespace.entered(), open("/dev/net/tun", "r+b", buffering=0) as tunnel:
        fcntl.ioctl(tunnel, 0x400454CA, struct.pack("16sH22x", name.encode(), 0x1001))
        namespace.bring_up(name)
        yield tunnel


class Leaks(contextlib.ExitStack):
    """The host forwards both families, as one with containers does. `plain` is its LAN."""

    def __init__(self, edge):
        super().__init__()
        self.edge = edge
        self.unaddressed_source = True
        for name in "ipv4/ip_forward", "ipv6/conf/all/forwarding":
            sysctl(edge.router, name, 1)
        lan = f"lladdr {mac(edge.plain, 'eth0')} dev plain"
        script = f"""address add 172.16.3.1/24 dev plain
            address add {_HOST6}/64 dev plain nodad
            neighbour replace {_LAN} {lan}
            neighbour replace {_LAN6} {lan}"""
        edge.router.run("ip", "-batch", "-", input=script)
        self._lan = self.enter_context(Tap(edge.plain, peer=mac(edge.router, "plain")))
        self._host = self.enter_context(udp_socket(edge.router, port=9))
        self._host6 = self.enter_context(edge.router.socket(socket.AF_INET6, socket.SOCK_DGRAM))
        self._host6.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        self._host6.bind(("::", 9))
        self.reconnect()

    def reconnect(self):
        self._red = self.enter_context(Tap(self.edge.red, peer=mac(self.edge.router, "red")))

    def seen(self, send=None):
        """Where red's packets arrive. Linux routes a frame inside the call that sends it."""
        send = send or (lambda packet, kind: self._red.send(packet, ethertype=kind))
        four, six, zero = mark(), mark(), mark()
        for to in _LAN, _HOST, "172.16.3.1":
            send(datagram("10.1.0.1", to, four), 0x0800)
        for to in _LAN6, _HOST6:
            send(IPv6(src="2001:db8:1::1", dst=to) / UDP(sport=9, dport=9) / six, 0x86DD)
        if self.unaddressed_source:
            send(datagram("0.0.0.0", "255.255.255.255", zero), 0x0800)
        self._lan.send(datagram(_LAN, "172.16.3.1", fence := mark()))
        heard = []
        wait_until(lambda: heard.extend(waiting_datagrams(self._host)) or fence in heard, "a fence")
        found = {
            "host": four in heard,
            "host by IPv6": six in waiting_datagrams(self._host6),
            "host from 0.0.0.0": zero in heard,
            "lan": [f for f in self._lan.caught(four) if f[23] == socket.IPPROTO_UDP],
            "lan by IPv6": [f for f in self._lan.caught(six) if f[20] == socket.IPPROTO_UDP],
        }
        return [place for place, reached in found.items() if reached]
