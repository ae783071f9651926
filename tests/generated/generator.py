"""A seed's network: small, and made only of designs whose result IOS leaves to no race."""

import itertools
from ipaddress import ip_network

from tests.generated.model import Model
from tests.generated.network import DEFAULT, PARTNER, Border, Network, Place, Router, Site, Vrf

# Few enough that VPNs share them, and some cover others.
PREFIXES = [f"10.{a}.{b}.0/24" for a in (1, 2, 3) for b in (0, 1, 2)]
PREFIXES += ["10.1.0.0/16", "10.2.0.0/16", "10.1.1.64/26"]
TARGETS = 1, 2, 3
FROM_SPOKES, TO_SPOKES = 8, 9
LABEL_MODES = "per-prefix", "per-prefix", "per-ce", "per-vrf"
COSTS = 1, 1, 5, 20
MOST_DAEMONS = 7


def generate(random):
    provider = _provider(random)
    while True:
        network = Network(**vars(provider) | {"vrfs": {}, "sites": {}, "shams": []})
        _customers(network, random)
        if is_sound(network):
            return network


def is_sound(network):
    for site in network.sites.values():
        if site.protocol != "static" and not site.external:  # its prefixes are on interfaces
            pairs = itertools.combinations(map(ip_network, site.prefixes), 2)
            if any(first.overlaps(second) for first, second in pairs):
                return False
    return not Model(network).order_matters()


def _provider(random):
    option = random.choice([None] * 6 + ["b", "b-connected", "c"])
    names = ["pe1", "pe2", "pe3"][: random.choice([2, 3, 3] if not option else [2, 2, 3])]
    names += ["p"] * (option == "c" or random.random() < 0.4)
    routers = {name: Router(n, name.rstrip("123")) for n, name in enumerate(names, 1)}
    order = random.sample(names, len(names))
    links = {tuple(sorted((x, random.choice(order[:n])))) for n, x in enumerate(order) if n}
    links |= {x for x in itertools.combinations(sorted(names), 2) if random.random() < 0.25}
    network = Network(routers, {link: random.choice(COSTS) for link in sorted(links)})
    network.graceful = random.random() < 0.4
    if option != "c":
        network.reflector = random.choice([None, names[-1], random.choice(names)])
        network.rtfilter = random.random() < 0.5
        if random.random() < 0.4:
            routers[random.choice(network.pes)].mask = random.choice([24, 28])
    if option:
        network.border = Border("p" if option == "c" else random.choice(names), "far", option)
        routers["far"] = Router(9, "pe", asn=PARTNER)
    collide = random.random() < 0.8
    for router in routers.values():
        # Only ebpf restarts gracefully, but its start and its audit cost several times as much.
        on_ebpf = random.random() < (0.6 if network.graceful else 0.25)
        router.plane = "ebpf" if on_ebpf else "userspace"
        router.first_label = 16 if collide else 1000 * router.number
        router.label_mode = random.choice(LABEL_MODES)
        router.explicit_null = random.random() < 0.15
    return network


def _customers(network, random):
    # A hub's routes would cross a border twice, and be refused for their AS path.
    if not network.border and random.random() < 0.35:
        _hub_and_spokes(network, random)
    for _ in range(random.randint(1, 3)):
        if len(network.daemons) < MOST_DAEMONS and len(network.daemons) - len(network.routers) < 3:
            protocol = random.choice(["rip", "ospf", "ospf", "ospf", "bgp", "bgp"])
            _add_site(network, random, protocol, random.choice(network.pes))
    for pe in random.sample(network.pes, len(network.pes)) + random.sample(network.pes, 2):
        if len(network.sites) < 6 or not any(place.pe == pe for place in network.places):
            _add_site(network, random, "static", pe)
    _sham_link(network, random)
    for name in ordinary_vrfs(network):
        for edit in toggle_import, toggle_export, toggle_refusal, toggle_tag:
            if random.random() < 0.15:
                edit(network, random, name)


def _hub_and_spokes(network, random):
    pe = random.choice(network.pes)
    network.vrfs["IN"] = Vrf(91, {FROM_SPOKES}, set())
    network.vrfs["OUT"] = Vrf(92, set(), {TO_SPOKES})
    places = [Place(pe, "IN"), Place(pe, "OUT")]
    network.sites["hub"] = Site(1, "bgp", places, {random.choice(PREFIXES)}, hub=True, asn=65100)
    for where in pe, random.choice(network.pes):
        protocol = random.choice(["static", "static", "bgp", "bgp", "rip", "ospf"])
        vrf = new_vrf(network, random, {TO_SPOKES}, {FROM_SPOKES})
        _add_site(network, random, protocol, where, vrf)


