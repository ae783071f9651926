"""Turns the best routes into legs with labels: the patent's FIB, with its recursion done."""

from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Set
from typing import Protocol
from weakref import WeakValueDictionary

from forwarding.plane import DataPlane, Entry, Forward, Leg, Lookup
from protocols.ip import Address, Prefix, format_address, format_prefix
from protocols.mpls.labels import IMPLICIT_NULL, Label
from router_core.interfaces import Interfaces
from router_core.rib.resolvers import Goal, Resolvers
from router_core.rib.route import ANY_LENGTH, Blend, Hop, LabelSource, Resolver, Route

_ALREADY_IN_KERNEL = ("connected", "kernel")
_MAX_RECURSION = 16

ResolverWatcher = Callable[[Collection[Resolver]], None]


class Routes(Protocol):
    """What a FIB reads of a RIB."""

    vrf: str
    best: dict[Prefix, Route]
    fib: "Fib"

    def usable(self, prefix: Prefix) -> list[Route]: ...


class Fib:
    def __init__(
        self, rib: Routes, ribs: Mapping[str, Routes], plane: DataPlane, interfaces: Interfaces
    ) -> None:
        self.labels: LabelSource | None = None
        self._vrf = rib.vrf
        self._rib = rib
        self._ribs = ribs
        self._routes = rib.best
        self._plane = plane
        self._interfaces = interfaces
        self._resolvers = Resolvers()
        self._watchers: list[ResolverWatcher] = []
        self._blends: WeakValueDictionary[object, Blend] = WeakValueDictionary()

    def resolver(
        self, address: Address, labelled: bool = False, lengths: range = ANY_LENGTH
    ) -> Resolver:
        """By the longest route with one of those lengths."""
        goal = Goal(address, labelled, lengths[0], lengths[-1])
        if (resolver := self._resolvers.get(goal)) is None:
            resolver = Resolver(address, labelled, lengths, self._vrf)
            self._resolvers.add(goal, resolver)
            self._resolve(resolver)
        return resolver

    def watch(self, watcher: ResolverWatcher) -> None:
        """Be told of resolvers that gain or lose their way, or change their metric."""
        self._watchers.append(watcher)

    def unwatch(self, watcher: ResolverWatcher) -> None:
        self._watchers.remove(watcher)

    def entry(self, prefix: Prefix, route: Route) -> Entry:
        """How packets that follow this route leave."""
        if route.lookup is not None:
            return Lookup(route.lookup)
        if len(route.vias) == 1 and not route.hops:
            return route.vias[0].forward()
        own = tuple(_leg(hop, self._label(prefix, hop)) for hop in route.hops)
        blend = self._blends.get((own, route.vias))
        if blend is None:
            blend = self._blends[own, route.vias] = Blend(own, route.vias)
        return Forward(blend)

    def worked_out_afresh(self) -> dict[Prefix, Entry]:
        routes = self._routes.items()
        return {p: self.entry(p, r) for p, r in routes if r.protocol not in _ALREADY_IN_KERNEL}

    def refresh(self, prefixes: Set[Prefix], unrouted: Set[Prefix] = frozenset()) -> None:
        """Follow a change to these prefixes' routes or labels. The `unrouted` have only labels."""
        self._follow([*self._resolvers.under(prefixes), *self._resolvers.under(unrouted)])
        changes: dict[Prefix, Entry | None] = {}
        for prefix in prefixes:
            route = self._routes.get(prefix)
            ours = route and route.protocol not in _ALREADY_IN_KERNEL
            changes[prefix] = self.entry(prefix, route) if route and ours else None
        if changes:
            self._plane.set_routes(self._vrf, changes)

    def _follow(self, first: Iterable[Resolver]) -> None:
        """Resolve these again, then all that lean on one that has moved, in whichever table."""
        due, turns = deque(first), Counter[Resolver]()
        before: dict[Resolver, object] = {}
        while due:
            resolver = due.popleft()
            before.setdefault(resolver, resolver.standing)
            rib = self._ribs.get(resolver.vrf)
            if rib and turns[resolver] < _MAX_RECURSION and rib.fib._resolve(resolver):
                turns[resolver] += 1
                due.extend(resolver.dependents)
        changed: dict[str, list[Resolver]] = {}
        for resolver, standing in before.items():
            if resolver.standing != standing:
                changed.setdefault(resolver.vrf, []).append(resolver)
        for vrf, resolvers in changed.items():
            for watcher in list(self._ribs[vrf].fib._watchers):
                watcher(resolvers)

    def _resolve(self, resolver: Resolver) -> bool:
        """Returns whether its route, legs or metric changed."""
        old = resolver.route, resolver.next_hop.legs, resolver.metric
        prefix, route, resolver.inner = next(self._candidates(resolver), (b"", None, None))
        legs = self._legs_to(resolver, prefix, route) if route else ()
        resolver.route, resolver.metric = route, route.metric if route else 0
        resolver.reason = "" if legs else _lack(resolver, prefix)
        if legs != resolver.next_hop.legs:
            self._plane.repoint(resolver.next_hop, legs)
            for blend in list(resolver.blends):
                self._plane.repoint(blend, blend.current_legs())
        return old != (route, legs, resolver.metric)

    def _candidates(self, resolver: Resolver) -> Iterator[tuple[Prefix, Route, Resolver | None]]:
        """A route is never the way to its own next hop. The one that it displaced may be."""
        for prefix in filter(self._routes.__contains__, resolver.covering):
            for route in self._rib.usable(prefix):
                if (route.protocol, route.kind) == ("bgp", "local"):
                    continue  # an aggregate stands only while its members do
                inner = self._inner(resolver, route)
                leaned_on = [inner] if inner else [via.resolver for via in route.vias]
                for other in leaned_on:
                    other.dependents.add(resolver)
                if not any(_leads_to(other, resolver) for other in leaned_on):
                    yield prefix, route, inner

    def _inner(self, resolver: Resolver, route: Route) -> Resolver | None:
        rib = None if route.lookup is None or resolver.labelled else self._ribs.get(route.lookup)
        return rib.fib.resolver(resolver.address) if rib else None

    def _legs_to(self, resolver: Resolver, prefix: Prefix, route: Route) -> tuple[Leg, ...]:
        if resolver.inner:
            return resolver.inner.next_hop.legs
        legs = []
        for hop in route.hops:
            if not (interface := self._interfaces.get(hop.device)) or interface.loopback:
                continue
            neighbour = Hop(hop.device, hop.gateway or resolver.address)
            if route.protocol == "connected":
                label = IMPLICIT_NULL if interface.labelled else None
            elif resolver.labelled:
                label = self._label_to_the_end(resolver, prefix, route, neighbour)
            else:
                label = self._label(prefix, neighbour)
            if label is not None or not resolver.labelled:
                legs.append(_leg(neighbour, label))
        for via in route.vias:
            if not resolver.labelled or (via.label is not None and prefix == resolver.covering[0]):
                legs.extend(via.legs())
        return tuple(legs)

    def _label_to_the_end(
        self, resolver: Resolver, prefix: Prefix, route: Route, hop: Hop
    ) -> Label | None:
        """A shorter prefix's path may end at another router, which would misread the next label.

        So the host route's label is used even without the route (RFC 5283).
        """
        label = self._label(resolver.covering[0], hop)
        ends_there = route.owner == resolver.address
        return self._label(prefix, hop) if label is None and ends_there else label

    def _label(self, prefix: Prefix, hop: Hop) -> Label | None:
        return self.labels.outgoing_label(prefix, hop) if self.labels and hop.gateway else None


def _leg(hop: Hop, label: Label | None) -> Leg:
    return Leg(*hop, () if label is None or label == IMPLICIT_NULL else (label,))


def _leads_to(other: Resolver, resolver: Resolver, depth: int = 0) -> bool:
    """Whether finding the way for the other needs the way to this one's address."""
    if (other.vrf, other.address) == (resolver.vrf, resolver.address) or depth > _MAX_RECURSION:
        return True
    vias = other.route.vias if other.route else ()
    further = [other.inner] if other.inner else [via.resolver for via in vias]
    return any(_leads_to(each, resolver, depth + 1) for each in further)


def _lack(resolver: Resolver, prefix: Prefix) -> str:
    address = format_address(resolver.address)
    if not (resolver.route and resolver.labelled):
        return f"no route to {address}"
    if prefix == resolver.covering[0] or resolver.route.protocol == "connected":
        return f"no label-switched path to {address}"
    return f"no label-switched path to {address}: that of {format_prefix(prefix)} may end elsewhere"
