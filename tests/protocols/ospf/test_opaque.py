"""Opaque LSAs cross us within their scope (RFC 5250)."""

import pytest

from protocols.ospf import packets
from protocols.ospf.lsa import MAX_AGE, OPAQUE_TYPES, OPTION_OPAQUE, Key, make_lsa
from protocols.ospf.settings import AreaSettings
from tests.support.ospf_net import Net

LSAS = tuple(make_lsa(Key(kind, 4 << 24, 1), 0x42, 1, b"data") for kind in OPAQUE_TYPES)


def held(node):
    return sorted(key.type for key in node.lsas() if key.type in OPAQUE_TYPES)


@pytest.mark.parametrize(("area", "wanted"), [(0, [10, 11]), (1, [11]), (2, [])])
@pytest.mark.parametrize("late", [False, True])
def test_they_are_flooded_described_and_flushed_with_no_spf(area, wanted, late):
    net = Net()
    a, b, c = net.routers(3, areas={2: AreaSettings("stub")})
    net.link(1, a, b)
    if not late:
        net.link(2, b, c, area=area)
    net.run(30)
    runs = b.instance.routing.runs
    net.inject(1, a, b, packets.Update(LSAS))
    net.run(5)
    assert b.instance.routing.runs == runs
    net.link(2, b, c, area=area)
    net.run(30)
    assert (held(b), held(c)) == ([10, 11], wanted)
    net.inject(1, a, b, packets.Update(tuple(each.aged(MAX_AGE) for each in LSAS)))
    net.run(10)
    assert held(b) == held(c) == [] and b.instance.settled


def test_a_neighbour_without_the_option_is_sent_none(monkeypatch):
    encode = packets.encode

    def from_an_old_router(packet):
        if packet.router == 3 and isinstance(message := packet.message, packets.Description):
            message = message._replace(options=message.options & ~OPTION_OPAQUE)
            packet = packet._replace(message=message)
        return encode(packet)

    monkeypatch.setattr(packets, "encode", from_an_old_router)
    net = Net()
    a, b, c = net.routers(3)
    net.link(1, a, b)
    net.run(10)
    net.inject(1, a, b, packets.Update(LSAS[1:2]))
    net.link(2, b, c)
    net.run(10)
    net.inject(1, a, b, packets.Update(LSAS[2:]))
    net.run(10)
    assert (held(b), held(c), c.neighbors()) == ([10, 11], [], {2: "FULL"})
