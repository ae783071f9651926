"""Linux does all the forwarding; this says what to."""

import asyncio
import contextlib
import logging
import shutil
import socket
import subprocess
from collections import defaultdict
from collections.abc import Container, Mapping
from pathlib import Path as FilePath

from forwarding import audit
from forwarding.base import LinuxPlane
from forwarding.ebpf.loader import load
from forwarding.ebpf.maps import Maps
from forwarding.host.ledger import Ledger
from forwarding.kernel import mpls
from forwarding.kernel.vrfs import FIRST_TABLE, VrfLinks
from forwarding.netlink import links
from forwarding.netlink.channel import Netlink, NetlinkError
from forwarding.netlink.links import LOOPBACK_INDEX, Device
from forwarding.netlink.routes import (
    MAIN_TABLE,
    THROW,
    LabelRoute,
    Path,
    Way,
    way_through,
    write_routes,
)
from forwarding.netlink.wire import PROTOCOL
from forwarding.plane import GLOBAL, Entry, Forward, Link, NextHop, PlaneError, Rules, Traffic
from protocols.ip import DEFAULT_ROUTE, Prefix
from protocols.mpls.labels import FIRST_LABEL, Label

log = logging.getLogger("dataplane")

_MODULES = ("mpls_router", "mpls_iptunnel", "mpls_gso", "vrf")
_PROGRAM, _ONLY_IP = "assist_kernel", 2  # as in switch.c
_OWN_ROOM = "size of the label table"  # in the ledger


