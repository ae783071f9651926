"""RIP as one of the router's services."""

import asyncio
from collections.abc import Iterable
from dataclasses import replace

from forwarding.plane import GLOBAL
from protocols.rip.instance import Timers
from router_core.config.model import Config
from router_core.config.model.rip import RipConfig
from router_core.rip.process import Process
from router_core.router import Router, Service, Session
from router_core.timers import Soon

_FAREWELL = 1.0


class RipService(Service):
    def __init__(self, router: Router) -> None:
        super().__init__(router)
        self.processes: dict[str, Process] = {}
        self._review_soon = Soon(self._review)
        router.interfaces.watch(lambda _: self._review_soon())

    def configure(self, config: Config) -> None:
        tables = {GLOBAL: config.rip, **config.rip.vrfs}
        wanted = {vrf: each for vrf, each in tables.items() if each.networks}
        for vrf in self.processes.keys() - wanted.keys():
            self.processes.pop(vrf).close()
        for vrf, each in wanted.items():
            if vrf not in self.processes:
                self.processes[vrf] = Process(self.router, vrf)
            self.processes[vrf].configure(config, _inherit(each, config.rip))

    async def stop(self) -> None:
        processes, self.processes = self.processes, {}
        if farewells := [task for each in processes.values() for task in each.close()]:
            await asyncio.wait(farewells, timeout=_FAREWELL)

    def sessions(self) -> Iterable[Session]:
        """RIP has no sessions: these are the routers heard from, and those ignored."""
        for vrf, process in self.processes.items():
            for device, address in process.rip.heard:
                yield Session("rip", vrf, address, device, "Heard", True)
            for device, complaint in process.complaints.items():
                yield Session("rip", vrf, None, device, "Ignoring", False, complaint)

    def _review(self) -> None:
        for process in self.processes.values():
            process.review()


def _inherit(own: RipConfig, top: RipConfig) -> RipConfig:
    """A line under `router rip` that names an interface holds in whichever VRF that is."""
    filters = {key: each for key, each in top.distribute_lists.items() if each.device}
    return replace(
        own,
        timers=top.timers if own.timers == Timers() else own.timers,
        passive={**top.passive, **own.passive},
        distribute_lists={**filters, **own.distribute_lists},
    )
