"""What every plane does alike: follow the host, and mend the difference in batches.

A plane supplies its `Links` and the abstract methods here. They run one at a time and never
await, so each sees the host as the last one left it.
"""

import asyncio
import logging
import socket
import time
from abc import abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

from forwarding import audit
from forwarding.audit import differences
from forwarding.burst import Burst
from forwarding.host.ledger import Ledger
from forwarding.host.management import ASIDE_TABLE, Management
from forwarding.links import Links
from forwarding.netlink.channel import Netlink
from forwarding.netlink.links import Device
from forwarding.netlink.route_monitor import Listener, RouteMonitor
from forwarding.netlink.routes import MAIN_TABLE, LabelRoute, Path, Route, Way, delete_routes
from forwarding.netlink.wire import PROTOCOL
from forwarding.plane import (
    GLOBAL,
    DataPlane,
    Entry,
    Forward,
    HostObserver,
    KernelRoute,
    Leg,
    Link,
    LinkSpec,
    NextHop,
    Rules,
)
from forwarding.slowpath import SlowPath
from forwarding.table import Key, Table, count_next_hops
from protocols.ip import Address, Prefix, format_prefix
from protocols.mpls.labels import Label
from protocols.mpls.stack import StackEntry

log = logging.getLogger("dataplane")

_BATCH = 512
_SLICE = 0.01  # seconds of work between turns of the loop
_PROTOCOL_NAMES = {
    3: "boot", 4: "static", 9: "ra", 11: "zebra", 12: "bird", 16: "dhcp", 42: "babel",
    186: "bgp", 187: "isis", 188: "ospf", 189: "rip", 192: "eigrp", 196: "static",
}  # fmt: skip


