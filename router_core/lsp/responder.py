"""Answers LSP pings, by holding the TIB against a request's label (RFC 8029 4.4)."""

import contextlib
import socket
import time
from dataclasses import replace

from forwarding.plane import GLOBAL, Forward, Probe
from protocols.ip import Prefix, format_address, prefix_address
from protocols.mpls import echo
from protocols.mpls.echo import Code, Downstream, Echo
from protocols.mpls.labels import FIRST_LABEL, IMPLICIT_NULL, ROUTER_ALERT, Label
from router_core.router import Router


def answer(router: Router, probe: Probe) -> None:
    request = Echo.decode(probe.message)
    if request is None or request.kind != echo.REQUEST or request.reply_mode == echo.NO_REPLY:
        return
    labels = [label for label in probe.labels if label >= FIRST_LABEL]
    code, ways = (request.fault, ()) if request.fault else _judge(router, request, labels)
    if request.downstream and code in (Code.SWITCHED, Code.NO_FORWARDING, Code.EGRESS):
        expected = request.downstream[0]
        if expected.address == echo.UNKNOWN_ROUTER:
            code = Code.UPSTREAM_UNKNOWN if code is Code.SWITCHED else code
        elif expected.address != echo.ANY_ROUTER and not _came_as(router, probe, expected):
            code, ways = Code.MAPPING_MISMATCH, ()
    link = router.interfaces.get(probe.device)
    source = link.primary.address if link and link.primary else 0
    surprised = code in (Code.MAPPING_MISMATCH, Code.UPSTREAM_UNKNOWN)
    reply = replace(
        request,
        kind=echo.REPLY,
        received=echo.timestamp(time.time()),
        code=code,
        depth=0 if request.fault else max(len(labels), 1),
        target=None,
        downstream=ways if request.downstream else (),
        returned=request.returned + (echo.arrival(source, probe.labels) if surprised else b""),
    )
    with contextlib.suppress(OSError), router.plane.open_socket(GLOBAL, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, request.reply_tos)
        if request.reply_mode == echo.REPLY_WITH_ALERT:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, echo.ROUTER_ALERT_OPTION)
        sock.bind((format_address(source), echo.PORT))
        sock.sendto(reply.encode(), (format_address(probe.sender), probe.port))


def _judge(
    router: Router, request: Echo, labels: list[Label]
) -> tuple[Code, tuple[Downstream, ...]]:
    target = request.target
    if not labels:
        ours = request.nil_target or (target and _is_ours(router, target))
        return Code.EGRESS if ours else Code.NO_MAPPING, ()
    if (entry := router.tib.entries.get(labels[0])) is None:
        return Code.NO_LABEL_ENTRY, ()
    checked = len(labels) == 1 and not request.nil_target
    if checked and (entry.vrf, entry.prefix) != (GLOBAL, target):
        return Code.WRONG_LABEL if target in router.ribs[GLOBAL].best else Code.NO_MAPPING, ()
    if not isinstance(entry.action, Forward):
        return Code.EGRESS, ()
    inner = () if entry.action.label is None else (entry.action.label,)
    ways, labelled = [], True
    for leg in entry.action.next_hop.legs:
        if (interface := router.interfaces.get(leg.device)) and interface.link:
            swapped = leg.labels + inner or (IMPLICIT_NULL,)
            ways.append(Downstream(interface.link.mtu, leg.gateway, (*swapped, *labels[1:])))
            labelled &= interface.labelled
    return (Code.SWITCHED, tuple(ways)) if ways and labelled else (Code.NO_FORWARDING, ())


def _came_as(router: Router, probe: Probe, expected: Downstream) -> bool:
    """Whether it reached the router and link, under the labels, that the hop before meant."""
    link = router.interfaces.get(probe.device)
    here = {0, *(each.address for each in link.addresses)} if link else {0}
    meant = [label for label in expected.labels if label != IMPLICIT_NULL]
    return (
        expected.address in router.interfaces.addresses(GLOBAL)
        and (expected.address if expected.interface is None else expected.interface) in here
        and (not expected.labels or meant == [x for x in probe.labels if x != ROUTER_ALERT])
    )


def _is_ours(router: Router, prefix: Prefix) -> bool:
    route = router.ribs[GLOBAL].best.get(prefix)
    own_host = prefix[0] == 32 and prefix_address(prefix) in router.interfaces.addresses(GLOBAL)
    return own_host or (route is not None and route.protocol == "connected")
