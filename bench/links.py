"""TCP across each real kind of core link, beside plain IP routing that must segment there too.

sender -- west ==core== east -- receiver
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from bench.report import Row, beside, held_to
from bench.traffic import SERVER, tcp_rate
from tests.support.link_kinds import KINDS, join
from tests.support.network import Namespace, Network
from tests.support.planes import reaches
from tests.support.routers import Daemon
from tests.support.waiting import wait_until

_MTU = 1600
_SECONDS = 2
_TARGET = 0.8
_TITLES = {"vxlan": "VXLAN", "tap": "TAP"}
_CONFIG = """
ip vrf V
 rd 1:1
 route-target both 1:1
interface Loopback0
 ip address 192.0.2.{here} 255.255.255.255
interface core
 ip address 192.168.0.{here} 255.255.255.0
 ip ospf network point-to-point
 mpls ip
interface site
 ip vrf forwarding V
 ip address 10.{here}.0.2 255.255.255.0
router ospf 1
 network 192.0.0.0 0.255.255.255 area 0
router bgp 1
 neighbor 192.0.2.{there} remote-as 1
 neighbor 192.0.2.{there} update-source Loopback0
 address-family vpnv4
  neighbor 192.0.2.{there} activate
 address-family ipv4 vrf V
  redistribute connected
"""


def real_links(repeats: int) -> Iterator[Row]:
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as folder, Network() as network:
            paths = [_Path(network, kind), _Path(network, kind)]
            paths[0].start_vpn(Path(folder))
            paths[1].route_plainly()
            if kind == "vxlan":  # it joins arriving segments again, unless they have labels
                paths.append(_Path(network, kind))
                paths[2].route_plainly(gro=False)
            rounds = [[path.rate() for path in paths] for _ in range(repeats)]
        ours, theirs, *without_gro = map(median, zip(*rounds, strict=True))
        work = f"TCP on `ebpf` across a {_TITLES.get(kind, kind)}"
        row = beside(work, ours, "plain IP", theirs, "Gbit/s")
        yield held_to(row, f"at least {_TARGET}", ours >= _TARGET * theirs)
        for rate in without_gro:
            yield beside(work, ours, "plain IP without GRO", rate, "Gbit/s")


class _Path:
    def __init__(self, network: Network, kind: str) -> None:
        self._routers: dict[int, Namespace] = {n: network.namespace(f"pe{n}") for n in (1, 2)}
        self._receiver, self._sender = hosts = [network.namespace(f"host{n}") for n in (1, 2)]
        join(network, kind, self._routers[1], "core", self._routers[2], "core", _MTU)
        for (n, router), host in zip(self._routers.items(), hosts, strict=True):
            network.link(router, "site", host, "eth0", None, f"10.{n}.0.1/24")
            host.ip(f"route add default via 10.{n}.0.2")

    def start_vpn(self, folder: Path) -> None:
        for n, router in self._routers.items():
            config = _CONFIG.format(here=n, there=3 - n)
            Daemon(router, "pe", config, folder, "ebpf", ["--short-timers"])

    def route_plainly(self, gro: bool = True) -> None:
        for n, router in self._routers.items():
            router.run("sysctl", "-q", "net.ipv4.ip_forward=1")
            router.ip("link set core gso_max_segs 1")
            if not gro:
                router.run("ethtool", "-K", "core", "gro", "off")
            router.ip(f"address add 192.168.0.{n}/24 dev core")
            router.ip(f"address add 10.{n}.0.2/24 dev site")
            router.ip(f"route add default via 192.168.0.{3 - n}")

    def rate(self) -> float:
        wait_until(lambda: reaches(self._sender, SERVER, wait=1), "the first ping")
        return tcp_rate(self._sender.entered, self._receiver.entered, _SECONDS)
