import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from types import MappingProxyType

from protocols.ip import Address, contains, format_address, make_prefix, netmask
from protocols.ospf.settings import BACKBONE
from router_core.config.arguments import TYPES, ArgumentType, define, number
from router_core.config.model import Config
from router_core.config.model.ospf import OspfConfig
from router_core.config.rows.redistribution import redistribution_rows
from router_core.config.table import (
    CONFIG,
    INTERFACE,
    Add,
    Enter,
    Fault,
    Mode,
    Set,
    check,
    finisher,
    ignore,
    skip,
    unsupported,
)

OSPF = Mode("router ospf", OspfConfig)

_ALL_ONES = 0xFFFFFFFF
_FIRST_XE = 16
_NETMASKS = frozenset(netmask(length) for length in range(1, 32))
_NBMA = "tagswitch has no non-broadcast networks, except as Frame Relay"
_AREA = "area <area:ospf-area>"


def _area(text: str) -> Address:
    area: Address = (TYPES["address"] if "." in text else number(0, _ALL_ONES)).parse(text)
    return area


def format_area(area: Address) -> str:
    return str(area) if area <= 0xFFFF else format_address(area)


def _network(text: str) -> tuple[Address, Address]:
    """As on IOS, a netmask stands for its wildcard."""
    address, wildcard = map(TYPES["address"].parse, text.split())
    if wildcard in _NETMASKS:
        wildcard ^= _ALL_ONES
    return address & ~wildcard, wildcard


def _format_network(network: tuple[Address, Address]) -> str:
    return " ".join(map(format_address, network))


def _domain(text: str) -> bytes:
    if not re.fullmatch("[0-9a-fA-F]{12}", text):
        raise ValueError(f"{text} is not 12 hexadecimal digits")
    return bytes.fromhex(text)


def _backoff(name: str) -> str:
    return f"<{name}_start_ms:0-600000> <{name}_hold_ms:1-600000> <{name}_longest_ms:1-600000>"


define("domain", ArgumentType("HEX", _domain, bytes.hex))
define("ospf-area", ArgumentType("AREA", _area, format_area))
define("ospf-network", ArgumentType("A.B.C.D WILDCARD", _network, _format_network, (2,)))

_set_area = partial(Set, at="areas[area]")
_set_interface = partial(Set, at="ospf")

