"""One routing table: the global one, or a VRF's."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping

from forwarding.plane import DataPlane
from protocols.ip import Address, Prefix, make_prefix
from router_core.config.model.vrf import RouteLimit
from router_core.interfaces import Interfaces
from router_core.rib.fib import Fib
from router_core.rib.route import Route
from router_core.timers import Soon, now

log = logging.getLogger("rib")

UNTRUSTED = 255
"""The distance at which a route is never used."""

Watcher = Callable[[Collection[Prefix]], None]


class Rib:
    """`best` changes at once. The FIB and the watchers follow in a batch, on the next turn."""

    def __init__(
        self, vrf: str, ribs: Mapping[str, "Rib"], plane: DataPlane, interfaces: Interfaces
    ) -> None:
        self.vrf = vrf
        self.best: dict[Prefix, Route] = {}
        self.since: dict[Prefix, float] = {}
        self.offers: dict[str, dict[Prefix, Route]] = {}
        self.fib = Fib(self, ribs, plane, interfaces)
        self.changes = 0
        self.over_limit: dict[Prefix, None] = {}  # turned away, oldest first
        self._limit = RouteLimit()
        self._warned = False
        self._changed: set[Prefix] = set()
        self._relabelled: set[Prefix] = set()
        self._unrouted: set[Prefix] = set()  # relabelled, with no route of their own
        self._watchers: list[Watcher] = []
        self._flush = Soon(self._publish)

    @property
    def settled(self) -> bool:
        return not self._flush.pending

    def watch(self, watcher: Watcher) -> None:
        """Be told each batch of prefixes whose best route has come, changed or gone."""
        self._watchers.append(watcher)

    def unwatch(self, watcher: Watcher) -> None:
        self._watchers.remove(watcher)

    def update(self, source: str, routes: Mapping[Prefix, Route | None]) -> None:
        """Change what a source ("static", "ospf 1") offers; None withdraws."""
        offered = self.offers.setdefault(source, {})
        time = now()
        for prefix, route in routes.items():
            # A route behind a recursive one may yet be the way to its next hop. One behind a leaked
            # or a connected route may yet be redistributed.
            best = None if source == "bgp" else self.best.get(prefix)
            hides = best and (best.vias or best.protocol in ("bgp", "connected"))
            if hides and offered.get(prefix) != route:
                self._changed.add(prefix)
            if route is None:
                offered.pop(prefix, None)
            else:
                offered[prefix] = route
            self._choose(prefix, time)
        if not offered:
            del self.offers[source]
        self._admit(time)

    def replace(self, source: str, routes: Mapping[Prefix, Route]) -> None:
        """Make these all that the source offers."""
        offered = self.offers.get(source, {})
        changes: dict[Prefix, Route | None] = dict.fromkeys(offered.keys() - routes.keys())
        changes.update(item for item in routes.items() if offered.get(item[0]) != item[1])
        self.update(source, changes)

    def set_limit(self, limit: RouteLimit) -> None:
        """Routes already in the table stay."""
        self._limit = limit
        self._admit(now())

    def relabel(self, prefixes: Iterable[Prefix]) -> None:
        """Note that `fib.labels` may now answer otherwise for these prefixes."""
        for prefix in prefixes:
            (self._relabelled if prefix in self.best else self._unrouted).add(prefix)
            self._flush()

    def reconsider(self, prefixes: Iterable[Prefix]) -> None:
        """Tell the watchers of routes that `redistribute` may now treat otherwise."""
        self._changed.update(prefix for prefix in prefixes if prefix in self.best)
        if self._changed:
            self._flush()

    def usable(self, prefix: Prefix) -> list[Route]:
        """The best first."""
        offers = (offered.get(prefix) for offered in self.offers.values())
        return sorted(
            (x for x in offers if x and not x.reason and x.distance < UNTRUSTED), key=_rank
        )

    def longest_match(self, address: Address) -> Prefix | None:
        covering = (make_prefix(address, length) for length in range(32, -1, -1))
        return next((prefix for prefix in covering if prefix in self.best), None)

    def close(self) -> None:
        self._flush.cancel()

    @property
    def _full(self) -> bool:
        most = self._limit.routes
        return most is not None and len(self.best) >= most and not self._limit.warning_only

    def _admit(self, time: float) -> None:
        while self.over_limit and not self._full:
            self._choose(next(iter(self.over_limit)), time)
        most = self._limit.routes
        high = most is not None and len(self.best) * 100 >= most * self._limit.warn_at
        if high and not self._warned:
            log.warning("VRF %s has %d routes; its limit is %d", self.vrf, len(self.best), most)
        self._warned = high
        if self._changed:
            self._flush()

    def _choose(self, prefix: Prefix, time: float) -> None:
        winner = None
        for offered in self.offers.values():
            route = offered.get(prefix)
            if route is None or route.reason or route.distance == UNTRUSTED:
                continue
            if winner is None or _rank(route) < _rank(winner):
                winner = route
        if self._limit.routes or self.over_limit:
            self.over_limit.pop(prefix, None)
            if winner and winner.distance and prefix not in self.best and self._full:
                self.over_limit[prefix] = None
                return
        if winner == self.best.get(prefix):
            return
        if winner is None:
            del self.best[prefix], self.since[prefix]
        else:
            self.best[prefix] = winner
            self.since[prefix] = time
        self._changed.add(prefix)

    def _publish(self) -> None:
        changed, self._changed = self._changed, set()
        touched, self._relabelled = self._relabelled | changed, set()
        self.changes += len(touched)
        unrouted, self._unrouted = self._unrouted, set()
        self.fib.refresh(touched, unrouted)
        if changed:
            for watcher in list(self._watchers):
                watcher(changed)


def _rank(route: Route) -> tuple[int, int, str]:
    return route.distance, route.metric, route.protocol
