"""The routes of a neighbour that may be restarting (RFC 4724 4.2)."""

import asyncio
from collections.abc import Mapping
from typing import NamedTuple

from protocols.bgp.families import Family, Key
from protocols.bgp.messages import Open
from router_core.bgp.path import Source
from router_core.bgp.table import Table
from router_core.router import Router
from router_core.timers import SLICE, Alarm, now, slices


class Heard(NamedTuple):
    """Where one family's routes from one neighbour are."""

    table: Table
    source: Source
    keys: set[Key]  # the stale ones; the next session takes out those that it is sent again


class StaleRoutes:
    def __init__(self, router: Router) -> None:
        self.families: dict[Family, Heard] = {}
        self._router = router
        self._alarm = Alarm(self.drop)

    def __len__(self) -> int:
        return sum(len(each.keys) for each in self.families.values())

    async def keep(self, heard: Mapping[Family, Heard], restart_time: float) -> None:
        """Those that are stale from an earlier restart get no second chance."""
        earlier = self.families
        self.families = {family: each._replace(keys=set()) for family, each in heard.items()}
        kept = dict(self.families)
        self._alarm.set(now() + restart_time if heard else None)
        for each in earlier.values():
            await _withdraw(each)
        for family, (table, source, keys) in kept.items():
            async for some in table.keys_of(source):
                keys.update(some)
            if family not in self.families:  # dropped meanwhile
                await _withdraw(kept[family])

    def resume(self, remote: Open, stale_time: float) -> None:
        """The neighbour is back. Only what it says has gone on forwarding may stay."""
        preserved = remote.restart.preserved & remote.families if remote.restart else frozenset()
        for family, kept in list(self.families.items()):
            if family.code not in preserved or kept.source.router_id != remote.router_id:
                self.drop(family)
        self._alarm.set(now() + stale_time if self.families else None)

    def drop(self, family: Family | None = None) -> None:
        for each in [each for each in self.families if family in (None, each)]:
            self._router.spawn(_withdraw(self.families.pop(each)))
        if not self.families:
            self._alarm.set(None)

    async def drop_unreachable(self) -> None:
        """If their next hop came back before the neighbour did, it would be a black hole."""
        for table, source, keys in list(self.families.values()):
            for some in slices(list(keys)):
                lost = [
                    key
                    for key in some
                    if key in keys
                    and any(p.source is source and not p.usable for p, _ in table.routes(key))
                ]
                keys.difference_update(lost)
                table.withdraw(source, lost)
                await asyncio.sleep(0)


async def _withdraw(kept: Heard) -> None:
    table, source, keys = kept
    while keys:
        table.withdraw(source, [keys.pop() for _ in range(min(len(keys), SLICE))])
        await asyncio.sleep(0)
