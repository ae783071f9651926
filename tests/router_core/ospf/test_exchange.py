"""What a PE's process takes from its VRF, and gives to it, with no daemon."""

from unittest.mock import Mock

import pytest

from protocols.bgp.attributes import Attributes
from protocols.ip import parse_prefix
from protocols.ospf import routing
from protocols.ospf.instance import Instance
from protocols.ospf.links import NextHop
from router_core.config import parse
from router_core.config.printer import running_config
from router_core.ospf import vpn
from router_core.ospf.exchange import Exchange
from router_core.rib import table
from router_core.rib.route import Hop, Route

PE = """
ip vrf V
 rd 1:1
router bgp {asn}
router ospf 2 vrf V
 redistribute bgp {asn} subnets {options}
 default-information originate
 area 0 sham-link 172.31.0.1 172.31.0.2
 {line}
"""
FAR = "203.0.113.0/24"


@pytest.fixture(autouse=True)
def _no_loop(monkeypatch):
    monkeypatch.setattr(table, "Soon", Mock())
    monkeypatch.setattr(table, "now", lambda: 0)


class Pe:
    def __init__(self, line="", options="", asn=100):
        config = parse(PE.format(line=line, options=options, asn=asn))
        self.ospf = config.ospf[2]
        self.rib = table.Rib("V", {}, Mock(), Mock())
        self.instance = Instance(1, 0)
        self.exchange = Exchange(self.rib, self.instance, self.ospf, lambda: None)
        self.exchange.configure(config, self.ospf)

    def from_bgp(self, prefix, **attributes):
        route = Route("bgp", 200, hops=(Hop("core", 9),), attributes=Attributes(**attributes))
        self.rib.update("bgp", {parse_prefix(prefix): route})

    def from_ospf(self, prefix, device):
        table, prefix = self.instance.routing, parse_prefix(prefix)
        table.routes[prefix] = routing.Route("E2", 20, frozenset([NextHop(device, 9)]))
        if device is None:
            del table.routes[prefix]
        table.changed.add(prefix)
        self.exchange.export_routes()

    def announced(self, prefix):
        self.rib._publish()
        self.exchange.import_routes()
        return self.instance.externals.redistributed.get(parse_prefix(prefix))


@pytest.mark.parametrize("prefix", [FAR, "0.0.0.0/0"])
def test_bgps_copy_of_a_route_over_a_sham_link_forwards_but_is_not_announced(prefix):
    pe = Pe()
    pe.from_bgp(prefix)
    assert pe.announced(prefix)
    pe.from_ospf(prefix, vpn.SHAM + "172.31.0.2")
    assert not pe.announced(prefix) and pe.rib.best[parse_prefix(prefix)].protocol == "bgp"
    pe.from_ospf(prefix, None)
    assert pe.announced(prefix)


def test_a_sham_link_needs_bgps_host_route_to_its_far_end():
    pe = Pe()
    router = Mock(ribs={"V": pe.rib})
    router.interfaces.addresses.return_value = {link.near for link in pe.ospf.sham_links.values()}
    pe.from_bgp("172.31.0.0/24")
    assert not dict(vpn.sham_links(router, pe.ospf))
    pe.from_bgp("172.31.0.2/32")
    pe.from_ospf("172.31.0.2/32", "back-door")
    assert dict(vpn.sham_links(router, pe.ospf)) and not pe.announced("172.31.0.2/32")


def sent_by(pe, kind):
    return vpn.towards_bgp(pe.ospf, 1, routing.Route(kind, 0, frozenset())).extended_communities


@pytest.mark.parametrize(
    ("kind", "med", "options", "wanted"),
    [
        (None, 77, "", (77, 2, 0xD0000064)),
        (None, None, "", (1, 2, 0xD0000064)),
        (None, 0, "", (1, 2, 0xD0000064)),
        (None, 77, "metric 0 tag 0", (0, 2, 0)),
        ("E1", 0, "", (0, 1, 0xD0000064)),
        ("N2", 2**32 - 1, "metric-type 1 tag 9", (0xFFFFFE, 1, 9)),
    ],
)
def test_the_metric_type_and_tag_of_an_external_route(kind, med, options, wanted):
    pe = Pe(options=options)
    pe.from_bgp(FAR, med=med, extended_communities=sent_by(pe, kind) if kind else ())
    assert pe.announced(FAR)[:3] == wanted


def test_a_four_octet_as_is_not_cut_for_the_tag():
    pe = Pe(asn=0x10064)
    pe.from_bgp(FAR)
    assert pe.announced(FAR).tag == 0x10064


@pytest.mark.parametrize(
    ("ours", "theirs", "same"),
    [
        ("0.0.0.2", "type 8005 value 000000020200", True),
        ("0.0.0.2", "type 0105 value 000000020200", False),
        ("type 0205 value 000000020200", "type 0205 value 000000020200", True),
        ("type 0205 value 000000020200", "type 0105 value 000000020200", False),
        ("null", "type 0105 value 000000000000", True),
        ("0.0.0.2", "0.0.0.0", False),
    ],
)
def test_domains_are_compared_with_their_types(ours, theirs, same):
    pe = Pe(f"domain-id {ours}")
    pe.from_bgp(FAR, extended_communities=sent_by(Pe(f"domain-id {theirs}"), "IA"))
    assert bool(pe.announced(FAR)) != same == bool(pe.instance.externals.summaries)
    config = parse(PE.format(line=f"domain-id {theirs}", options="", asn=100))
    assert f" domain-id {theirs}" in running_config(config)
