"""Sending by one leg: new headers for old, and packets that are too big for it."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cache
from itertools import groupby
from operator import itemgetter

from forwarding.forwarder import ipv4, offload
from forwarding.forwarder.coalesce import coalesce
from forwarding.forwarder.offload import Offload
from forwarding.forwarder.outbox import Queue
from forwarding.forwarder.tables import Table
from protocols.mpls.limits import Fate, fate, may_fragment, ttl_after_last_pop
from protocols.mpls.stack import ENTRY_SIZE, stack_end, with_ttl

OWN_TTL = -1
"""As `Output.ttl`: the packet keeps its own, less one."""


@cache
def _new_ttls(ttl: int) -> bytes:
    """For that `Output.ttl`, by a packet's own: the rule costs each packet only a look-up."""
    return bytes(ttl_after_last_pop(own, None if ttl == OWN_TTL else ttl) for own in range(256))


@dataclass(slots=True)
class Output:
    """Serves all packets that come with the same headers, the offload header included."""

    work: Offload  # offsets count from `cut`
    cut: int  # where the old headers end
    headers: bytes  # the new ones
    room: int  # for what follows them
    queue: Queue
    drops: Counter[str]
    ttl: int  # to write into the IP header, if not 0
    labelled: bool  # the frame leaves with labels
    in_transit: bool  # what follows the old headers is more labels
    answering: Table | None  # where a packet that is too big, or has expired, is dealt with
    _head: bytes = field(init=False)
    _longest: int = field(init=False)

    def __post_init__(self) -> None:
        self._head = self.work.encode(len(self.headers)) + self.headers
        self._longest = -1 if self.work.segmentation else self.cut + self.room

    def relabel(self, packets: list[bytes]) -> None:
        head, cut = self._head, self.cut
        if max(map(len, packets)) <= self._longest:
            self.queue.put(head, packets, cut)
            return
        for data in packets:
            if len(data) <= self._longest:
                self.queue.put(head, [data], cut)
            else:
                self._send_large(data)

    def expose(self, ttl: int, frames: list[bytes]) -> None:
        """The top label goes, and its TTL into the next."""
        cut, end = self.cut, self.cut + ENTRY_SIZE
        for entry, alike in groupby(frames, itemgetter(slice(cut, end))):
            run, exposed = list(alike), with_ttl(entry, 0, ttl)
            if len(entry) < ENTRY_SIZE:
                self.drops["malformed"] += len(run)
            elif max(map(len, run)) <= self._longest:
                self.queue.put(self._head + exposed, run, end)
            else:
                self.relabel([frame[:cut] + exposed + frame[end:] for frame in run])

    def label_within(self, largest: int, data: bytes) -> None:
        """RFC 3032 3.2."""
        packet, work, room = data[self.cut :], self.work, min(largest, self.room)
        if len(packet) <= largest or not may_fragment(packet):
            self.relabel([data])
        elif not work.segmentation:
            self._too_big(self.headers, packet, work, room)
        elif repeated := offload.segment_headers(packet, work):
            for segment in offload.segments(packet, repeated, work.segment_size):
                self._too_big(self.headers, segment, work.of_segments(packet), room)

    def unlabel(self, frames: list[bytes]) -> None:
        """The last label goes, and its TTL into the IP header."""
        cut, all_fit = self.cut, max(map(len, frames)) <= self._longest
        ttls = _new_ttls(self.ttl)
        for data in coalesce(frames, cut) if all_fit else frames:
            if not ipv4.is_ipv4(data, cut):
                self.drops["not_ipv4"] += 1
            elif not (ttl := ttls[data[cut + 8]]):
                self.drops["ttl_expired"] += 1
                if self.answering:
                    self.answering.refuse(data[cut:])
            elif all_fit or len(data) <= self._longest:
                work = offload.moved(data[: offload.SIZE], offload.SIZE + len(self.headers) - cut)
                head = work + self.headers + ipv4.ttl_header(data, cut, ttl)
                self.queue.put(head, [data], cut + ipv4.ADDRESSES)
            else:
                self._send_large(data)

    def _send_large(self, data: bytes) -> None:
        start = stack_end(data, self.cut) if self.in_transit else self.cut
        if start is None or not ipv4.is_ipv4(data, start):
            self.drops["too_big"] += 1
            return
        ttl = _new_ttls(self.ttl)[data[start + 8]]
        packet = ipv4.with_ttl(b"", data, start, ttl) if self.ttl else data[start:]
        kept = data[self.cut : start]
        headers, room = self.headers + kept, self.room - len(kept)
        work = self.work._replace(checksum_start=max(self.work.checksum_start - len(kept), 0))
        if not work.segmentation:
            self._too_big(headers, packet[: ipv4.total_length(packet)], work, room)
        elif not (repeated := offload.segment_headers(packet, work)):
            self.drops["malformed"] += 1
        elif repeated + work.segment_size > room:
            for segment in offload.segments(packet, repeated, work.segment_size):
                self._too_big(headers, segment, work.of_segments(packet), room)
                if not may_fragment(packet):
                    break
        elif self.labelled:
            head = work.of_segments(packet).encode(len(headers)) + headers
            heads = offload.segment_heads(head, packet, repeated, work.segment_size)
            self.queue.put_segments(heads, packet, repeated, work.segment_size)
        else:
            self.queue.put(self._head, [packet])

    def _too_big(self, headers: bytes, packet: bytes, work: Offload, room: int) -> None:
        """For a packet that is getting its first label or losing its last."""
        if len(packet) < ipv4.HEADER_SIZE or len(packet) < ipv4.header_size(packet):
            self.drops["malformed"] += 1
        elif (verdict := fate(packet, room)) is Fate.SEND:
            self.queue.put(work.encode(len(headers)) + headers, [packet])
        elif not self.answering or verdict is Fate.DISCARD:
            self.drops["too_big"] += 1
        elif verdict is Fate.FRAGMENT:
            fragments = ipv4.fragments(offload.finish_checksum(packet, work), room)
            self.queue.put(offload.NOTHING + headers, list(fragments))
        else:
            self.drops["too_big"] += 1
            self.answering.refuse(packet, room)
