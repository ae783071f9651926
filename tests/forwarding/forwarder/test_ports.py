"""Frames from one port's queue, across a veth, to another's listener."""

import contextlib
import fcntl
import random
import select
import socket
import struct
from collections import Counter

import pytest

from forwarding.forwarder import offload
from forwarding.forwarder.batch import Receiver
from forwarding.forwarder.messages import PortSettings
from forwarding.forwarder.outbox import Outbox
from forwarding.forwarder.ports import Labelled
from tests.support.frames import datagram, labelled, mac
from tests.support.waiting import wait_until

MTU = 9000
TUNSETIFF, TAP_WITH_OFFLOADS, UDP_FRAGMENTS = 0x400454CA, 0x5002, 3
RECEIVER = Receiver()


class Wire:
    def __init__(self, network):
        self.namespace, self.drops = network.namespace("wire"), Counter()
        network.link(self.namespace, "near", self.namespace, "far", mtu=MTU)
        self.outbox = Outbox(self.drops)
        self.near, self.far = (network.enter_context(self.open(end)) for end in ("near", "far"))
        destination = bytes.fromhex(mac(self.namespace, "far").replace(":", ""))
        self.head = offload.NOTHING + destination + b"\2\0\0\0\0\1\x88\x47"

    def open(self, name):
        with self.namespace.entered():
            settings = PortSettings(socket.if_nametoindex(name), name, b"", MTU, 0, True)
            return contextlib.closing(Labelled(settings, self.outbox, self.drops))

    def send(self, payloads):
        self.near.queue.put(self.head, [b"old" + each for each in payloads], 3)
        self.outbox.flush()

    def receive(self, count):
        """The payloads, once so many frames have come or been lost."""
        frames = []

        def all_there():
            while burst := RECEIVER.from_socket(self.far.listener.fileno()):
                frames.extend(burst)
            self.far.count_overflows()
            return len(frames) + self.drops.total() >= count

        wait_until(all_there, f"{count} frames")
        assert all(frame.startswith(self.head) for frame in frames)
        return [frame.removeprefix(self.head) for frame in frames]

    @property
    def stirring(self):
        return bool(select.select([self.far.listener], [], [], 0)[0])


@pytest.fixture
def wire(network):
    return Wire(network)


def test_frames_of_any_size_keep_their_order(wire):
    draw = random.Random(1)
    sizes = [4, 60, 1500, MTU]
    for _ in range(3):
        payloads = [draw.randbytes(draw.choice(sizes)) for _ in range(300)]
        wire.send(payloads)
        assert wire.receive(len(payloads)) == payloads
    assert not wire.stirring


def test_each_segment_gets_its_own_head_and_share(wire):
    heads = [wire.head + bytes([number]) * 4 for number in range(3)]
    wire.near.queue.put_segments(heads, b"skipABCDEFGH", 4, 3)
    wire.outbox.flush()
    assert wire.receive(3) == [b"\0\0\0\0ABC", b"\1\1\1\1DEF", b"\2\2\2\2GH"]


def test_a_frame_that_the_link_refuses_costs_no_other(wire):
    wire.send([b"first", bytes(2 * MTU), b"third"])
    assert wire.receive(3) == [b"first", b"third"]
    assert +wire.drops == {"send_failed": 1}


def test_what_finds_no_room_is_counted_and_nothing_comes_cut_short(wire):
    payloads = [number.to_bytes(MTU) for number in range(1500)]
    wire.send(payloads)
    received = wire.receive(len(payloads))
    assert 100 < len(received) < len(payloads)
    assert received == payloads[: len(received)]
    assert +wire.drops == {"queue_full": len(payloads) - len(received)}


@pytest.mark.parametrize("waiting", [[], [bytes(MTU)]], ids=["idle", "a frame waits"])
def test_a_link_that_goes_down_does_not_keep_the_loop_awake(wire, waiting):
    wire.send(waiting)
    wire.namespace.ip("link set far down")
    assert wire.stirring
    assert wire.receive(len(waiting)) == waiting
    assert not wire.stirring


def test_a_super_packet_that_cannot_be_read_costs_no_other(wire):
    """A guest may send UFO through its TAP, which a packet socket has no header for."""
    packet = bytes(labelled([100], datagram("10.0.0.1", "10.0.0.2", bytes(3000))))
    frame = wire.head[offload.SIZE :] + packet
    with wire.namespace.entered(), open("/dev/net/tun", "r+b", buffering=0) as tap:
        fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", b"tap", TAP_WITH_OFFLOADS))
        wire.namespace.ip(f"link set tap address {frame[:6].hex(':')} up")
        with wire.open("tap") as wire.far:
            tap.write(offload.Offload(20, 6, UDP_FRAGMENTS, 1000).encode(18) + frame)
            tap.write(wire.head + b"next")
            assert wire.receive(1) == [b"next"]
