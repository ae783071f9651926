import pytest

from protocols.distribution import vocabulary as says
from protocols.distribution.session import Settings, State
from protocols.distribution.wire import IPV6
from protocols.ip import format_prefix, parse_address, parse_prefix
from protocols.tdp import pies
from protocols.tdp.lists import Alist, Blist, Bound, Wanted
from protocols.tdp.pies import Code, Kind, Notice
from protocols.tdp.session import TdpSession
from tests.support.captures import CAPTURES, needs_shared
from tests.support.label_wire import A, B, cut_pdus, open_pair, segments

NET = parse_prefix("10.1.0.0/16")
IOS = {
    "10.0.2.1": (
        ["10.0.0.5", "10.0.0.13", "10.0.2.1"],
        {"10.0.0.12/30": 3, "10.0.2.0/30": 3, "10.0.0.4/30": 3}
        | {"10.0.0.0/30": 16, "10.0.0.8/30": 17, "10.0.1.0/30": 18},
    ),
    "10.0.0.14": (
        ["10.0.0.10", "10.0.0.14"],
        {"10.0.0.8/30": 3, "10.0.0.12/30": 3, "10.0.0.4/30": 16}
        | {"10.0.2.0/30": 17, "10.0.0.0/30": 18, "10.0.1.0/30": 19},
    ),
}


def feed(session, pie, now=0, sender=B):
    session.receive(pies.encode_pdu(sender, pie if isinstance(pie, bytes) else pie.encode()), now)


def said(session):
    pdus, _ = cut_pdus(session.take_output())
    return [pies.decode_pie(*each) for pdu in pdus for each in pies.split_pdu(pdu)[1]]


def codes(session):
    return [notice.code for pie in said(session) for notice in pie.notices]


def start(active=False):
    session = TdpSession(Settings(A, B), active, 0)
    session.take_output()
    return session


@needs_shared
@pytest.mark.parametrize(("ours", "theirs"), [tuple(IOS), tuple(IOS)[::-1]])
def test_standing_in_for_either_ios_router(ours, theirs):
    captured = segments(CAPTURES / "packetlife/TDP.cap", pies.PORT)
    identifiers = (says.Identifier(parse_address(each)) for each in (ours, theirs))
    session = TdpSession(Settings(*identifiers), ours == "10.0.2.1", 0)
    session.receive(b"".join(data for _, source, data in captured if source == theirs), 0)
    up, addresses, bind = session.take_events()
    assert up == says.Up(on_demand=False)
    assert addresses.added == list(map(parse_address, IOS[theirs][0]))
    assert {format_prefix(p): b.label for p, b in bind.bindings.items()} == IOS[theirs][1]

    own_addresses, labels = IOS[ours]
    session.send(says.Addresses(list(map(parse_address, own_addresses))), 0)
    session.send(says.Bind({parse_prefix(p): says.Binding(n) for p, n in labels.items()}), 0)
    expected = b"".join(data for _, source, data in captured if source == ours)
    sent = session.take_output()
    keepalive = pies.encode_pdu(session.settings.local, pies.KeepAlive().encode())
    assert sent == expected[: len(sent)]
    assert not expected[len(sent) :].replace(keepalive, b"")


@pytest.mark.parametrize("modes", [(True, False), (False, True), (True, True)])
def test_either_side_can_impose_on_demand(modes):
    pair = open_pair(TdpSession, (180, modes[0]), (180, modes[1]))
    assert all(session.on_demand for session in pair)


def test_an_unknown_version_may_be_followed_by_a_known_one():
    session = start()
    feed(session, pies.Open(0x0200, 180), now=20)
    assert said(session) == [pies.Notification((Notice(Code.OPEN_UNSUPPORTED_VER, (1,)),))]
    session.tick(49)
    feed(session, pies.Open(1, 90), now=49)
    assert said(session) == [pies.Open(1, 180), pies.KeepAlive()]
    assert (session.state, session.hold_time) == (State.OPENREC, 90)


def test_the_transport_hold_down_runs_out():
    session = start()
    feed(session, pies.Open(2, 180), now=20)
    feed(session, pies.KeepAlive(), now=40)
    assert (session.state, session.deadline) == (State.INITIALIZED, 50)
    session.tick(50)
    assert codes(session) == [Code.OPEN_UNSUPPORTED_VER, Code.CLOSING]
    assert session.state is State.CLOSED


def test_the_drafts_form_of_the_version_is_tried_once():
    session = start(active=True)
    refusal = pies.Notification((Notice(Code.OPEN_UNSUPPORTED_VER, (1,)),))
    feed(session, refusal)
    assert said(session) == [pies.Open(1, 180)]
    feed(session, refusal)
    assert session.take_events() == [says.Down("received OPEN_UNSUPPORTED_VER", rejected=True)]


