"""Writes a network as a lab: lab.toml, and each router's configuration."""

import itertools
from ipaddress import ip_network

from tests.generated.network import DEFAULT, PROVIDER

_THROTTLE = [" timers throttle spf 0 50 400", " timers throttle lsa all 0 50 400"]
_POINT_TO_POINT = " ip ospf network point-to-point"
# A cut is seen by its carrier, so this can be long enough for a busy machine.
_OSPF_LINK = [_POINT_TO_POINT, " ip ospf hello-interval 1", " ip ospf dead-interval 20"]
_BGP_TIMERS = " timers bgp 3 10"


def write(network, folder):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "lab.toml").write_text(_lab(network))
    for name, text in configs(network).items():
        (folder / f"{name}.cfg").write_text(text)


def configs(network):
    lines = {name: _provider_router(network, name) for name in network.routers}
    lines |= {name: _ce(network, name) for name in network.daemons if name in network.sites}
    return {name: "\n".join([f"hostname {name}", *each, ""]) for name, each in lines.items()}


def vpn_sessions(network):
    """The pairs of routers that exchange VPN routes."""
    border = network.border
    speakers = {name for name in network.pes if network.routers[name].asn == PROVIDER}
    external = []
    if border and border.option == "c":
        external = [(name, border.theirs) for name in sorted(speakers)]
    elif border:
        external = [border[:2]]
        speakers.add(border.ours)
    if hub := network.reflector:
        return [(hub, name) for name in sorted(speakers - {hub})] + external
    return [*itertools.combinations(sorted(speakers), 2), *external]


def _lab(network):
    lines = ["format = 1", 'description = "A generated network"', 'timers = "short"', "links = ["]
    for number, cable in enumerate(network.cables):
        ends = [f'"{x}:eth{number}"' if x in network.daemons else f'"{x}"' for x in cable]
        lines.append(f"    {{ ends = [{', '.join(ends)}] }},")
    lines += ["]", "", "[nodes]"]
    for name in network.daemons:
        router = network.routers.get(name)
        role, plane = (router.role, router.plane) if router else ("ce", "userspace")
        lines.append(f'{name} = {{ role = "{role}", dataplane = "{plane}" }}')
    lines += ["", "[hosts]"]
    for name, site in network.sites.items():
        if site.protocol == "static":
            ((_, _, pe, own),) = _access(network, name)
            lines.append(f'{name} = {{ address = "{own}/30", gateway = "{pe}" }}')
    return "\n".join([*lines, ""])


def _access(network, name):
    """For each of a site's links: its place, its device, the PE's address and the site's."""
    numbers = [n for n, cable in enumerate(network.cables) if name in cable]
    pairs = zip(network.sites[name].places, numbers, strict=True)
    return [(place, f"eth{n}", f"172.16.{n}.1", f"172.16.{n}.2") for place, n in pairs]


def _masked(prefix, joint=" "):
    network = ip_network(prefix)
    return f"{network.network_address}{joint}{network.netmask}"


def _provider_router(network, name):
    router = network.routers[name]
    places = [place for place in network.places if place.pe == name]
    lines = [f"mpls label range {router.first_label} {router.first_label + 999}"]
    lines += ["mpls ldp explicit-null"] * router.explicit_null
    if network.graceful:
        lines.append("mpls ldp graceful-restart")
        for timer in "neighbor-liveness", "max-recovery":
            lines.append(f"mpls ldp graceful-restart timers {timer} 15")
    if places:
        lines.append(f"mpls label mode all-vrfs protocol bgp-vpnv4 {router.label_mode}")
    for place in places:
        lines += _vrf(network, place)
    lines += _core(network, name) + _provider_bgp(network, name)
    for site_name, site in network.sites.items():
        for index, link in enumerate(_access(network, site_name)):
            place, device, address, _ = link
            if place.pe == name:
                lines += [f"interface {device}", f" ip vrf forwarding {place.vrf}"]
                lines.append(f" ip address {address} 255.255.255.252")
                own, in_bgp = _TO_THE_SITE[site.protocol](network, site, index, link)
                lines += [*own, f"router bgp {router.asn}", f" address-family ipv4 vrf {place.vrf}"]
                lines += [*in_bgp, " exit-address-family"]
    return lines


