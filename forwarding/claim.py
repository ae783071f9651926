"""A device that a plane has taken, and what the ledger notes of it."""

from collections.abc import Iterable
from dataclasses import dataclass

from forwarding.host.ledger import Page
from forwarding.plane import GLOBAL, InterfaceAddress, LinkSpec

# A device's notes in the ledger: its table, the addresses that we gave it, and how it was before.
TABLE, ADDED, WAS_UP, OWN_MTU = "table", "added", "up", "mtu"
LEFT_WITH = "left with"  # the addresses of a customer's link that has been let go


@dataclass(slots=True)
class Claim:
    """A device that we have taken, or that a killed daemon had."""

    ifindex: int
    notes: Page
    spec: LinkSpec | None = None  # as last applied
    vrf: str = GLOBAL  # that this daemon has put it in
    lost: bool = False  # the device has gone, though one with its index may have come since

    def addresses(self, key: str) -> list[InterfaceAddress]:
        return [InterfaceAddress(*each) for each in self.notes.get(key, ())]

    def note_addresses(self, key: str, addresses: Iterable[InterfaceAddress]) -> None:
        self.notes.put(key, [list(each) for each in dict.fromkeys(addresses)])
