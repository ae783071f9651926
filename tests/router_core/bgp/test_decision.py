from itertools import permutations

import pytest

from protocols.bgp.attributes import INCOMPLETE, Attributes
from router_core.bgp.decision import Decision
from router_core.bgp.path import HERE, NEIGHBOUR, Kind, Path, Source
from router_core.rib.route import Resolver


def path(kind=Kind.INTERNAL, address=5, router_id=5, weight=0, metric=10, reason="", **fields):
    resolver = Resolver(1, False)
    resolver.metric, resolver.reason = metric, reason
    attributes = Attributes(as_path=((2, (fields.pop("asn", 7), 8)),))._replace(**fields)
    return Path(
        Source(HERE if kind is Kind.LOCAL else NEIGHBOUR, kind, address, router_id),
        attributes,
        resolver,
        weight,
    )


# Each winner is worse at the step after the one that it wins.
@pytest.mark.parametrize(
    ("winner", "loser", "reason"),
    [
        (path(), path(weight=9, reason="no route to 0.0.0.1"), "no route to 0.0.0.1"),
        (path(weight=1, local_pref=1), path(), "lower weight"),
        (path(local_pref=101), path(Kind.LOCAL), "lower local preference"),
        (path(Kind.LOCAL), path(as_path=()), "not originated here"),
        (path(as_path=(), origin=INCOMPLETE), path(), "longer AS path"),
        (path(med=9), path(origin=INCOMPLETE), "worse origin"),
        (path(), path(Kind.EXTERNAL, med=1), "higher MED"),
        (path(Kind.EXTERNAL, metric=99), path(), "internal, not external"),
        (path(metric=1, router_id=9), path(), "farther next hop"),
        (path(router_id=9, originator=1, cluster_list=(1,)), path(), "higher router ID"),
        (path(address=9), path(cluster_list=(1,)), "longer cluster list"),
        (path(address=1), path(), "higher neighbor address"),
    ],
)
def test_each_step_in_its_turn(winner, loser, reason):
    for paths in permutations([winner, loser]):
        assert Decision().choose(paths) is winner
        assert Decision().explain(loser, paths) == reason


def test_med_compares_only_within_an_as_and_order_never_matters():
    a, b, c = path(asn=1, med=9, metric=1), path(asn=2, med=50, metric=2), path(asn=1, metric=3)
    assert {Decision().choose(order) for order in permutations([a, b, c])} == {b}
    assert Decision(always_compare_med=True).choose([a, b, c]) is c
