"""The binding table: every rule of label distribution, for TDP and LDP together.

Whatever happens only marks prefixes. `work` then decides each marked prefix afresh: its local
label, its TIB entry, and what each peer should hold or be asked for.

A label whose next hop has bound none discards, as the patent has it. Advertising such a label
would draw traffic into a hole, plain IP too, so control is ordered (RFC 5036 2.6.1.2): a label is
offered only while the path beyond it is whole.
"""

import heapq
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from enum import Enum, auto
from typing import NamedTuple, Protocol

from protocols.distribution import vocabulary as says
from protocols.distribution.peer import Peer
from protocols.distribution.vocabulary import Binding, PeerKey
from protocols.ip import Address, Prefix, format_prefix
from protocols.mpls.labels import EXPLICIT_NULL, IMPLICIT_NULL, Label

GRACE = 2.0
"""Seconds that a broken path stays advertised, so that a quick reroute is not felt upstream."""

Hop = tuple[str, Address]
"""A device and the gateway on it."""

Filter = Callable[[Prefix, Address], bool]
"""Judges a prefix for the peer with that router ID."""


class Role(Enum):
    EGRESS = auto()  # the prefix is ours: the hop before pops
    EXIT = auto()  # the route leaves the label-switched network here: we pop
    TRANSIT = auto()


class Fec(NamedTuple):
    """A route that is to have a label."""

    role: Role
    hops: tuple[Hop, ...] = ()


class Policy(NamedTuple):
    advertise: Filter = lambda prefix, router: True
    accept: Filter = lambda prefix, router: True
    explicit_null: Filter = lambda prefix, router: False
    max_hops: int = 254
    vc_merge: bool = False


class Switch(NamedTuple):
    """A TIB entry: each usable hop with its own label. With none, it discards."""

    prefix: Prefix
    legs: tuple[tuple[Hop, Label], ...]


class Changes(NamedTuple):
    prefixes: list[Prefix]  # their outgoing labels may differ now
    switches: dict[Label, Switch | None]


class Allocator(Protocol):
    def allocate(self, meaning: str) -> Label | None: ...
    def free(self, label: Label) -> None: ...


