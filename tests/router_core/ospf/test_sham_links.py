"""A sham link hears only the backbone, and only with its area's key."""

import socket

import pytest
from scapy.contrib.ospf import OSPF_Hdr, OSPF_Hello
from scapy.layers.inet import IP

from router_core.config import parse
from router_core.config.printer import running_config
from tests.support.planes import PLANES
from tests.support.waiting import wait_until

PE = """
ip vrf V
 rd 1:{n}
 route-target both 1:1
interface core
 ip address 198.51.100.{n} 255.255.255.0
 mpls ip
interface Loopback1
 ip vrf forwarding V
 ip address 172.31.0.{n} 255.255.255.255
interface site
 ip vrf forwarding V
 ip address 172.16.{n}.1 255.255.255.0
router bgp 100
 neighbor 198.51.100.{far} remote-as 100
 address-family vpnv4
  neighbor 198.51.100.{far} activate
 address-family ipv4 vrf V
  network 172.31.0.{n} mask 255.255.255.255
router ospf 5 vrf V
 network 172.16.0.0 0.0.255.255 area 1
 area 1 sham-link 172.31.0.{n} 172.31.0.{far} {key}
 {area}
"""
MD5 = "area 1 authentication message-digest"


def config(n, area="", key=""):
    return PE.format(n=n, far=3 - n, area=area, key=key)


def hello(source, destination, router_id):
    header = IP(src=source, dst=destination) / OSPF_Hdr(src=router_id, area="0.0.0.1")
    return bytes(header / OSPF_Hello(hellointerval=1, deadinterval=4, options=2, prio=0))


@pytest.mark.parametrize("plane", PLANES)
def test_neither_a_site_nor_a_pe_without_the_key_is_heard(network, routers, plane):
    one, two, site = (network.namespace(name) for name in ("pe1", "pe2", "site"))
    network.link(one, "core", two, "core", mtu=1600)
    network.link(one, "site", site, "eth0", None, "172.16.1.2/24")
    site.ip("route add default via 172.16.1.1")
    pe1, pe2 = (
        routers(edge, "pe", config(n), plane, ["--short-timers", "--debug"])
        for n, edge in enumerate((one, two), 1)
    )
    wait_until(lambda: pe1.sessions_up("ospf"), "the sham link", timeout=90)

    with site.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW) as sock:

        def noticed():
            sock.sendto(hello("172.31.0.2", "172.31.0.1", "6.6.6.6"), ("172.31.0.1", 0))
            return "came from a site" in pe1.log or "6.6.6.6" in pe1.log

        wait_until(noticed, "the site's hello")
    assert "6.6.6.6" not in pe1.log + str(pe1.query("show ip ospf neighbor"))

    pe1.reload(config(1, MD5, "message-digest-key 3 md5 right"))
    wait_until(lambda: "its authentication is none" in pe1.log, "the refusal")
    pe2.reload(config(2, MD5, "message-digest-key 3 md5 wrong"))
    wait_until(lambda: "its MD5 key 3 differs" in pe1.log, "the refusal")
    wait_until(lambda: not pe1.sessions_up("ospf"), "the adjacency's end")
    pe2.reload(config(2, MD5, "message-digest-key 3 md5 right"))
    wait_until(lambda: pe1.sessions_up("ospf"), "the sham link again", timeout=90)


@pytest.mark.parametrize(
    "key", ["cost 7 authentication-key xyzzy", "message-digest-key 3 md5 xyzzy"]
)
def test_a_key_is_printed_only_when_asked_for(key):
    model = parse(config(1, key=key))
    assert "xyzzy" not in repr(model) + "".join(running_config(model))
    assert parse("\n".join(running_config(model, passwords=True))) == model != parse(config(1))
