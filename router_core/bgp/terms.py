"""From the configuration to what each neighbour runs on, parted by what a change costs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from protocols.bgp.families import IPV4, LABELLED_IPV4, RT_CONSTRAINT, VPNV4, Family
from protocols.bgp.fsm import Settings
from protocols.bgp.messages import Open, Restart
from protocols.ip import DEFAULT_ROUTE, Address, format_address
from router_core.bgp.aggregate import suppressing
from router_core.bgp.candidates import candidates
from router_core.bgp.exporter import Exporter, PrivateRemoval
from router_core.bgp.intake import Rules
from router_core.bgp.path import Kind
from router_core.config.model import Config
from router_core.config.model.bgp import Confederation, Ipv4Config, NeighborConfig
from router_core.config.model.neighbors import Peering, peerings
from router_core.policy.engine import Clause, Policy
from router_core.policy.route_maps import denying, extcommunity_filter, neighbor_policy

# Unsent octets before a neighbour counts as slow. Those of the core are shared among its peers.
_CORE_BUFFER = 32 << 20
_EDGE_BUFFER = 1 << 20


@dataclass(frozen=True, slots=True)
class Transport:
    """A change to any of this resets the session."""

    kind: Kind
    clients: frozenset[Family]
    shutdown: bool
    update_source: str | None
    password: str | None = field(repr=False)
    ttl: int
    least_ttl: int
    single_hop: bool
    buffer: int


class FamilyTerms(NamedTuple):
    rules: Rules
    exporter: Exporter
    config: NeighborConfig
    next_hops: frozenset[Address]  # that its outbound route map sets on labelled routes


@dataclass(frozen=True, slots=True)
class Terms:
    vrf: str
    address: Address
    settings: Settings
    transport: Transport
    families: Mapping[Family, FamilyTerms]
    description: str
    fast_fallover: bool
    logged: bool
    bfd: bool

    @property
    def name(self) -> str:
        return format_address(self.address) + (f" vrf {self.vrf}" if self.vrf else "")

    @property
    def wanted(self) -> list[Family]:
        """What the session is for. IPv4 that is on only by default yields to any other family."""
        routes = {f: each.config for f, each in self.families.items() if f is not RT_CONSTRAINT}
        named = [family for family, lines in routes.items() if lines.activate or lines.send_label]
        return named or list(routes or self.families)


class Contract:
    """The terms of all neighbours, and what follows from them for the whole speaker."""

    def __init__(self, config: Config, router_id: Address) -> None:
        self._config = config
        self._bgp = config.bgp
        self._router_id = router_id
        everyone = list(peerings(config.bgp))
        vpn = [(each, each.families[VPNV4]) for each in everyone if VPNV4 in each.families]
        keeps_all = not self._bgp.route_target_filter or any(lines.client for _, lines in vpn)
        targets = (vrf.import_targets for vrf in config.vrfs.values())
        self.wanted_targets = None if keeps_all else frozenset[bytes]().union(*targets)
        links = (each for each in config.interfaces.values() if not each.vrf)
        ours = {each.address for link in links for each in link.addresses}
        outside = any(self._kind(each) is not Kind.INTERNAL for each, _ in vpn)
        self._swaps_vpn_labels = any(
            (self._kind(each) is Kind.EXTERNAL and not lines.next_hop_unchanged)
            or (outside and lines.next_hop_self and not lines.next_hop_unchanged)
            or not ours.isdisjoint(self._next_hops(lines))
            for each, lines in vpn
        )
        self.terms: dict[str, dict[Address, Terms]] = {}
        for each in everyone:
            self.terms.setdefault(each.vrf, {})[each.address] = self._terms(each)

    def _ipv4(self, vrf: str) -> Ipv4Config:
        return self._bgp.ipv4.get(vrf) or Ipv4Config()

    def _confederation(self, vrf: str) -> Confederation:
        own = self._ipv4(vrf).confederation
        return own if own != Confederation() else self._bgp.confederation

    def _kind(self, peering: Peering) -> Kind:
        session = peering.session
        if session.remote_as == self._bgp.asn:
            return Kind.INTERNAL
        member = session.remote_as in self._confederation(peering.vrf).peers
        return Kind.CONFEDERATION if member and not session.outside_confederation else Kind.EXTERNAL

    def _terms(self, peering: Peering) -> Terms:
        bgp, session, kind = self._bgp, peering.session, self._kind(peering)
        identifier = self._confederation(peering.vrf).identifier
        asn = identifier if identifier and kind is Kind.EXTERNAL else bgp.asn
        asn = session.local_as or asn
        router_id = self._ipv4(peering.vrf).router_id or self._router_id
        near = kind is not Kind.INTERNAL and not (session.multihop or session.guarded_hops)
        timers = bgp if session.hold_time is None else session
        codes = frozenset(family.code for family in peering.families)
        restart = Restart(bgp.restart_time) if bgp.graceful else None
        local = Open(asn, timers.hold_time or 0, router_id, codes, restart=restart)
        transport = Transport(
            kind,
            frozenset(family for family, lines in peering.families.items() if lines.client),
            session.shutdown,
            session.update_source,
            session.password,
            ttl=255 if session.guarded_hops else 1 if near else session.hops or 255,
            least_ttl=255 - session.guarded_hops if session.guarded_hops else 0,
            single_hop=(near or session.guarded_hops == 1) and not session.unchecked,
            buffer=_CORE_BUFFER if kind is Kind.INTERNAL and not peering.vrf else _EDGE_BUFFER,
        )
        families = {
            family: FamilyTerms(
                self._rules(peering, family, local, transport),
                self._exporter(peering, family, local, kind),
                lines,
                self._next_hops(lines) if family.labelled else frozenset(),
            )
            for family, lines in peering.families.items()
        }
        return Terms(
            peering.vrf,
            peering.address,
            Settings(local, session.remote_as or 0, timers.keepalive or 0, session.passive),
            transport,
            families,
            session.description,
            transport.single_hop and bgp.fast_fallover,
            bgp.log_changes,
            session.bfd,
        )

    def _rules(self, peering: Peering, family: Family, local: Open, transport: Transport) -> Rules:
        lines, vrf = peering.families[family], self._config.vrfs.get(peering.vrf)
        policy = neighbor_policy(self._config, lines.filters.get("in"))
        if family is VPNV4 and self._bgp.vpnv4.rr_group:
            policy = extcommunity_filter(self._config, self._bgp.vpnv4.rr_group, policy)
        return Rules(
            peering.vrf,
            local.asn,
            local.router_id,
            self._cluster_id(local),
            first_as=peering.session.remote_as if self._bgp.enforce_first_as else None,
            own_as_allowed=(lines.own_as_count or 3) if lines.allowas_in else 0,
            confederation=self._confederation(peering.vrf).identifier or 0,
            single_hop=transport.single_hop and transport.kind is Kind.EXTERNAL,
            weight=lines.weight,
            needs_lsp=family is LABELLED_IPV4 or (family is VPNV4 and self._swaps_vpn_labels),
            wanted_targets=self.wanted_targets if family is VPNV4 else None,
            allowed_targets=vrf.allowed_targets if vrf else frozenset(),
            site=self._site(lines),
            true_asn=self._true_asn(peering),
            prepends=bool(peering.session.local_as) and not peering.session.no_prepend,
            policy=policy,
        )

    def _exporter(self, peering: Peering, family: Family, local: Open, kind: Kind) -> Exporter:
        lines = peering.families[family]
        rewrites = kind is Kind.EXTERNAL or bool(peering.vrf) or lines.next_hop_self
        ipv4 = family in (IPV4, LABELLED_IPV4)
        removal = PrivateRemoval(peering.session.remote_as or 0, lines.among_public)
        return Exporter(
            family,
            local.asn,
            kind,
            client=lines.client,
            cluster_id=self._cluster_id(local),
            client_to_client=self._bgp.client_to_client,
            default_preference=self._bgp.default_preference,
            next_hop_self=rewrites and not lines.next_hop_unchanged,
            send_communities=lines.send_communities,
            send_extended=lines.send_extended,
            in_vrf=bool(peering.vrf),
            override_as=peering.session.remote_as if lines.as_override else None,
            true_asn=0 if peering.session.replace_as else self._true_asn(peering),
            remove_private=removal if lines.remove_private else None,
            site=self._site(lines),
            default_route=lines.default_originate and ipv4,
            policy=self._outbound_policy(peering.vrf, family, lines),
            only=candidates(self._config, lines.filters.get("out")) if ipv4 else None,
        )

    def _cluster_id(self, local: Open) -> int:
        return local.router_id if self._bgp.cluster_id is None else self._bgp.cluster_id

    def _next_hops(self, lines: NeighborConfig) -> frozenset[Address]:
        if "out" not in lines.filters:
            return frozenset()
        name, clauses = lines.filters["out"].route_map, self._config.route_maps.values()
        return frozenset(each.next_hop for each in clauses if each.name == name and each.next_hop)

    def _true_asn(self, peering: Peering) -> int:
        """The AS that `local-as` stands in front of, if it does."""
        asn = self._confederation(peering.vrf).identifier or self._bgp.asn
        return asn if peering.session.local_as else 0

    def _outbound_policy(self, vrf: str, family: Family, lines: NeighborConfig) -> Policy | None:
        policy = neighbor_policy(self._config, lines.filters.get("out"))
        if family in (VPNV4, RT_CONSTRAINT):
            return policy
        if lines.default_originate:  # ours stands in for the table's
            policy = denying(policy, Clause(False, (DEFAULT_ROUTE.__eq__,)), DEFAULT_ROUTE)
        return suppressing(policy, self._ipv4(vrf))

    def _site(self, lines: NeighborConfig) -> bytes | None:
        """IOS also knows a neighbour's site from the route map that marks its routes."""
        name = lines.filters["in"].route_map if "in" in lines.filters else ""
        marks = (each.site for each in self._config.route_maps.values() if each.name == name)
        return lines.site or next(filter(None, marks), None)
