"""The program and the forwarder choose alike among equal paths, and routers in a row do not."""

import itertools
import struct
from collections import Counter

import pytest

from forwarding.forwarder import balance
from forwarding.plane import Forward, NextHop
from tests.support.frames import datagram, labelled, mark
from tests.support.planes import Edge, leg, reaches, routes

FLOWS = 48
NO_OPERATIONS = b"\1\1\1\1"  # an IP option, which leaves a packet to the forwarder


@pytest.mark.parametrize("way_in", ["red", "north"])
def test_a_flow_keeps_its_path_whoever_forwards_it(network, taps, way_in):
    edge = Edge(network, "ebpf").start()
    legs = NextHop(tuple(leg("south", "172.16.2.2", label) for label in (701, 702, 703)))
    edge.plane.set_routes("RED", routes({"10.2.0.0/16": Forward(legs, 500)}))
    edge.plane.set_labels({40: Forward(legs)})
    assert reaches(edge.south, "172.16.2.1")
    sender, south = taps(edge, way_in, "south")

    def path(flow, **fields):
        payload = mark()
        packet = datagram("10.1.0.1", f"10.2.0.{flow % 5 + 1}", payload, 4000 + flow, **fields)
        sender.send(labelled([40, 500], packet) if way_in == "north" else packet)
        return int.from_bytes(south.catch(payload)[14:18]) >> 12

    path(0)  # so that the neighbour is known
    fast = [path(flow) for flow in range(FLOWS)]
    assert set(fast) == {701, 702, 703}
    assert [path(flow, options=NO_OPERATIONS) for flow in range(FLOWS)] == fast
    if way_in == "north":
        assert FLOWS <= sum(row[1] for row in edge.plane.call(("_ask", "traffic"))) <= FLOWS + 1


@pytest.mark.parametrize("varying", ["port", "source", "destination"])
def test_routers_in_a_row_split_each_others_shares(varying):
    def flow(n):
        fields = {"source": 0x0A010001, "destination": 0x0A020001, "port": 4000}
        fields[varying] += n
        return struct.pack("!IIHH", *fields.values(), 80)

    gateways = [(0xAC100002 + (n << 9), 0xAC100102 + (n << 9)) for n in range(8)]
    seeds = [balance.seed([(2, one, ()), (3, other, ())]) for one, other in gateways]
    choices = [[balance.choose(flow(n), seed, 2) for n in range(2000)] for seed in seeds]
    for first, second in itertools.combinations(choices, 2):
        shares = Counter(zip(first, second, strict=True))
        assert len(shares) == 4
        assert min(shares.values()) > 400
