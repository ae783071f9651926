"""A table's key, as the log names it."""

from protocols.bgp.communities import format_rd
from protocols.bgp.families import RT_CONSTRAINT, VPNV4, Family, Key, vpn_prefix, vpn_rd
from protocols.ip import format_prefix


def format_key(family: Family, key: Key) -> str:
    if family is VPNV4:
        return f"{format_rd(vpn_rd(key))}:{format_prefix(vpn_prefix(key))}"
    return f"0x{key[1:].hex()}/{key[0]}" if family is RT_CONSTRAINT else format_prefix(key)
