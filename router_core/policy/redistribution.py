"""Which of a RIB's routes a protocol's `redistribute` lines take."""

from collections.abc import Iterable
from dataclasses import dataclass

from forwarding.plane import GLOBAL
from protocols.bgp.attributes import Attributes
from protocols.ip import Prefix
from router_core.config.model import Config
from router_core.config.model.redistribution import Redistribution
from router_core.policy.engine import Facts, Policy
from router_core.policy.route_maps import route_map
from router_core.rib.route import Route
from router_core.rib.table import Rib


@dataclass(frozen=True)
class Redistributor:
    rules: tuple[tuple[Redistribution, Policy | None], ...] = ()
    internal_bgp: bool = False  # iBGP routes in the global table go too

    @classmethod
    def of(cls, config: Config, lines: Iterable[Redistribution]) -> "Redistributor":
        rules = tuple((line, route_map(config, line.route_map)) for line in lines)
        ipv4 = config.bgp.ipv4.get(GLOBAL)
        return cls(rules, bool(ipv4 and ipv4.redistribute_internal))

    def take(
        self, rib: Rib, prefix: Prefix, start: Facts | None = None
    ) -> tuple[Redistribution, Facts] | None:
        """The line that takes the prefix, and its facts after the line's metric and route map.

        `start` is a route on its way into BGP, with its attributes and weight there.
        """
        best = start.route if start else rib.best.get(prefix)
        for line, policy in self.rules:
            if route := best and self._offer(rib, prefix, line, best):
                attributes = route.attributes or Attributes()
                if start:
                    attributes = start.attributes._replace(
                        extended_communities=attributes.extended_communities
                    )
                metric = attributes.med if start and line.metric is None else line.metric
                attributes = attributes._replace(med=route.metric) if start else attributes
                facts = Facts(attributes, route, start.weight if start else 0, metric)
                if outcome := policy.apply(facts, prefix) if policy else facts:
                    return line, outcome
        return None

    def _offer(self, rib: Rib, prefix: Prefix, line: Redistribution, best: Route) -> Route | None:
        source = f"ospf {line.process}" if line.protocol == "ospf" else line.protocol
        route = rib.offers.get(source, {}).get(prefix)
        if best.protocol == source == "connected":  # a border neighbour's host route too
            route = best
        # As on IOS, an IGP brings along the subnets of the interfaces that it runs on.
        on_link = best.protocol == "connected" and line.protocol in ("ospf", "rip")
        if route is None or not (route == best or on_link):
            return None
        if route.protocol == "bgp" and route.kind == "internal":
            return route if rib.vrf or self.internal_bgp else None
        if route.protocol == "ospf" and line.match is not None and route.kind not in line.match:
            return None
        return best._replace(attributes=route.attributes) if on_link else route
