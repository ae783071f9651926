"""One running process: an instance of the protocol, with its sockets, timer and routes."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Mapping

from protocols.ip import Address, format_address
from protocols.ospf import grace
from protocols.ospf.context import Complaint, State, Transition
from protocols.ospf.instance import Instance
from protocols.ospf.settings import InterfaceSettings
from router_core.bfd.service import BfdService, Target
from router_core.config.model.ospf import OspfConfig
from router_core.ospf import vpn
from router_core.ospf.exchange import Exchange
from router_core.ospf.plan import process_settings
from router_core.ospf.port import Port
from router_core.router import Router
from router_core.timers import Alarm, Soon, now

log = logging.getLogger("ospf")

_FAREWELL_WAIT = 1.5  # long enough to repeat a flush that came too soon for a neighbour
_SOCKET_RETRY = 5.0


class Process:
    def __init__(self, router: Router, vrf: str, config: OspfConfig, router_id: Address) -> None:
        self.vrf = vrf
        self.config = config
        self.router_id = router_id
        self.instance = Instance(router_id, now(), epoch=time.time() - now())
        self.instance.context.restarting = router.restarting and config.nsf
        self.socket_errors: dict[str, str] = {}
        self._router = router
        self._bfd = router.service(BfdService)
        self._settings = process_settings(config, router.config.bgp.asn)
        self._wanted: Mapping[str, InterfaceSettings] = {}
        self._ports: dict[str, Port] = {}
        self._sources: dict[str, Address] = {}
        self._wake = Soon(self._work)
        self._alarm = Alarm(self._work)
        self._retry = Alarm(lambda: self.set_interfaces(self._wanted))
        self._heard_out = asyncio.Event()
        self._exchange = Exchange(router.ribs[vrf], self.instance, config, self._wake)

    @property
    def settled(self) -> bool:
        return self.instance.settled and not self._exchange.stale

    @property
    def recovered(self) -> bool:
        context = self.instance.context
        if context.restarting:
            return bool(grace.outcome(context))
        return all(each.settings.silent or each.adjacent() for each in context.interfaces.values())

    def end_restart(self) -> None:
        self.instance.end_restart(now())
        self._wake()

    def configure(self, config: OspfConfig) -> None:
        """Call `set_interfaces` next."""
        self.config, self._settings = config, process_settings(config, self._router.config.bgp.asn)
        self._exchange.configure(self._router.config, config)

    def set_interfaces(self, wanted: Mapping[str, InterfaceSettings]) -> None:
        """Run on these, which are up."""
        self._wanted = wanted
        indexes = {
            device: link.index
            for device, settings in wanted.items()
            if not (settings.silent or settings.far_end)
            and (link := self._router.interfaces[device].link)
        }
        indexes |= {device: 0 for device, settings in wanted.items() if settings.far_end}
        gone = [device for device, port in self._ports.items() if indexes.get(device) != port.index]
        if gone:
            kept = self.instance.context.interfaces.keys() - gone
            self.instance.configure(
                self._settings, {d: wanted[d] for d in kept & wanted.keys()}, now()
            )
            self._send()
            for device in gone:
                self._ports.pop(device).close()
        self._open_ports(indexes)
        usable = {d: settings for d, settings in wanted.items() if d not in self.socket_errors}
        self.instance.configure(self._settings, usable, now())
        self._send()  # farewells go from the old addresses
        self._sources = {device: settings.address for device, settings in usable.items()}
        self._exchange.follow_interfaces()
        self._follow_paths()
        self._work()

    async def stop(self) -> None:
        """Leave once the neighbours know. Until the data plane stops, our routes still forward."""
        self._withdraw()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._heard_out.wait(), _FAREWELL_WAIT)
        self._close("the router is stopping")
        self._exchange.close(withdraw=False)

    def abort(self, cause: str) -> None:
        self._withdraw()
        self._close(cause)
        self._exchange.close(withdraw=True)

    def _withdraw(self) -> None:
        self._retry.set(None)
        self._heard_out.clear()
        self.instance.withdraw(now())
        self._work()

    def _close(self, cause: str) -> None:
        self.instance.close(cause, now())
        self._send()
        self._report()
        self._wake.cancel()
        self._alarm.set(None)
        for port in self._ports.values():
            port.close()

    def _open_ports(self, indexes: Mapping[str, int]) -> None:
        known, self.socket_errors = self.socket_errors, {}
        for device in indexes.keys() - self._ports.keys():
            try:
                port = Port(self._router.plane, self.vrf, device, indexes[device], self._read)
            except OSError as error:
                self.socket_errors[device] = cause = f"cannot open a socket: {error.strerror}"
                if device not in known:
                    log.error("%s: %s", self._router.interfaces.name(device), cause)
            else:
                self._ports[device] = port
        self._retry.set(now() + _SOCKET_RETRY if self.socket_errors else None)

    def _read(self, device: str) -> None:
        interface = self.instance.context.interfaces.get(device)
        far_end = interface.settings.far_end if interface else 0
        for index, source, destination, data in self._ports[device].receive():
            if source == far_end != 0 and vpn.from_a_site(self._router, self.vrf, source, index):
                log.debug("dropped a packet for the %s that came from a site", device)
            else:
                self.instance.receive(device, source, destination, data, now())
        self._wake()

    def _work(self) -> None:
        self._exchange.import_routes()
        self.instance.advance(now())
        self._send()
        self._exchange.export_routes()
        self._report()
        self._alarm.set(self.instance.deadline)
        if self._exchange.stale:
            self._wake()
        if self.instance.settled:
            self._heard_out.set()

    def _send(self) -> None:
        for device, destination, data in self.instance.take_packets():
            self._ports[device].send(self._sources[device], destination, data)

    def _follow_paths(self) -> None:
        """RFC 5882 4.1."""
        targets = {
            Target(each.interface.device, each.address)
            for each in self.instance.context.neighbors()
            if each.interface.settings.bfd and each.state >= State.TWO_WAY
        }
        self._bfd.track(self, targets, self._path_changed)

    def _path_changed(self, target: Target, alive: bool) -> None:
        if not alive and (interface := self.instance.context.interfaces.get(target.device)):
            interface.lose(target.address, "BFD has lost the path", now())
            self._wake()

    def _report(self) -> None:
        config, events = self.config, self.instance.take_events()
        if events:
            self._follow_paths()
        for event in events:
            where = self._router.interfaces.name(event.device)
            if isinstance(event, Complaint):
                source = format_address(event.source)
                log.warning("process %d: %s on %s: %s", config.process, source, where, event.cause)
            elif config.log_changes and (config.log_detail or _notable(event)):
                log.info(
                    "process %d: neighbor %s on %s from %s to %s: %s",
                    *(config.process, format_address(event.router_id), where),
                    *(event.old.label, event.new.label, event.cause),
                )


def _notable(event: Transition) -> bool:
    return State.FULL in (event.old, event.new) or event.new == State.DOWN
