"""`show sessions`, `show dataplane`, `show ip interface brief` and `reload`."""

import asyncio
from collections.abc import Iterator

from protocols.ip import format_address
from router_core.config import ConfigError
from router_core.config.difference import difference
from router_core.control.command import Command, CommandError, Data, Report
from router_core.control.layout import table
from router_core.interfaces import Interface
from router_core.router import Router


def show_sessions(router: Router) -> Report:
    sessions = [
        {
            "protocol": each.protocol,
            "vrf": each.vrf or None,
            "peer": None if each.peer is None else format_address(each.peer),
            "interface": each.device and router.interfaces.name(each.device),
            "state": each.state,
            "up": each.up,
            "reason": each.reason or None,
        }
        for service in router.services
        for each in service.sessions()
    ]
    data = {
        "sessions": sessions,
        "dataplane": router.plane.name,
        "settled": router.settled and not router.restarting,
        "restarting": router.restarting,
        "changes": router.changes,
    }
    return Report(data, _session_lines)


def _session_lines(data: Data) -> Iterator[str]:
    fields = "protocol", "vrf", "peer", "interface", "state", "reason"
    rows = [[each[field] for field in fields] for each in data["sessions"]]
    yield from table(("Protocol", "VRF", "Peer", "Interface", "State", "Reason"), rows)


async def show_dataplane(router: Router) -> Report:
    drops = dict(sorted((await router.plane.drops()).items()))
    return Report({"dataplane": router.plane.name, "drops": drops}, _dataplane_lines)


def _dataplane_lines(data: Data) -> Iterator[str]:
    yield f"Forwarding on {data['dataplane']}"
    yield from table(("Dropped as", ">Packets"), list(data["drops"].items()))


async def audit(router: Router) -> Report:
    fibs = {vrf: rib.fib.worked_out_afresh() for vrf, rib in router.ribs.items()}
    tib = {label: entry.action for label, entry in router.tib.entries.items()}
    found = await router.plane.audit(fibs, tib)
    data = {"differences": found, "labels_in_use": router.labels.in_use}
    return Report(data, lambda _: found or ["The tables agree"], lambda: not found)


def interface_status(interface: Interface) -> str:
    if interface.management and interface.link:
        return "management"
    if interface.config and interface.config.shutdown:
        return "administratively down"
    return "absent" if interface.link is None else "up" if interface.up else "down"


def show_interfaces(router: Router) -> Report:
    interfaces = [
        {
            "name": each.name,
            "device": each.device,
            "vrf": each.vrf or None,
            "addresses": [f"{format_address(a)}/{length}" for a, length in each.addresses],
            "mtu": each.link and each.link.mtu,
            "status": interface_status(each),
        }
        for each in sorted(router.interfaces.values(), key=lambda each: each.name)
        if each.config or each.addresses
    ]
    return Report({"interfaces": interfaces}, _interface_lines)


def _interface_lines(data: Data) -> Iterator[str]:
    rows = [
        (
            e["name"],
            (e["addresses"] or ["unassigned"])[0],
            e["vrf"],
            e["device"],
            e["mtu"],
            e["status"],
        )
        for e in data["interfaces"]
    ]
    yield from table(("Interface", "IP-Address", "VRF", "Device", ">MTU", "Status"), rows)


async def reload(router: Router) -> Report:
    try:
        changed = await router.reload()
    except ConfigError as error:
        raise CommandError(f"{error}\nThe running configuration is unchanged.") from None
    return Report({"changed": changed}, lambda _: ["Reloaded" if changed else "Nothing to change"])


async def preview_reload(router: Router) -> Report:
    try:
        new = await router.read_config()
    except ConfigError as error:
        raise CommandError(str(error)) from None
    old = router.config
    lines = await asyncio.to_thread(difference, old, new)
    data = {"changed": new != old, "difference": lines}
    return Report(data, lambda _: lines if data["changed"] else ["Nothing to change"])


COMMANDS = (
    Command("show sessions", "Every protocol's neighbors, and why any is down", show_sessions),
    Command("show dataplane", "What forwards, and what it has dropped, by reason", show_dataplane),
    Command(
        "show dataplane audit",
        "Read the host's tables back, and fail if they differ from the router's",
        audit,
    ),
    Command("show ip interface brief", "Addresses, Linux devices and state", show_interfaces),
    Command("reload", "Check the configuration file, then apply what has changed", reload),
    Command(
        "reload --dry-run", "Show what a reload would change, and apply nothing", preview_reload
    ),
)
