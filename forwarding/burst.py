"""One warning for many events of a kind."""

import time

_QUIET, _LONGEST = 1.0, 60.0


class Burst:
    """Ends after a quiet second. One that goes on is worth a warning each minute."""

    def __init__(self) -> None:
        self._first = self._last = float("-inf")

    def begins(self) -> bool:
        """Count an event, and say whether it is the first of a burst."""
        now = time.monotonic()
        fresh = now - self._last > _QUIET or now - self._first > _LONGEST
        self._first, self._last = now if fresh else self._first, now
        return fresh
