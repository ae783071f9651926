"""IOS's host route to each border neighbour that sends labels.

Redistributed with the link, it gives the other PEs a label-switched path that ends at that
neighbour. The link's own subnet ends here, where the neighbour's VPN labels mean something else.
"""

from collections.abc import Iterable

from forwarding.plane import GLOBAL
from protocols.ip import Prefix, make_prefix
from router_core.bgp.path import INTERNAL
from router_core.bgp.terms import Terms
from router_core.interfaces import Interfaces
from router_core.rib.route import Hop, Route


def border_routes(interfaces: Interfaces, neighbors: Iterable[Terms]) -> dict[Prefix, Route]:
    borders = [
        each.address
        for each in neighbors
        if each.transport.kind is not INTERNAL
        and not each.transport.shutdown
        and any(family.labelled for family in each.families)
    ]
    links = [x for x in interfaces.in_vrf(GLOBAL) if x.up and x.labelled] if borders else []
    return {
        make_prefix(address, 32): Route("connected", 0, hops=(Hop(interface.device, address),))
        for interface in sorted(links, key=lambda each: each.device, reverse=True)
        for address in borders
        if interface.link and interface.link.has_neighbour(address)
    }
