"""`show ip bgp`: the tables, and what each neighbour sent or is sent."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice
from operator import itemgetter
from typing import NamedTuple

from forwarding.plane import GLOBAL
from protocols.bgp import aspath, communities
from protocols.bgp.attributes import Attributes
from protocols.bgp.families import VPNV4, Key, label_of, vpn_key, vpn_prefix, vpn_rd
from protocols.ip import DEFAULT_ROUTE, Address, Prefix, format_address, format_prefix, make_prefix
from router_core.bgp.feed import DEFAULT_PATH, Feed
from router_core.bgp.path import EXPORTED, BgpRoute, bound_label
from router_core.bgp.scope import SCOPE, UNICAST_SCOPE, Scope
from router_core.bgp.table import Table
from router_core.control.command import Command, CommandError, Data, Report
from router_core.policy.asdot import with_dots
from router_core.router import Router
from router_core.show.order import in_order
from router_core.timers import slices

_ORIGINS = ("igp", "egp", "incomplete")
_LEGEND = (
    "Status codes: * valid, > best, m multipath, r not in the routing table, i - internal",
    "Origin codes: i - IGP, e - EGP, ? - incomplete",
    "",
)


class _Place(NamedTuple):
    """A table, and how its routes are headed."""

    table: Table
    vrf: str
    keys: Iterable[Key]


async def _places(scope: Scope, wanted: Callable[[Table], Iterable[Key]]) -> list[_Place]:
    """As IOS does, `vpnv4 all` lists each VRF under its RD, then the routes of other PEs."""
    vrfs = sorted(scope.bgp.instances.keys() - {GLOBAL}) if scope.vpn else [scope.vrf]
    tables = [(scope.bgp.instances[vrf].table, vrf) for vrf in vrfs]
    if scope.vpn:
        tables.append((scope.bgp.vpn, GLOBAL))
    return [_Place(each, vrf, await in_order(wanted(each))) for each, vrf in tables]


def _rows(scope: Scope, places: list[_Place]) -> Iterator[Data]:
    for place in places:
        for key in place.keys:
            for route in place.table.routes(key):
                own_export = route[0].source.provenance is EXPORTED
                row = _describe(scope, place, key, route)
                if not own_export and scope.rd in (None, row["rd"]):
                    yield row


def _describe(scope: Scope, place: _Place, key: Key, route: BgpRoute) -> Data:
    (path, nlri), bgp, vpn = route, scope.bgp, place.table.family is VPNV4
    source, prefix = path.source, vpn_prefix(key) if vpn else key
    vrf = bgp.router.config.vrfs.get(place.vrf)
    rd = vpn_rd(key) if vpn else vrf.rd if vrf else None
    best = place.table.best.get(key) is route
    multipath = not vpn and key in place.table.best and key in place.table.rest
    shared = bgp.instances[place.vrf].installer.shared(key) if multipath else []
    paths = [each for each, _ in place.table.routes(key)]
    reason = (
        ""
        if best or route in shared or path not in paths
        else place.table.decision.explain(path, paths)
    )
    rib = bgp.router.ribs[place.vrf]
    if best and path.resolver and not vpn:
        if key in rib.over_limit:
            reason = "the VRF is at its route limit"
        elif (offer := rib.offers.get("bgp", {}).get(key)) and offer.reason:
            reason = offer.reason
        elif (used := rib.best.get(key)) and used.protocol != "bgp":
            reason = f"a {used.protocol} route with distance {used.distance} is preferred"
    own = _own_route(scope, place, key, rd) if best else None
    gateway = path.route.hops[0].gateway if path.route and path.route.hops else 0  # as IOS shows
    return {
        "vrf": place.vrf or None,
        "rd": communities.format_rd(rd) if rd else None,
        "prefix": format_prefix(prefix),
        "valid": path.usable,
        "best": best,
        "multipath": len(shared) > 1 and route in shared,
        "reason": reason or None,
        "kind": source.kind.value,
        "neighbor": format_address(source.address) if source.address else None,
        "imported_from": communities.format_rd(source.rd) if source.rd else None,
        "weight": path.weight,
        "in_label": label_of(own[1]) if own else _swapped(scope, place, key) if best else None,
        "out_label": bound_label(key, nlri) if path.resolver else None,
        **_attributes(path.attributes),
        "next_hop": format_address(path.attributes.next_hop or gateway),
        "extended_communities": _extended(own[0].attributes if own else path.attributes),
    }


def _own_route(scope: Scope, place: _Place, key: Key, rd: bytes | None) -> BgpRoute | None:
    """A VRF's route as we export it."""
    routes = scope.bgp.vpn.routes(vpn_key(rd, key)) if place.vrf and rd else []
    return next((route for route in routes if route[0].source.vrf == place.vrf), None)


