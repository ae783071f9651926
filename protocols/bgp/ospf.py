"""The extended communities that carry an OSPF route across a VPN (RFC 4577 4.2.6)."""

import struct
from typing import NamedTuple

from protocols.ip import Address, format_address

INTRA_AREA, INTER_AREA, EXTERNAL, NSSA_EXTERNAL = 1, 3, 5, 7

_DOMAINS = (b"\x00\x05", b"\x01\x05", b"\x02\x05", b"\x80\x05")
_ROUTE_TYPES = (b"\x03\x06", b"\x80\x00")  # the second of each is IOS's, from before the RFC
_ROUTER_IDS = (b"\x01\x07", b"\x80\x01")
_ROUTE_TYPE = struct.Struct("!IBB")


class Origin(NamedTuple):
    domain: bytes  # the whole community
    area: Address
    route_type: int
    type_2: bool

    def communities(self, router_id: Address) -> tuple[bytes, ...]:
        domain = [self.domain] if any(self.domain[2:]) else []
        kind = _ROUTE_TYPES[0] + _ROUTE_TYPE.pack(self.area, self.route_type, self.type_2)
        return (*domain, kind, _ROUTER_IDS[0] + router_id.to_bytes(4) + bytes(2))

    @classmethod
    def find(cls, communities: tuple[bytes, ...]) -> "Origin | None":
        """None for a route that did not come from OSPF."""
        domain = next((each for each in communities if each[:2] in _DOMAINS), bytes(8))
        for each in communities:
            if each[:2] in _ROUTE_TYPES:
                area, route_type, options = _ROUTE_TYPE.unpack(each[2:])
                return cls(domain, area, route_type, bool(options & 1))
        return None


def same_domain(one: bytes, other: bytes) -> bool:
    """All eight octets count, but type 8005 is 0005, and the null domain has any (4.2.8.1)."""
    types = {one[:2], other[:2]}
    alike = len(types) == 1 or types == {_DOMAINS[0], _DOMAINS[-1]} or not any(one[2:])
    return alike and one[2:] == other[2:]


def describe(community: bytes) -> str | None:
    """As IOS shows it, if it is one of these."""
    if community[:2] in _DOMAINS:
        return f"OSPF-DOMAIN-ID:0x{community[:2].hex()}:0x{community[2:].hex()}"
    if community[:2] in _ROUTE_TYPES:
        area, route_type, options = _ROUTE_TYPE.unpack(community[2:])
        return f"OSPF-RT:{format_address(area)}:{route_type}:{options}"
    if community[:2] in _ROUTER_IDS:
        return f"OSPF-ROUTER-ID:{format_address(int.from_bytes(community[2:6]))}"
    return None
