"""IPv4 routes. pyroute2 takes a hundred times as long as the kernel does, so it encodes each
shape of route once, as a template. Dumps and notifications come by the million, and are read here.
"""

import errno
import socket
import struct
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from pyroute2.netlink.rtnl.rtmsg import LWTUNNEL_ENCAP_MPLS, RTNH_F_ONLINK, rtmsg

from forwarding.netlink.channel import Netlink
from forwarding.netlink.wire import (
    BLANK,
    BLANK_ADDRESS,
    CREATE,
    PROTOCOL,
    REPLACE,
    Request,
    attributes,
    encode,
    native,
    read_u16,
    read_u32,
    template,
)
from protocols.ip import DEFAULT_ROUTE, Address, Prefix, make_prefix
from protocols.mpls.labels import Label
from protocols.mpls.stack import ENTRY_SIZE, StackEntry

NEW_ROUTE, DELETE_ROUTE, GET_ROUTE = 24, 25, 26
MPLS_FAMILY = 28
MAIN_TABLE = 254
METRIC = 10
"""In the main table: behind a connected subnet's 0, and ahead of FRR's 20 and BIRD's 32."""
_VRF_METRICS = 4096

UNICAST, BLACKHOLE, UNREACHABLE, PROHIBIT, THROW = 1, 6, 7, 8, 9
_ANY_SCOPE, _LINK_SCOPE = 255, 253
_DESTINATION, _DEVICE, _GATEWAY, _PRIORITY, _SOURCE, _OPTIONS, _MULTIPATH = 1, 4, 5, 6, 7, 8, 9
_TABLE, _VIA, _NEW_LABELS, _ENCAPSULATION_TYPE, _ENCAPSULATION = 15, 18, 19, 21, 22
_TUNNEL_LABELS, _ADVERTISED_MSS = 1, 8
_CLONED = 0x200
_BOTTOM = 0x100
_OTHER_TUNNEL = (-1,)  # as a path's labels: equal to none of ours

# struct rtmsg: family, length, source length, TOS, table, protocol, scope, type, flags
ROUTE = struct.Struct("=8BI")
_PATH = struct.Struct("=HBBi")  # struct rtnexthop

ALL_ROUTES = encode(rtmsg, {"family": socket.AF_INET})

_BLANK = StackEntry.decode(BLANK.to_bytes(ENTRY_SIZE))
BLANK_LABEL = {
    "label": _BLANK.label,
    "tc": _BLANK.traffic_class,
    "bos": _BLANK.bottom,
    "ttl": _BLANK.ttl,
}

Attributes = list[tuple[str, Any]]
Options = tuple[tuple[int, int], ...]
"""What Linux calls a route's metrics (MTU, MSS and so on), by their RTAX_ numbers."""


class Path(NamedTuple):
    ifindex: int
    gateway: Address = 0
    labels: tuple[Label, ...] = ()  # pushed, top first
    on_link: bool = False  # the gateway needs no route
    extra_weight: int = 0  # only read: our paths are equals


class Way(NamedTuple):
    """All of a route but its prefix and table, encoded once for any number of prefixes."""

    kind: int
    scope: int = 0
    encoded: bytes = b""
    paths: tuple[Path, ...] = ()
    source: Address = 0
    options: Options = ()


DISCARD = Way(BLACKHOLE)


class Route(NamedTuple):
    """A route as the kernel reports it."""

    table: int
    prefix: Prefix
    protocol: int
    metric: int
    paths: tuple[Path, ...]
    kind: int
    source: Address
    options: Options
    tos: int

    @property
    def in_our_place(self) -> bool:
        """Whether Linux files it under the same key as our route to that prefix."""
        return not self.tos and self.metric == metric_of(self.prefix, self.table)


class LabelRoute(NamedTuple):
    label: Label
    protocol: int
    paths: tuple[Path, ...]


def way_through(paths: Sequence[Path], source: Address = 0, mss: int = 0) -> Way:
    """`source` is the address that the router's own packets take, and `mss` what its TCP asks."""
    if not paths:
        return DISCARD
    shapes, values, scope = [], [], _LINK_SCOPE
    for ifindex, gateway, labels, on_link, _ in paths:
        shapes.append((gateway != 0, len(labels), on_link))
        values += path_values(ifindex, gateway, labels)
        if gateway:
            scope = 0
    if source:
        values.append(source.to_bytes(4))
    encoded = _way_template(tuple(shapes), source != 0, mss) % tuple(values)
    options = ((_ADVERTISED_MSS, mss),) if mss else ()
    return Way(UNICAST, scope, encoded, tuple(paths), source, options)


