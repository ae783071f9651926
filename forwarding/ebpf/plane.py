"""Gives the tc program a copy of all that the `userspace` plane knows."""

import asyncio
import contextlib
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping

from forwarding.audit import differences
from forwarding.ebpf import bpf
from forwarding.ebpf.cutting import Cutter, SuperPackets
from forwarding.ebpf.loader import load
from forwarding.ebpf.maps import UNUSUAL, Maps
from forwarding.forwarder.messages import Action, PortSettings, forward_action
from forwarding.host.filters import Filters
from forwarding.host.ledger import Ledger
from forwarding.links import Links
from forwarding.netlink import links, tc
from forwarding.netlink.channel import Netlink, NetlinkError
from forwarding.plane import GLOBAL, Entry, Link, NextHop, PlaneError, Rules, Traffic
from forwarding.userspace.neighbours import Key
from forwarding.userspace.plane import UserspacePlane
from forwarding.userspace.stack import TUN_INDEX
from protocols.ip import Prefix, make_prefix, netmask
from protocols.mpls.labels import Label

_ON_LINK = 1 << 31  # plus a device's index: the number of the next hop to its own subnets
_LIMITS_INTERVAL = 0.5


class EbpfPlane(UserspacePlane):
    name = "ebpf"
    outlives_daemon = True

    def __init__(self) -> None:
        super().__init__()
        self._maps: Maps | None = None
        self._vrf_links: dict[str, dict[str, Link]] = defaultdict(dict)
        self._cutter: Cutter | None = None
        self._limits_check: asyncio.TimerHandle | None = None
        self._super_packets: dict[int, SuperPackets] = {}  # by the index of each port with MPLS
        self._homes: dict[str, str] = {}
        self._connected: dict[str, dict[Prefix, Action]] = defaultdict(dict)

    @classmethod
    def probe(cls) -> None:
        super().probe()
        try:
            with (
                contextlib.closing(Maps(load(most_entries=1))) as maps,
                contextlib.closing(Netlink()) as netlink,
            ):
                maps.probe()
                netlink.do(links.create_link("program", "veth", ifindex=99))
                Filters(netlink).run(99, maps.programs["from_core"], "probe")
        except OSError as error:
            raise PlaneError(
                "it needs Linux 5.13 or later, leave to call bpf(), and tc's BPF classifier "
                f"(modprobe cls_bpf): {error.strerror}"
            ) from None

    def make_links(self, ledger: Ledger) -> Links:
        self._cutter = Cutter(self.netlink, ledger)
        return super().make_links(ledger)

    async def clean_up(self) -> None:
        await super().clean_up()
        if self._limits_check:
            self._limits_check.cancel()
        if self._cutter:
            self._cutter.give_all_back()

    async def stop(self) -> None:
        try:
            await super().stop()
        finally:
            if self._maps:
                self._maps.close()
                self._maps = None

    def need_forwarder(self) -> None:
        if self._maps:
            return
        self._maps = Maps(load())
        super().need_forwarder()
        self._maps.set_routes(self.table_ids[GLOBAL], self.actions(self.fibs[GLOBAL]))
        self.tun_made()
        for port in self.ports.values():
            self._add_port(port)
        self._check_limits()

    def sweep_inherited(self) -> None:
        super().sweep_inherited()
        for port in self.ports.values():
            self._write_port(port)

    def tun_made(self) -> None:
        self._run(TUN_INDEX, "from_kernel", tc.EGRESS)

    def disown_link(self, device: links.Device) -> None:
        inherited = {each for found in self.links.filters.inherited.values() for each in found}
        for program in (each for each in inherited if type(each) is tc.Program):
            with contextlib.suppress(FileNotFoundError):  # it has just been stopped
                bpf.forget_port(program.number, device.ifindex)

    def set_rules(self, rules: Rules) -> None:
        super().set_rules(rules)
        if self._maps:
            self._maps.set_rules(rules)

    def destroy_vrf(self, vrf: str) -> None:
        self._vrf_links[vrf].clear()
        self._write_connected(vrf)
        super().destroy_vrf(vrf)

    def write_routes(self, vrf: str, routes: Mapping[Prefix, Entry | None]) -> Mapping[Prefix, str]:
        refused = super().write_routes(vrf, routes)
        if not self._maps:
            return refused
        connected = self._connected[vrf]
        actions = {
            prefix: self.action(entry) if entry and prefix not in refused else None
            for prefix, entry in routes.items()
            if prefix not in connected
        }
        return {**refused, **self._maps.set_routes(self.table_ids[vrf], actions)}

    def write_labels(self, labels: Mapping[Label, Entry | None]) -> Mapping[Label, str]:
        if self._maps:
            self._maps.set_labels({k: self.action(v) if v else None for k, v in labels.items()})
        return super().write_labels(labels)

    def write_next_hops(self, next_hops: Collection[NextHop]) -> None:
        if self._maps:
            for next_hop in next_hops:
                self._maps.set_next_hop(self.next_hop_ids[next_hop], self.exits(next_hop))
        super().write_next_hops(next_hops)

    def forget_next_hops(self, next_hops: Collection[NextHop]) -> None:
        if self._maps:
            for next_hop in next_hops:
                self._maps.set_next_hop(self.next_hop_ids[next_hop], [])
        super().forget_next_hops(next_hops)

    def link_mended(self, device: str, link: Link | None) -> None:
        # The program must know a VRF's own addresses before it sees that VRF's packets.
        if old_home := self._homes.pop(device, None):
            self._vrf_links[old_home].pop(device, None)
        if link and link.vrf != GLOBAL:
            self._homes[device] = link.vrf
            self._vrf_links[link.vrf][device] = link
            # The kernel resolves unlabelled packets' neighbours without the forwarder's asking.
            self.neighbours.follow(self.stacks[link.vrf])
        for vrf in {old_home, self._homes.get(device)}:
            if vrf and vrf in self.fibs:
                self._write_connected(vrf)
        old = self.ports.get(device)
        super().link_mended(device, link)
        new = self.ports.get(device)
        if old and (not new or new.ifindex != old.ifindex):
            self._remove_port(old)
        if new and new != old:
            self._add_port(new)
        elif new:
            self._write_port(new)

    def neighbour_changed(self, key: Key, mac: bytes | None) -> None:
        if self._maps:
            self._maps.set_neighbour(*key, mac)
        super().neighbour_changed(key, mac)

    def neighbour_in_use(self, key: Key) -> bool:
        return bool(self._maps and self._maps.neighbour_was_used(*key))

    async def audit_host(self) -> list[str]:
        found = await super().audit_host()
        return [*found, *self._audit_maps(self._maps)] if self._maps else found

    async def label_traffic(self) -> Mapping[Label, Traffic]:
        traffic = dict(await super().label_traffic())
        for part in self._maps.traffic() if self._maps else ():
            for label, fast in part.items():
                if slow := traffic.get(label):
                    traffic[label] = Traffic(slow.packets + fast.packets, slow.octets + fast.octets)
            await asyncio.sleep(0)
        return traffic

    async def drops(self) -> Mapping[str, int]:
        failures = Counter(send_failed=self._maps.failures() if self._maps else 0)
        return Counter(await super().drops()) + failures

    def _audit_maps(self, maps: Maps) -> Iterator[str]:
        yield from maps.audit_rules(self.rules)
        ports = {
            port: self._super_packets.get(port.ifindex, SuperPackets.NONE)
            for port in self.ports.values()
        }
        yield from maps.audit_ports(ports)
        exits = {self.next_hop_ids[each]: self.exits(each) for each in self.next_hops}
        exits |= {_ON_LINK + port.ifindex: [(port.ifindex, 0, ())] for port in ports}
        yield from maps.audit_next_hops(exits)
        yield from maps.audit_neighbours(self.neighbours.known())
        yield from differences("the BPF label map", self.actions(self.tib), maps.labels())
        tables = maps.routes()
        for vrf, fib in self.fibs.items():
            wanted = self.actions(fib) | self._connected[vrf]
            held = tables.pop(self.table_ids[vrf], {})
            yield from differences(f"the BPF route map of {vrf or 'main'}", wanted, held)
        for held in tables.values():
            yield from differences("the BPF route map, outside every VRF,", {}, held)
        assert self._cutter
        for port, super_packets in ports.items():
            relied_on = super_packets in (SuperPackets.COUNTED, SuperPackets.CUT)
            if relied_on and not self._cutter.is_cutting(port.ifindex):
                yield f"{port.name} has the wrong GSO limits"

    def _must_cut(self, device: links.Device) -> bool:
        return not (self.whole_super_packets and device.kind == "veth")

    def _check_limits(self) -> None:
        loop = asyncio.get_running_loop()
        self._limits_check = loop.call_later(_LIMITS_INTERVAL, self._check_limits)
        for port in self.ports.values():
            if port.mpls:
                self._write_port(port)

    def _write_port(self, port: PortSettings) -> None:
        """The program counts on a device's low limits only while it has them."""
        device = self.links.devices.by_index.get(port.ifindex)
        if not (self._maps and self._cutter and device) or device.name != port.name:
            return  # it has gone or has another name, as we shall soon be told
        self._super_packets.pop(port.ifindex, None)
        if port.mpls and self._must_cut(device):
            self._super_packets[port.ifindex] = self._cutter.cut(device)
        elif port.mpls:
            self._super_packets[port.ifindex] = SuperPackets.WHOLE
        now = self._super_packets.get(port.ifindex)
        self._maps.set_port(port, now or SuperPackets.NONE)
        # A killed daemon's program counts on them until we take charge.
        if now in (None, SuperPackets.WHOLE) and not self.inheriting:
            self._cutter.give_back(port.ifindex)

    def _run(self, ifindex: int, program: str, hook: int = tc.INGRESS) -> None:
        assert self._maps
        try:
            self.links.filters.run(ifindex, self._maps.programs[program], program, hook)
        except NetlinkError:
            self.links.devices.catch_up()
            if ifindex in self.links.devices.by_index:
                raise

    def _add_port(self, port: PortSettings) -> None:
        if not self._maps:
            return
        self._write_port(port)
        self._maps.set_next_hop(_ON_LINK + port.ifindex, [(port.ifindex, 0, ())])
        if port.table != self.table_ids[GLOBAL]:
            self._run(port.ifindex, "from_customer")
        elif port.mpls:
            self._run(port.ifindex, "from_core")
        else:
            self.links.filters.stop_program(port.ifindex)

    def _remove_port(self, port: PortSettings) -> None:
        if self._maps and all(other.ifindex != port.ifindex for other in self.ports.values()):
            self._maps.remove_port(port.ifindex)
            self._maps.set_next_hop(_ON_LINK + port.ifindex, [])
            if self._cutter and self._super_packets.pop(port.ifindex, None) is not None:
                self._cutter.give_back(port.ifindex)

    def _write_connected(self, vrf: str) -> None:
        """The routes that a VRF's kernel makes by itself, which beat ours to the same prefix."""
        assert self._maps
        old = self._connected[vrf]
        new = self._connected[vrf] = _connected(self._vrf_links[vrf].values())
        changes: dict[Prefix, Action | None] = dict(new.items() - old.items())
        for prefix in old.keys() - new.keys():
            entry = self.fibs[vrf].installed.get(prefix)
            changes[prefix] = self.action(entry) if entry else None
        if refused := self._maps.set_routes(self.table_ids[vrf], changes):
            raise PlaneError(f"cannot write the subnets of VRF {vrf}: {refused.popitem()[1]}")


def _connected(vrf_links: Collection[Link]) -> dict[Prefix, Action]:
    subnets: dict[Prefix, Action] = {}
    own: dict[Prefix, Action] = {}
    for link in vrf_links:
        for address, length in link.addresses:
            own[make_prefix(address, 32)] = UNUSUAL
            if link.up:
                on_link = forward_action(_ON_LINK + link.index, None)
                subnets.setdefault(make_prefix(address, length), on_link)
            if link.up and length < 31:
                own[make_prefix(address | ~netmask(length), 32)] = UNUSUAL  # broadcast
    return subnets | own
