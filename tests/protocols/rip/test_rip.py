import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.ip import format_prefix, make_prefix, parse_address, parse_prefix
from protocols.rip import packet
from protocols.rip.instance import Link, Own, Rip
from protocols.rip.packet import GROUP, PORT, REQUEST, RESPONSE, Entry, Keys, RipError
from tests.support.captures import CAPTURES, needs_shared, tshark

KEYS = [None, Keys({1: "secret"}), Keys({3: "secret", 9: "other"}, md5=True)]
entries = st.builds(
    Entry,
    st.builds(make_prefix, st.integers(1 << 24, 126 << 24), st.integers(8, 32)),
    st.integers(1, 16),
    st.integers(0, 65535),
    st.integers(0, 2**32 - 1),
)
NET = parse_prefix("172.16.1.0/24")


@given(st.lists(entries, max_size=60), st.sampled_from(KEYS))
def test_entries_survive_the_wire(sent, keys):
    datagrams = list(packet.encode(RESPONSE, sent, keys, 7))
    assert all(len(each) <= 504 for each in datagrams)
    assert [entry for each in datagrams for entry in packet.decode(each, keys).entries] == sent


@given(entries, st.integers(0, 63), st.integers(1, 255), st.sampled_from(KEYS))
def test_damage_is_refused_under_md5_and_never_crashes(entry, place, flip, keys):
    [data] = map(bytearray, packet.encode(RESPONSE, [entry], keys, 7))
    data[place % len(data)] ^= flip
    with pytest.raises(RipError) if keys and keys.md5 else contextlib.suppress(RipError):
        packet.decode(bytes(data), keys)


@pytest.mark.parametrize("theirs", [*KEYS[::2], Keys({1: "wrong"})])
def test_other_keys_are_refused(theirs):
    [data] = packet.encode(RESPONSE, [Entry(NET, 1)], theirs, 0)
    with pytest.raises(RipError):
        packet.decode(data, KEYS[1])


@needs_shared
@pytest.mark.parametrize("name", ["RIPv2.cap", "RIPv2_subnet_down.cap"])
def test_captures_decode_as_tshark_shows_and_encode_alike(name):
    rows = tshark(CAPTURES / "packetlife" / name, "rip", "udp.payload", "rip.ip", "rip.metric")
    assert rows
    for payload, addresses, metrics in rows:
        command, found, _ = packet.decode(bytes.fromhex(payload))
        assert [format_prefix(each.prefix).split("/")[0] for each in found] == addresses.split(",")
        assert [str(each.metric) for each in found] == metrics.split(",")
        assert [each.hex() for each in packet.encode(command, found, None, 0)] == [payload]


def router(**options):
    rip = Rip(0)
    for name, number in (("a", 1), ("b", 2)):
        subnet = parse_prefix(f"10.0.{number}.0/24")
        rip.set_link(name, Link(parse_address(f"10.0.{number}.1"), (subnet,), **options), 0)
    rip.tick(0)
    rip.output.clear()
    return rip


def hear(rip, metric, now, host=2, keys=None, sequence=0):
    [data] = packet.encode(RESPONSE, [Entry(NET, metric)], keys, sequence)
    rip.receive("a", parse_address(f"10.0.1.{host}"), PORT, data, now)


def said(rip, now, link="b"):
    rip.tick(now)
    output, rip.output = rip.output, []
    datagrams = [each.data for each in output if (each.link, each.address) == (link, GROUP)]
    return {format_prefix(e.prefix): e.metric for d in datagrams for e in packet.decode(d).entries}


def test_a_change_is_sent_at_once_and_the_next_after_a_pause():
    rip = router()
    hear(rip, 3, 5)
    assert said(rip, 5) == {"172.16.1.0/24": 4}
    hear(rip, 16, 5.2)
    assert said(rip, 5.2) == {}
    assert said(rip, rip.deadline) == {"172.16.1.0/24": 16}
    assert not rip.learnt


