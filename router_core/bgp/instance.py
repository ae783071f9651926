"""BGP in one VRF, or in the global table: its IPv4 routes, neighbours and listener."""

from __future__ import annotations

import logging
import socket
from collections.abc import Collection
from typing import TYPE_CHECKING

from forwarding.plane import GLOBAL
from protocols.bgp import messages
from protocols.bgp.errors import Error
from protocols.bgp.families import IPV4
from protocols.ip import Address, format_address
from router_core.bgp.aggregate import Aggregator
from router_core.bgp.borders import border_routes
from router_core.bgp.install import Installer
from router_core.bgp.neighbor import Neighbor
from router_core.bgp.originate import Originator
from router_core.bgp.table import Table
from router_core.bgp.terms import Terms
from router_core.config.model import Config
from router_core.config.model.bgp import Ipv4Config
from router_core.rib.route import Resolver
from router_core.rib.table import Rib
from router_core.tcp import Listener

if TYPE_CHECKING:
    from router_core.bgp.service import BgpService

log = logging.getLogger("bgp")


class Instance:
    def __init__(self, service: BgpService, rib: Rib) -> None:
        self.rib = rib
        self.table = Table(IPV4)
        self.neighbors: dict[Address, Neighbor] = {}
        self._service = service
        self._originator = Originator(self.table, rib)
        self.installer = Installer(self.table, rib)
        self._aggregator = Aggregator(self.table)
        self._listener: Listener | None = None
        self._stranger: Address | None = None
        rib.fib.watch(self._resolvers_changed)

    def configure(self, config: Config, terms: dict[Address, Terms]) -> None:
        ipv4 = config.bgp.ipv4.get(self.rib.vrf, Ipv4Config())
        asn = config.bgp.confederation.identifier or config.bgp.asn
        self._originator.configure(config, ipv4)
        self._aggregator.configure(ipv4.aggregates, asn, self._service.router_id)
        self.installer.configure(ipv4)
        self._configure_neighbors(terms)

    def _configure_neighbors(self, terms: dict[Address, Terms]) -> None:
        for address in self.neighbors.keys() - terms.keys():
            self.neighbors.pop(address).close(Error.PEER_DECONFIGURED)
        if terms and not self._listener:
            plane = self._service.router.plane
            self._listener = Listener(plane, self.rib.vrf, messages.PORT, self._accept)
        elif self._listener and not terms:
            self._listener.close()
            self._listener = None
        if self._listener:
            self._listener.set_passwords(
                {peer: key for peer, each in terms.items() if (key := each.transport.password)}
            )
        for address, each in terms.items():
            if address not in self.neighbors:
                self.neighbors[address] = Neighbor(self._service, each)
            self.neighbors[address].configure(each)
        self._offer_borders()

    def _offer_borders(self) -> None:
        if self.rib.vrf == GLOBAL:
            terms = (each.terms for each in self.neighbors.values())
            self.rib.replace("border", border_routes(self._service.router.interfaces, terms))

    def close(self) -> None:
        self._configure_neighbors({})
        self._aggregator.close()
        self._originator.close()
        self.installer.close()
        self.rib.fib.unwatch(self._resolvers_changed)

    def review(self) -> None:
        self._offer_borders()
        for neighbor in self.neighbors.values():
            neighbor.review()

    def _resolvers_changed(self, resolvers: Collection[Resolver]) -> None:
        for resolver in resolvers:
            if neighbor := self.neighbors.get(resolver.address):
                neighbor.review()
        self._service.reconsider(self.rib.vrf, resolvers)

    def _accept(self, sock: socket.socket, address: Address) -> None:
        if neighbor := self.neighbors.get(address):
            neighbor.accept(sock)
            return
        sock.close()
        if address != self._stranger:
            self._stranger = address
            log.info("refused a connection from %s: no such neighbor", format_address(address))
