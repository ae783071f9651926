"""Linux's label table, as netlink has it."""

import pathlib
import socket
import struct
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache

from pyroute2.netlink.rtnl.ifstatsmsg import ifstatsmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from forwarding.host.sysctl import Sysctls
from forwarding.netlink.channel import Netlink
from forwarding.netlink.routes import (
    BLANK_LABEL,
    DELETE_ROUTE,
    GET_ROUTE,
    MPLS_FAMILY,
    NEW_ROUTE,
    Attributes,
    Path,
    blank_paths,
    label_values,
    path_values,
    read_label_route,
)
from forwarding.netlink.wire import (
    BLANK_ADDRESS,
    CREATE,
    PROTOCOL,
    REPLACE,
    attributes,
    encode,
    template,
)
from protocols.mpls.labels import FIRST_LABEL, LAST_LABEL, Label

_GET_STATISTICS, _BY_FAMILY, _LINK_STATISTICS = 94, 5, 1
_ALL_STATISTICS = encode(ifstatsmsg, {"filter_mask": 1 << _BY_FAMILY - 1})
_ALL_LABELS = encode(rtmsg, {"family": MPLS_FAMILY})
_SIZE = "mpls/platform_labels"


@cache
def _label_template(shapes: tuple[tuple[bool, int], ...]) -> bytes:
    """For exits with or without a gateway, and with so many labels."""
    via = {"family": socket.AF_INET, "addr": BLANK_ADDRESS}
    paths = []
    for gateway, depth in shapes:
        rest: Attributes = [("RTA_VIA", via)] if gateway else []
        if depth:
            rest.append(("RTA_NEWDST", [BLANK_LABEL] * depth))
        paths.append((0, rest))
    named = [("RTA_DST", [BLANK_LABEL]), *(blank_paths(paths) if paths else ())]
    return template(rtmsg, {"family": MPLS_FAMILY, "proto": PROTOCOL, "attrs": named})


def write_labels(netlink: Netlink, entries: Mapping[Label, Sequence[Path]]) -> dict[Label, str]:
    """A label with no exit is deleted, and so discards. Returns why the kernel refused any.

    An exit with no gateway is a device that takes the packet in again, as a VRF's does.
    """
    requests = []
    for label, exits in entries.items():
        shapes, values = [], label_values((label,))
        for ifindex, gateway, labels, _, _ in exits:
            shapes.append((gateway != 0, len(labels)))
            values += path_values(ifindex, gateway, labels)
        body = _label_template(tuple(shapes)) % tuple(values)
        requests.append((NEW_ROUTE, CREATE | REPLACE, body) if exits else (DELETE_ROUTE, 0, body))
    keys = list(entries)
    errors = {keys[at]: error for at, error in netlink.write(requests).items()}
    refused = {label: error.strerror for label, error in errors.items() if entries[label]}
    if refused:  # the entry that was there would lead to its old place
        write_labels(netlink, dict.fromkeys(refused, ()))
    return refused


def our_labels(netlink: Netlink) -> dict[Label, tuple[Path, ...]]:
    """Each with its exits."""
    found = map(read_label_route, netlink.dump(GET_ROUTE, _ALL_LABELS))
    return {each.label: each.paths for each in found if each and each.protocol == PROTOCOL}


def room() -> int:
    return int(pathlib.Path("/proc/sys/net", _SIZE).read_text())


def make_room(highest: Label) -> int:
    """Returns the table's size."""
    if (size := room()) <= highest:
        size = min(max(1 << highest.bit_length(), 1024), LAST_LABEL)
        Sysctls().set(_SIZE, size)
    return size


def shrink(netlink: Netlink, size: int) -> None:
    """Unless that would delete another program's labels."""
    held = filter(None, map(read_label_route, netlink.dump(GET_ROUTE, _ALL_LABELS)))
    if all(each.label < max(size, FIRST_LABEL) for each in held):
        Sysctls().set(_SIZE, size)


def drops(netlink: Netlink) -> Counter[str]:
    found = Counter[str]()
    for body in netlink.dump(_GET_STATISTICS, _ALL_STATISTICS):
        families = attributes(attributes(body, len(_ALL_STATISTICS)).get(_BY_FAMILY, b""))
        if counters := attributes(families.get(MPLS_FAMILY, b"")).get(_LINK_STATISTICS):
            bad, unsent, dropped, lost, unknown = struct.unpack_from("=32x5Q", counters)
            found.update(unknown_label=unknown, malformed=bad, send_failed=unsent + lost)
            found.update(not_switched=dropped)
    return +found
