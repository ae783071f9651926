from collections.abc import Container, Iterator
from dataclasses import replace
from typing import Any

from protocols import ip
from router_core.config.arguments import TYPES, ArgumentType, define
from router_core.config.draft import Place
from router_core.config.model import Config
from router_core.config.model.bgp import BgpConfig, Ipv4Config, VpnConfig
from router_core.config.model.neighbors import Peering, is_address, peerings, without_idle_overrides
from router_core.config.rows.redistribution import redistribution_rows
from router_core.config.table import (
    CONFIG,
    INTERFACE,
    Add,
    Enter,
    Fault,
    Inherited,
    Mode,
    Pass,
    Row,
    Set,
    check,
    finisher,
    ignore,
    skip,
    unsupported,
)

BGP = Mode("router bgp", BgpConfig)
IPV4 = Mode("bgp address-family ipv4", Ipv4Config, exit="exit-address-family")
VPN = Mode("bgp address-family vpnv4", VpnConfig, exit="exit-address-family")
RT_FILTER = Mode("bgp address-family rtfilter", VpnConfig, exit="exit-address-family")


def _peer(text: str) -> str:
    if ":" in text:
        raise ValueError("tagswitch has no IPv6 neighbors")
    TYPES["address" if is_address(text) else "name"].parse(text)
    return text


def _bgp_network(text: str) -> ip.Prefix:
    """`A mask M`, or an address that stands for its class's network, or for the default."""
    address, *rest = text.split()
    if not rest and "/" not in address:
        value = TYPES["address"].parse(address)
        text = f"{address}/{ip.classful_length(value) if value else 0}"
    elif rest:
        if not "mask".startswith(rest[0].lower()):
            raise ValueError(f'expected "mask", not {rest[0]}')
        text = f"{address} {rest[1]}"
    prefix: ip.Prefix = TYPES["network"].parse(text)
    return prefix


def _format_network(prefix: ip.Prefix) -> str:
    return TYPES["network"].format(prefix).replace(" ", " mask ")


def _cluster(text: str) -> int:
    return (
        int(text) if text.isdecimal() and int(text) < 2**32 else int(TYPES["address"].parse(text))
    )


define("peer", ArgumentType("PEER", _peer))
define("bgp-network", ArgumentType("A.B.C.D [mask MASK]", _bgp_network, _format_network, (3, 1)))
define("cluster", ArgumentType("A.B.C.D", _cluster, ip.format_address))


def _neighbor(
    syntax: str, help: str, at: str = "", kind: type[Set] = Inherited, **options: Any
) -> Row:
    return kind(f"neighbor <peer:peer> {syntax}", help, at=f"neighbors[peer]{at}", **options)


def _session_rows() -> Iterator[Row]:
    yield _neighbor("peer-group", "Declare a peer group", kind=Set, is_group=True)
    yield _neighbor(
        "remote-as <remote_as:asn>", "Declare a neighbor, and its AS", kind=Set, owns=True
    )
    yield _neighbor("peer-group <group:name>", "Inherit the group's settings", kind=Set)
    yield _neighbor(
        "local-as <local_as:asn> [+no-prepend [+replace-as]]",
        "Be in this AS to it. The AS joins its paths, and ours follows it in those it is sent",
    )
    yield _neighbor("description <description:text>", "A note for people")
    yield _neighbor("shutdown", "Keep the session down", shutdown=True)
    yield _neighbor("update-source <update_source:interface>", "Connect from this address")
    yield _neighbor("password <password:password>", "Sign the session with TCP MD5")
    yield _neighbor("timers <keepalive:0-65535> <hold_time:0-65535>", "In seconds")
    yield _neighbor("ebgp-multihop [<hops:1-255>]", "It may be hops away", multihop=True)
    yield _neighbor("ttl-security hops <guarded_hops:1-254>", "Refuse packets from further away")
    yield _neighbor(
        "fall-over bfd [single-hop]", "End the session when BFD loses its link", bfd=True
    )
    yield _neighbor("disable-connected-check", "Peer with its loopback", unchecked=True)
    yield _neighbor("transport connection-mode passive", "Wait for it to connect", passive=True)
    yield _neighbor(
        "outside-confederation",
        "Not in IOS: plain eBGP, although its AS is a confederation peer",
        outside_confederation=True,
    )


