"""One table's resolvers, and which of them a change of routes can concern."""

from bisect import bisect_left
from collections.abc import Set
from typing import NamedTuple
from weakref import WeakValueDictionary

from protocols.ip import Address, Prefix, prefix_address
from router_core.rib.route import Resolver


class Goal(NamedTuple):
    """What a resolver looks for."""

    address: Address
    labelled: bool
    shortest: int  # the lengths of the routes that will do
    longest: int


class Resolvers:
    """A resolver lasts as long as some route holds it."""

    def __init__(self) -> None:
        self._living: WeakValueDictionary[Goal, Resolver] = WeakValueDictionary()
        self._sorted: list[Goal] = []  # of the dead too, until they are half

    def get(self, goal: Goal) -> Resolver | None:
        return self._living.get(goal)

    def add(self, goal: Goal, resolver: Resolver) -> None:
        self._living[goal] = resolver
        at = bisect_left(self._sorted, goal)
        if self._sorted[at : at + 1] != [goal]:
            self._sorted.insert(at, goal)
        if len(self._sorted) > 2 * len(self._living) + 16:
            self._sorted = [each for each in self._sorted if each in self._living]

    def under(self, prefixes: Set[Prefix]) -> list[Resolver]:
        """Those that would take a route to any of the prefixes. The smaller side is walked."""
        if len(self._living) < len(prefixes):
            return [x for x in list(self._living.values()) if not prefixes.isdisjoint(x.covering)]
        goals: dict[Goal, None] = {}
        for prefix in prefixes:
            first, length = prefix_address(prefix), prefix[0]
            start, end = (
                bisect_left(self._sorted, (x,)) for x in (first, first + (1 << 32 - length))
            )
            goals.update(
                (x, None) for x in self._sorted[start:end] if x.shortest <= length <= x.longest
            )
        return [each for each in map(self._living.get, goals) if each]
