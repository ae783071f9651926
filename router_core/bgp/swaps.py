"""Our own labels for routes that we pass on with ourselves as next hop (RFC 8277 3.2.2)."""

from collections.abc import Collection

from forwarding.plane import GLOBAL, Entry, Lookup
from protocols.bgp.families import Key, Nlri, with_label
from protocols.ip import prefix_address
from protocols.mpls.labels import IMPLICIT_NULL, Label
from router_core.bgp.path import EXPORTED, bound_label
from router_core.bgp.table import Table
from router_core.labels.table import TibEntry
from router_core.rib.route import Resolver, Via
from router_core.router import Router


class Swaps:
    """A label is made when its route is first sent, and freed when the route goes.

    Those given to a customer are honoured only on `device`, the link to that customer.
    """

    def __init__(self, router: Router, table: Table, vrf: str, device: str | None = None) -> None:
        self.labels: dict[Key, Label] = {}
        self._router = router
        self._table = table
        self._vrf = vrf
        self._device = device
        self._resolvers: dict[Key, Resolver] = {}  # one that nobody holds is not kept current

    def nlris(self, keys: list[Key]) -> list[Nlri] | None:
        """None when the labels have run out."""
        if not self.labels and self._follow not in self._table.watchers:
            self._table.watchers.append(self._follow)
        fresh = [key for key in keys if key not in self.labels and not self._ends_here(key)]
        for key in fresh:
            if (label := self._router.labels.allocate(self._meaning(key))) is not None:
                self.labels[key] = label
        self._follow(fresh)
        if not all(key in self.labels for key in fresh):
            return None
        return [with_label(key, self.labels.get(key, IMPLICIT_NULL)) for key in keys]

    def close(self) -> None:
        if self._follow in self._table.watchers:
            self._table.watchers.remove(self._follow)
        self._router.tib.update({self._release(key): None for key in list(self.labels)})

    def _meaning(self, key: Key) -> str:
        return f"bgp {self._table.family.code.hex()} {self._vrf} {self._device or ''} {key.hex()}"

    def _ends_here(self, key: Key) -> bool:
        route = self._table.best[key][0].route
        if self._vrf != GLOBAL or route is None or route.protocol != "connected":
            return False
        return not any(hop.gateway for hop in route.hops)  # else it is a border neighbour's

    def _follow(self, keys: Collection[Key]) -> None:
        entries: dict[Label, TibEntry | None] = {}
        for key in filter(self.labels.__contains__, keys):
            # A VRF's export has a label of its own, and a connected route needs none.
            best = self._table.best.get(key)
            if best and best[0].source.provenance is not EXPORTED and not self._ends_here(key):
                [prefix] = self._table.family.prefixes([key])
                entry = TibEntry(self._action(key), prefix, self._vrf, only_from=self._device)
                entries[self.labels[key]] = entry
            else:
                entries[self._release(key)] = None
        self._router.tib.update(entries)

    def _release(self, key: Key) -> Label:
        self._router.labels.free(label := self.labels.pop(key))
        self._resolvers.pop(key, None)
        return label

    def _action(self, key: Key) -> Entry:
        path, nlri = self._table.best[key]
        if path.resolver and (label := bound_label(key, nlri)) is not None:
            fib = self._router.ribs[path.resolver.vrf].fib
            self._resolvers[key] = fib.resolver(path.resolver.address, labelled=True)
            return Via(self._resolvers[key], label).forward()
        if self._vrf == GLOBAL and path.route and not (path.route.discards or path.source.leaked):
            # Further labels may lie under this one, so only a label-switched path will do.
            fib, exactly = self._router.ribs[GLOBAL].fib, range(key[0], key[0] + 1)
            self._resolvers[key] = fib.resolver(prefix_address(key), True, exactly)
            return Via(self._resolvers[key]).forward()
        return Lookup(self._vrf)  # which takes nothing but IP
