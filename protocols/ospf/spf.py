"""The shortest-path tree of one area (16.1)."""

import heapq
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, TypeVar

from protocols.ip import Address, Prefix, make_prefix, mask_length
from protocols.ospf.context import Area
from protocols.ospf.links import NextHop, own_links
from protocols.ospf.lsa import Link, LinkType, LsaType, NetworkBody, RouterBody

Hops = frozenset[NextHop]
K = TypeVar("K")

# At equal cost a network is taken before a router, so that no equal path is missed.
_NETWORK, _ROUTER = range(2)
_Vertex = tuple[int, Address]
_TO_ROUTER = LinkType.POINT_TO_POINT, LinkType.VIRTUAL


class Path(NamedTuple):
    """The way to a destination inside the AS."""

    inter_area: bool
    cost: int
    area: Address
    hops: Hops


def offer(table: dict[K, Path], destination: K, path: Path) -> None:
    """Keep the better path, or the next hops of both."""
    old = table.get(destination)
    if old is None or path[:2] < old[:2]:
        table[destination] = path
    elif path[:3] == old[:3]:
        table[destination] = old._replace(hops=old.hops | path.hops)


def through(hops: Hops, gateway: Address) -> Hops:
    """The same hops, for a router at that address on the network where they lead."""
    return frozenset(hop if hop.gateway else NextHop(hop.device, gateway) for hop in hops)


class Tree:
    def __init__(self, area: Area, root: Address) -> None:
        self.routers: dict[Address, Path] = {}
        self.flags: dict[Address, int] = {}
        self.networks: dict[Prefix, Path] = {}
        self.announcers: dict[Prefix, set[Address]] = {}  # every router that is on the network
        self._area = area.id
        self._router_lsas = {
            entry.key.id: body
            for entry, body in area.database.live(LsaType.ROUTER, RouterBody)
            if entry.key.id == entry.key.router
        }
        # A DR that changed its router ID may have left an older LSA with the same ID.
        networks = sorted(area.database.live(LsaType.NETWORK, NetworkBody), key=lambda e: e[0].born)
        self._network_lsas = {entry.key.id: body for entry, body in networks}
        self._back: dict[tuple[Address, _Vertex], list[Address]] = {}
        for router, body in self._router_lsas.items():
            for link in body.links:
                if vertex := _far_end(link):
                    self._back.setdefault((router, vertex), []).append(link.data)
        self._done = {(_ROUTER, root)}
        self._candidates: dict[_Vertex, Path] = {}
        self._queue: list[tuple[int, _Vertex]] = []
        # Our links as they are now: our LSA may still be held back.
        for link, hop in own_links(area):
            self._follow(root, link, 0, frozenset([hop]))
        for vertex, path in self._nearest():
            (self._add_router if vertex[0] == _ROUTER else self._add_network)(vertex[1], path)

    def _nearest(self) -> Iterator[tuple[_Vertex, Path]]:
        while self._queue:
            _, vertex = heapq.heappop(self._queue)
            if vertex not in self._done:
                self._done.add(vertex)
                yield vertex, self._candidates[vertex]

    def _add_router(self, router: Address, path: Path) -> None:
        body = self._router_lsas[router]
        self.routers[router], self.flags[router] = path, body.flags
        for link in body.links:
            self._follow(router, link, path.cost, path.hops)

    def _add_network(self, designated: Address, path: Path) -> None:
        body = self._network_lsas[designated]
        prefix = make_prefix(designated, body.length)
        offer(self.networks, prefix, path)
        self.announcers.setdefault(prefix, set()).update(body.routers)
        for router in body.routers:
            for address in self._back.get((router, (_NETWORK, designated)), ()):
                self._reach((_ROUTER, router), path.cost, through(path.hops, address))

    def _follow(self, router: Address, link: Link, cost: int, hops: Hops) -> None:
        cost += link.cost
        if link.type == LinkType.STUB:
            with suppress(ValueError):  # a mask with holes
                prefix = make_prefix(link.id, mask_length(link.data))
                offer(self.networks, prefix, Path(False, cost, self._area, hops))
                self.announcers.setdefault(prefix, set()).add(router)
        elif link.type == LinkType.TRANSIT:
            network = self._network_lsas.get(link.id)
            if network and router in network.routers:
                self._reach((_NETWORK, link.id), cost, hops)
        elif link.type in _TO_ROUTER and (link.id, (_ROUTER, router)) in self._back:
            self._reach((_ROUTER, link.id), cost, hops)

    def _reach(self, vertex: _Vertex, cost: int, hops: Hops) -> None:
        if vertex not in self._done:
            offer(self._candidates, vertex, Path(False, cost, self._area, hops))
            heapq.heappush(self._queue, (cost, vertex))


def _far_end(link: Link) -> _Vertex | None:
    if link.type == LinkType.TRANSIT:
        return _NETWORK, link.id
    return (_ROUTER, link.id) if link.type in _TO_ROUTER else None
