"""What a configuration means. Equal meanings compare equal, however they were spelled."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from protocols.ip import Address
from router_core.config.errors import Problem
from router_core.config.model.bgp import BgpConfig
from router_core.config.model.interface import InterfaceConfig
from router_core.config.model.mpls import MplsConfig
from router_core.config.model.ospf import OspfConfig
from router_core.config.model.policy import AccessList, PrefixList
from router_core.config.model.rip import KeyChain, RipConfig
from router_core.config.model.route_map import ListRule, RouteMapClause
from router_core.config.model.static import StaticRoute, WatchedGateway
from router_core.config.model.vrf import LabelMode, VrfConfig, VrfLabelMode
from router_core.config.model.wan import User

__all__ = ["Config", "InterfaceConfig", "LabelMode", "StaticRoute", "VrfConfig"]


@dataclass(frozen=True, slots=True)
class Config:
    hostname: str = "Router"
    interfaces: Mapping[str, InterfaceConfig] = field(default_factory=dict)  # by Linux device
    users: Mapping[str, User] = field(default_factory=dict)
    vrfs: Mapping[str, VrfConfig] = field(default_factory=dict)
    label_mode: LabelMode = "per-prefix"  # this and the next are resolved in each VrfConfig
    vrf_label_modes: Mapping[str, VrfLabelMode] = field(default_factory=dict)
    mpls: MplsConfig = field(default_factory=MplsConfig)
    static_routes: tuple[StaticRoute, ...] = ()
    static_bfd: frozenset[WatchedGateway] = frozenset()
    access_lists: Mapping[str, AccessList] = field(default_factory=dict)  # by name or number
    prefix_lists: Mapping[str, PrefixList] = field(default_factory=dict)
    as_path_lists: tuple[ListRule, ...] = ()
    community_lists: tuple[ListRule, ...] = ()
    extcommunity_lists: tuple[ListRule, ...] = ()
    route_maps: Mapping[tuple[str, int], RouteMapClause] = field(default_factory=dict)
    key_chains: Mapping[str, KeyChain] = field(default_factory=dict)
    rip: RipConfig = field(default_factory=RipConfig)
    ospf: Mapping[int, OspfConfig] = field(default_factory=dict)  # by process
    bgp: BgpConfig = field(default_factory=BgpConfig)
    routing: bool = True
    default_gateway: Address | None = None  # a static route is made of it, if routing is off
    release: int = field(default=0, compare=False)  # of the IOS that saved it; 0 if unknown
    # The places of the timers that the file sets, and of those that `--short-timers` left alone.
    stated: frozenset[tuple[object, ...]] = field(default=frozenset(), compare=False)
    kept: frozenset[tuple[object, ...]] = field(default=frozenset(), compare=False)
    warnings: tuple[Problem, ...] = field(default=(), compare=False)
    skipped: int = field(default=0, compare=False)  # lines with no bearing on routing
    missing: tuple[Problem, ...] = field(default=(), compare=False)  # lines left out on request

    @property
    def graceful(self) -> bool:
        """Whether any protocol is to restart gracefully."""
        return self.bgp.graceful or self.mpls.graceful or any(x.nsf for x in self.ospf.values())

    def has_address(self, address: Address) -> bool:
        return any(a.address == address for one in self.interfaces.values() for a in one.addresses)

    def gives_up(self, address: Address, before: "Config") -> bool:
        """Another router may get it next, so it can be our router ID no longer."""
        return before.has_address(address) and not self.has_address(address)
