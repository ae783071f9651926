from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from forwarding.plane import GLOBAL
from protocols.ip import Address, Prefix
from protocols.ospf.settings import AreaKind
from router_core.config.model.redistribution import Redistribution


@dataclass(frozen=True, slots=True)
class DigestKey:
    key_id: int
    key: str = field(default="", repr=False)


@dataclass(frozen=True, slots=True)
class InterfaceOspf:
    process: int | None = None  # with `area`, it overrides the network lines
    area: Address | None = None
    no_secondaries: bool = False
    network: (
        Literal["broadcast", "point-to-point", "non-broadcast", "point-to-multipoint"] | None
    ) = None
    cost: int | None = None
    priority: int = 1
    hello_interval: int = 10
    dead_interval: int = 0  # filled in: four hello intervals
    wait_interval: int | None = None  # before the first election; IOS has no line for it
    retransmit_interval: int = 5
    transmit_delay: int = 1
    mtu_ignore: bool = False
    bfd: bool = False
    no_bfd: bool = False
    authenticate: bool = False  # False: as the area does
    digest: bool = False
    null: bool = False
    password: str = field(default="", repr=False)
    keys: Mapping[int, DigestKey] = field(default_factory=dict)  # the youngest last

    def __post_init__(self) -> None:
        if not self.dead_interval:
            object.__setattr__(self, "dead_interval", 4 * self.hello_interval)


@dataclass(frozen=True, slots=True)
class OspfNetwork:
    address: Address
    wildcard: Address
    area: Address


@dataclass(frozen=True, slots=True)
class AreaRange:
    prefix: Prefix
    hidden: bool = False
    cost: int | None = None


@dataclass(frozen=True, slots=True)
class AreaConfig:
    area: Address
    kind: AreaKind = "normal"
    no_summary: bool = False
    no_redistribution: bool = False
    nssa_default: bool = False
    default_cost: int = 1
    authenticate: bool = False
    digest: bool = False
    autoconfig: bool = False
    ranges: Mapping[Prefix, AreaRange] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Passivity:
    device: str
    passive: bool | None = None


@dataclass(frozen=True, slots=True)
class OspfRedistribution(Redistribution):
    subnets: bool = False
    metric_type: int = 2
    tag: int | None = None


@dataclass(frozen=True, slots=True)
class ShamLink:
    far: Address
    near: Address = 0
    area: Address = 0
    cost: int = 1
    hello_interval: int = 10  # IOS has no line for it
    password: str = field(default="", repr=False)  # for whichever kind the area asks for
    key_id: int = 0
    key: str = field(default="", repr=False)


@dataclass(frozen=True, slots=True)
class RouteFilter:
    access_list: str = ""
    prefix_list: str = ""
    route_map: str = ""


@dataclass(frozen=True, slots=True)
class OspfConfig:
    process: int
    vrf: str = GLOBAL
    vrf_lite: bool = False
    domain_id: Address | None = None
    domain_type: Literal["0005", "0105", "0205", "8005"] | None = None
    domain_value: bytes | None = None
    null_domain: bool = False
    domain_tag: int | None = None
    sham_links: Mapping[Address, ShamLink] = field(default_factory=dict)
    router_id: Address | None = None
    networks: tuple[OspfNetwork, ...] = ()
    areas: Mapping[Address, AreaConfig] = field(default_factory=dict)
    neighbors: frozenset[Address] = frozenset()
    passive_default: bool = False
    passivity: Mapping[str, Passivity] = field(default_factory=dict)
    reference_bandwidth: int = 100  # Mbit/s
    maximum_paths: int = 4
    rfc1583: bool = True
    log_changes: bool = True
    log_detail: bool = False
    distance: int = 110
    intra_area_distance: int | None = None
    inter_area_distance: int | None = None
    external_distance: int | None = None
    redistribute: Mapping[tuple[str, int], OspfRedistribution] = field(default_factory=dict)
    default_metric: int | None = None
    route_filter: RouteFilter = RouteFilter()
    originate_default: bool = False
    originate_always: bool = False
    originate_metric: int = 1
    originate_metric_type: int = 2
    max_metric: bool = False
    max_metric_startup: int | None = None
    max_metric_stubs: bool = False
    max_metric_summaries: bool = False
    max_metric_externals: bool = False
    spf_start_ms: int = 0
    spf_hold_ms: int = 20
    spf_longest_ms: int = 5000
    lsa_start_ms: int = 0
    lsa_hold_ms: int = 20
    lsa_longest_ms: int = 5000
    arrival_ms: int = 10
    autoconfig: bool = False
    sync: bool = False
    bfd: bool = False
    nsf: bool = False
    restart_interval: int = 120
    no_helper: bool = False

    @property
    def provider_edge(self) -> bool:
        return self.vrf != GLOBAL and not self.vrf_lite

    def area(self, area: Address) -> AreaConfig:
        return self.areas.get(area) or AreaConfig(area)

    def passive(self, device: str) -> bool:
        own = self.passivity.get(device)
        return self.passive_default if own is None else bool(own.passive)
