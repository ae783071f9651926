"""Brings the RIB's routes into BGP: `network` and `redistribute`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from protocols.bgp.attributes import IGP, INCOMPLETE, Attributes
from protocols.ip import DEFAULT_ROUTE, Prefix
from router_core.bgp.path import HERE, LOCAL_WEIGHT, Path, Source
from router_core.bgp.table import Table
from router_core.config.model import Config
from router_core.config.model.bgp import Ipv4Config
from router_core.policy.engine import Facts, Policy
from router_core.policy.redistribution import Redistributor
from router_core.policy.route_maps import route_map
from router_core.rib.route import Route
from router_core.rib.table import Rib

_OSPF_INTERNAL = frozenset(("", "IA"))  # all that BGP takes from OSPF without `match`


@dataclass(frozen=True)
class _Rules:
    networks: Mapping[Prefix, Policy | None] = field(default_factory=dict)
    redistributor: Redistributor = field(default_factory=Redistributor)
    default_information: bool = False
    default_metric: int | None = None


class Originator:
    def __init__(self, table: Table, rib: Rib) -> None:
        self._table = table
        self._rib = rib
        self._rules = _Rules()
        self._source = Source(HERE)
        rib.watch(self._originate)

    def configure(self, config: Config, ipv4: Ipv4Config) -> None:
        lines = (replace(e, match=e.match or _OSPF_INTERNAL) for e in ipv4.redistribute.values())
        rules = _Rules(
            {prefix: route_map(config, each.route_map) for prefix, each in ipv4.networks.items()},
            Redistributor.of(config, lines),
            ipv4.default_information,
            ipv4.default_metric,
        )
        if rules != self._rules:
            self._rules = rules
            others = [source for source in self._rib.offers if source != "bgp"]
            self._originate(set[Prefix]().union(*map(self._rib.offers.__getitem__, others)))

    def close(self) -> None:
        self._rib.unwatch(self._originate)

    def _originate(self, prefixes: Collection[Prefix]) -> None:
        claims: dict[tuple[Attributes, int, Route], list[Prefix]] = {}
        others = []
        for prefix in prefixes:
            route = self._rib.best.get(prefix)
            if route and route.protocol == "bgp":
                route = self._displaced(prefix) if route.kind == "external" else None
            if route and (facts := self._claim(prefix, route)):
                claim = facts.applied(), facts.weight, route
                claims.setdefault(claim, []).append(prefix)
            else:
                others.append(prefix)
        if self._source.routes:
            self._table.withdraw(self._source, others)
        for (attributes, weight, route), keys in claims.items():
            self._table.announce(Path(self._source, attributes, None, weight, route), keys, keys)

    def _displaced(self, prefix: Prefix) -> Route | None:
        """The table's own route behind a leaked one, which would have won had it come first."""
        best = self._table.best.get(prefix)
        if not (best and best[0].source.leaked):
            return None
        return next((each for each in self._rib.usable(prefix) if each.protocol != "bgp"), None)

    def _claim(self, prefix: Prefix, route: Route) -> Facts | None:
        rules = self._rules
        if prefix in rules.networks:
            facts = Facts(Attributes(IGP, med=route.metric), route, LOCAL_WEIGHT)
            policy = rules.networks[prefix]
            return policy.apply(facts, prefix) if policy else facts
        if prefix == DEFAULT_ROUTE and not rules.default_information:
            return None
        metric = route.metric if rules.default_metric is None else rules.default_metric
        start = Facts(Attributes(INCOMPLETE, med=metric), route, LOCAL_WEIGHT)
        taken = rules.redistributor.take(self._rib, prefix, start)
        return taken[1] if taken else None
