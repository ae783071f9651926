"""Reads the configurations of a lab's routers."""

from collections.abc import Iterable

from netns_lab.errors import SetupError
from netns_lab.model import Lab, Node
from protocols.bgp.families import VPNV4
from router_core.config import Config, ConfigError, parse, parser
from router_core.config.model.neighbors import peerings


def read(node: Node, lenient: bool) -> Config:
    """Problems bear the line numbers of the file that the user has. Raises ConfigError."""
    assert node.config
    role = node.role or None
    if node.text is None:
        return parse(parser.read(node.config), node.config, role, lenient)
    if node.first_line:
        return parse("\n" * (node.first_line - 1) + node.text, node.config, role, lenient)
    return parse(node.text, f"{node.config} ({node.name})", role, lenient)


def read_all(nodes: Iterable[Node], lenient: bool) -> dict[str, Config]:
    """Or every problem of every file at once."""
    configs, errors = {}, []
    for node in nodes:
        try:
            if node.config:
                configs[node.name] = read(node, lenient)
        except ConfigError as error:
            errors.append(error)
    if errors:
        raise refusal(errors)
    return configs


def refusal(errors: list[ConfigError]) -> SetupError:
    lines = list(dict.fromkeys(map(str, errors)))
    if all(problem.kind != "invalid" for error in errors for problem in error.problems):
        lines.append("Nothing was started. --skip-unsupported runs the lab without those lines.")
    return SetupError("\n".join(lines))


def of_running(lab: Lab) -> dict[str, Config]:
    """Without any file that has gone bad since `up`: its router still runs, and can be asked."""
    configs = {}
    for node in lab.routers:
        try:
            if node.config:
                configs[node.name] = read(node, lenient=True)
        except ConfigError:
            continue
    return configs


def switches_labels(config: Config) -> bool:
    automatic = any(
        ospf.autoconfig or any(area.autoconfig for area in ospf.areas.values())
        for ospf in config.ospf.values()
    )
    return automatic or any(each.mpls.spelling for each in config.interfaces.values())


def carries_vpns(config: Config) -> bool:
    return any(VPNV4 in each.families for each in peerings(config.bgp))
