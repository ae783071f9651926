"""Keeps the router and the host's management link apart, though they share the main table.

Rules near the end do it. The host's own packets skip them. The router's, which bear a mark or one
of its addresses, and all that are in transit use the main table only for routes that are longer
than any over a management link. Then they fall to a table of the routes that we keep out of it.
"""

import socket
from collections.abc import Iterable, Iterator, Mapping
from weakref import WeakSet

from forwarding import sockets
from forwarding.links import Links
from forwarding.netlink.channel import Netlink
from forwarding.netlink.links import Device
from forwarding.netlink.route_monitor import RouteMonitor
from forwarding.netlink.routes import DISCARD, MAIN_TABLE, Route, Way, way_through, write_routes
from forwarding.netlink.rules import GO_TO, NOTHING, UNREACHABLE, Rule
from forwarding.netlink.wire import PROTOCOL
from protocols.ip import DEFAULT_ROUTE, Prefix, covers, format_address, format_prefix, make_prefix

ASIDE_TABLE = 999_999
"""Holds our default route, and any other that would take the management link's place."""

_MARKED, _HOST, _BEGIN, _END = 32600, 32601, 32602, 32702  # between, three for each length
_ARRIVED_ON = 0xFFFFF008  # SKF_AD_IFINDEX


class Management:
    def __init__(self, netlink: Netlink, links: Links, routes: RouteMonitor) -> None:
        self._netlink = netlink
        self._links = links
        self._routes = routes
        self._devices: dict[int, Device] = {}
        self._prefixes: set[Prefix] = set()  # of other programs' routes over them
        self._sockets: WeakSet[socket.socket] = WeakSet()
        self._subnets: set[Prefix] = set()
        self._aside: dict[Prefix, Way] = {}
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

    @property
    def claims(self) -> object:
        """While it stays the same, so does what `keeps_aside` says."""
        return self.active, frozenset(self._prefixes), frozenset(self._subnets)

    def keeps_aside(self, prefix: Prefix) -> bool:
        shared = prefix == DEFAULT_ROUTE or prefix in self._prefixes
        return self.active and (shared or any(covers(each, prefix) for each in self._subnets))

    def misplaced(self, prefixes: Iterable[Prefix]) -> list[Prefix]:
        return [each for each in prefixes if self.keeps_aside(each) != (each in self._aside)]

    def links_changed(self) -> set[Prefix]:
        """Returns the prefixes whose foreign routes the router may now see otherwise."""
        names, monitor = self._links.management_links(), self._links.devices
        devices = {each.ifindex: each for each in filter(None, map(monitor.by_name.get, names))}
        changed: set[Prefix] = set()
        if (devices.keys(), bool(names)) != (self._devices.keys(), self.active):
            changed, self._devices, self.active = self._prefixes, devices, bool(names)
            self._prefixes = set(filter(self._is_managed, self._routes.foreign_prefixes()))
            changed |= self._prefixes
            for sock in self._sockets:
                self._confine(sock)
        self._subnets = {
            make_prefix(*x) for each in devices.values() for x in monitor.addresses(each)
        }
        self._write_rules()
        return changed

    def foreign_changed(self, prefixes: set[Prefix]) -> None:
        managed = set(filter(self._is_managed, prefixes))
        if managed != self._prefixes & prefixes:
            self._prefixes = self._prefixes - prefixes | managed
            self._write_rules()

    def write(self, ways: Mapping[Prefix, Way | None]) -> Mapping[Prefix, str]:
        """The global table's routes. Returns why the kernel refused any."""
        if not self.active and not self._aside:
            return self._routes.write(ways, MAIN_TABLE)
        coming = {prefix: way for prefix, way in ways.items() if way and self.keeps_aside(prefix)}
        going = [prefix for prefix in ways if prefix in self._aside and prefix not in coming]
        self._aside.update(coming)
        refused = write_routes(self._netlink, coming, ASIDE_TABLE)
        refused |= self._routes.write(self.for_main_table(ways), MAIN_TABLE)
        for prefix in going:
            del self._aside[prefix]
        aside = self.aside()
        write_routes(self._netlink, {prefix: aside.get(prefix) for prefix in going}, ASIDE_TABLE)
        return refused

    def write_aside(self) -> None:
        write_routes(self._netlink, {DEFAULT_ROUTE: None, **self.aside()}, ASIDE_TABLE)

    def for_main_table(self, ways: Mapping[Prefix, Way | None]) -> Mapping[Prefix, Way | None]:
        return {prefix: None if self.keeps_aside(prefix) else way for prefix, way in ways.items()}

    def aside(self) -> dict[Prefix, Way]:
        """With no default of ours, it has a copy of another routing daemon's."""
        if not (self.active and (route := self.best_foreign(DEFAULT_ROUTE))):
            return self._aside
        copy = way_through(route.paths, route.source) if route.paths else DISCARD
        return {DEFAULT_ROUTE: copy, **self._aside}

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
        yield Rule(_MARKED, GO_TO, mark=PROTOCOL, target=_BEGIN)
        for source in 0, *self._links.host_addresses():  # 0: it has yet to be chosen
            host = f"{format_address(source)}/32"
            yield Rule(_HOST, GO_TO, arriving_on="lo", source=host, target=_END)
        yield Rule(_BEGIN, NOTHING)
        for prefix in {DEFAULT_ROUTE, *self._prefixes, *self._subnets}:
            first = _BEGIN + 1 + 3 * (32 - prefix[0])
            rule = Rule(first, destination=format_prefix(prefix) if prefix[0] else None)
            yield rule._replace(table=MAIN_TABLE, longer_than=prefix[0])
            yield rule._replace(priority=first + 1, table=ASIDE_TABLE)
            yield rule._replace(priority=first + 2, action=UNREACHABLE)
        yield Rule(_END, NOTHING)
