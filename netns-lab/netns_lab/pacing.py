"""Short timers must not part neighbours that get on with IOS's."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import permutations

from netns_lab.model import End, Lab
from protocols.rip.instance import Timers
from router_core.config import Config
from router_core.config.timers import shortened


def agreed(lab: Lab, configs: Mapping[str, Config]) -> Lab:
    """With real timers, if one end of a link keeps a timer that the other would cut short."""
    if not lab.short_timers:
        return lab
    short = {name: shortened(config) for name, config in configs.items()}
    for link in lab.links:
        ends = [
            x for x in link.ends if x.node in configs and x.device in configs[x.node].interfaces
        ]
        for one, other in permutations(ends, 2):
            if parted := _disputes(short, one, other) - _disputes(configs, one, other):
                note = (
                    f"the lab keeps IOS's timers: short ones would break {min(parted)} between "
                    f"{one.node} and {other.node}, since only one of them sets its own"
                )
                return replace(lab, short_timers=False, notes=(*lab.notes, note))
    return lab


def _disputes(configs: Mapping[str, Config], one: End, other: End) -> set[str]:
    found = set()
    hellos = [_hellos(configs[end.node], end.device) for end in (one, other)]
    if all(hellos) and hellos[0] != hellos[1]:
        found.add("OSPF")
    sender, hearer = (_rip_timers(configs[end.node], end.device) for end in (one, other))
    if sender and hearer and sender.update >= hearer.invalid:
        found.add("RIP")
    return found


def _hellos(config: Config, device: str) -> tuple[int, int] | None:
    interface = config.interfaces[device]
    runs = any(each.vrf == interface.vrf for each in config.ospf.values())
    return (interface.ospf.hello_interval, interface.ospf.dead_interval) if runs else None


def _rip_timers(config: Config, device: str) -> Timers | None:
    vrf = config.interfaces[device].vrf
    rip = config.rip.vrfs.get(vrf) if vrf else config.rip
    if rip is None or not rip.networks:
        return None
    return config.rip.timers if rip.timers == Timers() else rip.timers
