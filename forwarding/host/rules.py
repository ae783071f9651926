"""Keeps our policy rules ahead of other programs', however those come and go.

    0    lookup l3mdev       with VRF devices: a VRF's packets ask its table first
    998  iif DEV blackhole   a wall for each link that is not in the global table
    999  lookup local        with VRFs: at 0 it would let customers reach the host's addresses

Linux puts a rule with no priority just behind the first, so that one stays at 0 and the rest move.
"""

import errno
import json
import logging
import socket
from collections.abc import Collection, Iterator

from forwarding.host.ledger import Page
from forwarding.netlink import rules
from forwarding.netlink.channel import Netlink
from forwarding.netlink.rules import BLACKHOLE, KERNEL, LOCAL_TABLE, NOTHING, Rule
from forwarding.netlink.wire import PROTOCOL

log = logging.getLogger("dataplane")

_VRFS_FIRST = Rule(by_vrf=1)
_LINUX_VRFS = Rule(1000, by_vrf=1)  # it comes with a namespace's first VRF device
_LINUX_LOCAL = Rule(table=LOCAL_TABLE)
_NO_RULES = (errno.EAFNOSUPPORT, errno.EOPNOTSUPP)  # a kernel without policy routing, or IPv6


class PolicyRules:
    """Those of one address family."""

    def __init__(self, netlink: Netlink, notes: Page, family: int) -> None:
        self._netlink = netlink
        self._notes = notes
        self._family = family
        self._name = "IPv4" if family == socket.AF_INET else "IPv6"
        self._moved_local = f"{self._name} local rule"
        self._ours: set[Rule] = set()
        self._last: Collection[Rule] = ()
        self._local_priority = 0
        self.obstacle: Rule | None = None
        """Another program's rule at priority 0, which a VRF's packets would meet first."""
        held = self._read()
        self._supported = bool(held)
        # A killed daemon's stay for now. The first release had only `local`, under its own mark.
        self._walls = {each.arriving_on for each in held if _is_wall(each)}
        self._vrfs_first = _VRFS_FIRST in held or any(map(_is_old_local, held))
        if any(map(_is_old_local, held)):
            self._notes.put(self._moved_local, True)
        self._walls_first = self._vrfs_first or self._moved_local in self._notes
        self._last = {x for x in held if x.priority > _LINUX_VRFS.priority and self._is_ours(x)}
        self._apply()

    @property
    def walled(self) -> list[str]:
        return [name for name in self._walls if name]

    def wall(self, device: str, wanted: bool) -> None:
        """The device need not exist."""
        if wanted != (device in self._walls) and self._supported:
            (self._walls.add if wanted else self._walls.remove)(device)
            (self._add if wanted else self._delete)(self._wall(device))

    def put_walls_first(self) -> None:
        """Ahead of the host's own addresses too."""
        if not self._walls_first:
            self._walls_first = True
            self._apply()

    def put_vrfs_first(self) -> None:
        if not self._vrfs_first:
            self._vrfs_first = self._walls_first = True
            self._apply()

    def put_last(self, wanted: Collection[Rule]) -> None:
        """Rules with fixed priorities, which are meant to follow other programs'."""
        if wanted != self._last:
            self._last = wanted
            self._apply()

    def mend(self) -> None:
        for fault in self.faults():
            if not self.obstacle:
                log.warning("mending: %s", fault)
                break
        self._apply()

    def faults(self) -> Iterator[str]:
        held = self._read()
        for rule in sorted(self._ours.difference(held), key=str):
            yield f"the {self._name} rule `{rule}` is missing"
        for rule in held:
            if rule not in self._ours and self._is_ours(rule):
                yield f"the {self._name} rule `{rule}` is a stray"
        if self._wanted(held) != self._ours or self._obstacle(held):
            yield f"other programs' {self._name} rules have moved around ours"

    def give_back(self) -> None:
        if self._moved_local in self._notes and _LINUX_LOCAL not in self._read():
            self._netlink.do(rules.add(self._family, _LINUX_LOCAL))
        self._walls, self._last = set(), ()
        self._vrfs_first = self._walls_first = False
        self._apply()
        self._notes.drop(self._moved_local)

    def _apply(self) -> None:
        """All that is new comes before anything goes, so that there is no gap."""
        if not self._supported:
            return
        held = self._read()
        # Behind another program's rule at 0, it could cut the host off.
        first = [each for each in held if not each.priority and not self._is_ours(each)]
        moves_local = self._walls_first and first == [_LINUX_LOCAL]
        if moves_local:
            self._notes.put(self._moved_local, True)
        stale = [rule for rule in held if self._is_ours(rule)]
        self._local_priority = self._place(held)
        self._ours = wanted = self._wanted(held)
        for rule in sorted(wanted.difference(held), key=_order):
            self._add(rule)
        for rule in sorted(stale, key=_order, reverse=True):
            if rule not in wanted:
                self._delete(rule)
        if moves_local:
            # With no room behind 0, the one that we want is its twin: the first of them goes.
            if _LINUX_LOCAL in wanted:
                self._netlink.do(rules.add(self._family, _LINUX_LOCAL))
            self._netlink.do(rules.delete(self._family, _LINUX_LOCAL), ignore=[errno.ENOENT])
        self.obstacle = self._obstacle(self._read()) if self._vrfs_first else None

    def _wanted(self, held: list[Rule]) -> set[Rule]:
        place = self._place(held)
        wanted = {*self._last, *(self._wall(name, place) for name in self.walled)}
        if self._vrfs_first:
            wanted.add(_VRFS_FIRST)
        if self._walls_first and self._moved_local in self._notes:
            wanted.add(_LINUX_LOCAL._replace(priority=place))
        return wanted

    def _place(self, held: list[Rule]) -> int:
        """The priority just ahead of all other programs' rules that it is possible to pass."""
        others = (rule.priority for rule in held if rule.priority and not self._is_ours(rule))
        return min([_LINUX_VRFS.priority, *others]) - 1

    def _wall(self, device: str, place: int | None = None) -> Rule:
        place = self._local_priority if place is None else place
        return Rule(max(place - 1, 0), BLACKHOLE, arriving_on=device)

    def _obstacle(self, held: list[Rule]) -> Rule | None:
        ahead = held[: held.index(_VRFS_FIRST)] if _VRFS_FIRST in held else []
        return next((rule for rule in reversed(ahead) if not _is_wall(rule)), None)

    def _is_ours(self, rule: Rule) -> bool:
        known = rule == _VRFS_FIRST or _is_wall(rule) or _is_old_local(rule)
        return known or self._key(rule) in self._notes

    def _add(self, rule: Rule) -> None:
        if not _is_wall(rule) and rule != _LINUX_LOCAL:
            self._notes.put(self._key(rule), True)
        self._ours.add(rule)
        self._netlink.do(rules.add(self._family, rule))

    def _delete(self, rule: Rule) -> None:
        self._netlink.do(rules.delete(self._family, rule), ignore=[errno.ENOENT])
        self._ours.discard(rule)
        self._notes.drop(self._key(rule))

    def _key(self, rule: Rule) -> str:
        return f"{self._name} rule {json.dumps(rule).replace('/', ' ')}"

    def _read(self) -> list[Rule]:
        try:
            return rules.read_rules(self._netlink, self._family)
        except OSError as error:
            if error.errno not in _NO_RULES:
                raise
            return []


def _is_wall(rule: Rule) -> bool:
    shape = Rule(rule.priority, BLACKHOLE, protocol=KERNEL, arriving_on=rule.arriving_on)
    return rule == shape and rule.arriving_on is not None


def _is_old_local(rule: Rule) -> bool:
    return rule.table == LOCAL_TABLE and rule.protocol == PROTOCOL


def _order(rule: Rule) -> tuple[bool, int, bool, bool]:
    """A place to go to is there before the rule that goes to it."""
    return rule.action != NOTHING, rule.priority, rule != _VRFS_FIRST, not _is_wall(rule)
