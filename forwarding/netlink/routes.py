"""IPv4 routes, encoded by hand: pyroute2 takes a hundred times as long as the kernel does."""

import errno
import socket
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from forwarding.netlink.channel import Netlink
from forwarding.netlink.wire import (
    CREATE,
    PROTOCOL,
    REPLACE,
    Request,
    attribute,
    attributes,
    read_u32,
    u32,
)
from protocols.ip import DEFAULT_ROUTE, Address, Prefix, make_prefix

NEW_ROUTE, DELETE_ROUTE, GET_ROUTE = 24, 25, 26
MPLS_FAMILY = 28
MAIN_TABLE = 254
METRIC = 10
"""In the main table: behind a connected subnet's 0, and ahead of FRR's 20 and BIRD's 32."""
_VRF_METRICS = 4096

UNICAST, BLACKHOLE, UNREACHABLE, PROHIBIT, THROW = 1, 6, 7, 8, 9
_ANY_SCOPE, _LINK_SCOPE = 255, 253
_DESTINATION, _DEVICE, _GATEWAY, _PRIORITY, _SOURCE, _MULTIPATH, _TABLE = 1, 4, 5, 6, 7, 9, 15
_CLONED, _ON_LINK = 0x200, 0x4

# struct rtmsg: family, length, source length, TOS, table, protocol, scope, type, flags
ROUTE = struct.Struct("=8BI")
_PATH = struct.Struct("=HBBi")  # struct rtnexthop
_KEYED_ROUTE = struct.Struct("=BB3xBBB4x HH4s HHI HHI")  # rtmsg, destination, table, metric

ALL_ROUTES = ROUTE.pack(socket.AF_INET, *bytes(8))


class Path(NamedTuple):
    ifindex: int
    gateway: Address = 0
    encapsulation: bytes = b""  # encoded attributes
    on_link: bool = False  # the gateway needs no route


class Way(NamedTuple):
    """All of a route but its prefix and table, encoded once for any number of prefixes."""

    kind: int
    scope: int = 0
    encoded: bytes = b""


DISCARD = Way(BLACKHOLE)
_ANY_WAY = Way(0, _ANY_SCOPE)


class Route(NamedTuple):
    """A route as the kernel reports it."""

    table: int
    prefix: Prefix
    protocol: int
    metric: int
    paths: tuple[Path, ...]


def way_through(paths: Sequence[Path], source: Address = 0) -> Way:
    """`source` is the address that the router's own packets take."""
    if not paths:
        return DISCARD
    if len(paths) == 1 and not paths[0].on_link:
        encoded = u32(_DEVICE, paths[0].ifindex) + _path_attributes(paths[0])
    else:
        encoded = multipath([(p.ifindex, _ON_LINK * p.on_link, _path_attributes(p)) for p in paths])
    if source:
        encoded += attribute(_SOURCE, source.to_bytes(4))
    return Way(UNICAST, 0 if any(path.gateway for path in paths) else _LINK_SCOPE, encoded)


def multipath(paths: Sequence[tuple[int, int, bytes]]) -> bytes:
    """RTA_MULTIPATH, from each path's device, flags and encoded attributes."""
    parts = [_PATH.pack(_PATH.size + len(rest), flags, 0, at) + rest for at, flags, rest in paths]
    return attribute(_MULTIPATH, b"".join(parts))


def _path_attributes(path: Path) -> bytes:
    gateway = attribute(_GATEWAY, path.gateway.to_bytes(4)) if path.gateway else b""
    return gateway + path.encapsulation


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
    netlink: Netlink, ways: Mapping[Prefix, Way | None], table: int = MAIN_TABLE
) -> dict[Prefix, str]:
    """Add, replace or (with None) delete routes, and return why the kernel refused any.

    A route that cannot be replaced is deleted, lest packets keep to its old way.
    """
    errors = netlink.write(
        [_request(prefix, table, metric_of(prefix, table), way) for prefix, way in ways.items()]
    )
    if not errors:
        return {}
    prefixes = list(ways)
    refused = {prefixes[at]: e.strerror for at, e in errors.items() if e.errno != errno.ESRCH}
    write_routes(netlink, {prefix: None for prefix in refused if ways[prefix]}, table)
    return refused


def delete_routes(netlink: Netlink, routes: Iterable[Route]) -> None:
    netlink.write([_request(each.prefix, each.table, each.metric, None) for each in routes])


def _request(prefix: Prefix, table: int, metric: int, way: Way | None) -> Request:
    kind, scope, encoded = way or _ANY_WAY
    head = _KEYED_ROUTE.pack(
        socket.AF_INET, prefix[0], PROTOCOL, scope, kind,
        8, _DESTINATION, prefix[1:],
        8, _TABLE, table,
        8, _PRIORITY, metric,
    )  # fmt: skip
    return (NEW_ROUTE, CREATE | REPLACE, head + encoded) if way else (DELETE_ROUTE, 0, head)


def read_our_label(body: bytes) -> int | None:
    """None for any other kind of route."""
    if (body[0], body[5]) != (MPLS_FAMILY, PROTOCOL):
        return None
    return int.from_bytes(attributes(body, ROUTE.size)[_DESTINATION]) >> 12


def read_route(body: bytes) -> Route | None:
    """None for what is not a route of ordinary traffic."""
    family, length, _, tos, table, protocol, _, kind, flags = ROUTE.unpack_from(body)
    if family != socket.AF_INET or tos or flags & _CLONED:
        return None
    if kind not in (UNICAST, BLACKHOLE, UNREACHABLE, PROHIBIT, THROW):
        return None
    found = attributes(body, ROUTE.size)
    return Route(
        read_u32(found.get(_TABLE)) or table,
        make_prefix(int.from_bytes(found.get(_DESTINATION, b"")), length),
        protocol,
        read_u32(found.get(_PRIORITY)),
        tuple(_read_paths(found)) if kind == UNICAST else (),
    )


def _read_paths(found: dict[int, bytes]) -> Iterator[Path]:
    if _DEVICE in found:
        yield Path(read_u32(found[_DEVICE]), int.from_bytes(found.get(_GATEWAY, b"")))
    rest = found.get(_MULTIPATH, b"")
    while rest:
        length, _, _, ifindex = _PATH.unpack_from(rest)
        gateway = attributes(rest[:length], _PATH.size).get(_GATEWAY, b"")
        yield Path(ifindex, int.from_bytes(gateway))
        rest = rest[length:]
