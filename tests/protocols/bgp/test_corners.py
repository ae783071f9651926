"""What the RFCs say of fields that most speakers never send."""

import pytest

from protocols.bgp import aspath, update
from protocols.bgp.attributes import AttributeDecoder, Attributes, encode_attributes
from protocols.bgp.communities import parse_rd, parse_route_target
from protocols.bgp.constraint import EVERY_TARGET, Membership
from protocols.bgp.errors import BgpError
from protocols.bgp.families import (
    IPV4,
    LABELLED_IPV4,
    RT_CONSTRAINT,
    VPNV4,
    Stacked,
    vpn_key,
    with_label,
)
from protocols.bgp.messages import HEADER_SIZE, MAX_SIZE
from protocols.ip import parse_prefix

KEYS = [
    (VPNV4, vpn_key(parse_rd("257:1"), parse_prefix("10.1.1.0/24"))),
    (VPNV4, vpn_key(parse_rd("1.1.1.1:1"), parse_prefix("11.1.128.0/17"))),
    (LABELLED_IPV4, parse_prefix("11.1.1.1/32")),
]
BASE = [bytes.fromhex(each) for each in ("40010100", "400200", "4003040a000001")]


def under(labels, key):
    return bytes([key[0] + 4 * len(labels)]) + bytes.fromhex(labels) + key[1:]


@pytest.mark.parametrize(("family", "key"), KEYS)
@pytest.mark.parametrize("label", [0, 100, 0x80000])
def test_a_lone_label_needs_no_s_bit_and_leaves_with_one(family, key, label):
    nlri = under(f"{label:05x}0", key)
    assert family.split(nlri) == ([key], [with_label(key, label)])
    assert family.split_withdrawn(nlri) == [key]


@pytest.mark.parametrize(("family", "key"), KEYS)
def test_a_stack_marks_its_whole_update(family, key):
    keys, nlris = family.split(with_label(key, 7) + under("000640000651", key))
    assert keys == [key, key]
    assert isinstance(nlris, Stacked)


def test_a_length_that_no_stack_explains_ends_the_session():
    with pytest.raises(BgpError):
        LABELLED_IPV4.split(under("000641000651", parse_prefix("10.0.0.0/24")))


@pytest.mark.parametrize(("family", "key"), [(IPV4, parse_prefix("10.1.1.0/24")), *KEYS])
def test_routes_are_sent_for_as_long_as_one_fits(family, key):
    nlri = with_label(key, 99) if family.labelled else key
    longest = 0
    for size in range(3990, 4060):
        filler = b"\xf0\x63" + size.to_bytes(2) + bytes(size)
        if sent := update.announce(family, Attributes(unknown=(filler,)), [nlri] * 9):
            parts = [update.split_update(each[HEADER_SIZE:])[1][0][2] for each in sent]
            assert b"".join(parts) == nlri * 9
            assert max(map(len, sent)) <= MAX_SIZE
            longest = len(sent[0])
    assert longest == MAX_SIZE


@pytest.mark.parametrize(
    "attribute",
    ["e00804 00010002", "e01008 0002000100000001", "e00708 000000010a000001", "e0200c" + "01" * 12],
)
def test_the_partial_bit_stays_on_just_the_attribute_that_had_it(attribute):
    raw = [*BASE, bytes.fromhex(attribute)]
    attributes = AttributeDecoder(True, True).decode(raw)
    assert encode_attributes(attributes, True, True) == b"".join(raw)


def test_an_aggregator_in_as_0_is_discarded():
    decoder = AttributeDecoder(True, True)
    assert decoder.decode([*BASE, bytes.fromhex("c00708 000000000a000001")]).aggregator is None
    assert decoder.discarded == "AGGREGATOR is malformed"


def test_only_an_empty_update_ends_a_rib():
    def ended(body):
        return update.ended_family(update.split_update(body))

    for family in (IPV4, VPNV4):
        assert ended(update.end_of_rib(family)[HEADER_SIZE:]) == family.code
    assert ended(bytes.fromhex("0000 0004 40010100")) is None
    assert ended(bytes.fromhex("0000 000a 800f03000180 40010100")) is None


def test_the_default_membership_covers_a_route_with_no_target():
    assert Membership.of([EVERY_TARGET]).wants(())
    any_target = Membership.of([b"\x20\0\0\0\1"])
    assert any_target.wants((parse_route_target("1:1"),))
    assert not any_target.wants(())


def test_only_a_membership_may_have_an_ipv6_next_hop():
    assert RT_CONSTRAINT.decode_next_hop(b"\x20" * 16) == 0
    with pytest.raises(BgpError):
        LABELLED_IPV4.decode_next_hop(b"\x20" * 16)


@pytest.mark.parametrize(
    ("before", "among_public", "after"),
    [
        ((65001, 4_200_000_000), False, []),
        ((7, 65001), False, [7, 65001]),
        ((65001, 65002), False, [65001, 65002]),
        ((7, 65001, 8), True, [7, 8]),
        ((7, 65001, 65002), True, [7, 65002]),
    ],
)
def test_private_numbers_on_the_way_to_as_65002(before, among_public, after):
    path = aspath.without_private(((aspath.AS_SEQUENCE, before),), 65002, among_public)
    assert aspath.numbers_in(path) == after
