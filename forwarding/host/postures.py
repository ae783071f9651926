"""How far the host's own IP stack lets a device's packets in."""

from typing import NamedTuple

from forwarding.host.filters import DROP, DROP_ALL, PASS_ON
from forwarding.host.sysctl import (
    DISABLE_IPV6,
    FORWARDING,
    ROUTER_LINK,
    RP_FILTER,
    SEND_REDIRECTS,
    Settings,
)
from forwarding.netlink.tc import Classic, Redirect
from forwarding.sockets import JUMP_IF_EQUAL, JUMP_IF_SET, LOAD_BYTE, LOAD_WORD

_VLAN_TAG, _ETHERTYPE = 0xFFFFF02C, 0xFFFFF000  # SKF_AD_VLAN_TAG and SKF_AD_PROTOCOL
_SOURCE = 0xFFF00000 + 12  # from SKF_NET_OFF, since a tunnel has no Ethernet header
_IPV4, _IPV6 = 0x0800, 0x86DD
_DROP_IPV6 = (
    *((LOAD_WORD, 0, 0, _VLAN_TAG), (JUMP_IF_SET, 0, 1, 0xFFF), PASS_ON),
    *((LOAD_WORD, 0, 0, _ETHERTYPE), (JUMP_IF_EQUAL, 0, 1, _IPV6), DROP),
)
_DROP_SOURCE_ZERO = (
    *((JUMP_IF_EQUAL, 1, 0, _IPV4), PASS_ON),
    *((LOAD_BYTE, 0, 0, _SOURCE), (JUMP_IF_EQUAL, 0, 1, 0), DROP),
)


class Posture(NamedTuple):
    settings: Settings
    closed: bool = False  # to the global table and the host's sockets, and it stays so if left
    wall: bool = False  # a policy rule discards what no VRF has taken
    barrier: Redirect | Classic | None = None  # a filter that takes frames before IP sees them
    way_out: Classic | None = None  # a filter on what leaves by it
    watched: bool = True  # False: the operator's own changes stand

    def adding(self, settings: Settings) -> "Posture":
        return self._replace(settings={**self.settings, **settings})


# On a device with no address, the reverse-path filter refuses every source.
SHUT_SETTINGS = {FORWARDING: 0, RP_FILTER: 1, DISABLE_IPV6: 1}

SHUT = Posture(SHUT_SETTINGS, closed=True, wall=True)
"""IP is refused. Frames still reach the devices that are stacked on it, and our filters."""

IDLE = SHUT._replace(barrier=Classic((*_DROP_IPV6, *_DROP_SOURCE_ZERO, PASS_ON)))
"""A link with no address. The one source that Linux does not check is 0.0.0.0, as DHCP has it."""

SEALED = SHUT._replace(barrier=DROP_ALL)
"""A link on its way into or out of a VRF, whose addresses would get past the other guards."""

BROKEN = SEALED._replace(way_out=DROP_ALL)
"""A link that belongs in a VRF and cannot be put there."""

ROUTED = Posture(ROUTER_LINK)
OWN_ROUTED = Posture({DISABLE_IPV6: 1, **ROUTER_LINK})
OWN_SHUT = Posture(SHUT_SETTINGS)
IN_KERNEL_VRF = OWN_ROUTED._replace(closed=True, wall=True, barrier=Classic((*_DROP_IPV6, PASS_ON)))

MANAGEMENT = Posture({FORWARDING: 0})

UNTOUCHED = Posture({}, watched=False)
UNNAMED = Posture({SEND_REDIRECTS: 0, FORWARDING: 1}, watched=False)
"""An interface that the host has addressed, and on which a route or a protocol may rely."""