def path_values(ifindex: int, gateway: Address, labels: Sequence[Label]) -> list[bytes]:
    """What fills a path's blanks, in the order that the templates have them."""
    values = [native(ifindex), gateway.to_bytes(4)] if gateway else [native(ifindex)]
    return values + label_values(labels) if labels else values


def label_values(labels: Sequence[Label]) -> list[bytes]:
    bottom = (labels[-1] << 12 | _BOTTOM).to_bytes(ENTRY_SIZE)
    if len(labels) == 1:
        return [bottom]
    return [*[(label << 12).to_bytes(ENTRY_SIZE) for label in labels[:-1]], bottom]


def blank_paths(paths: Sequence[tuple[int, Attributes]]) -> Attributes:
    """For pyroute2, from each path's flags and attributes. The devices are left blank."""
    if len(paths) == 1 and not paths[0][0]:
        return [("RTA_OIF", BLANK), *paths[0][1]]
    hops = [{"oif": BLANK, "flags": flags, "attrs": rest} for flags, rest in paths]
    return [("RTA_MULTIPATH", hops)]


@cache
def _way_template(shapes: tuple[tuple[bool, int, bool], ...], source: bool, mss: int) -> bytes:
    paths = []
    for gateway, depth, on_link in shapes:
        rest: Attributes = [("RTA_GATEWAY", BLANK_ADDRESS)] if gateway else []
        if depth:
            labels = {"attrs": [("MPLS_IPTUNNEL_DST", [BLANK_LABEL] * depth)]}
            rest += [("RTA_ENCAP_TYPE", LWTUNNEL_ENCAP_MPLS), ("RTA_ENCAP", labels)]
        paths.append((RTNH_F_ONLINK * on_link, rest))
    named = blank_paths(paths)
    if source:
        named.append(("RTA_PREFSRC", BLANK_ADDRESS))
    if mss:
        named.append(("RTA_METRICS", {"attrs": [("RTAX_ADVMSS", mss)]}))
    return template(rtmsg, {"family": socket.AF_INET, "attrs": named}, ROUTE.size)


@cache
def _key_template(length: int, kind: int = 0, scope: int = _ANY_SCOPE, tos: int = 0) -> bytes:
    """Takes the destination, the table and the metric. By default it matches any route of ours."""
    key = [("RTA_DST", BLANK_ADDRESS), ("RTA_TABLE", BLANK), ("RTA_PRIORITY", BLANK)]
    fields = {"dst_len": length, "tos": tos, "proto": PROTOCOL, "scope": scope, "type": kind}
    return template(rtmsg, {"family": socket.AF_INET, "attrs": key, **fields})


def metric_of(prefix: Prefix, table: int) -> int:
    """Linux hashes a next hop by its device and metric, but not its labels (fib_info_hashfn).

    At one metric, each new VPN label would be compared with all before it. So a VRF's routes are
    spread over many, by prefix, which keeps a change of label one atomic replacement. The
    default route is the one that other programs offer too, and stays ahead of theirs.
    """
    if table == MAIN_TABLE or prefix == DEFAULT_ROUTE:
        return METRIC
    return METRIC + zlib.crc32(prefix) % _VRF_METRICS


def write_routes(
    netlink: Netlink,
    ways: Mapping[Prefix, Way | None],
    table: int = MAIN_TABLE,
    shared: Collection[Prefix] = (),
) -> dict[Prefix, str]:
    """Add, replace or (with None) delete routes, and return why the kernel refused any.

    A route that cannot be replaced is deleted, lest packets keep to its old way. `shared` are
    those of the prefixes that may have a route at our metric which we did not write.
    """
    refused = {}
    if shared:
        refused = _write_beside(netlink, {prefix: ways[prefix] for prefix in shared}, table)
        ways = {prefix: way for prefix, way in ways.items() if prefix not in shared}
    if failed := _write(netlink, ways, table, CREATE | REPLACE):
        _write(netlink, dict.fromkeys(failed), table)
    return refused | failed


def _write_beside(
    netlink: Netlink, ways: Mapping[Prefix, Way | None], table: int
) -> dict[Prefix, str]:
    """Linux replaces the first route at a metric, whoever owns it, but deletes only by owner.

    So ours is deleted, and added anew, which puts it first. Meanwhile a copy at the next better
    metric carries the traffic.
    """
    wanted = {prefix: way for prefix, way in ways.items() if way}
    refused = _write(netlink, wanted, table, CREATE, ahead=1)
    left = list(ways)
    while left:  # someone may have added more with our mark
        absent = netlink.write(_requests(dict.fromkeys(left), table))
        left = [prefix for at, prefix in enumerate(left) if at not in absent]
    refused |= _write(netlink, wanted, table, CREATE)
    _write(netlink, dict.fromkeys(wanted), table, ahead=1)
    return refused


