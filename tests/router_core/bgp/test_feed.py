"""Whatever happens in whatever order, each neighbour ends with just what it may have."""

import asyncio
from dataclasses import replace

from hypothesis import given, settings
from hypothesis import strategies as st

from protocols.bgp.attributes import AttributeDecoder, Attributes
from protocols.bgp.communities import NO_ADVERTISE, NO_EXPORT
from protocols.bgp.families import IPV4
from protocols.bgp.messages import Framer
from protocols.bgp.update import split_update
from protocols.ip import DEFAULT_ROUTE, make_prefix
from router_core.bgp.exporter import Exporter
from router_core.bgp.feed import Feed
from router_core.bgp.path import NEIGHBOUR, Kind, Path, Source
from router_core.bgp.table import Table
from router_core.policy.engine import Clause, Policy

KEYS = [make_prefix(number << 8, 24) for number in range(1, 5)]
KINDS = [
    (Kind.INTERNAL, True),
    (Kind.INTERNAL, True),
    (Kind.INTERNAL, False),
    (Kind.EXTERNAL, False),
]


class Neighbour:
    def __init__(self, table, number):
        kind, client = KINDS[number]
        self.source = Source(NEIGHBOUR, kind, number + 1, number + 1, client)
        self.local_address = 100 + number
        self.congested = False
        self.routes, self.writes = {}, []
        exporter = Exporter(
            IPV4, 100, kind, client=client, cluster_id=77, next_hop_self=kind is Kind.EXTERNAL
        )
        self.feed = Feed(table, exporter, self, self.source)

    def send_updates(self, data, count):
        bodies = [body for _, body in Framer().feed(data)]
        assert len(bodies) == count
        self.writes.append(data)
        for withdrawn, announced, raw in map(split_update, bodies):
            for key in [key for _, nlri in withdrawn for key in IPV4.split(nlri)[0]]:
                self.routes.pop(key, None)
            for _, _, nlri in announced:
                attributes = AttributeDecoder(True, False).decode(raw)
                self.routes.update(dict.fromkeys(IPV4.split(nlri)[0], attributes))


async def settle(table, neighbours):
    for _ in range(1000):
        await asyncio.sleep(0)
        if table.settled and not any(n.feed.behind and not n.congested for n in neighbours):
            return
    raise AssertionError("the table never settled")


steps = st.tuples(
    st.sampled_from(["announce", "announce", "withdraw", "block", "turn", "refresh", "policy"]),
    st.integers(0, 3),
    st.lists(st.sampled_from(KEYS), max_size=3),
    st.sampled_from([(), (), (NO_EXPORT,), (NO_ADVERTISE,)]),
    st.integers(0, 2),
)


@settings(max_examples=400)
@given(st.lists(steps, min_size=10, max_size=40))
def test_neighbours_converge_on_the_table(script):
    async def run():
        table = Table(IPV4)
        neighbours = [Neighbour(table, number) for number in range(4)]
        for action, who, keys, communities, med in script:
            one = neighbours[who]
            if action == "announce":
                attributes = Attributes(next_hop=9, med=med, communities=communities)
                table.announce(Path(one.source, attributes), keys, keys)
            elif action == "withdraw":
                table.withdraw(one.source, keys)
            elif action == "block":
                one.congested = not one.congested
                one.feed.resume()
            elif action == "refresh":
                one.feed.resend()
            elif action == "policy":
                policy = Policy(tuple(keys), (Clause(True, (keys.__contains__,)),))
                changes = {"client_to_client": bool(med), "policy": policy if keys else None}
                one.feed.change(replace(one.feed.exporter, **changes, default_route=med == 2))
            else:
                await asyncio.sleep(0)
        for one in neighbours:
            one.congested = False
            one.feed.resume()
        await settle(table, neighbours)
        for one in neighbours:
            due = {key: one.feed.advertised(key) for key in (*KEYS, DEFAULT_ROUTE)}
            assert one.routes == {key: got for key, got in due.items() if got}
            held = [path for key in KEYS for path, _ in table.routes(key)]
            assert one.source.routes == sum(path.source is one.source for path in held)

    asyncio.run(run())


def test_reflection_rules_and_shared_encoding():
    async def run():
        table = Table(IPV4)
        client, _, plain, _ = everyone = [Neighbour(table, n) for n in (0, 1, 2, 3)]
        twin, outsider = Neighbour(table, 1), Neighbour(table, 2)
        await settle(table, [*everyone, twin, outsider])
        table.announce(Path(client.source, Attributes(next_hop=9, med=5)), KEYS[:1], KEYS[:1])
        await settle(table, everyone)
        assert everyone[1].writes[-1] is twin.writes[-1]
        table.announce(Path(plain.source, Attributes(next_hop=8)), KEYS[1:2], KEYS[1:2])
        await settle(table, everyone)
        reflected = Attributes(next_hop=9, med=5, local_pref=100, originator=1, cluster_list=(77,))
        assert outsider.routes == plain.routes == {KEYS[0]: reflected}
        assert list(client.routes) == KEYS[1:2]
        assert everyone[3].routes[KEYS[0]] == Attributes(as_path=((2, (100,)),), next_hop=103)

    asyncio.run(run())


def test_a_blocked_neighbour_delays_no_other_and_churn_does_not_pile_up():
    async def run():
        table = Table(IPV4)
        sender, quick, slow = everyone = [Neighbour(table, n) for n in range(3)]
        await settle(table, everyone)
        slow.congested = True
        for number in range(50):
            keys = [make_prefix(number << 16 | low, 32) for low in range(100)]
            table.announce(Path(sender.source, Attributes(next_hop=9)), keys, keys)
            await settle(table, everyone)
            assert list(quick.routes) == keys
            assert len(slow.feed.backlog) == 100
            table.withdraw(sender.source, keys)
        assert not slow.routes

    asyncio.run(run())
