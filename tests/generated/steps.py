"""What befalls a seed's network. All of it is drawn before any router starts."""

from copy import deepcopy
from random import Random
from typing import NamedTuple

from tests.generated import files, generator
from tests.generated.network import Network, Place


class Step(NamedTuple):
    """Its network says which files and links change."""

    title: str
    network: Network
    restart: tuple[str, bool] | None = None  # the node, and whether it is killed
    command: tuple[str, str] | None = None  # the node, and what it is told


def plan(seed, count=3):
    """The cold start, and so many steps after it."""
    random = Random(seed)
    steps = [Step("start", generator.generate(random))]
    while len(steps) <= count:
        before = steps[-1].network
        kinds = [_reload] * 4 + [_cut, _cut, _isolate, _restart, _restart, _clear]
        kinds += [_mend] * 4 * bool(before.cut)
        kinds += [_isolate] * 3 * any(each.mask < 32 for each in before.routers.values())
        step = random.choice(kinds)(deepcopy(before), random)
        if step and generator.is_sound(step.network):
            changes = files.configs(step.network) != files.configs(before)
            if changes or step.network.cut != before.cut or step.restart or step.command:
                steps.append(step)
    return steps


def _cut(network, random):
    network.cut.add(frozenset(link := random.choice(network.cables)))
    return Step(f"cut {'-'.join(link)}", network)


def _isolate(network, random):
    name = random.choice(list(network.routers))
    network.cut |= {frozenset(link) for link in network.core if name in link}
    return Step(f"cut {name} off from the core", network)


def _mend(network, random):
    network.cut.clear()
    return Step("mend every link", network)


def _restart(network, random):
    name, kill = random.choice([*network.routers, *network.daemons]), random.random() < 0.75
    return Step(f"{'kill' if kill else 'stop'} {name}, and start it", network, (name, kill))


def _clear(network, random):
    choices = [(name, "clear ip ospf process") for name in network.routers if name != "far"]
    choices += [(name, "clear mpls ldp neighbor *") for name in network.routers if name != "far"]
    for name in dict.fromkeys(end for pair in files.vpn_sessions(network) for end in pair):
        choices += [(name, f"clear ip bgp *{how}") for how in ("", "", " soft")]
    for name, site in network.sites.items():
        if site.protocol == "bgp":
            pe, vrf = random.choice(site.places)
            choices += [(name, "clear ip bgp *"), (pe, f"clear ip bgp vrf {vrf} *")]
        if site.protocol == "ospf":
            choices.append((name, "clear ip ospf process"))
    name, command = random.choice(choices)
    return Step(f"{name}: {command}", network, command=(name, command))


def _reload(network, random):
    if random.random() < 0.5:
        edits = [generator.toggle_import, generator.toggle_export] * 2
        edits += [generator.toggle_refusal, generator.toggle_tag, _new_rd]
        name = random.choice(generator.ordinary_vrfs(network))
        title = random.choice(edits)(network, random, name)
    else:
        edits = [_prefix, _prefix, _move, _label_mode, _cost, _mask, _rtfilter, _preference]
        title = random.choice(edits)(network, random)
    return title and Step(f"reload: {title}", network)


def _new_rd(network, random, name):
    network.vrfs[name].rd += 100
    network.vrfs[name].shared_rd = random.random() < 0.5
    return f"{name} gets another RD"


def _prefix(network, random):
    name = random.choice(list(network.sites))
    site = network.sites[name]
    site.prefixes ^= {prefix := random.choice(generator.PREFIXES + sorted(site.prefixes) * 6)}
    return site.prefixes and f"{name} gains or loses {prefix}"


def _move(network, random):
    name = random.choice([n for n, site in network.sites.items() if site.protocol == "static"])
    site = network.sites[name]
    site.places = [Place(site.places[0].pe, generator.new_vrf(network, random))]
    return f"{name} moves to the new VRF {site.places[0].vrf}"


def _label_mode(network, random):
    name = random.choice(network.pes)
    network.routers[name].label_mode = mode = random.choice(generator.LABEL_MODES)
    return f"{name} binds labels {mode}"


def _cost(network, random):
    link = random.choice(list(network.core))
    network.core[link] = random.choice(generator.COSTS)
    return f"{'-'.join(link)} costs {network.core[link]}"


def _mask(network, random):
    """Only one loopback may be wide, since two would be the same prefix."""
    if network.border and network.border.option == "c":
        return None
    wide = [name for name, each in network.routers.items() if each.mask < 32]
    name = wide[0] if wide else random.choice([x for x in network.pes if x != "far"])
    network.routers[name].mask = 32 if wide else 24
    return f"{name}'s loopback becomes a /{network.routers[name].mask}"


def _rtfilter(network, random):
    network.rtfilter = not network.rtfilter
    return f"rtfilter goes {'on' if network.rtfilter else 'off'}"


def _preference(network, random):
    name = random.choice(list(network.sites))
    network.sites[name].primary ^= True
    return f"{name}'s first link gains or loses its preference"
