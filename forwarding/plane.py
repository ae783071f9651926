"""The one interface behind which every data plane stands.

The daemon states what it wants, and no call here waits for it. The plane writes it in batches,
and again whenever the host has lost it or was not ready for it.
"""

import socket
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from protocols.ip import Address, Prefix, contains, make_prefix
from protocols.mpls.labels import Label
from protocols.mpls.stack import StackEntry

GLOBAL = ""
"""The name of the global table, wherever a VRF's name may stand."""


class PlaneError(Exception):
    """The host cannot do what was asked. The message gives the cause and the remedy."""


class InterfaceAddress(NamedTuple):
    address: Address
    length: int


@dataclass(frozen=True, slots=True)
class LinkSpec:
    """How an interface should be, now or whenever it appears."""

    device: str
    vrf: str = GLOBAL
    addresses: tuple[InterfaceAddress, ...] = ()
    loopback: bool = False  # the plane creates it
    shutdown: bool = False
    mtu: int | None = None
    mpls: bool = False  # labelled frames are accepted here; in a VRF, only with granted labels
    proxy_arp: bool = False
    management: bool = False  # the host's own: the router neither uses it nor is reached by it


@dataclass(frozen=True, slots=True)
class Link:
    """How an interface is. `index` is the one that sockets in its VRF know it by."""

    device: str
    index: int
    vrf: str
    up: bool
    mtu: int
    addresses: tuple[InterfaceAddress, ...]  # the primary one first

    def has_neighbour(self, gateway: Address) -> bool:
        """Whether one of its subnets holds the address. On an unnumbered link none does."""
        return any(contains(make_prefix(*each), gateway) for each in self.addresses)


class Leg(NamedTuple):
    """One of the equal-cost ways out. The device may be in any VRF."""

    device: str
    gateway: Address  # 0: the packet's destination is on the link
    labels: tuple[Label, ...] = ()  # pushed, top first; never implicit null


class NextHop:
    """Legs that any number of entries share. With none, packets are discarded."""

    __slots__ = ("legs",)

    def __init__(self, legs: tuple[Leg, ...] = ()) -> None:
        self.legs = legs


class Forward(NamedTuple):
    """Push `label`, if any, then a leg's labels, and send."""

    next_hop: NextHop
    label: Label | None = None


class Lookup(NamedTuple):
    """Route the IP packet in that VRF, or deliver it to the router there."""

    vrf: str


Entry = Forward | Lookup


class KernelRoute(NamedTuple):
    """A route that someone else put in the main table."""

    legs: tuple[Leg, ...]
    metric: int
    protocol: str  # as `ip route` names it: "isis", "boot"


class Traffic(NamedTuple):
    packets: int
    octets: int


class Rules(NamedTuple):
    propagate_ttl: bool = True  # False: labels start at 255, and the core counts as no hop
    largest_initial: int = 0  # a larger packet without DF is cut up before its first label


class Probe(NamedTuple):
    """An LSP ping that has come to its end here."""

    device: str
    labels: tuple[Label, ...]
    sender: Address
    port: int
    message: bytes


class HostObserver(Protocol):
    def probed(self, probe: Probe) -> None: ...

    def link_changed(self, device: str, link: Link | None) -> None:
        """Any interface of the router, configured or not; None once it is gone."""

    def kernel_routes_changed(self, routes: Mapping[Prefix, KernelRoute | None]) -> None:
        """The best foreign route to each prefix. Connected routes are left out."""


class DataPlane(ABC):
    name: str
    guards_labels = False
    """Whether it can keep a link in a VRF to the labels that were given there."""
    limits_initial_size = False
    """Whether it honours `Rules.largest_initial`."""
    outlives_daemon = False
    """Whether it goes on forwarding when the daemon is killed."""
    whole_super_packets = False
    """Set before `start`: each veth that has MPLS leads straight to another router's."""
    inheriting = False
    """What a killed daemon left is still forwarding, until `take_charge`."""

    @abstractmethod
    async def start(
        self, observer: HostObserver, inherit: bool = False, expected: Sequence[LinkSpec] = ()
    ) -> None:
        """Take over the host, and report its links and routes before returning.

        The `expected` links are guarded from the first moment, though they are yet to be set.
        """

    @abstractmethod
    async def take_charge(self) -> None:
        """Replace what was inherited by what has been asked for, with no gap."""

    @abstractmethod
    async def stop(self) -> None:
        """Remove all that the plane made, and give the interfaces back: a customer's, shut."""

    @abstractmethod
    async def settle(self) -> None:
        """Return once all that was asked so far has been written, or has failed."""

    @abstractmethod
    def set_rules(self, rules: Rules) -> None: ...

    @abstractmethod
    def send_labelled(self, leg: Leg, entries: Sequence[StackEntry], packet: bytes) -> None:
        """Send an IP packet to the leg's gateway, under these labels and not the leg's."""

    @abstractmethod
    def add_vrf(self, vrf: str) -> None:
        """Sockets can be opened in the VRF as soon as this returns."""

    @abstractmethod
    def remove_vrf(self, vrf: str) -> None: ...

    @abstractmethod
    def set_link(self, spec: LinkSpec) -> None: ...

    @abstractmethod
    def release_link(self, device: str) -> None: ...

    @abstractmethod
    def set_routes(self, vrf: str, routes: Mapping[Prefix, Entry | None]) -> None:
        """Change the FIB; None removes. A link's own subnets need no entry."""

    @abstractmethod
    def set_labels(self, labels: Mapping[Label, Entry | None]) -> None:
        """Change the TIB; None removes. The top label is popped, then the entry applies."""

    @abstractmethod
    def grant_labels(self, grants: Mapping[Label, str | None]) -> None:
        """Name the one device in a VRF on which each label may arrive; None revokes."""

    @abstractmethod
    def repoint(self, next_hop: NextHop, legs: tuple[Leg, ...]) -> None:
        """Set `next_hop.legs`, and so move every entry that shares it."""

    @abstractmethod
    def open_socket(
        self, vrf: str, kind: socket.SocketKind, protocol: int = 0, device: str | None = None
    ) -> socket.socket:
        """A non-blocking IPv4 socket that sees only that VRF, or only that device in it."""

    @abstractmethod
    def route_error(self, vrf: str, prefix: Prefix) -> str | None:
        """Why the host refused this route, if it did."""

    @abstractmethod
    def label_error(self, label: Label) -> str | None:
        """Why the host refused this label, if it did."""

    @abstractmethod
    async def audit(
        self, fibs: Mapping[str, Mapping[Prefix, Entry]], tib: Mapping[Label, Entry]
    ) -> list[str]:
        """Read the host's tables back, and say where they are not these."""

    @abstractmethod
    async def label_traffic(self) -> Mapping[Label, Traffic]:
        """What each incoming label has switched."""

    @abstractmethod
    async def drops(self) -> Mapping[str, int]:
        """Packets discarded, by reason."""
