"""What a neighbour may lawfully do, though none of our own routers does."""

import socket

from protocols.bfd import packet as bfd
from protocols.ip import format_prefix
from protocols.rip import packet as rip
from tests.support.frames import Tap, datagram, labelled, mac, mark, read_labels, udp_socket
from tests.support.label_core import wait_for_action
from tests.support.waiting import wait_until

ROUTER = """
interface Loopback0
 ip address 192.0.2.1 255.255.255.255
interface core
 ip address 10.0.0.1 255.255.255.0
 ip address 172.16.0.1 255.255.255.0 secondary
 mpls ip
 bfd interval 200 min_rx 200 multiplier 3
interface lan
 ip address 10.1.0.1 255.255.255.0
ip route 203.0.113.0 255.255.255.0 10.1.0.2
router rip
 version 2
 network 172.16.0.0
 network 192.0.2.0
"""
WATCHED = """
ip route static bfd core 10.0.0.2
ip route 198.51.100.0 255.255.255.0 core 10.0.0.2
"""


def test_snap_frames_a_secondary_subnet_and_a_second_address(network, routers):
    home, peer, host = (network.namespace(name) for name in ("p", "peer", "host"))
    network.link(home, "core", peer, "eth0", None, "10.0.0.2/24")
    network.link(home, "lan", host, "eth0", None, "10.1.0.2/24")
    peer.ip("address add 172.16.0.2/24 dev eth0")
    router = routers(home, "p", ROUTER + WATCHED)

    label, payload = wait_for_action(router, "203.0.113.0/24", "pop")["label"], mark()
    packet = labelled([label], datagram("10.0.0.2", "203.0.113.9", payload))
    frame = bytes.fromhex("aaaa030000008847") + bytes(packet)
    with Tap(peer, peer=mac(home, "core")) as near, Tap(host) as far:
        wait_until(lambda: near.send(frame, ethertype=len(frame)) or far.caught(payload), "a frame")
        labels, inner = read_labels(far.catch(payload))
        assert (labels, inner.dst, inner.ttl) == ([], "203.0.113.9", 63)

    with udp_socket(peer, "172.16.0.2") as tool:
        tool.sendto(next(rip.encode(rip.REQUEST, [], None, 0)), ("172.16.0.1", rip.PORT))
        data, sender = tool.recvfrom(600)
    assert sender == ("172.16.0.1", rip.PORT)
    assert "192.0.2.0/24" in [format_prefix(each.prefix) for each in rip.decode(data).entries]

    with udp_socket(peer, port=bfd.PORT) as heard, udp_socket(peer, "172.16.0.2", 50000) as other:

        def hear(state):
            return (control := bfd.Control.decode(heard.recv(99))).state is state and control

        ours = bfd.Control(bfd.State.Init, 255, 7, hear(bfd.State.Down).mine, 10**6, 200_000)
        other.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
        other.sendto(ours.encode(), ("10.0.0.1", bfd.PORT))
        wait_until(lambda: hear(bfd.State.Up), "the session")
        router.reload(ROUTER)
        for _ in range(4):
            wait_until(lambda: hear(bfd.State.AdminDown), "the farewell")
