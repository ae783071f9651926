"""The VPN routes that the benchmarks send, and clients cheap enough not to be what is measured."""

import contextlib
import selectors
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from socket import socket
from typing import NamedTuple

from protocols.bgp import messages, update
from protocols.bgp.attributes import AttributeDecoder, Attributes
from protocols.bgp.families import VPNV4, label_of, vpn_key, with_label
from protocols.bgp.messages import Framer
from protocols.ip import make_prefix, parse_address
from tests.support.speaker import apply_update

ASN = 65000
PREFIXES_PER_RD = 1000
# No other field of any message holds these octets, so counting them counts routes.
RD_START = b"\x00\x02\xfa\xfb\xfc\xfd"
_KEEPALIVE = messages.frame(messages.KEEPALIVE)


@dataclass(frozen=True)
class Load:
    announcements: bytes
    withdrawals: bytes
    routes: dict[bytes, tuple[Attributes, bytes]]

    def verify(self, announced: list[bytes], withdrawn: list[bytes]) -> None:
        """Each receiver must have had every route, with its label and attributes, and lost it."""
        for first, then in set(zip(announced, withdrawn, strict=True)):
            received: dict[bytes, tuple[Attributes, bytes]] = {}
            decoder = AttributeDecoder(True, False)
            for body in _updates(first):
                apply_update(received, body, decoder)
            self._compare(received)
            for body in _updates(first + then)[len(_updates(first)) :]:
                apply_update(received, body, decoder)
            if received:
                raise AssertionError(f"{len(received)} routes were never withdrawn")

    def _compare(self, received: dict[bytes, tuple[Attributes, bytes]]) -> None:
        if received.keys() != self.routes.keys():
            raise AssertionError(f"{len(received)} routes came, not the {len(self.routes)} sent")
        checked = None
        for key, (sent, nlri) in self.routes.items():
            got, got_nlri = received[key]
            if (sent, got) != checked and (
                got._replace(originator=None, cluster_list=()) != sent or not got.cluster_list
            ):
                raise AssertionError(f"{sent} came as {got}")
            checked = sent, got
            if label_of(got_nlri) != label_of(nlri):
                raise AssertionError(f"{nlri.hex()} came as {got_nlri.hex()}")


def _updates(stream: bytes) -> tuple[bytes, ...]:
    return tuple(body for kind, body in Framer().feed(stream) if kind == messages.UPDATE)


@cache
def vpn_load(routes: int, per_update: int, next_hop: str) -> Load:
    """Each RD has the same 1,000 /24s, each route a label, and each UPDATE its own attributes."""
    prefixes = [make_prefix(10 << 24 | n << 8, 24) for n in range(PREFIXES_PER_RD)]
    rds = [RD_START + n.to_bytes(2) for n in range(routes // PREFIXES_PER_RD)]
    keys = [vpn_key(rd, prefix) for rd in rds for prefix in prefixes]
    announcements, withdrawals, expected = [], [], {}
    for number, start in enumerate(range(0, routes, per_update)):
        attributes = Attributes(
            as_path=((2, (64512 + number % 400,)),),
            next_hop=parse_address(next_hop),
            med=number,
            local_pref=100,
            extended_communities=(struct.pack("!HHI", 2, ASN, start // PREFIXES_PER_RD),),
        )
        some = keys[start : start + per_update]
        nlris = [with_label(key, 16 + start + n) for n, key in enumerate(some)]
        announcements += update.announce(VPNV4, attributes, nlris)
        withdrawals += update.withdraw(VPNV4, some)
        expected.update((key, (attributes, nlri)) for key, nlri in zip(some, nlris, strict=True))
    return Load(b"".join(announcements), b"".join(withdrawals), expected)


class Relayed(NamedTuple):
    seconds: float
    silence: float  # the longest that any session heard nothing, which its hold time must outlast
    streams: list[bytes]


def relay(
    sender: socket, data: bytes, receivers: Sequence[socket], routes: int, limit: float
) -> Relayed:
    """Send, until each receiver has heard of that many routes."""
    streams = {each: bytearray() for each in (sender, *receivers)}
    counts = dict.fromkeys(receivers, 0)
    unsent = memoryview(data)
    with selectors.DefaultSelector() as selector:
        for each in streams:
            each.setblocking(False)
            selector.register(each, selectors.EVENT_READ, each)
        selector.modify(sender, selectors.EVENT_READ | selectors.EVENT_WRITE, sender)
        now = start = greeted = time.perf_counter()
        heard, silence = dict.fromkeys(streams, start), 0.0
        # A stream's last message may go on after its last route.
        while min(counts.values()) < routes or selector.select(0):
            if now > start + limit:
                raise TimeoutError(f"{min(counts.values())} of {routes} routes in {limit} s")
            ready = selector.select(0.5)
            now = time.perf_counter()
            silence = max(silence, now - min(heard.values()))
            for key, events in ready:
                if events & selectors.EVENT_WRITE:
                    unsent = unsent[sender.send(unsent) :]
                    if not unsent:
                        selector.modify(sender, selectors.EVENT_READ, sender)
                if events & selectors.EVENT_READ:
                    heard[key.data] = now
                    found = _read(key.data, streams[key.data])
                    if key.data in counts:
                        counts[key.data] += found
            if now > greeted + 0.5:
                greeted = now
                keep_alive(receivers if unsent else list(streams))
        elapsed = time.perf_counter() - start
    return Relayed(elapsed, silence, [bytes(streams[each]) for each in receivers])


def keep_alive(sockets: Sequence[socket]) -> None:
    for each in sockets:
        with contextlib.suppress(BlockingIOError):  # a full socket has enough to say
            each.send(_KEEPALIVE)


def _read(sock: socket, stream: bytearray) -> int:
    start = max(len(stream) - len(RD_START) + 1, 0)
    if not (data := sock.recv(1 << 20)):
        raise ConnectionError("the reflector closed a session")
    stream += data
    return stream.count(RD_START, start)
