"""What the parts of one instance share, and what they hand to its driver."""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

from protocols.ip import Address
from protocols.ospf.database import Database, Entry
from protocols.ospf.lsa import OPTION_DOWN, OPTION_E, OPTION_N, ExternalBody, LsaType
from protocols.ospf.settings import BACKBONE, AreaSettings, Settings

if TYPE_CHECKING:
    from protocols.ospf.interface import Interface
    from protocols.ospf.neighbor import Neighbor

MAX_LSAS = 250_000
"""How many LSAs one database takes from neighbours."""

SLICE = 500
"""How many LSAs or external routes one call of `advance` works on."""


class State(IntEnum):
    """A neighbour's (10.1)."""

    DOWN = 0
    INIT = 1
    TWO_WAY = 2
    EXSTART = 3
    EXCHANGE = 4
    LOADING = 5
    FULL = 6

    @property
    def label(self) -> str:
        return "2WAY" if self is State.TWO_WAY else self.name


class Outgoing(NamedTuple):
    device: str
    destination: Address
    data: bytes


class Transition(NamedTuple):
    device: str
    router_id: Address
    old: State
    new: State
    cause: str


class Complaint(NamedTuple):
    """Something is wrong with a router's packets. It is reported once."""

    device: str
    source: Address
    cause: str


class Area:
    def __init__(self, area_id: Address, settings: AreaSettings, context: Context) -> None:
        self.id = area_id
        self.settings = settings
        self.database = Database(context.router_id, area_id)
        self.interfaces: dict[str, Interface] = {}
        self.databases = [self.database]
        if settings.kind == "normal":
            self.databases.append(context.external)

    @property
    def options(self) -> int:
        """Those of our LSAs."""
        return OPTION_E if self.settings.kind == "normal" else 0

    @property
    def packet_options(self) -> int:
        return OPTION_N if self.settings.kind == "nssa" else self.options

    def scope(self, kind: int) -> Database | None:
        """Where LSAs of that type are kept; None if they have no place in this area."""
        if kind in (LsaType.EXTERNAL, LsaType.OPAQUE_AS):
            return self.databases[-1] if self.settings.kind == "normal" else None
        if kind == LsaType.NSSA_EXTERNAL:
            return self.database if self.settings.kind == "nssa" else None
        known = LsaType.ROUTER <= kind <= LsaType.ASBR_SUMMARY or kind == LsaType.OPAQUE_AREA
        return self.database if known else None


class Context:
    def __init__(self, router_id: Address, epoch: float) -> None:
        self.router_id = router_id
        self.epoch = epoch
        self.settings = Settings()
        self.areas: dict[Address, Area] = {}  # those with an interface that is up
        self.interfaces: dict[str, Interface] = {}
        self.external = Database(router_id)
        self.outbox: list[Outgoing] = []
        self.events: list[Transition | Complaint] = []
        self.changed = False  # our own links, or settings
        self.lost_adjacency = False
        self.restarting = False  # gracefully: our old LSAs stand
        self.helped: set[Neighbor] = set()  # those that are restarting so

    @property
    def border(self) -> bool:
        """As Cisco has it (RFC 3509): in the backbone and in another area. A PE always is."""
        return self.provider_edge or (len(self.areas) > 1 and BACKBONE in self.areas)

    @property
    def provider_edge(self) -> bool:
        return self.settings.vpn_tag is not None

    @property
    def down_bit(self) -> int:
        """On every LSA of type 3, 5 or 7 that a PE originates (RFC 4576, 4)."""
        return OPTION_DOWN if self.provider_edge else 0

    def came_from_vpn(self, entry: Entry) -> bool:
        """RFC 4577, 4.2.5."""
        if not self.provider_edge or entry.key.type == LsaType.ASBR_SUMMARY:
            return False
        tagged = isinstance(entry.body, ExternalBody) and entry.body.tag == self.settings.vpn_tag
        return tagged or bool(entry.lsa.header.options & OPTION_DOWN)

    @property
    def nssas(self) -> list[Area]:
        return [area for area in self.areas.values() if area.settings.kind == "nssa"]

    def databases(self) -> list[Database]:
        return [*(area.database for area in self.areas.values()), self.external]

    def neighbors(self) -> Iterator[Neighbor]:
        for interface in self.interfaces.values():
            yield from interface.neighbors.values()

    def calendar(self, now: float) -> int:
        """A number that does not go back, even across a restart."""
        return int(self.epoch + now) & 0xFFFFFFFF
