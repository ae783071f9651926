"""Checks every configuration and the kernel, and fills in what the lab left open.

Nothing here changes the host.
"""

from dataclasses import replace
from os.path import abspath

from netns_lab import configs, host, pacing, wires
from netns_lab.errors import SetupError
from netns_lab.frr import config as frr_config
from netns_lab.model import End, Lab, Link
from router_core.config import Config

PLAIN_MTU = 1500
LABELLED_MTU = 1600


def prepare(lab: Lab, dataplane: str) -> Lab:
    """The lab with a data plane for each of our routers, and an MTU for each link."""
    ours, theirs = _read_configurations(lab)
    nodes = {
        name: replace(node, dataplane=node.dataplane or dataplane, config=abspath(node.config))
        if node.config
        else node
        for name, node in lab.nodes.items()
    }
    links = tuple(
        wires.plan(x, number, ours) or replace(x, mtu=x.mtu or _mtu(lab, x, ours, theirs))
        for number, x in enumerate(lab.links)
    )
    missing = [f"left out: {each}" for config in ours.values() for each in config.missing]
    warnings = [str(each) for config in ours.values() for each in config.warnings]
    lab = replace(lab, nodes=nodes, links=links, notes=(*lab.notes, *missing, *warnings))
    lab = pacing.agreed(lab, ours)
    host.check_privileges()
    _check_kernel(lab, theirs)
    return lab


def _read_configurations(lab: Lab) -> tuple[dict[str, Config], dict[str, frr_config.FrrConfig]]:
    ours, theirs, errors = {}, {}, []
    try:
        ours = configs.read_all(lab.routers, lab.lenient)
    except SetupError as error:
        errors.append(error.message)
    for node in lab.routers:
        try:
            if node.frr:
                frr_config.check(node.frr)
                theirs[node.name] = frr_config.read(node.frr)
        except SetupError as error:
            errors.append(str(error))
    if errors:
        raise SetupError("\n".join(dict.fromkeys(errors)))
    return ours, theirs


def _mtu(
    lab: Lab, link: Link, ours: dict[str, Config], theirs: dict[str, frr_config.FrrConfig]
) -> int:
    interfaces = [
        found
        for end in link.ends
        if end.node in ours and (found := ours[end.node].interfaces.get(end.device))
    ]
    if configured := [mtu for each in interfaces if (mtu := each.mpls.mtu or each.mtu)]:
        return max(configured)

    def frr_labels(end: End) -> bool:
        return end.node in theirs and end.device in theirs[end.node].labelled

    # Autoconfiguration can label any link inside the provider without a line on the interface.
    core = sum(lab.nodes[end.node].role in ("pe", "p") for end in link.ends) > 1
    labelled = (
        (core and not any(each.vrf for each in interfaces))
        or any(each.mpls.spelling or each.bgp_forwarding for each in interfaces)
        or any(map(frr_labels, link.ends))
    )
    return LABELLED_MTU if labelled else PLAIN_MTU


def _check_kernel(lab: Lab, theirs: dict[str, frr_config.FrrConfig]) -> None:
    kernel = [node.name for node in lab.routers if node.dataplane == "kernel"]
    mpls = kernel + [name for name, config in theirs.items() if config.mpls]
    vrf = kernel + [name for name, config in theirs.items() if config.vrfs]
    if (mpls or vrf) and (lacking := host.kernel_lacks(bool(mpls), bool(vrf))):
        raise SetupError(
            f"this kernel cannot forward for {', '.join(dict.fromkeys(mpls + vrf))}: it has no "
            f"{' and no '.join(lacking)}.\nRun the lab in a guest that has them: "
            "netns-lab vm -- netns-lab run LAB"
        )
