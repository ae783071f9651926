"""`aggregate-address`: a summary that stands for as long as any more specific route does."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import TypeVar

from protocols.bgp import aspath
from protocols.bgp.attributes import IGP, Attributes
from protocols.bgp.families import Key
from protocols.ip import Address, Prefix, make_prefix, prefix_address
from router_core.bgp.path import HERE, LOCAL_WEIGHT, Path, Source
from router_core.bgp.table import Table
from router_core.config.model.bgp import Aggregate, Ipv4Config
from router_core.policy.engine import Clause, Policy
from router_core.policy.route_maps import denying
from router_core.rib.route import Route

DISCARD = Route("bgp", 200)

T = TypeVar("T")


class _Summaries:
    """Finds those that cover a prefix with a look-up for each length, however many there are."""

    def __init__(self, prefixes: Iterable[Prefix]) -> None:
        self.prefixes = frozenset(prefixes)
        self._lengths = {prefix[0] for prefix in self.prefixes}

    def over(self, prefix: Prefix) -> list[Prefix]:
        address = prefix_address(prefix)
        shorter = [make_prefix(address, length) for length in self._lengths if length < prefix[0]]
        return [each for each in shorter if each in self.prefixes]


def suppressing(policy: Policy | None, config: Ipv4Config) -> Policy | None:
    """The policy, less the routes that a `summary-only` aggregate stands for."""
    summaries = _Summaries(p for p, each in config.aggregates.items() if each.summary_only)
    if not summaries.prefixes:
        return policy
    clause = Clause(False, (lambda prefix: bool(summaries.over(prefix)),))
    return denying(policy, clause, summaries.prefixes)


def _tally(counts: Counter[T], values: Iterable[T], step: int) -> bool:
    """Returns whether any value has come or gone."""
    changed = False
    for value in values:
        counts[value] += step
        changed |= counts[value] == max(step, 0)
        if not counts[value]:
            del counts[value]
    return changed


class _Members:
    """One aggregate's more specific routes, with running counts of what an `as-set` inherits."""

    def __init__(self, as_set: bool) -> None:
        self.as_set = as_set
        self.routes: dict[Key, Attributes] = {}
        self._marks: Counter[tuple[int, bool]] = Counter()  # ORIGIN and ATOMIC_AGGREGATE
        self._paths: Counter[aspath.AsPath] = Counter()
        self._numbers: Counter[int] = Counter()  # of the distinct paths
        self._communities: Counter[int] = Counter()

    def put(self, key: Key, new: Attributes | None) -> bool:
        """Returns whether the summary may have changed."""
        stood, old = bool(self.routes), self.routes.pop(key, None)
        if new:
            self.routes[key] = new
        changed = stood != bool(self.routes)
        if self.as_set and old is not new:
            for attributes, step in ((new, 1), (old, -1)):
                if attributes:
                    changed |= self._count(attributes, step)
        return changed

    def summary(self, aggregator: tuple[int, Address]) -> Attributes:
        """RFC 4271 9.2.2.2."""
        if not self.as_set:
            return Attributes(IGP, atomic_aggregate=True, aggregator=aggregator)
        numbers = sorted(self._numbers)
        pieces = [tuple(numbers[start : start + 255]) for start in range(0, len(numbers), 255)]
        sets = tuple((aspath.AS_SET, piece) for piece in pieces)
        return Attributes(
            max(origin for origin, _ in self._marks),
            next(iter(self._paths)) if len(self._paths) == 1 else sets,
            atomic_aggregate=any(atomic for _, atomic in self._marks),
            aggregator=aggregator,
            communities=tuple(sorted(self._communities)),
        )

    def _count(self, attributes: Attributes, step: int) -> bool:
        changed = _tally(self._marks, [(attributes.origin, attributes.atomic_aggregate)], step)
        changed |= _tally(self._communities, attributes.communities, step)
        path = aspath.outside_confederation(attributes.as_path)
        if _tally(self._paths, [path], step):
            changed |= _tally(self._numbers, (n for _, segment in path for n in segment), step)
            changed |= len(self._paths) <= 2  # one path alone is kept as it is
        return changed


class Aggregator:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._source = Source(HERE)
        self._identity = (0, 0)
        self._members: dict[Prefix, _Members] = {}
        self._summaries = _Summaries(())
        table.watchers.append(self._update)

    def configure(
        self, aggregates: Mapping[Prefix, Aggregate], asn: int, router_id: Address
    ) -> None:
        old, renamed = self._members, self._identity != (asn, router_id)
        if gone := old.keys() - aggregates.keys():
            self._table.withdraw(self._source, gone)
        fresh = {
            prefix: _Members(each.as_set)
            for prefix, each in aggregates.items()
            if prefix not in old or old[prefix].as_set != each.as_set
        }
        self._members = {prefix: fresh.get(prefix) or old[prefix] for prefix in aggregates}
        self._summaries, self._identity = _Summaries(aggregates), (asn, router_id)
        if fresh:
            self._enrol(self._table.best, _Summaries(fresh))
        self._announce(aggregates if renamed else fresh)

    def close(self) -> None:
        self._table.watchers.remove(self._update)

    def _update(self, keys: Collection[Key]) -> None:
        if self._members:
            self._announce(self._enrol(keys, self._summaries))

    def _enrol(self, keys: Iterable[Key], summaries: _Summaries) -> set[Prefix]:
        """Returns the aggregates that may have changed."""
        changed = set()
        for key in keys:
            for prefix in summaries.over(key):
                best = self._table.best.get(key)
                if self._members[prefix].put(key, best[0].attributes if best else None):
                    changed.add(prefix)
        return changed

    def _announce(self, prefixes: Iterable[Prefix]) -> None:
        for prefix in prefixes:
            if (members := self._members[prefix]).routes:
                attributes = members.summary(self._identity)
                path = Path(self._source, attributes, None, LOCAL_WEIGHT, DISCARD)
                self._table.announce(path, [prefix], [prefix])
            else:
                self._table.withdraw(self._source, [prefix])
