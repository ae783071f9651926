"""`show ip ospf`, its neighbours and interfaces, and `clear ip ospf process`."""

from collections.abc import Iterator
from math import inf

from protocols.ip import Address, format_address, format_prefix, parse_address
from protocols.ospf import auth
from protocols.ospf.context import Area
from protocols.ospf.interface import Interface
from protocols.ospf.lsa import LsaType
from protocols.ospf.neighbor import Neighbor
from protocols.ospf.settings import InterfaceSettings
from protocols.ospf.throttle import Backoff
from router_core.config.rows.ospf import format_area
from router_core.control.command import Command, CommandError, Data, Report
from router_core.control.layout import table, uptime
from router_core.ospf.health import complaints, trouble
from router_core.ospf.process import Process
from router_core.ospf.service import OspfService
from router_core.router import Router
from router_core.timers import now

SHOW = "show ip ospf [<process:1-65535>]"

_SHORT_STATES = {"LOOPBACK": "LOOP", "WAITING": "WAIT", "DROTHER": "DROTH"}


def chosen(router: Router, process: int | None) -> list[Process]:
    running = router.service(OspfService).processes
    if process is not None and process not in running:
        raise CommandError(f"OSPF process {process} is not running")
    return [each for number, each in sorted(running.items()) if process in (None, number)]


def identify(process: Process) -> Data:
    return {"process": process.config.process, "vrf": process.vrf or None}


def area_name(dotted: str) -> str:
    return format_area(parse_address(dotted))


def _address(address: Address) -> str | None:
    return format_address(address) if address else None


def _left(deadline: float) -> float | None:
    return None if deadline == inf else round(max(deadline - now(), 0), 3)


def show_processes(router: Router, process: int | None = None) -> Report:
    return Report({"processes": [_process(p) for p in chosen(router, process)]}, _process_lines)


def _process(process: Process) -> Data:
    instance, config = process.instance, process.config
    context, settings = instance.context, instance.context.settings
    return identify(process) | {
        "router_id": format_address(process.router_id),
        "uptime": round(now() - instance.started, 3),
        "area_border": context.border,
        "as_boundary": settings.boundary,
        "redistributed": len(instance.externals.redistributed),
        "max_metric": instance.max_metric is not None,
        "reference_bandwidth_mbps": config.reference_bandwidth,
        "maximum_paths": config.maximum_paths,
        "spf_throttle": _throttle(settings.spf_backoff),
        "lsa_throttle": _throttle(settings.lsa_backoff),
        "lsa_arrival": settings.min_arrival,
        "spf_runs": instance.routing.runs,
        "external_lsas": sum(key.type == LsaType.EXTERNAL for key in context.external.entries),
        "areas": [_area(process, area) for _, area in sorted(context.areas.items())],
    }


def _throttle(backoff: Backoff) -> Data:
    return {"start": backoff.start, "hold": backoff.hold, "maximum": backoff.longest}


def _area(process: Process, area: Area) -> Data:
    topology = process.instance.routing.topology
    costs = {each.prefix: each.cost for each in topology.ranges if each.area == area.id}
    return {
        "area": format_address(area.id),
        "type": area.settings.kind,
        "summaries": area.settings.summaries,
        "translator": area.id in topology.translating,
        "interfaces": len(area.interfaces),
        "lsas": len(area.database.entries),
        "ranges": [
            {
                "prefix": format_prefix(prefix),
                "advertise": each.advertise,
                "cost": costs.get(prefix),
            }
            for prefix, each in area.settings.ranges.items()
        ],
    }


def _process_lines(data: Data) -> Iterator[str]:
    for each in data["processes"]:
        yield f' Routing Process "ospf {each["process"]}" with ID {each["router_id"]}'
        yield f" Time elapsed: {uptime(each['uptime'])}"
        if each["area_border"]:
            yield " It is an area border router"
        if each["as_boundary"]:
            yield f" It is an autonomous system boundary router, of {each['redistributed']} routes"
        if each["max_metric"]:
            yield " Originating router-LSAs with maximum metric"
        for name in ("spf", "lsa"):
            times = (f"{key} {at * 1000:.0f}" for key, at in each[f"{name}_throttle"].items())
            yield f" {name.upper()} throttle {', '.join(times)} msecs"
        yield f" Minimum LSA arrival {each['lsa_arrival'] * 1000:.0f} msecs"
        yield f" Reference bandwidth unit is {each['reference_bandwidth_mbps']} mbps"
        yield f" SPF algorithm executed {each['spf_runs']} times"
        yield f" Number of external LSA {each['external_lsas']}"
        for area in each["areas"]:
            yield from _area_lines(area)


