"""Which paths a neighbour may hear of, and in what form (RFC 4271 5.1 and 9.2, RFC 4456)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from protocols.bgp import aspath
from protocols.bgp.attributes import Attributes, make_attributes
from protocols.bgp.communities import (
    NO_ADVERTISE,
    NO_EXPORT,
    NO_EXPORT_SUBCONFED,
    is_route_target,
    is_transitive,
)
from protocols.bgp.constraint import Membership
from protocols.bgp.families import RT_CONSTRAINT, VPNV4, Family, Key
from protocols.ip import Address
from router_core.bgp.path import (
    CONFEDERATION,
    EXPORTED,
    EXTERNAL,
    HERE,
    IMPORTED,
    INTERNAL,
    LOCAL,
    NEIGHBOUR,
    Kind,
    Path,
)
from router_core.bgp.swaps import Swaps
from router_core.policy.engine import Facts, Policy

SELF = 0
"""As a next hop: our address on each session."""

_BARRED = {
    INTERNAL: frozenset((NO_ADVERTISE,)),
    CONFEDERATION: frozenset((NO_ADVERTISE, NO_EXPORT_SUBCONFED)),
    EXTERNAL: frozenset((NO_ADVERTISE, NO_EXPORT_SUBCONFED, NO_EXPORT)),
}


class PrivateRemoval(NamedTuple):
    """`remove-private-as`."""

    neighbour_as: int
    among_public: bool  # `all`


@dataclass(frozen=True, slots=True)
class Exporter:
    """Neighbours whose exporters are equal share their encoded updates."""

    family: Family
    asn: int  # as this neighbour knows us
    kind: Kind
    four_octet: bool = True
    client: bool = False
    cluster_id: int = 0
    client_to_client: bool = True
    default_preference: int = 100
    next_hop_self: bool = False
    send_communities: bool = True
    send_extended: bool = True
    in_vrf: bool = False
    override_as: int | None = None
    true_asn: int = 0  # follows `asn` in paths, where that is a local AS (RFC 7705)
    remove_private: PrivateRemoval | None = None
    site: bytes | None = None  # its site of origin
    default_route: bool = False  # it is sent one, whatever the table holds
    policy: Policy | None = None
    membership: Membership | None = None  # the route targets that it asked for
    swaps: Swaps | None = None
    own_next_hops: frozenset[Address] = frozenset()  # our addresses that the policy may set
    only: frozenset[Key] | None = field(default=None, compare=False)  # all that the policy can pass

    @property
    def candidates(self) -> frozenset[Key] | None:
        """The only keys that can be sent, where that is known without a look at the table."""
        return frozenset() if self.membership and self.membership.empty else self.only

    def permits(self, path: Path) -> bool:
        """Before any policy."""
        source, attributes = path.source, path.attributes
        if attributes.communities and not _BARRED[self.kind].isdisjoint(attributes.communities):
            return False
        if self.site and self.site in attributes.extended_communities:
            return False
        # A policy may change the targets, so with one the membership is asked afterwards.
        asked = self.membership
        if asked and not self.policy and not asked.wants(attributes.extended_communities):
            return False
        if self.family is RT_CONSTRAINT:  # we ask for all that we would pass on
            return source.provenance is HERE
        if (
            self.kind is not INTERNAL
            or source.kind is not INTERNAL
            or source.provenance is IMPORTED
        ):
            return True
        if source.client and self.client:
            return self.client_to_client
        return source.client or self.client

    def export_all(self, path: Path, keys: Sequence[Key]) -> list[Attributes | None]:
        """Key by key, with the policy applied."""
        if not self.permits(path):
            return [None] * len(keys)
        if self.policy is None:
            return [self.rewrite(path, path.attributes)] * len(keys)
        facts = Facts(path.attributes, path.route, path.weight)
        outcomes = self.policy.apply_all(facts, self.family.prefixes(keys))
        results = {
            number: self._after_policy(path, each)
            for number, each in {id(each): each for each in outcomes if each}.items()
        }
        return [results.get(id(each)) for each in outcomes]

    def _after_policy(self, path: Path, facts: Facts) -> Attributes | None:
        if self.membership and not self.membership.wants(facts.attributes.extended_communities):
            return None
        swapped = self.family is VPNV4 and facts.next_hop in self.own_next_hops
        if swapped and path.resolver and not path.resolver.labelled:
            return None  # the label that we would swap to might not reach the router that gave it
        return facts._replace(attributes=self.rewrite(path, facts.attributes)).applied()

    def rewrite(self, path: Path, attributes: Attributes) -> Attributes:
        source = path.source
        (
            origin, as_path, next_hop, med, preference, atomic, aggregator,
            communities, originator, clusters, extended, large, unknown, partial,
        ) = attributes  # fmt: skip
        if self.kind is source.kind is INTERNAL and source.provenance is NEIGHBOUR:
            originator = source.router_id if originator is None else originator
            clusters = (self.cluster_id, *clusters)
        else:
            originator, clusters = None, ()
            # What starts here names us already, or else the address that its route map set.
            if source.provenance is not EXPORTED and (self.next_hop_self or source.leaked):
                next_hop = SELF
        if self.kind is EXTERNAL:
            as_path, preference = self._external_path(path.attributes.as_path, as_path), None
            # One that came from another AS goes no further (RFC 4271 5.1.4).
            ours = source.provenance is HERE or (source.kind is LOCAL and not attributes.as_path)
            med = med if ours else None
            extended = tuple(filter(is_transitive, extended))
        else:
            preference = self.default_preference if preference is None else preference
            if self.kind is CONFEDERATION:
                as_path = aspath.prepend(as_path, self.asn, aspath.CONFED_SEQUENCE)
        if not self.send_extended:
            extended = ()
        elif self.in_vrf:  # route targets are the provider's business
            extended = tuple(each for each in extended if not is_route_target(each))
        if not self.send_communities:
            communities = large = ()
        return make_attributes((
            origin, as_path, next_hop, med, preference, atomic, aggregator,
            communities, originator, clusters, extended, large, unknown, partial,
        ))  # fmt: skip

    def _external_path(self, held: aspath.AsPath, edited: aspath.AsPath) -> aspath.AsPath:
        path = aspath.outside_confederation(edited)
        if self.remove_private:  # but not what our own policy has prepended
            held, numbers = aspath.outside_confederation(held), aspath.numbers_in(path)
            path = aspath.without_private(held, *self.remove_private)
            for asn in reversed(numbers[: len(numbers) - len(aspath.numbers_in(held))]):
                path = aspath.prepend(path, asn)
        if self.override_as:
            path = aspath.substitute(path, self.override_as, self.asn)
        if self.true_asn:
            path = aspath.prepend(path, self.true_asn)
        return aspath.prepend(path, self.asn)
