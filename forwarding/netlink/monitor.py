"""A live copy of the host's devices and addresses."""

import logging
import socket
from collections.abc import Callable

from forwarding.netlink import links
from forwarding.netlink.channel import Netlink, Subscription
from forwarding.netlink.links import Device
from forwarding.plane import InterfaceAddress

log = logging.getLogger("netlink")

_WITH_PORTS = "bridge", "bond", "team"
_GROUPS = 1, 5, 9  # links, and their IPv4 and IPv6 addresses


class DeviceMonitor:
    """Calls `changed` with the name of each device that comes, goes or changes."""

    def __init__(self, netlink: Netlink, changed: Callable[[str], None]) -> None:
        self.by_name: dict[str, Device] = {}
        self.by_index: dict[int, Device] = {}
        self._addresses: dict[int, dict[InterfaceAddress, bool]] = {}
        self._ipv6_addresses: dict[int, set[str]] = {}
        self._uppers: dict[int, set[int]] = {}
        self.gone: Callable[[Device], None] = lambda device: None
        """Told of each device that has been deleted."""
        self._netlink = netlink
        self._changed = changed
        self._subscription = Subscription(_GROUPS, self._notified, self._lost)
        self._read_all()

    def close(self) -> None:
        self._subscription.close()

    def addresses(self, device: Device) -> dict[InterfaceAddress, bool]:
        """Each with whether a plane added it; the primary one first."""
        return self._addresses.get(device.ifindex, {})

    def ipv6_addresses(self, device: Device) -> set[str]:
        """Those that someone configured."""
        return self._ipv6_addresses.get(device.ifindex, set())

    def uppers(self, device: Device) -> list[Device]:
        """The devices that get frames from it: its VLANs and the like, and its bridge or bond."""
        stacked = [self.by_index[each] for each in self._uppers.get(device.ifindex, ())]
        master = self.by_index.get(device.master)
        return [*stacked, master] if master and master.kind != "vrf" else stacked

    def lowers(self, device: Device) -> list[Device]:
        if device.kind in _WITH_PORTS and not device.ours:
            return [each for each in self.by_index.values() if each.master == device.ifindex]
        return [self.by_index[device.lower]] if device.lower in self.by_index else []

    def catch_up(self) -> None:
        """Take in what the last requests did."""
        self._subscription.drain()

    def _lost(self) -> None:
        log.warning("link notifications were lost; reading the links again")
        self._read_all()

    def _read_all(self) -> None:
        before = list(self.by_index.values())
        for device in before:
            self._forget(device)
        self._addresses.clear()
        self._ipv6_addresses.clear()
        for body in self._netlink.dump(links.GET_LINK, links.ALL_LINKS):
            self._notified(links.NEW_LINK, 0, body)
        for body in self._netlink.dump(links.GET_ADDRESS, links.ALL_ADDRESSES):
            self._notified(links.NEW_ADDRESS, 0, body)
        for device in before:
            if device.ifindex not in self.by_index:
                self.gone(device)

    def _notified(self, kind: int, _flags: int, body: bytes) -> None:
        if kind not in (links.NEW_ADDRESS, links.DELETE_ADDRESS):
            if device := links.read_device(body):
                self._device_changed(kind, device)
        elif body[0] == socket.AF_INET:
            self._address_changed(kind, *links.read_address(body))
        elif body[0] == socket.AF_INET6:
            ifindex, address = links.read_ipv6_address(body)
            if address and ifindex in self.by_index:
                held = self._ipv6_addresses.setdefault(ifindex, set())
                (held.add if kind == links.NEW_ADDRESS else held.discard)(address)

    def _device_changed(self, kind: int, device: Device) -> None:
        old = self.by_index.get(device.ifindex)
        if kind == links.NEW_LINK and device == old:
            return
        if old:
            self._forget(old)
        if kind == links.NEW_LINK:
            self.by_index[device.ifindex] = self.by_name[device.name] = device
            if device.lower:
                self._uppers.setdefault(device.lower, set()).add(device.ifindex)
            self._changed(device.name)
        else:
            for by_device in self._addresses, self._ipv6_addresses, self._uppers:
                by_device.pop(device.ifindex, None)
            self.gone(device)

    def _forget(self, device: Device) -> None:
        del self.by_index[device.ifindex]
        self._uppers.get(device.lower, set()).discard(device.ifindex)
        if self.by_name.get(device.name) is device:
            del self.by_name[device.name]
        self._changed(device.name)

    def _address_changed(
        self, kind: int, ifindex: int, address: InterfaceAddress, ours: bool
    ) -> None:
        if device := self.by_index.get(ifindex):
            held = self._addresses.setdefault(ifindex, {})
            if kind == links.NEW_ADDRESS:
                held[address] = ours
            else:
                held.pop(address, None)
            self._changed(device.name)
