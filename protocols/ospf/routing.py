"""The routing table (sections 11 and 16), with external routes as RFC 3101, 2.5 revises them."""

from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple

from protocols.ip import DEFAULT_ROUTE, Address, Prefix
from protocols.ospf.context import SLICE, Area, Context
from protocols.ospf.database import Entry
from protocols.ospf.lsa import INFINITY, OPTION_P, ExternalBody, LsaType
from protocols.ospf.spf import Hops, Path, through
from protocols.ospf.throttle import Throttle
from protocols.ospf.topology import Topology


class Route(NamedTuple):
    kind: str  # "" within an area, or IA, E1, E2, N1, N2
    metric: int
    hops: Hops  # none for one of our ranges, whose unused parts are discarded
    tag: int = 0
    area: int = 0
    owner: Address = 0  # the one router that announces it inside an area


class _Choice(NamedTuple):
    rank: tuple[int, ...]  # the lowest wins, and equals share the load
    tie_break: tuple[bool, bool, int]
    route: Route
    translation: ExternalBody | None


class Routing:
    def __init__(
        self, context: Context, translate: Callable[[Prefix, ExternalBody | None], None]
    ) -> None:
        self.topology = Topology(context)
        self.routes: dict[Prefix, Route] = {}
        self.changed: set[Prefix] = set()
        self.runs = 0
        self._context = context
        self._translate = translate
        self._internal: dict[Prefix, Route] = {}
        self._stale: set[Prefix] = set()
        self._throttle = Throttle()

    @property
    def deadline(self) -> float:
        return -inf if self._stale else self._throttle.due

    def lsa_changed(self, entry: Entry, now: float) -> None:
        if entry.key.router == self._context.router_id and entry.key.type != LsaType.NETWORK:
            return
        if prefix := entry.prefix:
            self._stale.add(prefix)  # needs no new tree (16.6)
        else:
            self.schedule(now)

    def schedule(self, now: float, at_once: bool = False) -> None:
        self._throttle.request(self._context.settings.spf_backoff, now)
        if at_once:
            self._throttle.due = now

    def advance(self, now: float) -> bool:
        """Returns whether the topology was worked out again."""
        due = now >= self._throttle.due
        if due:
            self._throttle.ran(now)
            self._calculate()
        for _ in range(min(SLICE, len(self._stale))):
            self._decide(self._stale.pop())
        return due

    def _calculate(self) -> None:
        self.runs += 1
        self.topology = topology = Topology(self._context)
        old, self._internal = self._internal, {}
        for prefix, (inter_area, cost, area, hops) in topology.networks.items():
            kind, owner = ("IA", 0) if inter_area else ("", topology.owner(prefix))
            self._internal[prefix] = Route(kind, cost, hops, area=area, owner=owner)
        for each in topology.ranges:
            if each.advertise:
                self._internal.setdefault(each.prefix, Route("", each.cost, frozenset()))
        for prefix in old.keys() | self._internal.keys():
            self._decide(prefix)
        self._stale |= self.routes.keys() - self._internal.keys()
        for database in self._context.databases():
            self._stale.update(database.externals)

    def _decide(self, prefix: Prefix) -> None:
        route, translation = self._internal.get(prefix), None
        if route is None and (choices := sorted(self._choices(prefix), key=lambda c: c[:2])):
            best = choices[0]
            equal = (each.route.hops for each in choices if each.rank == best.rank)
            route = best.route._replace(hops=best.route.hops.union(*equal))
            translation = best.translation
        self._translate(prefix, translation)
        if route != self.routes.get(prefix):
            self.changed.add(prefix)
            if route:
                self.routes[prefix] = route
            else:
                del self.routes[prefix]

    def _choices(self, prefix: Prefix) -> Iterator[_Choice]:
        for nssa in (None, *self._context.nssas):
            database = nssa.database if nssa else self._context.external
            for entry in database.externals.get(prefix, ()):
                body = entry.body
                if isinstance(body, ExternalBody) and (path := self._path(entry, body, nssa)):
                    yield self._choice(entry, body, path, nssa)

    def _path(self, entry: Entry, body: ExternalBody, nssa: Area | None) -> Path | None:
        """The way to where the route leaves the AS."""
        topology, router = self.topology, entry.key.router
        if nssa is None:
            path = topology.boundary_routers.get(router)
        elif entry.prefix == DEFAULT_ROUTE and self._shuns_default(entry, nssa):
            return None
        else:
            path = topology.boundary_in(nssa.id, router)
        if path is None or body.metric == INFINITY or self._context.came_from_vpn(entry):
            return None
        if not body.forward:
            return path
        if (path := topology.covering(body.forward)) is None:
            return None
        if nssa:
            usable = path.area == nssa.id and not path.inter_area
        else:
            usable = self._context.areas[path.area].settings.kind == "normal"
        return path._replace(hops=through(path.hops, body.forward)) if usable else None

    def _shuns_default(self, entry: Entry, nssa: Area) -> bool:
        """Border routers must not send each other's default traffic back through the NSSA."""
        propagated = entry.lsa.header.options & OPTION_P
        return self._context.border and not (propagated and nssa.settings.summaries)

    def _choice(self, entry: Entry, body: ExternalBody, path: Path, nssa: Area | None) -> _Choice:
        preference = self.topology.preference(path)
        if body.metric_type == 1:
            metric = path.cost + body.metric
            rank = 1, 0, preference, metric
        else:
            metric = body.metric
            rank = 2, metric, preference, path.cost
        route = Route(f"{'N' if nssa else 'E'}{body.metric_type}", metric, path.hops, body.tag)
        propagated = bool(nssa and entry.lsa.header.options & OPTION_P)
        translated = nssa and propagated and body.forward and nssa.id in self.topology.translating
        tie_break = not propagated, nssa is not None, -entry.key.router
        return _Choice(rank, tie_break, route, body if translated else None)
