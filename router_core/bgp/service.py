"""BGP as one of the router's services: its tables, neighbours and listeners."""

import asyncio
from collections.abc import Collection, Iterable
from dataclasses import replace

from forwarding.plane import GLOBAL
from protocols.bgp.attributes import Attributes
from protocols.bgp.constraint import EVERY_TARGET, membership_key
from protocols.bgp.errors import Error
from protocols.bgp.families import LABELLED_IPV4, RT_CONSTRAINT, VPNV4, Family
from protocols.ip import Address
from router_core.bgp.decision import Decision
from router_core.bgp.instance import Instance
from router_core.bgp.neighbor import Neighbor
from router_core.bgp.path import HERE, LOCAL_WEIGHT, Path, Source
from router_core.bgp.swaps import Swaps
from router_core.bgp.table import Table
from router_core.bgp.terms import Contract
from router_core.config.model import Config
from router_core.config.model.bgp import Ipv4Config
from router_core.rib.route import Resolver
from router_core.router import Router, Service, Session
from router_core.timers import Soon

_FAREWELL = 1.0  # seconds for NOTIFICATIONs to leave when the daemon stops


class BgpService(Service):
    def __init__(self, router: Router) -> None:
        super().__init__(router)
        self.vpn = Table(VPNV4)
        self.memberships = Table(RT_CONSTRAINT)
        self.instances = {GLOBAL: Instance(self, router.ribs[GLOBAL])}
        self.swaps: dict[Family, Swaps] = {
            family: Swaps(router, self.table(GLOBAL, family), GLOBAL)
            for family in (VPNV4, LABELLED_IPV4)
        }
        self._membership = Path(Source(HERE), Attributes(), weight=LOCAL_WEIGHT)
        self.router_id: Address = 0
        self._config = router.config
        self._due: dict[Table, set[Resolver]] = {}
        self._rejudged: set[Table] = set()  # their decision process has changed
        self._reconsidering: asyncio.Task[None] | None = None
        self._disturbed: set[str] = set()
        self._review_soon = Soon(self._review)
        router.interfaces.watch(self._interface_changed)
        router.labels.watch(self._labels_returned)

    @property
    def settled(self) -> bool:
        parts: list[Table | Neighbor] = [self.memberships, *self.tables(), *self.neighbors()]
        return not self._reconsidering and all(part.settled for part in parts)

    @property
    def recovered(self) -> bool:
        wanted = (each for each in self.neighbors() if not each.terms.transport.shutdown)
        return all(each.exchange and each.exchange.informed for each in wanted)

    def end_restart(self) -> None:
        for each in self.neighbors():
            if each.exchange:
                each.exchange.unpause()
            each.review()

    def table(self, vrf: str, family: Family) -> Table:
        if family is RT_CONSTRAINT:
            return self.memberships
        return self.vpn if family is VPNV4 else self.instances[vrf].table

    def tables(self) -> list[Table]:
        return [self.vpn, *(instance.table for instance in self.instances.values())]

    def neighbors(self) -> list[Neighbor]:
        return [each for one in self.instances.values() for each in one.neighbors.values()]

    def sessions(self) -> Iterable[Session]:
        for each in self.neighbors():
            if not each.terms.transport.shutdown:
                vrf, address, state = each.terms.vrf, each.terms.address, each.peer.state.name
                yield Session("bgp", vrf, address, None, state, each.up, each.reason)

    def configure(self, config: Config) -> None:
        bgp = config.bgp
        old, self._config = self._config, config
        if old.bgp.router_id or old.bgp.asn != bgp.asn or config.gives_up(self.router_id, old):
            self.router_id = 0
        # Like IOS, keep a chosen ID while the process runs.
        self.router_id = bgp.router_id or self.router_id or self._choose_router_id(config)
        contract = Contract(config, self.router_id)
        self._ask_for(contract.wanted_targets, bgp.asn)
        for vrf in self.instances.keys() - config.vrfs.keys() - {GLOBAL}:
            self.instances.pop(vrf).close()
        for vrf in (GLOBAL, *config.vrfs):
            if vrf not in self.instances:
                self.instances[vrf] = Instance(self, self.router.ribs[vrf])
                self.instances[vrf].table.name = f"VRF {vrf}"
            self.instances[vrf].configure(config, contract.terms.get(vrf, {}))
        missing_med = 0xFFFFFFFF if bgp.missing_med_worst else 0
        decision = Decision(bgp.default_preference, bgp.always_compare_med, missing_med)
        decisions = {self.vpn: decision}
        for vrf, instance in self.instances.items():
            distance = bgp.ipv4.get(vrf, Ipv4Config()).external_distance
            decisions[instance.table] = replace(decision, external_distance=distance)
        for table, decision in decisions.items():
            if table.decision != decision:
                table.decision = decision
                self._queue(table, None)

    async def stop(self) -> None:
        self._review_soon.cancel()
        links = [
            link for each in self.neighbors() for link in each.close(Error.ADMINISTRATIVE_SHUTDOWN)
        ]
        while self.instances:
            self.instances.popitem()[1].close()
        if links:
            closing = [asyncio.create_task(link.closed.wait()) for link in links]
            for task in (await asyncio.wait(closing, timeout=_FAREWELL))[1]:
                task.cancel()

    def reconsider(self, vrf: str, resolvers: Collection[Resolver]) -> None:
        """Paths in any table may lead over the global one; a VRF's serve only itself."""
        for table in self.tables() if vrf == GLOBAL else [self.instances[vrf].table]:
            if used := table.next_hops.among(resolvers):
                self._queue(table, used)
        if any(each.reason for each in resolvers):
            for neighbor in self.instances[vrf].neighbors.values():
                if neighbor.stale.families:
                    self.router.spawn(neighbor.stale.drop_unreachable())

    def _ask_for(self, targets: frozenset[bytes] | None, asn: int) -> None:
        """RFC 4684. A router that keeps every VPN's routes asks for them all."""
        keys = {EVERY_TARGET} if targets is None else {membership_key(asn, t) for t in targets}
        self.memberships.withdraw(self._membership.source, set(self.memberships.best) - keys)
        self.memberships.announce(self._membership, sorted(keys), sorted(keys))

    def _queue(self, table: Table, resolvers: Collection[Resolver] | None) -> None:
        if resolvers is None:
            self._rejudged.add(table)
        self._due.setdefault(table, set()).update(resolvers or ())
        if not self._reconsidering:
            self._reconsidering = self.router.spawn(self._reconsider())

    async def _reconsider(self) -> None:
        try:
            while self._due:
                table = next(iter(self._due))
                await table.reconsider(self._due.pop(table))
                if table in self._rejudged:
                    self._rejudged.remove(table)
                    await table.reconsider()
        finally:
            self._reconsidering = None

    def _labels_returned(self) -> None:
        for neighbor in self.neighbors():
            for family, feed in neighbor.exchange.feeds.items() if neighbor.exchange else ():
                if family.labelled:
                    feed.resend()

    def _choose_router_id(self, config: Config) -> Address:
        choices = map(self.router.interfaces.router_id, (GLOBAL, *config.vrfs))
        return next(filter(None, choices), 0)

    def _interface_changed(self, device: str) -> None:
        if interface := self.router.interfaces.get(device):
            self._disturbed.add(interface.vrf)
            self._review_soon()

    def _review(self) -> None:
        # A reload makes its VRFs a few at a time, and configures us once it has them all.
        whole = self.router.config.vrfs.keys() <= self.router.ribs.keys()
        if not self.router_id and self.instances and whole:
            self.configure(self.router.config)
        while self._disturbed:
            if instance := self.instances.get(self._disturbed.pop()):
                instance.review()
