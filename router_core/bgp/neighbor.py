"""One configured neighbour: runs its state machine on real sockets and a real clock."""

from __future__ import annotations

import asyncio
import logging
import socket
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING

from protocols.bgp import fsm, messages
from protocols.bgp.errors import BgpError, Error
from protocols.bgp.families import Family
from protocols.bgp.messages import Open, RouteRefresh
from protocols.ip import Address, format_address
from router_core import tcp
from router_core.bfd.service import BfdService, Target
from router_core.bgp.exchange import Exchange
from router_core.bgp.stale import StaleRoutes
from router_core.bgp.states import Phase, PhaseEvent
from router_core.bgp.terms import Terms
from router_core.interfaces import Interface
from router_core.link import Link
from router_core.rib.route import Route
from router_core.timers import Alarm, now

if TYPE_CHECKING:
    from router_core.bgp.service import BgpService

log = logging.getLogger("bgp")

SEND_HOLD_TIME = 480.0  # how long a peer may leave its socket unread (RFC 9687)
MOST_PREFIXES = 20_000_000  # of one family, without `maximum-prefix`
MOST_FROM_A_CE = 250_000  # so that one site cannot take every label


class Neighbor:
    def __init__(self, bgp: BgpService, terms: Terms) -> None:
        self.terms = terms
        self.phase = Phase.HELD
        self.peer = fsm.Peer(terms.settings)
        self.exchange: Exchange | None = None
        self.resolver = bgp.router.ribs[terms.vrf].fib.resolver(terms.address)
        self.since = now()
        self.times_established = 0
        self.last_error = ""
        self.links: dict[Link, fsm.Connection] = {}
        self.stale = StaleRoutes(bgp.router)
        self._bgp = bgp
        self._bfd = bgp.router.service(BfdService)
        self._router = bgp.router
        self._alarm = Alarm(self._tick)
        self._unread = Alarm(lambda: self.reset(Error.SEND_HOLD_TIMER_EXPIRED))
        self._pardon = Alarm(lambda: self.reset(Error.ADMINISTRATIVE_RESET))
        self._over_limit = ""
        self._warned = False
        self._dialling: asyncio.Task[None] | None = None
        self._dialled_from: Address | None = None
        self._homes: dict[Link, str] = {}  # the device that has each one's local address
        self._cut_off = False  # the session is ending with no NOTIFICATION

    @property
    def up(self) -> bool:
        """Established, and with a family that it was set up for."""
        return self.exchange is not None and not self.reason

    @property
    def reason(self) -> str:
        """Why the session is not up."""
        if not self.exchange:
            return self._hindrance() or self.last_error
        wanted, agreed = self.terms.wanted, self.exchange.families
        if any(family in agreed for family in wanted):
            return ""
        return f"the neighbor has not activated {' or '.join(family.name for family in wanted)}"

    @property
    def settled(self) -> bool:
        sweeping = self.phase in (Phase.SWEEPING, Phase.CLEARING)
        return not sweeping and (self.exchange is None or self.exchange.settled)

    def configure(self, terms: Terms) -> None:
        old, self.terms = self.terms, terms
        if terms.transport != old.transport or terms.settings != old.settings:
            shut = terms.transport.shutdown
            self.reset(Error.ADMINISTRATIVE_SHUTDOWN if shut else Error.CONFIGURATION_CHANGE)
        elif self._over_limit and terms != old:
            self.reset(Error.CONFIGURATION_CHANGE)
        elif self.exchange and terms != old:
            self.refresh_in(self.exchange.configure(terms))
            self._count_prefixes()
        self.review()

    def review(self) -> None:
        """Start or stop, as routes and interfaces now allow."""
        hindrance = self._hindrance()
        self._follow_path()
        self._follow_addresses()
        if self.exchange:
            self.exchange.review()
            # Others ride out a loss of route: their next hops are tracked, and the hold timer runs.
            if hindrance and self.terms.fast_fallover:
                self.peer.stop(now(), hindrance)
        elif hindrance:
            self._halt(hindrance)
            self.stale.drop()
        elif self.phase in (Phase.HELD, Phase.TRYING):
            self.peer.settings = self._settings()
            self.peer.start(now(), promptly=self.phase is Phase.HELD)
            self._move(PhaseEvent.START)
        self._act()
        if hindrance:
            self._move(PhaseEvent.HOLD)

    def reset(self, error: Error) -> None:
        self._halt(BgpError(error))
        self.stale.drop()
        self._pardon.set(None)
        self._over_limit, self._warned = "", False
        self._act()
        self._move(PhaseEvent.HOLD)
        self.review()

    def refresh_in(self, families: Collection[Family]) -> None:
        """Have the neighbour's routes judged again; by a reset, if it cannot resend them."""
        if self.exchange and families:
            self.exchange.forget()
            if all(self.peer.request_refresh(family.code, now()) for family in families):
                self._act()
            else:
                self.reset(Error.CONFIGURATION_CHANGE)

    def close(self, error: Error) -> list[Link]:
        """Returns the links that are still sending their last words."""
        self._move(PhaseEvent.CLOSE)
        links = list(self.links)
        self.reset(error)
        return links

    def accept(self, sock: socket.socket) -> None:
        if self.terms.transport.update_source and tcp.local_address(sock) != self._source():
            self.last_error = "the peer connects to an address other than our update-source"
            sock.close()
        elif not tcp.insist_on_ttl(sock, self.terms.transport.least_ttl):
            self.last_error = "a connection came from more hops away than ttl-security allows"
            sock.close()
        else:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, self.terms.transport.ttl)
            self._router.spawn(self._attach(sock, outgoing=False))

    def link_ready(self, link: Link) -> None:
        if connection := self.peer.connected(link.outgoing, now()):
            self.links[link] = connection
            self._homes[link] = self._device_with(link.local_address)
        else:
            link.close()  # a NOTIFICATION before our OPEN is an FSM error to the peer (RFC 4271)
        self._act()

    def link_data(self, link: Link, data: bytes) -> None:
        if connection := self.links.get(link):
            self.peer.receive(connection, data, now())
            self._act()

    def link_congestion(self, link: Link) -> None:
        if self.exchange and self.exchange.link is link:
            self._unread.set(now() + SEND_HOLD_TIME if link.congested else None)
            for feed in self.exchange.feeds.values():
                feed.resume()

    def link_lost(self, link: Link, reason: str) -> None:
        if connection := self.links.get(link):
            self._cut_off = connection is self.peer.session
            self.peer.drop(connection, now(), reason)
            self._act()

    def _move(self, event: PhaseEvent) -> None:
        self.phase = self.phase.after(event)

    def _settings(self) -> fsm.Settings:
        """With what this router can promise of its forwarding (RFC 4724 3)."""
        settings, router = self.terms.settings, self._router
        if not (restart := settings.local.restart) or not router.plane.outlives_daemon:
            return settings
        families = settings.local.families
        preserved = families if router.restarting or self.times_established else frozenset()
        restart = messages.Restart(restart.time, families, preserved, router.restarting)
        return replace(settings, local=replace(settings.local, restart=restart))

    def _follow_path(self) -> None:
        hops = self.resolver.on_link if self.terms.bfd and self.phase is not Phase.CLOSED else ()
        self._bfd.track(self, {Target(*hop) for hop in hops}, self._path_changed)

    def _path_changed(self, target: Target, alive: bool) -> None:
        if not alive:
            self.stale.drop()
            self.peer.stop(now(), "BFD has lost the path")
            self._act()
        self._move(PhaseEvent.HOLD)
        self.review()

    def _follow_addresses(self) -> None:
        """No connection outlives its own address, or its update-source's move to another."""
        source = self._source()
        causes = [self._outdated(link, source) for link in self.links]
        if self._dialling and source != self._dialled_from:
            causes.append("the update-source has changed")
        if cause := next((each for each in causes if each), None):
            self._halt(cause)
            self._act()
            self._move(PhaseEvent.HOLD)

    def _outdated(self, link: Link, source: Address | None) -> BgpError | str | None:
        address, home = link.local_address, self._homes[link]
        if home and not _has(self._router.interfaces.get(home), address):
            self._homes[link] = self._device_with(address)
            if not self._homes[link]:
                return f"our address {format_address(address)} is gone"
        return BgpError(Error.CONFIGURATION_CHANGE) if source and source != address else None

    def _device_with(self, address: Address) -> str:
        interfaces = self._router.interfaces.in_vrf(self.terms.vrf)
        return next((each.device for each in interfaces if _has(each, address)), "")

    def _hindrance(self) -> str:
        transport, route = self.terms.transport, self.resolver.route
        if transport.shutdown:
            return "administratively shut down"
        if self._over_limit:
            return self._over_limit
        if not self.terms.settings.local.router_id:
            return "no router ID: no interface has an address"
        if not self.terms.settings.local.families:
            return "no address family is activated"
        if self.resolver.reason:
            return self.resolver.reason
        if transport.single_hop and route and not self._adjacent(route):
            return "not on a shared subnet, and no ebgp-multihop"
        if transport.update_source and not self._source():
            name = self._router.interfaces.name(transport.update_source)
            return f"update-source {name} is down or has no address"
        return ""

    def _adjacent(self, route: Route) -> bool:
        interfaces = self._router.interfaces
        unnumbered = any(
            interfaces[hop.device].unnumbered for hop in route.hops if hop.device in interfaces
        )
        return route.protocol == "connected" or unnumbered

    def _source(self) -> Address | None:
        interface = self._router.interfaces.get(self.terms.transport.update_source or "")
        primary = interface.primary if interface and interface.up else None
        return primary.address if primary else None

    def _halt(self, cause: BgpError | str) -> None:
        self.peer.stop(now(), cause)
        self._stop_dialling()

    def _stop_dialling(self) -> None:
        if self._dialling:
            self._dialling.cancel()
            self._dialling = None

    def _tick(self) -> None:
        self.peer.tick(now())
        self._act()

    def _act(self) -> None:
        while events := self.peer.take_events():
            for event in events:
                self._carry_out(event)
        self._alarm.set(self.peer.deadline)

    def _carry_out(self, event: fsm.Event) -> None:
        match event:
            case fsm.Updates(bodies):
                self._learn(bodies)
            case fsm.Send(connection, data):
                self._link(connection).send(data)
            case fsm.Dial():
                self._dialled_from = self._source()
                self._dialling = self._router.spawn(self._dial())
            case fsm.Close(connection, reason):
                link = self._link(connection)
                link.close()
                del self.links[link], self._homes[link]
                self._note_failure(reason, connection)
            case fsm.Up(connection, remote):
                self._up(self._link(connection), remote)
            case fsm.Down(reason):
                self._down(reason)
            case RouteRefresh(code) if self.exchange:
                self.exchange.resend(code)

    def _link(self, connection: fsm.Connection) -> Link:
        return next(link for link, each in self.links.items() if each is connection)

    def _learn(self, bodies: list[bytes]) -> None:
        assert self.exchange
        try:
            for body in bodies:
                self.exchange.receive(body)
        except BgpError as error:
            self.peer.stop(now(), error)
        self._count_prefixes()

    def _count_prefixes(self) -> None:
        """`maximum-prefix` (RFC 4486 4)."""
        for family, feed in self.exchange.feeds.items() if self.exchange else ():
            config, routes = self.terms.families[family].config, feed.neighbour.routes
            most = config.most_prefixes or (MOST_FROM_A_CE if self.terms.vrf else MOST_PREFIXES)
            if routes > most and not config.warning_only:
                self._over_limit = f"it sent more than {most} prefixes"
                self._pardon.set(now() + 60 * config.restart if config.restart else None)
                data = family.code + most.to_bytes(4)
                self.peer.stop(now(), BgpError(Error.TOO_MANY_PREFIXES, data))
            elif routes * 100 > most * config.warn_at and not self._warned:
                self._warned = True
                log.warning("neighbor %s has sent %d of %d prefixes", self.terms.name, routes, most)

    def _note_failure(self, reason: str, connection: fsm.Connection) -> None:
        if connection.state is not fsm.State.Established and not self.links:
            if reason != self.last_error:
                log.info("neighbor %s: %s", self.terms.name, reason)
            self.last_error = reason

    def _up(self, link: Link, remote: Open) -> None:
        self._stop_dialling()
        self.stale.resume(remote, self._router.config.bgp.stale_time)
        self.exchange = Exchange(self._bgp, self.terms, link, remote, self.stale)
        self._move(PhaseEvent.ESTABLISH)
        self.since = now()
        self.times_established += 1
        if self.reason:
            log.warning("neighbor %s is established, but %s", self.terms.name, self.reason)
        elif self.terms.logged:
            log.info("neighbor %s is up", self.terms.name)

    def _down(self, reason: str) -> None:
        assert self.exchange
        exchange, self.exchange = self.exchange, None
        exchange.close()
        self.peer.sent[messages.UPDATE] += exchange.link.updates_sent
        self._unread.set(None)
        self._move(PhaseEvent.LOSE)
        self.since, self.last_error = now(), reason
        if self.terms.logged:
            log.warning("neighbor %s is down: %s", self.terms.name, reason)
        self._router.spawn(self._sweep(exchange, gracefully=self._cut_off))
        self._cut_off = False

    async def _sweep(self, exchange: Exchange, gracefully: bool) -> None:
        await exchange.sweep(gracefully)
        self._move(PhaseEvent.SWEPT)
        if self.phase is Phase.CLOSED:
            self.stale.drop()
        else:
            self.review()

    async def _dial(self) -> None:
        terms, transport = self.terms, self.terms.transport
        try:
            sock = await tcp.connect(
                self._router.plane,
                terms.vrf,
                terms.address,
                messages.PORT,
                source=self._dialled_from,
                password=transport.password,
                ttl=transport.ttl,
                least_ttl=transport.least_ttl,
            )
            self._dialling = None
            await self._attach(sock, outgoing=True)
        except OSError as error:
            self._dialling = None
            silence = "no answer" + (": do the passwords agree?" if transport.password else "")
            self.last_error = f"cannot connect: {error.strerror or silence}"
            self.peer.dial_failed(now())
            self._act()

    async def _attach(self, sock: socket.socket, outgoing: bool) -> None:
        link = Link(self, sock, outgoing, self.terms.transport.buffer)
        await asyncio.get_running_loop().create_connection(lambda: link, sock=sock)


def _has(interface: Interface | None, address: Address) -> bool:
    return interface is not None and any(each.address == address for each in interface.addresses)
