"""One VRF's exports: its own routes become labelled VPN routes (RFC 4364 4.3)."""

from collections.abc import Collection, Sequence
from weakref import WeakKeyDictionary

from forwarding.plane import Leg
from pe_router.labels import VpnLabels
from protocols.bgp.attributes import Attributes
from protocols.bgp.families import Key, Nlri, vpn_key, with_label
from protocols.ip import Prefix
from router_core.bgp.aggregate import suppressing
from router_core.bgp.exporter import SELF
from router_core.bgp.path import EXPORTED, LOCAL_WEIGHT, Path, Source
from router_core.bgp.table import Table
from router_core.config.model import Config
from router_core.config.model.bgp import Ipv4Config
from router_core.policy.engine import Facts, Policy, gather
from router_core.policy.route_maps import route_map
from router_core.rib.route import Hop, Resolver, Route
from router_core.router import Router


def leads_to_ces(router: Router, vrf: str, legs: Sequence[Hop | Leg]) -> bool:
    links = [router.interfaces.get(leg.device) for leg in legs]
    return all(leg.gateway for leg in legs) and all(x and x.vrf == vrf for x in links)


def forwarding(router: Router, vrf: str, route: Route | None) -> Route:
    """How a packet from outside the VRF follows the route that the VRF itself would use.

    Of paths that share the load it takes only the VRF's own, lest it go back and forth.
    """
    if route:
        hops = tuple(hop for hop in route.hops if leads_to_ces(router, vrf, [hop]))
        inside = (via for via in route.vias if via.resolver.vrf == vrf)
        vias = tuple(via for via in inside if leads_to_ces(router, vrf, via.legs()))
        whole = route.protocol == "bgp" or (hops, vias) == (route.hops, route.vias)
        if whole and (hops or vias):
            return route._replace(hops=hops, vias=vias)
    # No one CE stands for these; or the way leaves the VRF, where a customer's labels must not go.
    return Route("bgp", 0, lookup=vrf)


class VrfExport:
    def __init__(self, router: Router, name: str, table: Table, vpn: Table) -> None:
        self.config = router.config.vrfs[name]
        self.labels = VpnLabels(router, name, self.config.label_mode)
        self._router = router
        self._table = table
        self._vpn = vpn
        self._source = Source(EXPORTED, vrf=name)
        self._export_map: Policy | None = None
        self._unsuppressed: Policy | None = None
        self._terms: object = None
        self._rib = router.ribs[name]
        self._followed: dict[Prefix, Route | None] = {}  # the RIB's route, as of each export
        self._inside: WeakKeyDictionary[Resolver, bool] = WeakKeyDictionary()  # as exports found it
        self._rib.fib.watch(self._resolvers_changed)
        table.watchers.append(self._export)
        self._rib.watch(self._rib_changed)

    def configure(self, config: Config) -> None:
        old, new = self.config, config.vrfs[self.config.name]
        if (new.rd, new.label_mode) != (old.rd, old.label_mode):
            self._withdraw(list(self.labels.by_prefix))
        self.config, self.labels.mode = new, new.label_mode
        self._export_map = route_map(config, new.export_map)
        self._unsuppressed = suppressing(None, config.bgp.ipv4.get(new.name, Ipv4Config()))
        if (terms := (new, self._export_map, self._unsuppressed)) != self._terms:
            self._terms = terms
            self.export_all()

    def close(self) -> None:
        self._table.watchers.remove(self._export)
        self._rib.fib.unwatch(self._resolvers_changed)
        self._rib.unwatch(self._rib_changed)
        self._withdraw(list(self.labels.by_prefix))

    def export_all(self) -> None:
        self._export(self._table.best)

    def _rib_changed(self, prefixes: Collection[Prefix]) -> None:
        """A route with a lower distance may have come or gone, of which BGP knows nothing."""
        followed, used = self._followed, self._rib.best
        if moved := [p for p in prefixes if p in followed and followed[p] is not used.get(p)]:
            self._export(moved)

    def _resolvers_changed(self, resolvers: Collection[Resolver]) -> None:
        """A recursive route's way may have left the VRF, or come back into it."""
        known = self._inside
        if moved := {x for x in resolvers if x in known and known[x] != self._stays_inside(x)}:
            for each in moved:
                del known[each]
            routes = ((prefix, route) for prefix, route in self._followed.items() if route)
            self._export([p for p, route in routes if any(x.resolver in moved for x in route.vias)])

    def _stays_inside(self, resolver: Resolver) -> bool:
        return leads_to_ces(self._router, self.config.name, resolver.next_hop.legs)

    def _export(self, prefixes: Collection[Prefix]) -> None:
        own: dict[tuple[Path, object], list[Prefix]] = {}
        gone = []
        best, exported = self._table.best, self.labels.by_prefix
        for prefix in prefixes if self.config.rd else ():
            route = best.get(prefix)
            if route and route[0].source.own:  # an imported route is never exported again
                used = self._followed[prefix] = self._rib.best.get(prefix)
                way = used and (used.protocol, used.hops, used.vias)
                own.setdefault((route[0], way), []).append(prefix)
            elif prefix in exported:
                gone.append(prefix)
        for (path, _), some in own.items():
            used = self._followed[some[0]]
            for via in used.vias if used else ():
                self._inside.setdefault(via.resolver, self._stays_inside(via.resolver))
            route_out = forwarding(self._router, self.config.name, used)
            for attributes, (part,) in gather(self._attributes(path, some), some):
                gone += self._announce(attributes, route_out, part) if attributes else part
        self._withdraw(gone)

    def _attributes(self, path: Path, prefixes: list[Prefix]) -> list[Attributes | None]:
        # Of a CE's own route targets, only those that the VRF allows have come this far.
        communities = (*sorted(self.config.export_targets), *path.attributes.extended_communities)
        plain = path.attributes._replace(
            next_hop=SELF,
            extended_communities=tuple(dict.fromkeys(communities)),
            originator=None,
            cluster_list=(),
        )
        facts = Facts(plain, path.route)
        results: list[Attributes | None] = [plain] * len(prefixes)
        if self._export_map:  # as on IOS, what it denies leaves with the VRF's own targets
            outcomes = self._export_map.apply_all(facts, prefixes)
            applied = {id(each): each.applied() for each, _ in gather(outcomes) if each}
            results = [applied.get(id(each), plain) for each in outcomes]
        if self._unsuppressed:
            passed = self._unsuppressed.apply_all(facts, prefixes)
            results = [each if ok else None for each, ok in zip(results, passed, strict=True)]
        return results

    def _announce(
        self, attributes: Attributes, route: Route, prefixes: list[Prefix]
    ) -> list[Prefix]:
        """Returns the prefixes for which no label is left."""
        assert self.config.rd
        action = self._router.ribs[self.config.name].fib.entry(prefixes[0], route)
        keys: list[Key] = []
        nlris: list[Nlri] = []
        unlabelled = []
        for prefix in prefixes:
            if (label := self.labels.bind(prefix, action)) is None:
                unlabelled.append(prefix)
            else:
                keys.append(vpn_key(self.config.rd, prefix))
                nlris.append(with_label(keys[-1], label))
        self._vpn.announce(Path(self._source, attributes, None, LOCAL_WEIGHT, route), keys, nlris)
        return unlabelled

    def _withdraw(self, prefixes: list[Prefix]) -> None:
        if prefixes and self.config.rd:
            self._vpn.withdraw(self._source, [vpn_key(self.config.rd, each) for each in prefixes])
        for prefix in prefixes:
            self._followed.pop(prefix, None)
            self.labels.release(prefix)
        self.labels.commit()
