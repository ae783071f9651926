"""Route-target membership (RFC 4684): a prefix over an AS number and a route target."""

from collections.abc import Iterable
from dataclasses import dataclass

from protocols.bgp.communities import is_route_target
from protocols.bgp.families import Key

EVERY_TARGET: Key = b"\0"


def membership_key(asn: int, target: bytes) -> Key:
    return b"\x60" + asn.to_bytes(4) + target


@dataclass(frozen=True, slots=True)
class Membership:
    whole: frozenset[bytes] = frozenset()
    partial: frozenset[tuple[int, int]] = frozenset()  # bits ignored, and the bits that are left
    everything: bool = False  # the default membership, which covers a route with no target too

    @property
    def empty(self) -> bool:
        return not (self.whole or self.partial or self.everything)

    @classmethod
    def of(cls, keys: Iterable[Key]) -> "Membership":
        whole, partial = set(), set()
        for key in keys:
            if key == EVERY_TARGET:
                return cls(everything=True)
            ignored = min(96 - key[0], 64)
            if ignored:
                partial.add((ignored, int.from_bytes(key[5:].ljust(8, b"\0")) >> ignored))
            else:
                whole.add(key[5:])
        return cls(frozenset(whole), frozenset(partial))

    def wants(self, communities: tuple[bytes, ...]) -> bool:
        if self.everything or not self.whole.isdisjoint(communities):
            return True
        return any(
            int.from_bytes(target) >> ignored == start
            for ignored, start in self.partial
            for target in filter(is_route_target, communities)
        )
