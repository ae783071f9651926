"""Keeps our tc filters on each device, beside other programs' and without touching them.

A hook has two slots. A program goes first, and a barrier takes all that it leaves. Both outlive a
killed daemon, as they are meant to: a redirect to a device that is gone discards.
"""

import errno
import itertools
import logging
import os
from collections.abc import Iterator
from typing import NamedTuple

from forwarding.ebpf import bpf
from forwarding.host.ledger import Ledger
from forwarding.netlink import tc
from forwarding.netlink.channel import Netlink
from forwarding.netlink.tc import EGRESS, INGRESS, Classic, Filter, Held, Program, Redirect

log = logging.getLogger("dataplane")

DROP, PASS_ON = (0x06, 0, 0, 2), (0x06, 0, 0, 0xFFFFFFFF)
"""The verdicts of classic BPF."""
DROP_ALL = Classic((DROP,))

_HOOK_NAMES = {INGRESS: "ingress", EGRESS: "egress"}
_OUR_QDISC = "qdisc"
_NO_DEVICE = 0x7FFFFFFF


class Slot(NamedTuple):
    hook: int
    barrier: bool


class Filters:
    """A slot of which nothing has been said keeps what a killed daemon left there."""

    def __init__(self, netlink: Netlink, ledger: Ledger | None = None) -> None:
        self._netlink = netlink
        self._ledger = ledger or Ledger()
        self._wanted: dict[int, dict[Slot, Filter | None]] = {}
        self._descriptors: dict[Program, int] = {}
        self._overtaking: dict[int, tuple[list[Filter], list[int]]] = {}
        self._frozen: set[int] = set()
        self.inherited = {
            ifindex: found
            for ifindex in tc.hooked_devices(netlink)
            if (found := [each.ours for each in self._read(ifindex, INGRESS) if each.ours])
        }

    def freeze(self) -> None:
        """Leave the inherited programs running, and put off any change to them."""
        self._frozen = set(self.inherited)

    def thaw(self, ifindex: int | None = None) -> None:
        for each in self._frozen & ({ifindex} if ifindex else self._frozen):
            self._frozen.remove(each)
            self._apply(each, INGRESS)

    def run(self, ifindex: int, descriptor: int, name: str, hook: int = INGRESS) -> None:
        """Attach a BPF program, in place of the last one."""
        program = Program(name, bpf.program_id(descriptor))
        self._descriptors[program] = descriptor
        self._want(ifindex, Slot(hook, barrier=False), program)

    def stop_program(self, ifindex: int) -> None:
        self._want(ifindex, Slot(INGRESS, barrier=False), None)

    def stop_inherited_programs(self) -> None:
        for ifindex in self.inherited:
            self.stop_program(ifindex)

    def bar(self, ifindex: int, barrier: Redirect | Classic | None, hook: int = INGRESS) -> None:
        self._want(ifindex, Slot(hook, barrier=True), barrier)

    def clear_programs(self) -> None:
        self._frozen.clear()
        for ifindex in self._wanted.keys() | self.inherited.keys():
            self.stop_program(ifindex)
            self._apply(ifindex, INGRESS)

    def clear(self, ifindex: int) -> None:
        self._frozen.discard(ifindex)
        for slot in itertools.starmap(Slot, itertools.product(_HOOK_NAMES, (False, True))):
            self._want(ifindex, slot, None)

    def clear_all(self) -> None:
        for ifindex in self._wanted.keys() | self.inherited.keys():
            self.clear(ifindex)

    def forget(self, ifindex: int) -> None:
        """The device has gone, and its filters with it."""
        self._overtake(ifindex, [])
        self._wanted.pop(ifindex, None)
        self.inherited.pop(ifindex, None)
        self._frozen.discard(ifindex)

    def faults(self, ifindex: int, name: str) -> Iterator[str]:
        for hook, side in _HOOK_NAMES.items():
            slots = self._slots(ifindex, hook)
            held = self._read(ifindex, hook) if any(slots.values()) else []
            for slot, wanted in slots.items():
                if [each.ours for each in _in(slot, held)] != ([wanted] if wanted else []):
                    what = "barrier" if slot.barrier else "program"
                    yield f"the {side} {what} on {name} is missing or altered"
            if _is_passed(held, slots) and ifindex not in self._overtaking:
                yield f"another program's {side} filter on {name} comes before ours"

    def mend(self, ifindex: int, name: str) -> None:
        """Someone else has changed the device's filters."""
        for fault in self.faults(ifindex, name):
            log.warning("mending: %s", fault)
        for hook in {slot.hook for slot, each in self._wanted.get(ifindex, {}).items() if each}:
            self._apply(ifindex, hook)

    def _want(self, ifindex: int, slot: Slot, wanted: Filter | None) -> None:
        if not wanted and ifindex not in self._wanted and ifindex not in self.inherited:
            return
        slots = self._wanted.setdefault(ifindex, {})
        if slot not in slots or slots[slot] != wanted:
            slots[slot] = wanted
            try:
                self._apply(ifindex, slot.hook)
            except OSError:
                del slots[slot]  # so that asking again tries again
                raise

    def _slots(self, ifindex: int, hook: int) -> dict[Slot, Filter | None]:
        frozen = Slot(INGRESS, barrier=False) if ifindex in self._frozen else None
        slots = sorted(self._wanted.get(ifindex, {}).items(), key=lambda item: item[0])
        return {slot: wanted for slot, wanted in slots if slot.hook == hook and slot != frozen}

    def _apply(self, ifindex: int, hook: int) -> None:
        """The new comes before the old goes, so that there is no gap."""
        slots, held = self._slots(ifindex, hook), self._read(ifindex, hook)
        priorities = _priorities(held, must_lead=any(s.barrier and f for s, f in slots.items()))
        stale = []
        for slot, wanted in slots.items():
            priority, found = priorities[slot.barrier], _in(slot, held)
            kept = [each for each in found if (each.priority, each.ours) == (priority, wanted)][:1]
            if wanted and not kept:
                found = self._add(ifindex, hook, priority, wanted, found, bare=not held)
            stale += [each for each in found if each not in kept]
        self._delete(ifindex, hook, stale)
        if hook == INGRESS:
            others = [each for each in held if not each.ours and each.priority < priorities[True]]
            barred = slots.get(Slot(hook, barrier=True))
            ours = [each for each in slots.values() if each is not None]
            self._overtake(ifindex, ours if barred and others else [])
        if not any(self._wanted.get(ifindex, {}).values()):
            self._unhook(ifindex)

    def _add(
        self, ifindex: int, hook: int, priority: int, new: Filter, old: list[Held], bare: bool
    ) -> list[Held]:
        """Returns those of the old that are still there."""
        if bare and not self._netlink.write([tc.add_hooks(ifindex)]):
            self._ledger.page(ifindex).put(_OUR_QDISC, True)
        descriptor = self._descriptors[new] if isinstance(new, Program) else -1
        kind = "u32" if isinstance(new, Redirect) else "bpf"
        if clashing := [each for each in old if each.priority == priority and each.kind != kind]:
            # A priority holds one kind, so the new one stands in just behind for a moment.
            self._netlink.do(tc.add_filter(ifindex, hook, priority + 1, new, descriptor))
            self._delete(ifindex, hook, clashing)
            old = [each for each in self._read(ifindex, hook) if each.ours == new or each in old]
        self._netlink.do(tc.add_filter(ifindex, hook, priority, new, descriptor))
        return [each for each in old if not tc.replaces(each, priority, new)]

    def _delete(self, ifindex: int, hook: int, old: list[Held]) -> None:
        self._netlink.write([tc.delete_filter(ifindex, hook, each) for each in old])
        if redirects := [each for each in old if each.kind == "u32"]:
            # Beside another u32, the emptied priority would stay. With no handle, it goes.
            used = {each.priority for each in self._read(ifindex, hook)}
            empty = [each._replace(handle=0) for each in redirects if each.priority not in used]
            self._netlink.write([tc.delete_filter(ifindex, hook, each) for each in empty])

    def _overtake(self, ifindex: int, wanted: list[Filter]) -> None:
        """No priority comes before 1, but from Linux 6.6 a tcx link comes before them all."""
        last, links = self._overtaking.pop(ifindex, ([], []))
        if wanted == last:
            links, old = links, []
        else:
            links, old = [], links
            try:
                links.extend(self._attach_first(ifindex, each) for each in reversed(wanted))
            except OSError as error:
                log.error("cannot get ahead of another program's filter: %s", error.strerror)
                links, old = [], old + links
        if links:
            self._overtaking[ifindex] = wanted, links
        for link in old:
            os.close(link)

    def _attach_first(self, ifindex: int, wanted: Filter) -> int:
        if isinstance(wanted, Program):
            return bpf.attach_first(self._descriptors[wanted], ifindex)
        if wanted != DROP_ALL and not isinstance(wanted, Redirect):
            raise OSError(errno.EINVAL, "only a whole link can be taken that way")
        program = bpf.redirect_program(wanted.target if type(wanted) is Redirect else _NO_DEVICE)
        try:
            return bpf.attach_first(program, ifindex)
        finally:
            os.close(program)

    def _unhook(self, ifindex: int) -> None:
        """The qdisc goes if it was ours, unless someone has hung a filter on it since."""
        page = self._ledger.page(ifindex)
        if _OUR_QDISC in page and not any(self._read(ifindex, hook) for hook in _HOOK_NAMES):
            self._netlink.write([tc.delete_hooks(ifindex)])
            page.drop(_OUR_QDISC)

    def _read(self, ifindex: int, hook: int) -> list[Held]:
        held = list(tc.read_filters(self._netlink, ifindex, hook))
        # A qdisc with one hook answers for both.
        alike = hook == EGRESS and held and held == self._read(ifindex, INGRESS)
        return [] if alike and not tc.hooked_devices(self._netlink).get(ifindex) else held


def _in(slot: Slot, held: list[Held]) -> list[Held]:
    return [each for each in held if each.ours and isinstance(each.ours, Program) != slot.barrier]


def _priorities(held: list[Held], must_lead: bool) -> tuple[int, int]:
    """For the program and the barrier: three in a row that no other program uses."""
    others = {each.priority for each in held if not each.ours}
    first = min([tc.FIRST_PRIORITY, *(each - 3 for each in others if must_lead)])
    for start in itertools.count(first if first > 0 else tc.FIRST_PRIORITY):
        if others.isdisjoint(range(start, start + 3)):
            break
    return start, start + 1


def _is_passed(held: list[Held], slots: dict[Slot, Filter | None]) -> bool:
    """Whether another program's filter could let a packet by before our barrier sees it."""
    barriers = [wanted for slot, wanted in slots.items() if slot.barrier and wanted]
    ours = [each.priority for each in held if each.ours in barriers]
    return bool(ours) and any(not each.ours and each.priority <= min(ours) for each in held)
