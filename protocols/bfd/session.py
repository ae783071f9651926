"""One session's state machine and timers (RFC 5880 6.8)."""

from math import inf
from random import Random
from typing import NamedTuple

from protocols.bfd.packet import Control, Diagnostic, State

_SLOW = 1_000_000  # the least interval while the session is not up (6.8.3)


class Timers(NamedTuple):
    """In microseconds."""

    transmit: int
    receive: int
    multiplier: int


class Session:
    """After any call, send `take_packets`, and look at `alive`."""

    def __init__(self, discriminator: int, timers: Timers, now: float) -> None:
        self.discriminator = discriminator
        self.state = State.Down
        self.diagnostic = Diagnostic.NONE
        self.remote: Control | None = None  # its latest packet, until it falls silent
        self.alive = False
        """Up, or taken down by the neighbour's operator, which is no failure (RFC 5882 3.2)."""
        self._wanted = timers
        self._offered = self._agreed = self._offer()  # they differ during a poll sequence
        self._heard_at = self._sent_at = -inf
        self._jitter, self._random = 1.0, Random(discriminator)
        self._outbox: list[Control] = []
        self._farewells, self._farewell_gap = 0, 0.0
        self._send(now)

    @property
    def interval(self) -> float:
        """Seconds between our packets. A slower rate waits for the poll's answer (6.8.3)."""
        ours = min(self._offered.transmit, self._agreed.transmit)
        return max(ours, self.remote.receive if self.remote else 0) / 1e6

    @property
    def detection_time(self) -> float | None:
        if not (remote := self.remote):
            return None
        ours = max(self._offered.receive, self._agreed.receive)
        return remote.multiplier * max(ours, remote.transmit) / 1e6

    @property
    def deadline(self) -> float:
        return min(self._send_at, self._expires_at)

    @property
    def finished(self) -> bool:
        """Closed, with nothing more to send."""
        return self.state is State.AdminDown and not self._farewells

    def take_packets(self) -> list[Control]:
        packets, self._outbox = self._outbox, []
        return packets

    def configure(self, timers: Timers) -> None:
        self._wanted = timers
        self._review_timers()

    def receive(self, packet: Control, now: float) -> None:
        """Section 6.8.6."""
        if packet.yours not in (0, self.discriminator) or self.state is State.AdminDown:
            return
        self.remote, self._heard_at = packet, now
        if packet.final:
            self._agreed = self._offered
            self._review_timers()
        match self.state, packet.state:
            case (State.Init | State.Up, State.AdminDown) | (State.Up, State.Down):
                self.alive &= packet.state is State.AdminDown
                self._enter(State.Down, Diagnostic.NEIGHBOR_SIGNALLED_DOWN, now)
            case State.Down, State.Down:
                self._enter(State.Init, self.diagnostic, now)
            case (State.Down, State.Init) | (State.Init, State.Init | State.Up):
                self.alive = True
                self._enter(State.Up, Diagnostic.NONE, now)
        if packet.poll:
            self._outbox.append(self._packet()._replace(poll=False, final=True))

    def tick(self, now: float) -> None:
        if now >= self._expires_at:
            self.remote = None
            if self.state > State.Down:
                self.alive = False
                self._enter(State.Down, Diagnostic.DETECTION_TIME_EXPIRED, now)
        if now >= self._send_at:
            self._farewells = max(self._farewells - 1, 0)
            self._send(now)

    def close(self, now: float) -> None:
        """Say so for the neighbour's detection time (6.8.16).

        The pace stays, since a neighbour that misses the first packet still expects it.
        """
        if self.remote and self.remote.receive:
            self._farewells, self._farewell_gap = self._offered.multiplier, self.interval
        self._enter(State.AdminDown, Diagnostic.ADMINISTRATIVELY_DOWN, now)

    @property
    def _expires_at(self) -> float:
        return inf if (time := self.detection_time) is None else self._heard_at + time

    @property
    def _send_at(self) -> float:
        """Section 6.8.7."""
        if self.state is State.AdminDown:
            return self._sent_at + self._farewell_gap if self._farewells else inf
        if remote := self.remote:
            resting = remote.demand and self.state is remote.state is State.Up
            if not remote.receive or (resting and self._offered == self._agreed):
                return inf
        return self._sent_at + self.interval * self._jitter

    def _enter(self, state: State, diagnostic: Diagnostic, now: float) -> None:
        self.state, self.diagnostic = state, diagnostic
        self._review_timers()
        self._send(now)

    def _offer(self) -> Timers:
        slowest = 0 if self.state is State.Up else _SLOW
        return self._wanted._replace(transmit=max(self._wanted.transmit, slowest))

    def _review_timers(self) -> None:
        """One poll sequence at a time (6.5)."""
        if self.state is not State.Up:
            self._offered = self._agreed = self._offer()
        elif self._offered == self._agreed:
            self._offered = self._offer()

    def _packet(self) -> Control:
        transmit, receive, multiplier = self._offered
        ends = self.discriminator, self.remote.mine if self.remote else 0
        polling = self._offered != self._agreed
        return Control(self.state, multiplier, *ends, transmit, receive, self.diagnostic, polling)

    def _send(self, now: float) -> None:
        self._outbox.append(self._packet())
        self._sent_at, self._jitter = now, self._random.uniform(0.75, 0.9)
