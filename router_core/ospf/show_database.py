"""`show ip ospf database`."""

from collections.abc import Iterable, Iterator
from itertools import groupby

from protocols.ip import Address, format_address, format_prefix, make_prefix
from protocols.ospf import lsa
from protocols.ospf.database import Entry
from protocols.ospf.lsa import LinkType, LsaType
from router_core.control.command import Command, Data, Report
from router_core.control.layout import table
from router_core.ospf.process import Process
from router_core.ospf.show import SHOW, area_name, chosen, identify
from router_core.router import Router
from router_core.timers import now

_TITLES = {
    "router": "Router",
    "network": "Net",
    "summary": "Summary Net",
    "asbr-summary": "Summary ASB",
    "external": "Type-5 AS External",
    "nssa-external": "Type-7 AS External",
    "opaque-area": "Type-10 Opaque Area",
    "opaque-as": "Type-11 Opaque AS",
}
_LINKS = {
    "point-to-point": ("another Router (point-to-point)", "Neighboring Router ID"),
    "transit": ("a Transit Network", "Designated Router address"),
    "stub": ("a Stub Network", "Network/subnet number"),
    "virtual": ("a Virtual Link", "Neighboring Router ID"),
    "unknown": ("a link of unknown type", "ID"),
}
_TYPE_NAMES = {each.value: each.name.lower().replace("_", "-") for each in LsaType}
_LINK_NAMES = {each.value: each.name.lower().replace("_", "-") for each in LinkType}


def show_database(
    router: Router,
    process: int | None = None,
    kind: str | None = None,
    link_id: Address | None = None,
    origin: Address | None = None,
    own: bool = False,
) -> Report:
    def lsas(each: Process) -> Iterator[Data]:
        context = each.instance.context
        source = each.router_id if own else origin
        for database in sorted(context.databases(), key=lambda d: (d.area is None, d.area)):
            area = None if database.area is None else format_address(database.area)
            keys = [
                key
                for key in database.entries
                if kind in (None, _TYPE_NAMES[key.type])
                and link_id in (None, key.id)
                and source in (None, key.router)
            ]
            for key in sorted(keys):
                if entry := database.entries.get(key):
                    yield {"area": area} | _header(entry) | _body(entry)

    processes = [
        identify(each) | {"router_id": format_address(each.router_id), "lsas": lsas(each)}
        for each in chosen(router, process)
    ]
    return Report({"processes": processes}, lambda data: _lines(data, detail=kind is not None))


def _header(entry: Entry) -> Data:
    header = entry.header(now())
    return {
        "type": _TYPE_NAMES[header.type],
        "id": format_address(header.id),
        "advertising_router": format_address(header.router),
        "age": header.age,
        "sequence": header.sequence & 0xFFFFFFFF,
        "checksum": header.checksum,
        "options": header.options,
        "length": header.length,
    }


def _body(entry: Entry) -> Data:
    body = entry.body
    if isinstance(body, lsa.OpaqueBody):
        return {"opaque_type": entry.key.id >> 24, "data": body.data.hex()}
    if isinstance(body, lsa.RouterBody):
        return {
            "area_border": bool(body.flags & lsa.BORDER),
            "as_boundary": bool(body.flags & lsa.BOUNDARY),
            "links": [_link(each) for each in body.links],
        }
    prefix = format_prefix(make_prefix(entry.key.id, body.length))
    if isinstance(body, lsa.NetworkBody):
        return {"prefix": prefix, "routers": [format_address(each) for each in body.routers]}
    if isinstance(body, lsa.SummaryBody):
        to_network = entry.key.type == LsaType.SUMMARY
        return {"prefix": prefix if to_network else None, "metric": body.metric}
    return {
        "prefix": prefix,
        "metric": body.metric,
        "metric_type": body.metric_type,
        "forwarding_address": format_address(body.forward) if body.forward else None,
        "tag": body.tag,
    }


def _link(link: lsa.Link) -> Data:
    return {
        "type": _LINK_NAMES.get(link.type, "unknown"),
        "id": format_address(link.id),
        "data": format_address(link.data),
        "metric": link.cost,
    }


def _lines(data: Data, detail: bool) -> Iterator[str]:
    for each in data["processes"]:
        title = f"OSPF Router with ID ({each['router_id']}) (Process ID {each['process']})"
        yield from ("", f"            {title}")
        for (area, kind), lsas in groupby(each["lsas"], lambda one: (one["area"], one["type"])):
            where = f" (Area {area_name(area)})" if area else ""
            yield from ("", f"                {_TITLES[kind]} Link States{where}", "")
            if detail:
                yield from (line for one in lsas for line in _details(one))
            else:
                yield from _listing(kind, lsas)


def _listing(kind: str, lsas: Iterable[Data]) -> Iterator[str]:
    last = "Link count" if kind == "router" else "Tag" if kind.endswith("external") else ""
    rows = (
        (
            *(each["id"], each["advertising_router"], each["age"]),
            *(f"0x{each['sequence']:08X}", f"0x{each['checksum']:06X}"),
            len(each["links"]) if kind == "router" else each.get("tag"),
        )
        for each in lsas
    )
    return table(("Link ID:15", "ADV Router:15", "Age:5", "Seq#:10", "Checksum", last), rows)


def _details(each: Data) -> Iterator[str]:
    age = f"MAXAGE({each['age']})" if each["age"] == lsa.MAX_AGE else each["age"]
    yield f"  LS age: {age}"
    yield f"  Options: {each['options']:#04x}"
    yield f"  Link State ID: {each['id']}"
    yield f"  Advertising Router: {each['advertising_router']}"
    yield f"  LS Seq Number: {each['sequence']:08X}"
    yield f"  Checksum: 0x{each['checksum']:X}"
    yield f"  Length: {each['length']}"
    if each["type"] == "router":
        yield from _router_details(each)
    elif "opaque_type" in each:
        yield f"  Opaque Type: {each['opaque_type']}"
        yield f"  Data: {each['data']}"
    elif each["prefix"]:
        yield f"  Network Mask: /{each['prefix'].partition('/')[2]}"
    yield from (f"        Attached Router: {router}" for router in each.get("routers", ()))
    if "metric" in each:
        yield f"        Metric: {each['metric']}"
    if "tag" in each:
        yield f"        Metric Type: {each['metric_type']}"
        yield f"        Forward Address: {each['forwarding_address'] or '0.0.0.0'}"
        yield f"        External Route Tag: {each['tag']}"
    yield ""


def _router_details(each: Data) -> Iterator[str]:
    if each["area_border"]:
        yield "  Area Border Router"
    if each["as_boundary"]:
        yield "  AS Boundary Router"
    yield f"  Number of Links: {len(each['links'])}"
    for link in each["links"]:
        what, meaning = _LINKS[link["type"]]
        data = "Network Mask" if link["type"] == "stub" else "Router Interface address"
        yield from ("", f"    Link connected to: {what}")
        yield f"     (Link ID) {meaning}: {link['id']}"
        yield f"     (Link Data) {data}: {link['data']}"
        yield f"       TOS 0 Metrics: {link['metric']}"


COMMANDS = (
    Command(
        f"{SHOW} database [<kind:{'|'.join(_TITLES)}>] [<link_id:address>]"
        " [self-originate+own | adv-router <origin:address>]",
        "The link state database; with a type, each LSA in full",
        show_database,
    ),
)
