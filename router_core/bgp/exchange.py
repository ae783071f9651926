"""The flow of routes, in and out, over one established session."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from operator import itemgetter
from typing import TYPE_CHECKING

from protocols.bgp.constraint import Membership
from protocols.bgp.families import IPV4, LABELLED_IPV4, RT_CONSTRAINT, VPNV4, Family, Key
from protocols.bgp.layouts import Splitter
from protocols.bgp.messages import Open
from router_core.bgp.exporter import Exporter
from router_core.bgp.feed import Feed
from router_core.bgp.intake import Intake
from router_core.bgp.path import NEIGHBOUR, Source
from router_core.bgp.stale import StaleRoutes
from router_core.bgp.swaps import Swaps
from router_core.bgp.terms import Terms
from router_core.link import Link

if TYPE_CHECKING:
    from router_core.bgp.service import BgpService

log = logging.getLogger("bgp")

_NOT_NEGOTIATED = "address family not negotiated"
_NLRI = itemgetter(1)


class Exchange:
    def __init__(
        self, bgp: BgpService, terms: Terms, link: Link, remote: Open, stale: StaleRoutes
    ) -> None:
        self.link = link
        self.remote = remote
        self.feeds: dict[Family, Feed] = {}
        self.denied: Counter[str] = Counter()  # routes, by reason
        self._bgp = bgp
        self._stale = stale
        self._terms = terms
        self._intakes: dict[bytes, Intake] = {}
        self._split = Splitter().split
        self._own_swaps: Swaps | None = None
        families = [family for family in terms.families if family.code in remote.families]
        if LABELLED_IPV4 in families and IPV4 in families:
            families.remove(IPV4)
        self._membership = Membership() if RT_CONSTRAINT in families else None
        self._awaited = {family.code for family in families}  # their End-of-RIB
        for family in families:
            self._open(family)
        if RT_CONSTRAINT in self.feeds:
            self.feeds[RT_CONSTRAINT].table.watchers.append(self._membership_changed)

    @property
    def settled(self) -> bool:
        behind = any(feed.behind and not feed.paused for feed in self.feeds.values())
        return not behind and not any(self.link.queued)

    @property
    def informed(self) -> bool:
        """We have all its routes, or must not wait for them (RFC 4724 4.1)."""
        return not self._awaited or not self.remote.restart or self.remote.restart.restarted

    def receive(self, body: bytes) -> None:
        """Take an UPDATE. Raises BgpError if the session must end."""
        withdrawn, announced, attributes = self._split(body)
        if not announced and not any(map(_NLRI, withdrawn)):
            self._end_of_rib(withdrawn[0][0] if withdrawn else IPV4.code)
        for code, data in withdrawn:
            if intake := self._intakes.get(code):
                intake.withdraw(data)
        for code, next_hop, data in announced:
            if intake := self._intakes.get(code):
                intake.announce(next_hop, attributes, data)
                continue
            if _NOT_NEGOTIATED not in self.denied:
                log.warning("neighbor %s: ignoring routes: %s", self._terms.name, _NOT_NEGOTIATED)
            self.denied[_NOT_NEGOTIATED] += 1

    def configure(self, terms: Terms) -> list[Family]:
        """Returns the families whose routes must be judged again."""
        old, self._terms = self._terms, terms
        for family, feed in self.feeds.items():
            feed.change(self._exporter(family))
        for code, intake in self._intakes.items():
            intake.rules = next(each.rules for f, each in terms.families.items() if f.code == code)
        return [f for f in self.feeds if terms.families[f].rules != old.families[f].rules]

    def forget(self) -> None:
        for intake in self._intakes.values():
            intake.forget()

    def resend(self, code: bytes | None = None) -> None:
        for family, feed in self.feeds.items():
            if code in (None, family.code):
                feed.resend()

    def close(self) -> None:
        for feed in self.feeds.values():
            feed.close()
        if RT_CONSTRAINT in self.feeds:
            self.feeds[RT_CONSTRAINT].table.watchers.remove(self._membership_changed)
        if self._own_swaps:
            self._own_swaps.close()

    def unpause(self) -> None:
        for feed in self.feeds.values():
            feed.paused = False
            feed.resume()

    async def sweep(self, gracefully: bool) -> None:
        restart = self.remote.restart if gracefully and self._terms.settings.local.restart else None
        kept = {f: feed for f, feed in self.feeds.items() if restart and f.code in restart.families}
        await self._stale.keep(kept, restart.time if restart else 0)
        for family, feed in self.feeds.items():
            if family not in kept:
                await feed.table.sweep(feed.neighbour)

    def _end_of_rib(self, code: bytes) -> None:
        self._awaited.discard(code)
        for family in self.feeds:
            if family.code == code:
                self._stale.drop(family)

    def _open(self, family: Family) -> None:
        terms, router = self._terms, self._bgp.router
        table = self._bgp.table(terms.vrf, family)
        if family is LABELLED_IPV4 and terms.vrf:
            legs = router.ribs[terms.vrf].fib.resolver(terms.address).next_hop.legs
            self._own_swaps = Swaps(router, table, terms.vrf, legs[0].device if legs else None)
        exporter = self._exporter(family)
        identity = terms.address, self.remote.router_id
        source = Source(NEIGHBOUR, exporter.kind, *identity, exporter.client)
        _, source, stale = self._stale.families.get(family) or (table, source, set[Key]())
        feed = self.feeds[family] = Feed(table, exporter, self.link, source)
        feed.paused = router.restarting and family is not RT_CONSTRAINT
        # A neighbour that takes labelled routes may still send plain ones.
        for each in (family, IPV4) if family is LABELLED_IPV4 else (family,):
            rules = terms.families[each].rules
            intake = Intake(router, terms.name, each, rules, feed, self.denied, stale)
            self._intakes[each.code] = intake

    def _exporter(self, family: Family) -> Exporter:
        return replace(
            self._terms.families[family].exporter,
            four_octet=self.remote.four_octet,
            membership=self._membership if family is VPNV4 else None,
            swaps=self._own_swaps or self._bgp.swaps.get(family),
        )

    def _membership_changed(self, keys: Collection[Key]) -> None:
        feed = self.feeds[RT_CONSTRAINT]
        self._membership = Membership.of(
            key
            for key in feed.table.snapshot()
            if any(path.source is feed.neighbour for path, _ in feed.table.routes(key))
        )
        if VPNV4 in self.feeds:
            self.feeds[VPNV4].change(self._exporter(VPNV4))
