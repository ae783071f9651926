"""From one session's UPDATEs to the tables: validation, loop checks and filtering."""

from dataclasses import dataclass

from protocols.bgp import aspath
from protocols.bgp.attributes import AttributeDecoder, Attributes, MalformedError
from protocols.bgp.communities import is_route_target, is_site_of_origin
from protocols.bgp.families import RT_CONSTRAINT, VPNV4, Family, Key, Stacked
from protocols.ip import Address
from router_core.bgp.denials import Denials, Fault
from router_core.bgp.path import EXTERNAL, INTERNAL, Kind, Path
from router_core.bgp.stale import Heard
from router_core.policy.engine import Facts, Policy, gather
from router_core.rib.route import Resolver
from router_core.router import Router

_REMEMBERED = 8192  # attribute sets, or next hops, that a session recognises without decoding
_MULTICAST = 0xE0000000
_NOT_IMPORTED = "route target not imported"
_STACKED = Fault("more than one label")


@dataclass(frozen=True, slots=True)
class Rules:
    """How one family's routes from one neighbour are judged."""

    vrf: str
    asn: int  # as this neighbour knows us
    router_id: Address
    cluster_id: int
    first_as: int | None = None  # what the path must start with
    own_as_allowed: int = 0
    confederation: int = 0  # its identifier, where we are a member
    single_hop: bool = False
    weight: int = 0
    needs_lsp: bool = False  # we forward on its labels
    wanted_targets: frozenset[bytes] | None = None  # None: keep every VPN's routes
    allowed_targets: frozenset[bytes] = frozenset()  # those that a CE may attach
    site: bytes | None = None
    true_asn: int = 0  # where `asn` is a local AS (RFC 7705)
    prepends: bool = False  # that local AS, to its paths
    policy: Policy | None = None


