"""The raw socket of one interface."""

import asyncio
import contextlib
import logging
import socket
import struct
from collections.abc import Callable, Iterator

from forwarding.plane import DataPlane
from forwarding.sockets import set_buffers
from protocols.ip import Address, format_address
from protocols.ospf.packets import ALL_DESIGNATED, ALL_ROUTERS, IP_PROTOCOL

log = logging.getLogger("ospf")

_IP_PKTINFO = 8
_IP_MTU_DISCOVER = 10
_INTERNETWORK_CONTROL = 0xC0
_BUFFER = 4 << 20
_BURST = 32  # packets read before the loop gets a turn
_ADDRESSES = struct.Struct("!12xII")
_ARRIVAL = struct.Struct("i")  # struct in_pktinfo

_OPTIONS = {
    socket.IP_TOS: _INTERNETWORK_CONTROL,
    socket.IP_TTL: 1,
    socket.IP_MULTICAST_TTL: 1,
    socket.IP_MULTICAST_LOOP: 0,
    _IP_MTU_DISCOVER: 0,  # a long LSA relies on fragmentation
}


class Port:
    def __init__(
        self, plane: DataPlane, vrf: str, device: str, index: int, readable: Callable[[str], None]
    ) -> None:
        """Raises OSError. A sham link has the index 0, and no device."""
        self.index = index
        self._device = device
        self._socket = sock = plane.open_socket(
            vrf, socket.SOCK_RAW, IP_PROTOCOL, device if index else None
        )
        try:
            sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
            list(self.receive())  # what came from other links before it was bound
            set_buffers(sock, _BUFFER)
            for option, value in _OPTIONS.items():
                sock.setsockopt(socket.IPPROTO_IP, option, value)
            if not index:
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
            for group in (ALL_ROUTERS, ALL_DESIGNATED) if index else ():
                request = struct.pack("4s4xi", group.to_bytes(4), index)
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        except OSError:
            sock.close()
            raise
        asyncio.get_running_loop().add_reader(sock.fileno(), readable, device)

    def receive(self) -> Iterator[tuple[int, Address, Address, bytes]]:
        """The arrival device's index, source, destination and payload of some waiting packets."""
        with contextlib.suppress(OSError):
            for _ in range(_BURST):
                datagram, control, _, _ = self._socket.recvmsg(0xFFFF, socket.CMSG_SPACE(12))
                (index,) = _ARRIVAL.unpack_from(control[0][2])
                source, destination = _ADDRESSES.unpack_from(datagram)
                yield index, source, destination, datagram[4 * (datagram[0] & 15) :]

    def send(self, source: Address, destination: Address, data: bytes) -> None:
        """OSPF repeats whatever matters, so a packet that cannot leave is dropped."""
        origin = struct.pack("i4s4x", self.index, source.to_bytes(4))
        control = [(socket.IPPROTO_IP, _IP_PKTINFO, origin)]
        try:
            self._socket.sendmsg([data], control, 0, (format_address(destination), 0))
        except OSError as error:
            log.debug("cannot send on %s: %s", self._device, error.strerror)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket.fileno())
        self._socket.close()
