import contextlib
import struct
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.bgp import aspath, communities, messages, update
from protocols.bgp.attributes import AttributeDecoder, Attributes, MalformedError
from protocols.bgp.errors import BgpError, Error
from protocols.bgp.families import IPV4, VPNV4, label_of, vpn_key, with_label
from protocols.bgp.layouts import Splitter
from protocols.bgp.messages import Framer, Open
from protocols.ip import make_prefix, parse_prefix

u32 = st.integers(0, 2**32 - 1)
asns = st.one_of(st.integers(1, 23455), st.integers(2**16, 2**32 - 1))
prefixes = st.builds(make_prefix, u32, st.integers(0, 32))
eight = st.binary(min_size=8, max_size=8)
KEY = vpn_key(communities.parse_rd("100:1"), parse_prefix("10.1.0.0/16"))


def tuples(values, most=4):
    return st.lists(values, max_size=most).map(tuple)


sequences = st.lists(asns, min_size=1, max_size=80).map(lambda each: ((2, tuple(each)),))
attribute_sets = st.builds(
    Attributes,
    origin=st.integers(0, 2),
    as_path=st.just(()) | sequences | sequences.map(lambda path: (*path, (1, (7, 70000)))),
    next_hop=u32,
    med=st.none() | u32,
    local_pref=st.none() | u32,
    atomic_aggregate=st.booleans(),
    aggregator=st.none() | st.tuples(asns, u32),
    communities=tuples(u32, 70),
    originator=st.none() | u32,
    cluster_list=tuples(u32),
    extended_communities=tuples(eight),
    large_communities=tuples(st.binary(min_size=12, max_size=12)),
    unknown=st.sampled_from([(), (b"\xe0\x63\x02hi",)]),
    partial=st.just(0),
)