CONFIG.add(
    Enter(
        "router ospf <process:1-65535> [vrf <vrf:vrf>]", "An OSPF process", OSPF, at="ospf[process]"
    ),
)
OSPF.add(
    Set("router-id <router_id:address>", "By default the highest loopback address"),
    Set(
        "log-adjacency-changes [detail+log_detail]",
        "Log adjacencies coming and going, or every change of state",
        log_changes=True,
    ),
    Set(
        "max-metric router-lsa (include-stub+max_metric_stubs | summary-lsa+max_metric_summaries"
        " | external-lsa+max_metric_externals | on-startup <max_metric_startup:5-86400>)",
        "Keep transit traffic away, for ever or for some seconds after starting",
        max_metric=True,
    ),
    Set("compatible rfc1583", "Cost ranges and choose external paths the old way", rfc1583=True),
    Set(
        "auto-cost reference-bandwidth <reference_bandwidth:1-4294967>",
        "The bandwidth that costs 1, in Mbit/s; by default 100",
        also="auto-cost",
    ),
    _set_area(
        f"{_AREA} authentication [message-digest+digest]",
        "Use passwords, or MD5, on the area's interfaces",
        authenticate=True,
    ),
    _set_area(f"{_AREA} stub [no-summary+no_summary]", "Keep external routes out", kind="stub"),
    _set_area(
        f"{_AREA} nssa (no-redistribution+no_redistribution"
        " | default-information-originate+nssa_default | no-summary+no_summary)",
        "Keep other areas' external routes out, but let it have its own",
        kind="nssa",
    ),
    _set_area(
        f"{_AREA} default-cost <default_cost:0-16777214>",
        "The metric of the default route sent into a stub area or NSSA",
    ),
    Set(
        f"{_AREA} range <prefix:network> [advertise | not-advertise+hidden]"
        " [cost <cost:0-16777214>]",
        "Tell other areas of this one prefix, or of nothing, in place of the routes inside it",
        at="areas[area].ranges[prefix]",
        owns=True,
    ),
    Set(
        f"timers throttle spf {_backoff('spf')}",
        "Milliseconds before the first SPF run, before the next, and at most; 0, 20 and 5000",
    ),
    Set(
        f"timers throttle lsa [all] {_backoff('lsa')}",
        "The same for new instances of each of our LSAs; 0, 20 and 5000",
    ),
    Set(
        "timers lsa arrival <arrival_ms:0-600000>",
        "Milliseconds before another instance of a neighbor's LSA is taken; 10",
    ),
    *redistribution_rows(
        "",
        "ospf",
        "metric <metric:0-16777214> | metric-type <metric_type:1-2> | +subnets"
        " | tag <tag:0-4294967295>",
    ),
    Set("passive-interface default", "Send no hellos, except where told to", passive_default=True),
    Set(
        "passive-interface <device:interface>",
        "Advertise its subnet, but have no neighbors there",
        at="passivity[device]",
        passive=True,
    ),
    Add(
        "network <address,wildcard:ospf-network> area <area:ospf-area>",
        "Run on the interfaces whose addresses match; the narrowest line wins",
        to="networks",
    ),
    Set(
        "default-information originate (always+originate_always"
        " | metric <originate_metric:0-16777214> | metric-type <originate_metric_type:1-2>)",
        "Advertise a default route while the router has one, or always",
        originate_default=True,
    ),
    Set("default-metric <default_metric:1-16777214>", "Of redistributed routes but connected ones"),
    Set("maximum-paths <maximum_paths:1-32>", "How many equal paths share the load; by default 4"),
    Set("distance <distance:1-255>", "The administrative distance; by default 110"),
    Set(
        "distance ospf (intra-area <intra_area_distance:1-255>"
        " | inter-area <inter_area_distance:1-255> | external <external_distance:1-255>)",
        "The distance of each kind of route",
    ),
    Set("mpls ldp sync", "Avoid a link until its labels are ready", sync=True, roles="pe p"),
    Set("mpls ldp autoconfig", "Run LDP wherever this process runs", autoconfig=True, roles="pe p"),
    _set_area(
        f"mpls ldp autoconfig {_AREA}", "Run LDP in that area", autoconfig=True, roles="pe p"
    ),
    Set("capability vrf-lite", "In a VRF, be an ordinary router and not a PE", vrf_lite=True),
    Set(
        "domain-id {<domain_id:address> | type <domain_type:0005|0105|0205|8005>"
        " value <domain_value:domain> | null+null_domain}",
        "PEs with the same one pass routes on as inter-area; by default from the process number",
        roles="pe",
    ),
    Set("domain-tag <domain_tag:1-4294967295>", "Marks external routes from the VPN", roles="pe"),
    Set(
        f"{_AREA} sham-link <near:address> <far:address> [cost <cost:1-65535>]"
        " [authentication-key <password:password>"
        " | message-digest-key <key_id:1-255> md5 <key:password>]",
        "A link to another PE inside the area, between VRF addresses that BGP carries. The key is"
        " for the area's authentication",
        at="sham_links[far]",
        owns=True,
        roles="pe",
    ),
    Set(
        "nsf ietf [restart-interval <restart_interval:1-1800>]",
        "Ask neighbors to stay adjacent through a restart, by default for 120 s",
        nsf=True,
    ),
    Set("nsf ietf helper disable", "Do not do so for a neighbor", no_helper=True),
    Set("bfd all-interfaces", "Drop a neighbor as soon as BFD loses it", bfd=True),
    Set(
        "distribute-list {prefix <prefix_list:prefix-list> | route-map <route_map:route-map>"
        " | <access_list:access-list>} in",
        "Keep what it denies out of the routing table; the LSAs flood on",
        at="route_filter",
    ),
    Add("neighbor <neighbor:address>", "On Frame Relay; hellos find it anyway", to="neighbors"),
    *skip(
        "ispf | timers {pacing | lsa-group-pacing} | ignore lsa mospf | queue-depth | snmp"
        " | capability {opaque | lls | transit} | event-log | nsr | traffic-share"
        " | no auto-summary"
    ),
    *ignore("use timers throttle spf", "timers spf"),
    *unsupported("virtual links", f"{_AREA} virtual-link"),
    *unsupported("filtering of OSPF routes", f"{_AREA} filter-list"),
    *unsupported("summaries of external routes", "summary-address"),
    *unsupported("Cisco's own graceful restart: use nsf ietf", "nsf cisco"),
    *unsupported("such OSPF option", "prefix-suppression | ttl-security | max-lsa | shutdown"),
    *unsupported("traffic engineering", "mpls traffic-eng"),
)
INTERFACE.add(
    _set_interface(
        "ip ospf authentication [message-digest+digest | +null]",
        "Use a password, MD5 or nothing here, whatever the area does",
        authenticate=True,
    ),
    _set_interface("ip ospf authentication-key <password:password>", "Its first 8 octets count"),
    Set(
        "ip ospf message-digest-key <key_id:1-255> md5 <key:password>",
        "An MD5 key; its first 16 octets count. The last key given is the one sent",
        at="ospf.keys[key_id]",
        owns=True,
    ),
    _set_interface(
        "ip ospf network <network:broadcast|point-to-point|non-broadcast|point-to-multipoint>",
        "Whether a DR is elected. A point-to-point loopback is advertised with its own mask."
        " The last two are for Frame Relay, and run as broadcast",
    ),
    _set_interface("ip ospf cost <cost:1-65535>", "By default from the bandwidth"),
    _set_interface("ip ospf priority <priority:0-255>", "The highest becomes DR, and 0 never does"),
    _set_interface("ip ospf hello-interval <hello_interval:1-65535>", "In seconds; by default 10"),
    _set_interface("ip ospf dead-interval <dead_interval:1-65535>", "By default four hellos"),
    _set_interface("ip ospf retransmit-interval <retransmit_interval:1-65535>", "By default 5"),
    _set_interface("ip ospf transmit-delay <transmit_delay:1-65535>", "Added to LSAs' ages; 1"),
    _set_interface("ip ospf bfd [disable+no_bfd]", "Use BFD here, or not", bfd=True),
    _set_interface("ip ospf mtu-ignore", "Accept a neighbor with a larger MTU", mtu_ignore=True),
    _set_interface(
        "ip ospf <process:1-65535> area <area:ospf-area> [secondaries none+no_secondaries]",
        "Run OSPF here, whatever the network lines say",
    ),
    *skip("ip ospf {lls | resync-timeout}"),
    *unsupported(
        "such OSPF option",
        "ip ospf {prefix-suppression | ttl-security | database-filter | shutdown}",
    ),
    *unsupported("demand circuits", "ip ospf {demand-circuit | flood-reduction}"),
    *unsupported("fast hellos", "ip ospf dead-interval minimal"),
)


