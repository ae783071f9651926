"""Whatever the mix of RDs in a batch, a table agrees with a plain dict."""

import asyncio

from hypothesis import given
from hypothesis import strategies as st

from protocols.bgp.attributes import Attributes
from protocols.bgp.families import VPNV4, label_of, vpn_key, vpn_rd, with_label
from protocols.ip import make_prefix
from router_core.bgp.path import NEIGHBOUR, Kind, Path, Source
from router_core.bgp.table import Table
from router_core.rib.route import Resolver

KEYS = [vpn_key(rd.to_bytes(8), make_prefix(10 << 24, n)) for rd in range(3) for n in (0, 8, 25)]

steps = st.tuples(
    st.sampled_from(["announce", "withdraw", "flush"]),
    st.integers(0, 2),
    st.lists(st.sampled_from(KEYS), max_size=6),
)


@given(st.lists(steps, min_size=5, max_size=30))
def test_the_best_routes_and_the_published_changes_match_a_model(script):
    async def run():
        table, offers, published = Table(VPNV4), [{}, {}, {}], {}
        sources = [Source(NEIGHBOUR, Kind.INTERNAL, number, number) for number in (1, 2, 3)]
        lost = Resolver(9, False)
        lost.reason = "no route"

        def publish(changes, _):
            for _, new, keys, nlris in changes:
                for key, nlri in zip(keys, nlris, strict=True):
                    published[key] = new and label_of(nlri)

        table.publishers.append(publish)
        for label, (action, who, keys) in enumerate([*script, ("flush", 0, [])], 16):
            if action == "announce":
                nlris = [with_label(key, label) for key in keys]
                table.announce(
                    Path(sources[who], Attributes(), lost if who == 2 else None), keys, nlris
                )
                offers[who].update(dict.fromkeys(keys, label))
            elif action == "withdraw":
                table.withdraw(sources[who], keys)
                offers[who] = {key: each for key, each in offers[who].items() if key not in keys}
            else:
                table.flush()
            due = offers[1] | offers[0]  # the lower router ID wins; the third is unreachable
            assert sorted(table.snapshot()) == sorted(offers[2] | due)
            assert {key: label_of(table.best[key][1]) for key in table.best} == due
            assert [key in table.best for key in KEYS] == [key in due for key in KEYS]
            assert (len(table.best), bool(table.best)) == (len(due), bool(due))
            assert table.best.by_rd.keys() == set(map(vpn_rd, due))
            assert [source.routes for source in sources] == list(map(len, offers))
        assert {key: label for key, label in published.items() if label} == due

    asyncio.run(run())
