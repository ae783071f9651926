from collections.abc import Iterator
from dataclasses import replace
from types import MappingProxyType

from forwarding.plane import InterfaceAddress
from protocols.ip import Prefix, covers, format_address, format_prefix, make_prefix, netmask
from router_core.config.arguments import ArgumentType, define
from router_core.config.draft import Draft, Place
from router_core.config.model import Config, InterfaceConfig
from router_core.config.names import interface_name
from router_core.config.table import CONFIG, INTERFACE, Add, Do, Enter, Fault, Set, check, finisher

define("interface-name", ArgumentType("INTERFACE", interface_name, lambda both: both[0], (2, 1)))


def _no_addresses(interface: Draft, line: int, negated: bool, address: object = None) -> None:
    interface.set("address", None, line)
    if address is None:
        interface.members("secondaries").clear()


CONFIG.add(
    Enter(
        "interface <name,device:interface-name>"
        " [point-to-point | +multipoint | +tag-switching | mpls+tag-switching]",
        "An interface, by its IOS or Linux name. Loopbacks are created; others may appear late",
        INTERFACE,
        at="interfaces[device]",
    )
)
INTERFACE.add(
    Set("description <description:text>", "A note for people"),
    Set("mtu <mtu:68-65535>", "The device's MTU; without it the device keeps its own"),
    Set("bandwidth <bandwidth:1-400000000>", "In kbit/s, for routing metrics"),
    Set(
        "ip vrf forwarding <vrf:vrf>",
        "Put the interface in a VRF",
        also="vrf forwarding <vrf:vrf>",
        roles="pe",
    ),
    Set("ip address <address:address-mask>", "The primary address", no=False),
    Do("no ip address [<address:address-mask>]", "Remove the primary, or all", _no_addresses),
    Add("ip address <secondary:address-mask> secondary", "A further address", to="secondaries"),
    Set("ip unnumbered <unnumbered:interface>", "Use that interface's address, and no subnet"),
    Set("shutdown", "Keep the interface and its subinterfaces down", shutdown=True),
    Set(
        "management-only",
        "The host's own link: its routes are not the router's, and no traffic or protocol uses it",
        management=True,
    ),
    Set(
        "ip proxy-arp",
        "Answer ARP for what is routed elsewhere; the default under an IOS name",
        proxy_arp=True,
    ),
    Set(
        "encapsulation dot1Q <vlan:1-4094> [+native]",
        "The VLAN by which a lab cables it. Elsewhere, make the device with `ip link`",
        also="encapsulation isl <vlan:1-4094>",
    ),
    Set(
        "encapsulation frame-relay",
        "An Ethernet device stands in for it, and for each subinterface, with no DLCIs",
        also="encapsulation frame-relay {ietf | cisco}",
        frame_relay=True,
    ),
)


@finisher
def _subinterfaces(config: Config) -> Config:
    interfaces = dict(config.interfaces)
    for device, each in config.interfaces.items():
        if (main := interfaces.get(each.port)) and each.name != device and not each.is_atm:
            interfaces[device] = replace(
                each,
                shutdown=each.shutdown or main.shutdown,
                frame_relay=each.frame_relay or main.frame_relay,
            )
    return replace(config, interfaces=MappingProxyType(interfaces))


@finisher
def _borrow(config: Config) -> Config:
    interfaces = dict(config.interfaces)
    for device, each in config.interfaces.items():
        if (lender := interfaces.get(each.unnumbered)) and lender.address:
            interfaces[device] = replace(each, borrowed=lender.address._replace(length=32))
    return replace(config, interfaces=MappingProxyType(interfaces))


@check
def _lenders(config: Config, role: str | None) -> Iterator[Fault]:
    for device, each in config.interfaces.items():
        place = "interfaces", device, "unnumbered"
        if each.unnumbered and each.address:
            yield Fault(place, "an unnumbered interface cannot have an address of its own")
        elif each.unnumbered and not each.borrowed:
            yield Fault(place, f"{each.unnumbered} has no configured address to lend")
        elif each.unnumbered and config.interfaces[each.unnumbered].vrf != each.vrf:
            yield Fault(place, f"{config.interfaces[each.unnumbered].name} is in another VRF")


@check
def _management(config: Config, role: str | None) -> Iterator[Fault]:
    for device, each in config.interfaces.items():
        place = "interfaces", device, "management"
        bare = InterfaceConfig(device, each.name, description=each.description, management=True)
        if each.management and (each.loopback or device == "lo"):
            yield Fault(place, "a loopback cannot be the management link")
        elif each.management and each != bare:
            yield Fault(place, "the host sets this link up, so it takes no line but a description")


def _placed(interface: InterfaceConfig) -> Iterator[tuple[Place, InterfaceAddress]]:
    place = "interfaces", interface.device
    if interface.address:
        yield (*place, "address"), interface.address
    for address in sorted(interface.secondaries):
        yield (*place, "secondaries", address), address


def _unusable(address: int, length: int) -> bool:
    host_bits = 0xFFFFFFFF ^ netmask(length)
    on_edge = length < 31 and address & host_bits in (0, host_bits)
    return on_edge or not length or address >> 24 in (0, 127) or address >> 24 >= 224


@check
def _addresses(config: Config, role: str | None) -> Iterator[Fault]:
    for interface in config.interfaces.values():
        for place, (address, length) in _placed(interface):
            if _unusable(address, length):
                yield Fault(place, f"{format_address(address)}/{length} is no host's address")
            elif not interface.address:
                yield Fault(place, "a secondary address needs a primary one")


@check
def _overlaps(config: Config, role: str | None) -> Iterator[Fault]:
    subnets = [
        (interface.vrf, address & netmask(length), length, place, interface.name)
        for interface in config.interfaces.values()
        # As on IOS, serial links may share a subnet, and so may a link that is shut down.
        if not interface.shutdown and not interface.name.startswith("Serial")
        for place, (address, length) in _placed(interface)
    ]
    outer: tuple[str, Prefix, str] | None = None
    for vrf, address, length, place, name in sorted(subnets, key=lambda each: each[:3]):
        prefix = make_prefix(address, length)
        if not outer or outer[0] != vrf or not covers(outer[1], prefix):
            outer = vrf, prefix, name
        elif outer[2] != name:
            cause = f"{format_prefix(prefix)} overlaps {format_prefix(outer[1])} on {outer[2]}"
            yield Fault(place, cause)