@pytest.mark.parametrize(("split_horizon", "back"), [(True, {}), (False, {"172.16.1.0/24": 4})])
def test_split_horizon(split_horizon, back):
    rip = router(split_horizon=split_horizon)
    hear(rip, 3, 5)
    said(rip, 5)
    assert said(rip, 100, "a") == back


def test_equal_paths_share_and_only_the_present_gateway_can_make_a_route_worse():
    rip = router()
    for host, metric in ((2, 3), (3, 3), (4, 5)):
        hear(rip, metric, 1, host)
    assert len(rip.learnt[NET].paths) == 2
    hear(rip, 9, 2, 2)
    assert (rip.learnt[NET].metric, len(rip.learnt[NET].paths)) == (3, 1)
    hear(rip, 9, 3, 3)
    assert rip.learnt[NET].metric == 9


def test_a_silent_route_expires_is_held_down_and_is_then_forgotten():
    rip = router()
    hear(rip, 3, 1)
    assert said(rip, 180) == {"172.16.1.0/24": 4}
    assert said(rip, 181) == {"172.16.1.0/24": 16}
    hear(rip, 5, 200, 3)
    assert not rip.learnt
    assert said(rip, 300) == {}
    hear(rip, 5, 301, 3)
    assert NET in rip.learnt


def test_auto_summary_spares_the_links_own_network():
    rip = router(summarise=True)
    rip.originate({NET: Own(2), parse_prefix("10.9.0.0/16"): Own(1)}, 1)
    assert said(rip, 1) == {"172.16.0.0/16": 2, "10.9.0.0/16": 1}


def test_a_replay_and_a_stranger_are_refused():
    rip = router(keys=KEYS[2])
    hear(rip, 3, 1, keys=KEYS[2], sequence=10)
    with pytest.raises(RipError, match="replay"):
        hear(rip, 16, 2, keys=KEYS[2], sequence=9)
    with pytest.raises(RipError, match="not on the link"):
        rip.receive("a", parse_address("10.0.2.2"), PORT, b"", 3)
    assert NET in rip.learnt


def test_a_request_for_some_routes_gets_just_those_with_nothing_hidden():
    rip = router(summarise=True)
    hear(rip, 3, 1)
    martian = parse_prefix("224.0.0.0/4")
    for asked, answer in (NET, 4), (martian, 16):
        [request] = packet.encode(REQUEST, [Entry(asked, 0)], None, 0)
        rip.receive("a", parse_address("10.0.1.9"), 4000, request, 2)
        assert [rip.output.pop().data] == [
            *packet.encode(RESPONSE, [Entry(asked, answer)], None, 0)
        ]
    with pytest.raises(RipError, match="no IP route"):
        rip.receive("a", parse_address("10.0.1.9"), 4000, request[:4] + bytes(20), 2)


@pytest.mark.parametrize(
    "meant", ["0.0.0.0/0", "172.20.0.0/16", "10.0.7.0/24", "10.0.7.1/32", "172.20.7.0/32"]
)
def test_an_entry_with_no_mask(meant):
    rip = router()
    [data] = packet.encode(RESPONSE, [Entry(parse_prefix(meant), 1)], None, 0)
    rip.receive("a", parse_address("10.0.1.2"), PORT, data[:12] + bytes(4) + data[16:], 1)
    assert list(map(format_prefix, rip.learnt)) == [meant]


def test_each_subnet_of_a_link_is_told_from_our_address_in_it():
    rip = Rip(0)
    first, second, neighbor = map(parse_address, ("10.0.1.1", "172.16.9.1", "172.16.9.2"))
    subnets = make_prefix(first, 24), make_prefix(second, 24)
    link = Link(first, subnets, summarise=True, neighbors=(neighbor,), secondaries=(second,))
    rip.originate({NET: Own(1)}, 0)
    rip.set_link("a", link, 0)
    told = {(x.source, x.address): e.prefix for x in rip.output for e in packet.decode(x.data)[1]}
    summary = parse_prefix("172.16.0.0/16")
    assert told == {(first, GROUP): summary, (second, GROUP): NET, (second, neighbor): NET}
