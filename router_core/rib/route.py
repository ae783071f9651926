"""What a routing protocol hands to the RIB."""

from __future__ import annotations

from typing import NamedTuple, Protocol
from weakref import WeakSet

from forwarding.plane import GLOBAL, Forward, Leg, NextHop
from protocols.bgp.attributes import Attributes
from protocols.ip import Address, Prefix, make_prefix
from protocols.mpls.labels import IMPLICIT_NULL, Label

ANY_LENGTH = range(33)


class Hop(NamedTuple):
    """A next hop on one of our links."""

    device: str
    gateway: Address = 0  # 0: the destination itself is on the link


class Via(NamedTuple):
    """A recursive next hop, and the label that it bound to the route."""

    resolver: Resolver
    label: Label | None = None

    def forward(self) -> Forward:
        return Forward(self.resolver.next_hop, None if self.label == IMPLICIT_NULL else self.label)

    def legs(self) -> tuple[Leg, ...]:
        legs = self.resolver.next_hop.legs
        if self.label is None or self.label == IMPLICIT_NULL:
            return legs
        return tuple(leg._replace(labels=(*leg.labels, self.label)) for leg in legs)


class Route(NamedTuple):
    """With no hop, via or lookup, a route discards."""

    protocol: str  # connected, static, ospf, bgp, or kernel for another program's route
    distance: int
    metric: int = 0
    hops: tuple[Hop, ...] = ()
    vias: tuple[Via, ...] = ()
    lookup: str | None = None  # the VRF in which to look again
    kind: str = ""  # IOS's second code (IA, E2), or the kernel's name for the owner
    tag: int = 0
    reason: str = ""  # why it cannot be used, if so
    attributes: Attributes | None = None  # what passes between BGP and another protocol
    owner: Address = 0  # the ID of the one router that has the prefix, where the IGP knows it

    @property
    def discards(self) -> bool:
        return not self.hops and not self.vias and self.lookup is None


class Resolver:
    """The way to one address, shared by all routes through it, which the RIB keeps current."""

    __slots__ = (
        "__weakref__",
        "address",
        "blends",
        "covering",
        "dependents",
        "inner",
        "labelled",
        "metric",
        "next_hop",
        "reason",
        "route",
        "vrf",
    )

    def __init__(
        self, address: Address, labelled: bool, lengths: range = ANY_LENGTH, vrf: str = GLOBAL
    ) -> None:
        self.address = address
        self.labelled = labelled  # only a label-switched path that ends at the address will do
        self.covering = tuple(make_prefix(address, length) for length in reversed(lengths))
        self.vrf = vrf
        self.next_hop = NextHop()
        self.blends: WeakSet[Blend] = WeakSet()
        self.dependents: WeakSet[Resolver] = WeakSet()  # in any table, on a route through it
        self.route: Route | None = None
        self.inner: Resolver | None = None  # the same address's, where the route says to look again
        self.metric = 0
        self.reason = ""  # why there is no way; empty when there is one

    @property
    def on_link(self) -> tuple[Hop, ...]:
        """The hop to the address, if it is a neighbour's."""
        if self.route is None or self.route.protocol != "connected":
            return ()
        return tuple(Hop(leg.device, leg.gateway) for leg in self.next_hop.legs)

    @property
    def standing(self) -> object:
        """What watchers are told of, when it changes."""
        # In a VRF, whether the way stays inside it decides what its VPN labels do.
        exits = {(leg.device, bool(leg.gateway)) for leg in self.next_hop.legs if self.vrf}
        return self.reason, self.metric, self.on_link, exits


class Blend(NextHop):
    """The next hop of a route that has legs of its own, or more than one via."""

    def __init__(self, own: tuple[Leg, ...], vias: tuple[Via, ...]) -> None:
        self._own = own
        self._vias = vias
        super().__init__(self.current_legs())
        for via in vias:
            via.resolver.blends.add(self)

    def current_legs(self) -> tuple[Leg, ...]:
        return self._own + tuple(leg for via in self._vias for leg in via.legs())


class LabelSource(Protocol):
    def outgoing_label(self, prefix: Prefix, hop: Hop) -> Label | None:
        """What the router at that hop bound to the prefix, perhaps implicit null."""
