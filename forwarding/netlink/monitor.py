"""A live copy of the host's devices and addresses."""

import logging
from collections.abc import Callable

from forwarding.netlink import links
from forwarding.netlink.channel import Netlink, Subscription
from forwarding.netlink.links import Device
from forwarding.plane import InterfaceAddress

log = logging.getLogger("netlink")

_LINK_GROUP, _ADDRESS_GROUP = 1, 5


class DeviceMonitor:
    """Calls `changed` with the name of each device that comes, goes or changes."""

    def __init__(self, netlink: Netlink, changed: Callable[[str], None]) -> None:
        self.by_name: dict[str, Device] = {}
        self.by_index: dict[int, Device] = {}
        self._addresses: dict[int, dict[InterfaceAddress, bool]] = {}
        self._netlink = netlink
        self._changed = changed
        self._subscription = Subscription([_LINK_GROUP, _ADDRESS_GROUP], self._notified, self._lost)
        self._read_all()

    def close(self) -> None:
        self._subscription.close()

    def addresses(self, device: Device) -> dict[InterfaceAddress, bool]:
        """Each with whether a plane added it; the primary one first."""
        return self._addresses.get(device.ifindex, {})

    def catch_up(self) -> None:
        """Take in what the last requests did."""
        self._subscription.drain()

    def _lost(self) -> None:
        log.warning("link notifications were lost; reading the links again")
        self._read_all()

    def _read_all(self) -> None:
        for device in list(self.by_index.values()):
            self._forget(device)
        self._addresses.clear()
        for body in self._netlink.dump(links.GET_LINK, links.ALL_LINKS):
            self._notified(links.NEW_LINK, 0, body)
        for body in self._netlink.dump(links.GET_ADDRESS, links.ALL_ADDRESSES):
            self._notified(links.NEW_ADDRESS, 0, body)

    def _notified(self, kind: int, _flags: int, body: bytes) -> None:
        if kind in (links.NEW_ADDRESS, links.DELETE_ADDRESS):
            self._address_changed(kind, *links.read_address(body))
        elif device := links.read_device(body):
            self._device_changed(kind, device)

    def _device_changed(self, kind: int, device: Device) -> None:
        old = self.by_index.get(device.ifindex)
        if kind == links.NEW_LINK and device == old:
            return
        if old:
            self._forget(old)
        if kind == links.NEW_LINK:
            self.by_index[device.ifindex] = self.by_name[device.name] = device
            self._changed(device.name)
        else:
            self._addresses.pop(device.ifindex, None)

    def _forget(self, device: Device) -> None:
        del self.by_index[device.ifindex]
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
