"""The distance-vector algorithm (RFC 2453 3.8 to 3.10).

As on IOS, a route's metric is the one that arrived, and the hop is added on sending.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from protocols.ip import (
    DEFAULT_ROUTE,
    Address,
    Prefix,
    classful_length,
    contains,
    make_prefix,
    prefix_address,
)
from protocols.rip import packet
from protocols.rip.packet import GROUP, INFINITY, PORT, REQUEST, RESPONSE, Entry, Keys, RipError

MOST_ROUTES = 25_000
_TRIGGER_GAP = 1.0


@dataclass(frozen=True, slots=True)
class Timers:
    update: int = 30
    invalid: int = 180
    holddown: int = 180
    flush: int = 240


@dataclass(frozen=True, slots=True)
class Link:
    address: Address
    subnets: tuple[Prefix, ...]  # none on an unnumbered link, where anyone may be the neighbour
    passive: bool = False
    split_horizon: bool = True
    summarise: bool = False
    keys: Keys | None = None
    neighbors: tuple[Address, ...] = ()  # sent updates by unicast, even if it is passive
    accepts: Callable[[Prefix], bool] | None = None
    offers: Callable[[Prefix], bool] | None = None
    secondaries: tuple[Address, ...] = ()  # one of ours in each further subnet that runs RIP

    @property
    def addresses(self) -> tuple[Address, ...]:
        return self.address, *self.secondaries

    def facing(self, other: Address) -> Address:
        """Our address in that router's subnet."""
        shared = [each for each in self.subnets if contains(each, other)]
        return next((a for a in self.addresses for x in shared if contains(x, a)), self.address)

    def holds(self, address: Address) -> bool:
        return not self.subnets or any(contains(each, address) for each in self.subnets)


class Own(NamedTuple):
    """A route that we originate, and the metric to send."""

    metric: int
    tag: int = 0
    link: str | None = None


class Path(NamedTuple):
    next_hop: Address
    tag: int
    heard_at: float


@dataclass(slots=True)
class Learnt:
    metric: int
    paths: dict[tuple[str, Address], Path] = field(default_factory=dict)  # by link and sender


class Datagram(NamedTuple):
    link: str
    address: Address
    port: int
    data: bytes
    source: Address


