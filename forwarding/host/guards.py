"""Holds each device in its posture, and mends what other programs do to the guards."""

import asyncio
import errno
import logging
import socket
import struct
from collections.abc import Callable, Iterator

from forwarding.host.filters import DROP_ALL, Filters
from forwarding.host.ledger import Ledger
from forwarding.host.postures import SHUT_SETTINGS, UNTOUCHED, Posture
from forwarding.host.rules import PolicyRules
from forwarding.host.sysctl import DISABLE_IPV6, ROUTER, RP_FILTER, Settings, Sysctls
from forwarding.netlink import links, rules, tc
from forwarding.netlink.channel import Netlink, NetlinkError, Subscription
from forwarding.netlink.links import Device
from forwarding.netlink.monitor import DeviceMonitor
from forwarding.netlink.wire import attributes
from forwarding.plane import PlaneError

log = logging.getLogger("dataplane")

_DELAY = 0.02  # so that a burst is mended once, and a fight with another program costs little
_PATROL = 0.5
_SETTINGS_GROUPS = 24, 29, 12  # IPv4's and MPLS's settings, and IPv6 coming up on a link
_RULE_KINDS, _NEW_SETTINGS = (32, 33), 80
_INDEX = struct.Struct("=i")
_CLOSED, _IPV6_ADDRESSES = "closed", "IPv6 addresses"


