"""Our external LSAs: redistributed routes, and an NSSA's translated ones (12.4.4, RFC 3101)."""

from typing import NamedTuple

from protocols.ip import DEFAULT_ROUTE, Address, Prefix, contains, prefix_length
from protocols.ospf.context import SLICE, Area, Context
from protocols.ospf.lsa import OPTION_E, OPTION_P, ExternalBody, LsaType
from protocols.ospf.origination import Content, Originator

AVOIDED = 0xFF0000
"""The summary and external metric of `max-metric`, as on IOS."""


class External(NamedTuple):
    metric: int = 20
    metric_type: int = 2
    tag: int = 0
    gateway: Address = 0  # the route's own next hop
    inter_area: bool = False  # from this domain's other side: it goes in a summary LSA


class Externals:
    def __init__(self, context: Context, originator: Originator) -> None:
        self.redistributed: dict[Prefix, External] = {}
        self.summaries: dict[Prefix, int] = {}  # the metrics of those that are `inter_area`
        self.summaries_changed = False
        self.stale: set[Prefix] = set()
        self._context = context
        self._originator = originator
        self._translated: dict[Prefix, ExternalBody] = {}
        self._avoided = False
        self._has_default = False
        self._circumstances: object = None

    def redistribute(self, prefix: Prefix, route: External | None) -> None:
        metric = route.metric if route and route.inter_area else None
        self.summaries_changed |= self.summaries.pop(prefix, None) != metric
        if metric is not None:
            self.summaries[prefix], route = metric, None
        if route != self.redistributed.get(prefix):
            self.stale.add(prefix)
            if route:
                self.redistributed[prefix] = route
            else:
                del self.redistributed[prefix]

    def translate(self, prefix: Prefix, body: ExternalBody | None) -> None:
        if body != self._translated.pop(prefix, None):
            self.stale.add(prefix)
        if body:
            self._translated[prefix] = body

    def note_default(self, present: bool) -> None:
        """Whether the router has a default route from elsewhere, to offer its NSSAs."""
        self._has_default = present
        self.stale.add(DEFAULT_ROUTE)

    def review(self, avoided: bool) -> None:
        """Follow a change of interfaces or settings."""
        context, self._avoided = self._context, avoided
        interfaces = [(each.area, each.settings.identity) for each in context.interfaces.values()]
        circumstances = avoided, interfaces, context.settings.areas, context.provider_edge
        if circumstances != self._circumstances:
            self._circumstances = circumstances
            self.stale.update(self.redistributed, self._translated, [DEFAULT_ROUTE])

    def advance(self, now: float) -> None:
        if not self.stale:
            return
        context, announce = self._context, self._originator.set_prefix
        normal = [area for area in context.areas.values() if area.settings.kind == "normal"]
        for _ in range(min(SLICE, len(self.stale))):
            prefix = self.stale.pop()
            content = self._type_5(prefix, normal) if normal else None
            announce(context.external, LsaType.EXTERNAL, prefix, content, now)
            for area in context.nssas:
                content = self._type_7(prefix, area, propagate=not normal)
                announce(area.database, LsaType.NSSA_EXTERNAL, prefix, content, now)

    def _type_5(self, prefix: Prefix, areas: list[Area]) -> Content | None:
        options = OPTION_E | self._context.down_bit
        if route := self.redistributed.get(prefix):
            return Content(options, self._body(prefix, route, _third_party(route, areas)))
        body = self._translated.get(prefix)
        return Content(options, body) if body else None

    def _type_7(self, prefix: Prefix, area: Area, propagate: bool) -> Content | None:
        """Ours need no translating if we also send them as type 5 (RFC 3101, 2.4)."""
        settings, border = area.settings, self._context.border
        if prefix == DEFAULT_ROUTE:
            offered = settings.nssa_default and (border or self._has_default)
            route = External(settings.default_cost) if offered else None
        else:
            route = self.redistributed.get(prefix) if settings.nssa_redistribution else None
        if route is None:
            return None
        forward = _third_party(route, [area])
        if propagate and not border:
            return Content(OPTION_P, self._body(prefix, route, forward or _own_address(area)))
        return Content(self._context.down_bit, self._body(prefix, route, forward))

    def _body(self, prefix: Prefix, route: External, forward: Address) -> ExternalBody:
        metric = AVOIDED if self._avoided else route.metric
        return ExternalBody(prefix_length(prefix), metric, route.metric_type, forward, route.tag)


def _third_party(route: External, areas: list[Area]) -> Address:
    """The next hop, if it is on a segment where other OSPF routers can send to it directly."""
    shared = route.gateway and any(
        each.broadcast and not each.settings.passive and contains(each.subnet, route.gateway)
        for area in areas
        for each in area.interfaces.values()
    )
    return route.gateway if shared else 0


def _own_address(area: Area) -> Address:
    """A loopback's by choice, then a stub network's (RFC 3101, 2.3)."""
    settings = (each.settings for each in area.interfaces.values())
    return max((each.network == "loopback", each.passive, each.address) for each in settings)[-1]
