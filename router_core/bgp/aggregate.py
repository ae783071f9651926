"""`aggregate-address`: a summary that stands for as long as any more specific route does."""

from collections.abc import Collection, Mapping

from protocols.bgp import aspath
from protocols.bgp.attributes import IGP, Attributes
from protocols.bgp.families import Key
from protocols.ip import Address, Prefix, covers
from router_core.bgp.path import HERE, LOCAL_WEIGHT, Path, Source
from router_core.bgp.table import Table
from router_core.config.model.bgp import Aggregate, Ipv4Config
from router_core.policy.engine import Clause, Policy
from router_core.policy.route_maps import denying
from router_core.rib.route import Route

DISCARD = Route("bgp", 200)


def suppressing(policy: Policy | None, config: Ipv4Config) -> Policy | None:
    """The policy, less the routes that a `summary-only` aggregate stands for."""
    summaries = tuple(prefix for prefix, each in config.aggregates.items() if each.summary_only)

    def summarised(prefix: Prefix) -> bool:
        return any(summary != prefix and covers(summary, prefix) for summary in summaries)

    return denying(policy, Clause(False, (summarised,)), summaries) if summaries else policy


class Aggregator:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._source = Source(HERE)
        self._aggregates: Mapping[Prefix, Aggregate] = {}
        self._identity = (0, 0)
        self._members: dict[Prefix, set[Key]] = {}
        table.watchers.append(self._update)

    def configure(
        self, aggregates: Mapping[Prefix, Aggregate], asn: int, router_id: Address
    ) -> None:
        if (aggregates, (asn, router_id)) != (self._aggregates, self._identity):
            self._table.withdraw(self._source, self._aggregates.keys() - aggregates.keys())
            self._aggregates, self._identity = aggregates, (asn, router_id)
            self._members = {prefix: set() for prefix in aggregates}
            self._update(self._table.best)

    def close(self) -> None:
        self._table.watchers.remove(self._update)

    def _update(self, keys: Collection[Key]) -> None:
        for prefix, members in self._members.items():
            inside = {key for key in keys if key != prefix and covers(prefix, key)}
            if not inside:
                continue
            members -= inside
            members.update(key for key in inside if key in self._table.best)
            if members:
                attributes = self._summarise(members, self._aggregates[prefix].as_set)
                path = Path(self._source, attributes, None, LOCAL_WEIGHT, DISCARD)
                self._table.announce(path, [prefix], [prefix])
            else:
                self._table.withdraw(self._source, [prefix])

    def _summarise(self, members: set[Key], as_set: bool) -> Attributes:
        """RFC 4271 9.2.2.2."""
        if not as_set:
            return Attributes(IGP, atomic_aggregate=True, aggregator=self._identity)
        routes = filter(None, map(self._table.best.get, members))
        sets = {path.attributes for path, _ in routes}
        paths = {aspath.outside_confederation(each.as_path) for each in sets}
        numbers = sorted({asn for path in paths for _, segment in path for asn in segment})
        pieces = [tuple(numbers[start : start + 255]) for start in range(0, len(numbers), 255)]
        return Attributes(
            max((each.origin for each in sets), default=IGP),
            paths.pop() if len(paths) == 1 else tuple((aspath.AS_SET, piece) for piece in pieces),
            aggregator=self._identity,
            communities=tuple(sorted({value for each in sets for value in each.communities})),
        )