def new_vrf(network, random, imports=None, exports=None):
    number, target = len(network.vrfs) + 1, random.choice([1, *TARGETS[:2], *TARGETS])
    shared = random.random() < 0.4
    network.vrfs[f"V{number}"] = Vrf(number, imports or {target}, exports or {target}, shared)
    return f"V{number}"


def _add_site(network, random, protocol, pe, vrf=None):
    number, pes = len(network.sites) + 1, [pe]
    others = [x for x in network.pes if x != pe and "far" not in (x, pe)]
    # RIP has no mark that would keep one PE from learning the other's routes through the site.
    if protocol in ("ospf", "bgp") and others and random.random() < 0.55:
        pes.append(random.choice(others))

    def can_join(name):
        """RIP and OSPF would need a `redistribute` for each other protocol in their VRF."""
        there = [x.protocol for each in pes for x in network.sites_at(Place(each, name))]
        return not there or {protocol, *there} <= {"static", "bgp"}

    if not vrf:
        old = [name for name in ordinary_vrfs(network) if can_join(name)]
        vrf = random.choice(old) if old and random.random() < 0.45 else new_vrf(network, random)
    prefixes = set(random.sample(PREFIXES, random.choice([1, 1, 2])))
    site = Site(number, protocol, [Place(each, vrf) for each in pes], prefixes)
    if protocol == "static" and random.random() < 0.2:
        prefixes.add(DEFAULT)
    if protocol == "bgp":
        site.asn, site.primary = random.choice([65000, 65000 + number]), random.random() < 0.4
    if protocol == "ospf":
        site.areas = random.choice([(0, 0), (0, 0), (1, 1), (1, 1), (1, 1), (0, 1)])
        if site.areas == (1, 1):
            site.area_kind = random.choice(["", "stub", "stub", "stub no-summary", "nssa"])
        site.external = "stub" not in site.area_kind and random.random() < 0.3
        site.domain = random.choice([1, 1, 1, 2])
    network.sites[f"{protocol}{number}"] = site


def _sham_link(network, random):
    """Between the two PEs of one site, or of two sites that it makes into one area."""
    sites = [x for x in network.sites.values() if x.protocol == "ospf" and not x.area_kind]
    sites = [x for x in sites if len(set(x.areas)) == 1 and x.places[0].pe != "far"]
    sites = [x for x in sites if TO_SPOKES not in network.vrfs[x.places[0].vrf].imports]
    if not sites or random.random() < 0.4:
        return
    near = sites[0].places[0]
    free = [Place(pe, near.vrf) for pe in network.pes if pe != "far"]
    free = [place for place in free if not network.sites_at(place)]
    if len(sites[0].places) == 2:
        network.shams.append(tuple(sites[0].places))
    elif free and len(network.daemons) < MOST_DAEMONS:
        far, number = random.choice(free), len(network.sites) + 1
        twin = {"number": number, "places": [far], "prefixes": {random.choice(PREFIXES)}}
        network.sites[f"ospf{number}"] = Site(**vars(sites[0]) | twin)
        network.shams.append((near, far))


def ordinary_vrfs(network):
    return sorted({place.vrf for place in network.places} - {"IN", "OUT"})


def _used_prefix(network, random):
    return random.choice(sorted({x for site in network.sites.values() for x in site.prefixes}))


def _target(network, random):
    return random.choice(TARGETS + (FROM_SPOKES, TO_SPOKES) * ("hub" in network.sites))


def toggle_import(network, random, name):
    network.vrfs[name].imports ^= {target := _target(network, random)}
    return f"{name} starts or stops importing target {target}"


def toggle_export(network, random, name):
    network.vrfs[name].exports ^= {target := _target(network, random)}
    return f"{name} starts or stops exporting target {target}"


def toggle_refusal(network, random, name):
    if any(near.vrf == name for near, _ in network.shams):
        return None  # the sham link would bring a route that BGP has not
    network.vrfs[name].refused ^= {prefix := _used_prefix(network, random)}
    return f"{name}'s import map starts or stops denying {prefix}"


def toggle_tag(network, random, name):
    tagged = network.vrfs[name].tagged
    own = {
        x for site in network.sites.values() if site.places[0].vrf == name for x in site.prefixes
    }
    prefix = random.choice(sorted(own))
    if not tagged.pop(prefix, None):
        tagged[prefix] = random.choice(TARGETS)
    return f"{name}'s export map starts or stops adding a target to {prefix}"
