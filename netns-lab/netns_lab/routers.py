"""Starts, stops and questions the daemons of a node."""

import sys
from dataclasses import dataclass, field
from typing import Any

from netns_lab import processes
from netns_lab.frr import daemons as frr
from netns_lab.frr import sessions as frr_sessions
from netns_lab.host import kernel_lacks, patience
from netns_lab.instance import Instance
from netns_lab.model import Lab, Node
from router_core.control.client import ControlError, query

_OURS = "router"


@dataclass
class RouterState:
    state: str  # "running", "starting" or "stopped"
    dataplane: str | None = None
    sessions: list[dict[str, Any]] = field(default_factory=list)
    settled: bool = True
    version: str = ""  # differs after a routing change


def start(instance: Instance, nodes: list[Node]) -> None:
    whole = carries_super_packets(instance.lab)
    for node in nodes:
        if node.config:
            command = [*instance.prefix(node.name), sys.executable, "-m", f"{node.role}_router"]
            command += ["--config", node.config, "--socket", str(instance.socket(node.name))]
            command += ["--dataplane", node.dataplane or "auto"]
            command += ["--short-timers"] * instance.lab.short_timers
            command += ["--skip-unsupported"] * instance.lab.lenient
            command += ["--whole-super-packets"] * whole
            processes.start(command, instance.record(node.name, _OURS), instance.log(node.name))
    for node in nodes:
        if node.frr:
            frr.start(instance, node)


def carries_super_packets(lab: Lab) -> bool:
    """Whether labelled TCP can cross the whole lab uncut.

    That takes a bare veth between each two routers, and no router where Linux switches the
    labels: it could not cut up such a packet for its next link.
    """
    routers = {node.name for node in lab.routers}
    between = [x for x in lab.links if len(routers.intersection(end.node for end in x.ends)) > 1]
    if any(link.kind != "ethernet" or len(link.ends) != 2 for link in between):
        return False
    planes = {(node.dataplane or "auto") if node.config else "kernel" for node in lab.routers}
    if "kernel" in planes:
        return False
    return "auto" not in planes or bool(kernel_lacks(mpls=True, vrf=False))


def stop(instance: Instance, node: Node, kill: bool = False) -> None:
    processes.stop((instance.record(node.name, each) for each in _programs(instance, node)), kill)


def pid(instance: Instance, node: Node) -> int | None:
    """Of our daemon, or else of zebra."""
    return processes.running(instance.record(node.name, _OURS if node.config else "zebra"))


def _programs(instance: Instance, node: Node) -> list[str]:
    ours = [_OURS] if node.config else []
    return ours + (["zebra", *frr.configuration(instance, node).daemons] if node.frr else [])


def inspect(instance: Instance, node: Node) -> RouterState:
    if not all(processes.running(instance.record(node.name, p)) for p in _programs(instance, node)):
        return RouterState("stopped")
    found = RouterState("running", "kernel")
    try:
        if node.config:
            data = query(instance.socket(node.name), "show sessions", patience(10))
            found.dataplane, found.sessions = data["dataplane"], data["sessions"]
            found.settled, found.version = data["settled"], str(data["changes"])
        if node.frr:
            folder = frr.folder(instance, node)
            found.sessions += frr_sessions.sessions(folder, frr.configuration(instance, node))
            found.version += frr_sessions.route_counts(folder)
    except (OSError, ControlError):
        return RouterState("starting")
    return found


def last_words(instance: Instance, node: str) -> str:
    lines = instance.log(node).read_text(errors="replace").splitlines()[-15:]
    return "\n".join(f"  {line}" for line in lines)
