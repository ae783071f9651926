"""Keeps interfaces as they were specified, whenever they appear, and gives them back."""

import contextlib
import errno
import logging
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator

from forwarding.claim import ADDED, LEFT_WITH, OWN_MTU, TABLE, WAS_UP, Claim
from forwarding.guarded_links import GuardedLinks
from forwarding.host import postures
from forwarding.host.guards import Guards
from forwarding.host.ledger import Ledger
from forwarding.host.sysctl import Sysctls
from forwarding.netlink import links
from forwarding.netlink.channel import Netlink, NetlinkError
from forwarding.netlink.links import Device
from forwarding.netlink.monitor import DeviceMonitor
from forwarding.netlink.tc import Redirect
from forwarding.plane import GLOBAL, InterfaceAddress, Link, LinkSpec, PlaneError
from protocols.ip import Address

log = logging.getLogger("dataplane")

GONE = (errno.ENODEV, errno.EADDRNOTAVAIL)


class Links(GuardedLinks):
    """A plane supplies the abstract methods, and may refine the other public ones."""

    def __init__(self, netlink: Netlink, ledger: Ledger, wake: Callable[[], None]) -> None:
        self.netlink = netlink
        self.ledger = ledger
        self.sysctls = Sysctls(ledger)
        self.specs: dict[str, LinkSpec] = {}
        self.claims: dict[str, Claim] = {}
        self.vrfs = {GLOBAL}
        self.due: dict[str, None] = {}  # the devices to look at, in order
        self.leaving: Callable[[Device], None] = lambda device: None
        """Told before a device leaves the table that it was in, a killed daemon's too."""
        self._expected: dict[str, LinkSpec] = {}
        self._management: dict[str, None] = {}
        self._sparing = False  # the global links of a killed daemon
        self._wake = wake
        self._complaints: dict[str, str] = {}
        self.devices = DeviceMonitor(netlink, self.touch)
        self.guards = Guards(netlink, ledger, self.sysctls, self.devices)
        self.guards.rules_changed = self._touch_customers
        self.devices.gone = self._gone
        self.filters = self.guards.filters

    @abstractmethod
    def enter_vrf(self, device: Device, claim: Claim, vrf: str) -> None:
        """Called with GLOBAL too, when a device is first claimed: it may have been left in one."""

    @abstractmethod
    def leave_vrf(self, device: Device | None, claim: Claim) -> None:
        """Undo `enter_vrf`, a killed daemon's too. With no device, only our own parts remain."""

    def seems_in_vrf(self, device: Device, vrf: str) -> bool:
        """Whether a killed daemon may have had it there."""
        return self.guards.was_closed(device)

    def describe(self, name: str) -> Link | None:
        """What the daemon is told. None hides a device that is part of the plane's works."""
        if not (device := self.devices.by_name.get(name)):
            return None
        vrf = self.claims[name].vrf if name in self.claims else GLOBAL
        addresses = tuple(self.devices.addresses(device))
        return Link(name, device.ifindex, vrf, device.up, device.mtu, addresses)

    def apply(self, device: Device, claim: Claim, spec: LinkSpec) -> None:
        """Called after each change to the device or its spec, once it is in its VRF."""
        self.set_addresses(device, claim, spec.addresses)

    def set_addresses(
        self, device: Device, claim: Claim, wanted: tuple[InterfaceAddress, ...]
    ) -> None:
        """Add what is missing, and remove what we added that is no longer wanted."""
        held = self.devices.addresses(device)
        missing = [address for address in wanted if address not in held]
        added = [*claim.addresses(ADDED), *(each for each in held if held[each]), *missing]
        claim.note_addresses(ADDED, added)
        for address in missing:
            self.netlink.do(links.add_address(device.ifindex, address), ignore=[errno.EEXIST])
        for address in set(added).difference(wanted):
            self.netlink.do(links.delete_address(device.ifindex, address), ignore=GONE)
        claim.note_addresses(ADDED, (each for each in added if each in wanted))

    def empty(self, device: Device, claim: Claim) -> None:
        """Take our addresses off a device that is leaving its table."""
        self.set_addresses(device, claim, ())

    def start(self, expected: Iterable[LinkSpec], inheriting: bool) -> None:
        """Shut the links that are about to be specified, before anything else is opened."""
        self._expected = {spec.device: spec for spec in expected}
        self._management = {name: None for name, x in self._expected.items() if x.management}
        self._sparing = inheriting
        if inheriting:
            self.filters.freeze()
        for ifindex, found in self.filters.inherited.items():
            if any(type(each) is Redirect for each in found):
                self.guards.note_closed(ifindex)
        for spec in self._expected.values():
            if spec.vrf != GLOBAL and (device := self.devices.by_name.get(spec.device)):
                # With no ledger, as after the first release, the host is all there is to go by.
                there = self.seems_in_vrf(device, spec.vrf)
                notes = self.ledger.page(device.ifindex)
                notes.keep(WAS_UP, bool(device.flags & links.UP))
                notes.keep(TABLE, spec.vrf if there else GLOBAL)
        for ifindex in self.ledger.devices():
            if not (device := self.devices.by_index.get(ifindex)):
                self.ledger.forget(ifindex)
            elif TABLE in (notes := self.ledger.page(ifindex)):
                self.claims[device.name] = Claim(ifindex, notes)
        for name in dict.fromkeys([*self._expected, *self.guards.ipv4_rules.walled, *self.due]):
            self.mend(name)
        self.guards.make_router()

    def specify(self, name: str, spec: LinkSpec | None) -> None:
        self._expected.pop(name, None)
        self._management.pop(name, None)
        if spec and spec.management:
            self._management[name] = None
        if spec:
            self.specs[name] = spec
        else:
            self.specs.pop(name, None)
        self.touch(name)

    def management_links(self) -> list[str]:
        return list(self._management)

    def host_addresses(self) -> list[Address]:
        """All in the global table but those of the router's links."""
        devices = self.devices.by_name.items()
        own = (
            each for name, each in devices if name not in self.claims or each.flags & links.LOOPBACK
        )
        return [
            x.address
            for device in own
            for x, ours in self.devices.addresses(device).items()
            if not ours
        ]

    def touch(self, name: str) -> None:
        self.due[name] = None
        self._wake()

    def mend(self, name: str) -> None:
        """Bring one device into line with its spec."""
        try:
            self._mend(name)
            self._complaints.pop(name, None)
        except (OSError, PlaneError) as error:
            self._complain(name, error)
        try:
            self.guard(name)
        except (OSError, PlaneError) as error:
            self._complain(name, error)
            if name in self.specs and self.specs[name].vrf != GLOBAL:
                with contextlib.suppress(OSError, PlaneError):
                    self.guard(name, postures.BROKEN)
        self.devices.catch_up()

    def audit(self) -> list[str]:
        self.devices.catch_up()
        return list(self.faults())

    def faults(self) -> Iterator[str]:
        """Where the host, read afresh, is not as the specs and the guards want it."""
        yield from (f"{name} is not set up: {why}" for name, why in self._complaints.items())
        yield from self.guards.faults()

    def sweep(self) -> None:
        """Delete every device that a plane has made here, and stop what one left running."""
        self.filters.stop_inherited_programs()
        self.netlink.do(links.delete_our_links(), ignore=GONE)
        self.devices.catch_up()

    def end_inheritance(self) -> None:
        self._sparing = False
        self.filters.thaw()
        for name in [name for name, claim in self.claims.items() if not claim.spec]:
            self.touch(name)

    def give_back(self) -> None:
        """Undo everything, but that customers' links stay shut."""
        self.specs.clear()
        self._expected.clear()
        self._sparing = False
        self.filters.clear_programs()
        self.sweep()
        for name in list(self.claims):
            self.mend(name)
        self.delete_works()
        self.guards.give_back()
        self.ledger.discard()

    def delete_works(self) -> None:
        """Whatever `sweep` spared, now that no link depends on it."""
        return

    def close(self) -> None:
        self.guards.close()
        self.devices.close()

    def _gone(self, device: Device) -> None:
        self.guards.forget(device.ifindex)
        for claim in self.claims.values():
            claim.lost = claim.lost or claim.ifindex == device.ifindex

    def _touch_customers(self) -> None:
        for name in [name for name, spec in self.specs.items() if spec.vrf != GLOBAL]:
            self.touch(name)

    def _complain(self, name: str, error: OSError | PlaneError) -> None:
        self.devices.catch_up()
        vanished = name not in self.devices.by_name and name in self.claims
        reason = error.strerror if isinstance(error, OSError) else str(error)
        if not vanished and self._complaints.get(name) != reason:
            self._complaints[name] = str(reason)
            log.error("cannot set up %s: %s", name, reason)

    def _mend(self, name: str) -> None:
        spec, device = self.specs.get(name), self.devices.by_name.get(name)
        spec = None if spec and spec.management else spec  # it is guarded, but never taken
        claim = self.claims.get(name)
        same = claim and device and device.ifindex == claim.ifindex and not claim.lost
        if claim and not (same and (spec or self._is_awaited(name, claim))):
            self._release(self.claims.pop(name))
        if spec is None:
            return
        if device is None:
            if spec.loopback:
                if claim:
                    log.warning("mending: the device %s was deleted", name)
                self._create_loopback(name)
            return
        claim = self.claims.get(name) or self._claim(device)
        if spec.vrf not in self.vrfs:
            raise PlaneError(f"there is no VRF {spec.vrf}")
        if spec.vrf != GLOBAL and device.flags & links.LOOPBACK:
            raise PlaneError("the host's own loopback cannot be in a VRF; configure another")
        if claim.vrf == spec.vrf != GLOBAL and not self.in_vrf(device, spec.vrf):
            # The daemon is to hear that it was out, since its sockets there may be dead.
            log.warning("mending: %s was taken out of VRF %s", name, spec.vrf)
            self.guard(name, postures.SEALED)
            self._evict(device, claim)
            self.touch(name)
            return
        if claim.spec is None or claim.vrf != spec.vrf:
            self._move(device, claim, spec)
        old, claim.spec = claim.spec, spec
        try:
            self.apply(self.devices.by_index.get(device.ifindex, device), claim, spec)
            self.guard(name)
        finally:
            self._set_state(device, claim, old, spec)
        if device.waking:
            # Linux gets round to a hundred carriers a second, but at once to one that is asked for.
            self.netlink.do(links.get_link(device.ifindex))

    def _is_awaited(self, name: str, claim: Claim) -> bool:
        """Whether a killed daemon's link is about to be specified in the table that it is in."""
        table = claim.notes.get(TABLE)
        if spec := self._expected.get(name):
            return spec.vrf == table and not spec.management
        return self._sparing and not claim.spec and table == GLOBAL

    def _claim(self, device: Device) -> Claim:
        claim = self.claims[device.name] = Claim(device.ifindex, self.ledger.page(device.ifindex))
        claim.notes.keep(WAS_UP, bool(device.flags & links.UP))
        claim.notes.drop(LEFT_WITH)
        return claim

    def _move(self, device: Device, claim: Claim, spec: LinkSpec) -> None:
        was = claim.notes.get(TABLE)
        if was not in (None, spec.vrf):
            self.guard(device.name, postures.SEALED)
            self._evict(device, claim)
        elif spec.vrf != GLOBAL:
            self.guard(device.name)
            if was is None:
                self.leaving(device)
        claim.notes.put(TABLE, spec.vrf)
        self.enter_vrf(self.devices.by_index.get(device.ifindex, device), claim, spec.vrf)
        claim.vrf = spec.vrf
        self.devices.catch_up()

    def _evict(self, device: Device, claim: Claim) -> None:
        self.leaving(device)
        self.filters.stop_program(device.ifindex)
        self.filters.thaw(device.ifindex)
        self.empty(device, claim)
        if claim.notes[TABLE] != GLOBAL:
            self.leave_vrf(device, claim)
        claim.vrf = GLOBAL
        self.devices.catch_up()

    def _set_state(
        self, device: Device, claim: Claim, old: LinkSpec | None, spec: LinkSpec
    ) -> None:
        """Only when the spec changes, so that the operator's `ip link set DEV down` holds."""
        if not old or old.shutdown != spec.shutdown:
            on, off = (0, links.UP) if spec.shutdown else (links.UP, 0)
            self.netlink.do(links.change_link(device.ifindex, on, off))
        if not spec.mtu:
            self._restore_mtu(device, claim)
        elif not old or spec.mtu != old.mtu:
            claim.notes.keep(OWN_MTU, device.mtu)
            self.netlink.do(links.change_link(device.ifindex, mtu=spec.mtu))

    def _release(self, claim: Claim) -> None:
        if claim.lost or not (device := self.devices.by_index.get(claim.ifindex)):
            if claim.vrf != GLOBAL:
                self.leave_vrf(None, claim)
            return
        customer = claim.notes.get(TABLE, GLOBAL) != GLOBAL
        # Down, a customer's link is shut whatever the host does later. But others may ride on it.
        carries_others = any(not self.guards.was_closed(x) for x in self.devices.uppers(device))
        in_use = device.name in self._management or not all(self.devices.addresses(device).values())
        up = (
            carries_others
            if customer
            else claim.notes.get(WAS_UP, True) or in_use or carries_others
        )
        if not up:
            self.netlink.do(links.change_link(device.ifindex, off=links.UP))
        if customer:
            self.guard(device.name, postures.SEALED if up else postures.SHUT)
        if TABLE in claim.notes:
            self._evict(device, claim)
        if customer and not up:
            claim.note_addresses(LEFT_WITH, self.devices.addresses(device))
        for address in list(self.devices.addresses(device)) if customer and up else ():
            self.netlink.do(links.delete_address(device.ifindex, address), ignore=GONE)
        if device.ours:
            self.netlink.do(links.delete_link(device.ifindex), ignore=GONE)
            return
        self._restore_mtu(device, claim)
        if up and (not claim.spec or claim.spec.shutdown) and claim.notes.get(WAS_UP):
            self.netlink.do(links.change_link(device.ifindex, on=links.UP))
        claim.notes.drop(TABLE, ADDED, WAS_UP)

    def _restore_mtu(self, device: Device, claim: Claim) -> None:
        if mtu := claim.notes.get(OWN_MTU):
            self.netlink.do(links.change_link(device.ifindex, mtu=mtu))
            claim.notes.drop(OWN_MTU)

    def _create_loopback(self, name: str) -> None:
        try:
            self.netlink.do(links.create_link(name, "dummy"))
        except NetlinkError as error:
            if error.errno != errno.EOPNOTSUPP:
                raise
            # A bridge with no ports does as well: it is always up, and what it sends goes nowhere.
            quiet = {"IFLA_BR_MCAST_SNOOPING": 0}
            self.netlink.do(links.create_link(name, "bridge", quiet, flags=links.NO_ARP))