def _area_lines(area: Data) -> Iterator[str]:
    name = area_name(area["area"])
    yield f"    Area {'BACKBONE(0)' if name == '0' else name}"
    yield f"        Number of interfaces in this area is {area['interfaces']}"
    if area["type"] != "normal":
        kind = "a stub area" if area["type"] == "stub" else "a NSSA area"
        yield f"        It is {kind}{'' if area['summaries'] else ', no summary LSA in this area'}"
    if area["translator"]:
        yield "        Perform type-7/type-5 LSA translation"
    yield f"        Number of LSA {area['lsas']}"
    for each in area["ranges"]:
        state = "Passive" if each["cost"] is None else f"Active({each['cost']})"
        advertise = "Advertise" if each["advertise"] else "DoNotAdvertise"
        yield f"        Range {each['prefix']} {state} {advertise}"


def show_neighbors(
    router: Router,
    process: int | None = None,
    device: str | None = None,
    router_id: Address | None = None,
    detail: bool = False,
) -> Report:
    neighbors = [
        identify(each) | _neighbor(router, neighbor)
        for each in chosen(router, process)
        for neighbor in sorted(
            each.instance.context.neighbors(), key=lambda n: (n.interface.device, n.router_id)
        )
        if device in (None, neighbor.interface.device) and router_id in (None, neighbor.router_id)
    ]
    detailed = detail or router_id is not None
    return Report({"neighbors": neighbors}, _neighbor_details if detailed else _neighbor_table)


def _neighbor(router: Router, neighbor: Neighbor) -> Data:
    interface = neighbor.interface
    return {
        "router_id": format_address(neighbor.router_id),
        "address": format_address(neighbor.address),
        "interface": router.interfaces.name(interface.device),
        "area": format_address(interface.area.id),
        "priority": neighbor.hello.priority,
        "state": neighbor.state.label,
        "role": interface.role(neighbor.address) if interface.broadcast else None,
        "reason": trouble(neighbor) or None,
        "time_in_state": round(now() - neighbor.since, 3),
        "state_changes": neighbor.changes,
        "dead_time": _left(neighbor.helped_until or neighbor.dead_at),
        "helping": neighbor.helped_until is not None,
        "dr": _address(neighbor.hello.designated),
        "bdr": _address(neighbor.hello.backup),
        "options": neighbor.hello.options,
        "request_queue": len(neighbor.requests),
        "retransmission_queue": len(neighbor.unacknowledged),
        "retransmissions": neighbor.retransmissions,
    }


def _neighbor_table(data: Data) -> Iterator[str]:
    columns = "Neighbor ID:14", ">Pri", "State:14", "Dead Time", "Address:14", "Interface", ""
    rows = [
        (
            *(each["router_id"], each["priority"], f"{each['state']}/{each['role'] or '  -'}"),
            *(uptime(each["dead_time"]), each["address"], each["interface"]),
            "restarting gracefully" if each["helping"] else each["reason"],
        )
        for each in data["neighbors"]
    ]
    yield from table(columns, rows)


def _neighbor_details(data: Data) -> Iterator[str]:
    for each in data["neighbors"]:
        yield f" Neighbor {each['router_id']}, interface address {each['address']}"
        yield f"    In the area {area_name(each['area'])} via interface {each['interface']}"
        yield (
            f"    Neighbor priority is {each['priority']}, State is {each['state']}"
            f" for {uptime(each['time_in_state'])}, {each['state_changes']} state changes"
        )
        if each["reason"]:
            yield f"    Not ready: {each['reason']}"
        yield f"    DR is {each['dr'] or '0.0.0.0'} BDR is {each['bdr'] or '0.0.0.0'}"
        yield f"    Options is {each['options']:#04x}"
        yield f"    Dead timer due in {uptime(each['dead_time'])}"
        yield (
            f"    Retransmission queue length {each['retransmission_queue']},"
            f" number of retransmission {each['retransmissions']}"
        )


def show_interfaces(
    router: Router, process: int | None = None, device: str | None = None, brief: bool = False
) -> Report:
    members = sorted(router.service(OspfService).members.items())
    interfaces = [
        identify(each)
        | {"interface": router.interfaces.name(name), "router_id": format_address(each.router_id)}
        | _configured(member.settings)
        | _running(each.instance.context.interfaces.get(name))
        for each in chosen(router, process)
        for name, member in members
        if member.process == each.config.process and device in (None, name)
    ]
    if device and not interfaces:
        raise CommandError(f"OSPF is not enabled on {router.interfaces.name(device)}")
    return Report({"interfaces": interfaces}, _interface_table if brief else _interface_details)


