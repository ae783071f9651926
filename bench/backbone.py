"""A PE between its customers and a diamond core, whose far end announces the VPN routes.

customers -- pe -- near -- far      the path by `near` is the cheaper
              `-- spare ---'
"""

import contextlib
import json
import socket
import struct
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from bench.load import ASN
from forwarding.sockets import set_buffers
from netns_lab.host import patience
from protocols.bgp import update
from protocols.bgp.attributes import Attributes
from protocols.bgp.communities import parse_rd, parse_route_target
from protocols.bgp.families import VPNV4, vpn_key, with_label
from protocols.ip import checksum, make_prefix, parse_address
from protocols.mpls import stack
from tests.support.frr import Frr
from tests.support.network import Network
from tests.support.routers import Daemon
from tests.support.speaker import Speaker
from tests.support.waiting import wait_until

LIMIT = 120  # seconds
PE, FAR = "192.0.2.1", "192.0.2.4"
_LOOPBACKS = {"pe": PE, "near": "192.0.2.2", "spare": "192.0.2.3", "far": FAR}
_LINKS = [("pe", "near"), ("near", "far"), ("pe", "spare"), ("spare", "far")]
_PE_MAC = bytes.fromhex("020000000001")
_FIRST_HOST, _FIRST_LABEL, _PER_UPDATE = 10 << 24, 10_000, 100


