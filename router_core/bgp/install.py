"""Puts the best routes of a VRF's BGP table, or the global one's, into its RIB."""

from collections.abc import Collection

from protocols.bgp.families import Key
from protocols.ip import Address, Prefix
from router_core.bgp.aggregate import DISCARD
from router_core.bgp.path import EXTERNAL, LOCAL, BgpRoute, Path, via
from router_core.bgp.table import Table
from router_core.config.model.bgp import Ipv4Config
from router_core.rib.route import Hop, Route, Via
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
        if most < 2 or not _way(best[0]):
            return [best]
        chosen = {_way(best[0]): best}
        for route in sorted(others, key=lambda route: _order(route[0])):  # not as they came
            path = route[0]
            if (
                len(chosen) < most
                and _way(path)
                and self._table.decision.ties(best[0], path, mixed)
            ):
                chosen.setdefault(_way(path), route)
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
        if path.resolver and key in self._table.rest:
            return self._blended(key, self.shared(key), distance)
        if path.resolver:
            kind, reason = source.kind.value, self._fault(key, path)
            return Route(
                "bgp", distance, metric, (), (via(key, route),), None, kind, 0, reason, attributes
            )
        if path.route and source.leaked:
            return self._blended(key, self.shared(key), distance)
        if path.route is DISCARD:
            return Route("bgp", config.local_distance, kind="local", attributes=attributes)
        return None  # originated here, from a route that the RIB already has

    def _blended(self, key: Key, routes: list[BgpRoute], distance: int) -> Route:
        best = routes[0][0]
        hops: list[Hop] = []
        vias: list[Via] = []
        for path, nlri in routes:
            hops += path.route.hops if path.route else ()
            vias += path.route.vias if path.route else [via(key, (path, nlri))]
        return Route(
            "bgp",
            distance,
            best.attributes.med or 0,
            tuple(hops),
            tuple(vias),
            best.route.lookup if best.route else None,
            "external" if best.source.leaked else best.source.kind.value,
            reason=self._fault(key, best),
            attributes=best.attributes,
        )

    def _fault(self, key: Key, path: Path) -> str:
        resolver = path.resolver
        if resolver and key == resolver.covering[0] and resolver.vrf == self._rib.vrf:
            return "it would be the way to its own next hop"
        return ""


def _way(path: Path) -> object:
    """What tells a path's next hop from others'. None if it can share the load with none."""
    if path.route and path.source.leaked and path.route.lookup is None:
        return path.route.hops, path.route.vias
    return path.resolver


def _order(path: Path) -> tuple[bool, Address, Address, bytes, str]:
    source = path.source
    router_id = path.attributes.originator or source.router_id
    return source.kind is not EXTERNAL, router_id, source.address, source.rd, source.vrf