def _swapped(scope: Scope, place: _Place, key: Key) -> int | None:
    feeds = (
        feed for each in scope.neighbors() if each.exchange for feed in each.exchange.feeds.values()
    )
    swaps = (feed.exporter.swaps for feed in feeds if feed.table is place.table)
    return next((each.labels[key] for each in swaps if each and key in each.labels), None)


def _extended(attributes: Attributes) -> list[str]:
    return list(map(communities.format_extended_community, attributes.extended_communities))


def _attributes(attributes: Attributes) -> Data:
    originator = attributes.originator
    return {
        "next_hop": format_address(attributes.next_hop),
        "metric": attributes.med,
        "local_preference": attributes.local_pref,
        "as_path": aspath.format_path(attributes.as_path),
        "origin": _ORIGINS[attributes.origin],
        "communities": list(map(communities.format_community, attributes.communities)),
        "extended_communities": _extended(attributes),
        "originator": None if originator is None else format_address(originator),
        "cluster_list": list(map(format_address, attributes.cluster_list)),
    }


def _report(scope: Scope, rows: Iterable[Data], render: Callable[[Data], Iterator[str]]) -> Report:
    def dotted(data: Data) -> Iterator[str]:
        routes = (each | {"as_path": with_dots(each["as_path"])} for each in data["routes"])
        return render(data | {"routes": routes})

    router_id = format_address(scope.bgp.router_id)
    data = {"router_id": router_id, "version": scope.table.version, "routes": rows}
    return Report(data, dotted if scope.bgp.router.config.bgp.dotted else render)


async def show_table(router: Router, labels: bool = False, **where: object) -> Report:
    scope = Scope(router, **where)
    rows = _rows(scope, await _places(scope, Table.snapshot))
    return _report(scope, rows, _label_lines if labels else _route_lines)


async def show_prefix(
    router: Router, address: Address | None = None, prefix: Prefix | None = None, **where: object
) -> Report:
    scope = Scope(router, **where)
    covering = [prefix] if prefix else [make_prefix(address or 0, n) for n in range(32, -1, -1)]
    rds = set(scope.bgp.vpn.best.by_rd if scope.vpn else ())
    for some in slices(list(scope.bgp.vpn.unusable) if scope.vpn else []):
        rds.update(map(vpn_rd, some))
        await asyncio.sleep(0)

    def longest(each: Table) -> Iterator[Key]:
        for rd in rds if each.family is VPNV4 else [None]:
            keys = (vpn_key(rd, one) if rd else one for one in covering)
            yield from islice(filter(each.routes, keys), 1)

    if not (rows := list(_rows(scope, await _places(scope, longest)))):
        raise CommandError("Network not in table")
    return _report(scope, rows, _detail_lines)


def _with_default(feed: Feed) -> list[Key]:
    """`default-originate` sends one that the table need not have."""
    lacking = feed.exporter.default_route and not feed.table.routes(DEFAULT_ROUTE)
    return [*feed.table.snapshot(), *([DEFAULT_ROUTE] if lacking else [])]


async def show_exchanged(router: Router, peer: Address, way: str, **where: object) -> Report:
    scope = Scope(router, **where)
    neighbor, *_ = scope.neighbors(peer)
    feeds = scope.feeds(neighbor)
    places = [
        _Place(feed.table, neighbor.terms.vrf, await in_order(_with_default(feed)))
        for feed in feeds
    ]

    def rows() -> Iterator[Data]:
        for feed, place in zip(feeds, places, strict=True):
            for key in place.keys:
                routes = place.table.routes(key)
                if way != "advertised-routes":
                    sent = (route for route in routes if route[0].source is feed.neighbour)
                    yield from (_describe(scope, place, key, route) for route in sent)
                elif attributes := feed.advertised(key):
                    row = _describe(scope, place, key, routes[0] if routes else (DEFAULT_PATH, key))
                    yield row | _attributes(attributes)

    return _report(scope, rows(), _route_lines)


