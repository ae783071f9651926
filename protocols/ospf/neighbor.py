"""One neighbour: its state machine, and the exchange of databases (section 10)."""

from __future__ import annotations

from itertools import islice
from math import inf
from typing import TYPE_CHECKING

from protocols.ip import Address
from protocols.ospf import packets
from protocols.ospf.auth import mismatch
from protocols.ospf.context import MAX_LSAS, SLICE, State, Transition
from protocols.ospf.database import Entry, compare
from protocols.ospf.lsa import HEADER, OPAQUE_TYPES, OPTION_E, OPTION_OPAQUE, Header, Key
from protocols.ospf.packets import INITIAL, MASTER, MORE, Description, Hello, Request

if TYPE_CHECKING:
    from protocols.ospf.interface import Interface

_OPENING = INITIAL | MORE | MASTER
_RESTART_PAUSE = 1.0  # so that an exchange which always fails does not spin
_RETRANSMIT_PACING = 0.05


class Neighbor:
    def __init__(
        self, interface: Interface, router_id: Address, address: Address, hello: Hello, now: float
    ) -> None:
        self.interface = interface
        self.router_id = router_id
        self.address = address
        self.hello = hello  # its latest
        self.state = State.DOWN
        self.since = now  # of that state
        self.changes = 0
        self.dead_at = inf
        self.helped_until: float | None = None  # while it restarts, it counts as adjacent
        self.mtu = 0
        self.key_id = 0
        self.digest_sequence = 0
        self.requests: dict[Key, Header] = {}
        self.unacknowledged: dict[Key, tuple[Entry, float]] = {}  # with when to send it again
        self.retransmissions = 0
        self._master = True  # we are
        self._sequence = interface.context.calendar(now)
        self._summary: list[Key] = []
        self._asked: set[Key] = set()
        self._sent = Description(0, 0, 0, 0)
        self._received: tuple[int, int] | None = None
        self._options = 0
        self._restarted = self._paused_until = -inf
        self._describe_at = self._request_at = self._retransmit_at = inf

    @property
    def deadline(self) -> float:
        end = self.helped_until or self.dead_at
        return min(end, self._describe_at, self._request_at, self._retransmit_at)

    @property
    def exchanging(self) -> bool:
        return self.state in (State.EXCHANGE, State.LOADING)

    def takes(self, key: Key) -> bool:
        """RFC 5250 3.1."""
        return key.type not in OPAQUE_TYPES or bool(self._options & OPTION_OPAQUE)

    def enter(self, state: State, cause: str, now: float) -> None:
        old, interface = self.state, self.interface
        if state < State.EXCHANGE:
            self._clear()
        if state == old:
            return
        self.state, self.since = state, now
        self.changes += 1
        context = interface.context
        context.events.append(Transition(interface.device, self.router_id, old, state, cause))
        context.changed |= State.FULL in (old, state)
        context.lost_adjacency |= old == State.FULL
        interface.election_due |= (old >= State.TWO_WAY) != (state >= State.TWO_WAY)
        if state == State.FULL:
            interface.complaints.forget(self.address)

    def help_for(self, seconds: float, now: float) -> None:
        """It has sent a grace-LSA (RFC 3623 3.1)."""
        context = self.interface.context
        informed = not any(entry.news for entry, _ in self.unacknowledged.values())
        willing = context.settings.helper and not context.restarting
        if not seconds:
            self.stop_helping()
        elif self.helped_until or (willing and informed and self.state == State.FULL):
            self.helped_until = now + seconds
            context.helped.add(self)

    def stop_helping(self) -> None:
        if self.helped_until:
            self.helped_until = None
            self.interface.context.helped.remove(self)
            self.interface.context.changed = self.interface.election_due = True

    def two_way(self, now: float) -> None:
        if self.state == State.INIT:
            self.enter(State.TWO_WAY, "it hears us", now)
            self.review_adjacency(now)

    def review_adjacency(self, now: float) -> None:
        """The event AdjOK?."""
        wanted = self.interface.wants_adjacency(self)
        if wanted and self.state == State.TWO_WAY:
            self._start("an adjacency is wanted", now)
        elif not wanted and self.state > State.TWO_WAY:
            self.enter(State.TWO_WAY, "neither of us is the DR or BDR", now)

    def restart(self, cause: str, now: float) -> None:
        """The events SeqNumberMismatch and BadLSReq."""
        self._start(cause, now)
        if now < self._restarted + _RESTART_PAUSE:
            self._describe_at = self._paused_until = now + _RESTART_PAUSE
        self._restarted = now

    def receive_description(self, message: Description, now: float) -> None:
        """Section 10.6. Raises RefusedError."""
        settings, self.mtu = self.interface.settings, message.mtu
        if message.mtu > settings.mtu and not settings.mtu_ignore:
            raise mismatch("MTU", message.mtu, settings.mtu)
        self.two_way(now)
        if self.state > State.EXSTART:
            if (message.flags, message.sequence) == self._received:
                if not self._master:
                    self._repeat_description(now)
            elif fault := self._fault(message):
                self.restart(fault, now)
            else:
                self._accept(message, now)
                return
        if self.state == State.EXSTART and now >= self._paused_until:
            self._negotiate(message, now)

    def receive_request(self, message: Request, now: float) -> None:
        """Section 10.7."""
        entries = []
        for key in dict.fromkeys(message.keys):
            if not (entry := self._ours(key)):
                self.restart("it asked for an LSA that we do not have", now)
                return
            entries.append(entry)
        self.interface.send_lsas(self.address, entries, now)

    def drop_request(self, key: Key) -> None:
        self.requests.pop(key, None)
        self._asked.discard(key)

    def expect_acknowledgment(self, entry: Entry, resend_at: float) -> None:
        self.unacknowledged[entry.key] = entry, resend_at
        self._retransmit_at = min(self._retransmit_at, resend_at)

    def acknowledge(self, header: Header, now: float) -> bool:
        """Whether we were waiting for that instance (13.7)."""
        waiting = self.unacknowledged.get(header.key)
        if waiting is None or compare(header, waiting[0].header(now)):
            return False
        del self.unacknowledged[header.key]
        return True

    def advance(self, now: float) -> None:
        if now >= self._describe_at:
            self._describe_at = self._retry_time(now)
            self._repeat_description(now)
        if not self.requests:
            self._request_at = inf
            if self.state == State.LOADING:
                self.enter(State.FULL, "loading is done", now)
        elif not self._asked or now >= self._request_at:
            keys = tuple(islice(self.requests, self.interface.room // packets.REQUEST.size))
            self._asked, self._request_at = set(keys), self._retry_time(now)
            self.interface.send(self.address, Request(keys), now)
        if now >= self._retransmit_at:
            self._retransmit(now)

    def _clear(self) -> None:
        self.requests, self.unacknowledged, self._summary, self._asked = {}, {}, [], set()
        self._describe_at = self._request_at = self._retransmit_at = inf
        self._received = None

    def _start(self, cause: str, now: float) -> None:
        self.enter(State.EXSTART, cause, now)
        self._master, self._sequence = True, self._sequence + 1 & 0xFFFFFFFF
        self._sent, self._describe_at = self._description(_OPENING), now

    def _negotiate(self, message: Description, now: float) -> None:
        senior = self.router_id > self.interface.context.router_id
        if message.flags & _OPENING == _OPENING and not message.headers:
            if not senior:
                self._describe_at = now  # it may have missed our opening while it was not ready
                return
            self._master = False
        elif senior or message.flags & (INITIAL | MASTER) or message.sequence != self._sequence:
            return
        self._options, self._describe_at = message.options, inf
        self.enter(State.EXCHANGE, "negotiation is done", now)
        for database in self.interface.area.databases:
            self._summary += filter(self.takes, database.entries.keys() - database.flushed)
            for key in filter(self.takes, database.flushed):
                self.expect_acknowledgment(database.entries[key], now)
        self._summary.sort(reverse=True)
        self._accept(message, now)

    def _fault(self, message: Description) -> str | None:
        if self.state > State.EXCHANGE or message.flags & INITIAL:
            return "it began the exchange again"
        if bool(message.flags & MASTER) == self._master:
            return "we disagree on who is the master"
        if (message.options ^ self._options) & OPTION_E:
            return "its options changed"
        expected = self._sequence if self._master else self._sequence + 1 & 0xFFFFFFFF
        return None if message.sequence == expected else "a description was out of sequence"

    def _accept(self, message: Description, now: float) -> None:
        self._received = message.flags, message.sequence
        for header in message.headers:
            if self.interface.area.scope(header.type) is None:
                if header.type in OPAQUE_TYPES:
                    continue
                self.restart(
                    f"it listed a type {header.type} LSA, which this area cannot hold", now
                )
                return
            ours = self._ours(header.key)
            wanted = ours is None or compare(header, ours.header(now)) > 0
            if wanted and len(self.requests) < MAX_LSAS:
                self.requests[header.key] = header
        self._sequence = message.sequence + self._master & 0xFFFFFFFF
        if not self._master or (message.flags | self._sent.flags) & MORE:
            self._describe(now)
            if self._master or (message.flags | self._sent.flags) & MORE:
                return
        self._describe_at = inf
        self.enter(State.LOADING, "the exchange is done", now)

    def _describe(self, now: float) -> None:
        count = (self.interface.room - packets.DESCRIPTION.size) // HEADER.size
        keys, self._summary[-count:] = self._summary[-count:], []
        headers = tuple(entry.header(now) for key in keys if (entry := self._ours(key)))
        flags = (MASTER if self._master else 0) | (MORE if self._summary else 0)
        self._sent = self._description(flags, headers)
        self._describe_at = self._retry_time(now) if self._master else inf
        self.interface.send(self.address, self._sent, now)

    def _repeat_description(self, now: float) -> None:
        """With today's MTU: the old one may be why it was refused."""
        self._sent = self._description(self._sent.flags, self._sent.headers)
        self.interface.send(self.address, self._sent, now)

    def _description(self, flags: int, headers: tuple[Header, ...] = ()) -> Description:
        mtu, options = min(self.interface.settings.mtu, 0xFFFF), self.interface.area.options
        return Description(mtu, options | OPTION_OPAQUE, flags, self._sequence, headers)

    def _retransmit(self, now: float) -> None:
        """Section 13.6."""
        due = list(islice((e for e, at in self.unacknowledged.values() if at <= now), SLICE))
        self.unacknowledged.update((entry.key, (entry, self._retry_time(now))) for entry in due)
        self.retransmissions += len(due)
        self.interface.send_lsas(self.address, due, now)
        following = min((at for _, at in self.unacknowledged.values()), default=inf)
        self._retransmit_at = max(following, now + _RETRANSMIT_PACING)

    def _ours(self, key: Key) -> Entry | None:
        database = self.interface.area.scope(key.type)
        return database.entries.get(key) if database else None

    def _retry_time(self, now: float) -> float:
        return now + self.interface.settings.retransmit_interval
