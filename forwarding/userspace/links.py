"""Puts an interface in a VRF's namespace without moving it there.

    customer -- eth1 <-- tc redirects --> stub ==veth==> eth1
                `-------- the router's namespace ---'    `-- the VRF's

The twin in the VRF has the device's name, index and MAC address, and holds its IP addresses.
The device stays where the operator can capture on it and shut it down. If the daemon is killed,
the twin goes with its namespace, and the redirect that is left discards.
"""

import errno
import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from forwarding.claim import ADDED, Claim
from forwarding.host import postures
from forwarding.host.ledger import Ledger
from forwarding.host.postures import Posture
from forwarding.host.sysctl import ARP_IGNORE, PROXY_ARP, Sysctls
from forwarding.links import GONE, Links
from forwarding.netlink import links
from forwarding.netlink.channel import Netlink
from forwarding.netlink.links import Device
from forwarding.netlink.tc import Redirect
from forwarding.plane import GLOBAL, InterfaceAddress, Link, LinkSpec, PlaneError
from forwarding.userspace.stack import TUN_INDEX, Stack

log = logging.getLogger("dataplane")

_STUB_INDEX = TUN_INDEX + 1  # plus the device's own
_STUB_NAME = "tagsw"  # likewise
_LARGEST_MTU = 65535
_BORROWED, _ALL_MULTICAST = "borrowed", "all multicast"  # in the ledger


@dataclass(slots=True)
class Twin:
    stack: Stack
    state: tuple[bool, int, bytes] | None = None  # up, MTU and MAC address, as last copied
    proxy_arp: bool | None = None
    addresses: list[InterfaceAddress] = field(default_factory=list)


def make_twin(netlink: Netlink, device: Device, stack: Stack) -> int:
    """Returns the index of the stub, which is still down."""
    assert stack.namespace
    stub, name = _STUB_INDEX + device.ifindex, f"{_STUB_NAME}{device.ifindex}"
    twin = links.describe(device.ifindex, ifname=device.name, net_ns_fd=stack.namespace.descriptor)
    # One queue each: the default of one for each CPU only costs time and memory.
    queues = {"num_tx_queues": 1, "num_rx_queues": 1}
    twin["attrs"] += links.describe(0, 0, 0, **queues)["attrs"]
    pair = {"VETH_INFO_PEER": twin}
    request = links.create_link(name, "veth", pair, stub, 0, mtu=_LARGEST_MTU, **queues)
    netlink.do(request, ignore=[errno.EEXIST])
    return stub


def is_ethernet(device: Device) -> bool:
    return len(device.mac) == 6 and not device.flags & links.LOOPBACK


