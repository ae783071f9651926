"""Binding tables joined by real sessions, under a fake clock."""

from itertools import pairwise, permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.distribution import peer as peer_module
from protocols.distribution import vocabulary as says
from protocols.distribution.session import Settings
from protocols.distribution.table import GRACE, BindingTable, Fec, Policy, Role
from protocols.distribution.vocabulary import Binding, Identifier, PeerKey
from protocols.ip import make_prefix, parse_prefix
from protocols.ldp.session import LdpSession
from protocols.tdp.session import TdpSession
from tests.support.label_wire import shuttle

NET, OTHER = parse_prefix("10.1.0.0/16"), parse_prefix("10.2.0.0/16")
SESSIONS = {"tdp": TdpSession, "ldp": LdpSession}
OURS = Fec(Role.EGRESS)

every_way = pytest.mark.parametrize(
    "way", [(p, mode) for p in SESSIONS for mode in (False, True)], ids=str
)
on_demand = pytest.mark.parametrize("way", [(p, True) for p in SESSIONS], ids=str)


class Lsr:
    """Router N has address N on every link, calls its link to M `toM`, and counts from 100 N."""

    def __init__(self, number):
        self.number = number
        self.hop = (f"to{number}", number)
        self.spare = list(range(100 * number, 100 * number + 50))
        self.table = BindingTable(self)
        self.table.set_addresses({number})
        self.tib = {}
        self.sessions = {}
        self.heard = []

    def allocate(self, meaning):
        return self.spare.pop(0) if self.spare else None

    def free(self, label):
        self.spare.append(label)

    def route(self, prefix, *others):
        self.table.set_route(prefix, Fec(Role.TRANSIT, tuple(each.hop for each in others)))

    def out(self, prefix):
        """The TIB entry's label towards each next hop."""
        return {hop[1]: label for hop, label in self.tib[self.table.labels[prefix]].legs}

    def count(self, kind):
        return sum(isinstance(event, kind) for event in self.heard)


class Core:
    def __init__(self, size):
        self.lsrs = [Lsr(number) for number in range(1, size + 1)]
        self.now = 0
        self._pairs = []

    def join(self, a, b, way):
        protocol, mode = way
        for one, other in (a, b), (b, a):
            settings = Settings(Identifier(one.number), Identifier(other.number), 180, mode)
            one.sessions[PeerKey(protocol, settings.peer)] = SESSIONS[protocol](
                settings, one is a, 0
            )
        self._pairs.append((*list(a.sessions.values())[-1:], *list(b.sessions.values())[-1:]))

    def part(self, a, b, protocol):
        for one, other in (a, b), (b, a):
            one.sessions[PeerKey(protocol, Identifier(other.number))].end("cut")

    def run(self, seconds=0):
        end = self.now + seconds
        while True:
            while self._turn():
                pass
            deadlines = [lsr.table.deadline for lsr in self.lsrs if lsr.table.deadline is not None]
            if self.now == end:
                return
            self.now = min([end, *deadlines])

    def _turn(self):
        for pair in self._pairs:
            shuttle(*pair, self.now)
        return any([self._serve(lsr) for lsr in self.lsrs])  # noqa: C419 (each must have its turn)

    def _serve(self, lsr):
        table, heard = lsr.table, len(lsr.heard)
        for key, session in lsr.sessions.items():
            for event in session.take_events():
                lsr.heard.append(event)
                if isinstance(event, says.Up):
                    table.add_peer(key, event.on_demand, self.now)
                    table.set_links(key, {f"to{key.identifier.router}": key.identifier.router})
                elif isinstance(event, says.Down):
                    table.remove_peer(key)
                else:
                    table.receive(key, event, self.now)
        switches = lsr.tib | table.work(self.now, 3).switches
        lsr.tib = {label: switch for label, switch in switches.items() if switch}
        spoke = any(peer.outbox for peer in table.peers.values())
        for key, peer in table.peers.items():
            while peer.outbox:
                lsr.sessions[key].send(peer.outbox.pop(0), self.now)
        return spoke or table.busy or len(lsr.heard) > heard


def chain(*ways):
    """NET belongs to the last router, and the others route it down the line."""
    core = Core(len(ways) + 1)
    for (a, b), way in zip(pairwise(core.lsrs), ways, strict=True):
        core.join(a, b, way)
        a.route(NET, b)
    core.lsrs[-1].table.set_route(NET, OURS)
    core.run()
    return core, *core.lsrs


def test_a_path_runs_unbroken_across_protocols_and_modes():
    for ways in permutations([("tdp", False), ("tdp", True), ("ldp", False), ("ldp", True)]):
        _, *lsrs = chain(*ways)
        assert [lsr.out(NET) for lsr in lsrs[:-1]] == [{2: 200}, {3: 300}, {4: 400}, {5: 3}]
        assert lsrs[-1].tib == {}