@finisher
def _implied(config: Config) -> Config:
    """As on IOS, naming a process on an interface starts it."""
    processes = dict(config.ospf)
    for interface in config.interfaces.values():
        if process := interface.ospf.process:
            processes.setdefault(process, OspfConfig(process, interface.vrf))
    return replace(config, ospf=MappingProxyType(processes))


@finisher
def _subnets(config: Config) -> Config:
    """IOS XE always redistributes subnets, and its later releases do not save the word."""
    if config.release < _FIRST_XE:
        return config
    processes = {}
    for process, ospf in config.ospf.items():
        lines = {key: replace(line, subnets=True) for key, line in ospf.redistribute.items()}
        processes[process] = replace(ospf, redistribute=MappingProxyType(lines))
    return replace(config, ospf=MappingProxyType(processes))


@check
def _processes(config: Config, role: str | None) -> Iterator[Fault]:
    for process, ospf in config.ospf.items():
        place = "ospf", process
        if ospf.router_id == 0:
            yield Fault((*place, "router_id"), "0.0.0.0 cannot be a router ID")
        if not ospf.provider_edge and (ospf.sham_links or ospf.domain_id or ospf.domain_tag):
            yield Fault(place, "sham links and domains are for a process in a PE's VRF")
        if ospf.area(BACKBONE).kind != "normal":
            cause = "the backbone cannot be a stub area or an NSSA"
            yield Fault((*place, "areas", BACKBONE, "kind"), cause)
        if ("ospf", process) in ospf.redistribute:
            cause = "a process cannot redistribute itself"
            yield Fault((*place, "redistribute", ("ospf", process)), cause)
        for name in ("spf", "lsa"):
            if getattr(ospf, f"{name}_hold_ms") > getattr(ospf, f"{name}_longest_ms"):
                yield Fault((*place, f"{name}_hold_ms"), "the hold time is over the maximum")
        clouds = [each for each in config.interfaces.values() if each.frame_relay and each.address]
        for peer in ospf.neighbors:
            if not any(contains(make_prefix(*each.addresses[0]), peer) for each in clouds):
                yield Fault((*place, "neighbors", peer), _NBMA, lacked=True)
        areas: dict[tuple[Address, Address], Address] = {}
        for line in ospf.networks:
            if (first := areas.setdefault((line.address, line.wildcard), line.area)) != line.area:
                cause = f"that network is already in area {format_area(first)}"
                yield Fault((*place, "networks", line), cause)


@check
def _interfaces(config: Config, role: str | None) -> Iterator[Fault]:
    for device, interface in config.interfaces.items():
        own, place = interface.ospf, ("interfaces", device, "ospf")
        if own.network in ("non-broadcast", "point-to-multipoint") and not interface.frame_relay:
            yield Fault((*place, "network"), _NBMA, lacked=True)
        if own.dead_interval <= own.hello_interval:
            yield Fault((*place, "dead_interval"), "neighbors would die between hellos")
        if own.process and interface.vrf != config.ospf[own.process].vrf:
            cause = f"{interface.name} and process {own.process} are not in the same VRF"
            yield Fault((*place, "process"), cause)
