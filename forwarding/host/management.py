"""Keeps the router and the host's management link apart, though they share the main table.

Rules just ahead of the main table's own do it. The host's packets go to that table as they always
did. The router's own, which bear a mark, and all that are in transit use it only for routes that
are longer than any over a management link, and then fall to a table with the router's default.
"""

import socket
from collections.abc import Iterator, Mapping, Set
from weakref import WeakSet

from forwarding import sockets
from forwarding.links import Links
from forwarding.netlink.channel import Netlink
from forwarding.netlink.links import Device
from forwarding.netlink.route_monitor import RouteMonitor
from forwarding.netlink.routes import DISCARD, MAIN_TABLE, Route, Way, way_through, write_routes
from forwarding.netlink.rules import UNREACHABLE, Rule
from forwarding.netlink.wire import PROTOCOL
from protocols.ip import DEFAULT_ROUTE, Prefix, format_address, format_prefix, make_prefix

DEFAULT_TABLE = 999_999
"""Holds the router's default route alone, so that the host keeps its own."""

_MARKED, _HOST, _THE_REST = 32500, 32600, 32650  # priorities; each prefix length takes three
_ARRIVED_ON = 0xFFFFF008  # SKF_AD_IFINDEX


class Management:
    def __init__(self, netlink: Netlink, links: Links, routes: RouteMonitor) -> None:
        self._netlink = netlink
        self._links = links
        self._routes = routes
        self._devices: dict[int, Device] = {}
        self._prefixes: set[Prefix] = set()  # of other programs' routes over them
        self._sockets: WeakSet[socket.socket] = WeakSet()
        self.own_default: Way | None = None
        self.active = False

    def adopt(self, sock: socket.socket) -> None:
        """One of the router's own in the global table."""
        self._sockets.add(sock)
        if self.active:
            self._confine(sock)

    def best_foreign(self, prefix: Prefix) -> Route | None:
        """Of those that the router may use."""
        usable = (route for route in self._routes.foreign(prefix) if not self._uses(route))
        return min(usable, key=lambda route: route.metric, default=None)

    def links_changed(self, mended: Set[str]) -> set[Prefix]:
        """Returns the prefixes whose foreign routes the router may now see otherwise."""
        names = self._links.management_links()
        found = filter(None, map(self._links.devices.by_name.get, names))
        devices, changed = {device.ifindex: device for device in found}, set()
        if (devices.keys(), bool(names)) != (self._devices.keys(), self.active):
            changed, self._devices, self.active = self._prefixes, devices, bool(names)
            self._prefixes = set(filter(self._is_managed, self._routes.foreign_prefixes()))
            changed |= self._prefixes
            for sock in self._sockets:
                self._confine(sock)
            self._write_rules()
        elif not mended.isdisjoint(names):
            self._write_rules()
        return changed

    def foreign_changed(self, prefixes: set[Prefix]) -> None:
        managed = set(filter(self._is_managed, prefixes))
        if managed != self._prefixes & prefixes:
            self._prefixes = self._prefixes - prefixes | managed
            self._write_rules()

    def for_main_table(self, ways: Mapping[Prefix, Way | None]) -> Mapping[Prefix, Way | None]:
        return {**ways, DEFAULT_ROUTE: None} if self.active and DEFAULT_ROUTE in ways else ways

    @property
    def default(self) -> Way | None:
        """Ours, or else a copy of another routing daemon's."""
        if not self.active:
            return None
        if self.own_default:
            return self.own_default
        if not (route := self.best_foreign(DEFAULT_ROUTE)):
            return None
        return way_through(route.paths, route.source) if route.paths else DISCARD

    def write_default(self) -> Mapping[Prefix, str]:
        return write_routes(self._netlink, {DEFAULT_ROUTE: self.default}, DEFAULT_TABLE)

    def _uses(self, route: Route) -> bool:
        return any(path.ifindex in self._devices for path in route.paths)

    def _is_managed(self, prefix: Prefix) -> bool:
        return any(map(self._uses, self._routes.foreign(prefix)))

    def _confine(self, sock: socket.socket) -> None:
        if sock.fileno() < 0:
            return
        program = [(sockets.LOAD_WORD, 0, 0, _ARRIVED_ON)]
        for ifindex in self._devices:
            program += [(sockets.JUMP_IF_EQUAL, 0, 1, ifindex), sockets.REJECT]
        sockets.attach_filter(sock, [*program, sockets.ACCEPT])
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, PROTOCOL * self.active)

    def _write_rules(self) -> None:
        self._links.guards.ipv4_rules.put_last(frozenset(self._rules() if self.active else ()))

    def _rules(self) -> Iterator[Rule]:
        own = [
            x for device in self._devices.values() for x in self._links.devices.addresses(device)
        ]
        for source in 0, *(address for address, _ in own):  # 0: it has yet to be chosen
            host = f"{format_address(source)}/32"
            yield Rule(_HOST, table=MAIN_TABLE, arriving_on="lo", source=host)
        for prefix in {DEFAULT_ROUTE, *self._prefixes, *(make_prefix(*each) for each in own)}:
            to = format_prefix(prefix) if prefix[0] else None
            for first, mark in (_MARKED, PROTOCOL), (_THE_REST, None):
                rule = Rule(first + 3 * (32 - prefix[0]), mark=mark, destination=to)
                yield rule._replace(table=MAIN_TABLE, longer_than=prefix[0])
                yield rule._replace(priority=rule.priority + 1, table=DEFAULT_TABLE)
                yield rule._replace(priority=rule.priority + 2, action=UNREACHABLE)
