"""What a generated network is. The model and the routers' files are both read off this."""

from dataclasses import dataclass, field
from typing import NamedTuple

PROVIDER, PARTNER = 64496, 64497
DEFAULT = "0.0.0.0/0"


@dataclass
class Router:
    number: int
    role: str  # "pe" or "p"
    plane: str = "ebpf"
    asn: int = PROVIDER
    mask: int = 32  # of its loopback; a shorter one covers the other routers' too
    first_label: int = 16
    label_mode: str = "per-prefix"
    explicit_null: bool = False

    @property
    def loopback(self):
        return f"192.0.2.{self.number}"


@dataclass
class Vrf:
    """The same on every PE where a site names it. A route target is a number."""

    rd: int
    imports: set[int]
    exports: set[int]
    shared_rd: bool = False  # or else each PE has its own
    refused: set[str] = field(default_factory=set)  # the prefixes that its import map denies
    tagged: dict[str, int] = field(default_factory=dict)  # a target that its export map adds


class Place(NamedTuple):
    pe: str
    vrf: str


@dataclass
class Site:
    """A static site is a host, and any other is a CE."""

    number: int
    protocol: str  # "static", "rip", "ospf" or "bgp"
    places: list[Place]
    prefixes: set[str]
    hub: bool = False  # it learns routes at its first place, and gives them back at its second
    asn: int = 0
    primary: bool = False  # its first link has a higher local preference
    areas: tuple[int, ...] = (0, 0)  # of each link; its own prefixes are in the last link's
    area_kind: str = ""  # or "stub", "stub no-summary" or "nssa"
    external: bool = False  # it redistributes its prefixes into OSPF
    domain: int = 1


class Border(NamedTuple):
    ours: str
    theirs: str
    option: str  # "b", "b-connected" (the link is redistributed, with no next-hop-self) or "c"


@dataclass
class Network:
    routers: dict[str, Router]
    core: dict[tuple[str, str], int]  # each link's cost
    vrfs: dict[str, Vrf] = field(default_factory=dict)
    sites: dict[str, Site] = field(default_factory=dict)
    shams: list[tuple[Place, Place]] = field(default_factory=list)
    border: Border | None = None
    reflector: str | None = None  # or else a full mesh
    rtfilter: bool = False
    graceful: bool = False
    cut: set[frozenset[str]] = field(default_factory=set)

    @property
    def pes(self):
        return [name for name, each in self.routers.items() if each.role == "pe"]

    @property
    def daemons(self):
        return [*self.routers, *(n for n, x in self.sites.items() if x.protocol != "static")]

    @property
    def places(self):
        return sorted({place for site in self.sites.values() for place in site.places})

    @property
    def cables(self):
        """Each joins two nodes. A hub has two to its PE."""
        access = [(place.pe, name) for name, site in self.sites.items() for place in site.places]
        return [*self.core, *([self.border[:2]] if self.border else []), *access]

    def is_up(self, first, second):
        return frozenset((first, second)) not in self.cut

    def sites_at(self, place):
        return [site for site in self.sites.values() if place in site.places]
