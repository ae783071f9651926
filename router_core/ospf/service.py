"""Starts and stops the OSPF processes, and shares the interfaces out among them."""

import asyncio
import logging
from collections.abc import Collection, Iterator
from weakref import WeakSet

from protocols.ip import Prefix, format_address
from protocols.ospf.settings import InterfaceSettings
from router_core.config.model import Config
from router_core.config.model.ospf import OspfConfig
from router_core.interfaces import Interface
from router_core.ospf import health, vpn
from router_core.ospf.plan import Member, membership
from router_core.ospf.process import Process
from router_core.rib.table import Rib
from router_core.router import Router, Service, Session
from router_core.timers import Soon

log = logging.getLogger("ospf")

_NO_ROUTER_ID = "it has no router ID: give an interface an address, or use router-id"


class OspfService(Service):
    def __init__(self, router: Router) -> None:
        super().__init__(router)
        self.processes: dict[int, Process] = {}
        self.members: dict[str, Member] = {}
        self._configs: dict[int, OspfConfig] = {}
        self._config = router.config
        self._stopped = False
        self._sham_ends: set[Prefix] = set()
        self._watched: WeakSet[Rib] = WeakSet()
        self._review = Soon(self._follow_interfaces)
        router.interfaces.watch(self._interface_changed)

    @property
    def settled(self) -> bool:
        return not self._review.pending and all(p.settled for p in self.processes.values())

    @property
    def recovered(self) -> bool:
        return all(process.recovered for process in self.processes.values())

    def end_restart(self) -> None:
        for process in self.processes.values():
            process.end_restart()

    def configure(self, config: Config) -> None:
        old, self._config = self._config, config
        self._configs = dict(sorted(config.ospf.items()))
        for number, process in list(self.processes.items()):
            new = self._configs.get(number)
            if new is None or new.vrf != process.vrf:
                self.processes.pop(number).abort("the process was removed")
            elif self._next_router_id(process, new, old) != process.router_id:
                self.processes.pop(number).abort("our router ID changed")
            else:
                process.configure(new)
        self._sham_ends = {end for each in self._configs.values() for end in vpn.sham_ends(each)}
        ribs = {self.router.ribs[each.vrf] for each in self._configs.values() if each.sham_links}
        for rib in ribs.difference(self._watched):
            rib.watch(self._routes_changed)
        self._watched.update(ribs)
        self._follow_interfaces()
        for number in self._configs.keys() - self.processes.keys():
            log.warning("process %d waits, as %s", number, _NO_ROUTER_ID)

    def _next_router_id(self, process: Process, new: OspfConfig, old: Config) -> int | None:
        """A chosen ID is kept for as long as the configuration has its address."""
        if old.ospf[new.process].router_id or self._config.gives_up(process.router_id, old):
            return new.router_id or self.router.interfaces.router_id(new.vrf)
        return new.router_id or process.router_id

    def restart(self, number: int) -> None:
        self.processes.pop(number).abort("the process was cleared")
        self._follow_interfaces()

    async def stop(self) -> None:
        self._stopped = True
        await asyncio.gather(*(process.stop() for process in self.processes.values()))

    def sessions(self) -> Iterator[Session]:
        for number in self._configs.keys() - self.processes.keys():
            yield Session(
                "ospf", self._configs[number].vrf, None, None, "DOWN", False, _NO_ROUTER_ID
            )
        for process in self.processes.values():
            for device, cause in process.socket_errors.items():
                yield Session("ospf", process.vrf, None, device, "DOWN", False, cause)
            for _, interface in sorted(process.instance.context.interfaces.items()):
                yield from health.sessions(process.vrf, interface)

    def _interface_changed(self, device: str) -> None:
        interface = self.router.interfaces.get(device)
        elsewhere = interface and all(each.vrf != interface.vrf for each in self._configs.values())
        if elsewhere and device not in self.members:
            return  # else each of a thousand customers' links would have all looked at again
        if self._configs:
            self._review()

    def _routes_changed(self, prefixes: Collection[Prefix]) -> None:
        if any(end in prefixes for end in self._sham_ends):
            self._review()

    def _follow_interfaces(self) -> None:
        if self._stopped:
            return
        interfaces = self.router.interfaces
        # First, so that a link is already waiting for its labels when its cost is decided.
        for interface in list(interfaces.values()):
            interfaces.annotate(interface.device, autoconfig=self._wants_labels(interface))
        self.members = {d: m for d, each in interfaces.items() if (m := self._membership(each))}
        for number, config in self._configs.items():
            if process := self.processes.get(number) or self._start(config):
                process.set_interfaces(
                    dict([*self._usable(number), *vpn.sham_links(self.router, config)])
                )

    def _membership(self, interface: Interface) -> Member | None:
        return membership(interface, self._configs.values())

    def _wants_labels(self, interface: Interface) -> bool:
        member = self._membership(interface)
        if member is None or member.settings.silent:
            return False
        config = self._configs[member.process]
        return config.autoconfig or config.area(member.settings.area).autoconfig

    def _usable(self, number: int) -> Iterator[tuple[str, InterfaceSettings]]:
        for device, (process, settings) in self.members.items():
            interface = self.router.interfaces[device]
            addressed = (settings.address, settings.length) in interface.addresses
            if process == number and interface.up and addressed:
                yield device, settings

    def _start(self, config: OspfConfig) -> Process | None:
        router_id = config.router_id or self.router.interfaces.router_id(config.vrf)
        if router_id is None:
            return None
        log.info("process %d has router ID %s", config.process, format_address(router_id))
        process = self.processes[config.process] = Process(
            self.router, config.vrf, config, router_id
        )
        process.configure(config)
        return process
