"""`show ip bgp summary`, `show ip bgp neighbors` and `clear ip bgp`."""

from collections import Counter
from collections.abc import Callable, Iterator

from protocols.bgp import messages
from protocols.bgp.errors import Error
from protocols.ip import Address, format_address
from router_core.bgp.neighbor import Neighbor
from router_core.bgp.scope import SCOPE, UNICAST_SCOPE, Scope
from router_core.control.command import Command, CommandError, Data, Report
from router_core.control.layout import table, uptime
from router_core.policy.asdot import with_dots
from router_core.router import Router
from router_core.timers import now


def _describe(scope: Scope, neighbor: Neighbor) -> Data:
    terms, exchange, peer = neighbor.terms, neighbor.exchange, neighbor.peer
    sent = peer.sent + Counter({messages.UPDATE: exchange.link.updates_sent if exchange else 0})
    queued = exchange.link.queued if exchange else (0, 0)
    feeds = exchange.feeds if exchange else {}
    seen = neighbor.times_established
    return {
        "address": format_address(terms.address),
        "vrf": terms.vrf or None,
        "description": terms.description or None,
        "remote_as": terms.settings.remote_as,
        "kind": terms.transport.kind.value,
        "state": peer.state.name,
        "reason": neighbor.reason or None,
        "since": round(now() - neighbor.since) if seen else None,
        "times_established": seen,
        "last_error": neighbor.last_error or None,
        "router_id": exchange and format_address(exchange.remote.router_id),
        "local_address": exchange and format_address(exchange.link.local_address),
        "hold_time": peer.session and peer.session.hold_time,
        "keepalive": peer.session and peer.session.keepalive,
        "four_octet_as": exchange and exchange.remote.four_octet,
        "route_refresh": exchange and exchange.remote.route_refresh,
        "graceful_restart": bool(
            exchange and exchange.remote.restart and terms.settings.local.restart
        ),
        "stale_prefixes": len(neighbor.stale),
        "md5": terms.transport.password is not None,
        "received": {name: peer.received[kind] for kind, name in messages.NAMES.items()},
        "sent": {name: sent[kind] for kind, name in messages.NAMES.items()},
        "octets_queued_in": queued[0],
        "octets_queued_out": queued[1],
        "prefixes": sum(feed.neighbour.routes for feed in scope.feeds(neighbor)),
        "families": [
            {
                "name": family.name,
                "negotiated": bool(exchange and family in exchange.families),
                "client": each.exporter.client,
                "prefixes": feeds[family].neighbour.routes if family in feeds else 0,
                "backlog": len(feeds[family].backlog) if family in feeds else 0,
            }
            for family, each in terms.families.items()
        ],
        "denied": dict(exchange.denials.counts) if exchange else {},
    }


def show_summary(router: Router, **where: object) -> Report:
    scope = Scope(router, **where)
    data = {
        "router_id": format_address(scope.bgp.router_id),
        "local_as": router.config.bgp.asn,
        "version": scope.table.version,
        "prefixes": len(scope.table.best),
        "neighbors": (_describe(scope, each) for each in scope.neighbors()),
    }
    return Report(data, _in_notation(router, _summary_lines))


def _in_notation(
    router: Router, render: Callable[[Data], Iterator[str]]
) -> Callable[[Data], Iterator[str]]:
    """`bgp asnotation dot` changes the text. JSON keeps its numbers."""

    def dots(data: Data) -> Data:
        return data | {k: with_dots(str(data[k])) for k in ("local_as", "remote_as") if k in data}

    def dotted(data: Data) -> Iterator[str]:
        return render(dots(data) | {"neighbors": map(dots, data["neighbors"])})

    return dotted if router.config.bgp.dotted else render


def _summary_lines(data: Data) -> Iterator[str]:
    yield f"BGP router identifier {data['router_id']}, local AS number {data['local_as']}"
    yield f"BGP table version is {data['version']}, {data['prefixes']} prefixes"
    yield ""
    rows = [
        (
            each["address"],
            each["vrf"],
            messages.VERSION,
            each["remote_as"],
            sum(each["received"].values()),
            sum(each["sent"].values()),
            each["octets_queued_in"],
            each["octets_queued_out"],
            uptime(each["since"]),
            _state(each) if each["state"] != "Established" or each["reason"] else each["prefixes"],
        )
        for each in data["neighbors"]
    ]
    columns = "Neighbor", "VRF", "V", ">AS", ">MsgRcvd", ">MsgSent", ">InQ", ">OutQ", "Up/Down"
    yield from table((*columns, "State/PfxRcd"), rows)


