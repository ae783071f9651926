"""Tells a neighbour what a table holds, with no Adj-RIB-Out.

Neighbours that keep up share each batch, encoded once. One that is new or slow leaves the
others' pace and catches up alone from the table, at a cost of one entry a key at most.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from protocols.bgp import update
from protocols.bgp.attributes import Attributes
from protocols.bgp.families import Family, Key, Nlri, with_label
from protocols.ip import DEFAULT_ROUTE
from protocols.mpls.labels import IMPLICIT_NULL
from router_core.bgp.batch import Batch, Outlet
from router_core.bgp.exporter import SELF, Exporter
from router_core.bgp.path import HERE, BgpRoute, Path, Source
from router_core.bgp.states import Pace, PaceEvent
from router_core.bgp.table import Change, Table
from router_core.timers import SLICE, Soon

DEFAULT_PATH = Path(Source(HERE), Attributes())
_LEVEL = Pace.IN_STEP, Pace.OPENED


@dataclass(slots=True)
class _Walk:
    """One pass over the table."""

    baseline: Exporter | None  # it may skip what this one already sent
    keys: Iterator[Key] | None = None  # None until it starts
    used: set[Exporter] = field(default_factory=set)


class Feed:
    """Its End-of-RIB waits for `complete`, and stands for the families in `also_ends` too."""

    def __init__(
        self,
        table: Table,
        exporter: Exporter,
        outlet: Outlet,
        neighbour: Source,
        *,
        paused: bool = False,
        complete: Callable[[], bool] = lambda: True,
        also_ends: Sequence[Family] = (),
    ) -> None:
        self.table = table
        self.exporter = exporter
        self.outlet = outlet
        self.neighbour = neighbour
        self.pace = Pace.PAUSED if paused else Pace.OPENING
        self.backlog: dict[Key, BgpRoute | None] = {}  # the route that it last heard of
        self.resume = Soon(self._catch_up)
        self._complete = complete
        self._ends = exporter.family, *also_ends
        self._walks = [_Walk(None)]  # the one under way, and at most one to follow
        self._past: set[Exporter] = set()  # those under which its routes may have been sent
        table.flush()
        table.publishers.append(self._publish)
        self.resume()

    @property
    def behind(self) -> bool:
        return self.pace not in _LEVEL or self.outlet.congested

    def release(self) -> None:
        self._move(PaceEvent.RELEASE)
        self.resume()

    def resend(self) -> None:
        """Send the whole table again. Requests that come before it starts count as one."""
        self._plan_walk(None)
        self._walks[0].baseline = None

    def change(self, exporter: Exporter) -> None:
        """Send what a new policy changes."""
        old, self.exporter = self.exporter, exporter
        if exporter != old:
            self._plan_walk(old)

    def advertised(self, key: Key) -> Attributes | None:
        exporter, route = self.exporter, self.table.best.get(key)
        if exporter.default_route and key == DEFAULT_ROUTE:
            attributes: Attributes | None = exporter.rewrite(DEFAULT_PATH, Attributes())
        elif route and route[0].source is not self.neighbour:
            [attributes] = exporter.export_all(route[0], [key])
        else:
            return None
        if attributes and attributes.next_hop == SELF:
            attributes = attributes._replace(next_hop=self.outlet.local_address)
        return attributes if attributes and self._announcement(key, attributes) else None

    def close(self) -> None:
        self.resume.cancel()
        self.table.publishers.remove(self._publish)

    def _move(self, event: PaceEvent) -> None:
        self.pace = self.pace.after(event)

    def _send(self, messages: list[bytes]) -> None:
        self.outlet.send_updates(b"".join(messages), len(messages))

    def _announcement(self, key: Key, attributes: Attributes) -> list[bytes]:
        family = self.exporter.family
        nlri: Nlri = with_label(key, IMPLICIT_NULL) if family.labelled else key
        return update.announce(family, attributes, [nlri], self.exporter.four_octet)

    def _plan_walk(self, baseline: Exporter | None) -> None:
        if not self._walks:
            self._walks.append(_Walk(baseline))
        elif self._walks[-1].keys is not None:
            self._walks[-1].baseline = None
            self._walks.append(_Walk(None))
        self._move(PaceEvent.FALL_BEHIND)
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
        self._move(PaceEvent.FALL_BEHIND)
        self.resume()

    def _catch_up(self) -> None:
        self.table.flush()  # what is sent from the table must not be news to the backlog
        if self.pace is Pace.PAUSED or self.outlet.congested:
            return
        self._send_slice()
        if self.backlog or self._walks:
            self.resume()
            return
        self._past = {self.exporter}
        self._move(PaceEvent.CATCH_UP)
        if self.pace is Pace.OPENED and self._complete():
            self._move(PaceEvent.END_OF_RIB)
            self._send([update.end_of_rib(family) for family in self._ends])

    def _send_slice(self) -> None:
        self._past.add(self.exporter)
        walk = self._walks[0] if self._walks else None
        keys = self._next_keys(walk) if walk else []
        finished = len(keys) < SLICE
        due = dict([self.backlog.popitem() for _ in range(min(len(self.backlog), 2 * SLICE))])
        keys = [key for key in keys if key not in self.backlog and key not in due]
        if self.exporter.default_route:  # ours stands, whatever becomes of the table's
            due.pop(DEFAULT_ROUTE, None)
            keys = [key for key in keys if key != DEFAULT_ROUTE]
        changes = self.table.changes(reversed(due.items()))
        changes += self._walked(keys, walk.baseline) if walk else []
        past = self._past
        if walk and finished:
            del self._walks[0]
            if not self.backlog:
                self._past = walk.used
        Batch(self.exporter, changes, past).send(self.outlet, self.neighbour)

    def _next_keys(self, walk: _Walk) -> list[Key]:
        if walk.keys is None:
            self._settle_default()
            few = [each.candidates for each in self._past]
            everything = any(each is None for each in few)
            keys = self.table.best if everything else sorted(set[Key]().union(*filter(None, few)))
            walk.keys = iter(list(keys))
        walk.used.add(self.exporter)
        return list(islice(walk.keys, SLICE))

    def _settle_default(self) -> None:
        """`default-originate` comes and goes with no gap, where the table has a default too."""
        if not any(each.default_route for each in self._past):
            return
        if not (attributes := self.advertised(DEFAULT_ROUTE)):
            self._send(update.withdraw(self.exporter.family, [DEFAULT_ROUTE]))
        elif self.exporter.default_route:
            self._send(self._announcement(DEFAULT_ROUTE, attributes))
        else:
            self.backlog[DEFAULT_ROUTE] = self.table.best[DEFAULT_ROUTE]

    def _walked(self, keys: list[Key], baseline: Exporter | None) -> list[Change]:
        changes = self.table.changes((key, self.table.best.get(key)) for key in keys)
        # Whose label a route bears is not among its attributes.
        if baseline is None or baseline.own_next_hops != self.exporter.own_next_hops:
            return changes
        differing = []
        for _, path, some, _ in changes:
            assert path
            before, after = (each.export_all(path, some) for each in (baseline, self.exporter))
            differing += [key for key, a, b in zip(some, before, after, strict=True) if a != b]
        return self.table.changes((key, self.table.best[key]) for key in differing)
