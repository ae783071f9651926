"""The decision process (RFC 4271 9.1.2, RFC 4456 9), after IOS's weight.

Each step removes paths from the whole set, so the order of arrival never matters.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from protocols.bgp import aspath
from router_core.bgp.path import EXPORTED, EXTERNAL, HERE, NEIGHBOUR, Path

Step = Callable[[list[Path]], list[Path]]


def _lowest(measure: Callable[[Path], int | bytes]) -> Step:
    def step(paths: list[Path]) -> list[Path]:
        least = min(map(measure, paths))
        return [path for path in paths if measure(path) == least]

    return step


def _router_id(path: Path) -> int:
    originator = path.attributes.originator
    return path.source.router_id if originator is None else originator


def _from_outside(path: Path) -> bool:
    return (path.source.provenance, path.source.kind) == (NEIGHBOUR, EXTERNAL)


def _distance_to_next_hop(path: Path) -> int:
    """A leaked path's is its original's, or two VRFs could each prefer the other's."""
    if path.resolver:
        return path.resolver.metric
    vias = path.route.vias if path.route and path.source.leaked else ()
    return vias[0].resolver.metric if vias else 0


@dataclass(frozen=True)
class Decision:
    default_preference: int = 100
    always_compare_med: bool = False
    missing_med: int = 0
    external_distance: int = 20

    def choose(self, paths: Iterable[Path]) -> Path | None:
        left = [path for path in paths if path.usable]
        for _, step in self._steps():
            if len(left) < 2:
                break
            left = step(left)
        return left[0] if left else None

    def amend(self, best: Path, gone: Path | None, come: Path | None) -> Path | None:
        """The best after one source has changed its path. None if that depends on the others.

        MEDs compare only within a neighbouring AS, so a path that loses may yet hide another.
        """
        given = [each for each in (best, gone, come) if each]
        if gone is best or not best.usable or any(p.source.provenance is HERE for p in given):
            return None
        if gone and self._neighbour(gone) != self._neighbour(best):
            return None
        if come is None or self.choose([best, come]) is best:
            return best
        old, new = ((self._neighbour(p), self._med(p), _from_outside(p)) for p in (best, come))
        return come if old == new else None

    def explain(self, loser: Path, paths: Iterable[Path]) -> str:
        """Why a path is not the best of these; empty if it is."""
        if loser.resolver and loser.resolver.reason:
            return loser.resolver.reason
        left = [path for path in paths if path.usable]
        for reason, step in self._steps():
            if loser not in (left := step(left)):
                return reason
        return ""

    def preference(self, path: Path) -> int:
        preference = path.attributes.local_pref
        return self.default_preference if preference is None else preference

    def ties(self, best: Path, other: Path, mixed: bool) -> bool:
        """Whether only a tie-break parts them. `mixed` sets internal and external paths level."""
        pair = [best, other]
        alike = best.attributes.as_path == other.attributes.as_path
        return alike and other.usable and all(step(pair) == pair for _, step in self._merits(mixed))

    def _merits(self, mixed: bool = False) -> Iterator[tuple[str, Step]]:
        yield "lower weight", _lowest(lambda p: -p.weight)
        yield "lower local preference", _lowest(lambda p: -self.preference(p))
        yield "not originated here", _lowest(lambda p: p.source.provenance not in (HERE, EXPORTED))
        yield "longer AS path", _lowest(lambda p: aspath.length(p.attributes.as_path))
        yield "worse origin", _lowest(lambda p: p.attributes.origin)
        yield "higher MED", self._lowest_med
        if mixed:
            return
        yield "internal, not external", _lowest(lambda p: p.source.kind is not EXTERNAL)
        yield "farther next hop", _lowest(_distance_to_next_hop)

    def _steps(self) -> Iterator[tuple[str, Step]]:
        yield "an external route has a lower distance", self._still_originated
        yield from self._merits()
        yield "imported, not this VRF's own", _lowest(lambda p: not p.source.own)
        yield "higher router ID", _lowest(_router_id)
        yield "longer cluster list", _lowest(lambda p: len(p.attributes.cluster_list))
        yield "higher neighbor address", _lowest(lambda p: p.source.address)
        yield "higher route distinguisher", _lowest(lambda p: p.source.rd)
        yield "from a VRF whose name sorts later", _lowest(lambda p: p.source.vrf.encode())
        yield "an aggregate, not a route", _lowest(lambda p: bool(p.attributes.aggregator))

    def _still_originated(self, paths: list[Path]) -> list[Path]:
        """Had the neighbour's route come first, the RIB would never have offered us this one."""
        displaced = [
            each
            for each in paths
            if each.source.provenance is HERE
            and each.route
            and each.route.protocol != "bgp"
            and each.route.distance > self.external_distance
        ]
        if not displaced:
            return paths
        others = [each for each in paths if each not in displaced]
        return others if _from_outside(self.choose(others) or displaced[0]) else paths

    def _neighbour(self, path: Path) -> int | None:
        return None if self.always_compare_med else aspath.first(path.attributes.as_path)

    def _med(self, path: Path) -> int:
        return self.missing_med if path.attributes.med is None else path.attributes.med

    def _lowest_med(self, paths: list[Path]) -> list[Path]:
        neighbour, med = self._neighbour, self._med
        least = {neighbour(path): med(path) for path in sorted(paths, key=med, reverse=True)}
        return [path for path in paths if med(path) == least[neighbour(path)]]
