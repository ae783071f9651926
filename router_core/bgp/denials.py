"""Counts the routes that a session's UPDATEs were denied for, and logs the neighbour's faults."""

import logging
from collections import Counter

from protocols.bgp import messages
from protocols.bgp.families import Family, Key
from router_core.bgp.keys import format_key
from router_core.timers import now

log = logging.getLogger("bgp")

_QUIET = 60.0  # seconds between two lines about one fault


class Fault(str):
    """A reason that is the neighbour's mistake, and not our choice."""


class Denials:
    def __init__(self, neighbour: str) -> None:
        self.counts: Counter[str] = Counter()  # routes, by reason
        self._neighbour = neighbour
        self._quiet_until: dict[str, float] = {}

    def deny(self, reason: str, family: Family, keys: list[Key], body: bytes) -> None:
        if keys:
            self.counts[reason] += len(keys)
            if isinstance(reason, Fault):
                self._log(f"ignoring routes: {reason}", family, keys, body)

    def discard(self, reason: str, family: Family, keys: list[Key], body: bytes) -> None:
        self._log(f"ignoring an attribute: {reason}", family, keys, body)

    def stray(self) -> None:
        """An UPDATE of a family that we may not even be able to read."""
        reason = "address family not negotiated"
        if reason not in self.counts:
            log.warning("neighbor %s: ignoring routes: %s", self._neighbour, reason)
        self.counts[reason] += 1

    def _log(self, what: str, family: Family, keys: list[Key], body: bytes) -> None:
        """With the routes and the whole message (RFC 7606 6)."""
        if now() >= self._quiet_until.get(what, 0.0):
            self._quiet_until[what] = now() + _QUIET
            routes = ", ".join(format_key(family, key) for key in keys)
            message = messages.frame(messages.UPDATE, body).hex()
            log.warning("neighbor %s: %s: %s, in %s", self._neighbour, what, routes, message)