class KernelPlane(LinuxPlane):
    name = "kernel"
    outlives_daemon = shares_tables = True
    links: VrfLinks

    def __init__(self) -> None:
        super().__init__()
        self._room = 0
        self._throws: dict[str, set[Prefix]] = defaultdict(set)  # routes into the global table
        self._maps: Maps | None = None
        self._has_bpf = True

    @classmethod
    def probe(cls) -> None:
        _load_modules()
        need = "label switching (mpls_router)"
        try:
            with contextlib.closing(Netlink()) as netlink:
                netlink.do(links.change_link(LOOPBACK_INDEX, on=links.UP))
                mpls.make_room(FIRST_LABEL)
                refused = [*mpls.write_labels(netlink, {FIRST_LABEL: [Path(1)]}).values()]
                if not refused:
                    need = "label push (mpls_iptunnel)"
                    way = way_through([Path(LOOPBACK_INDEX, 0, (FIRST_LABEL,))])
                    refused += write_routes(netlink, {DEFAULT_ROUTE: way}).values()
                if not refused:
                    need = "VRF devices (vrf)"
                    netlink.do(links.create_link("probe", "vrf", {"IFLA_VRF_TABLE": FIRST_TABLE}))
        except OSError as error:
            refused = [str(error.strerror)]
        if refused:
            raise PlaneError(
                f"Linux has no {need}: {refused[0]}. Install the kernel's extra modules, choose "
                "another data plane, or run under `netns-lab vm`"
            )

    def make_links(self, ledger: Ledger) -> VrfLinks:
        return VrfLinks(self.netlink, ledger, self.wake)

    def take_over(self) -> None:
        if not self.inheriting:
            super().take_over()
            self._sweep_labels()

    def sweep_inherited(self) -> None:
        super().sweep_inherited()
        self.links.delete_unclaimed()
        for vrf in self.links.tables:
            self.links.let_through(vrf, bool(self._throws[vrf]))
        self.sweep_labels()

    async def clean_up(self) -> None:
        self._sweep_labels()
        if (size := self.links.ledger.host.get(_OWN_ROOM)) is not None:
            mpls.shrink(self.netlink, size)
        if self._maps:
            self._maps.close()

    def set_rules(self, rules: Rules) -> None:
        super().set_rules(rules)
        self.links.guards.hold_host({"mpls/ip_ttl_propagate": int(rules.propagate_ttl)})

    def create_vrf(self, vrf: str) -> None:
        try:
            self.links.create_vrf(vrf)
        except NetlinkError as error:
            raise PlaneError(f"cannot make VRF {vrf}: {error.strerror}") from None

    def destroy_vrf(self, vrf: str) -> None:
        self.links.destroy_vrf(vrf)

    def vrf_of_table(self, table: int) -> str | None:
        tables = {GLOBAL: MAIN_TABLE, **self.links.tables}
        return next((vrf for vrf, each in tables.items() if each == table), None)

    def new_socket(self, vrf: str, kind: socket.SocketKind, protocol: int) -> socket.socket:
        sock = socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK, protocol)
        sock.setblocking(False)
        if vrf != GLOBAL:
            try:
                device = self.links.vrf_device(vrf)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
            except OSError:
                sock.close()
                raise
        return sock

    def write_routes(self, vrf: str, routes: Mapping[Prefix, Entry | None]) -> Mapping[Prefix, str]:
        if vrf != GLOBAL:
            throws = self._throws[vrf]
            throws.difference_update(routes)
            throws.update(prefix for prefix, entry in routes.items() if entry == (GLOBAL,))
            self.links.let_through(vrf, bool(throws))
        return self.write_ways(self._ways(vrf, routes), self.links.tables.get(vrf, MAIN_TABLE))

    def disown_link(self, device: Device) -> None:
        """Its routes go when it changes VRF, but Linux keeps its labels."""
        held = mpls.our_labels(self.netlink).items()
        over_it = [label for label, paths in held if device.ifindex in (x.ifindex for x in paths)]
        mpls.write_labels(self.netlink, dict.fromkeys(over_it, ()))

    def write_labels(self, labels: Mapping[Label, Entry | None]) -> Mapping[Label, str]:
        self._make_room(max(labels))
        exits = {label: self._exits(entry) if entry else () for label, entry in labels.items()}
        if self._maps:
            pops = {
                label: int(any(not way.labels for way in ways)) for label, ways in exits.items()
            }
            pops.update((label, _ONLY_IP) for label, entry in labels.items() if entry == (GLOBAL,))
            self._maps.set_labels({k: pops[k] if entry else None for k, entry in labels.items()})
        return mpls.write_labels(self.netlink, exits)

    def link_mended(self, device: str, link: Link | None) -> None:
        spec, found = self.links.specs.get(device), self.links.devices.by_name.get(device)
        if link and spec and spec.mpls:
            self._make_room(FIRST_LABEL)
            self._assist_on(link.index)
        elif link:
            self.links.filters.stop_program(link.index)
        elif found and (vrf := self.vrf_of_table(found.ifindex)) and found.flags & links.UP:
            # A VRF's device that was down has lost the routes and labels that lead into it.
            self._rewrite_lookups(vrf)

    def label_touched(self, route: LabelRoute, added: bool) -> None:
        if self.inheriting:
            return
        if route.label in self.tib.installed:
            self.tib.lost.add(route.label)
            self.schedule(self.tib)
        elif added and route.protocol == PROTOCOL:
            mpls.write_labels(self.netlink, {route.label: ()})
        else:
            return
        if added or self.are_up(route.paths):
            self.warn_of_meddling(f"label {route.label}", added)

    def sweep_labels(self) -> None:
        self._sweep_labels(spared=self.tib.installed)

    async def audit_host(self) -> list[str]:
        exits = {label: tuple(self._exits(entry)) for label, entry in self.tib.installed.items()}
        wanted = {label: paths for label, paths in exits.items() if paths}
        held = mpls.our_labels(self.netlink)
        found = list(audit.differences("the kernel's label table", wanted, held))
        tables = audit.our_routes(self.netlink)
        for vrf, table in self.links.tables.items():
            ways = self._ways(vrf, self.fibs[vrf].installed)
            found += audit.routes_differ(vrf, ways, tables, table)
        found += self.audit_global_routes(self._ways(GLOBAL, self.fibs[GLOBAL].installed))
        return found

    async def label_traffic(self) -> Mapping[Label, Traffic]:
        traffic = dict.fromkeys(self.tib.installed, Traffic(0, 0)) if self._has_bpf else {}
        for part in self._maps.traffic() if self._maps else ():
            traffic.update(item for item in part.items() if item[0] in traffic)
            await asyncio.sleep(0)
        return traffic

    async def drops(self) -> Mapping[str, int]:
        return mpls.drops(self.netlink)

    def _rewrite_lookups(self, vrf: str) -> None:
        for table in self.tables():
            table.lost.update(key for key, entry in table.installed.items() if entry == (vrf,))
            if table.lost:
                self.schedule(table)

    def _ways(self, vrf: str, routes: Mapping[Prefix, Entry | None]) -> dict[Prefix, Way | None]:
        ways: dict[Entry | None, Way | None] = {None: None}
        for entry in routes.values():
            if entry and entry not in ways:
                ways[entry] = self._way(vrf, entry)
        return {prefix: ways[entry] for prefix, entry in routes.items()}

    def _way(self, vrf: str, entry: Entry) -> Way:
        if not isinstance(entry, Forward):
            if entry.vrf == GLOBAL:  # past the VRF's guard, and on to the main table
                return Way(THROW)
            return way_through(self._into(entry.vrf))
        legs = self._legs(entry.next_hop, entry.label)
        return way_through([self.path(vrf, *leg) for leg in legs])

    def _exits(self, entry: Entry) -> list[Path]:
        if not isinstance(entry, Forward):
            return self._into(entry.vrf)
        return [
            way
            for link, gateway, labels in self._legs(entry.next_hop, entry.label)
            for way in ([Path(link.index, gateway, labels)] if gateway else self._into(link.vrf))
        ]

    def _into(self, vrf: str) -> list[Path]:
        """The device that takes a packet in again. A VRF that is gone has none."""
        device = LOOPBACK_INDEX if vrf == GLOBAL else self.links.tables.get(vrf)
        return [Path(device)] if device else []

    def _legs(
        self, next_hop: NextHop, label: Label | None
    ) -> list[tuple[Link, int, tuple[Label, ...]]]:
        inner = () if label is None else (label,)
        return [(link, leg.gateway, leg.labels + inner) for leg, link in self.usable_legs(next_hop)]

    def _make_room(self, label: Label) -> None:
        if label >= self._room:
            self.links.ledger.host.keep(_OWN_ROOM, mpls.room())
            self._room = mpls.make_room(label)
            self.links.use_loopback()

    def _sweep_labels(self, spared: Container[Label] = ()) -> None:
        found = (label for label in mpls.our_labels(self.netlink) if label not in spared)
        mpls.write_labels(self.netlink, dict.fromkeys(found, ()))

    def _assist_on(self, ifindex: int) -> None:
        """A tc program counts by label, and passes a popped label's TTL on."""
        if not self._has_bpf:
            return
        try:
            if not self._maps:
                self._maps = Maps(load(only=_PROGRAM))
                self.rewrite(self.tib)
            self.links.filters.run(ifindex, self._maps.programs[_PROGRAM], _PROGRAM)
        except (OSError, PlaneError) as error:
            self.links.devices.catch_up()
            if ifindex in self.links.devices.by_index:
                self._has_bpf = False
                log.warning(
                    "without BPF, labels have no counters and a pop keeps no TTL: %s", error
                )


def _load_modules() -> None:
    missing = [name for name in _MODULES if not FilePath("/sys/module", name).exists()]
    if missing and FilePath("/proc/modules").exists() and (modprobe := shutil.which("modprobe")):
        subprocess.run([modprobe, "-qa", *missing], check=False, capture_output=True)
