"""Chooses each device's posture from its spec and from what the host has made of it."""

from abc import ABC, abstractmethod

from forwarding.claim import LEFT_WITH, TABLE, Claim
from forwarding.host import postures
from forwarding.host.guards import Guards
from forwarding.host.ledger import Ledger
from forwarding.host.postures import Posture
from forwarding.host.sysctl import ARP_IGNORE, PROXY_ARP, RP_FILTER, Sysctls
from forwarding.netlink import links
from forwarding.netlink.links import Device
from forwarding.netlink.monitor import DeviceMonitor
from forwarding.plane import GLOBAL, LinkSpec


class GuardedLinks(ABC):
    """The part of `Links` that decides what is open. It changes no link itself."""

    ledger: Ledger
    sysctls: Sysctls
    devices: DeviceMonitor
    guards: Guards
    specs: dict[str, LinkSpec]
    claims: dict[str, Claim]
    _expected: dict[str, LinkSpec]  # at a start, until each is specified
    _complaints: dict[str, str]

    @abstractmethod
    def in_vrf(self, device: Device, vrf: str) -> Posture | None:
        """The device's posture if the host really has it in that VRF."""

    @abstractmethod
    def own_posture(self, device: Device) -> Posture | None:
        """None unless the device is part of the plane's works."""

    def posture(self, name: str, device: Device | None) -> Posture | None:
        """None leaves the device as a killed daemon had it."""
        if device and (own := self.own_posture(device)):
            return own
        spec = self.specs.get(name) or self._expected.get(name)
        claim = self.claims.get(name)
        if claim and name not in self.specs and claim.notes.get(TABLE) == GLOBAL:
            return None
        if spec and spec.management:
            return postures.MANAGEMENT.adding(self._own_ways(device) if device else {})
        if spec:
            return self._named_posture(device, spec)
        return self._unnamed_posture(device) if device else postures.UNTOUCHED

    def settings(self, device: Device, spec: LinkSpec) -> dict[str, int]:
        """Unless it is meant to, no device answers for another: labelled frames would go astray."""
        if spec.proxy_arp and not self.devices.uppers(device):
            return {PROXY_ARP: 1}
        return {ARP_IGNORE: 1, **({PROXY_ARP: 1} if spec.proxy_arp else {})}

    def guard(self, name: str, posture: Posture | None = None) -> None:
        """Put the device, and any that it is stacked on, in the posture that fits it now."""
        self.devices.catch_up()
        device = self.devices.by_name.get(name)
        posture = posture or self.posture(name, device)
        for lower in self.devices.lowers(device) if device else ():
            self.guard(lower.name)
        if posture:
            self.guards.hold(name, device, posture)

    def _named_posture(self, device: Device | None, spec: LinkSpec) -> Posture:
        addresses = device and self.devices.addresses(device)
        if spec.vrf != GLOBAL and not (device and device.flags & links.LOOPBACK):
            # A filter for a moment costs the kernel milliseconds, which a thousand new links feel.
            known = spec.device in self.claims and self.claims[spec.device].spec
            shut = postures.SEALED if known or addresses else postures.SHUT
            shut = postures.BROKEN if spec.device in self._complaints else shut
            if not (posture := device and self.in_vrf(device, spec.vrf)):
                return shut
        elif addresses or spec.addresses or spec.loopback:
            posture = postures.ROUTED
        else:
            carries_others = device and self.devices.uppers(device)
            return postures.SHUT if carries_others else postures.IDLE
        return posture.adding(self.settings(device, spec)) if device else posture

    def _unnamed_posture(self, device: Device) -> Posture:
        if device.flags & links.LOOPBACK:
            return postures.UNTOUCHED
        addressed, trunk = self.devices.addresses(device), self._is_trunk(device)
        left_with = self.ledger.page(device.ifindex).get(LEFT_WITH, ())
        renumbered = any(list(each) not in left_with for each in addressed)
        reused = renumbered and (trunk or device.flags & links.UP)
        if (trunk or self.guards.was_closed(device)) and not reused:
            return postures.SEALED if addressed else postures.SHUT
        posture = postures.UNNAMED if addressed and not trunk else postures.UNTOUCHED
        return posture.adding(self._own_ways(device))

    def _own_ways(self, device: Device) -> dict[str, int]:
        """For a device of the host's. We lower `all`, so what that gave it, it now needs itself."""
        strictness = self.sysctls.original(RP_FILTER.format("all"))
        return {
            ARP_IGNORE: self.sysctls.original(ARP_IGNORE, device) or 1,
            RP_FILTER: max(strictness, self.sysctls.original(RP_FILTER, device)),
        }

    def _is_trunk(self, device: Device) -> bool:
        """Whether a customer's link is stacked on it, so that the customer can reach it too."""
        for upper in self.devices.uppers(device):
            spec = self.specs.get(upper.name) or self._expected.get(upper.name)
            if (spec and spec.vrf != GLOBAL) or self._is_trunk(upper):
                return True
        return False
