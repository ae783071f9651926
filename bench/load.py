"""The VPN routes that the benchmarks send, and the check that they all came through."""

import struct
from dataclasses import dataclass
from functools import cache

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
