"""VRF devices, and what it takes to make them watertight."""

import logging
import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator

from forwarding.claim import WAS_UP, Claim
from forwarding.host import postures
from forwarding.host.filters import DROP, PASS_ON
from forwarding.host.ledger import Ledger
from forwarding.host.postures import Posture
from forwarding.host.sysctl import FORWARDING, RP_FILTER
from forwarding.kernel.guard_routes import GuardRoutes
from forwarding.links import GONE, Links
from forwarding.netlink import links
from forwarding.netlink.channel import Netlink
from forwarding.netlink.links import LOOPBACK_INDEX, Device
from forwarding.netlink.tc import Classic
from forwarding.plane import GLOBAL, Link, LinkSpec, PlaneError
from forwarding.sockets import JUMP_IF_EQUAL, LOAD_WORD
from protocols.ip import Address

log = logging.getLogger("dataplane")

FIRST_TABLE = 1_000_000
"""A VRF's device has its table's number as its index, so a later daemon can find both."""

_DESTINATION = 14 + 16  # in a frame
_LABELS = "mpls/conf/{}/input"
# Else a socket of the global table would hear every VRF.
_OWN_SOCKETS = {f"ipv4/{protocol}_l3mdev_accept": 0 for protocol in ("tcp", "udp", "raw")}
_THROWING, _LOOPBACK_USED = "VRFs that lead to the global table", "takes labels"  # in the ledger


