"""The forwarder's end of each IP stack."""

import contextlib
import os
import socket
from collections import Counter
from collections.abc import Mapping

from forwarding.forwarder import ipv4
from forwarding.forwarder.error_limit import ErrorLimit
from forwarding.forwarder.messages import Action
from protocols import icmp
from protocols.ip import Address, Prefix, make_prefix


class Table:
    """The routes that the kernel sends to us. It has chosen the longest match among all routes,
    so the longest among these is the same one.
    """

    def __init__(self, number: int, tun: int, errors: int) -> None:
        self.number = number
        self.tun = tun
        self._errors = socket.socket(fileno=errors)
        self._errors.setblocking(False)
        self.routes: dict[Prefix, Action] = {}
        self._lengths: Counter[int] = Counter()
        self._error_limit = ErrorLimit()

    def close(self) -> None:
        os.close(self.tun)
        self._errors.close()

    def update(self, changes: Mapping[Prefix, Action | None]) -> None:
        routes, lengths = self.routes, self._lengths
        for prefix, action in changes.items():
            lengths[prefix[0]] += (action is not None) - (prefix in routes)
            if action is None:
                routes.pop(prefix, None)
            else:
                routes[prefix] = action
        self._lengths = Counter(dict(sorted((+lengths).items(), reverse=True)))

    def match(self, address: Address) -> Action | None:
        for length in self._lengths:
            if (action := self.routes.get(make_prefix(address, length))) is not None:
                return action
        return None

    def refuse(self, packet: bytes, mtu: int | None = None) -> None:
        """Tell the sender that it was too big, or else expired. Each table has its own limit."""
        if ipv4.deserves_error(packet) and self._error_limit.admit():
            error = icmp.time_exceeded(packet) if mtu is None else icmp.too_big(packet, mtu)
            sender = packet[12:16]
            answer = icmp.in_packet(0, int.from_bytes(sender), error)  # the kernel picks a source
            with contextlib.suppress(OSError):  # there is no way back to it
                self._errors.sendto(answer, (socket.inet_ntoa(sender), 0))

    def deliver(self, packet: bytes) -> bool:
        """Hand it to the table's kernel. Returns whether that took it."""
        try:
            os.write(self.tun, packet)
        except OSError:
            return False
        return True
