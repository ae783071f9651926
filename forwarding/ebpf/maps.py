"""The program's tables, in the layouts of switch.c."""

import contextlib
import os
import struct
from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from forwarding.audit import differences
from forwarding.ebpf.cutting import SuperPackets
from forwarding.ebpf.loader import Loaded
from forwarding.forwarder import balance
from forwarding.forwarder.messages import Action, Exit, PortSettings
from forwarding.plane import Rules, Traffic
from protocols.ip import Address, Prefix, format_address, make_prefix
from protocols.mpls.labels import Label

UNUSUAL: Action = 0
"""Leave the packet to the kernel or the forwarder."""

_MOST_LEGS, _MOST_LABELS = 16, 4
_NUMBER = struct.Struct("=I")
_ACTION = struct.Struct("=q")
_PORT = struct.Struct("=II6s?B")
_NEXT_HOP = struct.Struct("=II")
_LEG = struct.Struct(f"=I4sI{4 * _MOST_LABELS}s")
_ROUTE_KEY = struct.Struct("=II4s")
_TABLE_BITS = 32
_NEIGHBOUR_KEY = struct.Struct("=I4s")
_MAC_SIZE = 6


class Maps:
    """A port, next hop or neighbour that finds its map full is served by the forwarder."""

    def __init__(self, loaded: Loaded) -> None:
        self.programs = loaded.programs
        self._maps = loaded.maps

    def close(self) -> None:
        for program in self.programs.values():
            os.close(program)
        for each in self._maps.values():
            each.close()

    def probe(self) -> None:
        """Raises OSError before Linux 5.13, which cannot write routes in batches."""
        self._maps["routes"].put_many([bytes(_ROUTE_KEY.size)], _ACTION.pack(UNUSUAL))

    def set_rules(self, rules: Rules) -> None:
        self._maps["rules"].put(_NUMBER.pack(0), _rules(rules))

    def set_port(self, port: PortSettings, super_packets: SuperPackets) -> None:
        self._put("ports", _NUMBER.pack(port.ifindex), _port(port, super_packets))

    def remove_port(self, ifindex: int) -> None:
        self._maps["ports"].delete(_NUMBER.pack(ifindex))

    def set_next_hop(self, number: int, exits: Sequence[Exit]) -> None:
        """One write, which moves every route and label that shares it."""
        if value := _next_hop(exits):
            self._put("next_hops", _NUMBER.pack(number), value)
        else:
            self._maps["next_hops"].delete(_NUMBER.pack(number))

    def set_routes(self, table: int, actions: Mapping[Prefix, Action | None]) -> dict[Prefix, str]:
        """Returns why the kernel refused any."""
        routes, pack = self._maps["routes"], _ROUTE_KEY.pack
        keys: dict[bytes, Prefix] = {}
        values = array("q")
        for prefix, action in actions.items():
            key = pack(_TABLE_BITS + prefix[0], table, prefix[1:])
            if action is None:
                routes.delete(key)
            else:
                keys[key] = prefix
                values.append(action)
        try:
            routes.put_many(list(keys), values.tobytes())
        except OSError:  # it stopped at the first that failed
            errors = {
                prefix: self._put("routes", key, _ACTION.pack(value))
                for (key, prefix), value in zip(keys.items(), values, strict=True)
            }
            return {prefix: f"the BPF route map: {why}" for prefix, why in errors.items() if why}
        return {}

    def set_labels(self, actions: Mapping[Label, Action | None]) -> None:
        values = array("q", [action or UNUSUAL for action in actions.values()])
        self._maps["labels"].put_many(list(map(_NUMBER.pack, actions)), values.tobytes())
        for label, action in actions.items():
            if action is None:
                self._maps["traffic"].delete(_NUMBER.pack(label))

    def set_neighbour(self, ifindex: int, address: Address, mac: bytes | None) -> None:
        key = _NEIGHBOUR_KEY.pack(ifindex, address.to_bytes(4))
        if mac:
            self._put("neighbours", key, mac)
        else:
            self._maps["neighbours"].delete(key)

    def neighbour_was_used(self, ifindex: int, address: Address) -> bool:
        """Since the last call."""
        key = _NEIGHBOUR_KEY.pack(ifindex, address.to_bytes(4))
        value = self._maps["neighbours"].get(key)
        if not value or not any(value[_MAC_SIZE:]):
            return False
        self._put("neighbours", key, value[:_MAC_SIZE])
        return True

    def labels(self) -> dict[Label, Action]:
        return {
            label: action
            for keys, values in self._maps["labels"].read()
            if values.count(0) < len(values)
            for label, action in zip(array("I", keys), array("q", values), strict=True)
            if action
        }

    def routes(self) -> dict[int, dict[Prefix, Action]]:
        """By table."""
        tables: dict[int, dict[Prefix, Action]] = defaultdict(dict)
        for keys, values in self._maps["routes"].read():
            rows = zip(_ROUTE_KEY.iter_unpack(keys), array("q", values), strict=True)
            for (length, table, address), action in rows:
                # A key too short to hold its table would match in several.
                home = tables[table if length >= _TABLE_BITS else -1]
                home[make_prefix(int.from_bytes(address), max(length - _TABLE_BITS, 0))] = action
        return tables

    def audit_rules(self, rules: Rules) -> Iterator[str]:
        if self._maps["rules"].get(_NUMBER.pack(0)) != _rules(rules):
            yield "the BPF program has the wrong rules"

    def audit_ports(self, ports: Mapping[PortSettings, SuperPackets]) -> Iterator[str]:
        wanted = {port.ifindex: _port(port, each) for port, each in ports.items()}
        return differences("the BPF port map", wanted, self._numbered("ports"))

    def audit_next_hops(self, next_hops: Mapping[int, Sequence[Exit]]) -> Iterator[str]:
        wanted = {number: value for number, e in next_hops.items() if (value := _next_hop(e))}
        return differences("the BPF next-hop map", wanted, self._numbered("next_hops"))

    def audit_neighbours(self, macs: Mapping[tuple[int, Address], bytes]) -> Iterator[str]:
        def name(ifindex: int, address: Address) -> str:
            return f"{format_address(address)} on device {ifindex}"

        held = {}
        for key, value in self._maps["neighbours"].items():
            ifindex, address = _NEIGHBOUR_KEY.unpack(key)
            held[name(ifindex, int.from_bytes(address))] = value[:_MAC_SIZE]
        wanted = {name(*key): mac for key, mac in macs.items()}
        return differences("the BPF neighbor map", wanted, held)

    def traffic(self) -> Iterator[dict[Label, Traffic]]:
        """In parts, between which the caller can yield."""
        for keys, values in self._maps["traffic"].read():
            counts = map(Traffic._make, struct.iter_unpack("=QQ", values))
            yield dict(zip(array("I", keys), counts, strict=True))

    def failures(self) -> int:
        """Packets lost because the kernel would not rewrite them."""
        return array("Q", self._maps["failures"].get(_NUMBER.pack(0)) or bytes(8))[0]

    def _numbered(self, name: str) -> dict[int, bytes]:
        return {_NUMBER.unpack(key)[0]: value for key, value in self._maps[name].items()}

    def _put(self, name: str, key: bytes, value: bytes) -> str | None:
        """Returns why it could not. Better no entry than an old one, so that goes in any case."""
        for _ in range(2):  # a full map may refuse even a replacement
            try:
                self._maps[name].put(key, value)
            except OSError as error:
                reason = error.strerror
                with contextlib.suppress(OSError):
                    self._maps[name].delete(key)
            else:
                return None
        return reason


def _rules(rules: Rules) -> bytes:
    return array("I", (not rules.propagate_ttl, rules.largest_initial)).tobytes()


def _port(port: PortSettings, super_packets: SuperPackets) -> bytes:
    return _PORT.pack(port.table, port.mtu, port.mac, port.mpls, super_packets)


def _next_hop(exits: Sequence[Exit]) -> bytes | None:
    """None for one that is left to the forwarder."""
    if not 0 < len(exits) <= _MOST_LEGS or any(len(e[2]) > _MOST_LABELS for e in exits):
        return None
    legs = b"".join(
        _LEG.pack(ifindex, gateway.to_bytes(4), len(labels), array("I", labels).tobytes())
        for ifindex, gateway, labels in exits
    )
    head = _NEXT_HOP.pack(len(exits), balance.seed(exits))
    return head + legs.ljust(_MOST_LEGS * _LEG.size, b"\0")