def _headed(routes: Iterable[Data], line: Callable[[Data, str], str]) -> Iterator[str]:
    """Each RD gets a heading, and each prefix is named once."""
    heading = named = None
    for route in routes:
        if route["rd"] and (route["rd"], route["vrf"]) != heading:
            heading, named = (route["rd"], route["vrf"]), None
            vrf = f" (default for vrf {route['vrf']})" if route["vrf"] else ""
            yield f"Route Distinguisher: {route['rd']}{vrf}"
        yield line(route, "" if route["prefix"] == named else route["prefix"]).rstrip()
        named = route["prefix"]


def _path(route: Data) -> str:
    return f"{route['as_path']} {'ie?'[_ORIGINS.index(route['origin'])]}".strip()


def _route_line(route: Data, prefix: str) -> str:
    valid = "r" if route["best"] and route["reason"] else "*" if route["valid"] else " "
    chosen = ">" if route["best"] else "m" if route["multipath"] else " "
    numbers = [
        "" if route[k] is None else route[k] for k in ("metric", "local_preference", "weight")
    ]
    return (
        f"{valid}{chosen}{'i' if route['kind'] == 'internal' else ' '}{prefix:<18} "
        f"{route['next_hop']:<15} {numbers[0]:>10} {numbers[1]:>6} {numbers[2]:>6} {_path(route)}"
        + (f"  (not used: {route['reason']})" if route["reason"] else "")
    )


def _route_lines(data: Data) -> Iterator[str]:
    yield f"BGP table version is {data['version']}, local router ID is {data['router_id']}"
    yield from _LEGEND
    yield f"   {'Network':<18} {'Next Hop':<15} {'Metric':>10} LocPrf Weight Path"
    yield from _headed(data["routes"], _route_line)


def _labels(route: Data) -> str:
    names = {None: "nolabel", 3: "imp-null"}
    return "/".join(names.get(route[key], str(route[key])) for key in ("in_label", "out_label"))


def _label_lines(data: Data) -> Iterator[str]:
    yield f"   {'Network':<18} {'Next Hop':<15} In label/Out label"
    yield from _headed(data["routes"], lambda r, p: f"   {p:<18} {r['next_hop']:<15} {_labels(r)}")


def _detail_lines(data: Data) -> Iterator[str]:
    for (rd, vrf, prefix), routes in groupby(data["routes"], itemgetter("rd", "vrf", "prefix")):
        where = f", table {vrf}" if vrf else ""
        yield f"BGP routing table entry for {f'{rd}:' if rd else ''}{prefix}{where}"
        for route in routes:
            imported = f", imported from {route['imported_from']}" if route["imported_from"] else ""
            yield f"  {route['as_path'] or 'Local'}{imported}"
            yield f"    {route['next_hop']} from {route['neighbor'] or 'this router'}"
            yield from _attribute_lines(route)


def _attribute_lines(route: Data) -> Iterator[str]:
    numbers = ("metric", "metric"), ("localpref", "local_preference"), ("weight", "weight")
    facts = [f"Origin {route['origin']}"]
    facts += [f"{name} {route[key]}" for name, key in numbers if route[key] is not None]
    facts += [route["kind"], *(key for key in ("valid", "multipath", "best") if route[key])]
    yield "      " + ", ".join(facts)
    for name, key in (
        ("Community", "communities"),
        ("Extended Community", "extended_communities"),
        ("Cluster list", "cluster_list"),
    ):
        if route[key]:
            yield f"      {name}: {' '.join(route[key])}"
    if route["originator"]:
        yield f"      Originator: {route['originator']}"
    if route["in_label"] is not None or route["out_label"] is not None:
        yield f"      mpls labels in/out {_labels(route)}"
    if route["reason"]:
        yield f"      Not used: {route['reason']}"


COMMANDS = (
    Command(
        f"show ip bgp {SCOPE} [+labels | tags+labels]",
        "BGP's routes, with the reason beside any that is not used; or their labels",
        show_table,
        also=f"show bgp {UNICAST_SCOPE} [+labels]",
    ),
    Command(
        f"show ip bgp {SCOPE} {{<address:address> | <prefix:network>}}",
        "Every path to one prefix, in full",
        show_prefix,
        also=f"show bgp {UNICAST_SCOPE} {{<address:address> | <prefix:network>}}",
    ),
    Command(
        f"show ip bgp {SCOPE} neighbors <peer:address> <way:routes|advertised-routes>",
        "The routes accepted from a neighbor, or sent to it",
        show_exchanged,
    ),
)
