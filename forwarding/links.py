"""Keeps interfaces as they were specified, whenever they appear, and gives them back."""

import errno
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

from forwarding.netlink import links
from forwarding.netlink.channel import Netlink, NetlinkError
from forwarding.netlink.links import Device
from forwarding.netlink.monitor import DeviceMonitor
from forwarding.netlink.tc import Filters
from forwarding.plane import GLOBAL, InterfaceAddress, Link, LinkSpec, PlaneError
from forwarding.sysctl import ROUTER_LINK, Sysctls

log = logging.getLogger("dataplane")

GONE = (errno.ENODEV, errno.EADDRNOTAVAIL)


@dataclass(slots=True)
class Claim:
    """What we have done to one device."""

    found: Device  # as it was before
    spec: LinkSpec | None = None  # as last applied
    vrf: str = GLOBAL
    proxy_arp: bool = False
    added: set[InterfaceAddress] = field(default_factory=set)


class Links(ABC):
    """A plane supplies `enter_vrf` and `leave_vrf`, and may refine the other public methods."""

    def __init__(self, netlink: Netlink, sysctls: Sysctls, wake: Callable[[], None]) -> None:
        self.netlink = netlink
        self.sysctls = sysctls
        self.specs: dict[str, LinkSpec] = {}
        self.claims: dict[str, Claim] = {}
        self.vrfs = {GLOBAL}
        self.due: dict[str, None] = {}  # the devices to look at, in order
        self._wake = wake
        self._complaints: dict[str, str] = {}
        self.must_segment: Callable[[Device], bool] = lambda device: False
        """Whether the kernel is to cut super-packets up before a link with MPLS gets them."""
        self.filters = Filters(netlink)
        self.devices = DeviceMonitor(netlink, self.touch)

    @abstractmethod
    def enter_vrf(self, device: Device, vrf: str) -> None:
        """Called with GLOBAL too, when a device is first claimed: it may have been left in one."""

    @abstractmethod
    def leave_vrf(self, device: Device, claim: Claim, gone: bool) -> None:
        """Take the device out of `claim.vrf`. If it is `gone`, only our own parts remain."""

    def describe(self, name: str) -> Link | None:
        """What the daemon is told. None hides a device that is part of the plane's works."""
        if not (device := self.devices.by_name.get(name)):
            return None
        vrf = self.claims[name].vrf if name in self.claims else GLOBAL
        addresses = tuple(self.devices.addresses(device))
        return Link(name, device.ifindex, vrf, device.up, device.mtu, addresses)

    def apply(self, device: Device, claim: Claim, spec: LinkSpec) -> None:
        """Called after each change to the device or its spec, once it is in its VRF."""
        if spec.proxy_arp or claim.proxy_arp:
            self.set_proxy_arp(device, spec.proxy_arp)
            claim.proxy_arp = spec.proxy_arp
        self.set_addresses(device, claim, spec.addresses)
        cut = spec.mpls and self.must_segment(device)
        segments = 1 if cut else claim.found.most_segments
        if segments != device.most_segments:
            self.netlink.do(links.change_link(device.ifindex, gso_max_segs=segments))

    def set_proxy_arp(self, device: Device, on: bool) -> None:
        self.sysctls.set_link(device.name, {"proxy_arp": int(on)})

    def set_addresses(
        self, device: Device, claim: Claim, wanted: tuple[InterfaceAddress, ...]
    ) -> None:
        """Add what is missing, and remove what we added that is no longer wanted."""
        held = self.devices.addresses(device)
        claim.added.update(address for address, ours in held.items() if ours)
        missing = [address for address in wanted if address not in held]
        claim.added.update(missing)
        for address in missing:
            self.netlink.do(links.add_address(device.ifindex, address), ignore=[errno.EEXIST])
        for address in claim.added.difference(wanted):
            self.netlink.do(links.delete_address(device.ifindex, address), ignore=GONE)
            claim.added.remove(address)

    def touch(self, name: str) -> None:
        self.due[name] = None
        self._wake()

    def mend(self, name: str) -> None:
        """Bring one device into line with its spec."""
        try:
            self._mend(name)
            self._complaints.pop(name, None)
        except (OSError, PlaneError) as error:
            self.devices.catch_up()
            vanished = name not in self.devices.by_name and name in self.claims
            reason = error.strerror if isinstance(error, OSError) else str(error)
            if not vanished and self._complaints.get(name) != reason:
                self._complaints[name] = str(reason)
                log.error("cannot set up %s: %s", name, reason)
        self.devices.catch_up()

    def sweep(self) -> None:
        """Delete every device that a plane has made here, and stop what one left running."""
        self.filters.stop_inherited_programs()
        self.netlink.do(links.delete_our_links(), ignore=GONE)
        self.devices.catch_up()

    def give_back(self) -> None:
        """Undo everything."""
        self.specs.clear()
        self.sweep()
        for name in list(self.claims):
            self.mend(name)
        self.filters.clear_all()

    def _mend(self, name: str) -> None:
        spec, device = self.specs.get(name), self.devices.by_name.get(name)
        claim = self.claims.get(name)
        if claim and not (spec and device and device.ifindex == claim.found.ifindex):
            self._release(self.claims.pop(name))
        if spec is None:
            return
        if device is None:
            if spec.loopback:
                self._create_loopback(name)
            return
        if name not in self.claims:
            self.sysctls.set_link(name, ROUTER_LINK)
        claim = self.claims.setdefault(name, Claim(device))
        if spec.vrf not in self.vrfs:
            raise PlaneError(f"there is no VRF {spec.vrf}")
        if spec.vrf != GLOBAL and device.flags & links.LOOPBACK:
            raise PlaneError("the host's own loopback cannot be in a VRF; configure another")
        if claim.spec is None or claim.vrf != spec.vrf:
            self._move(device, claim, spec.vrf)
        old, claim.spec = claim.spec, spec
        try:
            self.apply(self.devices.by_index.get(device.ifindex, device), claim, spec)
        finally:
            self._set_state(device, claim, old, spec)
        if device.waking:
            # Linux gets round to a hundred carriers a second, but at once to one that is asked for.
            self.netlink.do(links.get_link(device.ifindex))

    def _move(self, device: Device, claim: Claim, vrf: str) -> None:
        if claim.spec:
            self.set_addresses(device, claim, ())
        if claim.vrf != GLOBAL:
            self.leave_vrf(device, claim, gone=False)
            claim.vrf = GLOBAL
        self.enter_vrf(device, vrf)
        self.filters.clear_inherited(device.ifindex)
        claim.vrf = vrf
        self.devices.catch_up()

    def _set_state(
        self, device: Device, claim: Claim, old: LinkSpec | None, spec: LinkSpec
    ) -> None:
        """Only when the spec changes, so that the operator's `ip link set DEV down` holds."""
        if not old or old.shutdown != spec.shutdown:
            on, off = (0, links.UP) if spec.shutdown else (links.UP, 0)
            self.netlink.do(links.change_link(device.ifindex, on, off))
        if spec.mtu != (old.mtu if old else None):
            self.netlink.do(links.change_link(device.ifindex, mtu=spec.mtu or claim.found.mtu))

    def _release(self, claim: Claim) -> None:
        device = self.devices.by_index.get(claim.found.ifindex)
        if device:
            self.set_addresses(device, claim, ())
        if claim.vrf != GLOBAL:
            self.leave_vrf(device or claim.found, claim, gone=device is None)
        self.filters.clear(claim.found.ifindex)
        if not device or not claim.spec:
            return
        if device.ours:
            self.netlink.do(links.delete_link(device.ifindex), ignore=GONE)
            return
        if device.most_segments == 1:
            found = claim.found.most_segments
            self.netlink.do(links.change_link(device.ifindex, gso_max_segs=found))
        if claim.spec.mtu:
            self.netlink.do(links.change_link(device.ifindex, mtu=claim.found.mtu))
        if claim.spec.shutdown and claim.found.flags & links.UP:
            self.netlink.do(links.change_link(device.ifindex, on=links.UP))

    def _create_loopback(self, name: str) -> None:
        try:
            self.netlink.do(links.create_link(name, "dummy"))
        except NetlinkError as error:
            if error.errno != errno.EOPNOTSUPP:
                raise
            # A bridge with no ports does as well: it is always up, and what it sends goes nowhere.
            quiet = {"IFLA_BR_MCAST_SNOOPING": 0}
            self.netlink.do(links.create_link(name, "bridge", quiet, flags=links.NO_ARP))
