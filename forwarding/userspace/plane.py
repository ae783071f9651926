"""The kernel routes whatever needs no label; the rest is routed to the forwarder."""

import asyncio
import contextlib
import itertools
import logging
import os
import socket
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from forwarding import audit
from forwarding.base import LinuxPlane
from forwarding.forwarder.messages import Action, Exit, PortSettings, forward_action, lookup_action
from forwarding.host.filters import Filters
from forwarding.host.ledger import Ledger
from forwarding.links import Links
from forwarding.netlink import links
from forwarding.netlink.channel import Netlink, NetlinkError
from forwarding.netlink.routes import MAIN_TABLE, Path, Way, way_through, write_routes
from forwarding.netlink.tc import Redirect
from forwarding.plane import (
    GLOBAL,
    Entry,
    Forward,
    Link,
    NextHop,
    PlaneError,
    Rules,
    Traffic,
)
from forwarding.table import Table
from forwarding.userspace.links import TwinLinks, is_ethernet, make_twin
from forwarding.userspace.neighbours import Key, Neighbours
from forwarding.userspace.process import ForwarderProcess
from forwarding.userspace.stack import TUN_INDEX, TUN_MTU, TUN_NAME, Stack
from protocols.ip import Address, Prefix, make_prefix
from protocols.mpls.labels import Label

log = logging.getLogger("dataplane")

_RESTART_DELAY = 0.2
_NO_TRAFFIC = Traffic(0, 0)
# The TUN device's MTU says nothing of the path, so the router's own TCP sessions ask for
# segments that fit Ethernet under any usual stack.
_MODEST_MSS = 1400


def _to_forwarder(source: Address = 0) -> Way:
    return way_through([Path(TUN_INDEX)], source, _MODEST_MSS)


_TO_FORWARDER = _to_forwarder()


