"""The labelled frames that no plane forwards, answered by the daemon alike on all of them.

Linux drops them in silence, so this listens beside whichever plane runs: for a TTL that has run
out, a packet too big for its next link, the router alert, LSP pings, and labels
behind 802.3 SNAP.
"""

from __future__ import annotations

import asyncio
import contextlib
import socket
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from forwarding import sockets
from forwarding.forwarder import ipv4, offload
from forwarding.forwarder.error_limit import ErrorLimit
from forwarding.forwarder.offload import Offload
from forwarding.netlink import neighbours
from forwarding.plane import GLOBAL, Entry, Forward, Leg, Link, Probe
from protocols import icmp
from protocols.atm.encapsulation import snap
from protocols.mpls import echo, stack
from protocols.mpls.labels import EXPLICIT_NULL, ROUTER_ALERT, Label
from protocols.mpls.limits import Fate, fate, ttl_after_last_pop
from protocols.mpls.stack import ENTRY_SIZE, StackEntry

if TYPE_CHECKING:
    from forwarding.base import LinuxPlane

_BURST, _REST = 64, 0.02  # so at most 3,200 frames a second take the daemon's time
_ETHERNET = 14
_TTL = 255
_LLC = 4  # Linux's protocol number for an 802.3 frame
_SNAP = snap(stack.ETHERTYPE, b"")  # RFC 3032 5


