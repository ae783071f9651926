"""Sends marked packets from every site, and reads every frame that arrives on any link."""

import contextlib
import select
import socket
import struct
import time
from collections import defaultdict
from typing import NamedTuple

_MARK = b"generated probe "
_EVERY_PROTOCOL, _SO_RCVBUFFORCE = 3, 33
_IP, _MPLS = b"\x08\x00", b"\x88\x47"
_OSPF, _BGP_PORT, _LDP_PORT = 89, 179, 646
_OSPF_HELLO, _BGP_KEEPALIVE, _LDP_KEEPALIVE = 1, 4, b"\x02\x01"


class Probe(NamedTuple):
    sender: str
    address: str
    serial: int

    def __str__(self):
        return f"{self.sender}'s packet to {self.address}"


class Arrival(NamedTuple):
    node: str
    device: str
    ttl: int
    exposed: bool = False  # its VPN label is the next that this node will read


class Wire(contextlib.ExitStack):
    def __init__(self, instance, sites):
        super().__init__()
        self.arrivals = defaultdict(list)  # of each probe
        self.chatter = []  # the messages that a network at rest would not send
        self._probes, self._taps, self._senders = [], {}, {}
        self._ends = {(end.node, end.device) for link in instance.lab.links for end in link.ends}
        for node in instance.lab.nodes:
            with instance.inside(node):
                tap = self._open(socket.AF_PACKET, socket.htons(_EVERY_PROTOCOL))
                tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 4 << 20)
                self._taps[tap] = node
                if node in sites:
                    self._senders[node] = self._open(socket.AF_INET, socket.IPPROTO_RAW)

    def _open(self, family, protocol):
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        return self.enter_context(socket.socket(family, kind, protocol))

    def send(self, addresses):
        """One packet from each site to each address, by the site's own routes."""
        first = len(self._probes)
        for number, (name, sender) in enumerate(self._senders.items()):
            for address in addresses:
                self._probes.append(probe := Probe(name, address, len(self._probes)))
                with contextlib.suppress(OSError):  # it has no route
                    sender.sendto(datagram(f"198.18.{number}.1", probe), (address, 0))
        return self._probes[first:]

    def listen(self, seconds):
        """Forgets what it heard before."""
        self.arrivals.clear()
        self.chatter.clear()
        deadline = time.monotonic() + seconds
        while True:
            time.sleep(0.1)  # frames are cheaper in batches
            late = time.monotonic() > deadline
            for tap in select.select(list(self._taps), [], [], 0)[0]:
                self._read(tap)
            if late:
                return

    def _read(self, tap):
        node = self._taps[tap]
        with contextlib.suppress(BlockingIOError):
            for _ in range(5000):
                frame, (device, _, kind, *_) = tap.recvfrom(65535)
                if kind == socket.PACKET_OUTGOING or (node, device) not in self._ends:
                    continue
                packet = ip_packet(frame)
                if (serial := serial_of(packet)) is not None:
                    exposed = exposes_last_label(frame[14 : -len(packet)])
                    arrival = Arrival(node, device, packet[8], exposed)
                    self.arrivals[self._probes[serial]].append(arrival)
                elif message := news_in(packet):
                    self.chatter.append(f"{message} to {node}")


def datagram(source, probe):
    """Linux fills in the length and the checksum. The port varies the choice of equal paths."""
    payload = _MARK + probe.serial.to_bytes(4)
    addresses = socket.inet_aton(source) + socket.inet_aton(probe.address)
    header = struct.pack("!BxHxxxxBBxx", 0x45, 0, 64, socket.IPPROTO_UDP) + addresses
    return (
        header + struct.pack("!HHHxx", 20000 + probe.serial % 9973, 9, 8 + len(payload)) + payload
    )


def ip_packet(frame):
    """What is under any labels. Empty unless it is IPv4."""
    kind, at = frame[12:14], 14
    if kind == _MPLS:
        at += 4
        while at < len(frame) and not frame[at - 2] & 1:
            at += 4
    return frame[at:] if kind in (_IP, _MPLS) and len(frame) >= at + 28 else b""


def exposes_last_label(stack):
    """Whether only explicit nulls lie above it."""
    labels = [int.from_bytes(stack[at : at + 3]) >> 4 for at in range(0, len(stack), 4)]
    return bool(labels) and not any(labels[:-1])


def serial_of(packet):
    if packet[9:10] == bytes([socket.IPPROTO_UDP]) and packet[28:].startswith(_MARK):
        return int.from_bytes(packet[28 + len(_MARK) :][:4])
    return None


def news_in(packet):
    """Names any message but a hello or a keepalive. RIP repeats its routes, so it has none."""
    if not packet:
        return None
    body = packet[4 * (packet[0] & 15) : int.from_bytes(packet[2:4]) or None]
    if packet[9] == _OSPF and body[1] != _OSPF_HELLO:
        return f"OSPF type {body[1]}"
    if packet[9] != socket.IPPROTO_TCP:
        return None
    ports, data = struct.unpack_from("!HH", body), body[4 * (body[12] >> 4) :]
    while data and _BGP_PORT in ports:
        if data[16:19] != bytes([0, 19, _BGP_KEEPALIVE]):
            return f"BGP type {int.from_bytes(data[18:19])}"
        data = data[19:]
    while data and _LDP_PORT in ports:
        if data[2:4] != b"\x00\x0e" or data[10:12] != _LDP_KEEPALIVE:
            return f"LDP type 0x{data[10:12].hex()}"
        data = data[18:]
    return None
