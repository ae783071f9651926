"""The kernel's ARP table."""

import socket
import struct
from typing import NamedTuple

from pyroute2.netlink.rtnl.ndmsg import NTF_USE, ndmsg

from forwarding.netlink.channel import Netlink, NetlinkError
from forwarding.netlink.wire import BLANK, BLANK_ADDRESS, CREATE, attributes, native, template
from protocols.ip import Address

GROUP = 3
_NEW, _GET = 28, 30
_MESSAGE = struct.Struct("=B3xiHBx")  # struct ndmsg: family, device, state, flags
_DESTINATION, _MAC = 1, 2
_CONFIRMED = 0x02 | 0x40 | 0x80  # reachable, no ARP, permanent
_VALID = _CONFIRMED | 0x04 | 0x08 | 0x10  # and stale, delay, probe

_WHICH = {"family": socket.AF_INET, "ifindex": BLANK, "attrs": [("NDA_DST", BLANK_ADDRESS)]}
_QUERY, _USE = template(ndmsg, _WHICH), template(ndmsg, _WHICH | {"flags": NTF_USE})


class Neighbour(NamedTuple):
    ifindex: int
    address: Address
    mac: bytes | None
    confirmed: bool


def read_neighbour(body: bytes, kind: int = _NEW) -> Neighbour | None:
    family, ifindex, state, _ = _MESSAGE.unpack_from(body)
    if family != socket.AF_INET:
        return None
    found = attributes(body, _MESSAGE.size)
    mac = found.get(_MAC) if kind == _NEW and state & _VALID else None
    mac = mac if mac and len(mac) == 6 else None
    return Neighbour(ifindex, int.from_bytes(found[_DESTINATION]), mac, bool(state & _CONFIRMED))


def resolve(netlink: Netlink, ifindex: int, address: Address) -> bytes | None:
    """The neighbour's MAC address, if known. Unless it is sure, the kernel asks or checks."""
    which = native(ifindex), address.to_bytes(4)
    try:
        known = read_neighbour(netlink.get((_GET, 0, _QUERY % which)))
    except NetlinkError:
        known = None
    if not (known and known.confirmed):
        netlink.write([(_NEW, CREATE, _USE % which)])
    return known.mac if known else None