def _configured(settings: InterfaceSettings) -> Data:
    keys = settings.authentication.keys
    return {
        "address": f"{format_address(settings.address)}/{settings.length}",
        "area": format_address(settings.area),
        "network_type": settings.network,
        "cost": settings.cost,
        "awaiting_labels": settings.last_resort,
        "priority": settings.priority,
        "passive": settings.passive,
        "hello_interval": settings.hello_interval,
        "dead_interval": settings.dead_interval,
        "retransmit_interval": settings.retransmit_interval,
        "transmit_delay": settings.transmit_delay,
        "authentication": auth.NAMES[settings.authentication.kind],
        "key_id": keys[-1][0] if keys else None,
    }


def _running(interface: Interface | None) -> Data:
    causes = complaints(interface) if interface else {}
    return {
        "state": interface.state if interface else "DOWN",
        "dr": interface and _address(interface.designated),
        "bdr": interface and _address(interface.backup),
        "hello_due": interface and _left(interface.hello_at),
        "neighbors": len(interface.neighbors) if interface else 0,
        "adjacent": len(interface.adjacent()) if interface else 0,
        "complaints": [{"address": format_address(a), "reason": why} for a, why in causes.items()],
    }


def _interface_table(data: Data) -> Iterator[str]:
    columns = "Interface", "PID", "Area", "IP Address/Mask", "Cost", "State", "Nbrs F/C"
    rows = [
        (
            *(e["interface"], e["process"], area_name(e["area"]), e["address"], e["cost"]),
            *(_SHORT_STATES.get(e["state"], e["state"]), f"{e['adjacent']}/{e['neighbors']}"),
        )
        for e in data["interfaces"]
    ]
    yield from table(columns, rows)


def _interface_details(data: Data) -> Iterator[str]:
    for each in data["interfaces"]:
        yield f"{each['interface']} is {'down' if each['state'] == 'DOWN' else 'up'}"
        yield f"  Internet Address {each['address']}, Area {area_name(each['area'])}"
        yield (
            f"  Process ID {each['process']}, Router ID {each['router_id']}, Network Type"
            f" {each['network_type'].upper().replace('-', '_')}, Cost: {each['cost']}"
        )
        if each["network_type"] == "loopback":
            yield "  Loopback interface is treated as a stub Host"
        else:
            yield from _link_lines(each)


def _link_lines(each: Data) -> Iterator[str]:
    if each["awaiting_labels"]:
        yield "  Advertised with maximum metric until its labels are ready"
    yield (
        f"  Transmit Delay is {each['transmit_delay']} sec, State {each['state']},"
        f" Priority {each['priority']}"
    )
    for key, title in (("dr", "Designated Router"), ("bdr", "Backup Designated Router")):
        if each[key]:
            yield f"  {title}, Interface address {each[key]}"
    yield (
        f"  Timer intervals configured, Hello {each['hello_interval']}, Dead"
        f" {each['dead_interval']}, Retransmit {each['retransmit_interval']}"
    )
    if each["passive"]:
        yield "    No Hellos (Passive interface)"
    elif each["hello_due"] is not None:
        yield f"    Hello due in {uptime(each['hello_due'])}"
    yield f"  Neighbor Count is {each['neighbors']}, Adjacent neighbor count is {each['adjacent']}"
    if each["authentication"] != "none":
        key = f", youngest key id is {each['key_id']}" if each["key_id"] else ""
        yield f"  Authentication is {each['authentication']}{key}"
    for complaint in each["complaints"]:
        yield f"  Trouble with {complaint['address']}: {complaint['reason']}"


def clear_process(router: Router, process: int | None = None) -> Report:
    numbers = [each.config.process for each in chosen(router, process)]
    for number in numbers:
        router.service(OspfService).restart(number)
    return Report({"cleared": numbers}, lambda _: ())


COMMANDS = (
    Command(SHOW, "Each OSPF process, its timers and its areas", show_processes),
    Command(
        f"{SHOW} neighbor [<device:interface>] [<router_id:address>] [+detail]",
        "OSPF neighbors, and why any is not ready",
        show_neighbors,
    ),
    Command(
        f"{SHOW} interface [+brief | <device:interface>]",
        "Where OSPF runs, and whose packets it refuses there",
        show_interfaces,
    ),
    Command(
        "clear ip ospf [<process:1-65535>] process",
        "Start OSPF again, and choose its router ID afresh",
        clear_process,
    ),
)