def _family_rows() -> Iterator[Row]:
    yield _neighbor("activate", "Exchange this address family", kind=Set, activate=True)
    yield _neighbor("route-reflector-client", "Reflect routes to and from it", client=True)
    yield _neighbor("next-hop-self", "Be the next hop of external routes", next_hop_self=True)
    yield _neighbor("next-hop-unchanged", "Keep next hops over eBGP", next_hop_unchanged=True)
    both: dict[str, Any] = {"send_communities": True, "send_extended": True}
    yield _neighbor("send-community both", "Send both kinds of community", **both)
    yield _neighbor("send-community [standard]", "Send communities", send_communities=True)
    yield _neighbor("send-community extended", "Always so in VPNv4", send_extended=True)
    yield _neighbor("weight <weight:0-65535>", "Prefer its routes on this router")
    yield _neighbor("as-override", "Replace its AS by ours in each path", as_override=True)
    yield _neighbor(
        "allowas-in [<own_as_count:1-10>]", "Accept our AS in a path, 3 times", allowas_in=True
    )
    yield _neighbor(
        "remove-private-as [all+among_public]",
        "Strip a path of only private AS numbers; with `all`, from any path",
        remove_private=True,
    )
    yield _neighbor(
        "maximum-prefix <most_prefixes:1-4294967295> [<warn_at:1-100>] "
        "[+warning-only | restart <restart:1-65535>]",
        "End the session beyond this many routes, until it is cleared or some minutes pass",
    )
    for syntax, help in (
        ("route-map <route_map:route-map>", "Filter and edit routes"),
        ("prefix-list <prefix_list:prefix-list>", "Filter by prefix"),
        ("distribute-list <access_list:access-list>", "Filter by access list"),
        ("filter-list <as_path_list:as-path-list>", "Filter by AS path"),
    ):
        yield _neighbor(f"{syntax} <way:in|out>", help, ".filters[way]")


def _ipv4_neighbor_rows() -> Iterator[Row]:
    yield _neighbor("default-originate", "Send it a default route", default_originate=True)
    yield _neighbor("send-label", "Exchange labels with IPv4 routes", send_label=True)
    yield _neighbor("soo <site:site>", "Its site of origin: mark its routes, send none back")


def _ipv4_rows(at: str = "", **options: Any) -> Iterator[Row | Pass]:
    inside = f"{at}." if at else ""
    yield Set(
        "network <prefix:bgp-network> [route-map <route_map:route-map>]",
        "Announce this prefix while the routing table has it",
        at=f"{inside}networks[prefix]",
        owns=True,
        **options,
    )
    yield Set(
        "aggregate-address <prefix:network> (+as-set | +summary-only)",
        "Announce a summary while a more specific route exists",
        at=f"{inside}aggregates[prefix]",
        owns=True,
        **options,
    )
    yield from redistribution_rows(inside, "bgp", "metric <metric:0-4294967295>", **options)
    rows: tuple[tuple[str, str, dict[str, bool]], ...] = (
        ("default-information originate", "Redistribute 0.0.0.0/0", {"default_information": True}),
        ("default-metric <default_metric:0-4294967295>", "The MED of redistributed routes", {}),
        ("bgp redistribute-internal", "Let IGPs take iBGP routes", {"redistribute_internal": True}),
        (
            "distance bgp <external_distance:1-255> <internal_distance:1-255> "
            "<local_distance:1-255>",
            "Administrative distances",
            {},
        ),
        ("maximum-paths <external_paths:1-32>", "Share the load among eBGP paths", {}),
        ("maximum-paths ibgp <internal_paths:1-32>", "Among iBGP paths", {}),
        ("maximum-paths eibgp <mixed_paths:1-32>", "Among both", {}),
    )
    for syntax, help, constants in rows:
        also = [f"{syntax} import <_:1-32>"] if syntax.startswith("maximum-paths") else []
        yield Set(syntax, help, at=at, also=also, **constants, **options)


def _unicast(*rows: Row | Pass) -> Iterator[Row | Pass]:
    for row in rows:
        if isinstance(row, Row):
            row.unicast = True
        yield row


