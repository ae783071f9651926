"""Gathers what the modes of `router bgp` say of each neighbour, with its peer group's lines."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

from forwarding.plane import GLOBAL
from protocols.bgp.families import IPV4, LABELLED_IPV4, RT_CONSTRAINT, VPNV4, Family
from protocols.ip import Address, parse_address
from router_core.config.model.bgp import BgpConfig, Filters, Ipv4Config, NeighborConfig

Lines = Mapping[str, NeighborConfig]
Record = TypeVar("Record", NeighborConfig, Filters)

_SAME_LINE = {
    name: line
    for line in (
        ("local_as", "no_prepend", "replace_as"),
        ("keepalive", "hold_time"),
        ("multihop", "hops"),
        ("allowas_in", "own_as_count"),
        ("most_prefixes", "warn_at", "warning_only", "restart"),
    )
    for name in line
}


class Peering(NamedTuple):
    vrf: str
    address: Address
    session: NeighborConfig
    families: dict[Family, NeighborConfig]


def peerings(bgp: BgpConfig) -> Iterator[Peering]:
    in_vrfs = set()
    for vrf, ipv4 in bgp.ipv4.items():
        for peer in _addresses([ipv4.neighbors]) if vrf else ():
            # IOS 12.0 declared a CE under `router bgp`, and only activated it in the VRF.
            own = _gather(peer, [ipv4.neighbors], bgp.neighbors)
            session = own if own.remote_as else _gather(peer, [ipv4.neighbors, bgp.neighbors])
            in_vrfs.add(peer)
            yield Peering(vrf, parse_address(peer), session, _ipv4(own, True))
    unicast = bgp.ipv4.get(GLOBAL, Ipv4Config()).neighbors
    modes = [unicast, bgp.neighbors, bgp.vpnv4.neighbors, bgp.rtfilter.neighbors]
    for peer in _addresses(modes):
        session = _gather(peer, modes)
        families = _ipv4(_gather(peer, modes[:2], group=session.group), bgp.default_ipv4)
        for family, lines in ((VPNV4, modes[2]), (RT_CONSTRAINT, modes[3])):
            if (settings := _gather(peer, [lines], group=session.group)).activate:
                families[family] = replace(settings, send_extended=True)
        if families or peer not in in_vrfs:
            yield Peering(GLOBAL, parse_address(peer), session, families)


def is_address(peer: str) -> bool:
    return peer.replace(".", "").isdecimal()


def _addresses(modes: Sequence[Lines]) -> list[str]:
    return list(dict.fromkeys(peer for lines in modes for peer in lines if is_address(peer)))


def _ipv4(settings: NeighborConfig, by_default: bool) -> dict[Family, NeighborConfig]:
    if not (by_default if settings.activate is None else settings.activate):
        return {}
    return dict.fromkeys((IPV4, LABELLED_IPV4) if settings.send_label else (IPV4,), settings)


def _gather(
    peer: str, modes: Sequence[Lines], groups: Lines | None = None, group: str = ""
) -> NeighborConfig:
    """Each setting from the first mode that has it; the neighbour's own before its group's."""
    found = [lines[peer] for lines in modes if peer in lines]
    group = next((each.group for each in found if each.group), group)
    found += [lines[group] for lines in (*modes, groups or {}) if group in lines]
    filters = {
        way: merged
        for way in ("in", "out")
        if (merged := _merge([x.filters[way] for x in found if way in x.filters], Filters(way)))
        != Filters(way)
    }
    return replace(_merge(found, NeighborConfig()), filters=filters)


def _merge(records: Sequence[Record], unset: Record) -> Record:
    """Each line whole, from the first record that has it or overrides it."""
    names = [each.name for each in fields(unset) if each.name not in ("overrides", "filters")]
    merged: dict[str, Any] = {}
    for record in records:
        said = [name for name in names if getattr(record, name) != getattr(unset, name)]
        said += [field for field, _ in record.overrides]
        for name in said:
            for option in _SAME_LINE.get(name, (name,)):
                merged.setdefault(option, getattr(record, option))
    return replace(unset, **merged)


def without_idle_overrides(bgp: BgpConfig) -> BgpConfig:
    """Only the member of a group has anything to override."""
    shared = [bgp.neighbors, bgp.vpnv4.neighbors, bgp.rtfilter.neighbors]
    shared.append(bgp.ipv4.get(GLOBAL, Ipv4Config()).neighbors)
    members = {peer for lines in shared for peer, each in lines.items() if each.group}

    def tidy(lines: Lines, in_vrf: bool = False) -> Lines:
        kept = {}
        for peer, each in lines.items():
            ways = {way: replace(x, overrides=frozenset()) for way, x in each.filters.items()}
            filters = MappingProxyType({w: x for w, x in ways.items() if x != Filters(w)})
            bare = replace(each, overrides=frozenset(), filters=filters)
            known = bare != NeighborConfig(peer)
            if each.group or (peer in members and (known or not in_vrf)):
                kept[peer] = each
            elif known:
                kept[peer] = bare
        return MappingProxyType(kept)

    ipv4 = {
        vrf: replace(each, neighbors=tidy(each.neighbors, bool(vrf)))
        for vrf, each in bgp.ipv4.items()
    }
    return replace(
        bgp,
        neighbors=tidy(bgp.neighbors),
        ipv4=MappingProxyType(ipv4),
        vpnv4=replace(bgp.vpnv4, neighbors=tidy(bgp.vpnv4.neighbors)),
    )
