"""Tells a hung forwarder from a slow one, by what the kernel says it does while it is silent."""

import os
from pathlib import Path
from typing import NamedTuple

CHECK_INTERVAL = 1.0

# Checks are counted, not seconds, so that a pause of the daemon or the machine counts as one.
_ASLEEP = 4  # it speaks each second, and waits for nothing else
_WAITING = 60  # for a disk or a kernel lock, or for anything while it starts
_SPINNING = 4.0  # seconds of processor time
_STARTING = 300.0
_STARTS = 3  # so a machine where the start took long may spin that many times as long


class Sample(NamedTuple):
    state: str  # as in ps(1); empty if /proc does not show it
    busy: float  # seconds of processor time so far


def sample(pid: int) -> Sample:
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return Sample("", 0)
    if int(fields[1]) != os.getpid():  # this /proc is another PID namespace's
        return Sample("", 0)
    return Sample(fields[0].decode(), sum(map(int, fields[11:13])) / os.sysconf("SC_CLK_TCK"))


class Watchdog:
    """One that is only waiting for a processor is never hung."""

    def __init__(self) -> None:
        self._started = False
        self._allowance = _STARTING
        self._heard = False
        self._busy_when_heard = 0.0
        self._idle = 0

    def started(self, now: Sample) -> None:
        self._started = self._heard = True
        self._allowance = max(_SPINNING, _STARTS * now.busy)

    def heard(self) -> None:
        self._heard = True

    def check(self, now: Sample) -> str | None:
        """What is wrong with it, if it is hung."""
        if self._heard:
            self._heard, self._busy_when_heard, self._idle = False, now.busy, 0
            return None
        if now.busy - self._busy_when_heard > self._allowance:
            return "is busy and does not answer"
        if now.state == "R":
            return None
        stopped = now.state in ("T", "t")
        # Each kind of idleness uses up the same patience, at its own rate.
        self._idle += _WAITING // _ASLEEP if stopped or (now.state == "S" and self._started) else 1
        if self._idle < _WAITING:
            return None
        return "has been stopped" if stopped else "does not answer"
