"""Tells a neighbour what a table holds, with no Adj-RIB-Out.

Neighbours that keep up share each batch, encoded once. One that is new or slow leaves the
others' pace and catches up alone from the table, at a cost of one entry a key at most.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from protocols.bgp import update
from protocols.bgp.attributes import Attributes
from protocols.bgp.families import Key, with_label
from protocols.ip import DEFAULT_ROUTE
from protocols.mpls.labels import IMPLICIT_NULL
from router_core.bgp.batch import Batch, Outlet
from router_core.bgp.exporter import SELF, Exporter
from router_core.bgp.path import HERE, BgpRoute, Path, Source
from router_core.bgp.table import Change, Table
from router_core.timers import SLICE, Soon

_DEFAULT_PATH = Path(Source(HERE), Attributes())


class Feed:
    def __init__(self, table: Table, exporter: Exporter, outlet: Outlet, neighbour: Source) -> None:
        self.table = table
        self.exporter = exporter
        self.outlet = outlet
        self.neighbour = neighbour
        self.backlog: dict[Key, BgpRoute | None] = {}  # the route that it last heard of
        self.paused = False  # after a restart, until our tables are whole again
        self.resume = Soon(self._catch_up)
        self._walk: Iterator[Key] | None = None
        self._walk_again = False
        self._past = {exporter}  # every exporter since it was last up to date
        self._baseline: Exporter | None = None  # the walk may skip what this one already sent
        self._greeted = False
        table.flush()
        table.publishers.append(self._publish)
        self.resend()

    @property
    def behind(self) -> bool:
        return bool(self.paused or self.outlet.congested or self.backlog or self._walk)

    def resend(self) -> None:
        """Send the whole table again."""
        if self.exporter.default_route:
            self._send_default()
        self._start_walk(None)

    def change(self, exporter: Exporter) -> None:
        """Send what a new policy changes."""
        old, self.exporter = self.exporter, exporter
        if exporter == old:
            return
        self._past.add(exporter)
        if exporter.default_route:
            self._send_default()
        elif old.default_route:
            self._send(update.withdraw(exporter.family, [DEFAULT_ROUTE]))
        self._start_walk(None if self._walk else old)

    def advertised(self, key: Key) -> Attributes | None:
        route = self.table.best.get(key)
        if self.exporter.default_route and key == DEFAULT_ROUTE:
            attributes: Attributes | None = self.exporter.rewrite(_DEFAULT_PATH, Attributes())
        elif route and route[0].source is not self.neighbour:
            [attributes] = self.exporter.export_all(route[0], [key])
        else:
            return None
        if attributes and attributes.next_hop == SELF:
            return attributes._replace(next_hop=self.outlet.local_address)
        return attributes

    def close(self) -> None:
        self.resume.cancel()
        self.table.publishers.remove(self._publish)

    def _send(self, messages: list[bytes]) -> None:
        self.outlet.send_updates(b"".join(messages), len(messages))

    def _send_default(self) -> None:
        family, attributes = self.exporter.family, self.advertised(DEFAULT_ROUTE)
        assert attributes
        nlri = with_label(DEFAULT_ROUTE, IMPLICIT_NULL) if family.labelled else DEFAULT_ROUTE
        self._send(update.announce(family, attributes, [nlri], self.exporter.four_octet))

    def _start_walk(self, baseline: Exporter | None) -> None:
        self._baseline = baseline
        if self._walk:
            self._walk_again = True
        else:
            self._walk = iter(list(self.table.best))
        self.resume()

    def _publish(self, changes: list[Change], shared: dict[object, Any]) -> None:
        if self.behind:
            self._defer(changes)
            return
        if (batch := shared.get(self.exporter)) is None:
            batch = shared[self.exporter] = Batch(self.exporter, changes, (self.exporter,))
        batch.send(self.outlet, self.neighbour)

    def _defer(self, changes: list[Change]) -> None:
        backlog = self.backlog
        for old, new, keys, _ in changes:
            heard = (old, b"") if old else None
            for key in keys:
                # What it never heard of needs no withdrawal; kept, such keys would pile up.
                if backlog.setdefault(key, heard) is None and new is None:
                    del backlog[key]
        self.resume()

    def _catch_up(self) -> None:
        self.table.flush()  # what is sent from the table must not be news to the backlog
        if self.paused or self.outlet.congested:
            return
        due = dict([self.backlog.popitem() for _ in range(min(len(self.backlog), 2 * SLICE))])
        changes = self.table.changes(reversed(due.items()))
        if self._walk:
            keys = list(islice(self._walk, SLICE))
            changes += self._walked([k for k in keys if k not in self.backlog and k not in due])
            if len(keys) < SLICE:
                self._walk = iter(list(self.table.best)) if self._walk_again else None
                self._walk_again = False
        Batch(self.exporter, changes, self._past).send(self.outlet, self.neighbour)
        if self.backlog or self._walk:
            self.resume()
            return
        self._past = {self.exporter}
        if not self._greeted:
            self._greeted = True
            self._send([update.end_of_rib(self.exporter.family)])

    def _walked(self, keys: list[Key]) -> list[Change]:
        changes = self.table.changes((key, self.table.best.get(key)) for key in keys)
        if self._baseline is None:
            return changes
        differing = []
        for _, path, some, _ in changes:
            assert path
            before, after = (
                each.export_all(path, some) for each in (self._baseline, self.exporter)
            )
            differing += [key for key, a, b in zip(some, before, after, strict=True) if a != b]
        return self.table.changes((key, self.table.best[key]) for key in differing)
