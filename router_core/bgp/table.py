"""All routes of one address family, in the global table or in a VRF."""

import asyncio
from collections.abc import Callable, Collection, Iterable, Set
from typing import Any

from protocols.bgp.families import Family, Key, Nlri
from router_core.bgp.decision import Decision
from router_core.bgp.path import BgpRoute, Path, Source, same
from router_core.bgp.shelves import EMPTY, Shelves
from router_core.rib.route import Resolver
from router_core.timers import Soon, slices

Change = tuple[Path | None, Path | None, list[Key], list[Nlri]]
"""An old best path and a new one, the keys that went from one to the other, and their NLRI."""

Publisher = Callable[[list[Change], dict[object, Any]], None]
"""Is told of changes to best routes, with a place to leave work that the next can reuse."""


class Table:
    """Most keys have one route, which costs one entry in `best` and nothing else."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self.decision = Decision()
        self.best = Shelves(family)
        self.rest: dict[Key, list[BgpRoute]] = {}  # those that lost, or cannot be used
        self.unusable: set[Key] = set()  # the keys that have only such routes
        self.version = 0
        self.watchers: list[Callable[[Collection[Key]], None]] = []  # any route of a key changed
        self.publishers: list[Publisher] = []
        self._before: dict[Key, BgpRoute | None] = {}  # the best route at the last flush
        self._verdicts: dict[tuple[Path, ...], Path | None] = {}
        self._flush_soon = Soon(self.flush)

    @property
    def settled(self) -> bool:
        return not self._before

    def snapshot(self) -> list[Key]:
        return [*self.best, *self.unusable]

    def routes(self, key: Key) -> list[BgpRoute]:
        """The best one first."""
        best = self.best.get(key)
        return [best, *self.rest.get(key, ())] if best else list(self.rest.get(key, ()))

    def announce(self, path: Path, keys: Iterable[Key], nlris: Iterable[Nlri]) -> None:
        shelves, rest, before = self.best.by_rd, self.rest, self._before
        rd = self.family.rd_span
        usable = path.resolver is None or not path.resolver.reason
        if not before:
            self._flush_soon()
        alone = 0
        for key, nlri in zip(keys, nlris):  # noqa: B905 - the keyword makes zip a slow call
            route = (path, nlri)
            if usable and key not in rest and shelves[key[rd]].setdefault(key, route) is route:
                before.setdefault(key)
                alone += 1
            else:
                self._replace(key, path.source, route)
        path.source.routes += alone

    def withdraw(self, source: Source, keys: Iterable[Key]) -> None:
        shelves, rest, before = self.best.by_rd, self.rest, self._before
        rd = self.family.rd_span
        if not before:
            self._flush_soon()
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
                source.routes -= 1

    async def sweep(self, source: Source) -> None:
        """Withdraw all that a source has announced."""
        for keys in slices(self.snapshot() if source.routes else []):
            self.withdraw(source, keys)
            await asyncio.sleep(0)
            if not source.routes:
                break

    async def reconsider(self, lost: Set[Resolver]) -> None:
        """Decide again wherever there is a choice, or the best route has lost its next hop."""
        for keys in slices(self.snapshot() if lost else list(self.rest)):
            self._verdicts.clear()
            for key in keys:
                best = self.best.get(key)
                if key in self.rest or (best and best[0].resolver in lost):
                    self._before.setdefault(key, best)
                    self._decide(key, self.routes(key))
            self._flush_soon()
            await asyncio.sleep(0)

    def flush(self) -> None:
        """Tell the watchers and publishers what has changed since the last time."""
        self._verdicts.clear()
        if not self._before:
            return
        before, self._before = self._before, {}
        self.version += len(before)
        for watcher in list(self.watchers):
            watcher(before)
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

    def _replace(self, key: Key, source: Source, new: BgpRoute | None) -> None:
        routes = self.routes(key)
        old = next((route for route in routes if route[0].source is source), None)
        if old is new or (old and new and same(old, new)):
            return
        if old:
            routes.remove(old)
            source.routes -= 1
        if new:
            routes.append(new)
            source.routes += 1
        self._before.setdefault(key, self.best.get(key))
        self._decide(key, routes)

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
