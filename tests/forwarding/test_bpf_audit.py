"""The audit reads the program's maps back, and a port can be taken from a running program."""

import contextlib
import os
import socket

import pytest

from forwarding.ebpf import bpf
from forwarding.ebpf.cutting import SuperPackets
from forwarding.ebpf.loader import load
from forwarding.ebpf.maps import Maps
from forwarding.forwarder.messages import PortSettings
from forwarding.plane import Rules
from protocols.ip import make_prefix, parse_prefix
from tests.support.frames import Tap, datagram, mark
from tests.support.planes import Edge, reaches

PORT = PortSettings(7, "east", b"\2\0\0\0\0\7", 1500, 0, True)


@pytest.fixture
def maps():
    with contextlib.closing(Maps(load(most_entries=10_000))) as loaded:
        yield loaded


def test_the_audit_names_each_kind_of_wrong_entry(network):
    edge = Edge(network, "ebpf").start()
    assert reaches(edge.red, "10.3.0.1")
    assert edge.plane.audit_host() == []
    red = edge.plane.seen_links()["red"].index
    moved = PortSettings(red, "red", bytes(6), 1500, 2, False)
    for change in (
        ("set_rules", Rules(propagate_ttl=False)),
        ("set_port", moved, SuperPackets.NONE),
        ("set_port", PORT._replace(ifindex=999), SuperPackets.NONE),
        ("set_next_hop", 1, [(red, 1, (99,))]),
        ("set_next_hop", (1 << 31) + red, []),
        ("set_neighbour", red, 1, bytes(6)),
        ("set_routes", 1, {parse_prefix("10.2.7.0/24"): 5, parse_prefix("10.1.0.0/16"): None}),
        ("set_routes", 77, {parse_prefix("10.7.0.0/16"): 5}),
    ):
        edge.plane.call((f"_maps.{change[0]}", *change[1:]))
    assert edge.plane.audit_host() == [
        "the BPF program has the wrong rules",
        f"the BPF port map has the wrong entry for {red}",
        "the BPF port map has a stray 999",
        "the BPF next-hop map has the wrong entry for 1",
        f"the BPF next-hop map lacks {(1 << 31) + red}",
        f"the BPF neighbor map has a stray 0.0.0.1 on device {red}",
        "the BPF route map of RED lacks 10.1.0.0/16",
        "the BPF route map of RED has a stray 10.2.7.0/24",
        "the BPF route map, outside every VRF, has a stray 10.7.0.0/16",
    ]


def test_more_routes_than_one_batch_are_read_back(maps):
    written = {make_prefix(number << 8, 24): number + 1 for number in range(5000)}
    maps.set_routes(3, written)
    assert maps.routes() == {3: written}


def test_a_port_is_forgotten_by_the_programs_number(maps):
    other = PORT._replace(ifindex=8)
    for port in PORT, other:
        maps.set_port(port, SuperPackets.NONE)
    for _ in range(2):
        bpf.forget_port(bpf.program_id(maps.programs["from_core"]), PORT.ifindex)
    assert list(maps.audit_ports({other: SuperPackets.NONE})) == []


def test_a_redirect_that_is_attached_first_takes_every_frame(network):
    router, west, east = map(network.namespace, ("router", "west", "east"))
    network.link(router, "west", west, "eth0")
    network.link(router, "east", east, "eth0")
    with router.entered():
        network.callback(os.close, program := bpf.redirect_program(socket.if_nametoindex("east")))
        network.callback(os.close, bpf.attach_first(program, socket.if_nametoindex("west")))
    with Tap(west, peer="02:00:00:00:00:09") as sender, Tap(east) as catcher:
        sender.send(datagram("10.0.0.1", "10.0.0.2", payload := mark()))
        assert catcher.catch(payload).endswith(payload)