@every_way
def test_a_withdrawn_route_takes_its_labels_and_brings_them_back(way):
    core, a, b, _ = chain(way, way)
    b.table.set_route(NET, None)
    core.run()
    assert (a.out(NET), b.tib, b.spare[-1]) == ({}, {}, 200)
    core.run(60)
    b.route(NET, core.lsrs[2])
    core.run(peer_module.LAST_RETRY)
    assert (a.out(NET), b.out(NET)) == ({2: 201}, {3: 3})


@every_way
def test_a_broken_path_discards_and_is_then_withdrawn(way):
    core, a, b, c = chain(way, way)
    core.part(b, c, way[0])
    core.run(GRACE - 0.1)
    assert (a.out(NET), b.out(NET)) == ({2: 200}, {})
    core.run(0.2)
    assert a.table.outgoing(NET, b.hop) is None
    core.join(b, c, way)
    core.run(1)
    assert (a.out(NET), b.out(NET)) == ({2: 200}, {3: 3})


@every_way
def test_a_quick_reroute_is_not_felt_upstream(way):
    core = Core(4)
    a, b, c, d = core.lsrs
    for pair in (a, b), (b, c), (b, d), (d, c):
        core.join(*pair, way)
    for one, other in (a, b), (b, c), (d, c):
        one.route(NET, other)
    c.table.set_route(NET, OURS)
    core.run(5)
    heard = len(a.heard)
    core.part(b, c, way[0])
    core.run(1)
    b.route(NET, d)
    core.run(60)
    assert (b.out(NET), a.heard[heard:]) == ({4: 400}, [])


@every_way
def test_a_null_label_goes_the_moment_the_prefix_is_not_ours(way):
    core, a, b = chain(way)
    b.table.set_route(NET, Fec(Role.TRANSIT, (("elsewhere", 99),)))
    core.run()
    assert a.out(NET) == {}


@every_way
def test_each_equal_cost_leg_has_its_own_label_or_is_left_out(way):
    core = Core(4)
    a, *others = core.lsrs
    for other in others:
        core.join(a, other, way)
    for other in others[:2]:
        other.table.set_route(NET, Fec(Role.EXIT, (("lan", 99),)))
    a.route(NET, *others)
    core.run()
    assert (a.out(NET), others[0].out(NET)) == ({2: 200, 3: 300}, {99: 3})


@pytest.mark.parametrize("protocol", SESSIONS)
def test_retention_is_liberal_when_unsolicited_and_conservative_on_demand(protocol):
    for mode in False, True:
        core, a, b = chain((protocol, mode))
        a.table.set_route(NET, None)
        core.run()
        (upstream,), (downstream,) = b.table.peers.values(), a.table.peers.values()
        assert (NET in downstream.received, NET in upstream.sent) == (not mode, not mode)


def test_labels_are_used_only_where_the_peers_hellos_arrive():
    core, a, b = chain(("ldp", False))
    b.table.set_addresses({2, 22})
    core.run()
    assert a.table.outgoing(NET, ("to2", 22)) == Binding(3)
    assert a.table.outgoing(NET, ("another", 22)) is None
    b.table.set_addresses({2})
    core.run()
    assert a.table.outgoing(NET, ("to2", 22)) is None


def test_with_both_protocols_either_may_go():
    for leaving in SESSIONS:
        core, a, b = chain(("tdp", False))
        core.join(a, b, ("ldp", False))
        core.run()
        core.part(a, b, leaving)
        core.run()
        assert a.out(NET) == {2: 3}


@every_way
def test_policy_changes_apply_to_open_sessions(way):
    core, a, b = chain(way)
    for lsr, policy, expected in [
        (b, Policy(explicit_null=lambda prefix, router: router == 1), {2: 0}),
        (b, Policy(advertise=lambda prefix, router: prefix != NET), {}),
        (b, Policy(), {2: 3}),
        (a, Policy(accept=lambda prefix, router: router != 2), {}),
        (a, Policy(), {2: 3}),
    ]:
        lsr.table.set_policy(policy)
        core.run(1)
        assert a.out(NET) == expected


@on_demand
def test_a_refused_request_is_repeated_ever_more_slowly(way):
    core, a, b = chain(way)
    a.route(OTHER, b)
    core.run(64)
    assert a.count(says.NoRoute) == 10
    b.table.set_route(OTHER, OURS)
    core.run(peer_module.LAST_RETRY)
    assert a.out(OTHER) == {2: 3}


@on_demand
def test_no_request_is_sent_between_running_out_and_resources(way):
    core, a, b = chain(way)
    spare, b.spare = b.spare, []
    b.table.set_route(OTHER, Fec(Role.EXIT, (("lan", 99),)))
    a.route(OTHER, b)
    core.run()
    requests, third = b.count(says.Request), make_prefix(0, 8)
    b.table.set_route(third, OURS)
    a.route(third, b)
    core.run(60)
    assert (a.count(says.Exhausted), b.count(says.Request)) == (1, requests)
    b.spare = spare
    b.table.replenish()
    core.run()
    assert (a.out(OTHER), a.out(third)) == ({2: 200}, {2: 3})


