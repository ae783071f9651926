"""A lab's timers: each of IOS's defaults is cut short, and what the file sets is kept."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, TypeVar

from protocols.rip.instance import Timers
from router_core.config.draft import Place
from router_core.config.model import Config, InterfaceConfig
from router_core.config.model.ospf import OspfConfig
from router_core.config.model.rip import RipConfig

K = TypeVar("K")
T = TypeVar("T")

SHORTENED = ("hello_interval", "dead_interval", "retransmit_interval", "keepalive", "update")
"""A field of each line that sets such timers."""

# Not four hellos, so that a neighbour with `hello-interval 1` disagrees as it would on IOS.
_HELLO, _DEAD = 1, 5
_RIP = Timers(3, 18, 18, 24)


def shortened(config: Config) -> Config:
    def cut(model: Any, place: Place, **timers: int) -> Any:
        """These go together, so if the file sets one, all stay."""
        stated = any((*place, name) in config.stated for name in timers)
        return model if stated else replace(model, **timers)

    def interface(each: InterfaceConfig) -> InterfaceConfig:
        if each.loopback or not each.addresses:
            return each
        place = "interfaces", each.device, "ospf"
        ospf = cut(each.ospf, place, hello_interval=_HELLO, dead_interval=_DEAD)
        return replace(each, ospf=cut(replace(ospf, wait_interval=2), place, retransmit_interval=1))

    bgp, mpls = config.bgp, config.mpls
    labels = any(each.autoconfig for each in config.ospf.values()) or any(
        each.mpls.spelling for each in config.interfaces.values()
    )
    return replace(
        config,
        interfaces=_each(config.interfaces, interface),
        ospf=_each(config.ospf, _ospf),
        rip=_rip(config),
        bgp=cut(bgp, ("bgp",), keepalive=5, hold_time=15) if bgp.asn else bgp,
        mpls=cut(mpls, ("mpls",), hello_interval=1) if labels else mpls,
        kept=config.stated,
    )


def _each(members: Mapping[K, T], change: Callable[[T], T]) -> Mapping[K, T]:
    return MappingProxyType({key: change(member) for key, member in members.items()})


def _ospf(ospf: OspfConfig) -> OspfConfig:
    links = _each(ospf.sham_links, lambda link: replace(link, hello_interval=_HELLO))
    return replace(ospf, sham_links=links)


def _rip(config: Config) -> RipConfig:
    """A VRF that has IOS's timers takes the router's, so to keep those the router keeps them."""
    rip = config.rip
    if rip == RipConfig() or ("rip", "timers", "update") in config.stated:
        return rip
    stated = {vrf for vrf in rip.vrfs if ("rip", "vrfs", vrf, "timers", "update") in config.stated}
    if all(rip.vrfs[vrf].timers != Timers() for vrf in stated):
        return replace(rip, timers=_RIP)
    vrfs = _each(rip.vrfs, lambda each: each if each.vrf in stated else replace(each, timers=_RIP))
    return replace(rip, vrfs=vrfs)
