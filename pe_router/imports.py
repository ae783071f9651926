"""Copies VPN routes into the VRFs that import their route targets (RFC 4364 4.3.1).

Every route of a key is looked at, not just the best: route targets alone decide, so two VPNs
that happen to share an RD cannot hide each other's routes.
"""

from collections.abc import Collection, Iterator, Mapping
from weakref import WeakKeyDictionary, WeakValueDictionary

from protocols.bgp.families import Key, Nlri, vpn_prefix, vpn_rd
from protocols.ip import Prefix
from router_core.bgp.path import EXPORTED, IMPORTED, OTHER_VRF, BgpRoute, Path, Source
from router_core.bgp.table import Amendments, Table
from router_core.config.model import Config
from router_core.policy.engine import Facts, Policy, gather
from router_core.policy.route_maps import route_map
from router_core.rib.fib import Fib
from router_core.timers import SLICE, Soon

Copy = tuple[Source, tuple[Table, ...]]
"""Under which source a route stands, in which VRFs' tables."""

_Batches = dict[tuple[Path, bytes], tuple[Copy, list[Prefix], list[Nlri]]]  # by path and RD
_Stale = dict[tuple[Table, Source], list[Prefix]]

_COPIES = 2 * SLICE  # in one turn of the loop
_REMEMBERED = 256  # sets of copies, which keys share


class Importer:
    def __init__(self, vpn: Table, core: Fib) -> None:
        self._vpn = vpn
        self._core = core
        self._vrfs_by_target: dict[bytes, dict[str, Table]] = {}
        self._policies: dict[Table, Policy] = {}
        self._copies: dict[Key, tuple[Copy, ...]] = {}
        self._shared: dict[tuple[Copy, ...], tuple[Copy, ...]] = {}
        self._sources: WeakKeyDictionary[Source, WeakValueDictionary[bytes, Source]]
        self._sources = WeakKeyDictionary()
        self._due: dict[Key, None] = {}  # those for which a turn had no room
        self._round: Iterator[Key] | None = None  # what was due when this round began
        self._walk: Iterator[Key] | None = None  # of the whole table, for new imports
        self._go_on = Soon(self._catch_up)
        vpn.watchers.append(self._update)

    @property
    def settled(self) -> bool:
        return not self._go_on.pending

    def close(self) -> None:
        self._go_on.cancel()
        self._vpn.watchers.remove(self._update)

    def configure(self, config: Config, tables: Mapping[str, Table]) -> None:
        index: dict[bytes, dict[str, Table]] = {}
        policies = {}
        for name, vrf in config.vrfs.items():
            if policy := route_map(config, vrf.import_map):
                policies[tables[name]] = policy
            for target in vrf.import_targets:
                index.setdefault(target, {})[name] = tables[name]
        if (index, policies) != (self._vrfs_by_target, self._policies):
            self._vrfs_by_target, self._policies = index, policies
            self._shared.clear()
            self._walk = iter(self._vpn.snapshot())
            self._go_on()

    def _update(self, keys: Collection[Key]) -> None:
        if self._vrfs_by_target or self._copies:
            left = iter(keys)
            # One copy a route keeps pace with the neighbours, so that nothing piles up.
            if not self._import(left, max(_COPIES, len(keys) + 1), self._vpn.amendments):
                self._due.update(dict.fromkeys(left))
                self._go_on()

    def _catch_up(self) -> None:
        if self._due and not self._round:
            self._round, self._due = iter(self._due), {}
        if self._round and self._import(self._round, _COPIES, {}):
            self._round = None
        if self._walk and self._import(self._walk, SLICE, {}):
            self._walk = None
        if self._due or self._round or self._walk:
            self._go_on()

    def _import(self, keys: Iterator[Key], room: int, amendments: Amendments) -> bool:
        """Take keys until `room` copies are made or removed. Returns whether the keys ran out."""
        batches: _Batches = {}
        stale: _Stale = {}
        for key in keys:
            rd, prefix = vpn_rd(key), vpn_prefix(key)
            old = self._copies.pop(key, ())
            kept: tuple[Copy, ...] = ()
            if amendments and key in amendments:
                routes, old, kept = self._amended(amendments[key], rd, old)
            else:
                routes = self._vpn.routes(key)
            copies, work = [], 0
            for path, nlri in routes:
                if (batch := batches.get((path, rd))) is None:
                    copy = self._source(path.source, rd), self._importers(path)
                    batch = batches[path, rd] = copy, [], []
                if batch[0][1]:
                    copies.append(batch[0])
                    batch[1].append(prefix)
                    batch[2].append(nlri)
                    work += len(batch[0][1])
            found = tuple(copies)
            if old and old != found:
                for place in _places(old) - _places(found):
                    stale.setdefault(place, []).append(prefix)
                    work += 1
            if kept:
                self._copies[key] = kept + found
            elif found:
                self._copies[key] = self._shared.setdefault(found, found)
            if (room := room - (work or 1)) <= 0:
                break
        self._apply(batches, stale)
        return room > 0

    def _apply(self, batches: _Batches, stale: _Stale) -> None:
        if len(self._shared) > _REMEMBERED:
            self._shared.clear()
        for (table, source), prefixes in stale.items():
            table.withdraw(source, prefixes)
        for (path, _), ((source, tables), prefixes, nlris) in batches.items():
            if tables:
                self._copy(path, source, tables, prefixes, nlris)

    def _amended(
        self, changed: Mapping[Source, BgpRoute | None], rd: bytes, copies: tuple[Copy, ...]
    ) -> tuple[list[BgpRoute], tuple[Copy, ...], tuple[Copy, ...]]:
        """The new routes of a crowded key, the copies that they replace, and the other copies."""
        sources = {self._source(source, rd) for source in changed}
        replaced = tuple([copy for copy in copies if copy[0] in sources])
        others = tuple([copy for copy in copies if copy[0] not in sources]) if replaced else copies
        return [route for route in changed.values() if route], replaced, others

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
                    way = resolver
                    if resolver and facts.next_hop is not None:
                        way = self._core.resolver(facts.next_hop, labelled=True)
                    edited = Path(source, facts.applied(), way, facts.weight, path.route)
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
        if (by_rd := self._sources.get(source)) is None:
            by_rd = self._sources[source] = WeakValueDictionary()
        if (copy := by_rd.get(rd)) is None:
            provenance = OTHER_VRF if source.provenance is EXPORTED else IMPORTED
            identity = source.kind, source.address, source.router_id
            copy = by_rd[rd] = Source(provenance, *identity, vrf=source.vrf, rd=rd)
        return copy


def _places(copies: Collection[Copy]) -> set[tuple[Table, Source]]:
    return {(table, source) for source, tables in copies for table in tables}
