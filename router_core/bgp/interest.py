"""The route targets that one neighbour has asked for (RFC 4684)."""

from collections.abc import Callable, Collection

from protocols.bgp.constraint import Membership
from protocols.bgp.families import Key
from router_core.bgp.table import Table
from router_core.timers import Alarm, now

LONGEST_WAIT = 60.0  # for its End-of-RIB (RFC 4684 6)


class Interest:
    """Memberships are never passed on, so each neighbour's have a table to themselves.

    After a graceful restart, the table starts with those of the last session.
    """

    def __init__(self, table: Table, changed: Callable[[], None]) -> None:
        self.table = table
        self.membership = Membership.of(table.best)
        self._changed = changed
        self._patience = Alarm(self.end)
        self._patience.set(now() + LONGEST_WAIT)
        table.watchers.append(self._update)

    @property
    def complete(self) -> bool:
        """It has named all the targets that it starts with, or we have stopped waiting."""
        return not self._patience.pending

    def end(self) -> None:
        self._patience.set(None)
        self.table.flush()
        self._changed()

    def close(self) -> None:
        self._patience.set(None)
        self.table.watchers.remove(self._update)

    def _update(self, keys: Collection[Key]) -> None:
        self.membership = Membership.of(self.table.best)
        self._changed()