class VrfLinks(Links):
    def __init__(self, netlink: Netlink, ledger: Ledger, wake: Callable[[], None]) -> None:
        self.tables: dict[str, int] = {}
        self._next_table = FIRST_TABLE
        self._names: dict[str, str] = {}  # the VRF of each device
        self._devices: dict[str, str] = {}  # and the reverse
        self._broadcasts: dict[str, dict[int, list[Address]]] = defaultdict(dict)  # by VRF, link
        super().__init__(netlink, ledger, wake)
        self._guard_routes = GuardRoutes(netlink)

    def vrf_device(self, vrf: str) -> str:
        """The VRF's own name, where Linux takes it and no other device has it."""
        if vrf in self._devices:
            return self._devices[vrf]
        other = self.devices.by_name.get(vrf)
        if re.fullmatch(r"[\w.+-]{1,15}", vrf) and (not other or _is_our_vrf(other)):
            return vrf
        return f"vrf-{zlib.crc32(vrf.encode()):08x}"

    def create_vrf(self, vrf: str) -> None:
        """One that a killed daemon left is adopted, so its links never touch the global table."""
        self.guards.hold_host(_OWN_SOCKETS, unannounced=True)
        self.guards.ipv4_rules.put_vrfs_first()
        name = self.vrf_device(vrf)
        if left := self.devices.by_name.get(name):
            table = left.ifindex
        else:
            while (table := self._next_table) in self.devices.by_index:
                self._next_table += 1
            self._next_table += 1
        self.tables[vrf], self._names[name], self._devices[vrf] = table, vrf, name
        self._raise_vrf(name, table)

    def destroy_vrf(self, vrf: str) -> None:
        table = self.tables.pop(vrf)
        del self._names[self._devices.pop(vrf)]
        self.netlink.write([links.delete_link(table)])
        self._guard_routes.remove(table)
        self.let_through(vrf, False)
        self.devices.catch_up()

    def let_through(self, vrf: str, throwing: bool) -> None:
        """A VRF with a route into the global table cannot have a wall before it."""
        before = set(self.ledger.host.get(_THROWING, ()))
        if throwing != (vrf in before):
            self.ledger.host.put(_THROWING, sorted(before ^ {vrf}))
            members = [name for name, spec in self.specs.items() if spec.vrf == vrf]
            for name in self.vrf_device(vrf), *members:
                self.guard(name)

    def use_loopback(self) -> None:
        """Linux pops explicit null by sending the packet round through its loopback."""
        loopback, notes = self.devices.by_index[LOOPBACK_INDEX], self.ledger.page(LOOPBACK_INDEX)
        notes.keep(_LOOPBACK_USED, notes.get(WAS_UP, bool(loopback.flags & links.UP)))
        self.netlink.do(links.change_link(LOOPBACK_INDEX, on=links.UP))
        self.guard(loopback.name)

    def enter_vrf(self, device: Device, claim: Claim, vrf: str) -> None:
        master = self.devices.by_index.get(device.master)
        if vrf != GLOBAL and (obstacle := self.guards.ipv4_rules.obstacle):
            raise PlaneError(f"the rule `{obstacle}` comes before any VRF's: give it a priority")
        if vrf != GLOBAL and device.master != self.tables[vrf]:
            if master and master.kind != "vrf":
                raise PlaneError(f"it is a port of {master.name}, and so cannot be in a VRF")
            self.netlink.do(links.change_link(device.ifindex, master=self.tables[vrf]))
        elif vrf == GLOBAL and master and master.kind == "vrf":
            self.netlink.do(links.change_link(device.ifindex, master=0))

    def leave_vrf(self, device: Device | None, claim: Claim) -> None:
        if self._broadcasts.get(claim.vrf, {}).pop(claim.ifindex, None):
            self.guard(self.vrf_device(claim.vrf))
        master = self.devices.by_index.get(device.master) if device else None
        if master and _is_our_vrf(master):
            self.netlink.do(links.change_link(claim.ifindex, master=0), ignore=GONE)

    def seems_in_vrf(self, device: Device, vrf: str) -> bool:
        if vrf in self.tables:
            return device.master == self.tables[vrf]
        master = self.devices.by_index.get(device.master)
        return bool(master and _is_our_vrf(master) and master.name == self.vrf_device(vrf))

    def in_vrf(self, device: Device, vrf: str) -> Posture | None:
        if not self.seems_in_vrf(device, vrf) or self.guards.ipv4_rules.obstacle:
            return None
        posture = postures.IN_KERNEL_VRF
        if device.ours or self.devices.uppers(device):  # nothing comes, or it is not ours to drop
            posture = posture._replace(barrier=None)
        return posture._replace(wall=vrf not in self.ledger.host.get(_THROWING, ()))

    def own_posture(self, device: Device) -> Posture | None:
        if not _is_our_vrf(device):
            return None
        throwing = map(self.vrf_device, self.ledger.host.get(_THROWING, ()))
        members = self._broadcasts.get(self._names.get(device.name, ""), {}).values()
        way_out = _dropping(sorted({address for each in members for address in each}))
        return postures.OWN_ROUTED._replace(wall=device.name not in throwing, way_out=way_out)

    def apply(self, device: Device, claim: Claim, spec: LinkSpec) -> None:
        super().apply(device, claim, spec)
        if spec.vrf != GLOBAL:
            held = {*spec.addresses, *self.devices.addresses(device)}
            found = [address | 0xFFFFFFFF >> length for address, length in held if length < 31]
            self._broadcasts[spec.vrf][device.ifindex] = found
            self.guard(self.vrf_device(spec.vrf))

    def posture(self, name: str, device: Device | None) -> Posture | None:
        posture = super().posture(name, device)
        is_loopback = device and device.ifindex == LOOPBACK_INDEX
        if posture and is_loopback and _LOOPBACK_USED in self.ledger.page(LOOPBACK_INDEX):
            return posture.adding({RP_FILTER: 0, FORWARDING: 1, _LABELS: 1})._replace(watched=True)
        return posture

    def settings(self, device: Device, spec: LinkSpec) -> dict[str, int]:
        return {**super().settings(device, spec), _LABELS: int(spec.mpls and spec.vrf == GLOBAL)}

    def mend(self, name: str) -> None:
        if name in self._names and not self._is_sound(name):
            log.warning("mending: the device %s was deleted or altered", name)
            try:
                self._raise_vrf(name, self.tables[self._names[name]])
            except OSError as error:
                log.error("cannot make %s again: %s", name, error.strerror)
        super().mend(name)

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        yield from self._guard_routes.faults()
        for name in self._names:
            if not self._is_sound(name):
                yield f"the device {name} is missing or altered"

    def describe(self, name: str) -> Link | None:
        device = self.devices.by_name.get(name)
        master = self.devices.by_index.get(device.master) if device else None
        taken = name in self.claims and self.claims[name].spec
        if device and (device.kind == "vrf" or (master and master.kind == "vrf" and not taken)):
            return None
        return super().describe(name)

    def sweep(self) -> None:
        self.filters.stop_inherited_programs()
        self.delete_unclaimed()

    def delete_unclaimed(self) -> None:
        for device in list(self.devices.by_index.values()):
            if device.ours and device.kind != "vrf" and device.name not in self.specs:
                self.netlink.do(links.delete_link(device.ifindex), ignore=GONE)
        self.devices.catch_up()

    def delete_works(self) -> None:
        self._names.clear()
        tables = [each.ifindex for each in self.devices.by_index.values() if _is_our_vrf(each)]
        self.netlink.do(links.delete_our_links(), ignore=GONE)
        for table in {*tables, *self.tables.values()}:
            self._guard_routes.remove(table)
        if self.ledger.page(LOOPBACK_INDEX).get(_LOOPBACK_USED) is False:
            self.netlink.do(links.change_link(LOOPBACK_INDEX, off=links.UP))
        self.devices.catch_up()

    def close(self) -> None:
        self._guard_routes.close()
        super().close()

    def _raise_vrf(self, name: str, table: int) -> None:
        self._guard_routes.add(table)
        if table not in self.devices.by_index:
            self.netlink.do(links.create_link(name, "vrf", {"IFLA_VRF_TABLE": table}, table))
        elif self.devices.by_index[table].name != name:
            renaming = links.change_link(table, ifname=name)
            self.netlink.do(links.change_link(table, off=links.UP), renaming)
        self.guard(name)
        self.netlink.do(links.change_link(table, on=links.UP))
        self.devices.catch_up()

    def _is_sound(self, name: str) -> bool:
        device = self.devices.by_index.get(self.tables[self._names[name]])
        return bool(device and device.name == name and device.flags & links.UP)


def _dropping(broadcasts: list[Address]) -> Classic | None:
    """A VRF's device routes a popped packet as the host's own, and so would broadcast it."""
    steps = [step for each in broadcasts for step in ((JUMP_IF_EQUAL, 0, 1, each), DROP)]
    return Classic(((LOAD_WORD, 0, 0, _DESTINATION), *steps, PASS_ON)) if steps else None


def _is_our_vrf(device: Device) -> bool:
    return device.ours and device.kind == "vrf"
