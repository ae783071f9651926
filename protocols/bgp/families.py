"""Address families, and their NLRI (RFC 4760, RFC 4364 4.3.4, RFC 8277).

A route's key is a prefix over all that identifies it: in VPNv4, the RD and then the address.
Its NLRI is that key as it travels, with the label. Both stay bytes from socket to socket.
"""

import re
from collections.abc import Callable, Sequence

from protocols.bgp.errors import BgpError, Error
from protocols.ip import Address, Prefix
from protocols.mpls.labels import Label

Key = bytes
Nlri = bytes

RD_SIZE = 8
_OCTET = tuple(bytes((value,)) for value in range(256))
_UNLABELLED = _OCTET[-24:] + _OCTET[:-24]  # a length, less one label
_WITHDRAWN_LABEL = b"\x80\0\0"  # RFC 8277 2.4


class Stacked(list[Nlri]):
    """NLRI of which some have more labels than one. All count as withdrawn (RFC 8277 2.1)."""


class Family:
    """A family whose NLRI are bare prefixes."""

    labelled = False

    def __init__(self, name: str, afi: int, safi: int, bits: int, rd: bool = False) -> None:
        self.name = name
        self.afi = afi
        self.safi = safi
        self.code = afi.to_bytes(2) + _OCTET[safi]
        self._rd = bytes(RD_SIZE if rd else 0)
        self.rd_span = slice(1, 1 + len(self._rd))  # of a key
        self._next_hop_size = len(self._rd) + 4
        self._lengths = range(8 * len(self._rd), 8 * len(self._rd) + bits + 1)

    def __repr__(self) -> str:
        return self.name

    def split(self, data: bytes) -> tuple[list[Key], list[Nlri]]:
        keys = []
        start, size = 0, len(data)
        while start < size:
            length = data[start]
            end = start + (length + 15 >> 3)
            if end > size or length not in self._lengths:
                raise self._invalid(length)
            keys.append(_clear_spare_bits(data[start:end]) if length & 7 else data[start:end])
            start = end
        return keys, keys

    def split_withdrawn(self, data: bytes) -> list[Key]:
        return self.split(data)[0]

    def withdrawals(self, keys: list[Key]) -> list[Nlri]:
        return keys

    def prefixes(self, keys: Sequence[Key]) -> Sequence[Prefix]:
        """Without the RD."""
        return [vpn_prefix(key) for key in keys] if self._rd else keys

    def decode_next_hop(self, field: bytes) -> Address:
        if len(field) != self._next_hop_size:
            detail = f"a {self.name} next hop of {len(field)} octets"
            raise BgpError(Error.OPTIONAL_ATTRIBUTE_ERROR, detail=detail)
        return int.from_bytes(field[-4:])

    def encode_next_hop(self, address: Address) -> bytes:
        return self._rd + address.to_bytes(4)

    def _invalid(self, length: int) -> BgpError:
        return BgpError(Error.INVALID_NETWORK_FIELD, detail=f"a {self.name} NLRI of {length} bits")


class MembershipFamily(Family):
    def decode_next_hop(self, field: bytes) -> Address:
        """It may be an IPv6 address (RFC 4684 4, RFC 2545 3). Nothing is forwarded to it."""
        return 0 if len(field) in (16, 32) else super().decode_next_hop(field)


class LabelledFamily(Family):
    """We offer no Multiple Labels capability, so an NLRI has one label (RFC 8277 2.2)."""

    labelled = True

    def __init__(self, name: str, afi: int, safi: int, bits: int, rd: bool = False) -> None:
        super().__init__(name, afi, safi, bits, rd)
        # The usual NLRI, with no spare bits, needs no Python to find.
        self._find_usual = self._finder(b"..[%b]" % re.escape(bytes(range(1, 256, 2))))
        self._find_withdrawn = self._finder(b"...")

    def split(self, data: bytes) -> tuple[list[Key], list[Nlri]]:
        nlris = self._find_usual(data)
        if b"".join(nlris) == data:
            keys = []
            for nlri in nlris:  # a comprehension costs a call, and most lists are short
                keys.append(_UNLABELLED[nlri[0]] + nlri[4:])
            return keys, nlris
        return self._split_any(data)

    def split_withdrawn(self, data: bytes) -> list[Key]:
        """What stands in the label's place means nothing (RFC 8277 2.4)."""
        nlris = self._find_withdrawn(data)
        if b"".join(nlris) == data:
            return [_UNLABELLED[nlri[0]] + nlri[4:] for nlri in nlris]
        return self._split_any(data)[0]

    def withdrawals(self, keys: list[Key]) -> list[Nlri]:
        return [_OCTET[key[0] + 24] + _WITHDRAWN_LABEL + key[1:] for key in keys]

    def _finder(self, label: bytes) -> Callable[[bytes], list[bytes]]:
        forms = (b"\\x%02x%b.{%d}" % (n + 24, label, n // 8) for n in self._lengths[::-8])
        return re.compile(b"|".join(forms), re.DOTALL).findall

    def _split_any(self, data: bytes) -> tuple[list[Key], list[Nlri]]:
        keys, nlris = [], []
        start, size = 0, len(data)
        shortest, longest = self._lengths[0], self._lengths[-1]
        stacked = False
        while start < size:
            length = data[start]
            end = start + (length + 15 >> 3)
            nlri = data[start:end]
            if end > size or length < shortest + 24:
                raise self._invalid(length)
            depth = 3
            if length > longest + 24:  # only a length that one label cannot explain means more
                depth, stacked = self._stack_size(nlri), True
            bits = length - 8 * depth
            key = _OCTET[bits] + nlri[depth + 1 :]
            if bits & 7:
                key = _clear_spare_bits(key)
            keys.append(key)
            nlris.append(nlri[:depth] + _OCTET[nlri[depth] | 1] + key[1:])  # with the S bit set
            start = end
        return keys, Stacked(nlris) if stacked else nlris

    def _stack_size(self, nlri: Nlri) -> int:
        """The octets of an RFC 3107 stack, down to the label with the S bit."""
        sizes = range(3, (nlri[0] - self._lengths[0]) // 8 + 1, 3)
        size = next((each for each in sizes if nlri[each] & 1), 0)
        if nlri[0] - 8 * size not in self._lengths:
            raise self._invalid(nlri[0])
        return size


def _clear_spare_bits(prefix: bytes) -> bytes:
    return prefix[:-1] + _OCTET[prefix[-1] & 0xFF00 >> (prefix[0] & 7) & 0xFF]


def with_label(key: Key, label: Label) -> Nlri:
    return _OCTET[key[0] + 24] + (label << 4 | 1).to_bytes(3) + key[1:]


def label_of(nlri: Nlri) -> Label:
    """The top label. The four bits after it mean nothing here, whatever a peer puts in them."""
    return int.from_bytes(nlri[1:4]) >> 4


def vpn_key(rd: bytes, prefix: Prefix) -> Key:
    return _OCTET[prefix[0] + 64] + rd + prefix[1:]


def vpn_rd(key: Key) -> bytes:
    return key[1:9]


def vpn_prefix(key: Key) -> Prefix:
    return _OCTET[key[0] - 64] + key[9:]


IPV4 = Family("ipv4", 1, 1, 32)
LABELLED_IPV4 = LabelledFamily("ipv4-labeled", 1, 4, 32)
VPNV4 = LabelledFamily("vpnv4", 1, 128, 32, rd=True)
RT_CONSTRAINT = MembershipFamily("rtfilter", 1, 132, 96)

FAMILIES = {family.code: family for family in (IPV4, LABELLED_IPV4, VPNV4, RT_CONSTRAINT)}