class BindingTable:
    def __init__(self, allocator: Allocator) -> None:
        self.policy = Policy()
        self.fecs: dict[Prefix, Fec] = {}
        self.labels: dict[Prefix, Label] = {}
        self.peers: dict[PeerKey, Peer] = {}
        self._allocator = allocator
        self._addresses: Set[Address] = frozenset()
        self._owners: dict[Hop, list[Peer]] = {}
        self._broken_at: dict[Prefix, float] = {}
        self._marked: set[Prefix] = set()
        self._later: list[tuple[float, Prefix]] = []

    @property
    def busy(self) -> bool:
        return bool(self._marked)

    @property
    def deadline(self) -> float | None:
        """When `work` must next be called, if nothing happens before."""
        times = [peer.delivered_at for peer in self.peers.values() if peer.delivered_at is not None]
        return min(times + [at for at, _ in self._later[:1]], default=None)

    def local_label(self, prefix: Prefix) -> Label | None:
        fec = self.fecs.get(prefix)
        return IMPLICIT_NULL if fec and fec.role is Role.EGRESS else self.labels.get(prefix)

    def outgoing(self, prefix: Prefix, hop: Hop) -> Binding | None:
        """What the router at that hop has bound to the prefix."""
        for peer in self._owners.get(hop, ()):
            if prefix in peer.received and self.policy.accept(prefix, peer.router):
                return peer.received[prefix]
        return None

    def has_peer_at(self, hop: Hop) -> bool:
        return hop in self._owners

    def peers_at(self, hop: Hop) -> Sequence[Peer]:
        return self._owners.get(hop, ())

    def is_whole(self, prefix: Prefix) -> bool:
        return prefix in self.fecs and prefix not in self._broken_at

    def mark(self, prefixes: Iterable[Prefix]) -> None:
        self._marked.update(prefixes)

    def mark_at(self, time: float, prefix: Prefix) -> None:
        heapq.heappush(self._later, (time, prefix))

    def set_policy(self, policy: Policy) -> None:
        self.policy = policy
        self._mark_all(self.peers.values())

    def set_route(self, prefix: Prefix, fec: Fec | None) -> None:
        if fec == self.fecs.get(prefix):
            return
        if fec:
            self.fecs[prefix] = fec
        else:
            del self.fecs[prefix]
        self._marked.add(prefix)

    def set_addresses(self, addresses: Set[Address]) -> None:
        old, self._addresses = self._addresses, addresses
        if addresses != old:
            change = says.Addresses(sorted(addresses - old), sorted(old - addresses))
            for peer in self.peers.values():
                peer.outbox.append(change)

    def replenish(self) -> None:
        """The allocator has labels again."""
        self._marked.update(self.fecs.keys() - self.labels.keys())
        for peer in self.peers.values():
            peer.replenish()

    def add_peer(self, key: PeerKey, on_demand: bool, now: float) -> None:
        """One that is still here has restarted, and its bindings stand until `drop_stale`."""
        old = self.peers.get(key)
        peer = self.peers[key] = Peer(key, on_demand, now)
        if old:
            peer.inherit(old)
            self._index_owners()
        peer.outbox.append(says.Addresses(sorted(self._addresses)))
        self._mark_all([peer])

    def drop_stale(self, key: PeerKey) -> None:
        self._marked.update(self.peers[key].drop_stale())
        self._index_owners()

    def remove_peer(self, key: PeerKey) -> None:
        self._mark_all([self.peers.pop(key)])
        self._index_owners()

    def set_links(self, key: PeerKey, links: Mapping[str, Address]) -> None:
        """The devices on which the peer's hellos arrive, and from which address."""
        self.peers[key].links = links
        self._index_owners()

    def receive(self, key: PeerKey, message: says.Message, now: float) -> None:
        peer = self.peers[key]
        match message:
            case says.Addresses():
                peer.learn_addresses(message)
                self._index_owners()
            case says.Request() | says.RequestAll() | says.Abort() | says.Release():
                self._from_upstream(peer, message)
            case _:
                self._from_downstream(peer, message, now)

    def work(self, now: float, limit: int) -> Changes:
        """Decide up to `limit` prefixes. What the peers must hear is then in their outboxes."""
        while self._later and self._later[0][0] <= now:
            self._marked.add(heapq.heappop(self._later)[1])
        prefixes = sorted(self._marked.pop() for _ in range(min(limit, len(self._marked))))
        changes = Changes(prefixes, {})
        for prefix in prefixes:
            self._decide(prefix, changes.switches, now)
        for peer in self.peers.values():
            peer.seal()
            if peer.owed_end and not self._marked:
                peer.outbox.append(peer.owed_end)
                peer.owed_end = None
            if peer.delivered_at is not None and peer.delivered_at <= now:
                peer.delivered_at = None
        return changes

    def _from_upstream(self, peer: Peer, message: says.Message) -> None:
        match message:
            case says.Request(prefixes, request_id, hops) if hops >= self.policy.max_hops:
                peer.outbox.append(says.TooManyHops(prefixes, request_id, hops))
            case says.Request(prefixes, request_id):
                routed = [prefix for prefix in prefixes if prefix in self.fecs]
                if looped := [prefix for prefix in routed if self._loops(prefix, peer)]:
                    peer.outbox.append(says.TooManyHops(looped, request_id))
                self._ask(peer, [prefix for prefix in routed if prefix not in looped], request_id)
                if unknown := [prefix for prefix in prefixes if prefix not in self.fecs]:
                    peer.outbox.append(says.NoRoute(unknown, request_id))
            case says.RequestAll(request_id):
                whole = self.fecs.keys() - self._broken_at.keys()
                offered = [p for p in whole if self.policy.advertise(p, peer.router)]
                self._ask(peer, offered, request_id)
                peer.owed_end = says.EndOfLabels(request_id)
            case says.Abort(prefixes):
                peer.abort(prefixes)
            # Unsolicited, a release may answer the withdrawal of a label that we have since sent
            # again. It stays on record, so that the next withdrawal is not left out.
            case says.Release(selectors) if peer.on_demand:
                _remove(peer.sent, selectors)

    def _from_downstream(self, peer: Peer, message: says.Message, now: float) -> None:
        match message:
            case says.Bind(bindings):
                self._marked.update(peer.learn(bindings, now))
            case says.Withdraw(selectors):
                self._marked.update(_remove(peer.received, selectors))
            case says.NoRoute(prefixes) | says.TooManyHops(prefixes):
                for prefix in peer.requested.intersection(prefixes):
                    heapq.heappush(self._later, (peer.note_refusal(prefix, now), prefix))
            case says.Exhausted():
                peer.exhausted = True
            case says.Replenished():
                peer.exhausted = False
                peer.requested.clear()
                self._marked.update(self.fecs)
            case says.EndOfLabels() if peer.delivered_at is not None:
                peer.delivered_at = now

    def _loops(self, prefix: Prefix, peer: Peer) -> bool:
        """LDP refuses the next hop's own request (RFC 5036 A.1.1, LRq.3). TDP has no such rule."""
        beyond = (each for hop in self.fecs[prefix].hops for each in self.peers_at(hop))
        return peer.key.protocol == "ldp" and peer in beyond

    def _ask(self, peer: Peer, prefixes: Sequence[Prefix], request_id: int) -> None:
        peer.asked.update(dict.fromkeys(prefixes, request_id))
        self._marked.update(prefixes)

    def _mark_all(self, peers: Iterable[Peer]) -> None:
        self._marked.update(self.fecs, *(peer.received for peer in peers))

    def _index_owners(self) -> None:
        """Find the sessions behind each hop. Only a link that carries a peer's hellos counts."""
        listed: dict[Hop, list[Peer]] = {}
        heard: dict[Hop, list[Peer]] = {}
        for _, peer in sorted(self.peers.items()):  # LDP before TDP
            for device, source in peer.links.items():
                heard.setdefault((device, source), []).append(peer)
                for address in peer.addresses:
                    listed.setdefault((device, address), []).append(peer)
        # A hello outranks an address list, which TDP has no way to shorten.
        if (owners := listed | heard) != self._owners:
            self._owners = owners
            self._mark_all(self.peers.values())

    def _decide(self, prefix: Prefix, switches: dict[Label, Switch | None], now: float) -> None:
        fec = self.fecs.get(prefix)
        self._demand(prefix, fec.hops if fec else (), now)
        legs: dict[Hop, Binding] = {}
        if fec and fec.role is not Role.EGRESS:
            legs = self._legs(prefix, fec)
            if prefix not in self.labels:
                label = self._allocator.allocate(f"igp {format_prefix(prefix)}")
                if label is not None:
                    self.labels[prefix] = label
            if prefix in self.labels:
                labelled = tuple((hop, binding.label) for hop, binding in legs.items())
                switches[self.labels[prefix]] = Switch(prefix, labelled)
        elif (label := self.labels.pop(prefix, None)) is not None:
            switches[label] = None
            self._allocator.free(label)
        if legs or fec is None or fec.role is Role.EGRESS:
            self._broken_at.pop(prefix, None)
        elif prefix not in self._broken_at:
            self._broken_at[prefix] = now
            heapq.heappush(self._later, (now + GRACE, prefix))
        self._advertise(prefix, next((binding.opaque for binding in legs.values()), b""), now)

    def _legs(self, prefix: Prefix, fec: Fec) -> dict[Hop, Binding]:
        if fec.role is Role.EXIT:
            return dict.fromkeys(fec.hops, Binding(IMPLICIT_NULL))
        return {hop: binding for hop in fec.hops if (binding := self.outgoing(prefix, hop))}

    def _demand(self, prefix: Prefix, hops: Sequence[Hop], now: float) -> None:
        for peer in self.peers.values():
            if not peer.on_demand:
                continue
            if any(peer in self._owners.get(hop, ()) for hop in hops):
                peer.need(prefix, now)
            else:
                peer.do_without(prefix)

    def _advertise(self, prefix: Prefix, opaque: bytes, now: float) -> None:
        label, broken_at = self.local_label(prefix), self._broken_at.get(prefix)
        for peer in self.peers.values():
            if prefix not in self.fecs or not self.policy.advertise(prefix, peer.router):
                peer.deny(prefix)
            elif label is None:
                peer.deny(prefix, for_want_of_labels=True)
            elif broken_at is None:
                null = label == IMPLICIT_NULL and self.policy.explicit_null(prefix, peer.router)
                peer.offer(prefix, Binding(EXPLICIT_NULL if null else label, opaque))
            # A null label gets no grace: it would lay bare the labels beneath it to our TIB.
            elif now >= broken_at + GRACE or _holds_other(peer, prefix, label):
                peer.deny(prefix)


def _holds_other(peer: Peer, prefix: Prefix, label: Label) -> bool:
    return prefix in peer.sent and peer.sent[prefix].label != label


def _remove(bindings: dict[Prefix, Binding], selectors: Iterable[says.Selector]) -> set[Prefix]:
    prefixes = {prefix for selector in selectors for prefix in selector.select(bindings)}
    for prefix in prefixes:
        del bindings[prefix]
    return prefixes
