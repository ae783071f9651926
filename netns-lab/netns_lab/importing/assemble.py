"""Gives imported routers their names and roles, and cables them."""

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from netns_lab import configs as reading
from netns_lab.errors import SetupError
from netns_lab.importing import cables, cml, files, identity, subnets
from netns_lab.importing.ports import Port, addressed
from netns_lab.model import End, Link, Node
from netns_lab.names import to_name
from router_core.config import Config, ConfigError

MAX_ROUTERS = 100
_ROLES = ("ce", "p", "pe")  # each takes all the lines of those before it


@dataclass
class Imported:
    source: Path
    description: str = ""
    nodes: dict[str, Node] = field(default_factory=dict)
    configs: dict[str, Config] = field(default_factory=dict)
    topology: cml.Topology | None = None
    notes: list[str] = field(default_factory=list)


def read(source: Path, lenient: bool) -> Imported:
    found = Imported(source)
    routers = files.find(source, found.notes) if source.is_dir() else []
    if files.holds_several(source):
        routers = files.routers_in(source, found.notes)
    if not routers:
        found.topology = cml.read(_cml_file(source), found.notes)
        found.description, routers = found.topology.title, found.topology.routers
    if len(routers) > MAX_ROUTERS:
        raise SetupError(f"{source} has {len(routers)} routers, and a lab may have {MAX_ROUTERS}")
    parsed = _parse(routers, found, lenient)
    if not parsed:
        raise SetupError(f"{source} has no IOS router")
    for node, config in parsed:
        if not found.topology and config.hostname != Config().hostname:
            node = replace(node, name=to_name(config.hostname, node.name))
        if twin := found.nodes.get(node.name):
            raise SetupError(
                f"{twin.config} and {node.config} are both {node.name}: "
                "remove one, or give it another hostname"
            )
        found.nodes[node.name] = replace(node, role=_role(node, config))
        found.configs[node.name] = config
    for name, node in found.nodes.items():
        found.nodes[name] = identity.pin(node, found.configs, found.notes)
    found.nodes |= {host.name: host for host in (found.topology.hosts if found.topology else ())}
    return found


def _cml_file(source: Path) -> Path:
    if not source.is_dir():
        return source
    candidates = files.cml_files(source)
    if not candidates:
        raise SetupError(f"{source} holds no lab.toml, IOS configuration or CML file")
    if candidates[1:]:
        names = ", ".join(each.name for each in candidates)
        raise SetupError(f"{source} holds several labs: name one of {names}")
    return candidates[0]


def _parse(routers: list[Node], found: Imported, lenient: bool) -> list[tuple[Node, Config]]:
    parsed, errors = [], []
    for node in routers:
        try:
            config = reading.read(node, lenient=True)
        except ConfigError as error:
            errors.append(error)
            continue
        if _is_switch(config):
            found.notes.append(f"{config.hostname} only switches frames: links stand in for it")
        elif config.missing and not lenient:
            errors.append(ConfigError(config.missing))
        else:
            parsed.append((node, config))
    lacked = found.topology.lacked if found.topology else []
    if errors or (lacked and not lenient):
        raise SetupError("\n".join([*lacked, reading.refusal(errors).message]))
    found.notes += [f"{each}, so it is left out" for each in lacked]
    return parsed


def _is_switch(config: Config) -> bool:
    routes = any(each.addresses for each in config.interfaces.values())
    return (
        bool(config.missing) and not routes and all("switching" in x.cause for x in config.missing)
    )


def _role(node: Node, config: Config) -> str:
    if config.vrfs:
        return "pe"
    for role in _ROLES[reading.switches_labels(config) or reading.carries_vpns(config) :]:
        try:
            reading.read(replace(node, role=role), lenient=True)
        except ConfigError:
            continue
        return role
    return "pe"


def wire(found: Imported, stated: Iterable[Link]) -> tuple[list[Link], list[subnets.Doubt]]:
    """The links of every interface that is on none of the stated ones."""
    taken = {end for link in stated for end in link.ends}
    ports = [port for port in addressed(found.configs) if port.end not in taken]
    groups: list[list[Port | End]] = []
    if found.topology:
        # A Frame Relay cable says nothing of where its circuits lead.
        cabled = [port for port in ports if port.medium != "frame-relay"]
        ports = [port for port in ports if port.medium == "frame-relay"]
        groups = list(cables.segments(found.topology, cabled, taken))
    wiring = subnets.infer(ports, found.configs)
    found.notes += wiring.notes
    links = []
    groups += [list(link) for link in wiring.links]
    for group in groups:
        first = group[0]
        if len(group) == 1 and isinstance(first, Port) and first.medium != "ethernet":
            found.notes.append(f"{first.detail} has no other end, and stays down")
        else:
            links.append(cables.link(group))
    links = list(dict.fromkeys(links))
    for end, count in Counter(end for link in links for end in link.ends).items():
        if count > 1:
            raise SetupError(
                f"the circuits of {end.device} on {end.node} lead to several routers, but a port "
                "has one cable: add the ATM switch between them"
            )
    return links, wiring.doubts


def link_lines(doubts: list[subnets.Doubt]) -> list[str]:
    """The `links` of a lab.toml, with our best guesses."""
    lines = ["links = ["]
    for doubt in doubts:
        lines.append(f"  # {doubt.cause}")
        lines += [f"  {{ ends = {json.dumps(list(map(str, x)))} }}," for x in doubt.guesses]
    return [*lines, "]"]
