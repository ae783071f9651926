"""Names the differences between two copies of one table."""

from collections.abc import Iterator, Mapping
from typing import Any

from forwarding.netlink import routes
from forwarding.netlink.channel import Netlink
from forwarding.netlink.routes import MAIN_TABLE, Route, Way, metric_of
from forwarding.netlink.wire import PROTOCOL
from protocols.ip import Prefix, format_prefix


def differences(
    place: str, wanted: Mapping[Any, object], held: Mapping[Any, object]
) -> Iterator[str]:
    for key in sorted(wanted.keys() | held.keys()):
        name = format_prefix(key) if isinstance(key, bytes) else key
        if key not in held:
            yield f"{place} lacks {name}"
        elif key not in wanted:
            yield f"{place} has a stray {name}"
        elif wanted[key] != held[key]:
            yield f"{place} has the wrong entry for {name}"


def our_routes(netlink: Netlink) -> dict[int, dict[Prefix, list[Route]]]:
    """By table. Another program's route is listed too where it hides ours at the same metric."""
    found: dict[int, dict[Prefix, list[Route]]] = {}
    last = None
    for route in map(routes.read_route, netlink.dump(routes.GET_ROUTE, routes.ALL_ROUTES)):
        if route and route.protocol == PROTOCOL:
            held = found.setdefault(route.table, {}).setdefault(route.prefix, [])
            if last and last.protocol != PROTOCOL and _key(last) == _key(route):
                held.append(last)
            held.append(route)
        last = route
    return found


def routes_differ(
    vrf: str,
    ways: Mapping[Prefix, Way | None],
    tables: Mapping[int, Mapping[Prefix, list[Route]]],
    table: int = MAIN_TABLE,
) -> Iterator[str]:
    wanted = {prefix: [_as_reported(table, prefix, way)] for prefix, way in ways.items() if way}
    return differences(f"the kernel's table {vrf or 'main'}", wanted, tables.get(table, {}))


def _key(route: Route) -> tuple[int, Prefix, int, int]:
    return route.table, route.prefix, route.tos, route.metric


def _as_reported(table: int, prefix: Prefix, way: Way) -> Route:
    metric = metric_of(prefix, table)
    return Route(table, prefix, PROTOCOL, metric, way.paths, way.kind, way.source, way.options, 0)