class UserspacePlane(LinuxPlane):
    name = "userspace"
    guards_labels = limits_initial_size = fragments_last_pop = True

    def __init__(self) -> None:
        super().__init__()
        self.stacks: dict[str, Stack] = {}
        self.ports: dict[str, PortSettings] = {}
        self.neighbours = Neighbours(self._home, self.neighbour_changed, self.neighbour_in_use)
        # Numbers are never used twice, so a late packet cannot reach another's table.
        self.table_ids: dict[str, int] = defaultdict(itertools.count(1).__next__, {GLOBAL: 0})
        self.next_hop_ids: dict[NextHop, int] = defaultdict(itertools.count(1).__next__)
        self._forwarder: ForwarderProcess | None = None
        self._restart: asyncio.TimerHandle | None = None

    @classmethod
    def probe(cls) -> None:
        need = "network namespaces"
        try:
            with contextlib.ExitStack() as stack:
                netlink = stack.enter_context(contextlib.closing(Netlink()))
                vrf = stack.enter_context(contextlib.closing(Stack.isolated()))
                need = "/dev/net/tun (modprobe tun; in a container, --device /dev/net/tun)"
                for descriptor in vrf.forwarder_ends():
                    os.close(descriptor)
                need = "veth and tc (modprobe -a veth sch_ingress cls_u32 act_mirred)"
                netlink.do(links.create_link("probe", "veth", ifindex=9))
                device = links.Device("probe", 9, 0, 0, b"", "veth", 0, True)
                Filters(netlink).bar(9, Redirect(make_twin(netlink, device, vrf)))
        except OSError as error:
            raise PlaneError(f"it needs {need}: {error.strerror}") from None

    def make_links(self, ledger: Ledger) -> Links:
        self.stacks[GLOBAL] = Stack(self.netlink)
        return TwinLinks(self.netlink, ledger, self.wake, self.stacks)

    async def clean_up(self) -> None:
        if self._restart:
            self._restart.cancel()
        if self._forwarder:
            self._forwarder.close()
        self.neighbours.close()

    async def stop(self) -> None:
        try:
            await super().stop()
        finally:
            while self.stacks:
                self.stacks.popitem()[1].close()

    def create_vrf(self, vrf: str) -> None:
        try:
            self.need_forwarder()
            self.stacks[vrf] = Stack.isolated()
            self._tell_table(vrf)
        except OSError as error:
            raise PlaneError(f"cannot make VRF {vrf}: {error.strerror}") from None

    def destroy_vrf(self, vrf: str) -> None:
        self._tell("remove_table", self.table_ids[vrf])
        stack = self.stacks.pop(vrf)
        self.neighbours.unfollow(stack)
        stack.close()

    def new_socket(self, vrf: str, kind: socket.SocketKind, protocol: int) -> socket.socket:
        return self.stacks[vrf].open_socket(kind, protocol)

    def route_follows(self, entry: Forward) -> bool:
        return entry.label is None  # with a label, it goes to the forwarder whatever its legs

    def label_follows(self, entry: Forward) -> bool:
        return False

    def write_routes(self, vrf: str, routes: Mapping[Prefix, Entry | None]) -> Mapping[Prefix, str]:
        ways, actions = self._divide(vrf, routes)
        if any(action is not None for action in actions.values()):
            self.need_forwarder()
        self._tell("set_routes", self.table_ids[vrf], actions)
        if vrf == GLOBAL:
            return self.write_ways(ways, MAIN_TABLE)
        return write_routes(self.stacks[vrf].netlink, ways)  # nobody else is in that namespace

    def _divide(
        self, vrf: str, routes: Mapping[Prefix, Entry | None]
    ) -> tuple[dict[Prefix, Way | None], dict[Prefix, Action | None]]:
        """What the kernel is to hold of the routes, and what the forwarder is."""
        ways: dict[Prefix, Way | None] = {}
        actions: dict[Prefix, Action | None] = {}
        known: dict[NextHop, tuple[Way, bool]] = {}
        for prefix, entry in routes.items():
            way: Way | None = _TO_FORWARDER
            diverted = True
            if entry is None:
                way, diverted = None, False
            elif type(entry) is Forward and entry.label is None:
                if entry.next_hop not in known:
                    known[entry.next_hop] = self._way(vrf, entry.next_hop)
                way, diverted = known[entry.next_hop]
            ways[prefix] = way
            actions[prefix] = self.action(entry) if entry and diverted else None
        return ways, actions

    def write_labels(self, labels: Mapping[Label, Entry | None]) -> Mapping[Label, str]:
        actions = {label: self.action(entry) if entry else None for label, entry in labels.items()}
        self._tell("set_labels", actions)
        return {}

    def set_rules(self, rules: Rules) -> None:
        super().set_rules(rules)
        self._tell("set_rules", *rules)

    def grant_labels(self, grants: Mapping[Label, str | None]) -> None:
        super().grant_labels(grants)
        for label, device in grants.items():
            self._tell("grant_label", label, device)

    def write_next_hops(self, next_hops: Collection[NextHop]) -> None:
        if self._forwarder:
            for next_hop in next_hops:
                self._tell("set_next_hop", self.next_hop_ids[next_hop], self.exits(next_hop))

    def forget_next_hops(self, next_hops: Collection[NextHop]) -> None:
        for next_hop in next_hops:
            if number := self.next_hop_ids.pop(next_hop, None):
                self._tell("set_next_hop", number, [])

    def link_mended(self, device: str, link: Link | None) -> None:
        if device == TUN_NAME and self.stacks[GLOBAL].has_tun:
            self._mend_tun()
        old, new = self.ports.get(device), self._port_settings(link) if link else None
        if new == old:
            return
        if new and new.mpls:
            self.need_forwarder()
        if old and (not new or (new.ifindex, new.table) != (old.ifindex, old.table)):
            del self.ports[device]
            self.neighbours.forget_link(old.ifindex)
            self._tell("remove_port", old.ifindex, old.name)
        if new:
            self.ports[device] = new
            self._tell("set_port", *new)

    def tun_made(self) -> None:
        """The global table's TUN device is new."""

    async def written(self) -> None:
        await self._ask("nothing")

    async def audit_host(self) -> list[str]:
        found: list[str] = []
        for vrf in list(self.fibs):
            if vrf in self.fibs:  # it may have gone while the forwarder answered
                found += await self._audit_routes(vrf)
        if self.stacks[GLOBAL].has_tun and not self._tun_is_sound():
            found.append(f"the device {TUN_NAME} is missing or altered")
        labels, next_hops = dict(await self._ask("labels")), dict(await self._ask("next hops"))
        if self._forwarder:
            exits = {number: self.exits(each) for each, number in self.next_hop_ids.items()}
            usable = {number: each for number, each in exits.items() if each}
            found += audit.differences("the forwarder's list of next hops", usable, next_hops)
            found += audit.differences(
                "the forwarder's label table", self.actions(self.tib), labels
            )
        return found

    async def _audit_routes(self, vrf: str) -> list[str]:
        ways, actions = self._divide(vrf, self.fibs[vrf].installed)
        if vrf == GLOBAL:
            found = list(self.audit_global_routes(ways))
        else:
            found = list(audit.routes_differ(vrf, ways, audit.our_routes(self.stacks[vrf].netlink)))
        wanted = {prefix: action for prefix, action in actions.items() if action is not None}
        rows = await self._ask(f"routes:{self.table_ids[vrf]}")
        held = {make_prefix(address, length): action for address, length, action in rows}
        return [*found, *audit.differences(f"the forwarder's table {vrf or 'main'}", wanted, held)]

    async def label_traffic(self) -> Mapping[Label, Traffic]:
        rows = await self._ask("traffic")
        traffic = dict.fromkeys(self.tib.installed, _NO_TRAFFIC)
        traffic.update({label: Traffic(*counts) for label, *counts in rows if label in traffic})
        return traffic

    async def drops(self) -> Mapping[str, int]:
        return Counter(dict(await self._ask("drops")))

    def action(self, entry: Entry) -> Action:
        if isinstance(entry, Forward):
            return forward_action(self.next_hop_ids[entry.next_hop], entry.label)
        return lookup_action(self.table_ids[entry.vrf])

    def actions(self, table: Table[Any]) -> dict[Any, Action]:
        return {key: self.action(entry) for key, entry in table.installed.items()}

    def exits(self, next_hop: NextHop) -> list[Exit]:
        return [(link.index, leg.gateway, leg.labels) for leg, link in self.usable_legs(next_hop)]

    def neighbour_changed(self, key: Key, mac: bytes | None) -> None:
        self._tell("set_neighbour", *key, mac)

    def neighbour_in_use(self, key: Key) -> bool:
        return False  # the forwarder asks again for those that it uses

    def need_forwarder(self) -> None:
        """A router with no VRF and no label never comes here."""
        if not self._forwarder:
            self._start_forwarder()
            self.rewrite(self.tib)

    def _start_forwarder(self) -> None:
        self._forwarder = ForwarderProcess(self.neighbours.resolve, self._forwarder_died)
        for vrf in self.stacks:
            self._tell_table(vrf)
        for port in self.ports.values():
            self._tell("set_port", *port)
        for key, mac in self.neighbours.known().items():
            self._tell("set_neighbour", *key, mac)
        self.write_next_hops(self.next_hops)
        self.grant_labels(dict(self.grants))
        self.set_rules(self.rules)

    def _tun_is_sound(self) -> bool:
        self.links.devices.catch_up()
        tun = self.links.devices.by_index.get(TUN_INDEX)
        return bool(tun and tun.flags & links.UP and tun.mtu == TUN_MTU and not tun.master)

    def _mend_tun(self) -> None:
        """Even one that looks sound may have been down, and lost the routes that lead to it."""
        if not self._tun_is_sound():
            log.warning("mending: the device %s was deleted or altered", TUN_NAME)
            if TUN_INDEX in self.links.devices.by_index:
                with contextlib.suppress(NetlinkError):  # it is being deleted, as we shall hear
                    self.stacks[GLOBAL].raise_tun()
            else:
                self.stacks[GLOBAL].drop_tun()
                self._tell("remove_table", self.table_ids[GLOBAL])
                self._tell_table(GLOBAL)
                self.tun_made()
        self.rewrite(self.fibs[GLOBAL])

    def _forwarder_died(self) -> None:
        self._restart = asyncio.get_running_loop().call_later(_RESTART_DELAY, self._replace)

    def _replace(self) -> None:
        self._start_forwarder()
        for table in self.tables():
            self.rewrite(table)

    def _tell(self, *message: Any) -> None:
        if self._forwarder:
            self._forwarder.tell(*message)

    def _tell_table(self, vrf: str) -> None:
        assert self._forwarder
        ends = self.stacks[vrf].forwarder_ends()
        self._forwarder.tell("add_table", self.table_ids[vrf], descriptors=ends)

    async def _ask(self, question: str) -> list[Any]:
        return await self._forwarder.ask(question) if self._forwarder else []

    def _home(self, ifindex: int) -> Stack | None:
        device = self.links.devices.by_index.get(ifindex)
        if device and device.name in self.ports and (link := self.reported.get(device.name)):
            return self.stacks.get(link.vrf)
        return None

    def _way(self, vrf: str, next_hop: NextHop) -> tuple[Way, bool]:
        """The kernel's route for an entry with no label, and whether it leads to the forwarder."""
        legs = self.usable_legs(next_hop)
        if not any(leg.labels or link.vrf != vrf for leg, link in legs):
            return way_through([self.path(vrf, link, leg.gateway) for leg, link in legs]), False
        # The router's own packets take the address of the link that they leave by.
        sources = [link.addresses[0] for _, link in legs if link.vrf == vrf and link.addresses]
        return _to_forwarder(sources[0].address if sources else 0), True

    def _port_settings(self, link: Link) -> PortSettings | None:
        device = self.links.devices.by_name[link.device]
        if not is_ethernet(device):
            return None
        spec = self.links.specs.get(link.device)
        mpls = bool(spec and spec.mpls and spec.vrf == link.vrf)
        table = self.table_ids[link.vrf]
        return PortSettings(link.index, link.device, device.mac, link.mtu, table, mpls)