def _vrf(network, place):
    name, vrf = place.vrf, network.vrfs[place.vrf]
    owner = PROVIDER if vrf.shared_rd else network.routers[place.pe].loopback
    lines = [f"ip vrf {name}", f" rd {owner}:{vrf.rd}"]
    lines += [f" route-target import {PROVIDER}:{each}" for each in sorted(vrf.imports)]
    lines += [f" route-target export {PROVIDER}:{each}" for each in sorted(vrf.exports)]
    lines += [f" import map {name}-IMPORT"] * bool(vrf.refused)
    lines += [f" export map {name}-EXPORT"] * bool(vrf.tagged)
    if vrf.refused:
        lines += [f"ip prefix-list {name}-REFUSED permit {each}" for each in sorted(vrf.refused)]
        lines += [
            f"route-map {name}-IMPORT deny 10",
            f" match ip address prefix-list {name}-REFUSED",
        ]
        lines.append(f"route-map {name}-IMPORT permit 20")
    for n, (prefix, target) in enumerate(sorted(vrf.tagged.items()), 1):
        lines += [
            f"ip prefix-list {name}-{n} permit {prefix}",
            f"route-map {name}-EXPORT permit {n}",
        ]
        lines.append(f" match ip address prefix-list {name}-{n}")
        lines.append(f" set extcommunity rt {PROVIDER}:{target} additive")
    return lines


def _core(network, name):
    router, border = network.routers[name], network.border
    mask = ip_network(f"0.0.0.0/{router.mask}").netmask
    lines = ["interface Loopback0", f" ip address {router.loopback} {mask}", _POINT_TO_POINT]
    for number, (link, cost) in enumerate(network.core.items()):
        if name in link:
            address = f"198.51.100.{4 * number + 1 + link.index(name)}"
            lines += [f"interface eth{number}", f" ip address {address} 255.255.255.252"]
            lines += [*_OSPF_LINK, f" ip ospf cost {cost}", " mpls ip"]
    if border and name in border[:2]:
        lines += [f"interface eth{len(network.core)}", " mpls bgp forwarding"]
        lines.append(f" ip address {_border_address(network, name)} 255.255.255.252")
    if router.asn == PROVIDER:
        lines += ["router ospf 1", f" router-id {router.loopback}", *_THROTTLE]
        lines += [" network 192.0.2.0 0.0.0.255 area 0", " network 198.51.100.0 0.0.0.255 area 0"]
        lines += [" nsf ietf"] * network.graceful
        if border and (border.ours, border.option) == (name, "b-connected"):
            lines.append(" redistribute connected subnets")
    return lines


def _border_address(network, name):
    return f"203.0.113.{1 + network.border.index(name)}"


def _provider_bgp(network, name):
    router, border = network.routers[name], network.border
    option = border and border.option
    is_border = bool(border) and name == border.ours
    lines, families = [], {"ipv4": [], "vpnv4": [], "rtfilter": []}

    def declare(other):
        peer, direct = network.routers[other], border and {name, other} == set(border[:2])
        neighbor = f" neighbor {_border_address(network, other) if direct else peer.loopback}"
        lines.append(f"{neighbor} remote-as {peer.asn}")
        if not direct:
            lines.append(f"{neighbor} update-source Loopback0")
            lines.extend([f"{neighbor} ebgp-multihop"] * (peer.asn != router.asn))
        return f" {neighbor}", peer.asn == router.asn

    for other in (x for pair in vpn_sessions(network) if name in pair for x in pair if x != name):
        neighbor, internal = declare(other)
        words = ["activate", "send-community extended"]
        words += ["route-reflector-client"] * (internal and name == network.reflector)
        words += ["next-hop-self"] * (internal and is_border and option == "b")
        families["vpnv4"] += [f"{neighbor} {each}" for each in words]
        families["rtfilter"] += [f"{neighbor} activate"] * (internal and network.rtfilter)
    if option == "c":
        for other in network.pes if is_border else [border.ours]:
            neighbor, internal = declare(other)
            words = ["activate", "send-label"] + ["next-hop-self"] * (internal and is_border)
            families["ipv4"] += [f"{neighbor} {each}" for each in words]
        for pe in (network.routers[x] for x in network.pes if name in border[:2]):
            if pe.asn == router.asn:
                families["ipv4"].append(f"  network {pe.loopback} mask 255.255.255.255")
    if not lines:
        return []
    head = [f"router bgp {router.asn}", f" bgp router-id {router.loopback}", _BGP_TIMERS]
    head += [" no bgp default ipv4-unicast"] + [" bgp graceful-restart"] * network.graceful
    head += [" no bgp default route-target filter"] * is_border
    for family, own in families.items():
        lines += [f" address-family {family}", *own, " exit-address-family"] * bool(own)
    return head + lines


