"""What makes the provider's network look like an OSPF backbone to a customer (RFC 4577)."""

from collections.abc import Iterator

from protocols.bgp import ospf as carried
from protocols.bgp.attributes import Attributes
from protocols.ip import Address, Prefix, format_address, make_prefix
from protocols.ospf import routing
from protocols.ospf.auth import Authentication
from protocols.ospf.externals import External
from protocols.ospf.lsa import INFINITY
from protocols.ospf.packets import CRYPTOGRAPHIC, SIMPLE
from protocols.ospf.settings import InterfaceSettings
from router_core.config.model.ospf import AreaConfig, OspfConfig, ShamLink
from router_core.router import Router

SHAM = "sham-link "  # and the far end's address: a name that no Linux device can have

_ROUTE_TYPES = {
    "": carried.INTRA_AREA,
    "I": carried.INTER_AREA,
    "E": carried.EXTERNAL,
    "N": carried.NSSA_EXTERNAL,
}


def domain(ospf: OspfConfig) -> bytes:
    """The identifier's value. By default IOS's, made from the process number."""
    if ospf.null_domain:
        return bytes(6)
    number = ospf.process if ospf.domain_id is None else ospf.domain_id
    return ospf.domain_value or number.to_bytes(4) + b"\2\0"


def _domain_community(ospf: OspfConfig) -> bytes:
    return bytes.fromhex(ospf.domain_type or "0005") + domain(ospf)


def route_tag(ospf: OspfConfig, asn: int) -> int:
    """Section 4.2.5.2, which has no default for a four-octet AS. Ours is the whole number."""
    if ospf.domain_tag is not None:
        return ospf.domain_tag
    return asn if asn > 0xFFFF else 0xD0000000 | asn


def towards_bgp(ospf: OspfConfig, router_id: Address, route: routing.Route) -> Attributes:
    origin = carried.Origin(
        _domain_community(ospf), route.area, _ROUTE_TYPES[route.kind[:1]], "2" in route.kind
    )
    return Attributes(extended_communities=origin.communities(router_id))


def from_bgp(ospf: OspfConfig, attributes: Attributes, plain: External, chosen: bool) -> External:
    """Section 4.2.8. `plain` is how any other route would go; `chosen`, that its metric was set."""
    external = plain._replace(gateway=0)
    origin = carried.Origin.find(attributes.extended_communities)
    # BGP gives a connected or static route the MED 0 for want of a metric.
    if attributes.med is not None and (origin or attributes.med) and not chosen:
        external = external._replace(metric=min(attributes.med, INFINITY - 1))
    if origin is None:
        return external
    if origin.route_type in (carried.EXTERNAL, carried.NSSA_EXTERNAL):
        return external._replace(metric_type=2 if origin.type_2 else 1)
    return external._replace(inter_area=carried.same_domain(origin.domain, _domain_community(ospf)))


def over_sham_link(route: routing.Route) -> bool:
    return bool(route.hops) and all(hop.device.startswith(SHAM) for hop in route.hops)


def sham_ends(ospf: OspfConfig) -> set[Prefix]:
    """They are for BGP alone to carry (4.2.7.1)."""
    links = ospf.sham_links.values()
    return {make_prefix(end, 32) for link in links for end in (link.near, link.far)}


def sham_links(router: Router, ospf: OspfConfig) -> Iterator[tuple[str, InterfaceSettings]]:
    """Those that are up: we have the near end, and BGP a host route to the far one (4.2.7.2)."""
    rib = router.ribs[ospf.vrf]
    for link in ospf.sham_links.values():
        route = rib.best.get(make_prefix(link.far, 32))
        if route and route.protocol == "bgp" and link.near in router.interfaces.addresses(ospf.vrf):
            settings = InterfaceSettings(
                link.near,
                32,
                link.area,
                "point-to-point",
                hello_interval=link.hello_interval,
                cost=link.cost,
                mtu_ignore=True,
                authentication=_authentication(link, ospf.area(link.area)),
                far_end=link.far,
            )
            yield SHAM + format_address(link.far), settings


def _authentication(link: ShamLink, area: AreaConfig) -> Authentication:
    if not area.authenticate:
        return Authentication()
    if area.digest:
        keys = ((link.key_id, link.key.encode()),) if link.key_id else ()
        return Authentication(CRYPTOGRAPHIC, keys=keys)
    return Authentication(SIMPLE, link.password.encode())


def from_a_site(router: Router, vrf: str, far_end: Address, ifindex: int) -> bool:
    """Whether a sham link's packet came by a link of the VRF that is not the way to its far end.

    The way is over the backbone (4.2.7), or over the link to another provider's.
    """
    rib = router.ribs[vrf]
    for interface in router.interfaces.in_vrf(vrf):
        if interface.link and interface.link.index == ifindex and not interface.loopback:
            prefix = rib.longest_match(far_end)
            if prefix is None:
                return True
            route = rib.best[prefix]
            ways = [hop.device for hop in route.hops]
            ways += [leg.device for via in route.vias for leg in via.legs()]
            return interface.device not in ways
    return False
