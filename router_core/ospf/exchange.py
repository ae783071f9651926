"""Routes between one process and the RIB, in both directions."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping

from protocols.bgp.attributes import Attributes
from protocols.ip import (
    DEFAULT_ROUTE,
    Prefix,
    classful_length,
    prefix_address,
    prefix_length,
)
from protocols.ospf import routing
from protocols.ospf.context import SLICE
from protocols.ospf.externals import External
from protocols.ospf.instance import Instance
from protocols.ospf.lsa import INFINITY
from router_core.config.model import Config
from router_core.config.model.bgp import Filters
from router_core.config.model.ospf import OspfConfig
from router_core.ospf import vpn
from router_core.policy.engine import Facts, Policy
from router_core.policy.redistribution import Redistributor
from router_core.policy.route_maps import neighbor_policy
from router_core.rib.route import Hop, Route
from router_core.rib.table import Rib

log = logging.getLogger("ospf")

_DEFAULT_METRIC = 20
_DEFAULT_BGP_METRIC = 1


class Exchange:
    def __init__(
        self, rib: Rib, instance: Instance, ospf: OspfConfig, wake: Callable[[], None]
    ) -> None:
        self.stale: set[Prefix] = set()  # RIB routes that redistribution has yet to look at
        self._rib = rib
        self._instance = instance
        self._ospf = OspfConfig(ospf.process)
        self._source = f"ospf {ospf.process}"
        self._wake = wake
        self._vpn_tag = 0
        self._redistributor = Redistributor()
        self._admits: Policy | None = None
        self._subnets: dict[Prefix, Route] = {}
        self._sham_ends: set[Prefix] = set()
        rib.watch(self._rib_changed)

    def configure(self, config: Config, ospf: OspfConfig) -> None:
        redistributor = Redistributor.of(config, ospf.redistribute.values())
        tag = vpn.route_tag(ospf, config.bgp.asn) if ospf.provider_edge else 0
        names = ospf.route_filter
        admits = neighbor_policy(
            config, Filters("in", names.route_map, names.prefix_list, names.access_list)
        )
        before = self._ospf, self._redistributor, self._vpn_tag, self._admits
        if (ospf, redistributor, tag, admits) == before:
            return
        self._vpn_tag, self._admits, self._sham_ends = tag, admits, vpn.sham_ends(ospf)
        for key, line in ospf.redistribute.items():
            if not line.subnets and line != self._ospf.redistribute.get(key):
                log.warning("redistribute %s lacks `subnets`: only classful networks go", key[0])
        self._ospf, self._redistributor = ospf, redistributor
        self._offer(self._instance.routing.routes)
        externals = self._instance.externals
        self.stale.update(externals.redistributed, externals.summaries, [DEFAULT_ROUTE])
        self._rib_changed(self._rib.best)

    def follow_interfaces(self) -> None:
        """Our own subnets are offered too, never to be used: `redistribute ospf` takes them."""
        old, self._subnets = self._subnets, {}
        for device, interface in self._instance.context.interfaces.items():
            settings, hops = interface.settings, (Hop(device),)
            if settings.unnumbered:
                continue
            attributes = self._attributes(routing.Route("", 0, frozenset(), area=settings.area))
            route = Route("ospf", self._ospf.distance, settings.cost, hops, attributes=attributes)
            route = route._replace(reason="it is connected")
            self._subnets |= dict.fromkeys((interface.subnet, *settings.secondaries), route)
        moved = old.keys() ^ self._subnets.keys()
        self._offer(moved | self._subnets.keys())
        self._rib.reconsider(moved)

    def import_routes(self) -> None:
        externals = self._instance.externals
        for _ in range(min(SLICE, len(self.stale))):
            prefix = self.stale.pop()
            if prefix == DEFAULT_ROUTE:
                externals.note_default(self._has_default)
                externals.redistribute(prefix, self._default())
            else:
                externals.redistribute(prefix, self._redistributed(prefix))

    def export_routes(self) -> None:
        if changed := self._instance.take_routes():
            self._offer(changed)

    def close(self, withdraw: bool) -> None:
        self._rib.unwatch(self._rib_changed)
        if withdraw:
            self._rib.replace(self._source, {})
            self._rib.reconsider(self._subnets)

    def _offer(self, prefixes: Iterable[Prefix]) -> None:
        routes: Mapping[Prefix, routing.Route] = self._instance.routing.routes
        offers = {p: self._subnets.get(p) or self._convert(p, routes.get(p)) for p in prefixes}
        self._rib.update(self._source, offers)

    def _convert(self, prefix: Prefix, route: routing.Route | None) -> Route | None:
        ospf = self._ospf
        if route is None or not all(hop.gateway for hop in route.hops):
            return None
        distances = {"": ospf.intra_area_distance, "IA": ospf.inter_area_distance}
        if prefix == DEFAULT_ROUTE and ospf.originate_always and route.kind not in distances:
            return None  # two routers that both say `always` would point at each other
        distance = distances.get(route.kind, ospf.external_distance) or ospf.distance
        hops = tuple(Hop(*hop) for hop in sorted(route.hops) if not hop.device.startswith(vpn.SHAM))
        # Packets never follow a sham link, but BGP's route to the same prefix (RFC 4577, 4.2.7.4).
        reason = "it is over a sham link" if vpn.over_sham_link(route) else ""
        offer = Route(
            "ospf",
            distance,
            route.metric,
            hops[: ospf.maximum_paths],
            kind=route.kind,
            tag=route.tag,
            reason=reason,
            attributes=self._attributes(route),
            owner=route.owner,
        )
        if prefix in self._sham_ends:
            return offer._replace(reason="it is a sham link's end")
        if self._admits and not self._admits.apply(Facts(route=offer), prefix):
            return offer._replace(reason="the distribute-list denies it")
        return offer

    def _attributes(self, route: routing.Route) -> Attributes | None:
        router_id = self._instance.context.router_id
        return vpn.towards_bgp(self._ospf, router_id, route) if self._ospf.provider_edge else None

    def _rib_changed(self, prefixes: Collection[Prefix]) -> None:
        if self._ospf.redistribute:
            self.stale.update(prefixes)
        elif DEFAULT_ROUTE in prefixes:
            self.stale.add(DEFAULT_ROUTE)
        if self.stale:
            self._wake()

    @property
    def _has_default(self) -> bool:
        best = self._rib.best.get(DEFAULT_ROUTE)
        ours = self._rib.offers.get(self._source, {}).get(DEFAULT_ROUTE)
        return best not in (None, ours) and not self._stands_in(DEFAULT_ROUTE)

    def _stands_in(self, prefix: Prefix) -> bool:
        """Whether BGP's route only forwards for ours over a sham link (RFC 4577, 4.2.7.4).

        Announced, it would cross the sham link and draw the far site's packets away.
        """
        best, ours = self._rib.best.get(prefix), self._instance.routing.routes.get(prefix)
        return bool(best and best.protocol == "bgp" and ours and vpn.over_sham_link(ours))

    def _default(self) -> External | None:
        """As on IOS, `redistribute` never takes the default route."""
        ospf = self._ospf
        if ospf.originate_default and (ospf.originate_always or self._has_default):
            metric = ospf.originate_metric, ospf.originate_metric_type
            return External(*metric, self._vpn_tag or ospf.process)
        return None

    def _redistributed(self, prefix: Prefix) -> External | None:
        ours = prefix in self._subnets or prefix in self._sham_ends or self._stands_in(prefix)
        taken = None if ours else self._redistributor.take(self._rib, prefix)
        if taken is None:
            return None
        line, facts = self._ospf.redistribute[taken[0].protocol, taken[0].process], taken[1]
        if not line.subnets and prefix_length(prefix) > classful_length(prefix_address(prefix)):
            return None
        route = self._rib.best[prefix]
        metric = self._metric(line.protocol, route) if facts.metric is None else facts.metric
        from_vpn = line.protocol == "bgp" and self._ospf.provider_edge
        tags = facts.tag, line.tag, self._vpn_tag if from_vpn else route.tag
        tag = next(each for each in tags if each is not None)
        gateway = route.hops[0].gateway if len(route.hops) == 1 else 0
        external = External(min(metric, INFINITY - 1), tag=tag, gateway=gateway)
        if from_vpn:
            external = vpn.from_bgp(
                self._ospf, facts.attributes, external, facts.metric is not None
            )
        # Type 2 is the line's default, so there it leaves a VPN route the type that it came with.
        metric_type = facts.metric_type or min(line.metric_type, external.metric_type)
        return external._replace(metric_type=metric_type)

    def _metric(self, protocol: str, route: Route) -> int:
        if protocol == "connected":
            return _DEFAULT_METRIC
        own = route.metric if route.protocol == "ospf" else 1  # or it is that process's subnet
        usual = {"bgp": _DEFAULT_BGP_METRIC, "ospf": own}
        return self._ospf.default_metric or usual.get(protocol, _DEFAULT_METRIC)