def _state(neighbor: Data) -> str:
    return (
        f"{neighbor['state']} ({neighbor['reason']})" if neighbor["reason"] else neighbor["state"]
    )


def show_neighbors(router: Router, peer: Address | None = None, **where: object) -> Report:
    scope = Scope(router, **where)
    neighbors = (_describe(scope, each) for each in scope.neighbors(peer))
    return Report({"neighbors": neighbors}, _in_notation(router, _neighbor_lines))


def _neighbor_lines(data: Data) -> Iterator[str]:
    for each in data["neighbors"]:
        vrf = f",  vrf {each['vrf']}" if each["vrf"] else ""
        remote = f"remote AS {each['remote_as']}, {each['kind']} link"
        yield f"BGP neighbor is {each['address']}{vrf},  {remote}"
        if each["description"]:
            yield f" Description: {each['description']}"
        if each["router_id"]:
            yield from _session_lines(each)
        else:
            yield f"  BGP state = {_state(each)}"
        yield "  Message statistics:"
        rows = [(name, each["sent"][name], count) for name, count in each["received"].items()]
        yield from ("    " + line for line in table(("", ">Sent", ">Rcvd"), rows))
        for family in each["families"]:
            accepted = f"{family['prefixes']} accepted prefixes"
            client = ", route-reflector client" if family["client"] else ""
            state = accepted if family["negotiated"] else "not negotiated"
            yield f"  For address family {family['name']}: {state}{client}"
        yield from (f"  Denied {count} prefixes: {why}" for why, count in each["denied"].items())
        yield f"  Connections established {each['times_established']}"
        yield f"  Last reset: {each['last_error'] or 'never'}"
        yield ""


def _session_lines(each: Data) -> Iterator[str]:
    yield f"  BGP version 4, remote router ID {each['router_id']}"
    yield f"  BGP state = Established, up for {uptime(each['since'])}"
    if each["reason"]:
        yield f"  Of no use: {each['reason']}"
    yield f"  Hold time is {each['hold_time']}, keepalive interval is {each['keepalive']:g} seconds"
    yield f"  Local host: {each['local_address']}" + (", TCP MD5" if each["md5"] else "")
    if each["graceful_restart"] or each["stale_prefixes"]:
        yield f"  Graceful restart, with {each['stale_prefixes']} stale prefixes"
    names = {"route_refresh": "route refresh", "four_octet_as": "four-octet ASN"}
    yield f"  Neighbor capabilities: {', '.join(n for k, n in names.items() if each[k]) or 'none'}"


def clear(
    router: Router,
    vrf: str | None = None,
    peer: Address | None = None,
    asn: int | None = None,
    soft: bool = False,
    way: str | None = None,
) -> Report:
    chosen = [
        each
        for each in Scope(router).bgp.neighbors()
        if (each.terms.vrf == (vrf or "") or (vrf is None and peer is None))
        and peer in (None, each.terms.address)
        and asn in (None, each.terms.settings.remote_as)
    ]
    if not chosen:
        raise CommandError("No such neighbor")
    for each in chosen:
        if not soft and not way:
            each.reset(Error.ADMINISTRATIVE_RESET)
        elif exchange := each.exchange:
            if way != "in":
                exchange.resend()
            if way != "out":
                each.refresh_in(exchange.families)
    cleared = [
        {"address": format_address(e.terms.address), "vrf": e.terms.vrf or None} for e in chosen
    ]
    return Report({"cleared": cleared}, lambda _: ())


_WHOM = "{* | <peer:address> | <asn:asn>}"
COMMANDS = (
    Command(
        f"show ip bgp {SCOPE} summary",
        "A line a neighbor, with the reason beside any that is down",
        show_summary,
        also=f"show bgp {UNICAST_SCOPE} summary",
    ),
    Command(
        f"show ip bgp {SCOPE} neighbors [<peer:address>]",
        "Sessions in full, and how many routes were denied for what reason",
        show_neighbors,
        also=f"show bgp {UNICAST_SCOPE} neighbors [<peer:address>]",
    ),
    Command(
        f"clear ip bgp [vrf <vrf:vrf>] {_WHOM} [+soft] [<way:in|out>]",
        "Reset sessions; or with soft, in or out, only exchange their routes again",
        clear,
        also=f"clear ip bgp {_WHOM} vrf <vrf:vrf> [+soft] [<way:in|out>]",
    ),
)