class SlowPath:
    def __init__(self, plane: LinuxPlane, probed: Callable[[Probe], None]) -> None:
        self._plane = plane
        self._probed = probed
        self._growth = 0
        self._limits: tuple[int, int, int] | None = None
        self._error_limit = ErrorLimit()
        self._labelled = self._listen(stack.ETHERTYPE, [sockets.REJECT])
        self._unlabelled = self._listen(ipv4.ETHERTYPE, _probe_filter())
        self._snapped = self._listen(_LLC, _snap_filter())
        self._sender = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

    def close(self) -> None:
        for sock in self._labelled, self._unlabelled, self._snapped:
            asyncio.get_running_loop().remove_reader(sock.fileno())
            sock.close()
        self._sender.close()

    def note_entries(self, entries: Sequence[Entry | None]) -> None:
        """A label that is swapped for two makes its packets grow."""
        for entry in entries:
            if type(entry) is Forward and entry.label is not None:
                pushed = max((len(leg.labels) for leg in entry.next_hop.legs), default=1)
                if ENTRY_SIZE * pushed > self._growth:
                    self._growth = ENTRY_SIZE * pushed
                    self.review()

    def review(self) -> None:
        """Let in only those sizes that some link could not carry on."""
        links = [link for link in self._plane.reported.values() if link.up and link.addresses]
        core = [link.mtu for link in links if self._switches(link)] or [0xFFFF]
        deep = last = min(core) - self._growth
        if not self._plane.fragments_last_pop:
            last = min([deep, *(link.mtu + ENTRY_SIZE for link in links)])
        if (last, deep, max(core)) != self._limits:
            self._limits = last, deep, max(core)
            sockets.attach_filter(self._labelled, _exception_filter(*self._limits))

    def send(self, leg: Leg, entries: Sequence[StackEntry], packet: bytes) -> None:
        """Send under exactly these labels, if the neighbour is known."""
        link = self._plane.reported.get(leg.device)
        mac = link and neighbours.resolve(self._plane.netlink, link.index, leg.gateway)
        where = leg.device, stack.ETHERTYPE if entries else ipv4.ETHERTYPE, 0, 0, mac
        if mac:
            with contextlib.suppress(OSError):
                self._sender.sendto(stack.encode(entries) + packet, where)

    def _listen(self, ethertype: int, program: list[sockets.Instruction]) -> socket.socket:
        sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ethertype))
        sock.setblocking(False)
        sock.setsockopt(sockets.SOL_PACKET, sockets.OFFLOAD_HEADER, 1)
        sockets.attach_filter(sock, program)
        self._watch(sock)
        return sock

    def _watch(self, sock: socket.socket) -> None:
        if sock.fileno() >= 0:
            asyncio.get_running_loop().add_reader(sock.fileno(), self._read, sock)

    def _read(self, sock: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        for _ in range(_BURST):
            try:
                frame, (device, ethertype, kind, *_) = sock.recvfrom(1 << 16)
            except OSError:
                break
            link = self._plane.reported.get(device)
            if link and kind == socket.PACKET_HOST and self._switches(link):
                self._handle(link, frame, ethertype)
        loop.remove_reader(sock.fileno())
        loop.call_later(_REST, self._watch, sock)

    def _switches(self, link: Link) -> bool:
        spec = self._plane.links.specs.get(link.device)
        return bool(spec and spec.mpls and link.vrf == GLOBAL)

    def _handle(self, link: Link, frame: bytes, ethertype: int) -> None:
        start = _ETHERNET + (len(_SNAP) if ethertype == _LLC else 0)
        payload = frame[offload.SIZE + start :]
        entries, packet = ([], payload) if ethertype == ipv4.ETHERTYPE else stack.decode(payload)
        if not ipv4.is_ipv4(packet, 0) or len(packet) < ipv4.header_size(packet):
            return
        work = Offload.decode(frame, start + ENTRY_SIZE * len(entries))
        packet = offload.finish_checksum(packet[: ipv4.total_length(packet)], work)
        if not ipv4.is_ipv4(packet, 0) or work.segmentation:
            return
        top = entries[0] if entries else StackEntry(EXPLICIT_NULL, bottom=True)
        model = stack.switched(top)
        ends_here = not model or top.label == ROUTER_ALERT or (top.label, top.bottom) == (0, True)
        if ends_here and (request := echo.read_request(packet)):
            self._probed(Probe(link.device, tuple(each.label for each in entries), *request))
        elif model:
            self._carry_on(link, entries, model, packet, unseen=ethertype == _LLC)
        elif entries:
            self._answer(link, entries, packet, icmp.time_exceeded(packet, stack.encode(entries)))

    def _carry_on(
        self, link: Link, entries: list[StackEntry], model: StackEntry, packet: bytes, unseen: bool
    ) -> None:
        """`unseen`: no plane reads such a frame, so it is ours to send on even if all is well."""
        while unseen and entries[1:] and entries[0].label == EXPLICIT_NULL:
            entries = entries[1:]
        alert = model.label == ROUTER_ALERT
        ways = self._ways(entries[alert:], model)
        if alert:  # it goes back on, unless it would be the bottom label (RFC 3032 2.1)
            ways = [(leg, out and [model, *out]) for leg, out in ways]
        if not ways:
            return
        rooms = [self._plane.reported[leg.device].mtu - ENTRY_SIZE * len(out) for leg, out in ways]
        leg, out = ways[rooms.index(room := max(rooms))]
        if not (alert or unseen or out) and self._plane.fragments_last_pop:
            return
        if not out:
            passed_on = model.ttl if self._plane.rules.propagate_ttl else None
            if not (ttl := ttl_after_last_pop(packet[8], passed_on)):
                return
            packet = ipv4.with_ttl(b"", packet, 0, ttl)
        verdict = fate(packet, min(rooms))
        if verdict is Fate.SEND and (alert or unseen):
            self.send(leg, out, packet)
        elif verdict is Fate.REFUSE:
            self._answer(link, entries, packet, icmp.too_big(packet, min(rooms)))
        elif fate(packet, room) is Fate.FRAGMENT:
            for fragment in ipv4.fragments(packet, room):
                self._send_or_route(leg, out, fragment)

    def _ways(
        self, entries: list[StackEntry], model: StackEntry
    ) -> list[tuple[Leg, list[StackEntry]]]:
        """Each leg that the top label leads to, with the stack that a packet leaves it with."""
        entry = self._plane.tib.installed.get(entries[0].label) if entries else None
        if not isinstance(entry, Forward):
            return []
        inner = () if entry.label is None else (entry.label,)
        ways = []
        for leg, _ in self._plane.usable_legs(entry.next_hop):
            out = [model._replace(label=label) for label in (*leg.labels, *inner)] + entries[1:]
            ways.append((leg, out and [out[0]._replace(ttl=model.ttl), *out[1:]]))
        return ways

    def _send_or_route(self, leg: Leg, out: list[StackEntry], packet: bytes) -> None:
        if out:
            self.send(leg, out, packet)
        else:
            self._route(self._plane.reported[leg.device].vrf, packet)

    def _answer(self, link: Link, entries: list[StackEntry], packet: bytes, error: bytes) -> None:
        """A core router knows no customer, so the error goes on along the path (RFC 3032 2.3.2)."""
        if not ipv4.deserves_error(packet) or not self._error_limit.admit():
            return
        sender = int.from_bytes(packet[12:16])
        while entries[1:] and entries[0].label in (EXPLICIT_NULL, ROUTER_ALERT):
            entries = entries[1:]
        vrf = self._ending(entries[0].label) if len(entries) == 1 else None
        if vrf is not None and self._route(vrf, icmp.in_packet(0, sender, error)):
            return
        fresh = [each._replace(ttl=_TTL) for each in entries]
        for leg, out in self._ways(fresh, fresh[0])[:1] if link.addresses else ():
            self.send(leg, out, icmp.in_packet(link.addresses[0].address, sender, error))

    def _ending(self, label: Label) -> str | None:
        """The table that knows the sender of a packet with only this label, if any may."""
        entry = self._plane.tib.installed.get(label)
        if not isinstance(entry, Forward):
            return entry.vrf if entry else GLOBAL if label == EXPLICIT_NULL else None
        if entry.label is not None:  # BGP's swap: the packet is a customer's
            return None
        return next((link.vrf for _, link in self._plane.usable_legs(entry.next_hop)), GLOBAL)

    def _route(self, vrf: str, packet: bytes) -> bool:
        try:
            with self._plane.open_socket(vrf, socket.SOCK_RAW, socket.IPPROTO_RAW) as sock:
                return bool(sock.sendto(packet, (socket.inet_ntoa(packet[16:20]), 0)))
        except OSError:
            return False


def _probe_filter() -> list[sockets.Instruction]:
    destination = sockets.LOAD_BYTE, 0, 0, _ETHERNET + 16
    return [destination, (sockets.JUMP_IF_EQUAL, 0, 1, 127), sockets.ACCEPT, sockets.REJECT]


def _snap_filter() -> list[sockets.Instruction]:
    load, equal = sockets.LOAD_WORD, sockets.JUMP_IF_EQUAL
    return [
        (load, 0, 0, _ETHERNET),
        (equal, 0, 3, int.from_bytes(_SNAP[:4])),
        (load, 0, 0, _ETHERNET + 4),
        (equal, 0, 1, int.from_bytes(_SNAP[4:])),
        sockets.ACCEPT,
        sockets.REJECT,
    ]


def _exception_filter(last: int, deep: int, largest: int) -> list[sockets.Instruction]:
    """`last` and `deep` are the sizes that surely pass with one label, and with more.

    Beyond `largest` a frame is a super-packet, whose sender will try again with one segment.
    """
    load, above, equal = sockets.LOAD_BYTE, sockets.JUMP_IF_ABOVE, sockets.JUMP_IF_EQUAL
    return [
        (load, 0, 0, _ETHERNET + 3),
        (above, 0, 13, 1),  # the TTL
        (sockets.LOAD_WORD, 0, 0, _ETHERNET),
        (above, 3, 0, (ROUTER_ALERT << 12) + 0xFFF),
        (above, 10, 0, 0xFFF),  # the router alert
        (load, 0, 0, _ETHERNET + ENTRY_SIZE + 16),
        (equal, 8, 0, 127),  # an LSP ping under explicit null
        (load, 0, 0, _ETHERNET + 2),
        (sockets.JUMP_IF_SET, 0, 2, 1),  # the bottom bit
        (sockets.LOAD_LENGTH, 0, 0, 0),
        (above, 2, 3, _ETHERNET + last),
        (sockets.LOAD_LENGTH, 0, 0, 0),
        (above, 0, 1, _ETHERNET + deep),
        (above, 0, 1, _ETHERNET + largest),
        sockets.REJECT,
        sockets.ACCEPT,
    ]
