"""Joins the binding table to the router: routes go in, and FIB labels and TIB entries come out."""

from collections.abc import Callable, Collection, Set

from forwarding.plane import GLOBAL, Forward, Leg, NextHop
from protocols.distribution.circuits import CircuitTable
from protocols.distribution.table import BindingTable, Fec, Policy, Role, Switch
from protocols.ip import (
    DEFAULT_ROUTE,
    Prefix,
    format_address,
    make_prefix,
    prefix_address,
    prefix_length,
)
from protocols.mpls.labels import IMPLICIT_NULL, Label
from router_core.atm.service import AtmService
from router_core.config.model import Config
from router_core.config.model.neighbors import peerings
from router_core.labels.table import TibEntry
from router_core.rib.route import Hop, Route
from router_core.router import Router
from router_core.timers import SLICE, Alarm, Soon, now

_STATIC_DISTANCE = 1
_SLICE = SLICE // 4  # a prefix costs more here than in the RIB: every peer has a say


class Switching:
    def __init__(self, router: Router, worked: Callable[[], None]) -> None:
        self.table = BindingTable(router.labels)
        self._atm = router.service(AtmService)
        self.circuits = CircuitTable(self.table, self._atm.switches)
        self.wake = Soon(self._work)
        self._router = router
        self._rib = router.ribs[GLOBAL]
        self._worked = worked
        self._active = False  # a router with no use for labels allocates none
        self._devices: Set[str] = frozenset()
        self._own: set[Prefix] = set()
        self._stale: set[Prefix] = set()
        self._unrouted: set[Prefix] = set()  # hosts that a peer has bound, with no route of theirs
        self._joins_bgp = False
        self._joined: set[Label] = set()  # whose entries are BGP's, and not for us to keep
        self._alarm = Alarm(self.wake)
        self._rib.fib.labels = self
        self._rib.watch(self._routes_changed)
        router.labels.watch(self._replenish)

    def outgoing_label(self, prefix: Prefix, hop: Hop) -> Label | None:
        binding = self.table.outgoing(prefix, hop)
        if binding is None or (
            prefix == DEFAULT_ROUTE and not self._router.config.mpls.default_route
        ):
            return None
        return binding.label

    def configure(self, policy: Policy) -> None:
        self.table.set_policy(policy)
        self._review_all()

    def follow_interfaces(self, active: bool, devices: Set[str]) -> None:
        """`devices` are those with MPLS on."""
        interfaces = [each for each in self._router.interfaces.in_vrf(GLOBAL) if each.up]
        self.table.set_addresses({a.address for each in interfaces for a in each.addresses})
        # OSPF makes a host route of a loopback whatever its mask, and the patent wants that bound.
        # A link's address needs the same where it may be the next hop of our labelled routes.
        config = self._router.config
        links_too = _peers_from_links(config)
        ends = [each for each in interfaces if each.loopback or links_too]
        own = {make_prefix(a.address, 32) for each in ends for a in each.addresses}
        if self._joins_bgp != _redistributes_bgp(config):
            self._joins_bgp = not self._joins_bgp
            self._stale.update(p for p in self._rib.offers.get("bgp", ()) if prefix_length(p) == 32)
        self._stale |= own ^ self._own
        self._own = own
        if (active, devices) != (self._active, self._devices):
            self._active, self._devices = active, devices
            self.configure(self.table.policy)
        self.wake()

    def close(self) -> None:
        self._rib.unwatch(self._routes_changed)
        self._alarm.set(None)
        self.wake.cancel()

    def _review_all(self) -> None:
        self._stale.update(self.table.fecs, self._own, self._unrouted)
        if self._active:
            self._stale.update(
                *(x for name, x in self._rib.offers.items() if name != "bgp" or self._joins_bgp)
            )
        self.wake()

    def _routes_changed(self, prefixes: Collection[Prefix]) -> None:
        if self._active:
            fecs, best = self.table.fecs, self._rib.best
            if self._joins_bgp:
                self.table.mark(filter(fecs.__contains__, prefixes))  # BGP's label may be new
            self._stale.update(
                p
                for p in prefixes
                if p in fecs or (p in best and (best[p].protocol != "bgp" or self._joins_bgp))
            )
            self._stale.update(self._covered(prefixes))
            self.wake()

    def _covered(self, prefixes: Collection[Prefix]) -> set[Prefix]:
        """The hosts with no route of their own whose way these prefixes may have changed."""
        if not self._unrouted:
            return set()
        lengths, changed = {prefix_length(each) for each in prefixes}, set(prefixes)
        return {
            host
            for host in self._unrouted
            if any(make_prefix(prefix_address(host), length) in changed for length in lengths)
        }

    def _replenish(self) -> None:
        self.table.replenish()
        self.wake()

    def _work(self) -> None:
        for _ in range(min(_SLICE, len(self._stale))):
            prefix = self._stale.pop()
            self.table.set_route(prefix, self._fec(prefix))
        prefixes, switches = self.table.work(now(), _SLICE)
        self._atm.connect(self.circuits.follow(prefixes, now()))
        self._router.tib.update(
            {label: switch and self._entry(label, switch) for label, switch in switches.items()}
        )
        self._rib.relabel(prefixes)
        for prefix in prefixes:
            if prefix_length(prefix) == 32 and prefix not in self._rib.best:
                self.table.set_route(prefix, self._fec(prefix))
        times = self.table.deadline, self.circuits.deadline
        self._alarm.set(min((at for at in times if at is not None), default=None))
        if self._stale or self.table.busy:
            self.wake()
        self._worked()

    def _fec(self, prefix: Prefix) -> Fec | None:
        self._unrouted.discard(prefix)
        if not self._active:
            return None
        if prefix in self._own:
            return Fec(Role.EGRESS)
        config, route = self._router.config.mpls, self._rib.best.get(prefix)
        if route is None:
            return self._by_longest_match(prefix) if prefix_length(prefix) == 32 else None
        if self._is_joined(prefix, route):
            return Fec(Role.EXIT, tuple(Hop(*x[:2]) for via in route.vias for x in via.legs()))
        # A recursive route, as all of BGP's are, rides on the path to its next hop.
        if not route.hops or "bgp" in (route.protocol, route.kind):
            return None
        if prefix == DEFAULT_ROUTE:
            if not config.default_route:
                return None
        elif config.host_routes_only and prefix_length(prefix) < 32:
            return None
        if route.protocol == "connected":
            return Fec(Role.EXIT, route.hops) if route.hops[0].gateway else Fec(Role.EGRESS)
        return Fec(Role.EXIT if self._exits(prefix, route) else Role.TRANSIT, route.hops)

    def _by_longest_match(self, host: Prefix) -> Fec | None:
        """RFC 5283: a path to a PE stays whole where only a shorter prefix is routed."""
        if not any(host in peer.received for peer in self.table.peers.values()):
            return None
        self._unrouted.add(host)
        covering = self._rib.longest_match(address := prefix_address(host))
        route = self._rib.best[covering] if covering else None
        hops = tuple(Hop(x.device, x.gateway or address) for x in route.hops) if route else ()
        bound = any(self.table.outgoing(host, hop) for hop in hops)
        return Fec(Role.TRANSIT, hops) if bound else None

    def _is_joined(self, prefix: Prefix, route: Route) -> bool:
        """A far PE's labelled route, which the IGP carries on: our label leads to BGP's."""
        labelled = route.vias and all(via.label is not None for via in route.vias)
        return bool(self._joins_bgp and labelled and prefix_length(prefix) == 32)

    def _exits(self, prefix: Prefix, route: Route) -> bool:
        """A static route out of the MPLS network, unless to a host: that may be a PE."""
        static = route.protocol == "static" or route.distance == _STATIC_DISTANCE
        outside = all(hop.device not in self._devices for hop in route.hops)
        return static and outside and prefix_length(prefix) < 32

    def _entry(self, label: Label, switch: Switch) -> TibEntry:
        legs = tuple(Leg(*hop, () if out == IMPLICIT_NULL else (out,)) for hop, out in switch.legs)
        if (route := self._rib.best.get(switch.prefix)) and self._is_joined(switch.prefix, route):
            self._joined.add(label)
            return TibEntry(self._rib.fib.entry(switch.prefix, route), switch.prefix)
        old = self._router.tib.entries.get(label)
        action = old.action if old and label not in self._joined else None
        self._joined.discard(label)
        if not (isinstance(action, Forward) and action.next_hop.legs == legs):
            action = Forward(NextHop(legs))
        return TibEntry(action, switch.prefix, reason="" if legs else self._lack(switch.prefix))

    def _lack(self, prefix: Prefix) -> str:
        if not (hops := self.table.fecs[prefix].hops):
            return "its next hop cannot be reached"
        device, gateway = hop = hops[0]
        name = self._router.interfaces.name(device)
        if device not in self._devices:
            return f"MPLS is off on {name}"
        if not gateway:
            return f"the route names no next hop on {name}"
        if not self.table.has_peer_at(hop):
            return f"no label session with {format_address(gateway)} on {name}"
        return f"{format_address(gateway)} has bound no label"


def _redistributes_bgp(config: Config) -> bool:
    ospf = [
        x for each in config.ospf.values() if each.vrf == GLOBAL for x in each.redistribute.values()
    ]
    return any(line.protocol == "bgp" for line in [*ospf, *config.rip.redistribute.values()])


def _peers_from_links(config: Config) -> bool:
    """Whether an internal neighbour that takes labelled routes has no loopback as its source."""
    sources = [
        config.interfaces.get(each.session.update_source or "")
        for each in peerings(config.bgp)
        if each.vrf == GLOBAL
        and each.session.remote_as == config.bgp.asn
        and any(family.labelled for family in each.families)
    ]
    return not all(each and each.loopback for each in sources)
