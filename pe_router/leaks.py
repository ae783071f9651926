"""`import ipv4 unicast map` and `export ipv4 unicast map`: between a VRF and the global table."""

from collections.abc import Collection

from forwarding.plane import GLOBAL
from protocols.bgp.attributes import Attributes
from protocols.ip import Prefix
from router_core.bgp.path import GLOBAL_TABLE, OTHER_VRF, Path, Source
from router_core.bgp.table import Table
from router_core.policy.engine import Facts, Policy, gather
from router_core.rib.route import Route


class Leak:
    """Copies the routes that a route map permits from one IPv4 table to another."""

    def __init__(self, vrf: str, origin: Table, target: Table) -> None:
        self._route = Route("bgp", 0, lookup=vrf)
        self._origin = origin
        self._target = target
        self._source = Source(GLOBAL_TABLE if vrf == GLOBAL else OTHER_VRF, vrf=vrf)
        self._returning = OTHER_VRF if vrf == GLOBAL else GLOBAL_TABLE  # never leaked again
        self._policy: Policy | None = None

    def configure(self, policy: Policy | None) -> None:
        old, self._policy = self._policy, policy
        if policy != old:
            if old is None:
                self._origin.watchers.append(self._copy)
            elif policy is None:
                self._origin.watchers.remove(self._copy)
            self._copy({*self._origin.best, *self._target.snapshot()})

    def _copy(self, prefixes: Collection[Prefix]) -> None:
        by_path: dict[Path, list[Prefix]] = {}
        gone = []
        for prefix in prefixes:
            route = self._origin.best.get(prefix)
            if route and route[0].source.provenance is not self._returning:
                by_path.setdefault(route[0], []).append(prefix)
            else:
                gone.append(prefix)
        for path, some in by_path.items():
            facts = Facts(path.attributes, path.route)
            outcomes = self._policy.apply_all(facts, some) if self._policy else [None] * len(some)
            for outcome, (part,) in gather(outcomes, some):
                if outcome:
                    leaked = Path(self._source, _plain(outcome), None, outcome.weight, self._route)
                    self._target.announce(leaked, part, part)
                else:
                    gone += part
        self._target.withdraw(self._source, gone)


def _plain(facts: Facts) -> Attributes:
    """Nothing that belongs to a VPN, or to the way that the route came."""
    return facts.applied()._replace(extended_communities=(), originator=None, cluster_list=())


def both_ways(vrf: str, table: Table, global_table: Table) -> tuple[Leak, Leak]:
    """Into the VRF, and out of it."""
    return Leak(GLOBAL, global_table, table), Leak(vrf, table, global_table)
