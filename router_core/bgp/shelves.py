"""A table's best routes, in a dict for each RD.

One dict of a million routes misses the processor's cache at every look-up, and holds up the
router each time it grows. An UPDATE's routes usually share an RD, whose dict stays in the cache.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

from protocols.bgp.families import Family, Key
from router_core.bgp.path import BgpRoute

EMPTY: dict[Key, BgpRoute] = {}


class Shelves:
    """Read like one dict. The table's loops go straight to `by_rd`, which has no empty shelf."""

    def __init__(self, family: Family) -> None:
        self.by_rd: dict[bytes, dict[Key, BgpRoute]] = defaultdict(dict)
        self._rd = family.rd_span

    def __bool__(self) -> bool:
        return bool(self.by_rd)

    def __len__(self) -> int:
        return sum(map(len, self.by_rd.values()))

    def __iter__(self) -> Iterator[Key]:
        return chain.from_iterable(self.by_rd.values())

    def __contains__(self, key: object) -> bool:
        return isinstance(key, bytes) and key in self.by_rd.get(key[self._rd], EMPTY)

    def __getitem__(self, key: Key) -> BgpRoute:
        return self.by_rd.get(key[self._rd], EMPTY)[key]

    def get(self, key: Key) -> BgpRoute | None:
        return self.by_rd.get(key[self._rd], EMPTY).get(key)

    def put(self, key: Key, route: BgpRoute | None) -> None:
        shelf = self.by_rd[key[self._rd]]
        if route:
            shelf[key] = route
        else:
            shelf.pop(key, None)
            if not shelf:
                del self.by_rd[key[self._rd]]
