import pytest

from protocols.ospf import packets
from protocols.ospf.auth import Authentication
from protocols.ospf.context import State
from protocols.ospf.externals import External
from protocols.ospf.lsa import Key, LsaType, make_lsa
from protocols.ospf.packets import CRYPTOGRAPHIC, SIMPLE
from tests.support.ospf_net import Net


def pair(**settings):
    net = Net()
    a, b = net.routers(2)
    net.link(1, a, b, **settings)
    return net, a, b


def md5(*key_ids, key=b"secret"):
    return Authentication(CRYPTOGRAPHIC, keys=tuple((each, key) for each in key_ids))


def resets(node):
    return sum(getattr(event, "old", None) == State.FULL for event in node.events)


def test_a_link_needs_no_hello_interval_to_come_up_and_then_only_hellos():
    net, a, b = pair()
    net.run(0.1)
    assert a.route("192.0.2.2/32") == ("", 11, "10.0.1.2")
    net.run(60)
    net.sent.clear()
    net.run(100)
    assert [data[1] for node, data in net.sent if node is b] == [1] * 10


def test_election_has_no_preemption_and_the_backup_takes_over():
    net = Net()
    a, b, c, d, late = net.routers(5)
    net.link(1, a, b, c, d, network="broadcast")
    a.change(1, priority=9)
    d.change(1, priority=0)
    net.run(39)
    assert a.state(1) == "WAITING"
    net.run(2)
    assert [node.state(1) for node in (a, b, c, d)] == ["DR", "DROTHER", "BDR", "DROTHER"]
    assert b.neighbors() == {1: "FULL", 3: "FULL", 4: "2WAY"}
    assert b.route("192.0.2.4/32") == ("", 11, "10.0.1.4")

    net.link(1, late, network="broadcast", priority=200)
    net.run(6)
    assert late.state(1) == "DROTHER" and net.agree()

    a.alive = False
    net.run(50)
    assert (c.state(1), late.state(1)) == ("DR", "BDR")
    assert b.route("192.0.2.1/32") is None and b.route("192.0.2.5/32") and net.agree()


def test_two_segments_that_join_keep_one_dr():
    net, a, b = pair(network="broadcast")
    net.loss = 1
    net.run(50)
    assert a.state(1) == b.state(1) == "DR"
    net.loss = 0
    net.run(20)
    assert (a.state(1), b.state(1)) == ("BDR", "DR")
    assert [key.router for key in a.lsas(LsaType.NETWORK)] == [2]


@pytest.mark.parametrize(
    ("ours", "theirs", "cause"),
    [
        ({}, {"hello_interval": 5}, "its hello interval is 5, ours is 10"),
        ({}, {"dead_interval": 30}, "its dead interval is 30, ours is 40"),
        ({}, {"area": 1}, "its area is 0.0.0.1, ours is 0.0.0.0"),
        ({}, {"mtu": 9000}, "its MTU is 9000, ours is 1500"),
        ({}, {"address": 0x0B000001}, "its address is not in our subnet"),
        ({}, {"network": "broadcast"}, "its network type is broadcast, ours is point-to-point"),
        ({"authentication": md5(1)}, {}, "its authentication is none, ours is message-digest"),
        (
            {"authentication": md5(1)},
            {"authentication": md5(2)},
            "it uses MD5 key 2, which we lack",
        ),
        (
            {"authentication": md5(1)},
            {"authentication": md5(1, key=b"other")},
            "its MD5 key 1 differs from ours",
        ),
        (
            {"authentication": Authentication(SIMPLE, b"a")},
            {"authentication": Authentication(SIMPLE, b"b")},
            "its password differs from ours",
        ),
    ],
)
def test_a_mismatch_is_reported_once(ours, theirs, cause):
    net, a, b = pair()
    a.change(1, **ours)
    b.change(1, **theirs)
    net.run(120)
    assert a.complaints() == [cause]
    assert a.route("192.0.2.2/32") is None


def test_a_duplicate_router_id_is_refused():
    net, a, b = pair()
    b.boot(router_id=1)
    net.run(30)
    assert a.complaints() == ["it has our router ID, 0.0.0.1"] and not a.neighbors()


def test_a_passive_interface_is_advertised_and_deaf():
    net, a, b = pair()
    net.link(2, a, b, network="broadcast")
    a.change(2, passive=True, secondaries=(b"\x10\xac\x10",))
    net.run(60)
    assert len(list(a.instance.context.neighbors())) == 1
    assert b.route("172.16.0.0/16") == ("", 20, "10.0.1.1")


def test_keys_roll_over_without_a_reset_and_old_packets_are_refused():
    net, a, b = pair(authentication=md5(1))
    net.run(5)
    old = next(data for node, data in net.sent if node is b)
    a.instance.receive("1", b.interfaces["1"].address, packets.ALL_ROUTERS, old, net.now)
    for node, keys in ((a, (1, 2)), (b, (1, 2)), (a, (2,)), (b, (2,))):
        node.change(1, authentication=md5(*keys))
        net.run(60)
    assert a.complaints() == ["its MD5 sequence number went back"]
    assert a.neighbors() == {2: "FULL"} and not resets(a)


@pytest.mark.parametrize("holder", [0, 1])
def test_a_large_database_crosses_in_packets_that_fit_the_smaller_mtu(holder):
    net = Net()
    a, b = nodes = net.routers(2)
    for n in range(1200):
        nodes[holder].redistribute(f"172.{16 + n // 256}.{n % 256}.0/24", External())
    net.run(1)
    net.link(1, a, b, mtu_ignore=True)
    a.change(1, mtu=600)
    net.run(2)
    assert net.agree() and nodes[1 - holder].route("172.20.175.0/24")
    assert max(len(data) for _, data in net.sent) <= 580


def test_opaque_and_damaged_lsas_leave_the_adjacency_alone():
    net, a, b = pair()
    net.run(5)
    opaque = [make_lsa(Key(9, 1 << 24, 2), 0x42, 1, bytes(8))]
    short = make_lsa(Key(LsaType.EXTERNAL, 1, 2), 2, 1, bytes(3))
    damaged = short._replace(payload=b"abc")
    net.sent.clear()
    net.inject(1, b, a, packets.Update((*opaque, short, damaged)))
    net.run(0.1)
    (answer,) = (packets.decode(data).message for _, data in net.sent)
    assert answer.headers == tuple(each.header for each in (*opaque, short))
    assert a.complaints() == ["a type 5 LSA has a bad length or mask", "an LSA has a bad checksum"]
    assert net.agree() and not resets(a)


@pytest.mark.parametrize(
    "message", [packets.Request((Key(1, 9, 9),)), packets.Description(1500, 2, 0, 12345)]
)
def test_a_confused_exchange_starts_again(message):
    net, a, b = pair()
    net.run(5)
    net.inject(1, b, a, message)
    net.run(1)
    assert resets(a) == 1 and a.neighbors() == {2: "FULL"} and net.agree()


@pytest.mark.parametrize("larger", [0, 1])
@pytest.mark.parametrize("mtu", [1400, 1600])
def test_an_adjacency_forms_once_either_end_mends_its_mtu(larger, mtu):
    net = Net()
    ends = net.routers(2)
    net.link(1, *ends, mtu=1400)
    ends[larger].change(1, mtu=1600)
    net.run(30)
    assert "FULL" not in ends[1 - larger].neighbors().values()
    for end in ends:
        end.change(1, mtu=mtu)
    net.run(11)
    assert [end.neighbors() for end in ends] == [{2: "FULL"}, {1: "FULL"}] and net.agree()
