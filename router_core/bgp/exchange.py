"""The flow of routes, in and out, over one established session."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from protocols.bgp.families import IPV4, LABELLED_IPV4, RT_CONSTRAINT, VPNV4, Family
from protocols.bgp.layouts import Splitter
from protocols.bgp.messages import Open
from protocols.bgp.update import ended_family
from router_core.bgp.denials import Denials
from router_core.bgp.exporter import Exporter
from router_core.bgp.feed import Feed
from router_core.bgp.intake import Intake
from router_core.bgp.interest import Interest
from router_core.bgp.path import NEIGHBOUR, Source
from router_core.bgp.stale import Heard, StaleRoutes
from router_core.bgp.states import Pace
from router_core.bgp.swaps import Swaps
from router_core.bgp.table import Table
from router_core.bgp.terms import Terms
from router_core.link import Link

if TYPE_CHECKING:
    from router_core.bgp.service import BgpService


class Exchange:
    def __init__(
        self, bgp: BgpService, terms: Terms, link: Link, remote: Open, stale: StaleRoutes
    ) -> None:
        self.link = link
        self.remote = remote
        self.families = [family for family in terms.families if family.code in remote.families]
        self.feeds: dict[Family, Feed] = {}
        self.denials = Denials(terms.name)
        self._bgp = bgp
        self._stale = stale
        self._terms = terms
        self._heard: dict[Family, Heard] = {}
        self._intakes: dict[bytes, Intake] = {}
        self._split = Splitter().split
        self._own_swaps: Swaps | None = None
        self._interest: Interest | None = None
        self._awaited = {family.code for family in self.families}  # their End-of-RIB
        # Memberships come first, since they say which VPN routes to send.
        for family in sorted(self.families, key=lambda each: each is not RT_CONSTRAINT):
            if self.carrier(family) is family:
                self._open(family)

    @property
    def settled(self) -> bool:
        behind = any(feed.behind and feed.pace is not Pace.PAUSED for feed in self.feeds.values())
        asking = self._interest and not self._interest.table.settled
        return not behind and not asking and not any(self.link.queued)

    @property
    def informed(self) -> bool:
        """We have all its routes, or must not wait for them (RFC 4724 4.1)."""
        return not self._awaited or not self.remote.restart or self.remote.restart.restarted

    def carrier(self, family: Family) -> Family:
        """The family in which these routes are sent, and under which the neighbour's are kept."""
        return LABELLED_IPV4 if family is IPV4 and LABELLED_IPV4 in self.families else family

    def receive(self, body: bytes) -> None:
        """Take an UPDATE. Raises BgpError if the session must end."""
        update = withdrawn, announced, attributes = self._split(body)
        if not announced and (ended := ended_family(update)):
            self._end_of_rib(ended)
        for code, data in withdrawn:
            if intake := self._intakes.get(code):
                intake.withdraw(data)
        for code, next_hop, data in announced:
            if intake := self._intakes.get(code):
                intake.announce(next_hop, attributes, data, body)
            else:
                self.denials.stray()

    def configure(self, terms: Terms) -> list[Family]:
        """Returns the families whose routes must be judged again."""
        old, self._terms = self._terms, terms
        for family, feed in self.feeds.items():
            feed.change(self._exporter(family))
        for code, intake in self._intakes.items():
            intake.rules = next(each.rules for f, each in terms.families.items() if f.code == code)
        return [f for f in self.families if terms.families[f].rules != old.families[f].rules]

    def review(self) -> None:
        """A next hop that a route map sets may have become our address, or ceased to be."""
        for family, feed in self.feeds.items():
            if self._terms.families[family].next_hops:
                feed.change(self._exporter(family))

    def forget(self) -> None:
        for intake in self._intakes.values():
            intake.forget()

    def resend(self, code: bytes | None = None) -> None:
        for family in self.families:
            if code in (None, family.code):
                self.feeds[self.carrier(family)].resend()

    def close(self) -> None:
        for feed in self.feeds.values():
            feed.close()
        if self._interest:
            self._interest.close()
        if self._own_swaps:
            self._own_swaps.close()

    def unpause(self) -> None:
        for feed in self.feeds.values():
            feed.release()

    async def sweep(self, gracefully: bool) -> None:
        restart = self.remote.restart if gracefully and self._terms.settings.local.restart else None
        kept = {f: at for f, at in self._heard.items() if restart and f.code in restart.families}
        await self._stale.keep(kept, restart.time if restart else 0)
        for family, (table, source, _) in self._heard.items():
            if family not in kept:
                await table.sweep(source)

    def _end_of_rib(self, code: bytes) -> None:
        self._awaited.discard(code)
        open_still = {self.carrier(f) for f in self.families if f.code in self._awaited}
        for family in self.feeds.keys() - open_still:
            self._stale.drop(family)
        if self._interest and code == RT_CONSTRAINT.code:
            self._interest.end()

    def _open(self, family: Family) -> None:
        terms, router = self._terms, self._bgp.router
        table = self._bgp.table(terms.vrf, family)
        if family is LABELLED_IPV4 and terms.vrf:
            legs = router.ribs[terms.vrf].fib.resolver(terms.address).next_hop.legs
            self._own_swaps = Swaps(router, table, terms.vrf, legs[0].device if legs else None)
        exporter = self._exporter(family)
        identity = terms.address, self.remote.router_id
        source = Source(NEIGHBOUR, exporter.kind, *identity, exporter.client)
        fresh = Heard(Table(family) if family is RT_CONSTRAINT else table, source, set())
        heard = self._heard[family] = self._stale.families.get(family, fresh)
        if family is RT_CONSTRAINT:
            self._interest = Interest(heard.table, self._interest_changed)
        interest = self._interest if family is VPNV4 else None
        self.feeds[family] = Feed(
            table,
            exporter,
            self.link,
            heard.source,
            paused=router.restarting and family is not RT_CONSTRAINT,
            complete=lambda: interest is None or interest.complete,
            also_ends=[f for f in self.families if f is not family and self.carrier(f) is family],
        )
        # A neighbour that takes labelled routes may still send plain ones.
        for each in (family, IPV4) if family is LABELLED_IPV4 else (family,):
            rules = terms.families[each].rules
            intake = Intake(router, each, rules, heard, self.remote.four_octet, self.denials)
            self._intakes[each.code] = intake

    def _exporter(self, family: Family) -> Exporter:
        terms = self._terms.families[family]
        if next_hops := terms.next_hops:
            next_hops &= self._bgp.router.interfaces.addresses(self._terms.vrf)
        return replace(
            terms.exporter,
            four_octet=self.remote.four_octet,
            membership=self._interest.membership if self._interest and family is VPNV4 else None,
            swaps=self._own_swaps or self._bgp.swaps.get(family),
            own_next_hops=next_hops,
        )

    def _interest_changed(self) -> None:
        if feed := self.feeds.get(VPNV4):
            feed.change(self._exporter(VPNV4))
            feed.resume()
