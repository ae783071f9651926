"""The states of a neighbour and of a feed, and every way from one to another.

An event that a table does not list for a state leaves it as it is.
"""

from enum import Enum, auto


class Phase(Enum):
    """Of a neighbour. RFC 4271's states are those of its connections, within TRYING and UP."""

    HELD = auto()  # new, reset or hindered: it will try at once when nothing stands in the way
    TRYING = auto()  # it dials and listens, backing off after each failure
    UP = auto()
    SWEEPING = auto()  # the last session's routes are being removed; then it backs off
    CLEARING = auto()  # the same, but then it is held
    CLOSED = auto()  # for good

    def after(self, event: "PhaseEvent") -> "Phase":
        return Phase.CLOSED if event is PhaseEvent.CLOSE else _PHASES.get((self, event), self)


class PhaseEvent(Enum):
    HOLD = auto()
    START = auto()
    ESTABLISH = auto()
    LOSE = auto()
    SWEPT = auto()
    CLOSE = auto()


_PHASES = {
    (Phase.HELD, PhaseEvent.START): Phase.TRYING,
    (Phase.HELD, PhaseEvent.ESTABLISH): Phase.UP,
    (Phase.TRYING, PhaseEvent.HOLD): Phase.HELD,
    (Phase.TRYING, PhaseEvent.ESTABLISH): Phase.UP,
    (Phase.UP, PhaseEvent.LOSE): Phase.SWEEPING,
    (Phase.SWEEPING, PhaseEvent.HOLD): Phase.CLEARING,
    (Phase.SWEEPING, PhaseEvent.SWEPT): Phase.TRYING,
    (Phase.CLEARING, PhaseEvent.SWEPT): Phase.HELD,
}


class Pace(Enum):
    """Of a feed."""

    PAUSED = auto()  # after our restart, until our tables are whole again
    OPENING = auto()  # it catches up alone, and owes its End-of-RIB
    OPENED = auto()  # in step, but its End-of-RIB waits until we know what the neighbour wants
    IN_STEP = auto()  # it is sent each change with the others
    BEHIND = auto()  # it catches up alone

    def after(self, event: "PaceEvent") -> "Pace":
        return _PACES.get((self, event), self)


class PaceEvent(Enum):
    RELEASE = auto()
    FALL_BEHIND = auto()
    CATCH_UP = auto()
    END_OF_RIB = auto()


_PACES = {
    (Pace.PAUSED, PaceEvent.RELEASE): Pace.OPENING,
    (Pace.OPENING, PaceEvent.CATCH_UP): Pace.OPENED,
    (Pace.OPENED, PaceEvent.FALL_BEHIND): Pace.OPENING,
    (Pace.OPENED, PaceEvent.END_OF_RIB): Pace.IN_STEP,
    (Pace.IN_STEP, PaceEvent.FALL_BEHIND): Pace.BEHIND,
    (Pace.BEHIND, PaceEvent.CATCH_UP): Pace.IN_STEP,
}