# Each of these gives a PE's lines for one link, and those that go under its VRF's address family.


def _static(network, site, index, link):
    place, _, _, far = link
    lines = [f"ip route vrf {place.vrf} {_masked(each)} {far}" for each in sorted(site.prefixes)]
    return lines, ["  redistribute static"] + ["  network 0.0.0.0"] * (DEFAULT in site.prefixes)


def _rip(network, site, index, link):
    pe, vrf = link[0]
    lines = ["router rip", " version 2", f" address-family ipv4 vrf {vrf}", "  no auto-summary"]
    lines += ["  network 172.16.0.0", f"  redistribute bgp {network.routers[pe].asn} metric 2"]
    return [*lines, " exit-address-family"], ["  redistribute rip"]


def _ospf(network, site, index, link):
    place, _, address, _ = link
    area, process = site.areas[index], 10 + site.number
    lines = [*_OSPF_LINK, f"router ospf {process} vrf {place.vrf}", f" router-id {address}"]
    lines += [
        *_THROTTLE,
        f" domain-id 0.0.0.{site.domain}",
        f" network {address} 0.0.0.0 area {area}",
    ]
    lines.append(f" redistribute bgp {network.routers[place.pe].asn} subnets")
    lines += [f" area 1 {site.area_kind}"] * bool(site.area_kind)
    kinds = "internal external 1 external 2 nssa-external 1 nssa-external 2"
    in_bgp = [f"  redistribute ospf {process} match {kinds}"]
    for sham in (each for each in network.shams if place in each):
        near, far = (f"172.31.0.{n}" for n in ((1, 2) if place == sham[0] else (2, 1)))
        lines += [f" area {area} sham-link {near} {far} cost 5", "interface Loopback1"]
        lines += [f" ip vrf forwarding {place.vrf}", f" ip address {near} 255.255.255.255"]
        in_bgp.append(f"  network {near} mask 255.255.255.255")
    return lines, in_bgp


def _bgp(network, site, index, link):
    lines, words = [], [f"remote-as {site.asn}", "activate"]
    if site.hub:
        words += ["allowas-in 1"] * index
    else:
        words += ["as-override"] * (site.asn == 65000)
        words += [f"soo {PROVIDER}:{100 + site.number}"] * (len(site.places) > 1)
        if site.primary and len(site.places) > 1 and not index:
            lines = ["route-map PRIMARY permit 10", " set local-preference 200"]
            words.append("route-map PRIMARY in")
    return lines, [f"  neighbor {link[3]} {each}" for each in words]


_TO_THE_SITE = {"static": _static, "rip": _rip, "ospf": _ospf, "bgp": _bgp}


def _ce(network, name):
    site, links, lines = network.sites[name], _access(network, name), []
    prefixes, identifier = sorted(site.prefixes), f"172.30.0.{site.number}"
    kind = _OSPF_LINK * (site.protocol == "ospf")
    for _, device, _, address in links:
        lines += [f"interface {device}", f" ip address {address} 255.255.255.252", *kind]
    for prefix in map(ip_network, prefixes):
        if site.external:
            lines.append(f"ip route {_masked(prefix)} Null0")
        else:  # one number and one address for each prefix, although some start alike
            _, second, third, _ = prefix.network_address.packed
            lines.append(f"interface Loopback{second}{third}{prefix.prefixlen}")
            lines += [f" ip address {prefix[prefix.prefixlen]} {prefix.netmask}", *kind]
    if site.protocol == "rip":
        lines += ["router rip", " version 2", " no auto-summary"]
        lines += [" network 172.16.0.0", " network 10.0.0.0"]
    elif site.protocol == "ospf":
        lines += ["router ospf 1", f" router-id {identifier}", *_THROTTLE]
        areas = site.areas[: len(links)]
        lines += [f" network {x[3]} 0.0.0.0 area {n}" for x, n in zip(links, areas, strict=True)]
        lines.append(f" network 10.0.0.0 0.255.255.255 area {areas[-1]}")
        lines += [f" area 1 {site.area_kind.split()[0]}"] if site.area_kind else []
        lines += [" redistribute static subnets"] * site.external
    else:
        lines += [f"router bgp {site.asn}", f" bgp router-id {identifier}", _BGP_TIMERS]
        lines += [" bgp graceful-restart"] * network.graceful
        lines += [f" network {_masked(each, ' mask ')}" for each in prefixes]
        lines += [f" neighbor {x[2]} remote-as {network.routers[x[0].pe].asn}" for x in links]
    return lines
