"""`bgp asnotation dot`: AS numbers beyond 65535 are written in two halves (RFC 5396)."""

import re

_LARGE = re.compile(r"\d{5,}")


def with_dots(plain: str) -> str:
    """From the text of an AS number or an AS path."""
    return _LARGE.sub(_dotted, plain)


def _dotted(match: re.Match[str]) -> str:
    high, low = divmod(int(match[0]), 0x10000)
    return f"{high}.{low}" if high else match[0]