class Rip:
    def __init__(self, now: float, sequence: int = 0) -> None:
        self.timers = Timers()
        self.links: dict[str, Link] = {}
        self.learnt: dict[Prefix, Learnt] = {}
        self.own: dict[Prefix, Own] = {}
        self.heard: dict[tuple[str, Address], float] = {}  # neighbours, and when
        self.changed: set[Prefix] = set()  # learnt routes; the driver empties it
        self.output: list[Datagram] = []  # likewise
        self._lost: dict[Prefix, float] = {}  # sent as unreachable until then
        self._held: dict[Prefix, float] = {}  # not believed until then
        self._sequences: dict[tuple[str, Address], int] = {}
        self._epoch = sequence - now
        self._news: set[Prefix] = set()
        self._update_at = self._trigger_at = now
        self._expiry_at: float | None = None

    @property
    def deadline(self) -> float:
        due = self._update_at, self._trigger_at if self._news else None, self._expiry_at
        return min(each for each in due if each is not None)

    def set_timers(self, timers: Timers, now: float) -> None:
        if timers != self.timers:
            self.timers, self._update_at, self._expiry_at = timers, now, now

    def set_link(self, name: str, link: Link | None, now: float) -> None:
        old = self.links.pop(name, None)
        if link:
            self.links[name] = link
        if link == old:
            return
        self._drop(now, lambda prefix, key, _: key[0] == name and not _admits(link, prefix, key[1]))
        if link is None:
            self.heard = {key: time for key, time in self.heard.items() if key[0] != name}
            return
        for source in link.addresses:
            for address in _audience(link, source):
                self._send(name, source, (address, PORT), REQUEST, [], now)
        self._advertise(name, None, now)

    def originate(self, routes: Mapping[Prefix, Own | None], now: float) -> None:
        for prefix, route in routes.items():
            if self.own.pop(prefix, None) != route:
                self._note(prefix, now)
            if route:
                self.own[prefix] = route

    def receive(self, name: str, source: Address, port: int, data: bytes, now: float) -> None:
        """Raises RipError if the packet is ignored."""
        link = self.links[name]
        if source in link.addresses:
            return
        if not link.holds(source):
            raise RipError("its sender is not on the link")
        message = packet.decode(data, link.keys, link.subnets)
        if message.command == REQUEST:
            self._answer(name, source, port, message.entries, now)
            return
        if port != PORT:
            raise RipError(f"it is from port {port}")
        if message.sequence is not None:
            if message.sequence < self._sequences.get((name, source), 0):
                raise RipError("it is a replay")
            self._sequences[name, source] = message.sequence
        self.heard[name, source] = now
        self._expiry_at = self._expiry_at or now + self.timers.invalid
        for entry in message.entries:
            if _admits(link, entry.prefix, source):
                self._learn(name, source, entry, now)

    def tick(self, now: float) -> None:
        if self._expiry_at is not None and now >= self._expiry_at:
            self._expire(now)
        periodic = now >= self._update_at
        if periodic:
            self._lost = {prefix: until for prefix, until in self._lost.items() if until > now}
            self._held = {prefix: until for prefix, until in self._held.items() if until > now}
            # Jitter comes from the clock's low digits, to keep this deterministic.
            self._update_at = now + self.timers.update * (1 - now * 1000 % 1 * 0.15)
        elif self._news and now >= self._trigger_at:
            self._trigger_at = now + _TRIGGER_GAP
        else:
            return
        news, self._news = self._news, set()
        for name in self.links:
            self._advertise(name, None if periodic else news, now)

    def stop(self, now: float) -> None:
        """Tell the neighbours that nothing can be reached through us."""
        self._lost = dict.fromkeys([*self.own, *self.learnt], now)
        self.own, self.learnt = {}, {}
        for name in self.links:
            self._advertise(name, None, now)

    def _learn(self, name: str, source: Address, entry: Entry, now: float) -> None:
        prefix, metric, link = entry.prefix, entry.metric, self.links[name]
        usable = (
            entry.next_hop not in (0, *link.addresses)
            and link.subnets
            and link.holds(entry.next_hop)
        )
        key, path = (name, source), Path(entry.next_hop if usable else source, entry.tag, now)
        route = self.learnt.get(prefix)
        if route is None:
            held = self._held.get(prefix, 0) > now
            if metric == INFINITY or held or len(self.learnt) >= MOST_ROUTES:
                return
            self.learnt[prefix] = Learnt(metric, {key: path})
        elif metric == route.metric:
            old, route.paths[key] = route.paths.get(key), path
            if old and old[:2] == path[:2]:
                return
        elif metric < route.metric or (list(route.paths) == [key] and metric < INFINITY):
            self.learnt[prefix] = Learnt(metric, {key: path})
        elif route.paths.pop(key, None) is None:
            return
        elif not route.paths:
            del self.learnt[prefix]
        self.changed.add(prefix)
        self._note(prefix, now)

    def _note(self, prefix: Prefix, now: float) -> None:
        self._news.add(prefix)
        if prefix in self._lost or len(self._lost) < 2 * MOST_ROUTES:
            self._lost[prefix] = now + max(
                self.timers.flush - self.timers.invalid, self.timers.update
            )

    def _expire(self, now: float) -> None:
        oldest = now - self.timers.invalid
        hold = min(self.timers.holddown, self.timers.flush - self.timers.invalid)
        for prefix in self._drop(now, lambda _, __, path: path.heard_at <= oldest):
            self._held[prefix] = now + hold
        self.heard = {key: time for key, time in self.heard.items() if time > oldest}
        self._sequences = {key: n for key, n in self._sequences.items() if key in self.heard}
        times = [path.heard_at for route in self.learnt.values() for path in route.paths.values()]
        first = min([*times, *self.heard.values()], default=None)
        self._expiry_at = None if first is None else max(first + self.timers.invalid, now + 0.1)

    def _drop(
        self, now: float, doomed: Callable[[Prefix, tuple[str, Address], Path], bool]
    ) -> list[Prefix]:
        """Returns the prefixes that have no path left."""
        gone = []
        for prefix, route in list(self.learnt.items()):
            kept = {key: path for key, path in route.paths.items() if not doomed(prefix, key, path)}
            if len(kept) < len(route.paths):
                route.paths = kept
                self.changed.add(prefix)
                self._note(prefix, now)
            if not kept:
                del self.learnt[prefix]
                gone.append(prefix)
        return gone

    def _answer(
        self, name: str, source: Address, port: int, asked: tuple[Entry, ...], now: float
    ) -> None:
        link = self.links[name]
        if link.passive and source not in link.neighbors:
            return
        ours = link.facing(source)
        if asked:  # by a diagnostic tool, which is told the routes as they are (3.9.1)
            plain = replace(link, split_horizon=False, summarise=False)
            known = {entry.prefix: entry for entry in self._table(name, plain)}
            entries = [known.get(each.prefix, Entry(each.prefix, INFINITY)) for each in asked]
        else:
            entries = self._table(name, replace(link, address=ours))
        self._send(name, ours, (source, port), RESPONSE, entries, now)

    def _advertise(self, name: str, only: set[Prefix] | None, now: float) -> None:
        """Each subnet has its own update: a router believes only its subnet's (3.10)."""
        for source in self.links[name].addresses:
            if audience := _audience(self.links[name], source):
                link = replace(self.links[name], address=source)
                news = only and {_as_sent(link, prefix) for prefix in only}
                entries = [x for x in self._table(name, link) if not news or x.prefix in news]
                for address in audience:
                    self._send(name, source, (address, PORT), RESPONSE, entries, now)

    def _table(self, name: str, link: Link) -> list[Entry]:
        entries: dict[Prefix, Entry] = {}
        for prefix, metric, tag in self._routes(name, link):
            sent = _as_sent(link, prefix)
            better = sent not in entries or metric < entries[sent].metric
            if better and (link.offers is None or link.offers(sent)):
                entries[sent] = Entry(sent, min(metric, INFINITY), tag & 0xFFFF)
        return list(entries.values())

    def _routes(self, name: str, link: Link) -> Iterator[tuple[Prefix, int, int]]:
        for prefix in {**self.own, **self.learnt, **self._lost}:
            own, learnt = self.own.get(prefix), self.learnt.get(prefix)
            if own:
                metric, tag, back = own.metric, own.tag, own.link == name
            elif learnt:
                metric, tag = learnt.metric + 1, next(iter(learnt.paths.values())).tag
                back = any(key[0] == name for key in learnt.paths)
            else:
                metric, tag, back = INFINITY, 0, False
            if not (back and link.split_horizon):
                yield prefix, metric, tag
            elif prefix in self._lost and prefix not in link.subnets:
                yield prefix, INFINITY, tag  # it may have been sent here before it moved

    def _send(
        self,
        name: str,
        source: Address,
        to: tuple[Address, int],
        command: int,
        entries: list[Entry],
        now: float,
    ) -> None:
        datagrams = packet.encode(command, entries, self.links[name].keys, int(self._epoch + now))
        self.output += (Datagram(name, *to, data, source) for data in datagrams)


def _audience(link: Link, source: Address) -> list[Address]:
    neighbors = [each for each in link.neighbors if link.facing(each) == source]
    return neighbors if link.passive else [GROUP, *neighbors]


def _admits(link: Link | None, prefix: Prefix, sender: Address) -> bool:
    return link is not None and link.holds(sender) and (not link.accepts or link.accepts(prefix))


def _as_sent(link: Link, prefix: Prefix) -> Prefix:
    """`auto-summary`: beyond its classful network, a subnet goes by that network's name."""
    if not link.summarise or prefix == DEFAULT_ROUTE:
        return prefix
    address = prefix_address(prefix)
    major = make_prefix(address, classful_length(address))
    return prefix if prefix[0] <= major[0] or contains(major, link.address) else major
