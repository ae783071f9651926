"""A live copy of other programs' routes, and news of what they do to ours."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

from forwarding.netlink import links, routes
from forwarding.netlink.channel import DumpInterruptedError, Netlink, Subscription
from forwarding.netlink.routes import MAIN_TABLE, NEW_ROUTE, LabelRoute, Route, Way
from forwarding.netlink.wire import APPEND, CREATE, PROTOCOL, REPLACE
from protocols.ip import Address, Prefix

log = logging.getLogger("netlink")

_LINK_GROUP, _ADDRESS_GROUP, _ROUTE_GROUP, _LABEL_GROUP = 1, 5, 7, 27
_CONNECTED = 2  # RTPROT_KERNEL
_ORDINARY = routes.UNICAST, routes.BLACKHOLE, routes.UNREACHABLE, routes.PROHIBIT, routes.THROW
_ROUTES_A_TURN = 1000


class Listener(NamedTuple):
    foreign_changed: Callable[[Prefix], None]
    """The foreign routes to the prefix may differ."""
    route_touched: Callable[[Route, bool], None]
    """Someone added (True) or deleted a route with our mark, or put theirs first in our place."""
    label_touched: Callable[[LabelRoute, bool], None]
    """Someone added (True) or deleted any label."""
    caught_up: Callable[[list[Route]], None]
    """Anything may have happened unseen. These routes bear our mark now."""


class _Others:
    """What is known of the routes that we did not write. The sets may hold too much."""

    def __init__(self) -> None:
        self.foreign: dict[Prefix, list[Route]] = {}  # in the main table, in the kernel's order
        self.shared: dict[int, set[Prefix]] = defaultdict(set)  # by table: those in our place
        self.devices: set[int] = set()  # that the foreign routes depend on
        self.sources: set[Address] = set()

    def add(self, route: Route, first: bool = False) -> None:
        if route.in_our_place:
            self.shared[route.table].add(route.prefix)
        if _is_foreign(route):
            held = self.foreign.setdefault(route.prefix, [])
            held.insert(0 if first else len(held), route)
            self.devices.update(path.ifindex for path in route.paths)
            self.sources.add(route.source)

    def depend_on(self, ifindex: int, address: Address | None) -> bool:
        return ifindex in self.devices or address in self.sources

    def follow(self, route: Route, added: bool, flags: int) -> bool:
        """Take in a notification. Returns False if it leaves open which route was replaced."""
        sure = True
        if route.table == MAIN_TABLE and not route.tos:
            kept = [each for each in self.foreign.pop(route.prefix, ()) if each != route]
            if added and flags & REPLACE:
                alike = [each for each in kept if each.metric == route.metric]
                if alike and route.in_our_place:
                    sure = False
                elif alike:
                    kept.remove(alike[0])
            if kept:
                self.foreign[route.prefix] = kept
        if added:
            self.add(route, first=not flags & APPEND)
        return sure


class RouteMonitor:
    """Follows other programs' routes, and writes ours so that theirs are spared."""

    def __init__(self, writer: Netlink, listener: Listener) -> None:
        self._writer = writer
        self._listener = listener
        self._others = _Others()
        self._overruns, self._overruns_read = 0, -1  # while they differ, nothing is known
        self._stale = False
        self._reading: asyncio.Task[None] | None = None
        self._one_reader = asyncio.Lock()
        self._meanwhile: list[tuple[Route, bool, int]] | None = None  # heard during a reading
        self._lost_meanwhile: set[tuple[int, Address | None]] = set()
        self._newcomers: dict[Route, bytes] = {}  # in our place, since the last write began
        self._routes = Subscription([_ROUTE_GROUP, _LABEL_GROUP], self._notified, self._overrun)
        self._routes.ignore(writer)
        self._links = Subscription(
            [_LINK_GROUP, _ADDRESS_GROUP], self._link_notified, self._links_overrun
        )

    def close(self) -> None:
        if self._reading:
            self._reading.cancel()
        self._routes.close()
        self._links.close()

    def foreign(self, prefix: Prefix) -> list[Route]:
        """In the main table."""
        return list(self._others.foreign.get(prefix, ()))

    def foreign_prefixes(self) -> list[Prefix]:
        return list(self._others.foreign)

    def write(self, ways: Mapping[Prefix, Way | None], table: int) -> dict[Prefix, str]:
        """Returns why the kernel refused any."""
        self._routes.drain()
        known = self._overruns == self._overruns_read
        shared = ways.keys() & self._others.shared.get(table, ()) if known else ways.keys()
        self._newcomers.clear()
        refused = routes.write_routes(self._writer, ways, table, shared)
        # One that came in this very moment may have been replaced. If not, Linux refuses the copy.
        self._routes.drain()
        self._writer.write(
            [
                (NEW_ROUTE, CREATE | APPEND, body)
                for route, body in self._newcomers.items()
                if route.table == table and ways.get(route.prefix) and route.prefix not in shared
            ]
        )
        return refused

    async def read(self) -> list[Route]:
        """Read the tables afresh. Returns the routes, in any of them, that bear our mark."""
        async with self._one_reader:
            while True:
                self._routes.drain()
                overruns, self._meanwhile = self._overruns, []
                with contextlib.suppress(DumpInterruptedError):
                    others, ours = await _read_routes()
                    break
            for notification in self._meanwhile:
                if not others.follow(*notification):
                    self._read_soon()
            lost, self._lost_meanwhile = self._lost_meanwhile, set()
            if any(others.depend_on(*each) for each in lost):
                self._read_soon()
            old, self._others, self._meanwhile = self._others.foreign, others, None
            self._overruns_read = overruns
        for prefix in old.keys() | others.foreign.keys():
            if old.get(prefix) != others.foreign.get(prefix):
                self._listener.foreign_changed(prefix)
        return ours

    def _overrun(self) -> None:
        log.warning("route notifications were lost; reading the routes again")
        self._overruns += 1
        self._read_soon()

    def _read_soon(self) -> None:
        self._stale = True
        if not self._reading or self._reading.done():
            self._reading = asyncio.create_task(self._read_while_stale())

    async def _read_while_stale(self) -> None:
        while self._stale:
            self._stale = False
            before = self._overruns_read
            ours = await self.read()
            if self._overruns_read != before:
                self._listener.caught_up(ours)

    def _notified(self, kind: int, flags: int, body: bytes) -> None:
        added = kind == NEW_ROUTE
        if label := routes.read_label_route(body):
            self._listener.label_touched(label, added)
        if not (route := routes.read_route(body)):
            return
        if self._meanwhile is not None:
            self._meanwhile.append((route, added, flags))
        old = self.foreign(route.prefix)
        if not self._others.follow(route, added, flags):
            self._read_soon()
        if self.foreign(route.prefix) != old:
            self._listener.foreign_changed(route.prefix)
        if route.protocol == PROTOCOL:
            self._listener.route_touched(route, added)
        elif not added:
            self._newcomers.pop(route, None)
        elif route.in_our_place:
            self._newcomers[route] = body
            if not flags & APPEND:
                self._listener.route_touched(route, added)

    def _link_notified(self, kind: int, _flags: int, body: bytes) -> None:
        """Linux deletes the routes through a lost link or address without a word."""
        if kind == links.DELETE_ADDRESS:
            ifindex, address, _ = links.read_address(body)
            self._lost(ifindex, address.address)
        elif kind != links.NEW_ADDRESS:
            device = links.read_device(body)
            if device and (kind == links.DELETE_LINK or not device.up):
                self._lost(device.ifindex)

    def _lost(self, ifindex: int, address: Address | None = None) -> None:
        self._routes.drain()
        if self._meanwhile is not None:
            self._lost_meanwhile.add((ifindex, address))
        elif self._others.depend_on(ifindex, address):
            self._read_soon()

    def _links_overrun(self) -> None:
        self._routes.drain()
        if self._others.foreign or self._meanwhile is not None:
            self._read_soon()


def _is_foreign(route: Route) -> bool:
    ordinary = route.table == MAIN_TABLE and not route.tos and route.kind in _ORDINARY
    return ordinary and route.protocol not in (PROTOCOL, _CONNECTED)


async def _read_routes() -> tuple[_Others, list[Route]]:
    others = _Others()
    ours: list[Route] = []
    with contextlib.closing(Netlink()) as reader:
        # Linux tells of a lost link before it deletes the routes. This waits until it has done.
        reader.do(links.get_link(links.LOOPBACK_INDEX))
        for count, body in enumerate(reader.stream(routes.GET_ROUTE, routes.ALL_ROUTES), 1):
            route = routes.read_route(body)
            if route and route.protocol == PROTOCOL:
                if ours and (ours[-1].prefix, ours[-1].table) == (route.prefix, route.table):
                    others.shared[route.table].add(route.prefix)  # we wrote only one of them
                ours.append(route)
            elif route:
                others.add(route)
            if count % _ROUTES_A_TURN == 0:
                await asyncio.sleep(0)
    return others, ours
