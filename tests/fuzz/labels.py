"""TDP, LDP, LSP ping, and label stacks with the IP and ICMP under them."""

import contextlib
from dataclasses import replace
from functools import partial
from itertools import count
from types import SimpleNamespace

from forwarding.forwarder import ipv4
from protocols import icmp
from protocols.atm.cells import VcRange
from protocols.distribution import vocabulary as says
from protocols.distribution.session import CellTerms, Settings, State
from protocols.distribution.table import BindingTable, Fec, Role
from protocols.distribution.wire import MalformedError
from protocols.ip import checksum, format_prefix, make_packet, parse_prefix
from protocols.ldp import messages
from protocols.mpls import echo, limits, stack
from protocols.tdp import pies
from router_core.labels.dialects import DIALECTS
from tests.fuzz.target import Target, read_script, script
from tests.support.label_wire import A, B, cut_pdus, shuttle

NET = parse_prefix("10.1.0.0/16")
_ENCODE_PDU = {"ldp": messages.encode_pdu, "tdp": pies.encode_pdu}
_OPEN, _ON_DEMAND, _CELLS, _UNFRAMED, _HELLO = 1, 2, 4, 8, 16
_SAID = (
    says.Addresses([B.router], [7]),
    says.Bind({NET: says.Binding(40)}),
    says.Bind({NET: says.Binding(41, hop_count=2)}, 1),
    says.Request([NET], hop_count=1),
    says.RequestAll(3),
    says.Abort([NET]),
    says.NoRoute([NET], 1),
    says.TooManyHops([NET], 1),
    says.Exhausted(1),
    says.Replenished(),
    says.EndOfLabels(),
    says.Withdraw([says.Selector(NET, 40), says.Selector()]),
    says.Release([says.Selector(NET)]),
)


def _sessions(protocol, mode):
    cells = CellTerms("atm", (VcRange(1, 33, 99),)) if mode & _CELLS else None
    terms = 180, bool(mode & (_ON_DEMAND | _CELLS)), cells
    kind = DIALECTS[protocol].session
    pair = kind(Settings(A, B, *terms), False, 0), kind(Settings(B, A, *terms), True, 0)
    if mode & _OPEN:
        shuttle(*pair)
    return pair


def _distribution(protocol, data):
    mode, parts = read_script(data)
    if mode & _HELLO:
        with contextlib.suppress(MalformedError):
            DIALECTS[protocol].decode_hello(data[1:])
        return
    session, _ = _sessions(protocol, mode)
    labels = count(16)
    table = BindingTable(SimpleNamespace(allocate=lambda _: next(labels), free=lambda _: None))
    table.set_route(NET, Fec(Role.TRANSIT, (("eth0", B.router),)))
    key = says.PeerKey(protocol, B)
    for now, part in enumerate([b"", *parts]):
        if part:
            session.receive(part if mode & _UNFRAMED else _ENCODE_PDU[protocol](B, part), now)
        for event in session.take_events():
            if isinstance(event, says.Up):
                table.add_peer(key, event.on_demand, now)
                table.set_links(key, {"eth0": B.router})
            elif isinstance(event, says.Message):
                table.receive(key, event, now)
                list(map(format_prefix, getattr(event, "bindings", ())))
        table.work(now, 1000)
        while key in table.peers and table.peers[key].outbox:
            session.send(table.peers[key].outbox.pop(0), now)
        session.tick(now)
        assert not cut_pdus(session.take_output())[1]
        assert session.state is State.CLOSED or session.deadline > now


def _distribution_seeds(protocol):
    def bodies(session):
        head = len(_ENCODE_PDU[protocol](B, b""))
        return [pdu[head:] for pdu in cut_pdus(session.take_output())[0]]

    yield script(_HELLO, DIALECTS[protocol].encode_hello(says.Hello(B, B.router, 15), 1))
    yield script(_UNFRAMED, _sessions(protocol, 0)[1].take_output())
    for mode in 0, _ON_DEMAND, _CELLS:
        yield script(mode, *bodies(_sessions(protocol, mode)[1]))
        for message in _SAID:
            _, theirs = _sessions(protocol, mode | _OPEN)
            theirs.send(message, 0)
            yield script(mode | _OPEN, *bodies(theirs))


def _lsp_ping(data):
    if ipv4.is_ipv4(data, 0) and (found := echo.read_request(data)):
        data = found[2]
    if message := echo.Echo.decode(data):
        if message.target is not None:
            format_prefix(message.target)
        reply = replace(message, kind=echo.REPLY, target=None)  # traceroute sends mappings on
        assert echo.Echo.decode(reply.encode()).handle == message.handle


def _lsp_ping_seeds():
    for old in True, False:
        way = echo.Downstream(1500, 7, (16, 17))
        request = echo.Echo(echo.REQUEST, 1, 1, target=NET, downstream=(way,), old_mapping=old)
        yield from (request.encode(), echo.request_packet(7, 4000, request))


def _label_stack(data):
    entries, packet = stack.decode(data)
    stack.in_frame(data)
    if not entries:
        return
    assert stack.encode(entries) + packet == data
    assert stack.stack_end(data) == len(data) - len(packet)
    stack.switched(entries[0])
    if not ipv4.is_ipv4(packet, 0) or len(packet) < ipv4.header_size(packet):
        return
    at = ipv4.header_size(packet)
    message = packet[at : at + 2] + bytes(2) + packet[at + 4 :]
    icmp.read_answer(packet[: at + 2] + checksum(message).to_bytes(2) + packet[at + 4 :])
    ipv4.flow(packet, 0)
    packet = packet[: ipv4.total_length(packet)]
    if not ipv4.is_ipv4(packet, 0):
        return
    if ipv4.deserves_error(packet):
        error = icmp.time_exceeded(packet, stack.encode(entries))
        assert icmp.quoted_labels(error) == tuple(each.label for each in entries)
    if limits.fate(packet, limits.SMALLEST_MTU) is limits.Fate.FRAGMENT:
        assert all(len(each) <= 68 for each in ipv4.fragments(packet, limits.SMALLEST_MTU))


def _label_stack_seeds():
    labels = stack.encode([stack.StackEntry(16, ttl=9), stack.StackEntry(17, bottom=True)])
    request = icmp.in_packet(1 << 24, 2 << 24, icmp.echo_request(1, 1, 100))
    yield labels + request
    yield labels + icmp.in_packet(2 << 24, 1 << 24, icmp.time_exceeded(request, labels))
    yield labels + make_packet(1 << 24, 2 << 24, 17, bytes(99), options=b"\x94\4\0\0\7\3\4\0")


TDP = Target(partial(_distribution, "tdp"), partial(_distribution_seeds, "tdp"))
LDP = Target(partial(_distribution, "ldp"), partial(_distribution_seeds, "ldp"))
LSP_PING = Target(_lsp_ping, _lsp_ping_seeds)
LABEL_STACK = Target(_label_stack, _label_stack_seeds)
