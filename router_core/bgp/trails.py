"""Where a neighbour's or a next hop's routes are in a table, for as long as they are few.

A trail is only added to, which costs a batch one list extension and a route eight octets. Keys
that are no longer its owner's are weeded out when it has doubled.
"""

from collections.abc import Callable, Collection
from weakref import KeyedRef

from protocols.bgp.families import Key
from router_core.rib.route import Resolver

LONGEST = 4096
"""A longer trail is given up: with that many routes to change, a walk of the table adds little."""

_SHORTEST = 16


class Trail(list[Key]):
    """While it is `whole`, it has every key of its owner, and perhaps others."""

    __slots__ = ("limit", "losses", "whole")

    def __init__(self) -> None:
        self.limit = _SHORTEST  # the length at which to `trim`
        self.losses = 0
        self.whole = True

    def trim(self, losses: int, owned: Callable[[Key], bool]) -> None:
        """`losses` counts the routes that have ever left the table, or been replaced."""
        weeds = losses - self.losses  # at most
        if 2 * weeds >= len(self) or len(self) > LONGEST >= len(self) - weeds:
            self.losses = losses
            self[:] = filter(owned, dict.fromkeys(self))
        self.limit = max(2 * len(self), _SHORTEST)
        if len(self) > LONGEST:
            self.whole = False
            self.clear()


class NextHops:
    """A trail for each resolver, which must be free to die with its last route."""

    def __init__(self) -> None:
        self.trails: dict[int, Trail] = {}  # by `id`
        self._watched: dict[int, KeyedRef[int, Resolver]] = {}
        self._on_death = self._forget  # one bound method for all

    def start(self, resolver: Resolver) -> Trail:
        number = id(resolver)
        self._watched[number] = KeyedRef(resolver, self._on_death, number)
        trail = self.trails[number] = Trail()
        return trail

    def among(self, resolvers: Collection[Resolver]) -> list[Resolver]:
        """Those that have a trail."""
        return [each for each in resolvers if id(each) in self.trails]

    def _forget(self, dead: "KeyedRef[int, Resolver]") -> None:
        del self.trails[dead.key], self._watched[dead.key]
