"""All routes of one address family, in the global table or in a VRF."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Sequence, Set
from typing import Any

from protocols.bgp.families import Family, Key, Nlri
from router_core.bgp.brake import Brake, Hold
from router_core.bgp.decision import Decision
from router_core.bgp.keys import format_key
from router_core.bgp.path import NEIGHBOUR, BgpRoute, Path, Source, same
from router_core.bgp.shelves import EMPTY, Shelves
from router_core.bgp.trails import NextHops, Trail
from router_core.rib.route import Resolver
from router_core.timers import Soon, slices

log = logging.getLogger("bgp")

CROWD = 8
"""With this many routes to a key, a change to one is judged without the others."""

Change = tuple[Path | None, Path | None, list[Key], list[Nlri]]
"""An old best path and a new one, the keys that went from one to the other, and their NLRI."""

Publisher = Callable[[list[Change], dict[object, Any]], None]
"""Is told of changes to best routes, with a place to leave work that the next can reuse."""

Amendments = dict[Key, dict[Source, BgpRoute | None]]
"""For crowded keys, the only routes that have changed."""


class Table:
    """Most keys have one route, which costs one entry in `best` and nothing else."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self.name = f"the {family.name} table"
        self.decision = Decision()
        self.best = Shelves(family)
        self.rest: dict[Key, list[BgpRoute]] = {}  # those that lost, or cannot be used
        self.unusable: set[Key] = set()  # the keys that have only such routes
        self.next_hops = NextHops()
        self.version = 0
        self.watchers: list[Callable[[Collection[Key]], None]] = []  # any route of a key changed
        self.amendments: Amendments = {}  # for the watchers, while they are being told
        self.publishers: list[Publisher] = []
        self._before: dict[Key, BgpRoute | None] = {}  # the best route at the last flush
        self._amended: Amendments = {}
        self._verdicts: dict[tuple[Path, ...], Path | None] = {}
        self._short_verdicts: dict[tuple[Path, Path | None, Path | None], Path | None] = {}
        self._losses = 0
        self._brake = Brake(self._admit)
        self._holds = self._brake.holds
        self._swept: set[Source] = set()  # those that wait for a walk
        self._walking = asyncio.Lock()
        self._flush_soon = Soon(self.flush)

    @property
    def settled(self) -> bool:
        return not self._before and not self._brake.holding

    def snapshot(self) -> list[Key]:
        """Every key, for a walk. What the brake holds is let in first, lest the walk miss it."""
        self._brake.release()
        return [*self.best, *self.unusable]

    def routes(self, key: Key) -> list[BgpRoute]:
        """The best one first."""
        best = self.best.get(key)
        return [best, *self.rest.get(key, ())] if best else list(self.rest.get(key, ()))

    def announce(self, path: Path, keys: Sequence[Key], nlris: Sequence[Nlri]) -> None:
        shelves, rest, before = self.best.by_rd, self.rest, self._before
        rd, source, resolver = self.family.rd_span, path.source, path.resolver
        usable = resolver is None or not resolver.reason
        if not before:
            self._flush_soon()
        alone = 0
        # The keyword `strict` would make zip a slow call.
        for key, nlri in self._unheld(path, keys, nlris) if self._holds else zip(keys, nlris):  # noqa: B905
            route = (path, nlri)
            if usable and key not in rest and shelves[key[rd]].setdefault(key, route) is route:
                before.setdefault(key)
                alone += 1
            else:
                self._replace(key, source, route)
        source.routes += alone
        if resolver is not source.untrailed:
            self._extend_trails(source, resolver, keys)

    def withdraw(self, source: Source, keys: Iterable[Key]) -> None:
        shelves, rest, before = self.best.by_rd, self.rest, self._before
        rd = self.family.rd_span
        if not before:
            self._flush_soon()
        if self._holds:
            keys = list(keys)
            for key in filter(self._holds.__contains__, keys):
                self._holds[key].drop(source)
                self._losses += 1
        alone = 0
        for key in keys:
            if key in rest:
                self._replace(key, source, None)
                continue
            shelf = shelves.get(key[rd], EMPTY)
            if (route := shelf.get(key)) and route[0].source is source:
                del shelf[key]
                if not shelf:
                    del shelves[key[rd]]
                before.setdefault(key, route)
                alone += 1
        source.routes -= alone
        self._losses += alone

    async def keys_of(self, source: Source) -> AsyncIterator[list[Key]]:
        """The keys at which a source has a route, a slice at each turn of the loop."""
        self._brake.release(source)
        trail = source.trail
        keys = list(dict.fromkeys(trail)) if trail is not None and trail.whole else None
        for some in slices(self.snapshot() if keys is None and source.routes else keys or []):
            yield [key for key in some if self._route_of(key, source)]
            await asyncio.sleep(0)

    async def sweep(self, source: Source) -> None:
        """Withdraw all that a source has announced."""
        if source.trail is not None and source.trail.whole:
            for keys in slices(list(source.trail)):
                self.withdraw(source, keys)
                await asyncio.sleep(0)
            return
        self._swept.add(source)
        try:
            async with self._walking:  # sessions that end together share a walk
                for keys in slices(self.snapshot() if source.routes else []):
                    self._withdraw_swept(keys)
                    await asyncio.sleep(0)
                    if not any(each.routes for each in self._swept):
                        break
        finally:
            self._swept.discard(source)

    async def reconsider(self, moved: Set[Resolver] | None = None) -> None:
        """Decide again where a route uses one of these next hops, or wherever there is a choice."""
        for keys in slices(list(self.rest) if moved is None else self._keys_through(moved)):
            self._forget_verdicts()
            for key in keys:
                best = self.best.get(key)
                if key in self.rest:
                    if moved is None or any(p.resolver in moved for p, _ in self.routes(key)):
                        self._decide_again(key)
                elif best and not best[0].usable:
                    self._decide_again(key)
            self._flush_soon()
            await asyncio.sleep(0)

    def flush(self) -> None:
        """Tell the watchers and publishers what has changed since the last time."""
        self._forget_verdicts()
        if not self._before:
            return
        before, self._before = self._before, {}
        self.version += len(before)
        self.amendments, self._amended = self._amended, {}
        self._count(before)
        for watcher in list(self.watchers):
            watcher(before)
        self.amendments = {}
        if self.publishers and (changes := self.changes(before.items(), skip_same=True)):
            shared: dict[object, Any] = {}
            for publisher in list(self.publishers):
                publisher(changes, shared)

    def changes(
        self, before: Iterable[tuple[Key, BgpRoute | None]], skip_same: bool = False
    ) -> list[Change]:
        """From the given routes to the present ones, gathered by path."""
        changes: dict[tuple[Path | None, Path | None], Change] = {}
        shelves, rd = self.best.by_rd, self.family.rd_span
        last_old = last_new = None
        keys: list[Key] = []
        nlris: list[Nlri] = []
        for key, old in before:
            new = shelves.get(key[rd], EMPTY).get(key)
            if new is old and (skip_same or new is None):
                continue
            old_path = old[0] if old else None
            new_path, nlri = new or (None, key)
            if new_path is not last_new or old_path is not last_old:
                last_old, last_new = pair = old_path, new_path
                _, _, keys, nlris = changes.setdefault(pair, (old_path, new_path, [], []))
            keys.append(key)
            nlris.append(nlri)
        return list(changes.values())

    def _route_of(self, key: Key, source: Source) -> BgpRoute | None:
        if (best := self.best.get(key)) and best[0].source is source:
            return best
        for route in self.rest.get(key, ()):
            if route[0].source is source:
                return route
        return None

    def _extend_trails(self, source: Source, hop: Resolver | None, keys: Sequence[Key]) -> None:
        if source.trail is None and source.provenance is NEIGHBOUR:
            source.trail = Trail()
        if (own := source.trail) is not None and own.whole:
            own += keys
            if len(own) > own.limit:
                self._trim(own, source)
        if hop is None:
            return
        if (trail := self.next_hops.trails.get(id(hop))) is None:
            trail = self.next_hops.start(hop)
        if trail.whole:
            trail += keys
            if len(trail) > trail.limit:
                self._trim(trail, hop)
        elif own is not None and not own.whole:
            source.untrailed = hop

    def _trim(self, trail: Trail, owner: Source | Resolver) -> None:
        def owned(key: Key) -> bool:
            paths = (path for path, _ in self.routes(key))
            return key in self._holds or any(owner in (p.source, p.resolver) for p in paths)

        trail.trim(self._losses, owned)

    def _keys_through(self, resolvers: Set[Resolver]) -> list[Key]:
        """At least those whose best route may change with these next hops."""
        keys: dict[Key, None] = {}
        wide = []
        for resolver in self.next_hops.among(resolvers):
            trail = self.next_hops.trails[id(resolver)]
            keys.update(dict.fromkeys(trail))
            if not trail.whole:
                wide.append(resolver)
        if any(resolver.reason for resolver in wide):
            return [*self.best, *self.unusable]
        return list(keys | self.rest if wide else keys)

    def _withdraw_swept(self, keys: Sequence[Key]) -> None:
        if len(self._swept) == 1:
            self.withdraw(next(iter(self._swept)), keys)
            return
        found: dict[Source, list[Key]] = {}
        for key in keys:
            for path, _ in self.routes(key):
                if path.source in self._swept:
                    found.setdefault(path.source, []).append(key)
        for source, some in found.items():
            self.withdraw(source, some)

    def _count(self, before: dict[Key, BgpRoute | None]) -> None:
        if self.amendments:  # that many neighbours bring one prefix is no sign of a loop
            calm = {key for key in self.amendments if self.best.get(key) is before[key]}
            before = {key: old for key, old in before.items() if key not in calm}
        if before and (slowed := self._brake.count(before)):
            others = f", like {len(slowed) - 1} more" if len(slowed) > 1 else ""
            log.warning(
                "%s in %s changes many times a second%s: slowing it. Is there a routing loop?",
                format_key(self.family, min(slowed)),
                self.name,
                others,
            )

    def _unheld(
        self, path: Path, keys: Sequence[Key], nlris: Sequence[Nlri]
    ) -> Iterable[tuple[Key, Nlri]]:
        """Leaves the others with the brake."""
        for key, nlri in zip(keys, nlris, strict=True):
            if (hold := self._holds.get(key)) is None:
                yield key, nlri
                continue
            hold.drop(path.source)
            self._losses += 1
            old = self._route_of(key, path.source)
            if not (old and same(old, (path, nlri))):
                hold.add((path, nlri), old is None)

    def _admit(self, key: Key, hold: Hold) -> None:
        self._forget_verdicts()
        for source, route in list(hold.routes.items()):
            hold.drop(source)
            self._replace(key, source, route)
        if hold.undecided:
            self._decide_again(key)
        self._flush_soon()

    def _forget_verdicts(self) -> None:
        self._verdicts.clear()
        self._short_verdicts.clear()

    def _decide_again(self, key: Key) -> None:
        best, routes = self.best.get(key), self.routes(key)
        if hold := self._holds.get(key):
            hold.undecided = True
            if not best or best[0].usable:
                return
        self._before.setdefault(key, best)
        if hold:  # two routes that take each other's next hop away must not take turns unbraked
            self.best.put(key, None)
            self.rest[key] = routes
            self.unusable.add(key)
        else:
            self._decide(key, routes)

    def _replace(self, key: Key, source: Source, new: BgpRoute | None) -> None:
        old = self._route_of(key, source)
        if old:
            self._losses += 1
        if old is new or (old and new and same(old, new)):
            return
        source.routes += bool(new) - bool(old)
        best, crowded = self.best.get(key), len(self.rest.get(key, ())) >= CROWD
        if not crowded:
            self._amended.pop(key, None)
        elif key in self._amended or key not in self._before:
            self._amended.setdefault(key, {})[source] = new
        self._before.setdefault(key, best)
        if crowded and best and self._amend(key, best, old, new):
            return
        routes = self.routes(key)
        if old:
            routes.remove(old)
        if new:
            routes.append(new)
        self._decide(key, routes)

    def _amend(self, key: Key, best: BgpRoute, old: BgpRoute | None, new: BgpRoute | None) -> bool:
        """Returns False, with nothing done, if all the key's routes must be compared."""
        case = best[0], old[0] if old else None, new[0] if new else None
        if case not in self._short_verdicts:
            self._short_verdicts[case] = self.decision.amend(*case)
        if (winner := self._short_verdicts[case]) is None:
            return False
        losers = self.rest[key]
        if old:
            losers.remove(old)
        if new and winner is new[0]:
            self.best.put(key, new)
            losers.append(best)
        elif new:
            losers.append(new)
        return True

    def _decide(self, key: Key, routes: list[BgpRoute]) -> None:
        paths = tuple([path for path, _ in routes])
        if paths not in self._verdicts:
            self._verdicts[paths] = self.decision.choose(paths)
        winner = self._verdicts[paths]
        self.best.put(key, routes.pop(paths.index(winner)) if winner else None)
        if routes:
            self.rest[key] = routes
        else:
            self.rest.pop(key, None)
        if routes and not winner:
            self.unusable.add(key)
        else:
            self.unusable.discard(key)