def _write(
    netlink: Netlink, ways: Mapping[Prefix, Way | None], table: int, flags: int = 0, ahead: int = 0
) -> dict[Prefix, str]:
    errors = netlink.write(_requests(ways, table, flags, ahead))
    prefixes = list(ways) if errors else []
    already = errno.ESRCH, errno.EEXIST
    return {prefixes[at]: e.strerror for at, e in errors.items() if e.errno not in already}


def _requests(
    ways: Mapping[Prefix, Way | None], table: int, flags: int = 0, ahead: int = 0
) -> list[Request]:
    requests, number = [], native(table)
    for prefix, way in ways.items():
        key = prefix[1:].ljust(4, b"\0"), number, native(metric_of(prefix, table) - ahead)
        if way:
            head = _key_template(prefix[0], way.kind, way.scope) % key
            requests.append((NEW_ROUTE, flags, head + way.encoded))
        else:
            requests.append((DELETE_ROUTE, 0, _key_template(prefix[0]) % key))
    return requests


def delete_routes(netlink: Netlink, routes: Iterable[Route]) -> None:
    """Only those that bear our mark will go."""
    requests = []
    for route in routes:
        key = route.prefix[1:].ljust(4, b"\0"), native(route.table), native(route.metric)
        requests.append((DELETE_ROUTE, 0, _key_template(route.prefix[0], tos=route.tos) % key))
    netlink.write(requests)


def read_label_route(body: bytes) -> LabelRoute | None:
    """None for any other family."""
    family, _, _, _, _, protocol, *_ = ROUTE.unpack_from(body)
    if family != MPLS_FAMILY:
        return None
    found = attributes(body, ROUTE.size)
    return LabelRoute(_read_labels(found[_DESTINATION])[0], protocol, tuple(_read_paths(found, 0)))


def read_route(body: bytes) -> Route | None:
    """None for any other family, and for what the kernel has only cached."""
    family, length, _, tos, table, protocol, _, kind, flags = ROUTE.unpack_from(body)
    if family != socket.AF_INET or flags & _CLONED:
        return None
    found = attributes(body, ROUTE.size)
    return Route(
        read_u32(found.get(_TABLE)) or table,
        make_prefix(int.from_bytes(found.get(_DESTINATION, b"")), length),
        protocol,
        read_u32(found.get(_PRIORITY)),
        tuple(_read_paths(found, flags)) if kind == UNICAST else (),
        kind,
        int.from_bytes(found.get(_SOURCE, b"")),
        _read_options(found[_OPTIONS]) if _OPTIONS in found else (),
        tos,
    )


def _read_options(data: bytes) -> Options:
    """One of them, the congestion control, is a name."""
    return tuple((kind, read_u32(v[:4].ljust(4))) for kind, v in attributes(data).items())


def _read_paths(found: dict[int, bytes], flags: int) -> Iterator[Path]:
    if _DEVICE in found:
        yield _read_path(read_u32(found[_DEVICE]), found, flags, 0)
    rest = found.get(_MULTIPATH, b"")
    while rest:
        length, flags, weight, ifindex = _PATH.unpack_from(rest)
        yield _read_path(ifindex, attributes(rest[:length], _PATH.size), flags, weight)
        rest = rest[length:]


def _read_path(ifindex: int, found: dict[int, bytes], flags: int, weight: int) -> Path:
    gateway = found.get(_GATEWAY, b"")
    if (via := found.get(_VIA)) and len(via) == 6:  # a family, and an IPv4 address
        gateway = via[2:]
    labels = _read_labels(found[_NEW_LABELS]) if _NEW_LABELS in found else ()
    if tunnel := found.get(_ENCAPSULATION_TYPE):
        labels = _OTHER_TUNNEL
        if read_u16(tunnel) == LWTUNNEL_ENCAP_MPLS:
            labels = _read_labels(attributes(found[_ENCAPSULATION])[_TUNNEL_LABELS])
    return Path(ifindex, int.from_bytes(gateway), labels, bool(flags & RTNH_F_ONLINK), weight)


def _read_labels(data: bytes) -> tuple[Label, ...]:
    return tuple(entry >> 12 for (entry,) in struct.iter_unpack("!I", data))