class Intake:
    """One family's routes from one neighbour."""

    def __init__(
        self,
        router: Router,
        family: Family,
        rules: Rules,
        heard: Heard,
        four_octet: bool,
        denials: Denials,
    ) -> None:
        self.rules = rules
        self._router = router
        self._family = family
        self._table, self._source, self._stale = heard
        self._denials = denials
        external = self._source.kind is EXTERNAL
        self._decoder = AttributeDecoder(four_octet, external)
        self._paths: dict[object, Path | str] = {}
        self._next_hops: dict[Address, Resolver | str] = {}

    def forget(self) -> None:
        """Judge every attribute set afresh."""
        self._paths.clear()
        self._next_hops.clear()

    def withdraw(self, data: bytes) -> None:
        self._table.withdraw(self._source, self._family.split_withdrawn(data))

    def announce(
        self, next_hop: bytes | None, raw: tuple[bytes, ...] | None, data: bytes, body: bytes
    ) -> None:
        """`body` is the whole UPDATE, for the log."""
        keys, nlris = self._family.split(data)
        if self._stale:
            self._stale.difference_update(keys)
        identity = next_hop, raw
        path = self._paths.get(identity)
        if path is None:
            if len(self._paths) >= _REMEMBERED:
                self.forget()
            path = self._paths[identity] = self._judge(next_hop, raw)
            if self._decoder.discarded:
                self._denials.discard(self._decoder.discarded, self._family, keys, body)
                self._decoder.discarded = ""
        if isinstance(path, str):
            self._deny(path, keys, body)
        elif type(nlris) is Stacked:
            self._deny(_STACKED, keys, body)
        elif self.rules.policy is None:
            self._table.announce(path, keys, nlris)
        else:
            facts = Facts(path.attributes, None, path.weight)
            outcomes = self.rules.policy.apply_all(facts, self._family.prefixes(keys))
            for outcome, (some, their_nlris) in gather(outcomes, keys, nlris):
                as_it_came = outcome is facts and self._wanted(path.attributes)
                edited = path if as_it_came else self._edited(outcome)
                if isinstance(edited, str):
                    self._deny(edited, some, body)
                else:
                    self._table.announce(edited, some, their_nlris)

    def _judge(self, field: bytes | None, raw: tuple[bytes, ...] | None) -> Path | str:
        """A path, or the reason to have none."""
        rules = self.rules
        next_hop = None if field is None else self._family.decode_next_hop(field)
        try:
            if raw is None:
                raise MalformedError("an attribute overruns the list")
            attributes = self._decoder.decode(raw, next_hop)
            if self._source.kind is not INTERNAL:
                _check_path(attributes.as_path, self._source.kind, rules.first_as)
        except MalformedError as error:
            return Fault(error)
        if self._looped(attributes.as_path):
            return "our AS is in the path"
        if attributes.originator == rules.router_id or rules.cluster_id in attributes.cluster_list:
            return "reflected back to us"
        # A policy may change the targets, so with one they are looked at afterwards.
        if rules.wanted_targets is not None and not rules.policy and not self._wanted(attributes):
            return _NOT_IMPORTED
        if rules.prepends:
            attributes = attributes._replace(as_path=aspath.prepend(attributes.as_path, rules.asn))
        if rules.vrf:
            attributes = self._from_customer(attributes)
        if self._family is RT_CONSTRAINT:
            return Path(self._source, attributes)
        return self._path(attributes, rules.weight)

    def _wanted(self, attributes: Attributes) -> bool:
        targets = self.rules.wanted_targets
        return targets is None or not targets.isdisjoint(attributes.extended_communities)

    def _looped(self, path: aspath.AsPath) -> bool:
        # A VPN route that has been through a hub site carries our AS, and a PE let that in.
        if self._family is VPNV4 and self._source.kind is INTERNAL:
            return False
        rules = self.rules
        loops = aspath.count(path, rules.asn)
        if rules.confederation:  # RFC 5065 4: each number counts only in its own kind of segment
            outside = aspath.outside_confederation(path)
            loops += aspath.count(outside, rules.confederation) - aspath.count(outside, rules.asn)
        if rules.true_asn:
            loops += aspath.count(path, rules.true_asn)
        return loops > rules.own_as_allowed

    def _from_customer(self, attributes: Attributes) -> Attributes:
        """The provider says which VPNs a route joins, and which site it is from."""
        kept = [
            each
            for each in attributes.extended_communities
            if each in self.rules.allowed_targets
            or not (is_route_target(each) or is_site_of_origin(each))
        ]
        site = [self.rules.site] if self.rules.site else []
        return attributes._replace(extended_communities=(*kept, *site))

    def _edited(self, facts: Facts | None) -> Path | str:
        if facts is None:
            return "denied by policy"
        if not self._wanted(facts.attributes):
            return _NOT_IMPORTED
        if facts not in self._paths:
            self._paths[facts] = self._path(facts.applied(), facts.weight)
        return self._paths[facts]

    def _path(self, attributes: Attributes, weight: int) -> Path | str:
        resolver = self._next_hops.get(attributes.next_hop) or self._resolve(attributes.next_hop)
        if isinstance(resolver, str):
            return resolver
        return Path(self._source, attributes, resolver, weight)

    def _resolve(self, next_hop: Address) -> Resolver | str:
        """RFC 4271 6.3."""
        rules = self.rules
        resolver = self._router.ribs[rules.vrf].fib.resolver(next_hop, rules.needs_lsp)
        connected = resolver.route is not None and resolver.route.protocol == "connected"
        verdict: Resolver | str = resolver
        if next_hop >> 24 in (0, 127) or next_hop >= _MULTICAST:
            verdict = Fault("the next hop is no host's address")
        elif next_hop in self._router.interfaces.addresses(rules.vrf):
            verdict = Fault("the next hop is our own address")
        elif rules.single_hop and not connected and next_hop != self._source.address:
            verdict = Fault("the next hop is not on a shared subnet")
        self._next_hops[next_hop] = verdict
        return verdict

    def _deny(self, reason: str, keys: list[Key], body: bytes) -> None:
        self._denials.deny(reason, self._family, keys, body)
        self._table.withdraw(self._source, keys)


def _check_path(path: aspath.AsPath, kind: Kind, first_as: int | None) -> None:
    """RFC 4271 6.3, RFC 5065 5."""
    if kind is EXTERNAL and path != aspath.outside_confederation(path):
        raise MalformedError("AS_PATH has confederation segments")
    segment = aspath.AS_SEQUENCE if kind is EXTERNAL else aspath.CONFED_SEQUENCE
    if first_as and not (path and (path[0][0], path[0][1][0]) == (segment, first_as)):
        raise MalformedError("AS_PATH does not start with the neighbor's AS")
