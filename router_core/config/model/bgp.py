from collections.abc import Mapping
from dataclasses import dataclass, field

from forwarding.plane import GLOBAL
from protocols.ip import Address, Prefix
from router_core.config.model.redistribution import Redistribution

Overrides = frozenset[tuple[str, str | None]]
"""The fields that a member keeps at their defaults, whatever its group says."""


@dataclass(frozen=True, slots=True)
class Filters:
    """The names of what a neighbour's routes must pass, in one direction."""

    way: str = "in"
    route_map: str = ""
    prefix_list: str = ""
    access_list: str = ""
    as_path_list: str = ""
    overrides: Overrides = frozenset()


@dataclass(frozen=True, slots=True)
class NeighborConfig:
    """The lines of one mode about one neighbour or peer group. What they leave is inherited."""

    peer: str = ""  # an address, or a group's name
    is_group: bool = False
    group: str = ""
    remote_as: int | None = None
    local_as: int | None = None
    no_prepend: bool = False
    replace_as: bool = False
    description: str = ""
    shutdown: bool = False
    update_source: str | None = None
    password: str | None = field(default=None, repr=False)
    keepalive: int | None = None
    hold_time: int | None = None
    multihop: bool = False
    hops: int | None = None
    unchecked: bool = False  # disable-connected-check
    passive: bool = False
    guarded_hops: int | None = None  # ttl-security
    bfd: bool = False
    outside_confederation: bool = False
    # The rest belong to an address family.
    activate: bool | None = None
    client: bool = False
    next_hop_self: bool = False
    next_hop_unchanged: bool = False
    send_communities: bool = False
    send_extended: bool = False
    send_label: bool = False
    weight: int = 0
    as_override: bool = False
    allowas_in: bool = False
    own_as_count: int | None = None
    remove_private: bool = False
    among_public: bool = False  # remove-private-as all
    default_originate: bool = False
    site: bytes | None = None
    most_prefixes: int | None = None
    warn_at: int = 75  # per cent
    warning_only: bool = False
    restart: int | None = None  # minutes
    filters: Mapping[str, Filters] = field(default_factory=dict)
    overrides: Overrides = frozenset()


@dataclass(frozen=True, slots=True)
class Network:
    prefix: Prefix = b""
    route_map: str = ""


@dataclass(frozen=True, slots=True)
class Aggregate:
    prefix: Prefix = b""
    as_set: bool = False
    summary_only: bool = False


@dataclass(frozen=True, slots=True)
class Confederation:
    identifier: int | None = None
    peers: frozenset[int] = frozenset()


@dataclass(frozen=True, slots=True)
class Ipv4Config:
    vrf: str = GLOBAL
    router_id: Address | None = None
    confederation: Confederation = Confederation()
    neighbors: Mapping[str, NeighborConfig] = field(default_factory=dict)
    networks: Mapping[Prefix, Network] = field(default_factory=dict)
    aggregates: Mapping[Prefix, Aggregate] = field(default_factory=dict)
    redistribute: Mapping[tuple[str, int], Redistribution] = field(default_factory=dict)
    default_information: bool = False
    default_metric: int | None = None
    redistribute_internal: bool = False
    external_distance: int = 20
    internal_distance: int = 200
    local_distance: int = 200
    external_paths: int = 1
    internal_paths: int = 1
    mixed_paths: int = 1


@dataclass(frozen=True, slots=True)
class VpnConfig:
    neighbors: Mapping[str, NeighborConfig] = field(default_factory=dict)
    rr_group: str = ""


@dataclass(frozen=True, slots=True)
class BgpConfig:
    asn: int = 0  # 0: BGP is not configured
    router_id: Address | None = None
    cluster_id: int | None = None
    confederation: Confederation = Confederation()
    keepalive: int = 60
    hold_time: int = 180
    default_ipv4: bool = True
    default_preference: int = 100
    route_target_filter: bool = True
    client_to_client: bool = True
    always_compare_med: bool = False
    missing_med_worst: bool = False
    enforce_first_as: bool = True
    fast_fallover: bool = True
    log_changes: bool = True
    dotted: bool = False
    graceful: bool = False
    restart_time: int = 120
    stale_time: int = 360
    neighbors: Mapping[str, NeighborConfig] = field(default_factory=dict)
    ipv4: Mapping[str, Ipv4Config] = field(default_factory=dict)  # by VRF
    vpnv4: VpnConfig = field(default_factory=VpnConfig)
    rtfilter: VpnConfig = field(default_factory=VpnConfig)
