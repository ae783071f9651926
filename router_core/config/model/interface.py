from dataclasses import dataclass, field

from forwarding.plane import GLOBAL, InterfaceAddress
from router_core.config.model.mpls import InterfaceMpls
from router_core.config.model.ospf import InterfaceOspf
from router_core.config.model.rip import InterfaceRip
from router_core.config.model.wan import InterfaceAtm, InterfacePpp, Wire
from router_core.config.names import LINUX_BANDWIDTH, interface_type, port_device


@dataclass(frozen=True, slots=True)
class InterfaceBfd:
    interval: int = 300  # milliseconds
    min_rx: int = 300
    multiplier: int = 3


@dataclass(frozen=True, slots=True)
class InterfaceConfig:
    device: str
    name: str = ""  # as IOS prints it
    tag_switching: bool = False  # the type of an ATM subinterface
    multipoint: bool = False
    vlan: int | None = None
    native: bool = False  # its VLAN's frames bear no tag
    frame_relay: bool = False  # filled in for a subinterface
    proxy_arp: bool | None = None  # filled in: as on IOS, unless it has a Linux name
    description: str = ""
    vrf: str = GLOBAL
    address: InterfaceAddress | None = None
    secondaries: frozenset[InterfaceAddress] = frozenset()
    unnumbered: str = ""  # the device whose address it uses
    borrowed: InterfaceAddress | None = None  # that address; filled in
    shutdown: bool = False
    management: bool = False
    bgp_forwarding: bool = False
    mtu: int | None = None
    bandwidth: int = 0  # kbit/s; filled in by the interface's type
    wire: Wire = field(default_factory=Wire)
    atm: InterfaceAtm = field(default_factory=InterfaceAtm)
    ppp: InterfacePpp = field(default_factory=InterfacePpp)
    bfd: InterfaceBfd = field(default_factory=InterfaceBfd)
    mpls: InterfaceMpls = field(default_factory=InterfaceMpls)
    ospf: InterfaceOspf = field(default_factory=InterfaceOspf)
    rip: InterfaceRip = field(default_factory=InterfaceRip)

    def __post_init__(self) -> None:
        if not self.name:
            object.__setattr__(self, "name", self.device)
        if self.proxy_arp is None:
            object.__setattr__(self, "proxy_arp", self.name != self.device and not self.loopback)
        if not self.bandwidth:
            kind = interface_type(self.name)
            object.__setattr__(self, "bandwidth", kind.bandwidth if kind else LINUX_BANDWIDTH)

    @property
    def addresses(self) -> tuple[InterfaceAddress, ...]:
        """The primary one first."""
        if self.borrowed:
            return (self.borrowed,)
        return (self.address, *sorted(self.secondaries)) if self.address else ()

    @property
    def loopback(self) -> bool:
        """Whether it is an IOS loopback, which the router creates."""
        return self.name != self.device and self.name.startswith("Loopback")

    @property
    def is_atm(self) -> bool:
        return self.name != self.device and self.name.startswith("ATM")

    @property
    def frame_relay_cloud(self) -> bool:
        """Whether it may have several neighbours."""
        return self.frame_relay and (self.multipoint or self.port == self.device)

    @property
    def far_end(self) -> int:
        """On a serial link that an Ethernet stands in for, the one other address; else 0."""
        serial = self.name.startswith(("Serial", "POS", "Hssi")) and not self.ppp.enabled
        if not serial or not self.address or self.address.length not in (30, 31):
            return 0
        return self.address.address ^ (3 if self.address.length == 30 else 1)

    @property
    def port(self) -> str:
        return port_device(self.device)

    @property
    def cell_mode(self) -> bool:
        """Whether its labels are VCs."""
        return self.is_atm and not self.atm.pvc and (self.tag_switching or bool(self.mpls.spelling))
