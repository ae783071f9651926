"""The router's one label space, which TDP, LDP and BGP draw on."""

import asyncio
import logging
import zlib
from collections import OrderedDict
from collections.abc import Callable, Mapping

from protocols.mpls.labels import FIRST_LABEL, LAST_LABEL, Label
from router_core.timers import Alarm, now

log = logging.getLogger("labels")

HOLD_BACK = 30.0
"""Seconds before a freed label takes another meaning, lest a late packet land in another VPN."""

GRACEFUL_HOLD_BACK = 300.0
"""A neighbour that is restarting may use a label for that much longer (RFC 3478 3.3)."""


class LabelSpace:
    """A meaning is a name for what a label stands for, which stays the same across a restart."""

    def __init__(self) -> None:
        self.range = range(FIRST_LABEL, LAST_LABEL + 1)
        self.hold_back = HOLD_BACK
        self.meanings: dict[Label, str] = {}  # in use or held back, the newest last
        self.changed = asyncio.Event()
        self._next = FIRST_LABEL
        self._freed: OrderedDict[Label, float] = OrderedDict()  # since when
        self._resting: dict[str, Label] = {}  # those, by meaning
        self._forgotten_at: float | None = None  # while the last daemon's labels may be in use
        self._places: dict[str, int] = {}  # meanwhile, where each owner's next label is sought
        self._exhausted = False
        self._watchers: list[Callable[[], None]] = []
        self._alarm = Alarm(self._replenished)

    @property
    def in_use(self) -> int:
        return len(self.meanings) - len(self._freed)

    def watch(self, watcher: Callable[[], None]) -> None:
        """Be told when labels can be had again after `allocate` has returned None."""
        self._watchers.append(watcher)

    def restore(self, meanings: Mapping[Label, str]) -> None:
        """The last daemon's labels rest, as if they had just been freed."""
        self.meanings.update(meanings)
        for label in meanings:
            self.free(label)

    def avoid_forgotten(self) -> None:
        """The last daemon's labels are unknown, and neighbours may still send them.

        It gave them out from the bottom of the range, so the lower half rests. In the upper half,
        each owner's labels run on from a place that its name decides: if the last daemon was in
        the same plight, a label of its has the same owner now.
        """
        log.warning("the last daemon's labels are unknown: using the upper half of the range")
        self._forgotten_at = now()

    def set_range(self, first: Label, last: Label) -> None:
        """Labels already given out stay valid."""
        if self.range != range(first, last + 1):
            self.range = range(first, last + 1)
            self._next = first
            if self._exhausted:
                self._alarm.set(now())

    def allocate(self, meaning: str) -> Label | None:
        """The label that last had this meaning, if it is still resting."""
        label = self._resting.get(meaning)
        if label is not None and label in self.range:
            del self._resting[meaning], self._freed[label]
        elif (label := self._fresh(meaning)) is None:
            self._run_out()
            return None
        self.meanings.pop(label, None)
        self.meanings[label] = meaning
        self.changed.set()
        return label

    def free(self, label: Label) -> None:
        self._freed[label] = now()
        self._resting[self.meanings[label]] = label
        if self._exhausted and not self._alarm.pending:
            self._expect()

    def _fresh(self, meaning: str) -> Label | None:
        if self._forgotten_at is not None:
            if now() < self._forgotten_at + self.hold_back:
                return self._placed(meaning)
            self._forgotten_at = None
            self._places.clear()
        return self._rested() or self._unused()

    def _placed(self, meaning: str) -> Label | None:
        """A VRF owns all of `vpn NAME ...`. Any other meaning is its own owner."""
        upper = self.range[len(self.range) // 2 :]
        if self._exhausted:  # spare each of many callers the search
            return None
        owner = " ".join(meaning.split()[:2]) if meaning.startswith("vpn ") else meaning
        first = self._places.get(owner, zlib.crc32(owner.encode()))
        for place in range(first, first + len(upper)):
            if (label := upper[place % len(upper)]) not in self.meanings:
                self._places[owner] = place + 1
                return label
        return None

    def _rested(self) -> Label | None:
        while (ready := self._next_ready) is not None and ready <= now():
            label, _ = self._freed.popitem(last=False)
            if self._resting.get(meaning := self.meanings.pop(label)) == label:
                del self._resting[meaning]
            if label in self.range and label < self._next:  # else `_unused` comes to it in turn
                return label
        return None

    def _unused(self) -> Label | None:
        while (label := self._next) in self.range:
            self._next += 1
            if label not in self.meanings:
                return label
        return None

    @property
    def _next_ready(self) -> float | None:
        return next(iter(self._freed.values())) + self.hold_back if self._freed else None

    def _run_out(self) -> None:
        if not self._exhausted:
            log.error("no label is free from %d to %d", self.range[0], self.range[-1])
            self._exhausted = True
            self._expect()

    def _expect(self) -> None:
        if self._forgotten_at is None:
            self._alarm.set(self._next_ready)
        else:
            self._alarm.set(self._forgotten_at + self.hold_back)

    def _replenished(self) -> None:
        self._exhausted = False
        for watcher in self._watchers:
            watcher()
