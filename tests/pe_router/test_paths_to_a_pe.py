"""v1 - pe1 - p - far - v2, where pe1 has no plain host route to the far PE's next hop."""

from itertools import pairwise

import pytest

from tests.support.frames import assert_tcp_arrives
from tests.support.planes import reaches, site
from tests.support.waiting import wait_until

CORE = """
interface {0}
 ip address {1} 255.255.255.0
 ip ospf network point-to-point
 mpls ip
"""
BORDER = "interface {0}\n ip address {1} 255.255.255.0\n mpls bgp forwarding\n"
OSPF = "router ospf 1\n network 10.0.1.0 0.0.0.255 area 0\n network 192.0.0.0 0.0.255.255 area 0\n"


def loopback(address, mask="255.255.255.255"):
    return f"interface Loopback0\n ip address {address} {mask}\n ip ospf network point-to-point\n"


def pe(number, asn, peer, remote_as, *lines):
    session = "".join(f" neighbor {peer} {line}\n" for line in (f"remote-as {remote_as}", *lines))
    return f"""ip vrf V
 rd 1:{number}
 route-target both 1:1
interface v
 ip vrf forwarding V
 ip address 192.168.{number}.1 255.255.255.0
router bgp {asn}
 no bgp default ipv4-unicast
{session} address-family vpnv4
  neighbor {peer} activate
 address-family ipv4 vrf V
  redistribute connected
 exit-address-family
"""


SOURCE = "update-source Loopback0"
NEAR = loopback("192.0.1.1") + CORE.format("east", "10.0.1.1") + OSPF
MIDDLE = loopback("192.0.3.3") + CORE.format("west", "10.0.1.2") + OSPF
IN_AREA_1 = " network 10.0.2.0 0.0.0.255 area 1\n"
DESIGNS = {
    "a wide loopback in another area": (
        NEAR + pe(1, 1, "192.0.2.2", 1, SOURCE),
        MIDDLE + IN_AREA_1 + CORE.format("east", "10.0.2.1"),
        loopback("192.0.2.2", "255.255.255.0")
        + CORE.format("west", "10.0.2.2")
        + f"router ospf 1\n router-id 9.9.9.9\n network 192.0.2.0 0.0.0.255 area 1\n{IN_AREA_1}"
        + pe(2, 1, "192.0.1.1", 1, SOURCE),
    ),
    "option B with no next-hop-self": (
        NEAR + pe(1, 1, "192.0.3.3", 1, SOURCE),
        MIDDLE
        + " redistribute connected subnets\n"
        + BORDER.format("east", "10.0.2.1")
        + f"""router bgp 1
 no bgp default route-target filter
 neighbor 192.0.1.1 remote-as 1
 neighbor 192.0.1.1 {SOURCE}
 neighbor 10.0.2.2 remote-as 2
 address-family vpnv4
  neighbor 192.0.1.1 activate
  neighbor 10.0.2.2 activate
""",
        BORDER.format("west", "10.0.2.2") + pe(2, 2, "10.0.2.1", 1),
    ),
    "option C through the IGP": (
        NEAR + pe(1, 1, "192.0.2.2", 2, SOURCE, "ebgp-multihop 9"),
        MIDDLE
        + " redistribute bgp 1 subnets\n"
        + BORDER.format("east", "10.0.2.1")
        + """router bgp 1
 network 192.0.1.1 mask 255.255.255.255
 neighbor 10.0.2.2 remote-as 2
 neighbor 10.0.2.2 send-label
""",
        loopback("192.0.2.2")
        + BORDER.format("west", "10.0.2.2")
        + pe(2, 2, "192.0.1.1", 1, SOURCE, "ebgp-multihop 9")
        + """ neighbor 10.0.2.1 remote-as 1
 address-family ipv4
  network 192.0.2.2 mask 255.255.255.255
  neighbor 10.0.2.1 activate
  neighbor 10.0.2.1 send-label
""",
    ),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_the_vpn_carries_traffic(network, routers, design):
    nodes = [network.namespace(name) for name in ("pe1", "p", "far")]
    for west, east in pairwise(nodes):
        network.link(west, "east", east, "west", mtu=1600)
    v1 = site(network, "v1", nodes[0], "v", "192.168.1", "10.1.0.1/32")
    v2 = site(network, "v2", nodes[2], "v", "192.168.2", "10.2.0.1/32")
    for node, config in zip(nodes, DESIGNS[design], strict=True):
        routers(node, "pe", config, options=["--short-timers"])
    wait_until(lambda: reaches(v1, "192.168.2.2"), "the VPN", timeout=120)
    assert_tcp_arrives(v1.socket(), v2.socket(), "192.168.2.2", size=1 << 20)
