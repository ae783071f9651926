from collections.abc import Iterator
from dataclasses import replace

from protocols import ip
from router_core.config.arguments import TYPES, ArgumentType, define
from router_core.config.model import Config
from router_core.config.model.rip import Key, KeyChain, RipConfig
from router_core.config.rows.redistribution import redistribution_rows
from router_core.config.table import (
    CONFIG,
    INTERFACE,
    Add,
    Enter,
    Fault,
    Mode,
    Pass,
    Row,
    Set,
    check,
    ignore,
    skip,
    unsupported,
)

RIP = Mode("router rip", RipConfig)
RIP_VRF = Mode("rip address-family", RipConfig, exit="exit-address-family")
KEY_CHAIN = Mode("key chain", KeyChain)
KEY = Mode("key", Key)


def _major_network(text: str) -> ip.Address:
    address = TYPES["address"].parse(text)
    return int(address & ip.netmask(ip.classful_length(address)))


def _no_keys(config: Config, name: str) -> str | None:
    chain = config.key_chains.get(name)
    usable = chain and any(key.secret for key in chain.keys.values())
    return None if usable else f"there is no key chain {name} with a key-string"


define("major-network", ArgumentType("A.B.C.D", _major_network, ip.format_address))
define("key-chain", replace(TYPES["name"], placeholder="CHAIN", verify=_no_keys))


def _rows() -> Iterator[Row | Pass]:
    yield Set("version <version:2-2>", "Required: there is no version 1")
    yield Set(
        "timers basic <update:1-65535> <invalid:1-65535> <holddown:0-65535> <flush:1-65535>",
        "In seconds; 30, 180, 180 and 240",
        at="timers",
    )
    extras = "metric <metric:0-16> | metric +transparent"
    yield from redistribution_rows("", "rip", extras)
    yield Set("passive-interface default", "Only listen, everywhere", passive_by_default=True)
    yield Set(
        "passive-interface <device:interface>", "Only listen", at="passive[device]", passive=True
    )
    yield Add("network <network:major-network>", "Run on this classful network", to="networks")
    yield Add("neighbor <neighbor:address>", "Also send it updates by unicast", to="neighbors")
    yield Set("default-information originate", "Send a default route", default_information=True)
    yield Set("default-metric <default_metric:1-16>", "For redistributed routes")
    yield Set("distance <distance:1-255>", "By default 120")
    yield Set("maximum-paths <maximum_paths:1-32>", "By default 4")
    for kind in ("prefix <prefix_list:prefix-list>", "<access_list:access-list>"):
        syntax = f"distribute-list {kind} <way:in|out> [<device:interface>]"
        yield Set(syntax, "Filter routes", at="distribute_lists[way,device]")
    yield Set("auto-summary", "Summarise at classful boundaries, as by default", auto_summary=True)
    yield from skip("output-delay | input-queue | flash-update-threshold | validate-update-source")
    yield from unsupported("RIP from other subnets", "no validate-update-source")
    yield from unsupported("RIP version 1", "version 1")
    yield from unsupported("offset lists", "offset-list")


CONFIG.add(
    Enter("key chain <name:name>", "Keys for RIP", KEY_CHAIN, at="key_chains[name]"),
    Enter("router rip", "Run RIP", RIP, at="rip"),
)
KEY_CHAIN.add(Enter("key <number:0-2147483647>", "The lowest one signs", KEY, at="keys[number]"))
KEY.add(
    Set("key-string <secret:password>", "The key, of which 16 characters count"),
    *unsupported("key lifetimes", "accept-lifetime | send-lifetime | cryptographic-algorithm"),
)
RIP.add(
    *_rows(),
    Enter(
        "address-family ipv4 [unicast] vrf <vrf:vrf>",
        "RIP in a VRF",
        RIP_VRF,
        at="vrfs[vrf]",
        roles="pe",
    ),
)
RIP_VRF.add(*_rows())
INTERFACE.add(
    Set(
        "ip split-horizon",
        "Send no RIP route back where it came from",
        at="rip",
        split_horizon=True,
    ),
    Set("ip rip authentication mode <authentication:text|md5>", "By default text", at="rip"),
    Set("ip rip authentication key-chain <key_chain:key-chain>", "Authenticate RIP", at="rip"),
    *skip("ip rip {send | receive} version 2"),
    *ignore("updates follow timers basic", "ip rip advertise"),
    *unsupported("RIP version 1", "ip rip {send | receive} version 1"),
    *unsupported("such RIP option", "ip rip {triggered | v2-broadcast} | ip summary-address rip"),
)


@check
def _version(config: Config, role: str | None) -> Iterator[Fault]:
    for rip in (config.rip, *config.rip.vrfs.values()):
        place = ("rip", "vrfs", rip.vrf) if rip.vrf else ("rip",)
        if rip.networks and not (rip.version or config.rip.version):
            cause = 'without "version 2" IOS speaks RIP version 1, which tagswitch lacks'
            yield Fault(place, cause, lacked=True)
        if not rip.timers.update < rip.timers.invalid <= rip.timers.flush:
            yield Fault(
                (*place, "timers"), "update must be less than invalid, and that at most flush"
            )