class TwinLinks(Links):
    def __init__(
        self,
        netlink: Netlink,
        ledger: Ledger,
        wake: Callable[[], None],
        stacks: Mapping[str, Stack],
    ) -> None:
        self._stacks = stacks
        self._twins: dict[int, Twin] = {}
        self._owners: dict[str, str] = {}  # of each stub
        super().__init__(netlink, ledger, wake)

    def enter_vrf(self, device: Device, claim: Claim, vrf: str) -> None:
        if vrf == GLOBAL:
            return
        if not is_ethernet(device):
            raise PlaneError("only an Ethernet device can be in a VRF on this data plane")
        stub = make_twin(self.netlink, device, self._stacks[vrf])
        self._twins[device.ifindex] = Twin(self._stacks[vrf])
        self._owners[name := f"{_STUB_NAME}{device.ifindex}"] = device.name
        self.guard(name)
        self.netlink.do(links.change_link(stub, on=links.UP))
        if not device.flags & links.ALL_MULTICAST:  # the hardware does not know the twin's groups
            claim.notes.put(_ALL_MULTICAST, True)
            self.netlink.do(links.change_link(device.ifindex, on=links.ALL_MULTICAST))

    def leave_vrf(self, device: Device | None, claim: Claim) -> None:
        self._twins.pop(claim.ifindex, None)
        self._owners.pop(f"{_STUB_NAME}{claim.ifindex}", None)
        if (stub := _STUB_INDEX + claim.ifindex) in self.devices.by_index:
            self.netlink.do(links.delete_link(stub), ignore=GONE)
        if device and _ALL_MULTICAST in claim.notes:
            self.netlink.do(links.change_link(device.ifindex, off=links.ALL_MULTICAST))
        for address in claim.addresses(_BORROWED) if device else ():
            self.netlink.write([links.add_address(claim.ifindex, address, ours=False)])
        claim.notes.drop(_ALL_MULTICAST, _BORROWED)

    def in_vrf(self, device: Device, vrf: str) -> Posture | None:
        twin, stub = self._twins.get(device.ifindex), _STUB_INDEX + device.ifindex
        if twin and twin.stack is self._stacks.get(vrf) and stub in self.devices.by_index:
            return postures.SHUT._replace(barrier=Redirect(stub))
        return None

    def own_posture(self, device: Device) -> Posture | None:
        if device.ifindex == TUN_INDEX:
            return postures.OWN_ROUTED
        if device.ifindex < _STUB_INDEX:
            return None
        owner = device.ifindex - _STUB_INDEX
        live = owner in self._twins and owner in self.devices.by_index
        return postures.OWN_SHUT._replace(barrier=Redirect(owner) if live else None)

    def settings(self, device: Device, spec: LinkSpec) -> dict[str, int]:
        return super().settings(device, spec) if spec.vrf == GLOBAL else {}

    def touch(self, name: str) -> None:
        super().touch(name)
        stub = self.devices.by_name.get(name) if self._owners else None  # it may have been renamed
        if owner := self._owners.get(f"{_STUB_NAME}{stub.ifindex - _STUB_INDEX}" if stub else name):
            super().touch(owner)

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        for ifindex in self._twins:
            if not _is_sound(self.devices.by_index.get(_STUB_INDEX + ifindex)):
                yield f"the device {_STUB_NAME}{ifindex} is missing or altered"

    def describe(self, name: str) -> Link | None:
        link = super().describe(name)
        if link is None or link.index >= TUN_INDEX:
            return None
        twin = self._twins.get(link.index)
        return replace(link, addresses=tuple(twin.addresses)) if twin else link

    def apply(self, device: Device, claim: Claim, spec: LinkSpec) -> None:
        if twin := self._twins.get(device.ifindex):
            self._mend_stub(device)
            self._copy(device, twin, spec)
        super().apply(device, claim, spec)
        if spec.mpls and not is_ethernet(device) and not device.flags & links.LOOPBACK:
            raise PlaneError("only an Ethernet device can carry labels on this data plane")

    def set_addresses(
        self, device: Device, claim: Claim, wanted: tuple[InterfaceAddress, ...]
    ) -> None:
        if not (twin := self._twins.get(device.ifindex)):
            super().set_addresses(device, claim, wanted)
            return
        # Left on the device, an address would put the customer's subnet in the global table.
        held, added = dict(self.devices.addresses(device)), claim.addresses(ADDED)
        theirs = [address for address, ours in held.items() if not ours and address not in added]
        claim.note_addresses(_BORROWED, [*claim.addresses(_BORROWED), *theirs])
        for address in held:
            self.netlink.do(links.delete_address(device.ifindex, address), ignore=GONE)
        needed = dict.fromkeys([*wanted, *claim.addresses(_BORROWED)])
        for address in [each for each in needed if each not in twin.addresses]:
            twin.stack.netlink.do(links.add_address(device.ifindex, address))
            twin.addresses.append(address)
        for address in [each for each in twin.addresses if each not in needed]:
            twin.stack.netlink.do(links.delete_address(device.ifindex, address), ignore=GONE)
            twin.addresses.remove(address)

    def empty(self, device: Device, claim: Claim) -> None:
        """The twin is about to go, with all its addresses."""
        if device.ifindex not in self._twins:
            super().empty(device, claim)

    def _mend_stub(self, device: Device) -> None:
        stub = self.devices.by_index.get(_STUB_INDEX + device.ifindex)
        if stub and not _is_sound(stub):
            log.warning("mending: the device %s was altered", stub.name)
            sound = links.change_link(stub.ifindex, links.UP, mtu=_LARGEST_MTU, master=0)
            self.netlink.do(sound, ignore=GONE)  # it goes down on its way to being deleted

    def _copy(self, device: Device, twin: Twin, spec: LinkSpec) -> None:
        if twin.proxy_arp != spec.proxy_arp:
            with twin.stack.entered():
                settings = {PROXY_ARP: int(spec.proxy_arp), ARP_IGNORE: int(not spec.proxy_arp)}
                Sysctls().set_all(settings, device.name)
            twin.proxy_arp = spec.proxy_arp
        if twin.state != (state := (device.up, device.mtu, device.mac)):
            on, off = (links.UP, 0) if device.up else (0, links.UP)
            mac = device.mac.hex(":")
            copy = links.change_link(device.ifindex, on, off, mtu=device.mtu, address=mac)
            twin.stack.netlink.do(copy)
            twin.state = state


def _is_sound(stub: Device | None) -> bool:
    return bool(stub and stub.flags & links.UP and stub.mtu == _LARGEST_MTU and not stub.master)
