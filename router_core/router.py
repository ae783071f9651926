"""One running router: its shared state, and the services that work on it."""

from __future__ import annotations

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from forwarding.plane import GLOBAL, DataPlane, KernelRoute, Link, Probe, Rules
from protocols.ip import Address, Prefix
from router_core import state
from router_core.config.model import Config
from router_core.interfaces import Interfaces, link_specs
from router_core.labels.space import GRACEFUL_HOLD_BACK, HOLD_BACK, LabelSpace
from router_core.labels.table import Tib
from router_core.rib.host import HostRoutes
from router_core.rib.table import Rib
from router_core.timers import now

log = logging.getLogger("router")

RESTART_TIME = 120.0  # the longest that a graceful restart waits for its neighbours
_RESTART_QUIET = 10.0  # and the longest that it waits while nothing changes
_RESTART_POLL = 0.25
_LONGEST_MOVE, _MOVE_POLL = 10.0, 0.01  # a link that changes VRF waits for the routes to settle


class Session(NamedTuple):
    """A row of `show sessions`. With no peer, it is an interface that has found no neighbour."""

    protocol: str
    vrf: str
    peer: Address | None
    device: str | None
    state: str
    up: bool
    reason: str = ""


class Service(ABC):
    """A protocol's driver. A cold start is the first `configure`; a reload is a later one."""

    def __init__(self, router: Router) -> None:
        self.router = router

    @abstractmethod
    def configure(self, config: Config) -> None:
        """Apply the difference. A VRF that is leaving keeps its RIB until all have returned."""

    @abstractmethod
    async def stop(self) -> None:
        """Tell the peers, and close every socket and timer."""

    def sessions(self) -> Iterable[Session]:
        return ()

    def probed(self, probe: Probe) -> None:
        """An LSP ping has come."""
        return

    @property
    def settled(self) -> bool:
        """False while routing work is queued."""
        return True

    @property
    def recovered(self) -> bool:
        """In a graceful restart: it has learnt again all that it knew."""
        return True

    def end_restart(self) -> None:
        """Say all that was held back while the router was restarting."""
        return


S = TypeVar("S", bound=Service)


class Router:
    def __init__(
        self,
        config: Config,
        plane: DataPlane,
        services: Sequence[type[Service]],
        load: Callable[[], Config],
    ) -> None:
        self.config = config
        self.plane = plane
        self.interfaces = Interfaces(plane)
        self.ribs: dict[str, Rib] = {}
        self.ribs[GLOBAL] = Rib(GLOBAL, self.ribs, plane, self.interfaces)
        self.labels = LabelSpace()
        self.tib = Tib(plane)
        self.services: list[Service] = []
        self.started = asyncio.Event()
        self.state_file: Path | None = None
        self.restarting = False  # gracefully: the last daemon's tables are still forwarding
        self._kinds = services
        self._load = load
        self._configuring = asyncio.Lock()
        self._host_routes = HostRoutes(self.ribs, self.interfaces)
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def settled(self) -> bool:
        return not self._configuring.locked() and self._at_rest

    @property
    def _at_rest(self) -> bool:
        parts: list[Service | Rib] = [*self.services, *self.ribs.values()]
        return all(part.settled for part in parts)

    @property
    def changes(self) -> int:
        return self.tib.changes + sum(rib.changes for rib in self.ribs.values())

    def service(self, kind: type[S]) -> S:
        return next(service for service in self.services if isinstance(service, kind))

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run a task until it ends or the router stops, and log its failure."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    async def start(self) -> None:
        async with self._configuring:
            saved = state.read(self.state_file) if self.state_file else state.State({})
            self.labels.restore(saved.labels)
            inherit = self.config.graceful and saved.dataplane == self.plane.name
            await self.plane.start(self, inherit, link_specs(self.config.interfaces))
            self.restarting = self.plane.inheriting
            for kind in self._kinds:
                self.services.append(kind(self))
            await self._configure(self.config)
        if self.state_file:
            self.spawn(state.keep_current(self.state_file, self.labels, self.plane.name))
        if self.restarting:
            self.spawn(self._recover())
        self.started.set()

    async def _recover(self) -> None:
        log.info("restarting gracefully")
        began = quiet_since = now()
        changes, ready = self.changes, False
        while now() < min(began + RESTART_TIME, quiet_since + _RESTART_QUIET):
            await asyncio.sleep(_RESTART_POLL)
            was_ready, ready = ready, self.settled and all(each.recovered for each in self.services)
            if changes != self.changes:
                changes, quiet_since = self.changes, now()
            elif ready and was_ready:
                break
        else:
            log.warning("not every neighbor has come back")
        await self.plane.take_charge()
        self.restarting = False
        for service in self.services:
            service.end_restart()
        log.info("the restart is over after %.1f s", now() - began)

    async def read_config(self) -> Config:
        """The file as it is now. Raises ConfigError."""
        return await asyncio.to_thread(self._load)

    async def reload(self) -> bool:
        """Returns whether anything changed. After a ConfigError, nothing has."""
        async with self._configuring:
            config = await self.read_config()
            if config == self.config:
                return False
            await self._configure(config)
            log.info("reloaded the configuration")
            return True

    async def _configure(self, config: Config) -> None:
        for vrf in config.vrfs:
            if vrf not in self.ribs:
                self.plane.add_vrf(vrf)
                self.ribs[vrf] = Rib(vrf, self.ribs, self.plane, self.interfaces)
                await asyncio.sleep(0)
        self.config = config
        self.labels.hold_back = GRACEFUL_HOLD_BACK if config.graceful else HOLD_BACK
        self.plane.set_rules(Rules(config.mpls.propagate_ttl, config.mpls.largest_initial))
        self.interfaces.configure(config.interfaces)
        for service in self.services:
            service.configure(config)
        for vrf in self.ribs.keys() - config.vrfs.keys() - {GLOBAL}:
            self.ribs.pop(vrf).close()
            self.plane.remove_vrf(vrf)
        if moving := self.interfaces.moving:
            await self._end_moves(moving)

    async def _end_moves(self, devices: list[str]) -> None:
        """A route or label that still led to such a link would now lead into its new VRF."""
        deadline = now() + _LONGEST_MOVE
        await self.plane.settle()
        while now() < deadline and not self._at_rest:
            await asyncio.sleep(_MOVE_POLL)
        await self.plane.settle()
        for device in devices:
            self.interfaces.end_move(device)

    async def stop(self) -> None:
        try:
            # Last first: BGP's farewell still needs the IGP's routes and the labels.
            for service in reversed(self.services):
                await service.stop()
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            for rib in self.ribs.values():
                rib.close()
            await self.plane.stop()
            if self.state_file and self.started.is_set():
                await state.write(self.state_file, state.State(self.labels.meanings))

    def probed(self, probe: Probe) -> None:
        for service in self.services:
            service.probed(probe)

    def link_changed(self, device: str, link: Link | None) -> None:
        self.interfaces.link_changed(device, link)

    def kernel_routes_changed(self, routes: Mapping[Prefix, KernelRoute | None]) -> None:
        self._host_routes.kernel_routes_changed(routes)

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.remove(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a task failed", exc_info=error)
