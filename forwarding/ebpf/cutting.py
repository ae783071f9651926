"""Has the kernel cut super-packets up before a link with MPLS gets them.

No card, tunnel or bridge can cut up a labelled super-packet. But the program leaves the kernel
believing that the labels are part of the link header, so it does that rightly, in software, for
a device whose limits are too low for the packet.
"""

import enum
import logging
import platform
import re
import struct
from typing import NamedTuple

from forwarding.host.ledger import Ledger
from forwarding.links import GONE
from forwarding.netlink import links
from forwarding.netlink.channel import Netlink, NetlinkError
from forwarding.netlink.wire import attribute, attributes, read_u32

log = logging.getLogger("dataplane")


class SuperPackets(enum.IntEnum):
    """Which may leave by a port with labels, as in switch.c. The forwarder takes the rest."""

    NONE = 0
    COUNTED = 1  # those whose segments the kernel has counted: a virtual machine's are not
    CUT = 2
    WHOLE = 3


class Limits(NamedTuple):
    """Of the super-packets that a device takes whole."""

    segments: int
    size: int
    ipv4_size: int


_LOW = Limits(1, 1024, 1024)  # the size is SMALLEST_CUT in switch.c
_USUAL = Limits(65535, 65536, 65536)
_OWN_LIMITS = "GSO limits"  # in the ledger
_SEGMENTS, _SIZE, _IPV4_SIZE = 40, 41, 63  # IFLA_GSO_MAX_SEGS, _MAX_SIZE and _IPV4_MAX_SIZE
_HARDWARE_SIZE, _HARDWARE_SEGMENTS = 59, 60  # IFLA_TSO_MAX_SIZE and _SEGS
# Before this, Linux held only its own sockets to the size.
_HEEDS_SIZE = [*map(int, re.findall(r"\d+", platform.release())[:2])] >= [6, 7]


class Cutter:
    """Linux announces no change to these limits, so each call reads them afresh."""

    def __init__(self, netlink: Netlink, ledger: Ledger) -> None:
        self._netlink = netlink
        self._ledger = ledger
        self._refused: set[int] = set()

    def give_all_back(self) -> None:
        for ifindex in self._ledger.devices():
            self.give_back(ifindex)

    def is_cutting(self, ifindex: int) -> bool:
        try:
            return self._read(ifindex)[0] == _LOW
        except NetlinkError:
            return False

    def cut(self, device: links.Device) -> SuperPackets:
        """Lowers its limits, and returns what it can then be sent."""
        ifindex, notes = device.ifindex, self._ledger.page(device.ifindex)
        try:
            held, usual = self._read(ifindex)
            if _OWN_LIMITS not in notes:
                notes.put(_OWN_LIMITS, list(usual if held == _LOW else held))
            elif held != _LOW and ifindex not in self._refused:
                log.warning("mending: someone raised the GSO limits of %s", device.name)
            if held != _LOW:
                self._write(ifindex, _LOW)
        except NetlinkError as error:
            if error.errno not in GONE and ifindex not in self._refused:
                self._refused.add(ifindex)
                log.error("cannot lower the GSO limits of %s: %s", device.name, error.strerror)
            return SuperPackets.NONE
        self._refused.discard(ifindex)
        return SuperPackets.CUT if _HEEDS_SIZE else SuperPackets.COUNTED

    def give_back(self, ifindex: int) -> None:
        """Also where it was a killed daemon that lowered them."""
        notes = self._ledger.page(ifindex)
        self._refused.discard(ifindex)
        try:
            if _OWN_LIMITS in notes:
                self._write(ifindex, Limits(*notes[_OWN_LIMITS]))
                notes.drop(_OWN_LIMITS)
        except NetlinkError as error:
            if error.errno not in GONE:
                log.error("cannot restore the GSO limits of device %d: %s", ifindex, error.strerror)

    def _read(self, ifindex: int) -> tuple[Limits, Limits]:
        """What it has, and what it would have if nobody had chosen."""
        body = self._netlink.get(links.get_link(ifindex))
        found = attributes(body, len(links.ALL_LINKS))
        size = read_u32(found[_SIZE])
        held = Limits(read_u32(found[_SEGMENTS]), size, read_u32(found.get(_IPV4_SIZE)) or size)
        segments = read_u32(found.get(_HARDWARE_SEGMENTS)) or _USUAL.segments
        size = min(read_u32(found.get(_HARDWARE_SIZE)) or _USUAL.size, _USUAL.size)
        return held, Limits(segments, size, size)

    def _write(self, ifindex: int, limits: Limits) -> None:
        kind, flags, body = links.change_link(
            ifindex, gso_max_segs=limits.segments, gso_max_size=limits.size
        )
        ipv4_size = attribute(_IPV4_SIZE, struct.pack("=I", limits.ipv4_size))  # new to pyroute2
        self._netlink.do((kind, flags, body + ipv4_size))
