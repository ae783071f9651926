"""The one piece of a running router that its saved configuration loses: the LDP router ID.

IOS keeps the ID that it first chose. A higher loopback that was added later, and that nobody has
a route to, does no harm until the next boot, and then no label session opens.
"""

from collections.abc import Mapping
from dataclasses import replace

from netns_lab.configs import switches_labels
from netns_lab.model import Node
from protocols.ip import classful_length, contains, format_address, netmask
from router_core.config import Config
from router_core.config.model import InterfaceConfig
from router_core.config.parser import read
from router_core.interfaces import Interface
from router_core.ospf.plan import membership


def pin(node: Node, configs: Mapping[str, Config], notes: list[str]) -> Node:
    config = configs[node.name]
    own = [each for each in config.interfaces.values() if not (each.vrf or each.shutdown)]
    chosen = any(each.mpls.transport or each.mpls.transport_is_interface for each in own)
    if chosen or config.mpls.router_id_device or not switches_labels(config):
        return node
    loopbacks = sorted((x for x in own if x.loopback and x.address), key=lambda x: x.addresses)
    routed = [each for each in loopbacks if _is_routed(each, config, configs)]
    if not routed or routed[-1] is loopbacks[-1]:
        return node
    assert node.config
    line, highest = f"mpls ldp router-id {routed[-1].name}", loopbacks[-1]
    notes.append(
        f"{node.name} runs from a copy with `{line}` added: after a boot IOS would choose "
        f"{format_address(highest.addresses[0].address)} of {highest.name}, which is announced "
        "to nobody, and open no label session"
    )
    text = read(node.config) if node.text is None else node.text
    first_line = 1 if node.text is None else node.first_line
    # With a prompt, it counts even after the output that ends a terminal log.
    return replace(node, text=f"{text}\nRouter(config)#{line}", first_line=first_line)


def _is_routed(loopback: InterfaceConfig, config: Config, configs: Mapping[str, Config]) -> bool:
    address = loopback.addresses[0].address
    processes = [each for each in config.ospf.values() if not each.vrf]
    lines = [*(key for x in processes for key in x.redistribute), *config.rip.redistribute]
    peers = (other for other in configs.values() if other is not config and switches_labels(other))
    statics = (route for peer in peers for route in peer.static_routes)
    return (
        membership(Interface(loopback.device, loopback), processes) is not None
        or not config.rip.networks.isdisjoint((0, address & netmask(classful_length(address))))
        or any(protocol == "connected" for protocol, _ in lines)
        or any(not each.vrf and contains(each.prefix, address) for each in statics)
    )
