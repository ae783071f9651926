"""One table's IP stack: the router's own namespace, or one made for a VRF."""

import contextlib
import fcntl
import os
import socket
import struct
from contextlib import AbstractContextManager

from forwarding.host.postures import OWN_ROUTED
from forwarding.host.sysctl import ARP_IGNORE, DISABLE_IPV6, PROXY_ARP, ROUTER, ROUTER_LINK, Sysctls
from forwarding.namespace import Namespace
from forwarding.netlink import links
from forwarding.netlink.channel import Netlink
from forwarding.netlink.wire import PROTOCOL

TUN_NAME = "tagswitch"
TUN_INDEX = 0x3FFFFFFF  # fixed, and far from the devices' own, which a VRF's links keep
TUN_MTU = 65535

_SET_INTERFACE, _SET_PERSISTENT = 0x400454CA, 0x400454CB
_SET_OFFLOAD, _SET_INDEX = 0x400454D0, 0x400454DA
_TUN_FLAGS = 0x0001 | 0x1000 | 0x4000  # IP packets, no packet information, an offload header
_CHECKSUM_AND_TSO = 0x01 | 0x02
_QUEUE = 2048
# A new namespace copies these from the host, where Kubernetes and others change them.
_PLAIN = {ARP_IGNORE: 0, PROXY_ARP: 0} | {
    f"ipv4/conf/{{}}/{name}": 0
    for name in (
        *("accept_local", "accept_source_route", "route_localnet", "bc_forwarding"),
        *("arp_filter", "arp_announce", "arp_accept", "proxy_arp_pvlan", "src_valid_mark"),
    )
}


class Stack:
    """The kernel routes here, answers ARP and ICMP, and holds the daemon's sockets.

    What needs labels is routed to a TUN device, whose other end the forwarder holds.
    """

    def __init__(self, netlink: Netlink, namespace: Namespace | None = None) -> None:
        self.netlink = netlink
        self.namespace = namespace
        self._tun: int | None = None

    @classmethod
    def isolated(cls) -> "Stack":
        namespace = Namespace()
        with namespace.entered():
            sysctls = Sysctls()
            sysctls.set_all({"ipv4/ip_forward": 1, **ROUTER})
            for device in "all", "default":
                sysctls.set_all(_PLAIN | ROUTER_LINK, device)
            sysctls.set_all({DISABLE_IPV6: 1}, "default")
            sysctls.set_all(ROUTER_LINK, "lo")
            netlink = Netlink()
        netlink.do(links.change_link(links.LOOPBACK_INDEX, on=links.UP))
        return cls(netlink, namespace)

    def close(self) -> None:
        self.drop_tun()
        if self.namespace:
            self.netlink.close()
            self.namespace.close()

    def entered(self) -> AbstractContextManager[None]:
        return self.namespace.entered() if self.namespace else contextlib.nullcontext()

    def open_socket(self, kind: int, protocol: int = 0) -> socket.socket:
        with self.entered():
            sock = socket.socket(socket.AF_INET, kind, protocol)
        sock.setblocking(False)
        return sock

    def forwarder_ends(self) -> list[int]:
        """New descriptors: the TUN device, and a raw socket to send ICMP errors from."""
        if self._tun is None:
            self._tun = self._open_tun()
        return [os.dup(self._tun), self.open_socket(socket.SOCK_RAW, socket.IPPROTO_RAW).detach()]

    def raise_tun(self) -> None:
        # The forwarder alone knows how much room the labels leave, so the kernel passes all.
        settings = {"mtu": TUN_MTU, "txqlen": _QUEUE, "group": PROTOCOL, "master": 0}
        self.netlink.do(links.change_link(TUN_INDEX, on=links.UP, **settings))

    @property
    def has_tun(self) -> bool:
        return self._tun is not None

    def drop_tun(self) -> None:
        """The next `forwarder_ends` makes another."""
        if self._tun is not None:
            os.close(self._tun)
            self._tun = None

    def _open_tun(self) -> int:
        with self.entered():
            tun = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        try:
            fcntl.ioctl(tun, _SET_INDEX, struct.pack("I", TUN_INDEX))
            fcntl.ioctl(tun, _SET_INTERFACE, struct.pack("16sH22x", TUN_NAME.encode(), _TUN_FLAGS))
            fcntl.ioctl(tun, _SET_OFFLOAD, _CHECKSUM_AND_TSO)
            if not self.namespace:
                Sysctls().set_all(OWN_ROUTED.settings, TUN_NAME)
            self.raise_tun()
            # Else closing it deletes it, and the kernel takes a while over each of a thousand.
            fcntl.ioctl(tun, _SET_PERSISTENT, 1)
        except OSError:
            os.close(tun)
            raise
        return tun