def _confederation_rows(scope: str) -> Iterator[Row]:
    yield Set(
        "bgp confederation identifier <identifier:asn>",
        f"The AS that {scope} shows to outsiders",
        at="confederation",
    )
    yield Add(
        "bgp confederation peers <peer:asn>...", "Its other members", to="confederation.peers"
    )


_NEEDLESS = skip(
    "no synchronization",
    "no auto-summary",
    "bgp deterministic-med",
    "bgp bestpath compare-routerid",
    "bgp scan-time",
    "bgp nexthop trigger",
    "bgp transport path-mtu-discovery",
    "bgp {regexp | soft-reconfig-backup | upgrade-cli | aggregate-timer | slow-peer | refresh}",
    "bgp bestpath cost-community",
    "import path | maximum-paths import",  # every path is imported
    "neighbor <peer:peer> {soft-reconfiguration | version"
    " | transport path-mtu-discovery | log-neighbor-changes}",
)
_IGNORED = [
    *ignore(
        "routes are sent as soon as they change",
        "bgp update-delay",
        "neighbor <peer:peer> advertisement-interval",
    ),
    *ignore(
        "filters are not sent to neighbors, nor taken from them",
        "neighbor <peer:peer> capability orf",
    ),
]
_LACKING = [
    *unsupported("BGP synchronization", "synchronization"),
    *unsupported("classful summaries in BGP", "auto-summary"),
    *unsupported("route flap dampening", "bgp dampening"),
    *unsupported("conditional advertisement", "neighbor <peer:peer> advertise-map"),
    *unsupported("such choice of router ID", "bgp router-id {interface | auto-assign}"),
    *unsupported("such multipath", "maximum-paths ibgp unequal-cost | bgp dmzlink-bw"),
    *unsupported("peer templates", "template", "neighbor <peer:peer> inherit"),
]

CONFIG.add(Enter("router bgp <asn:asn>", "Run BGP", BGP, at="bgp"))
INTERFACE.add(
    Set(
        "mpls bgp forwarding",
        "Trust this link with labels that BGP gave. In a VRF, only those given to the CE pass",
        bgp_forwarding=True,
    )
)
BGP.add(
    Set("bgp router-id <router_id:address>", "By default the highest loopback address"),
    Set("bgp cluster-id <cluster_id:cluster>", "The reflector's cluster; by default its router ID"),
    *_confederation_rows("the confederation"),
    Set("timers bgp <keepalive:0-65535> <hold_time:0-65535>", "In seconds; 60 and 180"),
    Set(
        "bgp default ipv4-unicast",
        "Activate IPv4 for each neighbor",
        also="bgp default ipv4-activate",
        default_ipv4=True,
    ),
    Set("bgp default local-preference <default_preference:0-4294967295>", "By default 100"),
    Set(
        "bgp default route-target filter",
        "Keep only VPN routes that a VRF imports, unless reflecting",
        route_target_filter=True,
    ),
    Set("bgp client-to-client reflection", "Reflect between clients", client_to_client=True),
    Set("bgp always-compare-med", "Also between different ASes", always_compare_med=True),
    Set("bgp bestpath med missing-as-worst", "By default it is best", missing_med_worst=True),
    Set("bgp enforce-first-as", "A path must start with the sender's AS", enforce_first_as=True),
    Set("bgp fast-external-fallover", "End eBGP sessions with their link", fast_fallover=True),
    Set("bgp graceful-restart", "Forward through a restart, ours or a neighbor's", graceful=True),
    Set("bgp graceful-restart restart-time <restart_time:1-3600>", "Neighbors wait for us; 120 s"),
    Set("bgp graceful-restart stalepath-time <stale_time:1-3600>", "We wait for routes; 360 s"),
    Set("bgp log-neighbor-changes", "Log sessions coming and going", log_changes=True),
    Set("bgp asnotation dot", "AS 65536 is 1.0 to AS-path lists and in `show`", dotted=True),
    *skip("bgp asnotation [<notation:word>]"),  # other than `dot`
    *_session_rows(),
    *_unicast(*_family_rows(), *_ipv4_neighbor_rows(), *_ipv4_rows("ipv4[vrf]", show=False)),
    Enter(
        "address-family ipv4 [unicast]", "IPv4 in the global table", IPV4, at="ipv4[vrf]", vrf=""
    ),
    Enter("address-family vpnv4 [unicast]", "VPN routes", VPN, at="vpnv4", roles="pe p"),
    Enter(
        "address-family rtfilter [unicast]",
        "Route-target constraint",
        RT_FILTER,
        at="rtfilter",
        roles="pe p",
    ),
    Enter(
        "address-family ipv4 [unicast] vrf <vrf:vrf>",
        "IPv4 in a VRF",
        IPV4,
        at="ipv4[vrf]",
        roles="pe",
    ),
    *_NEEDLESS,
    *_IGNORED,
    *_LACKING,
    *unsupported("IPv6", "address-family {ipv6 | vpnv6}", block="neighbor network redistribute"),
    *unsupported(
        "such address family",
        "address-family {l2vpn | ipv4 multicast | ipv4 mdt}",
        block="neighbor",
    ),
)
IPV4.add(
    Set("bgp router-id <router_id:address>", "A router ID for this VRF's sessions"),
    *_confederation_rows("this VRF's confederation (not in IOS)"),
    *_ipv4_rows(),
    *_session_rows(),
    *_family_rows(),
    *_ipv4_neighbor_rows(),
    *_NEEDLESS,
    *_IGNORED,
    *_LACKING,
)
VPN.add(
    Set("bgp rr-group <rr_group:extcommunity-list>", "Keep only routes that this list permits"),
    *_session_rows(),
    *_family_rows(),
    *_NEEDLESS,
    *_IGNORED,
    *_LACKING,
)
RT_FILTER.add(
    _neighbor(
        "activate", "Tell each other which route targets are wanted", kind=Set, activate=True
    ),
    *skip("neighbor <peer:peer> {send-community | route-reflector-client | default-originate}"),
)


