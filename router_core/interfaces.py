"""The router's interfaces: what is configured, what the host has, and what the protocols add."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from forwarding.plane import GLOBAL, DataPlane, InterfaceAddress, Link, LinkSpec
from forwarding.wan.udp import WIRE_PREFIX
from protocols.ip import Address
from router_core.config.model import InterfaceConfig

log = logging.getLogger("interface")

_HOST_LOOPBACK_NET = 127


@dataclass(frozen=True, slots=True)
class Interface:
    device: str
    config: InterfaceConfig | None = None
    link: Link | None = None
    mpls: bool = False  # a label protocol runs here
    autoconfig: bool = False  # the IGP asks for a label protocol here
    awaiting_labels: bool = False  # RFC 5443: its label sessions are not ready
    labels_barred: bool = False  # PPP has yet to agree to labels
    moving: bool = False  # to another VRF, and down until the old one's routes have let go of it

    @property
    def name(self) -> str:
        return self.config.name if self.config else self.device

    @property
    def vrf(self) -> str:
        return self.config.vrf if self.config else self.link.vrf if self.link else GLOBAL

    @property
    def loopback(self) -> bool:
        return self.device == "lo" or bool(self.config and self.config.loopback)

    @property
    def management(self) -> bool:
        return bool(self.config and self.config.management)

    @property
    def wants_labels(self) -> bool:
        return self.mpls or bool(self.config and self.config.bgp_forwarding)

    @property
    def labelled(self) -> bool:
        """Labelled frames pass here."""
        return self.wants_labels and not self.labels_barred

    @property
    def up(self) -> bool:
        """Able to carry packets, in the VRF where it belongs."""
        if self.moving or self.management or (self.config and self.config.shutdown):
            return False
        return self.link is not None and self.link.up and self.link.vrf == self.vrf

    @property
    def addresses(self) -> tuple[InterfaceAddress, ...]:
        """Those that the host really has, the configured primary one first."""
        wire = not self.config and self.device.startswith(WIRE_PREFIX)  # no part of the network
        held = self.link.addresses if self.link and not (wire or self.management) else ()
        primary = self.config.addresses[:1] if self.config else ()
        usable = (each for each in held if each.address >> 24 != _HOST_LOOPBACK_NET)
        return tuple(sorted(usable, key=lambda each: each not in primary))

    @property
    def unnumbered(self) -> bool:
        return bool(self.config and self.config.unnumbered)

    @property
    def subnets(self) -> tuple[InterfaceAddress, ...]:
        """The addresses that make connected routes."""
        return () if self.unnumbered else self.addresses

    @property
    def primary(self) -> InterfaceAddress | None:
        return next(iter(self.addresses), None)


class Interfaces(Mapping[str, Interface]):
    """By Linux device. Watchers are told the device at once after each change."""

    def __init__(self, plane: DataPlane) -> None:
        self._plane = plane
        self._interfaces: dict[str, Interface] = {}
        self._by_vrf: dict[str, dict[str, Interface]] = {}
        self._watchers: list[Callable[[str], None]] = []

    def __getitem__(self, device: str) -> Interface:
        return self._interfaces[device]

    def __iter__(self) -> Iterator[str]:
        return iter(self._interfaces)

    def __len__(self) -> int:
        return len(self._interfaces)

    def watch(self, watcher: Callable[[str], None]) -> None:
        self._watchers.append(watcher)

    def name(self, device: str) -> str:
        """What the operator calls the device."""
        return self[device].name if device in self else device

    def is_up(self, device: str) -> bool:
        return device in self and self[device].up

    def in_vrf(self, vrf: str) -> list[Interface]:
        return list(self._by_vrf.get(vrf, {}).values())

    def addresses(self, vrf: str) -> set[Address]:
        return {each.address for interface in self.in_vrf(vrf) for each in interface.addresses}

    def router_id(self, vrf: str = GLOBAL) -> Address | None:
        """IOS's choice: the highest loopback address, else the highest of any interface."""
        choices = []
        for interface in self.in_vrf(vrf):
            config = interface.config
            # Configured addresses count before the host has them, so the choice is no race.
            addresses = config.addresses if config and config.addresses else interface.addresses
            if addresses and not (config and config.shutdown):
                choices.append((interface.loopback, config is not None, addresses[0].address))
        return max(choices)[-1] if choices else None

    def configure(self, configs: Mapping[str, InterfaceConfig]) -> None:
        for device in [*configs, *(self.keys() - configs.keys())]:
            old = self._find(device)
            new = replace(old, config=configs.get(device))
            moved = bool(old.config and new.config and old.link and old.vrf != new.vrf)
            self._store(replace(new, moving=bool(new.config) and (moved or old.moving)))

    @property
    def moving(self) -> list[str]:
        return [device for device, each in self._interfaces.items() if each.moving]

    def end_move(self, device: str) -> None:
        if old := self.get(device):
            self._store(replace(old, moving=False))

    def annotate(
        self,
        device: str,
        *,
        mpls: bool | None = None,
        autoconfig: bool | None = None,
        awaiting_labels: bool | None = None,
    ) -> None:
        if old := self.get(device):
            self._store(
                replace(
                    old,
                    mpls=old.mpls if mpls is None else mpls,
                    autoconfig=old.autoconfig if autoconfig is None else autoconfig,
                    awaiting_labels=(
                        old.awaiting_labels if awaiting_labels is None else awaiting_labels
                    ),
                )
            )

    def bar_labels(self, device: str, barred: bool) -> None:
        if old := self.get(device):
            self._store(replace(old, labels_barred=barred))

    def link_changed(self, device: str, link: Link | None) -> None:
        self._store(replace(self._find(device), link=link))

    def _find(self, device: str) -> Interface:
        return self._interfaces.get(device) or Interface(device)

    def _store(self, new: Interface) -> None:
        device = new.device
        old = self._find(device)
        if new == old:
            return
        self._by_vrf.get(old.vrf, {}).pop(device, None)
        if new.config or new.link:
            self._interfaces[device] = self._by_vrf.setdefault(new.vrf, {})[device] = new
        else:
            del self._interfaces[device]
        if (spec := _spec(new)) != _spec(old):
            if spec:
                self._plane.set_link(spec)
            else:
                self._plane.release_link(device)
        if new.config and new.up != old.up:
            log.info("%s is %s", new.name, "up" if new.up else "down")
        for watcher in self._watchers:
            watcher(device)


def link_specs(configs: Mapping[str, InterfaceConfig]) -> list[LinkSpec]:
    """What the plane will be asked for, but for what the protocols add."""
    specs = (_spec(Interface(device, config)) for device, config in configs.items())
    return [spec for spec in specs if spec]


def _spec(interface: Interface) -> LinkSpec | None:
    config = interface.config
    if config is None:
        return LinkSpec(interface.device, mpls=True) if interface.mpls and interface.link else None
    return LinkSpec(
        config.device,
        config.vrf,
        config.addresses,
        config.loopback,
        config.shutdown or interface.moving,
        config.mpls.mtu or config.mtu,
        interface.labelled,
        interface.unnumbered
        or bool(config.proxy_arp),  # its neighbour may route to the link, with no gateway
        config.management,
    )
