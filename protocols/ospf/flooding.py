"""Reliable flooding and ageing (sections 13 and 14)."""

from collections.abc import Callable
from math import inf

from protocols.ospf import grace
from protocols.ospf.context import MAX_LSAS, Context, State
from protocols.ospf.database import Database, Entry, compare
from protocols.ospf.interface import Interface
from protocols.ospf.lsa import (
    LAST_SEQUENCE,
    MAX_AGE,
    OPAQUE_TYPES,
    Key,
    Lsa,
    LsaType,
    MalformedError,
    decode_body,
)
from protocols.ospf.neighbor import Neighbor

# Other routers silently drop an instance that comes within MinLSArrival, a second, of the last.
# We do not wait that long to send one, so we repeat it as soon as they can take it.
_THEIR_MIN_ARRIVAL = 1.1


class Flooder:
    def __init__(
        self,
        context: Context,
        changed: Callable[[Entry, float], None],
        reclaim: Callable[[Database, Key, float], None],
    ) -> None:
        """`changed` gets both versions of an LSA whose meaning changes (13.2). `reclaim` is told
        when one of ours needs a new instance: it is old, going, or a stale copy has outranked it.
        """
        self._context = context
        self._changed = changed
        self._reclaim = reclaim
        self._early: dict[tuple[Neighbor, Key], Lsa] = {}
        self._early_at = inf

    @property
    def deadline(self) -> float:
        return min(self._early_at, *(each.review_at for each in self._context.databases()))

    def receive(self, neighbor: Neighbor, lsas: tuple[Lsa, ...], now: float) -> None:
        for lsa in lsas:
            if neighbor.state < State.EXCHANGE:
                return
            kind = lsa.header.type
            if not lsa.intact:
                neighbor.interface.complain(neighbor.address, "an LSA has a bad checksum", now)
            elif database := neighbor.interface.area.scope(kind):
                self._receive(neighbor, database, lsa, now)
            elif kind in OPAQUE_TYPES:
                _acknowledge(neighbor, lsa)  # it goes no further than this link
                if (left := grace.time_left(lsa, neighbor.router_id)) is not None:
                    neighbor.help_for(left, now)

    def install(
        self, database: Database, entry: Entry, now: float, sender: Neighbor | None = None
    ) -> bool:
        """Store and flood. Returns whether it went back out of the sender's interface."""
        old = database.install(entry)
        news = old is None or entry.flushed or not old.says(entry.lsa.header.options, entry.body)
        if news and entry.key.type not in OPAQUE_TYPES:  # those say nothing of the topology
            for each in filter(None, (old, entry)):
                self._changed(each, now)
            entry.news = True
            for neighbor in list(self._context.helped):  # RFC 3623 3.2
                if neighbor is not sender and database in neighbor.interface.area.databases:
                    neighbor.stop_helping()
        hasty = old is not None and now < max(old.installed, old.sent) + 2 * _THEIR_MIN_ARRIVAL
        used = [i for i in self._interfaces(database) if _flood(i, entry, sender, hasty, now)]
        return sender is not None and sender.interface in used

    def flush(self, database: Database, entry: Entry, now: float) -> None:
        self.install(database, Entry(entry.lsa.aged(MAX_AGE), entry.body, now), now)

    def advance(self, now: float) -> None:
        if now >= self._early_at:
            early, self._early, self._early_at = self._early, {}, inf
            for (neighbor, key), lsa in early.items():
                if key not in neighbor.requests or compare(lsa.header, neighbor.requests[key]) >= 0:
                    self.receive(neighbor, (lsa,), now)
        for database in self._context.databases():
            for entry in database.take_expired(now):
                if entry.key.router == self._context.router_id:
                    self._reclaim(database, entry.key, now)
                else:
                    self.flush(database, entry, now)

    def reap(self, now: float) -> None:
        """Forget flushed LSAs that every neighbour has acknowledged."""
        for database in self._context.databases():
            if database.flushed and not self._exchanging():
                neighbors = [n for i in self._interfaces(database) for n in i.neighbors.values()]
                for key in database.flushed.difference(*(n.unacknowledged for n in neighbors)):
                    if key.router == self._context.router_id:
                        self._reclaim(database, key, now)
                    database.remove(key)

    def _receive(self, neighbor: Neighbor, database: Database, lsa: Lsa, now: float) -> None:
        header, interface = lsa.header, neighbor.interface
        ours = database.entries.get(header.key)
        if ours is None and header.seconds == MAX_AGE and not self._exchanging():
            _acknowledge(neighbor, lsa)
        elif ours is None or (newer := compare(header, ours.header(now))) > 0:
            if ours and ours.received and now < (at := ours.installed + self._min_arrival):
                # Kept, where the RFC drops it: its sender would not try again for seconds.
                self._early[neighbor, header.key] = lsa
                self._early_at = min(self._early_at, at)
            else:
                self._accept(neighbor, database, lsa, now)
        elif header.key in neighbor.requests:
            neighbor.restart("it sent an older LSA than it had listed", now)
        elif newer == 0:
            if not neighbor.acknowledge(header, now):
                _acknowledge(neighbor, lsa)
            elif interface.state == "BDR" and neighbor.address == interface.designated:
                _acknowledge(neighbor, lsa, to_all=True)
        elif now >= ours.returned + self._min_arrival and not _wrapping(ours):
            ours.returned = now
            interface.send_lsas(neighbor.address, [ours], now)

    def _accept(self, neighbor: Neighbor, database: Database, lsa: Lsa, now: float) -> None:
        interface, key = neighbor.interface, lsa.header.key
        try:
            entry = Entry(lsa, decode_body(lsa), now, received=True)
        except MalformedError as error:
            _discard(neighbor, lsa, str(error), now)
            return
        if len(database.entries) >= MAX_LSAS and key not in database.entries:
            _discard(neighbor, lsa, f"its LSAs overflow the database's {MAX_LSAS}", now)
            return
        echoed = self.install(database, entry, now, neighbor)
        if not echoed and (interface.state != "BDR" or neighbor.address == interface.designated):
            _acknowledge(neighbor, lsa, to_all=True)
        if key.router == self._context.router_id:
            self._reclaim(database, key, now)
        elif key.type == LsaType.NETWORK and not entry.flushed and self._is_ours(database, key.id):
            self.flush(database, entry, now)  # made here under an earlier router ID (13.4)

    def _is_ours(self, database: Database, address: int) -> bool:
        return any(each.settings.address == address for each in self._interfaces(database))

    def _interfaces(self, database: Database) -> list[Interface]:
        return [i for i in self._context.interfaces.values() if database in i.area.databases]

    def _exchanging(self) -> bool:
        return any(neighbor.exchanging for neighbor in self._context.neighbors())

    @property
    def _min_arrival(self) -> float:
        return self._context.settings.min_arrival


