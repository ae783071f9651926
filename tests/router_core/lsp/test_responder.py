"""The responder on a router that swaps 100 for 200, and pops 101 onto a link without MPLS."""

import socket
import struct
from unittest.mock import MagicMock, Mock

import pytest

from forwarding.plane import GLOBAL, Forward, InterfaceAddress, Leg, NextHop, Probe
from protocols.ip import parse_prefix
from protocols.mpls import echo
from protocols.mpls.echo import Code, Downstream, Echo
from router_core.lsp.responder import answer

FAR, OUTSIDE = parse_prefix("192.0.2.9/32"), parse_prefix("203.0.113.0/24")
ROUTER_ID, IN, OUT, NEXT = 1, 11, 21, 22


def tlv(kind, value):
    return struct.pack("!HH", kind, len(value)) + value


def ask(label=100, target=FAR, mapping=None, extra=b"", **fields):
    def link(address, labelled=True):
        own = InterfaceAddress(address, 30)
        return Mock(primary=own, addresses=[own], labelled=labelled, link=Mock(mtu=1500))

    def entry(prefix, *leg):
        return Mock(vrf=GLOBAL, prefix=prefix, action=Forward(NextHop((Leg(*leg),))))

    router = MagicMock(ribs={GLOBAL: Mock(best=dict.fromkeys([FAR, OUTSIDE]))})
    router.interfaces.get = {"in": link(IN), "out": link(OUT), "lan": link(31, False)}.get
    router.interfaces.addresses.return_value = {ROUTER_ID, IN, OUT}
    router.tib.entries = {100: entry(FAR, "out", NEXT, (200,)), 101: entry(OUTSIDE, "lan", 32)}
    ways = (mapping,) if mapping else ()
    request = Echo(echo.REQUEST, 1, 1, target=target, downstream=ways, **fields).encode() + extra
    answer(router, Probe("in", (label,) if label else (), 12, 4000, request))
    sock = router.plane.open_socket().__enter__()
    data = sock.sendto.call_args.args[0]
    return Echo.decode(data), data, {c.args[1]: c.args[2] for c in sock.setsockopt.call_args_list}


@pytest.mark.parametrize(
    ("mapping", "code"),
    [
        ((echo.ANY_ROUTER,), Code.SWITCHED),
        ((IN, (100,)), Code.SWITCHED),
        ((ROUTER_ID, (3, 100), IN), Code.SWITCHED),
        ((ROUTER_ID, (100,), 0), Code.SWITCHED),
        ((IN, (101,)), Code.MAPPING_MISMATCH),
        ((OUT, (100,)), Code.MAPPING_MISMATCH),
        ((99, (100,), IN), Code.MAPPING_MISMATCH),
        ((echo.UNKNOWN_ROUTER, (100,)), Code.UPSTREAM_UNKNOWN),
    ],
)
def test_the_mapping_is_held_against_how_the_request_came(mapping, code):
    reply, data, _ = ask(mapping=Downstream(1500, *mapping))
    onward = () if code is Code.MAPPING_MISMATCH else (Downstream(1500, NEXT, (200,)),)
    assert (reply.code, reply.downstream) == (code, onward)
    assert data.endswith(echo.arrival(IN, [100])) == (code is not Code.SWITCHED)


@pytest.mark.parametrize(
    ("label", "fec", "code"),
    [
        (100, tlv(14, bytes([192, 0, 2, 9, 32])), Code.SWITCHED),
        (100, tlv(12, bytes([203, 0, 113, 0, 24])), Code.WRONG_LABEL),
        (100, tlv(1, bytes([10, 0, 0, 0, 8])), Code.NO_MAPPING),
        (101, tlv(1, bytes([203, 0, 113, 0, 24])), Code.NO_FORWARDING),
        (100, tlv(16, bytes(4)), Code.SWITCHED),
        (None, tlv(16, bytes(4)), Code.EGRESS),
        (100, b"", Code.MALFORMED),
    ],
)
def test_the_fec_is_held_against_the_label(label, fec, code):
    assert ask(label, None, extra=tlv(1, fec))[0].code == code


def test_the_reply_is_sent_as_the_request_asks():
    pad, strange = tlv(3, b"\2abc"), tlv(777, b"what")
    _, data, options = ask(extra=pad + tlv(10, b"\xb8\0\0\0"), reply_mode=echo.REPLY_WITH_ALERT)
    assert data[32:] == pad
    assert (options[socket.IP_TOS], options[socket.IP_OPTIONS]) == (0xB8, b"\x94\4\0\0")
    reply, data, options = ask(extra=tlv(3, b"\1abc") + strange + tlv(0x8001, b""))
    assert (reply.code, data[32:]) == (Code.NOT_UNDERSTOOD, tlv(9, strange))
    assert socket.IP_OPTIONS not in options
