"""Runs each interface that has `encapsulation ppp`."""

import logging
from collections.abc import Callable, Iterator

from forwarding.wan.ppp import PppLink
from forwarding.wan.serial import SerialEnd
from forwarding.wan.udp import PPP_PORT
from protocols.ppp.automaton import Automaton
from protocols.ppp.control import Settings
from protocols.ppp.packets import DEFAULT_MRU
from router_core.config.model import Config, InterfaceConfig
from router_core.router import Router, Session
from router_core.timers import Alarm, now
from router_core.wires import WireService

log = logging.getLogger("ppp")

LABELLED_MRU = 1600


class PppService(WireService):
    def __init__(self, router: Router) -> None:
        super().__init__(router)
        self.links: dict[str, PppLink] = {}
        self.reasons: dict[str, str] = {}  # why each wire is down
        self._settings: dict[str, Settings] = {}
        self._logged: dict[tuple[str, str], str] = {}
        self._alarm = Alarm(self.review)

    def configure(self, config: Config) -> None:
        configs = (each for each in config.interfaces.values() if each.ppp.enabled)
        self._settings = {
            each.device: _settings(config, each, self._challenger) for each in configs
        }
        for device in self.links.keys() - self._settings.keys():
            _hang_up(link := self.links.pop(device), "PPP is off")
            self.router.spawn(_close(link))
            self.router.interfaces.bar_labels(device, False)
        for device in self._settings.keys() - self.links.keys():
            self.links[device] = PppLink(device, self.review, self.review)
        self.follow()

    async def stop(self) -> None:
        await super().stop()
        self._alarm.set(None)
        for link in self.links.values():
            _hang_up(link, "the router is stopping")
            await _close(link)

    def sessions(self) -> Iterator[Session]:
        for device, link in sorted(self.links.items()):
            vrf = self.router.interfaces[device].vrf
            for name, layer in self.layers(link).items():
                reason = self.reason(device, layer)
                yield Session(name, vrf, None, device, layer.state.value, layer.opened, reason)

    def layers(self, link: PppLink) -> dict[str, Automaton]:
        session = link.session
        labels = {"mplscp": session.mplscp} if session.wants_labels else {}
        return {"lcp": session.lcp, "ipcp": session.ipcp} | labels

    def reason(self, device: str, layer: Automaton) -> str:
        """Why it is not open."""
        lcp = self.links[device].session.lcp
        return "" if layer.opened else self.reasons[device] or lcp.reason or layer.reason

    def follow(self) -> None:
        for device, link in self.links.items():
            interface, session = self.router.interfaces[device], link.session
            assert interface.config
            session.configure(self._settings[device], interface.wants_labels, now())
            if interface.config.shutdown and session.lcp.opened:
                session.close("it is shut down", now())  # the wire stays until the peer answers
            elif not (interface.config.shutdown and session.closing):
                self.reasons[device] = self._hold_wire(link, interface.config)
                session.set_line(not self.reasons[device], now())
            session.tick(now())
            link.flush()
            self.hold_tap(link.tap, session.mtu, session.ipcp.opened)
            self.router.interfaces.bar_labels(device, not session.mplscp.opened)
            self._report(device, link)
        times = (link.session.deadline for link in self.links.values())
        self._alarm.set(min((at for at in times if at is not None), default=None))

    def _challenger(self, challenge: bytes) -> str | None:
        chaps = (link.session.chap for link in self.links.values())
        return next((name for chap in chaps if chap and (name := chap.challenger(challenge))), None)

    def _hold_wire(self, link: PppLink, config: InterfaceConfig) -> str:
        wire = config.wire
        if path := wire.serial or wire.pty:
            link.udp.close()
            return self.hold_serial(
                link.serial, config, SerialEnd(path, wire.speed, bool(wire.pty))
            )
        link.serial.close()
        return self.hold_udp(link.udp, config, PPP_PORT)

    def _report(self, device: str, link: PppLink) -> None:
        for name, layer in self.layers(link).items():
            news = "open" if layer.opened else layer.reason and f"down: {layer.reason}"
            if news and news != self._logged.get((device, name)):
                self._logged[device, name] = news
                level = logging.INFO if layer.opened else logging.WARNING
                where = self.router.interfaces.name(device)
                log.log(level, "%s on %s is %s", name.upper(), where, news)


def _settings(
    config: Config, interface: InterfaceConfig, challenger: Callable[[bytes], str | None]
) -> Settings:
    ppp, labelled = interface.ppp, interface.mpls.spelling or interface.bgp_forwarding
    return Settings(
        mru=interface.mpls.mtu or interface.mtu or (LABELLED_MRU if labelled else DEFAULT_MRU),
        address=interface.addresses[0].address if interface.addresses else 0,
        asynchronous=bool(interface.wire.serial or interface.wire.pty),
        echo_interval=ppp.keepalive,
        echo_retries=ppp.retries,
        authenticate=ppp.authenticate,
        name=ppp.hostname or config.hostname,
        secrets={name: user.password for name, user in config.users.items() if user.password},
        default_secret=ppp.password,
        challenger=challenger,
    )


def _hang_up(link: PppLink, reason: str) -> None:
    link.tap.read()  # the other protocols' farewells
    link.tap.close()
    link.session.close(reason, now())
    link.flush()


async def _close(link: PppLink) -> None:
    await link.udp.drain()
    link.udp.close()
    link.serial.close()
