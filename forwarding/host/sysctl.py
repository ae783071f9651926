"""The kernel settings that a router needs, whatever the host's defaults are.

Names have slashes, not dots, which a device's name may hold. A device's own have `{}` for it.
"""

import os
from collections.abc import Iterator, Mapping

from forwarding.host.ledger import Ledger, Page
from forwarding.netlink.links import Device
from forwarding.plane import PlaneError

Settings = Mapping[str, int]

FORWARDING = "ipv4/conf/{}/forwarding"
RP_FILTER = "ipv4/conf/{}/rp_filter"
SEND_REDIRECTS = "ipv4/conf/{}/send_redirects"
ARP_IGNORE = "ipv4/conf/{}/arp_ignore"
PROXY_ARP = "ipv4/conf/{}/proxy_arp"
DISABLE_IPV6 = "ipv6/conf/{}/disable_ipv6"

ROUTER_LINK = {
    RP_FILTER: 0,  # a packet whose label was popped seldom comes by the way back to its source
    SEND_REDIRECTS: 0,
    "ipv4/conf/{}/accept_redirects": 0,
    "ipv4/conf/{}/promote_secondaries": 1,  # removing an address must not take others along
    "ipv4/conf/{}/ignore_routes_with_linkdown": 1,  # leave a path as soon as its carrier is lost
    FORWARDING: 1,  # by device: writing `ip_forward` would open every link, and reset others
}

ROUTER = {
    RP_FILTER.format("all"): 0,  # Linux takes the greater of this and a device's own
    SEND_REDIRECTS.format("all"): 0,
    "ipv4/icmp_errors_use_inbound_ifaddr": 1,  # traceroute shows the link that a probe came by
    "ipv4/fib_multipath_hash_policy": 1,  # equal-cost paths by flow
    "ipv4/igmp_max_memberships": 4096,  # a protocol joins its group on every link
}

_IP_FORWARD = "ipv4/ip_forward"
_IP_FORWARD_SEEN = "ip_forward"


class Sysctls:
    """Writes under /proc/sys/net in the namespace of first use, and can put the old values back."""

    def __init__(self, ledger: Ledger | None = None) -> None:
        self._ledger = ledger or Ledger()
        self._written: dict[str, int] = {}
        self._by_link: dict[int, Settings] = {}
        self._folders: dict[str, int] = {}

    def __del__(self) -> None:
        for folder in self._folders.values():
            os.close(folder)

    def set(self, name: str, value: int) -> None:
        self._set(self._ledger.host, name, name, value, self._written.get(name))
        self._written[name] = value

    def set_all(self, settings: Settings, device: str = "") -> None:
        for name, value in settings.items():
            self.set(name.format(device), value)

    def original(self, name: str, device: Device | None = None) -> int:
        """What the host would have without us."""
        page = self._ledger.page(device.ifindex) if device else self._ledger.host
        found = page.get(name, self.read(name.format(device and device.name)))
        return int(found or 0)

    def hold_link(self, device: Device, settings: Settings, afresh: bool = False) -> None:
        """Give the device these, in their order, and give back those that it no longer needs."""
        page, last = self._ledger.page(device.ifindex), self._by_link.get(device.ifindex)
        if settings == last and not afresh:
            return
        last = last or {}
        for name, value in settings.items():
            if afresh or last.get(name) != value:
                self._set(page, name, name.format(device.name), value, last.get(name))
        for name in [name for name in page if "{}" in name and name not in settings]:
            self._restore(page, name, name.format(device.name), last.get(name))
        self._by_link[device.ifindex] = settings

    def forget_link(self, ifindex: int) -> None:
        self._by_link.pop(ifindex, None)

    def follow_ip_forward(self) -> None:
        """Whoever writes it means it for every device, so that is what each is to get back."""
        value, host = self.read(_IP_FORWARD), self._ledger.host
        if host.get(_IP_FORWARD_SEEN, value) != value:
            for page in self._ledger.pages.values():
                if FORWARDING in page:
                    page.put(FORWARDING, value)
        host.put(_IP_FORWARD_SEEN, value)

    def faults(self, settings: Settings, device: str = "") -> Iterator[str]:
        for name, value in settings.items():
            if (found := self.read(name := name.format(device))) not in (None, value):
                yield f"net/{name} is {found}, not {value}"

    def restore_all(self) -> None:
        """Those that are no device's."""
        for name in [name for name in self._ledger.host if "/" in name]:
            self._restore(self._ledger.host, name, name, self._written.pop(name, None))

    def read(self, name: str) -> int | None:
        """None if the kernel has no such setting, or the device has just gone."""
        try:
            file = self._open(name, os.O_RDONLY)
        except FileNotFoundError:
            return None
        try:
            return int(os.read(file, 32))
        except FileNotFoundError:
            return None
        finally:
            os.close(file)

    def _set(self, page: Page, key: str, name: str, value: int, written: int | None) -> None:
        if (found := self.read(name)) is None or found == value:
            return
        if written is None or found == written:
            page.keep(key, found)
        else:  # someone has asked for this since, and gets it when we go
            page.put(key, found)
        self._write(name, value)

    def _restore(self, page: Page, key: str, name: str, written: int | None) -> None:
        if key == FORWARDING:
            self.follow_ip_forward()
        if written in (None, self.read(name)):
            self._write(name, page[key])
        page.drop(key)

    def _write(self, name: str, value: int) -> None:
        try:
            with open(name, "wb", buffering=0, opener=self._open) as file:
                file.write(str(value).encode())
        except FileNotFoundError:
            return
        except OSError as error:
            raise PlaneError(
                f"cannot set net/{name} to {value}: {error.strerror}. /proc/sys/net must be "
                "writable: run as root, and in a container with --privileged"
            ) from None

    def _open(self, name: str, flags: int) -> int:
        # To find its own `ipv4`, the kernel searches those of all namespaces: keep it open.
        folder, _, rest = name.partition("/")
        if folder not in self._folders:
            self._folders[folder] = os.open(f"/proc/sys/net/{folder}", os.O_PATH)
        return os.open(rest, flags & ~os.O_CREAT, dir_fd=self._folders[folder])
