"""One session for each neighbour that some protocol wants watched."""

import asyncio
import contextlib
import logging
import random
from collections.abc import Callable, Iterator, Set
from functools import partial
from typing import NamedTuple

from protocols.bfd import session as bfd
from protocols.bfd.packet import Control, State
from protocols.ip import Address, format_address
from router_core.bfd.port import Port
from router_core.config.model import Config
from router_core.config.model.interface import InterfaceBfd
from router_core.router import Router, Service, Session
from router_core.timers import Alarm, Soon, now

log = logging.getLogger("bfd")

_SOCKET_RETRY = 1.0
_FAREWELL_WAIT = 0.5


class Target(NamedTuple):
    device: str
    address: Address


class Client(NamedTuple):
    targets: Set[Target]
    changed: Callable[[Target, bool], None]


class BfdService(Service):
    def __init__(self, router: Router) -> None:
        super().__init__(router)
        self.running: dict[Target, bfd.Session] = {}
        self._closing: dict[Target, bfd.Session] = {}
        self._all_closed = asyncio.Event()
        self._targets: dict[int, Target] = {}  # by our discriminator
        self._alarms: dict[Target, Alarm] = {}
        self._alive: set[Target] = set()
        self._clients: dict[object, Client] = {}
        self._ports: dict[str, tuple[object, Port]] = {}  # with what each is tied to
        self._review = Soon(self._follow)
        self._retry = Alarm(self._review)
        router.interfaces.watch(lambda _: self._review() if self._clients else None)

    def track(
        self, client: object, targets: Set[Target], changed: Callable[[Target, bool], None]
    ) -> None:
        """Make these all that the client wants. It is told when a path comes alive or dies."""
        old = self._clients.pop(client, None)
        if targets:
            self._clients[client] = Client(targets, changed)
        if targets != (old.targets if old else set()):
            self._review()

    def is_alive(self, target: Target) -> bool:
        return target in self._alive

    def configure(self, config: Config) -> None:
        self._review()

    async def stop(self) -> None:
        self._clients.clear()
        self._follow()
        if self._closing:
            self._all_closed.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._all_closed.wait(), _FAREWELL_WAIT)
        for target in list(self._closing):
            self._forget(target)
        self._open_ports(set())

    def sessions(self) -> Iterator[Session]:
        for (device, address), session in sorted(self.running.items()):
            up, vrf = session.state is State.Up, self.router.interfaces[device].vrf
            reason = "" if up else "it does not hear us" if session.remote else "nothing is heard"
            yield Session("bfd", vrf, address, device, session.state.name, up, reason)

    def _follow(self) -> None:
        interfaces = self.router.interfaces
        asked = {each for client in self._clients.values() for each in client.targets}
        wanted = {each for each in asked if interfaces.is_up(each.device)}
        for target in self.running.keys() - wanted:
            session = self._closing[target] = self.running.pop(target)
            del self._targets[session.discriminator]
            session.close(now())
            self._take_leave(target)
            self._report(target, alive=False)
        for target in [x for x in self._closing if x in wanted or not interfaces.is_up(x.device)]:
            self._forget(target)
        self._open_ports({each.device for each in (*wanted, *self._closing)})
        for target in wanted:
            config = interfaces[target.device].config
            own = config.bfd if config else InterfaceBfd()
            timers = bfd.Timers(1000 * own.interval, 1000 * own.min_rx, own.multiplier)
            if target not in self.running:
                while (discriminator := random.randrange(1, 2**32)) in self._targets:
                    pass
                self._targets[discriminator] = target
                self.running[target] = bfd.Session(discriminator, timers, now())
                self._alarms[target] = Alarm(partial(self._tick, target))
            self.running[target].configure(timers)
            self._act(target)

    def _open_ports(self, devices: Set[str]) -> None:
        links = {device: self.router.interfaces[device].link for device in devices}
        ties = {device: (link.vrf, link.index) for device, link in links.items() if link}
        for device in [each for each, (tie, _) in self._ports.items() if ties.get(each) != tie]:
            self._ports.pop(device)[1].close()
        for device in ties.keys() - self._ports.keys():
            try:
                port = Port(
                    self.router.plane, ties[device][0], device, partial(self._heard, device)
                )
            except OSError as error:
                log.error("%s: %s", self.router.interfaces.name(device), error.strerror)
                self._retry.set(now() + _SOCKET_RETRY)
            else:
                self._ports[device] = ties[device], port

    def _heard(self, device: str, sender: Address, packet: Control) -> None:
        """Our discriminator selects the session, whatever the source (RFC 5881 6).

        It does so only on the session's link: another may be in another VPN.
        """
        target = self._targets.get(packet.yours) if packet.yours else Target(device, sender)
        if target and target.device == device and (session := self.running.get(target)):
            session.receive(packet, now())
            self._act(target)

    def _take_leave(self, target: Target) -> None:
        session = self._closing[target]
        session.tick(now())
        self._send(target, session)
        if session.finished:
            self._forget(target)
            self._review()  # its port may be idle now
        else:
            self._alarms[target].set(session.deadline)

    def _forget(self, target: Target) -> None:
        del self._closing[target]
        self._alarms.pop(target).set(None)
        if not self._closing:
            self._all_closed.set()

    def _tick(self, target: Target) -> None:
        if target in self._closing:
            self._take_leave(target)
            return
        if target.device in self._ports:  # it may be we who are late
            self._ports[target.device][1].read()
        self.running[target].tick(now())
        self._act(target)

    def _act(self, target: Target) -> None:
        session = self.running[target]
        self._send(target, session)
        self._alarms[target].set(min(session.deadline, now() + 60))
        self._report(target, session.alive)

    def _send(self, target: Target, session: bfd.Session) -> None:
        for packet in session.take_packets():
            if target.device in self._ports:
                self._ports[target.device][1].send(target.address, packet)

    def _report(self, target: Target, alive: bool) -> None:
        if alive == (target in self._alive):
            return
        self._alive ^= {target}
        for client in [each for each in self._clients.values() if target in each.targets]:
            client.changed(target, alive)
        where = format_address(target.address), self.router.interfaces.name(target.device)
        log.info("neighbor %s on %s is %s", *where, "up" if alive else "down")
