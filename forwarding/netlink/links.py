"""Devices and their addresses.

pyroute2 encodes the requests. Notifications come by the thousand, so they are read here.
"""

import socket
import struct
from functools import lru_cache
from typing import Any, NamedTuple

from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from forwarding.netlink.wire import (
    CREATE,
    EXCLUSIVE,
    PROTOCOL,
    Request,
    attribute,
    attributes,
    encode,
    read_text,
    read_u32,
)
from forwarding.plane import InterfaceAddress
from protocols.ip import format_address

NEW_LINK, DELETE_LINK, GET_LINK, SET_LINK = 16, 17, 18, 19
NEW_ADDRESS, DELETE_ADDRESS, GET_ADDRESS = 20, 21, 22

LOOPBACK_INDEX = 1

UP = 0x1
LOOPBACK = 0x8
NO_ARP = 0x80
ALL_MULTICAST = 0x200
_RUNNING, _CARRIER = 0x40, 0x10000
_CARRYING = UP | _RUNNING | _CARRIER

_LINK = struct.Struct("=BxHiII")  # struct ifinfomsg
_MAC, _NAME, _MTU, _MASTER, _LINK_INFO, _GROUP = 1, 3, 4, 10, 18, 27
_LOWER, _LOWER_NAMESPACE = 5, 37
_STACKED = ("vlan", "macvlan", "macvtap", "ipvlan", "ipvtap", "macsec")
_KIND = 1
_ADDRESS = struct.Struct("=BBBBi")  # struct ifaddrmsg
_PEER, _LOCAL, _ADDRESS_PROTOCOL = 1, 2, 11
_PERMANENT = 0x80

ALL_LINKS = bytes(_LINK.size)
ALL_ADDRESSES = bytes(_ADDRESS.size)


class Device(NamedTuple):
    name: str
    ifindex: int
    flags: int
    mtu: int
    mac: bytes
    kind: str  # "veth", "vrf"; empty for hardware
    master: int
    ours: bool  # a plane made it
    lower: int = 0  # the device that it is stacked on, as a VLAN is

    @property
    def up(self) -> bool:
        return self.flags & _CARRYING == _CARRYING

    @property
    def waking(self) -> bool:
        """It has a carrier, but the kernel has yet to act on that."""
        return self.flags & _CARRYING == UP | _CARRIER


def read_device(body: bytes) -> Device | None:
    """None for what a bridge says about its ports, which has the same message type."""
    family, _, ifindex, flags, _ = _LINK.unpack_from(body)
    if family != socket.AF_UNSPEC:
        return None
    found = attributes(body, _LINK.size)
    kind = read_text(attributes(found.get(_LINK_INFO, b"")).get(_KIND, b""))
    lower = read_u32(found.get(_LOWER))
    stacked = kind in _STACKED and _LOWER_NAMESPACE not in found
    return Device(
        read_text(found[_NAME]),
        ifindex,
        flags,
        read_u32(found.get(_MTU)),
        found.get(_MAC, b""),
        kind,
        read_u32(found.get(_MASTER)),
        read_u32(found.get(_GROUP)) == PROTOCOL,
        lower if stacked else 0,
    )


def read_address(body: bytes) -> tuple[int, InterfaceAddress, bool]:
    """The device's index, the address, and whether a plane added it."""
    _, length, _, _, ifindex = _ADDRESS.unpack_from(body)
    found = attributes(body, _ADDRESS.size)
    ours = found.get(_ADDRESS_PROTOCOL) == bytes([PROTOCOL])
    return ifindex, InterfaceAddress(int.from_bytes(found[_LOCAL]), length), ours


def read_ipv6_address(body: bytes) -> tuple[int, str | None]:
    """The device's index, and the address unless the kernel would make it again by itself."""
    _, length, flags, scope, ifindex = _ADDRESS.unpack_from(body)
    found = attributes(body, _ADDRESS.size)
    address = socket.inet_ntop(socket.AF_INET6, found.get(_LOCAL) or found[_PEER])
    return ifindex, f"{address}/{length}" if flags & _PERMANENT and not scope else None


def describe(ifindex: int = 0, flags: int = 0, change: int = 0, **settings: Any) -> dict[str, Any]:
    """A device as pyroute2 takes it. Each setting is an IFLA_ attribute: `mtu=1500`."""
    named = [(f"IFLA_{name.upper()}", value) for name, value in settings.items()]
    return {"index": ifindex, "flags": flags, "change": change, "attrs": named}


def create_link(
    name: str,
    kind: str,
    data: dict[str, Any] | None = None,
    ifindex: int = 0,
    flags: int = 0,
    **settings: Any,
) -> Request:
    """`data` holds the kind's own attributes: `{"IFLA_VRF_TABLE": 10}`."""
    info: list[tuple[str, Any]] = [("IFLA_INFO_KIND", kind)]
    if data:
        info.append(("IFLA_INFO_DATA", {"attrs": list(data.items())}))
    fields = describe(
        ifindex, flags, flags, ifname=name, group=PROTOCOL, linkinfo={"attrs": info}, **settings
    )
    return NEW_LINK, CREATE | EXCLUSIVE, encode(ifinfmsg, fields)


@lru_cache(maxsize=16)  # each VRF repeats the same few
def change_link(ifindex: int, on: int = 0, off: int = 0, **settings: Any) -> Request:
    """`on` and `off` are the flags to set and to clear."""
    return SET_LINK, 0, encode(ifinfmsg, describe(ifindex, on, on | off, **settings))


def get_link(ifindex: int) -> Request:
    return GET_LINK, 0, _LINK.pack(socket.AF_UNSPEC, 0, ifindex, 0, 0)


def delete_link(ifindex: int) -> Request:
    return DELETE_LINK, 0, encode(ifinfmsg, describe(ifindex))


def delete_our_links() -> Request:
    """All at once: the kernel's wait for each deleted device is paid only once."""
    return DELETE_LINK, 0, encode(ifinfmsg, describe(group=PROTOCOL))


def add_address(ifindex: int, address: InterfaceAddress, ours: bool = True) -> Request:
    # Linux keeps the mark from 5.18 on, and ignores it before.
    mark = attribute(_ADDRESS_PROTOCOL, bytes([PROTOCOL])) if ours else b""
    return NEW_ADDRESS, CREATE | EXCLUSIVE, _address(ifindex, address) + mark


def add_ipv6_address(ifindex: int, prefix: str) -> Request:
    address, length = prefix.split("/")
    fields = {"family": socket.AF_INET6, "prefixlen": int(length), "index": ifindex}
    return NEW_ADDRESS, CREATE, encode(ifaddrmsg, fields | {"attrs": [("IFA_LOCAL", address)]})


def delete_address(ifindex: int, address: InterfaceAddress) -> Request:
    return DELETE_ADDRESS, 0, _address(ifindex, address)


def _address(ifindex: int, address: InterfaceAddress) -> bytes:
    dotted = format_address(address.address)
    fields = {"family": socket.AF_INET, "prefixlen": address.length, "index": ifindex}
    return encode(ifaddrmsg, fields | {"attrs": [("IFA_LOCAL", dotted), ("IFA_ADDRESS", dotted)]})