class Guards:
    def __init__(
        self, netlink: Netlink, ledger: Ledger, sysctls: Sysctls, devices: DeviceMonitor
    ) -> None:
        self._netlink = netlink
        self._ledger = ledger
        self._sysctls = sysctls
        self._devices = devices
        self._postures: dict[int, Posture] = {}
        self._settings: dict[str, int] = {}  # of the host as a whole
        self._doubted_filters: set[int] = set()
        self._doubted_settings: set[int] = set()
        self._doubted_rules = False
        self._timers: dict[float, asyncio.TimerHandle] = {}
        groups = [tc.GROUP, *rules.GROUPS.values(), *_SETTINGS_GROUPS]
        self._subscription = Subscription(groups, self._notified, self._doubt_all)
        self._subscription.ignore(netlink)
        self.rules_changed: Callable[[], None] = lambda: None
        """Told when a rule of another program's comes before the VRFs', or no longer does."""
        self.filters = Filters(netlink, ledger)
        self.ipv4_rules = PolicyRules(netlink, ledger.host, socket.AF_INET)
        self._rules = self.ipv4_rules, PolicyRules(netlink, ledger.host, socket.AF_INET6)
        sysctls.follow_ip_forward()

    def close(self) -> None:
        self._subscription.close()
        while self._timers:
            self._timers.popitem()[1].cancel()

    def was_closed(self, device: Device) -> bool:
        """By this daemon or a killed one."""
        return _CLOSED in self._ledger.page(device.ifindex)

    def note_closed(self, ifindex: int) -> None:
        self._ledger.page(ifindex).put(_CLOSED, True)

    def hold(self, name: str, device: Device | None, posture: Posture) -> None:
        """What shuts comes before what opens."""
        if posture.wall:
            self._wall(name, True)
        if device:
            self._hold_device(device, posture)
        if not posture.wall:
            self._wall(name, False)

    def hold_host(self, settings: Settings, unannounced: bool = False) -> None:
        """`unannounced`: the kernel tells nobody when they change, so they are read in turn."""
        self._sysctls.set_all(settings)
        self._settings.update(settings)
        if unannounced:
            self._soon(_PATROL)

    def put_walls_first(self) -> None:
        for family in self._rules:
            family.put_walls_first()

    def make_router(self) -> None:
        self._sysctls.set_all(ROUTER)
        self.hold_host({RP_FILTER.format("all"): 0})

    def forget(self, ifindex: int) -> None:
        """The device has gone."""
        self._postures.pop(ifindex, None)
        self.filters.forget(ifindex)
        self._sysctls.forget_link(ifindex)
        self._ledger.forget(ifindex)

    def faults(self) -> Iterator[str]:
        yield from self._sysctls.faults(self._settings)
        for family in self._rules:
            yield from family.faults()
        for device in list(self._devices.by_index.values()):
            yield from self._setting_faults(device)
            yield from self.filters.faults(device.ifindex, device.name)

    def give_back(self) -> None:
        """A closed link keeps the settings that shut it, and nothing else."""
        for ifindex in self._ledger.devices():
            if device := self._devices.by_index.get(ifindex):
                kept = SHUT_SETTINGS if self.was_closed(device) else {}
                self._sysctls.hold_link(device, kept, afresh=True)
        self.filters.clear_all()
        for family in self._rules:
            family.give_back()
        self._sysctls.restore_all()

    def _wall(self, name: str, wanted: bool) -> None:
        for family in self._rules:
            family.wall(name, wanted)

    def _hold_device(self, device: Device, posture: Posture) -> None:
        ifindex, page = device.ifindex, self._ledger.page(device.ifindex)
        old = self._postures.get(ifindex, UNTOUCHED)
        if posture.closed:
            self.note_closed(ifindex)
        if DISABLE_IPV6 in posture.settings and (lost := self._devices.ipv6_addresses(device)):
            page.put(_IPV6_ADDRESSES, sorted({*page.get(_IPV6_ADDRESSES, ()), *lost}))
        self._sysctls.hold_link(device, posture.settings)
        left_over = ifindex in self.filters.inherited and not posture.closed
        if left_over or (posture.barrier, posture.way_out) != (old.barrier, old.way_out):
            self._bar(device, posture)
        self._postures[ifindex] = posture
        if not posture.closed:
            page.drop(_CLOSED)
        if _IPV6_ADDRESSES in page and DISABLE_IPV6 not in posture.settings:
            self._netlink.write([links.add_ipv6_address(ifindex, a) for a in page[_IPV6_ADDRESSES]])
            page.drop(_IPV6_ADDRESSES)

    def _bar(self, device: Device, posture: Posture) -> None:
        try:
            self.filters.bar(device.ifindex, posture.barrier)
            self.filters.bar(device.ifindex, posture.way_out, tc.EGRESS)
        except NetlinkError as error:  # the kernel has no cls_bpf, say
            if type(posture.barrier) is tc.Redirect:
                raise
            if posture.way_out == DROP_ALL and error.errno != errno.ENODEV:
                log.error("cannot filter %s, so it goes down: %s", device.name, error.strerror)
                self._netlink.write([links.change_link(device.ifindex, off=links.UP)])

    def _setting_faults(self, device: Device) -> Iterator[str]:
        posture = self._postures.get(device.ifindex, UNTOUCHED)
        return self._sysctls.faults(posture.settings if posture.watched else {}, device.name)

    def _notified(self, kind: int, _flags: int, body: bytes) -> None:
        if kind in _RULE_KINDS:
            self._doubted_rules = True
        elif kind == links.NEW_LINK:
            self._doubted_settings.add(_INDEX.unpack_from(body, 4)[0])
        elif kind == _NEW_SETTINGS:
            self._doubted_settings.add(_INDEX.unpack(attributes(body, 4)[1])[0])
        elif kind < _NEW_SETTINGS:
            ifindex = tc.device_of(kind, body)
            self._doubted_filters.update([ifindex] if ifindex else self._devices.by_index)
        self._soon(_DELAY)

    def _doubt_all(self) -> None:
        self._doubted_rules = True
        self._doubted_filters.update(self._devices.by_index)
        self._doubted_settings.update(self._devices.by_index)
        self._soon(_DELAY)

    def _soon(self, delay: float) -> None:
        if delay not in self._timers:
            self._timers[delay] = asyncio.get_running_loop().call_later(delay, self._mend, delay)

    def _mend(self, delay: float) -> None:
        del self._timers[delay]
        if delay == _PATROL:
            self._soon(_PATROL)
        self._devices.catch_up()
        try:
            self._mend_host()
            while self._doubted_filters:
                if device := self._devices.by_index.get(self._doubted_filters.pop()):
                    self.filters.mend(device.ifindex, device.name)
            while self._doubted_settings:
                if device := self._devices.by_index.get(self._doubted_settings.pop()):
                    self._mend_settings(device)
        except (OSError, PlaneError) as error:
            log.error("cannot mend a guard: %s", error)
            self._soon(_DELAY)  # for the others

    def _mend_host(self) -> None:
        self._sysctls.follow_ip_forward()
        if faults := list(self._sysctls.faults(self._settings)):
            log.warning("mending: %s", ", ".join(faults))
            self._sysctls.set_all(self._settings)
        if self._doubted_rules:
            self._doubted_rules = False
            obstacle = self.ipv4_rules.obstacle
            for family in self._rules:
                family.mend()
            if obstacle != self.ipv4_rules.obstacle:
                self.rules_changed()

    def _mend_settings(self, device: Device) -> None:
        if faults := list(self._setting_faults(device)):
            log.warning("mending: %s", ", ".join(faults))
            self._sysctls.hold_link(device, self._postures[device.ifindex].settings, afresh=True)
