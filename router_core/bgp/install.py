"""Puts the best routes of a VRF's BGP table, or the global one's, into its RIB."""

from collections.abc import Collection

from protocols.bgp.families import Key
from protocols.ip import Prefix
from router_core.bgp.aggregate import DISCARD
from router_core.bgp.path import EXTERNAL, LOCAL, BgpRoute, via
from router_core.bgp.table import Table
from router_core.config.model.bgp import Ipv4Config
from router_core.rib.route import Route
from router_core.rib.table import Rib


class Installer:
    def __init__(self, table: Table, rib: Rib) -> None:
        self._table = table
        self._rib = rib
        self._config = Ipv4Config()
        table.watchers.append(self._install)

    def configure(self, config: Ipv4Config) -> None:
        if config != self._config:
            self._config = config
            self._install(self._table.best)

    def close(self) -> None:
        self._table.watchers.remove(self._install)

    def shared(self, key: Key) -> list[BgpRoute]:
        """The routes that carry a key's traffic: the best, and its equals up to `maximum-paths`."""
        best, *others = self._table.routes(key)
        config, source = self._config, best[0].source
        most = config.external_paths if source.kind is EXTERNAL else config.internal_paths
        most, mixed = max(most, config.mixed_paths), config.mixed_paths > 1
        chosen = {best[0].resolver: best}
        for route in others if best[0].resolver else ():
            path = route[0]
            if (
                len(chosen) < most
                and path.resolver
                and self._table.decision.ties(best[0], path, mixed)
            ):
                chosen.setdefault(path.resolver, route)
        return list(chosen.values())

    def _install(self, keys: Collection[Key]) -> None:
        best = self._table.best
        routes: dict[Prefix, Route | None] = {
            key: self._route(key, route) if (route := best.get(key)) else None for key in keys
        }
        self._rib.update("bgp", routes)

    def _route(self, key: Key, route: BgpRoute) -> Route | None:
        path = route[0]
        source, attributes, config = path.source, path.attributes, self._config
        external = source.kind in (EXTERNAL, LOCAL)
        distance = config.external_distance if external else config.internal_distance
        metric = attributes.med or 0
        if path.resolver:
            routes = self.shared(key) if key in self._table.rest else (route,)
            vias = tuple([via(key, each) for each in routes])
            return Route(
                "bgp", distance, metric, (), vias, None, source.kind.value, 0, "", attributes
            )
        if path.route and source.leaked:
            hops, vias, lookup = path.route.hops, path.route.vias, path.route.lookup
            return Route("bgp", distance, metric, hops, vias, lookup, "external", 0, "", attributes)
        if path.route is DISCARD:
            return Route("bgp", config.local_distance, kind="local", attributes=attributes)
        return None  # originated here, from a route that the RIB already has
