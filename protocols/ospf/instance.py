"""One OSPF process. Tell it things, call `advance`, then take its packets, events and routes."""

from collections.abc import Mapping
from math import inf

from protocols.ip import Address, Prefix, prefix_length
from protocols.ospf import grace, packets
from protocols.ospf.auth import RefusedError
from protocols.ospf.context import Area, Complaint, Context, Outgoing, State, Transition
from protocols.ospf.database import Database, Entry
from protocols.ospf.externals import AVOIDED, Externals
from protocols.ospf.flooding import Flooder
from protocols.ospf.interface import Interface
from protocols.ospf.links import network_bodies, router_body
from protocols.ospf.lsa import Key, LsaType, MalformedError, SummaryBody
from protocols.ospf.neighbor import Neighbor
from protocols.ospf.origination import Content, Originator
from protocols.ospf.routing import Route, Routing
from protocols.ospf.settings import AreaSettings, InterfaceSettings, MaxMetric, Settings
from protocols.ospf.summaries import boundary_summaries, network_summaries
from protocols.ospf.topology import Topology


class Instance:
    def __init__(self, router_id: Address, now: float, epoch: float = 0.0) -> None:
        """`epoch` + `now` is the calendar's time, from which sequence numbers start."""
        self.context = context = Context(router_id, epoch)
        self.started = now
        self.max_metric: MaxMetric | None = None  # while it is in force
        self._flooder = Flooder(context, self._lsa_changed, self._reclaim)
        self._originator = Originator(context, self._flooder)
        self.externals = Externals(context, self._originator)
        self.routing = Routing(context, self.externals.translate)
        self._withdrawn = False

    @property
    def deadline(self) -> float | None:
        interfaces = (each.deadline for each in self.context.interfaces.values())
        startup = self._max_metric_until if self.max_metric and not self._withdrawn else inf
        deadline = min(self._work_at, self._flooder.deadline, startup, *interfaces)
        return None if deadline == inf else max(deadline, self.started)

    @property
    def settled(self) -> bool:
        """Nothing is waiting to be worked out, sent or acknowledged."""
        return self._work_at == inf and not any(n.unacknowledged for n in self.context.neighbors())

    def configure(
        self, settings: Settings, interfaces: Mapping[str, InterfaceSettings], now: float
    ) -> None:
        """`interfaces` are those that are up, by device."""
        context = self.context
        context.changed |= settings != context.settings
        context.settings = settings
        for device, interface in list(context.interfaces.items()):
            new, area = interfaces.get(device), interface.area
            if new is None:
                self._remove(interface, "the interface is down or out of OSPF", now)
            elif (new.identity, self._area_settings(area.id).kind) != (
                interface.settings.identity,
                area.settings.kind,
            ):
                self._remove(interface, "the interface's configuration changed", now)
            elif new != interface.settings:
                interface.configure(new, now)
                context.changed = True
        areas = context.areas.copy()
        for area in areas.values():
            area_settings = self._area_settings(area.id)
            used = any(each.area == area.id for each in interfaces.values())
            if used and area_settings.kind == area.settings.kind:
                area.settings = area_settings
            else:
                self._originator.forget(context.areas.pop(area.id).database)
        for device in sorted(interfaces.keys() - context.interfaces.keys()):
            self._add(device, interfaces[device], now)
        if context.areas != areas:
            self.routing.schedule(now, at_once=True)  # the topology must know the same areas

    def receive(
        self, device: str, source: Address, destination: Address, data: bytes, now: float
    ) -> None:
        if interface := self.context.interfaces.get(device):
            try:
                if admitted := interface.admit(source, destination, data, now):
                    self._dispatch(*admitted, now)
            except (MalformedError, RefusedError) as error:
                interface.complain(source, str(error), now)

    def advance(self, now: float) -> None:
        self._flooder.advance(now)
        for interface in self.context.interfaces.values():
            interface.advance(now)
        if self.context.restarting and grace.outcome(self.context) is False:
            self.end_restart(now)
        if not self._withdrawn:
            self._describe_self(now)
            if self.routing.advance(now) or self.externals.summaries_changed:
                self._summarise(self.routing.topology, now)
            self.externals.advance(now)
        self._originator.advance(now)
        for interface in self.context.interfaces.values():
            interface.transmit(now)
        self._flooder.reap(now)

    def end_restart(self, now: float) -> None:
        """Originate again (RFC 3623 2.3)."""
        if self.context.restarting:
            self.context.restarting = False
            for interface in self.context.interfaces.values():
                interface.end_restart(now)

    def withdraw(self, now: float) -> None:
        """Flush our LSAs. The routes stay as they are, and `settled` says when all have heard."""
        self._withdrawn = True
        self.end_restart(now)
        self._originator.withdraw(now)

    def close(self, cause: str, now: float) -> None:
        for interface in list(self.context.interfaces.values()):
            self._remove(interface, cause, now)

    def take_packets(self) -> list[Outgoing]:
        taken, self.context.outbox = self.context.outbox, []
        return taken

    def take_events(self) -> list[Transition | Complaint]:
        taken, self.context.events = self.context.events, []
        return taken

    def take_routes(self) -> dict[Prefix, Route | None]:
        """Those that have changed."""
        changed, self.routing.changed = self.routing.changed, set()
        return {prefix: self.routing.routes.get(prefix) for prefix in changed}

    @property
    def _work_at(self) -> float:
        if self._withdrawn:
            return self._originator.deadline
        if self.externals.stale or self.externals.summaries_changed or self.context.changed:
            return -inf
        return min(self._originator.deadline, self.routing.deadline)

    @property
    def _max_metric_until(self) -> float:
        wanted = self.context.settings.max_metric
        return inf if not wanted or wanted.duration is None else self.started + wanted.duration

    def _area_settings(self, area_id: Address) -> AreaSettings:
        return self.context.settings.areas.get(area_id) or AreaSettings()

    def _add(self, device: str, settings: InterfaceSettings, now: float) -> None:
        context, area_id = self.context, settings.area
        if area_id not in context.areas:
            context.areas[area_id] = Area(area_id, self._area_settings(area_id), context)
        area = context.areas[area_id]
        interface = Interface(context, area, device, settings, now)
        context.interfaces[device] = area.interfaces[device] = interface
        context.changed = True

    def _remove(self, interface: Interface, cause: str, now: float) -> None:
        interface.close(cause, now)
        del self.context.interfaces[interface.device], interface.area.interfaces[interface.device]
        self.context.changed = True

    def _dispatch(self, neighbor: Neighbor, message: packets.Message, now: float) -> None:
        match message:
            case packets.Description():
                neighbor.receive_description(message, now)
            case packets.Request() if neighbor.state >= State.EXCHANGE:
                neighbor.receive_request(message, now)
            case packets.Update(lsas):
                self._flooder.receive(neighbor, lsas, now)
            case packets.Acknowledgment(headers):
                for header in headers:
                    neighbor.acknowledge(header, now)

    def _describe_self(self, now: float) -> None:
        context, replace = self.context, self._originator.replace
        max_metric = context.settings.max_metric if now < self._max_metric_until else None
        if not context.changed and max_metric == self.max_metric:
            return
        self.max_metric = max_metric
        for area in context.areas.values():
            router = Content(area.options, router_body(context, area, max_metric))
            replace(area.database, LsaType.ROUTER, {context.router_id: router}, now)
            networks = {at: Content(area.options, b) for at, b in network_bodies(context, area)}
            replace(area.database, LsaType.NETWORK, networks, now)
        self.externals.review(avoided=bool(max_metric and max_metric.externals))
        # Traffic is being lost while routes point at a neighbour that is gone.
        self.routing.schedule(now, at_once=context.lost_adjacency)
        context.changed = context.lost_adjacency = False

    def _summarise(self, topology: Topology, now: float) -> None:
        context, originator = self.context, self._originator
        floor = AVOIDED if self.max_metric and self.max_metric.summaries else 0
        self.externals.summaries_changed = False
        for area in context.areas.values():
            remote = self.externals.summaries if area.settings.summaries else {}
            options = area.options | context.down_bit
            networks = {
                prefix: Content(options, SummaryBody(prefix_length(prefix), max(cost, floor)))
                for prefix, cost in (remote | network_summaries(context, topology, area)).items()
            }
            originator.replace_prefixes(area.database, LsaType.SUMMARY, networks, now)
            routers = {
                router: Content(area.options, SummaryBody(0, max(cost, floor)))
                for router, cost in boundary_summaries(context, topology, area).items()
            }
            originator.replace(area.database, LsaType.ASBR_SUMMARY, routers, now)

    def _lsa_changed(self, entry: Entry, now: float) -> None:
        self.routing.lsa_changed(entry, now)

    def _reclaim(self, database: Database, key: Key, now: float) -> None:
        self._originator.review(database, key, now)