@finisher
def _overrides(config: Config) -> Config:
    return replace(config, bgp=without_idle_overrides(config.bgp))


def _place(bgp: BgpConfig, peering: Peering) -> Place:
    peer = ip.format_address(peering.address)
    modes: dict[Place, Container[str]] = {
        ("ipv4", peering.vrf): bgp.ipv4.get(peering.vrf, Ipv4Config()).neighbors,
        (): bgp.neighbors,
        ("vpnv4",): bgp.vpnv4.neighbors,
        ("rtfilter",): bgp.rtfilter.neighbors,
    }
    where = next(place for place, neighbors in modes.items() if peer in neighbors)
    return "bgp", *where, "neighbors", peer


def _faults(config: Config, peering: Peering) -> Iterator[str]:
    session, families = peering.session, peering.families
    internal = session.remote_as == config.bgp.asn
    if session.remote_as is None:
        yield "has no remote-as"
    if session.local_as and (internal or session.local_as in (session.remote_as, config.bgp.asn)):
        yield "can have a local-as only over eBGP, and only one that neither side is in"
    if session.hold_time in (1, 2):
        yield "needs a hold time of 0, or at least 3"
    if session.password and len(session.password.encode()) > 80:
        yield "has a password longer than 80 characters"
    if not internal and any(each.client for each in families.values()):
        yield "cannot be a route-reflector client: it is in another AS"


@check
def _neighbors(config: Config, role: str | None) -> Iterator[Fault]:
    bgp = config.bgp
    if bgp.hold_time in (1, 2):
        yield Fault(("bgp", "hold_time"), "the hold time must be 0, or at least 3")
    modes = [bgp.neighbors, bgp.vpnv4.neighbors, *(each.neighbors for each in bgp.ipv4.values())]
    groups = {name for mode in modes for name, each in mode.items() if each.is_group}
    for mode in modes:
        for peer, lines in mode.items():
            group = lines.group if is_address(peer) else peer
            if group and group not in groups:
                yield Fault(("bgp", "neighbors", peer), f"there is no peer group {group}")
    for peering in peerings(bgp):
        for fault in _faults(config, peering):
            yield Fault(
                _place(bgp, peering), f"neighbor {ip.format_address(peering.address)} {fault}"
            )
