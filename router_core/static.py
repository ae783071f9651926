"""Static routes, which are offered to the RIB for as long as their next hops can be reached."""

from collections.abc import Collection
from functools import partial

from forwarding.plane import GLOBAL
from protocols.ip import Prefix
from router_core.bfd.service import BfdService, Target
from router_core.config.model import Config, StaticRoute
from router_core.rib.route import Hop, Resolver, Route, Via
from router_core.router import Router, Service

_NOT_THE_DEFAULT = range(1, 33)  # as on IOS; else a route would outlive its link


class StaticRoutes(Service):
    def __init__(self, router: Router) -> None:
        super().__init__(router)
        self._lines: dict[str, list[StaticRoute]] = {}
        self._resolvers: dict[str, list[Resolver]] = {}  # kept alive while their routes are unused
        self._watched: set[str] = set()
        self._bfd = router.service(BfdService)
        self._gateways: set[Target] = set()  # that BFD watches
        router.interfaces.watch(self._interface_changed)

    def configure(self, config: Config) -> None:
        old, self._lines = self._lines, {}
        for line in config.static_routes:
            self._lines.setdefault(line.vrf, []).append(line)
        self._gateways = {Target(each.device, each.gateway) for each in config.static_bfd}
        self._bfd.track(self, self._gateways, self._path_changed)
        vrfs = {GLOBAL, *config.vrfs}
        for vrf in vrfs - self._watched:
            self.router.ribs[vrf].fib.watch(partial(self._resolvers_changed, vrf))
        self._watched = vrfs
        for vrf in old.keys() | self._lines.keys():
            self._offer(vrf)

    async def stop(self) -> None:
        self._lines = {}

    def _path_changed(self, target: Target, alive: bool) -> None:
        for vrf, lines in self._lines.items():
            if any(line.gateway == target.address for line in lines):
                self._offer(vrf)

    def _interface_changed(self, device: str) -> None:
        for vrf, lines in self._lines.items():
            if any(line.device == device for line in lines):
                self._offer(vrf)

    def _resolvers_changed(self, vrf: str, resolvers: Collection[Resolver]) -> None:
        changed = set(resolvers)
        for each in self._lines.keys() if vrf == GLOBAL else self._lines.keys() & {vrf}:
            if not changed.isdisjoint(self._resolvers[each]):
                self._offer(each)

    def _offer(self, vrf: str) -> None:
        choices: dict[Prefix, list[Route]] = {}
        for line in self._lines.get(vrf, ()):
            choices.setdefault(line.prefix, []).append(self._vetted(self._route(line)))
        routes = [route for each in choices.values() for route in each]
        self._resolvers[vrf] = [via.resolver for route in routes for via in route.vias]
        if vrf == GLOBAL:
            choices = {prefix: list(map(_direct, each)) for prefix, each in choices.items()}
        chosen, spare = {}, {}
        for prefix, each in choices.items():
            chosen[prefix], *others = _combine(each)
            if others:
                spare[prefix] = others[0]
        self.router.ribs[vrf].replace("static", chosen)
        self.router.ribs[vrf].replace("floating static", spare)

    def _vetted(self, route: Route) -> Route:
        hops = [*route.hops, *(hop for via in route.vias for hop in via.resolver.on_link)]
        watched = self._gateways.intersection(Target(*hop) for hop in hops)
        if route.reason or all(map(self._bfd.is_alive, watched)):
            return route
        return route._replace(reason="BFD does not reach its gateway")

    def _route(self, line: StaticRoute) -> Route:
        route = Route("static", line.distance, tag=line.tag)
        if line.device:
            interfaces, config = (
                self.router.interfaces,
                self.router.config.interfaces.get(line.device),
            )
            gateway = line.gateway or (config.far_end if config else 0)
            reason = (
                "" if interfaces.is_up(line.device) else f"{interfaces.name(line.device)} is down"
            )
            return route._replace(hops=(Hop(line.device, gateway),), reason=reason)
        if line.gateway:
            fib = self.router.ribs[GLOBAL if line.global_next_hop else line.vrf].fib
            resolver = fib.resolver(line.gateway, lengths=_NOT_THE_DEFAULT)
            return route._replace(vias=(Via(resolver),), reason=resolver.reason)
        return route


def _direct(route: Route) -> Route:
    """A next hop that is a neighbour binds its own label to the prefix, so name it as a hop."""
    hops = route.vias[0].resolver.on_link if route.vias else ()
    return route._replace(hops=hops, vias=()) if hops else route


def _combine(routes: list[Route]) -> list[Route]:
    """The best first. Usable routes of equal distance share the load."""
    first, *others = sorted(routes, key=lambda r: (bool(r.reason), r.distance, r.discards))
    rest = []
    for route in others:
        if route.distance == first.distance and not route.reason and not route.discards:
            first = first._replace(hops=first.hops + route.hops, vias=first.vias + route.vias)
        elif route.reason or route.distance != first.distance:
            rest.append(route)
    return [first, *rest]
