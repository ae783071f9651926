"""What Scapy builds: a leg's headers, once each."""

from contextlib import closing
from functools import lru_cache

from forwarding.namespace import Namespace
from protocols.mpls.labels import Label

# On import Scapy reads every interface and route: seconds and megabytes on a large router.
with closing(Namespace()) as _empty, _empty.entered():
    from scapy.contrib.mpls import MPLS
    from scapy.layers.l2 import Ether


@lru_cache(maxsize=4096)
def ethernet(destination: bytes, source: bytes, ethertype: int) -> bytes:
    return bytes(Ether(dst=destination.hex(":"), src=source.hex(":"), type=ethertype))


@lru_cache(maxsize=65536)
def bare_stack(labels: tuple[Label, ...]) -> bytes:
    """Entries whose class, bottom bit and TTL are still zero."""
    return b"".join(bytes(MPLS(label=label, cos=0, s=0, ttl=0)) for label in labels)
