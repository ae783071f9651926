"""Policy rules, as `ip rule` shows them."""

import socket
from typing import NamedTuple

from pyroute2.netlink.rtnl import fibmsg as codes
from pyroute2.netlink.rtnl.fibmsg import fibmsg

from forwarding.netlink.channel import Netlink
from forwarding.netlink.wire import CREATE, Request, decode, encode

GROUPS = {socket.AF_INET: 8, socket.AF_INET6: 19}
LOOK_UP: int = codes.FR_ACT_TO_TBL
GO_TO: int = codes.FR_ACT_GOTO
NOTHING: int = codes.FR_ACT_NOP
BLACKHOLE: int = codes.FR_ACT_BLACKHOLE
UNREACHABLE: int = codes.FR_ACT_UNREACHABLE
LOCAL_TABLE = 255
KERNEL = 2
"""The protocol of our rules: systemd-networkd deletes all others that it did not make."""

_NEW, _DELETE, _GET = 32, 33, 34
_INVERT = 0x2
_ABSENT = 0xFFFFFFFF
_ATTRIBUTES = {
    "priority": "FRA_PRIORITY",
    "table": "FRA_TABLE",
    "protocol": "FRA_PROTOCOL",
    "arriving_on": "FRA_IIFNAME",
    "by_vrf": "FRA_L3MDEV",
    "target": "FRA_GOTO",
    "mark": "FRA_FWMARK",
    "longer_than": "FRA_SUPPRESS_PREFIXLEN",
}
_PREFIXES = {"source": ("FRA_SRC", "src_len"), "destination": ("FRA_DST", "dst_len")}
_KNOWN = {*_ATTRIBUTES.values(), "FRA_SRC", "FRA_DST", "FRA_FWMASK", "FRA_PAD"}


class Rule(NamedTuple):
    priority: int = 0
    action: int = LOOK_UP
    table: int = 0
    protocol: int = KERNEL
    arriving_on: str | None = None  # "lo" for the host's own packets
    by_vrf: int | None = None  # 1: the table is that of the packet's VRF
    mark: int | None = None
    longer_than: int | None = None  # a route with no longer a prefix does not count
    source: str | None = None  # "10.0.0.0/8"
    destination: str | None = None
    target: int | None = None  # the priority to go to
    inverted: bool = False
    unusual: bool = False  # it has conditions besides these, and so is not ours

    def __str__(self) -> str:
        selectors = {
            "from": self.source,
            "to": self.destination,
            "fwmark": self.mark,
            "iif": self.arriving_on,
            "suppress_prefixlength": self.longer_than,
        }
        table = "l3mdev" if self.by_vrf else "local" if self.table == LOCAL_TABLE else self.table
        words = [f"{self.priority}:", *["not"] * self.inverted]
        words += [f"{word} {value}" for word, value in selectors.items() if value is not None]
        actions = {BLACKHOLE: "blackhole", UNREACHABLE: "unreachable", NOTHING: "nop"}
        actions[GO_TO] = f"goto {self.target}"
        return " ".join([*words, actions.get(self.action, f"lookup {table}")])


def add(family: int, rule: Rule) -> Request:
    """It goes behind those of the same priority."""
    return _NEW, CREATE, _encode(family, rule)


def delete(family: int, rule: Rule) -> Request:
    return _DELETE, 0, _encode(family, rule)


def read_rules(netlink: Netlink, family: int) -> list[Rule]:
    """In the order in which they apply."""
    bodies = netlink.dump(_GET, encode(fibmsg, {"family": family}))
    return [_decode(body) for body in bodies if body[0] == family]


def _encode(family: int, rule: Rule) -> bytes:
    values = rule._asdict()
    named = [(name, values[field]) for field, name in _ATTRIBUTES.items()]
    fields = {"family": family, "action": rule.action, "flags": _INVERT * rule.inverted}
    for field, (name, size) in _PREFIXES.items():
        if values[field]:
            address, length = values[field].split("/")
            named.append((name, address))
            fields[size] = int(length)
    return encode(fibmsg, {**fields, "attrs": [each for each in named if each[1] is not None]})


def _decode(body: bytes) -> Rule:
    message = decode(fibmsg, body)
    found = {each[0]: each[1] for each in message["attrs"] if each[1] != _ABSENT}
    values = {field: found[name] for field, name in _ATTRIBUTES.items() if name in found}
    for field, (name, size) in _PREFIXES.items():
        if name in found:
            values[field] = f"{found[name]}/{message[size]}"
    return Rule(
        action=message["action"],
        inverted=bool(message["flags"] & _INVERT),
        unusual=bool(message["tos"] or found.keys() - _KNOWN),
        **values,
    )
