"""A BGP route is a pair: a path that many routes share, and its own NLRI."""

from dataclasses import dataclass
from enum import Enum, auto

from protocols.bgp.attributes import Attributes
from protocols.bgp.families import Key, Nlri, label_of
from protocols.ip import Address
from protocols.mpls.labels import Label
from router_core.bgp.trails import Trail
from router_core.rib.route import Resolver, Route, Via

LOCAL_WEIGHT = 32768


class Kind(Enum):
    """Of the session over which a route was learnt."""

    LOCAL = "local"  # there was none
    EXTERNAL = "external"
    CONFEDERATION = "confederation"  # another member of ours
    INTERNAL = "internal"


LOCAL, EXTERNAL, CONFEDERATION, INTERNAL = Kind  # several times quicker to look up this way


class Provenance(Enum):
    """How a route came to be in its table."""

    NEIGHBOUR = auto()  # in an UPDATE
    HERE = auto()  # by `network`, `redistribute` or `aggregate-address`
    EXPORTED = auto()  # into the VPN table, from one of our VRFs
    IMPORTED = auto()  # into a VRF, from a neighbour's VPN route
    OTHER_VRF = auto()  # into a VRF or the global table, from one of our VRFs
    GLOBAL_TABLE = auto()  # into a VRF


NEIGHBOUR, HERE, EXPORTED, IMPORTED, OTHER_VRF, GLOBAL_TABLE = Provenance


@dataclass(eq=False, slots=True, weakref_slot=True)
class Source:
    """Whoever may put one route a key in one table: a neighbour, or a part of this router."""

    provenance: Provenance
    kind: Kind = LOCAL
    address: Address = 0
    router_id: Address = 0
    client: bool = False  # of our route reflector
    vrf: str = ""  # that its routes were exported or leaked from
    rd: bytes = b""  # that its routes had in the VPN table
    routes: int = 0
    trail: Trail | None = None  # of a neighbour, which has one table
    untrailed: object = False  # a next hop that, like this neighbour, has outgrown its trail

    @property
    def own(self) -> bool:
        """Its routes began in this table, or with one of this table's neighbours."""
        return self.provenance in (NEIGHBOUR, HERE)

    @property
    def leaked(self) -> bool:
        """Its routes come from another IPv4 table of this router."""
        return self.provenance in (OTHER_VRF, GLOBAL_TABLE)


@dataclass(eq=False, slots=True)
class Path:
    source: Source
    attributes: Attributes
    resolver: Resolver | None = None  # None for a path that starts on this router
    weight: int = 0
    route: Route | None = None  # how such a path forwards

    @property
    def usable(self) -> bool:
        return self.resolver is None or not self.resolver.reason


BgpRoute = tuple[Path, Nlri]


def bound_label(key: Key, nlri: Nlri) -> Label | None:
    """The NLRI of a route with no label is its bare key."""
    return None if nlri == key else label_of(nlri)


def via(key: Key, route: BgpRoute) -> Via:
    """The next hop of a neighbour's route, in an IPv4 table."""
    path, nlri = route
    assert path.resolver
    return Via(path.resolver, bound_label(key, nlri))


def same(one: BgpRoute, other: BgpRoute) -> bool:
    """Whether two routes from one source say the same, though decoded apart."""
    (a, a_nlri), (b, b_nlri) = one, other
    return a_nlri == b_nlri and (
        a is b
        or (a.attributes, a.resolver, a.weight, a.route)
        == (b.attributes, b.resolver, b.weight, b.route)
    )