class Backbone:
    """Route number N leads to host 10.0.0.0 + 16 N, with a label of its own."""

    def __init__(self, network: Network, folder: Path, vrfs: int) -> None:
        self._network, self._folder, self._vrfs = network, folder, range(vrfs)
        self.bfd = False
        self.spare_cost = 5
        self.core: dict[str, Daemon] = {}
        self.nodes = {name: network.namespace(name) for name in _LOOPBACKS}
        customers = network.namespace("customers")
        for a, b in _LINKS:
            network.link(self.nodes[a], b, self.nodes[b], a, mtu=1600)
        far_end = f"address {_PE_MAC.hex(':')} netns {self.nodes['pe'].name}"
        batch = "".join(
            f"link add c{n} index {n + 5000} up type veth peer name c{n} {far_end}\n"
            for n in self._vrfs
        )
        customers.run("sysctl", "-q", "net.ipv6.conf.default.disable_ipv6=1")
        customers.run("ip", "-batch", "-", input=batch)
        self._sender = network.enter_context(customers.socket(socket.AF_PACKET, socket.SOCK_RAW))
        labelled = socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(stack.ETHERTYPE)
        self.tap = network.enter_context(self.nodes["far"].socket(*labelled))
        set_buffers(self.tap, 16 << 20)
        self.tap.setblocking(False)

    def start_core(self, dataplane: str = "auto") -> None:
        for name in "near", "spare", "far":
            daemon = Daemon(self.nodes[name], "p", self._config(name), self._folder, dataplane)
            self.core[name] = daemon.wait_ready()

    def start_pe(self, dataplane: str) -> Daemon:
        lines = [f"router bgp {ASN}", f"neighbor {FAR} remote-as {ASN}"]
        lines += [f"neighbor {FAR} update-source Loopback0"]
        lines += ["address-family vpnv4", f"neighbor {FAR} activate"]
        for n in self._vrfs:
            lines += [f"ip vrf V{n}", f"rd 1:{n}", f"route-target both {ASN}:{n}"]
            lines += [f"interface c{n}", f"ip vrf forwarding V{n}"]
            lines += ["ip address 172.16.0.1 255.255.255.0"]
        config = self._config("pe") + "\n".join(lines)
        return Daemon(self.nodes["pe"], "pe", config, self._folder, dataplane).wait_ready()

    def start_frr_pe(self) -> Frr:
        pe = self.nodes["pe"]
        for each in "add V0 up type vrf table 10", "set c0 master V0 up":
            pe.ip(f"link {each}")
        pe.ip("address add 172.16.0.1/24 dev c0")
        pe.run("sysctl", "-q", "net.mpls.platform_labels=100000")
        lines = ["interface lo", f"ip address {PE}/32"]
        for device, address, cost in self._ports("pe"):
            pe.run("sysctl", "-q", f"net.mpls.conf.{device}.input=1")
            lines += [f"interface {device}", f"ip address {address}/24", f"ip ospf cost {cost}"]
            lines += ["ip ospf network point-to-point"]
        config = _FRR.format(interfaces="\n".join(lines), pe=PE, far=FAR, asn=ASN)
        return Frr(pe, config, ("ospfd", "ldpd", "bgpd"), self._folder / "frr")

    def connect(self) -> Speaker:
        def routed() -> bool:
            return bool(json.loads(self.nodes["far"].ip(f"-json route show {PE}")))

        wait_until(routed, "a route to the PE", 180)
        speaker = Speaker(self.nodes["far"], FAR, PE, ASN)
        self._network.callback(speaker.close)
        return speaker

    def send(self, route: int, vrf: int = 0) -> None:
        addresses = struct.pack("!II", parse_address("172.16.0.2"), _FIRST_HOST + 16 * route + 1)
        header = bytearray(b"\x45\0\0\x1c\0\0\0\0\x40\x11\0\0" + addresses)
        header[10:12] = checksum(bytes(header)).to_bytes(2)
        ethernet = _PE_MAC + b"\2\0\0\0\0\2\x08\0"
        with contextlib.suppress(OSError):  # the PE has not brought its end up yet
            self._sender.sendto(ethernet + header + b"\0\x09\0\x09\0\x08\0\0", (f"c{vrf}", 0))

    def arrivals(self) -> list[int]:
        """The routes whose packets have come since the last call. Each must bear its own label."""
        routes = []
        with contextlib.suppress(BlockingIOError):
            while True:
                (entry, *_), packet = stack.decode(self.tap.recv(100))
                if packet[16] != _FIRST_HOST >> 24:
                    continue  # the routers' own
                routes.append((int.from_bytes(packet[16:20]) - _FIRST_HOST) // 16)
                if entry.label != _FIRST_LABEL + routes[-1]:
                    raise AssertionError(f"route {routes[-1]} came with label {entry.label}")
        return routes

    def await_forwarding(self, routes: Sequence[int], own_vrfs: bool = False) -> None:
        missing = set(routes)

        def forwarding() -> bool:
            for route in missing:
                self.send(route, route if own_vrfs else 0)
            missing.difference_update(self.arrivals())
            return not missing

        deadline = time.monotonic() + LIMIT
        while not forwarding():
            if time.monotonic() > deadline:
                raise TimeoutError(f"{len(missing)} routes do not forward after {LIMIT} s")
            time.sleep(patience(0.05))

    def _config(self, name: str) -> str:
        lines = ["interface Loopback0", f"ip address {_LOOPBACKS[name]} 255.255.255.255"]
        for device, address, cost in self._ports(name):
            lines += [f"interface {device}", f"ip address {address} 255.255.255.0", "mpls ip"]
            lines += ["ip ospf network point-to-point", f"ip ospf cost {cost}"]
            lines += ["bfd interval 100 min_rx 100 multiplier 3", "ip ospf bfd"] * self.bfd
        return "\n".join([*lines, "router ospf 1", "network 192.0.0.0 0.255.255.255 area 0", ""])

    def _ports(self, name: str) -> Iterator[tuple[str, str, int]]:
        for number, (a, b) in enumerate(_LINKS):
            if name in (a, b):
                cost = self.spare_cost if "spare" in (a, b) else 1
                yield (b if name == a else a), f"192.168.{number}.{1 if name == a else 2}", cost


@contextlib.contextmanager
def backbone(vrfs: int = 1) -> Iterator[Backbone]:
    with tempfile.TemporaryDirectory() as folder, Network() as network:
        Path(folder).chmod(0o755)  # FRR has a user of its own
        yield Backbone(network, Path(folder), vrfs)


def announcements(routes: Sequence[int], vrf: int = 0) -> bytes:
    rd, target = parse_rd(f"2:{vrf}"), parse_route_target(f"{ASN}:{vrf}")
    model = Attributes(next_hop=parse_address(FAR), local_pref=100, extended_communities=(target,))
    nlris = [
        with_label(vpn_key(rd, make_prefix(_FIRST_HOST + 16 * n, 28)), _FIRST_LABEL + n)
        for n in routes
    ]
    return b"".join(
        message
        for at in range(0, len(nlris), _PER_UPDATE)
        for message in update.announce(VPNV4, model._replace(med=at), nlris[at : at + _PER_UPDATE])
    )


_FRR = """
{interfaces}
router ospf
 ospf router-id {pe}
 network 192.0.0.0/8 area 0
exit
mpls ldp
 router-id {pe}
 address-family ipv4
  discovery transport-address {pe}
  interface near
  interface spare
  exit
 exit-address-family
exit
router bgp {asn}
 bgp router-id {pe}
 neighbor {far} remote-as {asn}
 neighbor {far} update-source lo
 address-family ipv4 vpn
  neighbor {far} activate
router bgp {asn} vrf V0
 address-family ipv4 unicast
  rd vpn export 1:0
  rt vpn both {asn}:0
  import vpn
"""