def in_pieces(data, cuts):
    framer = Framer()
    edges = [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    return [each for a, b in pairwise(edges) for each in framer.feed(data[a:b])]


@given(attribute_sets, st.lists(prefixes, min_size=1), st.booleans(), st.booleans(), st.lists(u32))
def test_routes_survive_the_wire_split_anywhere(attributes, routes, vpn, four_octet, cuts):
    family = VPNV4 if vpn else IPV4
    keys = [vpn_key(b"\0\0\0\1\0\0\0\2", each) if vpn else each for each in routes] * 40
    nlris = [with_label(key, 16 + n) for n, key in enumerate(keys)] if vpn else keys
    sent = update.announce(family, attributes, nlris, four_octet) + update.withdraw(family, keys)
    heard, gone = [], []
    for _, body in in_pieces(b"".join(sent), cuts):
        withdrawn, announced, raw = update.split_update(body)
        gone += [key for _, data in withdrawn for key in family.split(data)[0]]
        for _, field, data in announced:
            next_hop = field and family.decode_next_hop(field)
            assert AttributeDecoder(four_octet, False).decode(raw, next_hop) == attributes
            heard += zip(*family.split(data), strict=True)
    assert heard == list(zip(keys, nlris, strict=True))
    assert gone == keys


@given(asns, st.integers(0, 65535), u32, st.sets(st.binary(min_size=3, max_size=3), min_size=1))
def test_open_survives_the_wire(asn, hold_time, router_id, families):
    message = Open(asn, hold_time, router_id, frozenset(list(families)[:20]))
    [(kind, body)] = Framer().feed(message.encode())
    assert (kind, Open.decode(body)) == (messages.OPEN, message)


@given(attribute_sets, st.lists(st.tuples(u32, st.integers(0, 255)), max_size=4), st.booleans())
def test_damage_gives_only_the_protocols_own_errors(attributes, damage, four_octet):
    nlri = with_label(vpn_key(bytes(8), parse_prefix("10.1.0.0/17")), 99)
    for message in (
        *update.announce(VPNV4, attributes, [nlri] * 3, four_octet),
        *update.announce(IPV4, attributes, [b"\x08\x0a"] * 3, four_octet),
        Open(70000, 90, 1, frozenset([VPNV4.code])).encode(),
    ):
        data = bytearray(message)
        for place, value in damage:
            data[16 + place % (len(data) - 16)] = value
        with contextlib.suppress(BgpError, MalformedError):
            for kind, body in Framer().feed(bytes(data)):
                assert len(body) <= len(message) - 19
                if kind == messages.OPEN:
                    Open.decode(body)
                elif kind == messages.UPDATE:
                    _, announced, raw = update.split_update(body)
                    for code, _, routes in announced:
                        (IPV4 if code == IPV4.code else VPNV4).split(routes)
                    AttributeDecoder(four_octet, False).decode(raw or (), 1)


def outcome(split, body):
    try:
        return split(body)
    except BgpError as error:
        return error.error


@pytest.mark.parametrize("withdrawing", [False, True])
@given(attribute_sets, st.booleans(), st.lists(st.tuples(u32, st.integers(0, 255)), min_size=20))
def test_a_remembered_layout_never_changes_the_result(withdrawing, attributes, vpn, damage):
    family, key = (VPNV4, KEY) if vpn else (IPV4, b"\x08\x0a")
    [message] = update.announce(family, attributes, [with_label(key, 99) if vpn else key] * 2)
    if withdrawing:
        [message] = update.withdraw(family, [key] * 2)
    splitter = Splitter()
    for place, value in damage:
        changed = bytearray(whole := message[19:])
        changed[place % len(whole)] = value
        for body in [whole] * 3 + [bytes(changed)] * 3:
            assert outcome(splitter.split, body) == outcome(update.split_update, body)


@pytest.mark.parametrize(
    "field", ["800000", "000000", "000641", "000640", "000643", "000640000651"]
)
def test_a_withdrawal_matches_whatever_stands_in_its_label_field(field):
    labels = bytes.fromhex(field)
    assert VPNV4.split(bytes([KEY[0] + 8 * len(labels)]) + labels + KEY[1:])[0] == [KEY]


def test_we_withdraw_with_the_standard_filler():
    assert VPNV4.withdrawals([KEY]) == [bytes.fromhex("68 800000 0000006400000001 0a01")]


def test_reserved_bits_do_not_change_a_label():
    assert label_of(bytes.fromhex("68 000643") + KEY[1:]) == 100


def test_spare_bits_do_not_change_a_key():
    assert IPV4.split(b"\x09\x0a\xff")[0] == [parse_prefix("10.128.0.0/9")]


def test_attributes_that_leave_no_room_announce_nothing():
    assert update.announce(IPV4, Attributes(communities=(1,) * 1020), [b"\x08\x0a"]) == []


BASE = bytes.fromhex("40010100 400200 4003040a000001")


def decode(attributes, external=False):
    body = struct.pack("!HH", 0, len(attributes)) + attributes + b"\x08\x0a"
    return AttributeDecoder(True, external).decode(update.split_update(body)[2])


@pytest.mark.parametrize(
    "attribute",
    [
        "40010103",  # no such origin
        "c0010100",  # ORIGIN marked optional
        "4002020200",  # an empty segment
        "4002060201 00000000",  # AS 0
        "4002060701 00000001",
        "400303 0a0000",
        "800402 0000",
        "400500",
        "c00800",
        "c00805 0000000000",
        "800903 000000",
        "800a06 000000000000",
        "c01007 00000000000000",
    ],
)
def test_rfc_7606_treats_these_as_withdrawals(attribute):
    with pytest.raises(MalformedError):
        decode(bytes.fromhex(attribute) + BASE)


@pytest.mark.parametrize("attribute", ["400601ff", "c00703000000", "806302ffff", "40010102"])
def test_rfc_7606_drops_only_these_attributes(attribute):
    assert decode(BASE + bytes.fromhex(attribute)) == decode(BASE)


def test_internal_attributes_from_an_external_peer_are_ignored():
    assert decode(BASE + bytes.fromhex("400500 80090401010101"), True) == decode(BASE)


def test_a_missing_mandatory_attribute_is_named():
    with pytest.raises(MalformedError, match="NEXT_HOP is missing"):
        decode(BASE[:7])


def test_an_unknown_transitive_attribute_is_kept_and_marked_partial():
    assert decode(BASE + b"\xc0\x63\x02hi").unknown == (b"\xe0\x63\x02hi",)


@pytest.mark.parametrize(
    ("attributes", "error"),
    [
        ("406300", Error.UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE),
        ("800f03000180 800f03000180", Error.MALFORMED_ATTRIBUTE_LIST),
        ("800e050001800c00", Error.OPTIONAL_ATTRIBUTE_ERROR),
        ("800e7f00", Error.MALFORMED_ATTRIBUTE_LIST),
    ],
)
def test_these_end_the_session(attributes, error):
    with pytest.raises(BgpError) as caught:
        decode(BASE + bytes.fromhex(attributes))
    assert caught.value.error is error


@pytest.mark.parametrize(
    ("text", "wire"),
    [
        ("100:1", "0000006400000001"),
        ("1.2.3.4:5", "0001010203040005"),
        ("70000:5", "0002000111700005"),
    ],
)
def test_route_distinguishers(text, wire):
    assert communities.parse_rd(text).hex() == wire
    assert communities.format_rd(bytes.fromhex(wire)) == text


@pytest.mark.parametrize("text", ["100", "70000:70000", "1.2.3.4:65536", "a:1", "1:-1", ":"])
def test_bad_route_distinguishers(text):
    with pytest.raises(ValueError, match="ASN:number"):
        communities.parse_rd(text)


def test_path_length_counts_a_set_once_and_a_confederation_not_at_all():
    assert aspath.length(((3, (1, 2)), (2, (3, 4)), (1, (5, 6, 7)))) == 3
