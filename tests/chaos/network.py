"""A redundant core with two VPNs, written so that a router can be edited at random.

v1, w1 -- pe1 -- p1 -- pe2 -- v2, w2      p1 and p2 are joined too, and both reflect
             `-- p2 --'
"""

import json
from dataclasses import dataclass, field

NUMBERS = {"pe1": 1, "pe2": 2, "p1": 3, "p2": 4}
CORE = [("pe1", "p1"), ("pe1", "p2"), ("pe2", "p1"), ("pe2", "p2"), ("p1", "p2")]
HOSTS = ["v1", "w1", "v2", "w2"]
CUSTOMER_LINKS = "v", "w"
LOOPBACK = "lo0"
_REFLECTORS, EDGES = ("p1", "p2"), ("pe1", "pe2")


@dataclass
class Router:
    name: str
    graceful: bool
    label_mode: str = "per-prefix"
    spare_vrf: bool = False
    cost: int = 10
    link_lines: dict = field(default_factory=dict)  # by VRF, in place of the usual ones
    routes: dict = field(default_factory=lambda: {"V": [], "W": []})

    def __str__(self):
        edge = self.name in EDGES
        lines = [f"hostname {self.name}", *self._core(), *self._bgp(edge)]
        return "\n".join([*lines, *(self._vrfs() if edge else ()), ""])

    def _core(self):
        yield from ("interface Loopback0", f"ip address {loopback(self.name)} 255.255.255.255")
        for number, ends in enumerate(CORE):
            if self.name in ends:
                side = ends.index(self.name)
                yield f"interface to-{ends[1 - side]}"
                yield f"ip address 192.168.{number}.{side + 1} 255.255.255.0"
                yield from ("mpls ip", "ip ospf network point-to-point")
                yield f"ip ospf cost {self.cost if number % 2 else 10}"
        yield from ("router ospf 1", "network 192.0.0.0 0.255.255.255 area 0", "mpls ldp sync")
        yield from ("timers throttle spf 0 20 500", "timers throttle lsa 0 20 500")
        yield from ("nsf ietf", "mpls ldp graceful-restart") if self.graceful else ()

    def _bgp(self, edge):
        peers = list(map(loopback, _REFLECTORS if edge else EDGES))
        yield from ("router bgp 65000", "no bgp default ipv4-unicast", "timers bgp 3 9")
        yield from ["bgp graceful-restart"] * self.graceful
        for peer in peers:
            yield from (f"neighbor {peer} remote-as 65000", f"neighbor {peer} update-source lo0")
        yield "address-family vpnv4"
        for peer in peers:
            yield f"neighbor {peer} activate"
            yield from () if edge else [f"neighbor {peer} route-reflector-client"]

    def _vrfs(self):
        site = NUMBERS[self.name]
        yield f"mpls label mode all-vrfs protocol bgp-vpnv4 {self.label_mode}"
        if self.spare_vrf:
            yield from ("ip vrf A", f"rd {site}:9", "route-target import 65000:86")
        for vrf, routes in self.routes.items():
            yield from (f"ip vrf {vrf}", f"rd {site}:{ord(vrf)}")
            yield from (f"route-target both 65000:{ord(vrf)}", f"interface {vrf.lower()}")
            address = f"ip address 10.{site}.0.254 255.255.255.0"
            yield from self.link_lines.get(vrf, [f"ip vrf forwarding {vrf}", address])
            for n in routes:
                yield f"ip route vrf {vrf} 10.{site}.{n}.0 255.255.255.0 10.{site}.0.1"
            yield from ("router bgp 65000", f"address-family ipv4 vrf {vrf}")
            yield from ("redistribute connected", "redistribute static")


def loopback(name):
    return f"192.0.2.{NUMBERS[name]}"


def core_links(name):
    """Each device's name, and its subnet's first three octets."""
    joined = [(number, ends) for number, ends in enumerate(CORE) if name in ends]
    return {f"to-{ends[1 - ends.index(name)]}": f"192.168.{number}" for number, ends in joined}


def lab_file(planes):
    cables = [[f"{a}:to-{b}", f"{b}:to-{a}"] for a, b in CORE]
    cables += [[host, f"pe{host[1]}:{host[0]}"] for host in HOSTS]
    links = ", ".join(f"{{ ends = {json.dumps(each)} }}" for each in cables)
    expect = ", ".join(f'{{ from = "{vpn}1", reaches = "{vpn}2" }}' for vpn in "vw")
    lines = ["format = 1", f"links = [{links}]", f"expect = [{expect}]"]
    for name, plane in planes.items():
        lines.append(f'nodes.{name} = {{ role = "{name[:-1]}", dataplane = "{plane}" }}')
    for host in HOSTS:
        net = f"10.{host[1]}.0"
        lines.append(f'hosts.{host} = {{ address = "{net}.1/24", gateway = "{net}.254" }}')
    return "\n".join(lines)
