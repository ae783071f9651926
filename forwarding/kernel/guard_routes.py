"""The unreachable default that ends each VRF's table: without it, Linux goes on after a miss."""

import logging
import socket
from collections.abc import Iterator

from pyroute2.netlink.rtnl.rtmsg import rtmsg

from forwarding.netlink import routes
from forwarding.netlink.channel import Netlink, Subscription
from forwarding.netlink.wire import CREATE, REPLACE, decode, encode

log = logging.getLogger("dataplane")

_ROUTE_GROUP = 7
_STATIC = 4  # it is not marked as ours, so that no sweep leaves the table open
_LAST_METRIC = 0xFFFFFFFF


class GuardRoutes:
    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        self._tables: set[int] = set()
        self._subscription = Subscription([_ROUTE_GROUP], self._notified, self._write_all)
        self._subscription.ignore(netlink)

    def close(self) -> None:
        self._subscription.close()

    def add(self, table: int) -> None:
        self._tables.add(table)
        self._netlink.do((routes.NEW_ROUTE, CREATE | REPLACE, _guard(table)))

    def remove(self, table: int) -> None:
        self._tables.discard(table)
        self._netlink.write([(routes.DELETE_ROUTE, 0, _guard(table))])

    def faults(self) -> Iterator[str]:
        every = self._netlink.dump(routes.GET_ROUTE, encode(rtmsg, {"family": socket.AF_INET}))
        found = {table for table, sound in filter(None, map(_last_route, every)) if sound}
        for table in sorted(self._tables - found):
            yield f"table {table} lacks its unreachable default"

    def _write_all(self) -> None:
        for table in list(self._tables):
            self.add(table)

    def _notified(self, kind: int, _flags: int, body: bytes) -> None:
        table, sound = _last_route(body) or (0, True)
        if table in self._tables and sound == (kind == routes.DELETE_ROUTE):
            log.warning("mending: table %d lost its unreachable default", table)
            self.add(table)


def _guard(table: int) -> bytes:
    fields = {"family": socket.AF_INET, "proto": _STATIC, "type": routes.UNREACHABLE}
    return encode(
        rtmsg, {**fields, "attrs": [("RTA_TABLE", table), ("RTA_PRIORITY", _LAST_METRIC)]}
    )


def _last_route(body: bytes) -> tuple[int, bool] | None:
    """For a default route at the guard's metric: its table, and whether it is unreachable."""
    if body[:2] != bytes([socket.AF_INET, 0]):
        return None
    route = decode(rtmsg, body)
    if route.get_attr("RTA_PRIORITY") != _LAST_METRIC:
        return None
    return route.get_attr("RTA_TABLE"), route["type"] == routes.UNREACHABLE