@pytest.mark.parametrize(
    ("pie", "sender", "code"),
    [
        (pies.Open(1, 0), B, Code.BAD_OPEN),
        (pies.Open(1, 180), A, Code.BAD_OPEN),
        (pies.KeepAlive(), B, Code.BAD_OPEN),
        (bytes.fromhex("0100 0002 0100"), B, Code.BAD_OPEN),
        (pies.Open(1, 180, null_encapsulation=True), B, Code.WRONG_ENCAPS),
    ],
)
def test_bad_openings(pie, sender, code):
    session = start(active=True)
    feed(session, pie, sender=sender)
    first, *_, last = codes(session)
    assert (first, last) == (code, Code.CLOSING)
    assert session.take_events()[-1].rejected


def test_only_a_keepalive_completes_the_opening():
    session = start()
    feed(session, pies.Open(1, 180))
    session.take_output()
    feed(session, pies.Bind((Bound(16, NET),)))
    assert codes(session)[0] is Code.BAD_OPEN
    assert [type(event) for event in session.take_events()] == [says.Down]


@pytest.mark.parametrize(
    "pie",
    [
        pies.Bind((Bound(16, NET),), list_type=Blist.UPSTREAM),
        pies.Bind((Bound(16, NET),), family=IPV6),
        pies.Bind((), family=11),
        bytes.fromhex("0400 0004 0009 0000"),
    ],
)
def test_what_we_cannot_use_is_returned(pie):
    session, _ = open_pair(TdpSession)
    feed(session, pie)
    ((notice,),) = (each.notices for each in said(session))
    assert notice.code is Code.RETURNED_PDU
    assert notice.pdu.endswith(pie if isinstance(pie, bytes) else pie.encode())
    assert session.state is State.OPERATIONAL


@pytest.mark.parametrize(
    "data",
    [
        pies.encode_pdu(B, pies.Bind((Bound(1 << 20, NET),)).encode()),
        pies.encode_pdu(B, pies.Bind((Bound(2, NET),)).encode()),
        pies.encode_pdu(B, pies.Bind((Bound(16, b"\x21" + bytes(5)),)).encode()),
        pies.encode_pdu(B, bytes.fromhex("0500 0009") + bytes(4080)[:5]),
        pies.encode_pdu(B, bytes.fromhex("0500 ffff") + bytes(4080)),
        pies.encode_pdu(A, pies.KeepAlive().encode()),
        bytes.fromhex("0001 0ffd"),
        bytes.fromhex("0001 0003"),
        bytes.fromhex("0002 000c"),
    ],
    ids=range(9),
)
def test_what_is_malformed_ends_the_session(data):
    session, _ = open_pair(TdpSession)
    session.receive(data, 0)
    (notification,) = said(session)
    assert [notice.code for notice in notification.notices] == [Code.RETURNED_PDU, Code.CLOSING]
    assert len(notification.encode()) + pies.HEADER.size <= 4096
    assert session.state is State.CLOSED


def test_null_lists_mean_everything():
    session, _ = open_pair(TdpSession)
    feed(session, pies.RequestBind((), 7, list_type=Alist.NULL))
    feed(session, pies.Unbind(Kind.WITHDRAW_BIND, (), Blist.NULL))
    feed(session, pies.Unbind(Kind.RELEASE_BIND, (), Blist.NULL))
    everything = [says.Selector()]
    expected = [says.RequestAll(7), says.Withdraw(everything), says.Release(everything)]
    assert session.take_events() == expected
    session.send(says.EndOfLabels(7), 0)
    assert said(session) == [pies.Bind((), 7, list_type=Blist.NULL)]


def test_there_is_no_route_to_an_ipv6_prefix():
    session, _ = open_pair(TdpSession)
    request = pies.RequestBind((Wanted(b"\x10\x20\x01"),), 7, IPV6)
    feed(session, request)
    assert said(session) == [pies.Notification((Notice(Code.NO_ROUTE, request=request),))]


def test_hop_counts_reach_the_table():
    session, _ = open_pair(TdpSession)
    feed(session, pies.RequestBind((Wanted(NET, 0, 9),), 7, list_type=Alist.COUNTED))
    assert session.take_events() == [says.Request([NET], 7, 9)]


@pytest.mark.parametrize(("kind", "hops"), [(Alist.PLAIN, 0), (Alist.COUNTED, 4)])
def test_no_route_returns_the_refused_entries_as_they_came(kind, hops):
    session, _ = open_pair(TdpSession)
    refused = Wanted(NET, 6, hops)
    feed(session, pies.RequestBind((Wanted(b"\0", 1, hops), refused), 9, list_type=kind))
    session.send(says.NoRoute([NET], 9), 0)
    returned = pies.RequestBind((refused,), 9, list_type=kind)
    assert said(session) == [pies.Notification((Notice(Code.NO_ROUTE, request=returned),))]


def test_a_request_for_nothing_gets_an_empty_answer():
    session, _ = open_pair(TdpSession)
    feed(session, pies.RequestBind((), 9))
    assert said(session) == [pies.Bind((), 9, list_type=Blist.NULL)]