def test_a_request_that_waits_on_the_next_hop_can_be_aborted():
    core, a, b = chain(("ldp", True))
    b.table.set_route(OTHER, Fec(Role.TRANSIT, (("elsewhere", 99),)))
    a.route(OTHER, b)
    core.run(1)
    a.table.set_route(OTHER, None)
    core.run(60)
    assert (b.count(says.Abort), a.count(says.NoRoute)) == (1, 0)


def lone(**policy):
    lsr, key = Lsr(1), PeerKey("ldp", Identifier(2))
    lsr.table.set_policy(Policy(**policy))
    lsr.table.add_peer(key, True, 0)
    lsr.table.set_links(key, {"to2": 2})

    def tell(message, now=0):
        lsr.table.peers[key].outbox.clear()
        lsr.table.receive(key, message, now)
        lsr.table.work(now, 100)
        return lsr.table.peers[key].outbox

    return lsr.table, lsr.table.peers[key], tell


def test_a_request_is_satisfied_as_far_as_it_can_be():
    table, _, tell = lone(max_hops=10)
    table.set_route(NET, OURS)
    bind = says.Bind({NET: Binding(3)}, 7)
    assert tell(says.Request([OTHER, NET], 7, 9)) == [says.NoRoute([OTHER], 7), bind]
    assert tell(says.Request([NET], 7, 10)) == [says.TooManyHops([NET], 7, 10)]
    assert tell(says.RequestAll(7)) == [bind, says.EndOfLabels(7)]


def test_routers_that_ask_each_other_are_told_of_the_loop_and_recover():
    core, a, b = chain(("ldp", True))
    a.route(OTHER, b), b.route(OTHER, a)
    core.run()
    assert (a.count(says.TooManyHops), b.count(says.TooManyHops)) == (1, 1)
    b.table.set_route(OTHER, OURS)
    core.run(1)
    assert a.out(OTHER) == {2: 3}


def test_a_withdrawal_takes_only_what_it_selects():
    table, peer, tell = lone()
    for prefix in NET, OTHER:
        table.set_route(prefix, Fec(Role.TRANSIT, (("to2", 2),)))
    tell(says.Bind({NET: Binding(20), OTHER: Binding(21)}))
    assert tell(says.Bind({NET: Binding(22)})) == [says.Release([says.Selector(NET, 20)])]
    for selector, left in [((NET, 20), {NET, OTHER}), ((None, 22), {OTHER}), ((), set())]:
        tell(says.Withdraw([says.Selector(*selector)]))
        assert peer.received.keys() == left


def test_a_peer_can_store_only_so_much(monkeypatch):
    monkeypatch.setattr(peer_module, "MAX_BINDINGS", 1)
    monkeypatch.setattr(peer_module, "MAX_ADDRESSES", 2)
    table, peer, tell = lone()
    table.set_route(NET, Fec(Role.TRANSIT, (("to2", 2),)))
    answer = tell(says.Bind({NET: Binding(20), OTHER: Binding(21)}))
    assert answer == [says.Release([says.Selector(OTHER, 21)])]
    tell(says.Addresses([5, 6, 7]))
    assert (peer.received.keys(), peer.addresses) == ({NET}, {5, 6})


def test_labels_are_delivered_at_end_of_lib_or_after_silence():
    _, peer, tell = lone()
    tell(says.EndOfLabels())
    assert peer.delivered_at is None
    table, peer, tell = lone()
    tell(says.Bind({NET: Binding(20)}), now=0.5)
    assert table.deadline == 0.5 + peer_module.QUIET
    table.work(table.deadline, 1)
    assert peer.delivered_at is None


def test_forwarded_attributes_travel_upstream():
    core, a, b, c = chain(("ldp", False), ("ldp", False))
    mtu = bytes.fromhex("c601 0002 05dc")
    c.sessions[PeerKey("ldp", Identifier(2))].send(says.Bind({NET: Binding(3, mtu)}), 0)
    core.run()
    assert a.table.outgoing(NET, b.hop) == Binding(200, mtu)


@every_way
@given(
    steps=st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3), st.floats(0, 3)), max_size=12)
)
def test_any_churn_leaves_what_a_fresh_start_would(way, steps):
    core, *lsrs = chain(way, way)
    for index, choice, pause in steps:
        neighbour = lsrs[1] if index != 1 else lsrs[choice % 2 * 2]
        routes = (None, OURS, *[Fec(Role.TRANSIT, (neighbour.hop,))] * 2)
        lsrs[index].table.set_route(NET, routes[choice])
        core.run(pause)
    a, b, c = lsrs
    a.route(NET, b)
    b.route(NET, c)
    c.table.set_route(NET, OURS)
    core.run(2 * peer_module.LAST_RETRY)
    assert (a.out(NET), b.out(NET)) == ({2: b.table.labels[NET]}, {3: 3})
    assert [len(lsr.tib) for lsr in lsrs] == [1, 1, 0]