class LinuxPlane(DataPlane):
    netlink: Netlink
    links: Links
    shares_tables = False  # with the last daemon, so that nothing can be written while inheriting
    fragments_last_pop = False  # it deals with a packet that is too big as its last label goes

    def __init__(self) -> None:
        self.reported: dict[str, Link] = {}  # the links, as the observer knows them
        self.fibs: dict[str, Table[Prefix]] = {GLOBAL: self._new_fib(GLOBAL)}
        self.tib = Table[Label](self.write_labels, self.label_follows)
        self.next_hops: Counter[NextHop] = Counter()  # how many installed entries use each
        self.rules = Rules()
        self._slow_path: SlowPath | None = None
        self.grants: dict[Label, str] = {}
        self._due: dict[Table[Any], None] = {}
        self._moved: set[NextHop] = set()
        self._foreign_due: set[Prefix] = set()
        self._meddling = Burst()
        self._waiters: list[asyncio.Future[None]] = []
        self._work = asyncio.Event()
        self._worker: asyncio.Task[None] | None = None
        self._slice_end = 0.0

    # What a plane supplies.

    @classmethod
    @abstractmethod
    def probe(cls) -> None:
        """Try each operation, in a namespace made for that. Raises PlaneError."""

    @abstractmethod
    def make_links(self, ledger: Ledger) -> Links:
        """`SomeLinks(self.netlink, ledger, self.wake)`."""

    @abstractmethod
    def new_socket(self, vrf: str, kind: socket.SocketKind, protocol: int) -> socket.socket:
        """A non-blocking one in that VRF."""

    @abstractmethod
    def create_vrf(self, vrf: str) -> None: ...

    @abstractmethod
    def destroy_vrf(self, vrf: str) -> None:
        """Its routes have been removed and its links have left."""

    @abstractmethod
    def write_routes(self, vrf: str, routes: Mapping[Prefix, Entry | None]) -> Mapping[Prefix, str]:
        """Write a batch, with `usable_legs`, and return the refusals.

        `self.fibs[vrf].installed` still holds what the batch replaces.
        """

    @abstractmethod
    def write_labels(self, labels: Mapping[Label, Entry | None]) -> Mapping[Label, str]: ...

    @abstractmethod
    async def audit_host(self) -> list[str]:
        """Where the host differs from what is `installed`."""

    # What a plane may refine.

    def route_follows(self, entry: Forward) -> bool:
        """Whether the route must be written again when its next hop moves."""
        return True

    def label_follows(self, entry: Forward) -> bool:
        return True

    def write_next_hops(self, next_hops: Collection[NextHop]) -> None:
        """They are about to be used for the first time, or their usable legs may have changed."""

    def forget_next_hops(self, next_hops: Collection[NextHop]) -> None:
        """No entry uses them any more."""

    def link_mended(self, device: str, link: Link | None) -> None:
        """The device or its spec changed. Called before the observer hears of it."""

    def disown_link(self, device: Device) -> None:
        """While inheriting: what the killed daemon left must no longer lead to it, or from it."""

    def label_touched(self, route: LabelRoute, added: bool) -> None:
        """Someone added or deleted an entry in the kernel's label table."""

    def sweep_labels(self) -> None:
        """Delete the kernel's labels that bear our mark and are not installed."""

    def vrf_of_table(self, table: int) -> str | None:
        """Whose routes a kernel table in the router's namespace holds."""
        return GLOBAL if table == MAIN_TABLE else None

    def take_over(self) -> None:
        """Deal with what a killed daemon left, but for its IPv4 routes, and prepare the host."""
        self.links.sweep()

    def sweep_inherited(self) -> None:
        """Remove what `take_over` spared while inheriting, and what is still not wanted."""
        self.links.end_inheritance()

    async def written(self) -> None:
        """Wait for writes that are carried out elsewhere."""

    async def clean_up(self) -> None:
        """Remove what the plane made, but for its IPv4 routes and what `Links` undoes."""

    # The interface.

    async def start(
        self, observer: HostObserver, inherit: bool = False, expected: Sequence[LinkSpec] = ()
    ) -> None:
        self._observer = observer
        self.netlink = Netlink()
        self.links = self.make_links(Ledger.of_namespace())
        self.links.leaving = lambda device: self.disown_link(device) if self.inheriting else None
        listener = Listener(
            self._foreign_changed, self._route_touched, self.label_touched, self._caught_up
        )
        self._routes = RouteMonitor(self.netlink, listener)
        self._management = Management(self.netlink, self.links, self._routes)
        self.inheriting = inherit and self.outlives_daemon and bool(await self._routes.read())
        self.links.start(expected, self.inheriting)
        self.take_over()
        self._worker = asyncio.create_task(self._reconcile())
        if not self.inheriting:
            await self._sweep_routes()
            self._write_aside()
        await self.settle()

    async def take_charge(self) -> None:
        self.inheriting = False
        await self.settle()
        self.sweep_inherited()
        await self._sweep_routes(spare_installed=True)
        self._write_aside()

    async def stop(self) -> None:
        if not (worker := self._worker):
            return
        self._worker = None
        worker.cancel()
        await asyncio.wait([worker])
        try:
            self.links.filters.clear_programs()
            await self._sweep_routes()
            await self.clean_up()
            self.links.give_back()
        finally:
            if self._slow_path:
                self._slow_path.close()
            self._routes.close()
            self.links.close()
            self.netlink.close()
            _release(self._waiters)

    async def settle(self) -> None:
        if self._worker:
            waiter = asyncio.get_running_loop().create_future()
            self._waiters.append(waiter)
            self.wake()
            await waiter
            await self.written()

    def set_rules(self, rules: Rules) -> None:
        self.rules = rules

    def send_labelled(self, leg: Leg, entries: Sequence[StackEntry], packet: bytes) -> None:
        if self._slow_path:
            self._slow_path.send(leg, entries, packet)

    def add_vrf(self, vrf: str) -> None:
        if vrf not in self.fibs:
            self.create_vrf(vrf)
            self.links.guards.put_walls_first()
            self.fibs[vrf] = self._new_fib(vrf)
            self.links.vrfs.add(vrf)
            for name in self._members(vrf):
                self.links.touch(name)

    def remove_vrf(self, vrf: str) -> None:
        fib = self.fibs[vrf]
        fib.closed = True
        for batch in _batches(dict.fromkeys(fib.installed)):
            self._write(fib, batch)
        for name in self._members(vrf):
            self.links.specify(name, None)
        for name in [name for name, claim in self.links.claims.items() if claim.vrf == vrf]:
            self.links.mend(name)
            self.links.touch(name)
        self.links.vrfs.remove(vrf)
        self.destroy_vrf(vrf)
        del self.fibs[vrf]

    def set_link(self, spec: LinkSpec) -> None:
        self.links.specify(spec.device, spec)

    def release_link(self, device: str) -> None:
        self.links.specify(device, None)

    def open_socket(
        self, vrf: str, kind: socket.SocketKind, protocol: int = 0, device: str | None = None
    ) -> socket.socket:
        sock = self.new_socket(vrf, kind, protocol)
        try:
            if device:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
            if vrf == GLOBAL:
                self._management.adopt(sock)
        except OSError:
            sock.close()
            raise
        return sock

    def set_routes(self, vrf: str, routes: Mapping[Prefix, Entry | None]) -> None:
        self.fibs[vrf].pending.update(routes)
        self.schedule(self.fibs[vrf])

    def set_labels(self, labels: Mapping[Label, Entry | None]) -> None:
        self.tib.pending.update(labels)
        self.schedule(self.tib)

    def grant_labels(self, grants: Mapping[Label, str | None]) -> None:
        for label, device in grants.items():
            if device:
                self.grants[label] = device
            else:
                self.grants.pop(label, None)

    def repoint(self, next_hop: NextHop, legs: tuple[Leg, ...]) -> None:
        next_hop.legs = legs
        if next_hop in self.next_hops:
            self._moved.add(next_hop)
            self.wake()

    def route_error(self, vrf: str, prefix: Prefix) -> str | None:
        return self.fibs[vrf].errors.get(prefix) if vrf in self.fibs else None

    def label_error(self, label: Label) -> str | None:
        return self.tib.errors.get(label)

    async def audit(
        self, fibs: Mapping[str, Mapping[Prefix, Entry]], tib: Mapping[Label, Entry]
    ) -> list[str]:
        await self.settle()
        found = list(differences("the label table", tib, self.tib.installed))
        for vrf in fibs.keys() | self.fibs.keys():
            installed = self.fibs[vrf].installed if vrf in self.fibs else {}
            found += differences(f"the FIB of {vrf or 'main'}", fibs.get(vrf, {}), installed)
        return found + await self.audit_host() + self.links.audit()

    # For the planes' use.

    def usable_legs(self, next_hop: NextHop) -> list[tuple[Leg, Link]]:
        """Those whose links are up. The rest return by themselves when their links do."""
        found = ((leg, self.reported.get(leg.device)) for leg in next_hop.legs)
        return [(leg, link) for leg, link in found if link and link.up]

    def path(self, vrf: str, link: Link, gateway: Address, labels: tuple[Label, ...] = ()) -> Path:
        """For a route in that VRF, whose table may have no subnet that holds the gateway."""
        off_subnet = link.vrf != vrf or not link.has_neighbour(gateway)
        return Path(link.index, gateway, labels, bool(gateway) and off_subnet)

    def write_ways(self, ways: Mapping[Prefix, Way | None], table: int) -> Mapping[Prefix, str]:
        """Write to a table in the router's namespace, where other programs have routes too."""
        return (
            self._management.write(ways) if table == MAIN_TABLE else self._routes.write(ways, table)
        )

    def audit_global_routes(self, ways: Mapping[Prefix, Way | None]) -> Iterator[str]:
        tables, aside = audit.our_routes(self.netlink), self._management.aside()
        yield from audit.routes_differ(GLOBAL, self._management.for_main_table(ways), tables)
        yield from audit.routes_differ(str(ASIDE_TABLE), aside, tables, ASIDE_TABLE)

    def are_up(self, paths: Sequence[Path]) -> bool:
        """If not, it was the kernel that deleted a route over them."""
        self.links.devices.catch_up()
        devices = [self.links.devices.by_index.get(path.ifindex) for path in paths]
        return all(device and device.up for device in devices)

    def warn_of_meddling(self, what: str, added: bool) -> None:
        if self._meddling.begins():
            deed = "wrote" if added else "deleted"
            log.warning("another program %s %s; mending our routes and labels", deed, what)

    def tables(self) -> list[Table[Any]]:
        return [*self.fibs.values(), self.tib]

    def wake(self) -> None:
        self._work.set()

    def schedule(self, table: Table[Any]) -> None:
        self._due[table] = None
        self.wake()

    def rewrite(self, table: Table[Any]) -> None:
        """The host has lost the table."""
        table.lost.update(table.installed)
        self.schedule(table)

    # Reconciling.

    def _new_fib(self, vrf: str) -> Table[Prefix]:
        return Table(partial(self.write_routes, vrf), self.route_follows)

    def _members(self, vrf: str) -> list[str]:
        return [name for name, spec in self.links.specs.items() if spec.vrf == vrf]

    async def _reconcile(self) -> None:
        while True:
            await self._work.wait()
            self._work.clear()
            self._slice_end = time.monotonic() + _SLICE
            waiters, self._waiters = self._waiters, []
            try:
                await self._round()
            except Exception:
                log.exception("cannot write to the data plane")
                self.wake()
                await asyncio.sleep(1)
            finally:
                _release(waiters)

    async def _round(self) -> None:
        self.links.devices.catch_up()
        while self.links.due:
            await self._attend()
        await self._attend()
        self._report_foreign()
        for table in [] if self.inheriting and self.shares_tables else list(self._due):
            del self._due[table]
            await self._write_table(table)

    async def _write_table(self, table: Table[Any]) -> None:
        work = table.take_work()
        try:
            for batch in _batches(work):
                if not table.closed:
                    self._write(table, batch)
                    await self._attend()
        except Exception:
            table.pending = work | table.pending
            table.lost.update(work)  # writing twice does no harm
            self.schedule(table)
            raise

    async def _attend(self) -> None:
        """Let the loop run, then see to failures, which must not queue behind a large table."""
        if time.monotonic() > self._slice_end:
            await asyncio.sleep(0)
            self._slice_end = time.monotonic() + _SLICE
        if self.links.due:
            self._mend_links()
        if self._moved:
            moved, self._moved = {each for each in self._moved if each in self.next_hops}, set()
            self.write_next_hops(moved)
            for table in self.tables():
                if table.next_hops_moved(moved):
                    self.schedule(table)

    def _mend_links(self) -> None:
        mended: set[str] = set()
        while self.links.due and not (mended and time.monotonic() > self._slice_end):
            name = next(iter(self.links.due))
            del self.links.due[name]
            self.links.mend(name)
            mended.add(name)
            self._report_link(name)
        # Even a link that looks the same may have flapped, and taken the kernel's routes along.
        self._moved.update(
            each for each in self.next_hops if any(leg.device in mended for leg in each.legs)
        )
        before = self._management.claims
        self._foreign_due |= self._management.links_changed()
        self._follow_management(before)
        specs = self.links.specs
        if not self._slow_path and any(specs[name].mpls for name in specs.keys() & mended):
            self._slow_path = SlowPath(self, self._observer.probed)
        if self._slow_path and not self.links.due:
            self._slow_path.review()

    def _follow_management(self, before: object) -> None:
        """`before` is what it claimed until now."""
        if self._management.claims != before:
            fib = self.fibs[GLOBAL]
            fib.lost.update(self._management.misplaced(fib.installed))
            self.schedule(fib)
        if self._management.active or self._management.claims != before:
            self._write_aside()

    def _write_aside(self) -> None:
        if not self.inheriting:
            self._management.write_aside()

    def _report_link(self, name: str) -> None:
        old, link = self.reported.pop(name, None), self.links.describe(name)
        if link:
            self.reported[name] = link
        self.link_mended(name, link)
        if link != old:
            self._observer.link_changed(name, link)

    def _write(self, table: Table[Key], batch: Mapping[Key, Entry | None]) -> None:
        used = count_next_hops(batch.values())
        fresh = [each for each in used if each not in self.next_hops]
        self.next_hops.update(used)
        if fresh:
            self.write_next_hops(fresh)
        displaced, refused = table.write(batch)
        if table is self.tib and self._slow_path:
            self._slow_path.note_entries(list(batch.values()))
        released = count_next_hops(displaced)
        self.next_hops.subtract(released)
        if unused := [each for each in released if not self.next_hops[each]]:
            for next_hop in unused:
                del self.next_hops[next_hop]
            self.forget_next_hops(unused)
        if refused:
            key, why = next(iter(refused.items()))
            what = format_prefix(key) if isinstance(key, bytes) else f"label {key}"
            more = f" (and {len(refused) - 1} more)" if len(refused) > 1 else ""
            log.warning("the host refused %s%s: %s", what, more, why)

    # Other programs' doings.

    async def _sweep_routes(self, spare_installed: bool = False) -> None:
        found = await self._routes.read()
        delete_routes(self.netlink, (r for r in found if not (spare_installed and self._wrote(r))))

    def _wrote(self, route: Route) -> bool:
        """One at another metric is an earlier version's or a stray, and could hide ours."""
        if route.table == ASIDE_TABLE:
            return route.prefix in self._management.aside()
        vrf = self.vrf_of_table(route.table)
        return vrf in self.fibs and route.prefix in self.fibs[vrf].installed and route.in_our_place

    def _route_touched(self, route: Route, added: bool) -> None:
        if self.inheriting and self.shares_tables:
            return  # all is written and swept once we take charge
        vrf, wrote = self.vrf_of_table(route.table), self._wrote(route)
        stray = added and route.protocol == PROTOCOL and not wrote
        if stray:
            delete_routes(self.netlink, [route])
        if route.table == ASIDE_TABLE:
            self._write_aside()
        if vrf in self.fibs and (stray or route.in_our_place):
            # Also after a stray: had it gone already, a metric of 0 would have matched ours.
            self.fibs[vrf].lost.add(route.prefix)
            self.schedule(self.fibs[vrf])
        if stray or (wrote and (added or self._could_stand(route))):
            where = f"VRF {vrf}" if vrf else f"table {route.table}"
            where = "the main table" if vrf == GLOBAL else where
            self.warn_of_meddling(f"{format_prefix(route.prefix)} in {where}", added)

    def _could_stand(self, route: Route) -> bool:
        """The kernel itself deletes a route whose link or source address has gone."""
        devices = self.links.devices
        held = {own for each in devices.by_index.values() for own, _ in devices.addresses(each)}
        return self.are_up(route.paths) and (not route.source or route.source in held)

    def _caught_up(self, marked: list[Route]) -> None:
        if not self.inheriting:
            delete_routes(self.netlink, (route for route in marked if not self._wrote(route)))
            self.sweep_labels()
        for table in self.tables():
            self.rewrite(table)

    def _foreign_changed(self, prefix: Prefix) -> None:
        self._foreign_due.add(prefix)
        self.wake()

    def _report_foreign(self) -> None:
        if due := self._foreign_due:
            self._foreign_due = set()
            before = self._management.claims
            self._management.foreign_changed(due)
            self._follow_management(before)
            self._observer.kernel_routes_changed({each: self._foreign(each) for each in due})

    def _foreign(self, prefix: Prefix) -> KernelRoute | None:
        if not (route := self._management.best_foreign(prefix)):
            return None
        devices = self.links.devices.by_index
        paths = [path for path in route.paths if path.ifindex in devices]
        legs = tuple(Leg(devices[path.ifindex].name, path.gateway) for path in paths)
        name = _PROTOCOL_NAMES.get(route.protocol, str(route.protocol))
        return KernelRoute(legs, route.metric, name)


def _batches(changes: Mapping[Key, Entry | None]) -> Iterator[dict[Key, Entry | None]]:
    items = iter(changes.items())
    while batch := dict(islice(items, _BATCH)):
        yield batch


def _release(waiters: list[asyncio.Future[None]]) -> None:
    for waiter in waiters:
        if not waiter.done():
            waiter.set_result(None)
