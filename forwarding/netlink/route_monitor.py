"""A live copy of other programs' routes, and news of what they do to ours."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from forwarding.netlink import routes
from forwarding.netlink.channel import DumpInterruptedError, Netlink, Subscription
from forwarding.netlink.routes import MAIN_TABLE, Route
from forwarding.netlink.wire import PROTOCOL, REPLACE
from protocols.ip import Prefix
from protocols.mpls.labels import Label

log = logging.getLogger("netlink")

_ROUTE_GROUP, _LABEL_GROUP = 7, 27
_CONNECTED = 2  # RTPROT_KERNEL
_ROUTES_A_TURN = 1000


class RouteMonitor:
    """Follows other programs' routes in the main table, and what they do to ours.

    `changed` is given a prefix whose best foreign route may differ. `lost` is given a route of
    ours that someone deleted, or None if any may be gone. `label_lost` is given such a label.
    """

    def __init__(
        self,
        writer: Netlink,
        changed: Callable[[Prefix], None],
        lost: Callable[[Route | None], None],
        label_lost: Callable[[Label], None],
    ) -> None:
        self._label_lost = label_lost
        self._changed = changed
        self._lost = lost
        self._foreign: dict[Prefix, list[Route]] = {}
        self._stale = False
        self._reading: asyncio.Task[None] | None = None
        self._subscription = Subscription(
            [_ROUTE_GROUP, _LABEL_GROUP], self._notified, self._overrun
        )
        self._subscription.ignore(writer)

    def close(self) -> None:
        if self._reading:
            self._reading.cancel()
        self._subscription.close()

    def best(self, prefix: Prefix) -> Route | None:
        return min(self._foreign.get(prefix, ()), key=lambda route: route.metric, default=None)

    def devices_changed(self) -> None:
        """Linux deletes the routes through a lost link or address without a word."""
        if self._foreign:
            self._read_soon()

    async def read(self) -> list[Route]:
        """Read the table afresh. Returns the routes, in any table, that bear our mark."""
        self._subscription.pause()
        while True:
            with contextlib.suppress(DumpInterruptedError):
                foreign, ours = await _read_routes()
                break
        old, self._foreign = self._foreign, foreign
        for prefix in old.keys() | foreign.keys():
            if old.get(prefix) != foreign.get(prefix):
                self._changed(prefix)
        self._subscription.resume()
        return ours

    def _overrun(self) -> None:
        log.warning("route notifications were lost; reading the routes again")
        self._read_soon()
        self._lost(None)

    def _read_soon(self) -> None:
        self._stale = True
        if not self._reading or self._reading.done():
            self._reading = asyncio.create_task(self._read_while_stale())

    async def _read_while_stale(self) -> None:
        while self._stale:
            self._stale = False
            await self.read()

    def _notified(self, kind: int, flags: int, body: bytes) -> None:
        if kind == routes.DELETE_ROUTE and (label := routes.read_our_label(body)):
            self._label_lost(label)
        route = routes.read_route(body)
        if route and route.protocol == PROTOCOL and kind == routes.DELETE_ROUTE:
            self._lost(route)
        if not route or not _is_foreign(route):
            return
        kept = [other for other in self._foreign.pop(route.prefix, ()) if other != route]
        if kind == routes.NEW_ROUTE:
            kept = [each for each in kept if each.metric != route.metric or not flags & REPLACE]
            kept.append(route)
        if kept:
            self._foreign[route.prefix] = kept
        self._changed(route.prefix)


def _is_foreign(route: Route) -> bool:
    return route.table == MAIN_TABLE and route.protocol not in (PROTOCOL, _CONNECTED)


async def _read_routes() -> tuple[dict[Prefix, list[Route]], list[Route]]:
    foreign: dict[Prefix, list[Route]] = {}
    ours = []
    with contextlib.closing(Netlink()) as reader:
        for count, body in enumerate(reader.stream(routes.GET_ROUTE, routes.ALL_ROUTES), 1):
            route = routes.read_route(body)
            if route and route.protocol == PROTOCOL:
                ours.append(route)
            elif route and _is_foreign(route):
                foreign.setdefault(route.prefix, []).append(route)
            if count % _ROUTES_A_TURN == 0:
                await asyncio.sleep(0)
    return foreign, ours
