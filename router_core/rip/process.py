"""RIP in one table: its interfaces, sockets, and dealings with the RIB."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

from protocols.ip import (
    DEFAULT_ROUTE,
    Address,
    Prefix,
    classful_length,
    format_address,
    make_prefix,
    netmask,
)
from protocols.rip.instance import Link, Own, Rip
from protocols.rip.packet import GROUP, PORT, Keys, RipError
from router_core import udp
from router_core.config.model import Config
from router_core.config.model.redistribution import Redistribution
from router_core.config.model.rip import InterfaceRip, RipConfig
from router_core.interfaces import Interface
from router_core.policy.engine import Facts
from router_core.policy.filters import access_list_filter, prefix_list_filter
from router_core.policy.redistribution import Redistributor
from router_core.rib.route import Hop, Route
from router_core.router import Router
from router_core.tcp import NETWORK_CONTROL
from router_core.timers import Alarm, now

log = logging.getLogger("rip")


@dataclass(frozen=True)
class _All:
    tests: tuple[Callable[[Prefix], bool], ...]

    def __call__(self, prefix: Prefix) -> bool:
        return all(test(prefix) for test in self.tests)


class Process:
    def __init__(self, router: Router, vrf: str) -> None:
        # The wall clock keeps MD5 sequence numbers rising across a restart.
        self.rip = Rip(now(), int(time.time()))
        self.config = RipConfig()
        self.complaints: dict[str, str] = {}  # by device, why its last packet was ignored
        self._router = router
        self._rib = router.ribs[vrf]
        self._redistributor = Redistributor()
        self._channels: dict[str, dict[Address, udp.Channel]] = {}  # by device, then source
        self._ties: dict[str, object] = {}  # what each device's channels were opened for
        self._subnets: dict[Prefix, str] = {}
        self._alarm = Alarm(self._tick)
        self._rib.watch(self._originate)

    def configure(self, config: Config, rip: RipConfig) -> None:
        self.config = rip
        self._redistributor = Redistributor.of(config, rip.redistribute.values())
        self.rip.set_timers(rip.timers, now())
        self.rip.changed.update(self.rip.learnt)
        self.review()
        self._originate({*self._rib.best, *self.rip.own, DEFAULT_ROUTE})

    def review(self) -> None:
        """Follow the interfaces."""
        interfaces = {
            each.device: each
            for each in self._router.interfaces.in_vrf(self._rib.vrf)
            if each.up and self._sources(each)
        }
        old, self._subnets = self._subnets, {}
        for device, interface in interfaces.items():
            covered = (make_prefix(*each) for each in interface.subnets if self._covers(each[0]))
            self._subnets.update(dict.fromkeys(covered, device))
        changed = old.keys() ^ self._subnets.keys()
        self.rip.changed.update(changed)
        self._originate(changed)
        for device in self.rip.links.keys() | interfaces.keys():
            found = interfaces.get(device)
            self._attach(device, found if found and not found.loopback else None)
        self._act()

    def close(self) -> list[asyncio.Task[None]]:
        """Returns the tasks that send the last updates."""
        self._rib.unwatch(self._originate)
        self.rip.stop(now())
        self._act()
        self._alarm.set(None)
        self._rib.replace("rip", {})
        return [channel.close() for each in self._channels.values() for channel in each.values()]

    def _covers(self, address: Address) -> bool:
        networks = self.config.networks
        return 0 in networks or address & netmask(classful_length(address)) in networks

    def _sources(self, interface: Interface) -> list[Address]:
        """Our address in each of its subnets that a `network` line covers, the primary first."""
        firsts: dict[Prefix, Address] = {}
        for each in filter(None, (interface.primary, *interface.subnets)):
            if self._covers(each.address):
                firsts.setdefault(make_prefix(*each), each.address)
        return list(firsts.values())

    def _attach(self, device: str, interface: Interface | None) -> None:
        index = interface.link.index if interface and interface.link else 0
        sources = self._sources(interface) if interface and index else []
        if self._ties.pop(device, None) != (index, sources):
            for channel in self._channels.pop(device, {}).values():
                channel.abort()
        if not (interface and sources):
            self.rip.set_link(device, None, now())
            return
        self._ties[device] = index, sources
        if device not in self._channels:
            self._channels[device] = {
                source: udp.Channel(
                    self._router,
                    f"RIP on {device}",
                    partial(self._open, device, index, source, source == sources[0]),
                    partial(self._heard, device),
                )
                for source in sources
            }
        self.rip.set_link(device, self._link(interface, *sources), now())

    def _link(self, interface: Interface, address: Address, *secondaries: Address) -> Link:
        config, device = self.config, interface.device
        own = interface.config.rip if interface.config else InterfaceRip()
        keys = None
        if own.key_chain:
            chain = self._router.config.key_chains[own.key_chain].keys
            secrets = {number: key.secret for number, key in chain.items() if key.secret}
            keys = Keys(secrets, own.authentication == "md5")
        subnets = tuple(make_prefix(*each) for each in interface.subnets)
        passive = config.passive[device].passive if device in config.passive else None
        return Link(
            address,
            subnets,
            config.passive_by_default if passive is None else passive,
            own.split_horizon,
            config.auto_summary,
            keys,
            tuple(filter(Link(address, subnets).holds, sorted(config.neighbors))),
            self._filter("in", device),
            self._filter("out", device),
            secondaries,
        )

    def _filter(self, way: str, device: str) -> _All | None:
        config, tests = self._router.config, []
        for lines in filter(
            None, map(self.config.distribute_lists.get, [(way, ""), (way, device)])
        ):
            if lines.access_list:
                tests.append(access_list_filter(config.access_lists[lines.access_list]))
            if lines.prefix_list:
                tests.append(prefix_list_filter(config.prefix_lists[lines.prefix_list]))
        return _All(tuple(tests)) if tests else None

    def _open(self, device: str, ifindex: int, address: Address, first: bool) -> socket.socket:
        """Only the link's first socket hears multicasts."""
        with contextlib.ExitStack() as on_failure:
            sock = self._router.plane.open_socket(self._rib.vrf, socket.SOCK_DGRAM, device=device)
            on_failure.callback(sock.close)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, NETWORK_CONTROL)
            sock.bind((format_address(0 if first else address), PORT))
            udp.join(sock, GROUP, address, ifindex)
            on_failure.pop_all()
        return sock

    def _heard(self, device: str, data: bytes, source: Address, port: int) -> None:
        try:
            self.rip.receive(device, source, port, data, now())
            self.complaints.pop(device, None)
        except RipError as error:
            complaint = f"ignored a packet from {format_address(source)}: {error}"
            if device not in self.complaints:
                log.warning("%s: %s", self._router.interfaces.name(device), complaint)
            self.complaints[device] = complaint
        self._act()

    def _tick(self) -> None:
        self.rip.tick(now())
        self._act()

    def _act(self) -> None:
        rip = self.rip
        changed, rip.changed, output, rip.output = rip.changed, set(), rip.output, []
        self._rib.update("rip", {prefix: self._route(prefix) for prefix in changed})
        for device, address, port, data, source in output:
            self._channels[device][source].send(data, address, port)
        self._alarm.set(rip.deadline)

    def _route(self, prefix: Prefix) -> Route | None:
        if device := self._subnets.get(prefix):  # so that `redistribute rip` takes it along
            return Route("rip", self.config.distance, hops=(Hop(device),))
        if not (learnt := self.rip.learnt.get(prefix)):
            return None
        paths = sorted(learnt.paths.items())[: self.config.maximum_paths]
        hops = tuple(Hop(device, path.next_hop) for (device, _), path in paths)
        return Route("rip", self.config.distance, learnt.metric, hops, tag=paths[0][1].tag)

    def _originate(self, prefixes: Collection[Prefix]) -> None:
        self.rip.originate({prefix: self._own(prefix) for prefix in prefixes}, now())
        self._alarm.set(self.rip.deadline)

    def _own(self, prefix: Prefix) -> Own | None:
        if prefix in self._subnets:
            return Own(1, link=self._subnets[prefix])
        if prefix == DEFAULT_ROUTE and self.config.default_information:
            return Own(1)
        if (taken := self._redistributor.take(self._rib, prefix)) is None:
            return None
        line, facts = taken
        assert facts.route
        metric = self._metric(line, facts, facts.route)
        link = facts.route.hops[0].device if facts.route.hops else None
        tag = facts.route.tag if facts.tag is None else facts.tag
        return None if metric is None else Own(max(metric, 1), tag, link)

    def _metric(self, line: Redistribution, facts: Facts, route: Route) -> int | None:
        """As on IOS, another protocol's route needs to be given one."""
        if facts.metric is not None:
            return facts.metric
        if line.transparent:
            return route.metric + 1
        return self.config.default_metric or (
            1 if line.protocol in ("connected", "static") else None
        )
