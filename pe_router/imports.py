"""Copies VPN routes into the VRFs that import their route targets (RFC 4364 4.3.1).

Every route of a key is looked at, not just the best: route targets alone decide, so two VPNs
that happen to share an RD cannot hide each other's routes.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from weakref import WeakKeyDictionary

from protocols.bgp.families import Key, Nlri, vpn_prefix, vpn_rd
from protocols.ip import Prefix
from router_core.bgp.path import EXPORTED, IMPORTED, OTHER_VRF, Path, Source
from router_core.bgp.table import Table
from router_core.config.model import Config
from router_core.policy.engine import Facts, Policy, gather
from router_core.policy.route_maps import route_map
from router_core.rib.fib import Fib

Copy = tuple[Source, tuple[Table, ...]]
"""Under which source a route stands, in which VRFs' tables."""


class Importer:
    def __init__(self, vpn: Table, core: Fib) -> None:
        self._vpn = vpn
        self._core = core
        self._vrfs_by_target: dict[bytes, dict[str, Table]] = {}
        self._policies: dict[Table, Policy] = {}
        self._copies: dict[Key, tuple[Copy, ...]] = {}
        self._sources: WeakKeyDictionary[Source, dict[bytes, Source]] = WeakKeyDictionary()
        vpn.watchers.append(self.update)

    def configure(self, config: Config, tables: Mapping[str, Table]) -> bool:
        """Returns whether any VRF's imports differ from before."""
        index: dict[bytes, dict[str, Table]] = {}
        policies = {}
        for name, vrf in config.vrfs.items():
            if policy := route_map(config, vrf.import_map):
                policies[tables[name]] = policy
            for target in vrf.import_targets:
                index.setdefault(target, {})[name] = tables[name]
        changed = (index, policies) != (self._vrfs_by_target, self._policies)
        self._vrfs_by_target, self._policies = index, policies
        return changed

    def update(self, keys: Collection[Key]) -> None:
        if not self._vrfs_by_target and not self._copies:
            return
        batches: dict[tuple[Path, bytes], tuple[Copy, list[Prefix], list[Nlri]]] = {}
        stale: dict[tuple[Table, Source], list[Prefix]] = {}
        shared: dict[tuple[Copy, ...], tuple[Copy, ...]] = {}  # most keys have the same copies
        for key in keys:
            rd, prefix = vpn_rd(key), vpn_prefix(key)
            copies = []
            for path, nlri in self._vpn.routes(key):
                if (batch := batches.get((path, rd))) is None:
                    copy = self._source(path.source, rd), self._importers(path)
                    batch = batches[path, rd] = copy, [], []
                if batch[0][1]:
                    copies.append(batch[0])
                    batch[1].append(prefix)
                    batch[2].append(nlri)
            if old := self._copies.pop(key, None):
                for place in _places(old) - _places(copies):
                    stale.setdefault(place, []).append(prefix)
            if copies:
                found = tuple(copies)
                self._copies[key] = shared.setdefault(found, found)
        for (table, source), prefixes in stale.items():
            table.withdraw(source, prefixes)
        for (path, _), ((source, tables), prefixes, nlris) in batches.items():
            if tables:
                self._copy(path, source, tables, prefixes, nlris)

    def _copy(
        self,
        path: Path,
        source: Source,
        tables: tuple[Table, ...],
        prefixes: list[Prefix],
        nlris: list[Nlri],
    ) -> None:
        resolver = path.resolver and self._core.resolver(path.resolver.address, labelled=True)
        weight = path.weight if resolver else 0
        imported = Path(source, path.attributes, resolver, weight, path.route)
        for table in tables:
            if (policy := self._policies.get(table)) is None:
                table.announce(imported, prefixes, nlris)
                continue
            outcomes = policy.apply_all(Facts(path.attributes, path.route, weight), prefixes)
            for facts, (some, their_nlris) in gather(outcomes, prefixes, nlris):
                if facts:
                    edited = Path(source, facts.applied(), resolver, facts.weight, path.route)
                    table.announce(edited, some, their_nlris)
                else:
                    table.withdraw(source, some)

    def _importers(self, path: Path) -> tuple[Table, ...]:
        tables: dict[str, Table] = {}
        for community in path.attributes.extended_communities:
            tables.update(self._vrfs_by_target.get(community, {}).items())
        tables.pop(path.source.vrf, None)
        return tuple(tables.values())

    def _source(self, source: Source, rd: bytes) -> Source:
        """A VRF may hold one route to a prefix for each neighbour and RD."""
        by_rd = self._sources.setdefault(source, {})
        if rd not in by_rd:
            provenance = OTHER_VRF if source.provenance is EXPORTED else IMPORTED
            by_rd[rd] = replace(source, provenance=provenance, client=False, rd=rd, routes=0)
        return by_rd[rd]


def _places(copies: Collection[Copy]) -> set[tuple[Table, Source]]:
    return {(table, source) for source, tables in copies for table in tables}
