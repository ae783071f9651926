"""Turns changes to a table into UPDATEs, once for all neighbours that share an exporter."""

import logging
from collections import defaultdict
from collections.abc import Collection
from functools import lru_cache
from typing import Protocol

from protocols.bgp import update
from protocols.bgp.attributes import Attributes
from protocols.bgp.families import VPNV4, Family, Key, Nlri, with_label
from protocols.ip import Address, format_address, make_prefix
from protocols.mpls.labels import IMPLICIT_NULL
from router_core.bgp.exporter import SELF, Exporter
from router_core.bgp.path import EXPORTED, NEIGHBOUR, Path, Source, bound_label
from router_core.bgp.table import Change
from router_core.policy.engine import gather

log = logging.getLogger("bgp")


class Outlet(Protocol):
    local_address: Address
    congested: bool

    def send_updates(self, data: bytes, count: int) -> None: ...


class Batch:
    """`past` are the exporters under which the old routes may have been sent."""

    def __init__(
        self, exporter: Exporter, changes: list[Change], past: Collection[Exporter]
    ) -> None:
        self._exporter = exporter
        # All by source, since no neighbour is told of its own routes.
        self._announced: dict[Source, list[tuple[Attributes, list[Key], list[Nlri]]]]
        self._announced = defaultdict(list)
        self._withdrawn: dict[Source, list[Key]] = defaultdict(list)
        self._retracted: dict[Source, list[Key]] = defaultdict(list)  # from the source itself
        self._encoded: dict[tuple[Source, Address], tuple[bytes, int]] = {}
        self._names_us: set[Source] = set()
        if len(past) == 1 and exporter.policy is None:
            permits, rewrite = exporter.permits, exporter.rewrite
            for old, new, keys, nlris in changes:
                attributes = rewrite(new, new.attributes) if new and permits(new) else None
                self._add(old if old and permits(old) else None, new, attributes, keys, nlris)
        else:
            for change in changes:
                self._add_key_by_key(change, past)

    def send(self, outlet: Outlet, neighbour: Source) -> None:
        for source in {**self._withdrawn, **self._announced}:
            if source is not neighbour:
                address = outlet.local_address if source in self._names_us else SELF
                if (source, address) not in self._encoded:
                    self._encoded[source, address] = _joined(self._encode(source, address))
                outlet.send_updates(*self._encoded[source, address])
        if keys := self._retracted.get(neighbour):
            outlet.send_updates(*_joined(update.withdraw(self._exporter.family, keys)))

    def _add_key_by_key(self, change: Change, past: Collection[Exporter]) -> None:
        old, new, keys, nlris = change
        rows = zip(*(each.export_all(old, keys) for each in past), strict=True) if old else None
        heard = [old if any(row) else None for row in rows] if rows else [None] * len(keys)
        for told, (some, their_nlris) in gather(heard, keys, nlris):
            outcomes = self._exporter.export_all(new, some) if new else [None] * len(some)
            for attributes, columns in gather(outcomes, some, their_nlris):
                self._add(told, new, attributes, *columns)

    def _add(
        self,
        told: Path | None,
        new: Path | None,
        attributes: Attributes | None,
        keys: list[Key],
        nlris: list[Nlri],
    ) -> None:
        if new and attributes:
            family, next_hop = self._exporter.family, attributes.next_hop
            if next_hop == SELF:
                self._names_us.add(new.source)
            if not family.labelled:
                nlris = keys
            elif next_hop == SELF or next_hop in self._exporter.own_next_hops:
                nlris = self._our_labels(new, keys, nlris)
            elif family is not VPNV4:
                beyond = _beyond(new, next_hop, keys, nlris)
                nlris = _their_labels(new, keys, nlris)
                if beyond:
                    self._add(told, new, attributes._replace(next_hop=SELF), beyond, beyond)
                    ours = set(beyond)
                    nlris = [nlri for key, nlri in zip(keys, nlris, strict=True) if key not in ours]
                    keys = [key for key in keys if key not in ours]
            self._announced[new.source].append((attributes, keys, nlris))
            if told and told.source is not new.source:
                self._retracted[new.source] += keys
        elif told:
            self._withdrawn[told.source] += keys

    def _our_labels(self, path: Path, keys: list[Key], nlris: list[Nlri]) -> list[Nlri]:
        """A label means something only to the next hop that bound it."""
        if path.source.provenance is EXPORTED:  # it has ours already
            return nlris
        assert self._exporter.swaps
        return self._exporter.swaps.nlris(keys) or []

    def _encode(self, source: Source, address: Address) -> list[bytes]:
        family, four_octet = self._exporter.family, self._exporter.four_octet
        messages = update.withdraw(family, self._withdrawn.get(source, []))
        for attributes, keys, nlris in self._announced.get(source, ()):
            if attributes.next_hop == SELF:
                attributes = attributes._replace(next_hop=address)
            announcements = update.announce(family, attributes, nlris, four_octet)
            messages += announcements or self._salvage(source, attributes, keys, nlris)
        return messages

    def _salvage(
        self, source: Source, attributes: Attributes, keys: list[Key], nlris: list[Nlri]
    ) -> list[bytes]:
        """Send those that fit. A route that cannot be sent must not leave an older one standing."""
        family, four_octet = self._exporter.family, self._exporter.four_octet
        if not nlris:  # the labels have run out
            return update.withdraw(family, keys)
        messages = []
        for _, (some, alike) in gather(map(len, nlris), keys, nlris):
            if not (announcements := update.announce(family, attributes, alike, four_octet)):
                _note_too_long(family, source.address)
            messages += announcements or update.withdraw(family, some)
        return messages


def _their_labels(path: Path, keys: list[Key], nlris: list[Nlri]) -> list[Nlri]:
    """A label from another table, such as a VPN route's, means nothing to this one's neighbours."""
    heard = path.source.provenance is NEIGHBOUR
    return [
        nlri if heard and bound_label(key, nlri) is not None else with_label(key, IMPLICIT_NULL)
        for key, nlri in zip(keys, nlris, strict=True)
    ]


def _beyond(path: Path, next_hop: Address, keys: list[Key], nlris: list[Nlri]) -> list[Key]:
    """The hosts with no label that lie beyond their next hop. Any might be a PE.

    Implicit null would say that the next hop is that PE, so we stand in with a label of our own.
    """
    heard, itself = path.source.provenance is NEIGHBOUR, make_prefix(next_hop, 32)
    hosts = ((key, nlri) for key, nlri in zip(keys, nlris, strict=True) if key[0] == 32)
    return [
        k for k, nlri in hosts if k != itself and not (heard and bound_label(k, nlri) is not None)
    ]


@lru_cache(1024)  # once for each source
def _note_too_long(family: Family, source: Address) -> None:
    whose = f"neighbor {format_address(source)}" if source else "this router"
    log.warning("%s routes from %s are not sent: their attributes fill an UPDATE", family, whose)


def _joined(messages: list[bytes]) -> tuple[bytes, int]:
    return b"".join(messages), len(messages)
