"""All that is inside the AS: every area's tree, and the routes between areas (16.2)."""

from collections.abc import Iterator
from typing import NamedTuple

from protocols.ip import Address, Prefix, covers, make_prefix
from protocols.ospf.context import Area, Context
from protocols.ospf.lsa import BORDER, BOUNDARY, INFINITY, TRANSLATOR, LsaType, SummaryBody
from protocols.ospf.settings import BACKBONE
from protocols.ospf.spf import Path, Tree, offer


class ActiveRange(NamedTuple):
    area: Address
    prefix: Prefix
    cost: int
    advertise: bool


class Topology:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.trees = {key: Tree(area, context.router_id) for key, area in context.areas.items()}
        self.networks: dict[Prefix, Path] = {}
        self.ranges: list[ActiveRange] = []
        self._boundaries: dict[Address, dict[Address, Path]] = {}  # by area, then router
        self._covering: dict[Address, Path | None] = {}
        for area_id, tree in sorted(self.trees.items()):
            for prefix, path in tree.networks.items():
                offer(self.networks, prefix, path)
            self._boundaries[area_id] = {
                router: path
                for router, path in tree.routers.items()
                if tree.flags[router] & BOUNDARY
            }
        if context.border:
            self.ranges = [each for area in context.areas.values() for each in self._ranges(area)]
        for area in self._summary_areas():
            self._read_summaries(area)
        self.boundary_routers = self._choose_boundary_routers()
        self.translating = {area.id for area in context.nssas if self._translates(area)}

    def boundary_in(self, area: Address, router: Address) -> Path | None:
        path = self._boundaries[area].get(router)
        return None if path is None or path.inter_area else path

    def owner(self, prefix: Prefix) -> Address:
        """The one router of our areas that is on the network, or 0."""
        routers = {r for tree in self.trees.values() for r in tree.announcers.get(prefix, ())}
        return routers.pop() if len(routers) == 1 else 0

    def covering(self, address: Address) -> Path | None:
        """The path to a forwarding address, unless that is one of ours."""
        if address not in self._covering:
            ours = any(i.settings.address == address for i in self._context.interfaces.values())
            paths = (self.networks.get(make_prefix(address, n)) for n in range(32, -1, -1))
            self._covering[address] = None if ours else next(filter(None, paths), None)
        return self._covering[address]

    def preference(self, path: Path) -> int:
        """Among paths to boundary routers and forwarding addresses; the lower wins (16.4.1)."""
        return int(self._context.settings.rfc1583 or path.inter_area or path.area == BACKBONE)

    def _ranges(self, area: Area) -> Iterator[ActiveRange]:
        pick = min if self._context.settings.rfc1583 else max
        for prefix, settings in area.settings.ranges.items():
            costs = [
                path.cost
                for inner, path in self.networks.items()
                if path.area == area.id and covers(prefix, inner)
            ]
            if costs:
                cost = pick(costs) if settings.cost is None else settings.cost
                yield ActiveRange(area.id, prefix, cost, settings.advertise)

    def _summary_areas(self) -> list[Area]:
        """A border router trusts only the backbone, if it has a neighbour there (RFC 3509).

        A PE's neighbour there is the VPN. In another area, a summary may be the VPN's own route,
        which lost its down bit at a border router of the site (RFC 4577, 4.2.3).
        """
        areas = self._context.areas
        if self._context.provider_edge:
            return [areas[BACKBONE]] if BACKBONE in areas else []
        backbone = areas[BACKBONE].interfaces.values() if BACKBONE in areas else ()
        if self._context.border and any(each.adjacent() for each in backbone):
            return [areas[BACKBONE]]
        return list(areas.values())

    def _read_summaries(self, area: Area) -> None:
        tree, ours = self.trees[area.id], {each.prefix for each in self.ranges}
        for kind in (LsaType.SUMMARY, LsaType.ASBR_SUMMARY):
            for entry, body in area.database.live(kind, SummaryBody):
                _, destination, router = entry.key
                border = tree.routers.get(router)
                if not border or not tree.flags[router] & BORDER or body.metric == INFINITY:
                    continue
                if self._context.came_from_vpn(entry):
                    continue
                path = Path(True, border.cost + body.metric, area.id, border.hops)
                if kind == LsaType.ASBR_SUMMARY:
                    if destination != self._context.router_id:
                        offer(self._boundaries[area.id], destination, path)
                elif (prefix := make_prefix(destination, body.length)) not in ours:
                    offer(self.networks, prefix, path)

    def _choose_boundary_routers(self) -> dict[Address, Path]:
        """The best path to each, through areas that carry type 5 LSAs (16.4, step 3)."""
        paths: dict[Address, list[Path]] = {}
        for area_id, routers in self._boundaries.items():
            if self._context.areas[area_id].settings.kind == "normal":
                for router, path in routers.items():
                    paths.setdefault(router, []).append(path)
        return {
            router: min(each, key=lambda path: (self.preference(path), path.cost, -path.area))
            for router, each in paths.items()
        }

    def _translates(self, area: Area) -> bool:
        """Whether we are the NSSA's elected translator (RFC 3101, 3.1)."""
        return self._context.border and not any(
            flags & TRANSLATOR or router > self._context.router_id
            for router, flags in self.trees[area.id].flags.items()
            if flags & BORDER and router in self.boundary_routers
        )
