"""The last resort against a routing loop that nobody foresaw: a limit on each key's changes.

It holds back announcements before they enter the table, so all who read the table agree, and a
withdrawal is never late. No loop can turn on withdrawals alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from protocols.bgp.families import Key
from router_core.bgp.path import BgpRoute, Source
from router_core.timers import Alarm, now

BURST = 20  # changes that pass at any speed
INTERVAL = 0.1  # seconds for each one after those

_ALLOWED = BURST * INTERVAL
_WARM = 3 * INTERVAL


@dataclass(slots=True)
class Hold:
    """What waits for a key's next turn."""

    until: float
    routes: dict[Source, BgpRoute] = field(default_factory=dict)  # the latest of each
    newcomers: set[Source] = field(default_factory=set)  # with no route in the table yet
    undecided: bool = False  # a next hop has changed

    def add(self, route: BgpRoute, new: bool) -> None:
        source = route[0].source
        self.routes[source] = route
        if new:
            self.newcomers.add(source)
            source.routes += 1

    def drop(self, source: Source) -> None:
        self.routes.pop(source, None)
        if source in self.newcomers:
            self.newcomers.remove(source)
            source.routes -= 1


class Brake:
    """A leaky bucket for each key that it has noticed."""

    def __init__(self, admit: Callable[[Key, Hold], None]) -> None:
        self.holds: dict[Key, Hold] = {}
        self._admit = admit
        self._empty_at: dict[Key, float] = {}
        self._reported: set[Key] = set()
        self._tidy_at = 0.0
        self._alarm = Alarm(self._release_due)

    @property
    def holding(self) -> bool:
        return any(hold.routes or hold.undecided for hold in self.holds.values())

    def count(self, changed: dict[Key, BgpRoute | None]) -> list[Key]:
        """Note one flush's keys. Returns those that are slowed for the first time in this burst.

        A load must not pay by the route, so the first and last keys are a sample, and the
        others are counted only beside one that is warm.
        """
        time, empty_at = now(), self._empty_at
        if time >= self._tidy_at:
            self._tidy_at = time + _WARM
            empty_at = self._empty_at = {k: at for k, at in empty_at.items() if at > time}
            self._reported = {key for key in self._reported if key in empty_at}
        known = changed.keys() & empty_at.keys()
        warm = known and any(empty_at[key] > time + _WARM for key in known)
        slowed = []
        for key in changed if warm else {*known, next(iter(changed)), next(reversed(changed))}:
            level = max(empty_at.get(key, time) - time, 0) + INTERVAL
            empty_at[key] = time + min(level, _ALLOWED + 2 * INTERVAL)
            if level > _ALLOWED:
                until = empty_at[key] - _ALLOWED
                self.holds.setdefault(key, Hold(until))
                if not self._alarm.pending:
                    self._alarm.set(until)
                if key not in self._reported:
                    self._reported.add(key)
                    slowed.append(key)
        return slowed

    def release(self, source: Source | None = None) -> None:
        """Let in at once all that is held, or the keys at which this source waits."""
        for key in [k for k, hold in self.holds.items() if not source or source in hold.routes]:
            self._admit(key, self.holds.pop(key))

    def _release_due(self) -> None:
        time = now()
        for key in [key for key, hold in self.holds.items() if hold.until <= time]:
            self._admit(key, self.holds.pop(key))
        if self.holds:  # not for each key alone: every ring walks them all
            self._alarm.set(time + INTERVAL / 4)