def _flood(
    interface: Interface, entry: Entry, sender: Neighbor | None, hasty: bool, now: float
) -> bool:
    """Section 13.3. Returns whether the LSA leaves by this interface."""
    key, needed = entry.key, False
    wait = interface.settings.retransmit_interval
    resend_at = now + (min(wait, _THEIR_MIN_ARRIVAL) if hasty else wait)
    interface.floods.pop(key, None)
    for neighbor in interface.neighbors.values():
        neighbor.unacknowledged.pop(key, None)
        if neighbor.state < State.EXCHANGE:
            continue
        if listed := neighbor.requests.get(key):
            newer = compare(entry.lsa.header, listed)
            if newer >= 0:
                neighbor.drop_request(key)
            if newer <= 0:
                continue
        if neighbor is not sender and neighbor.takes(key):
            neighbor.expect_acknowledgment(entry, resend_at)
            needed = True
    if sender and sender.interface is interface:
        needed &= interface.role(sender.address) == "DROTHER" and interface.state != "BDR"
    if needed:
        interface.floods[key] = entry
    return needed


def _acknowledge(neighbor: Neighbor, lsa: Lsa, to_all: bool = False) -> None:
    """Section 13.5's delayed acknowledgments go to all, and wait only for the batch's end."""
    interface = neighbor.interface
    destination = interface.flood_address if to_all else neighbor.address
    interface.acknowledgments.setdefault(destination, []).append(lsa.header)


def _discard(neighbor: Neighbor, lsa: Lsa, cause: str, now: float) -> None:
    """Another copy would fare no better, so the adjacency must not wait for one."""
    neighbor.interface.complain(neighbor.address, cause, now)
    neighbor.drop_request(lsa.header.key)
    _acknowledge(neighbor, lsa)


def _wrapping(entry: Entry) -> bool:
    return entry.flushed and entry.lsa.header.sequence == LAST_SEQUENCE
