"""The rules of forwarding: what becomes of a labelled frame, and of a packet to be labelled.

The rules run once for each kind of packet, and yield a step that then takes each run of packets
with the same headers. Any change to the tables forgets the steps.
"""

import struct
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from forwarding.forwarder import balance, headers, ipv4, offload
from forwarding.forwarder.coalesce import coalesce
from forwarding.forwarder.messages import Action, Exit, lookup_action, lookup_table, read_forward
from forwarding.forwarder.neighbours import Neighbours, Retry
from forwarding.forwarder.offload import Offload
from forwarding.forwarder.output import OWN_TTL, Output
from forwarding.forwarder.ports import ETHERNET_END, Port
from forwarding.forwarder.tables import Table
from protocols.ip import Address
from protocols.mpls import stack
from protocols.mpls.labels import EXPLICIT_NULL, FIRST_LABEL, IPV6_EXPLICIT_NULL, Label
from protocols.mpls.stack import ENTRY_SIZE, StackEntry

_GLOBAL = 0
_STACK = ETHERNET_END
_BELOW_TOP = _STACK + ENTRY_SIZE
_DEEPEST_STACK = 30
_MOST_STEPS = 1 << 16
# All that decides a routed packet's headers: offload, version, TOS, TTL and destination.
_ROUTED = struct.Struct(f"{offload.SIZE + 2}s6xB7x4s")

_LABELLED = itemgetter(slice(_BELOW_TOP))

Step = Callable[[list[bytes]], None]


class Arrival(NamedTuple):
    """A kind of packet, with its top label taken off if it had one."""

    work: Offload
    cut: int  # where the rest begins
    model: StackEntry  # for labels that are pushed; `bottom` if the rest is an IP packet
    table: Table | None  # that routed it, if it came without a label
    retry: Retry


class Switch:
    def __init__(self, ask: Callable[[int, Address], None]) -> None:
        self.ports: dict[int, Port] = {}
        self.tables: dict[int, Table] = {}
        self.next_hops: dict[int, list[Exit]] = {}
        self.labels: dict[Label, Action] = {}
        self.grants: dict[Label, str] = {}  # the link in a VRF that may use each
        self.propagate_ttl = True
        self.largest_initial = 0
        self.traffic: dict[Label, list[int]] = defaultdict(lambda: [0, 0])
        self.drops: Counter[str] = Counter()
        self.neighbours = Neighbours(ask, self.drops)
        self._label_steps: dict[bytes, tuple[Step, list[int]]] = {}
        self._route_steps: dict[tuple[int, tuple[object, ...]], Step] = {}

    def forget_steps(self) -> None:
        self._label_steps.clear()
        self._route_steps.clear()

    def switch(self, frames: list[bytes]) -> None:
        """Frames from a link that has MPLS."""
        for key, alike in groupby(frames, _LABELLED):
            run = list(alike)
            step, traffic = self._label_steps.get(key) or self._plan_label(run[0])
            traffic[0] += len(run)
            traffic[1] += sum(map(len, run)) - _STACK * len(run)
            step(run)

    def switch_granted(self, device: str, frames: list[bytes]) -> None:
        """A customer's frames, which may use only the labels that were given to that customer."""
        granted = [
            frame
            for frame in frames
            if len(frame) >= _BELOW_TOP
            and self.grants.get(StackEntry.decode(frame, _STACK).label) == device
        ]
        self.drops["label_not_granted"] += len(frames) - len(granted)
        self.switch(granted)

    def route(self, table: Table, packets: list[bytes]) -> None:
        """Packets that the table's kernel has routed to us, and whose TTL it has lowered."""
        sound = [packet for packet in packets if ipv4.is_ipv4(packet, offload.SIZE)]
        self.drops["not_ipv4"] += len(packets) - len(sound)
        for fields, alike in groupby(sound, _ROUTED.unpack_from):
            run, key = list(alike), (table.number, fields)
            if not (step := self._route_steps.get(key)):
                self._make_room()
                step = self._route_steps[key] = self._plan_route(table, run[0])
            step(run)

    def _make_room(self) -> None:
        if len(self._label_steps) + len(self._route_steps) >= _MOST_STEPS:
            self.forget_steps()

    def _plan_label(self, frame: bytes) -> tuple[Step, list[int]]:
        if len(frame) < _BELOW_TOP:
            return self._drop("malformed"), [0, 0]
        top = StackEntry.decode(frame, _STACK)
        action = self.labels.get(top.label)
        traffic = [0, 0] if action is None else self.traffic[top.label]
        if top.label in (EXPLICIT_NULL, IPV6_EXPLICIT_NULL):
            action = lookup_action(_GLOBAL)
        if action is None:
            step = self._drop("unknown_label")
        elif top.label >= FIRST_LABEL and not top.bottom and lookup_table(action) is not None:
            step = self._drop("not_ipv4")  # the next label is another router's, or a customer's
        elif model := stack.switched(top):
            work = Offload.decode(frame, _BELOW_TOP - offload.SIZE)
            step = self._plan(action, Arrival(work, _BELOW_TOP, model, None, self._switch_again))
        else:
            step = self._drop("ttl_expired")
        self._make_room()
        self._label_steps[frame[:_BELOW_TOP]] = step, traffic
        return step, traffic

    def _switch_again(self, frame: bytes) -> None:
        """It was counted when it came."""
        self._plan_label(frame)[0]([frame])

    def _route_again(self, table: Table, packet: bytes) -> None:
        self.route(table, [packet])

    def _plan_route(self, table: Table, packet: bytes) -> Step:
        start = offload.SIZE
        action = table.match(_destination(packet, start))
        if action is None:
            return self._drop("no_route")
        ttl = packet[start + 8] if self.propagate_ttl else 255
        model = stack.first_labelled(tos=packet[start + 1], ttl=ttl)
        retry = partial(self._route_again, table)
        return self._plan(action, Arrival(Offload.decode(packet, 0), start, model, table, retry))

    def _plan(self, action: Action, arrival: Arrival) -> Step:
        if (number := lookup_table(action)) is not None:
            return self._plan_lookup(number, arrival)
        next_hop, label = read_forward(action)
        exits = self.next_hops.get(next_hop, [])
        steps = [self._plan_exit(each, label, arrival) for each in exits]
        if len(steps) < 2:
            return steps[0] if steps else self._drop("no_next_hop")
        seed = balance.seed(exits)

        def choose(data: bytes) -> Step:
            start = arrival.cut if arrival.model.bottom else stack.stack_end(data, arrival.cut)
            return steps[balance.choose(ipv4.flow(data, start or len(data)), seed, len(steps))]

        def share(packets: list[bytes]) -> None:
            for step, run in groupby(packets, choose):
                step(list(run))

        return share

    def _plan_lookup(self, number: int, arrival: Arrival) -> Step:
        if not arrival.model.bottom:
            return _singly(partial(self._pop, arrival))
        if not (table := self.tables.get(number)):
            return self._drop("no_vrf")
        cut, ttl, copied = arrival.cut, arrival.model.ttl, self.propagate_ttl
        if number != _GLOBAL and not arrival.table:
            ttl += 1  # the label has paid for this hop, and the VRF's kernel would charge again

        def deliver(packets: list[bytes]) -> None:
            for data in coalesce(packets, cut):
                if ipv4.is_ipv4(data, cut):
                    head = offload.moved(data[: offload.SIZE], offload.SIZE - cut)
                    packet = ipv4.with_ttl(head, data, cut, ttl if copied else data[cut + 8])
                    if not table.deliver(packet):
                        self.drops["send_failed"] += 1
                else:
                    self.drops["not_ipv4"] += 1

        return deliver

    def _pop(self, arrival: Arrival, frame: bytes) -> None:
        if stack.stack_end(frame[_STACK : _STACK + _DEEPEST_STACK * ENTRY_SIZE]) is None:
            self.drops["malformed"] += 1
        else:
            head = arrival.work.encode(_STACK - offload.SIZE) + frame[offload.SIZE : _STACK]
            self.switch([head + stack.with_ttl(frame, _BELOW_TOP, frame[_BELOW_TOP - 1])])

    def _plan_exit(self, leg: Exit, label: Label | None, arrival: Arrival) -> Step:
        ifindex, gateway, labels = leg
        if not (port := self.ports.get(ifindex)):
            return self._drop("no_next_hop")
        if not gateway:
            return self._plan_on_link(leg, label, arrival)
        own = b"" if label is None else StackEntry(label).encode()
        pushed = stack.stamp(headers.bare_stack(labels) + own, arrival.model)
        labelled = bool(pushed) or not arrival.model.bottom
        if not (queue := port.queue(labelled)):
            return self._drop("link_without_mpls")
        if not (mac := self.neighbours.mac(ifindex, gateway)):
            return _singly(partial(self.neighbours.hold, ifindex, gateway, arrival.retry))
        ethertype = stack.ETHERTYPE if labelled else ipv4.ETHERTYPE
        unlabelled = not labelled and not arrival.table
        output = Output(
            arrival.work,
            arrival.cut,
            headers.ethernet(mac, port.settings.mac, ethertype) + pushed,
            port.settings.mtu - len(pushed),
            queue,
            self.drops,
            ttl=(arrival.model.ttl if self.propagate_ttl else OWN_TTL) if unlabelled else 0,
            labelled=labelled,
            in_transit=not arrival.model.bottom,
            answering=self.tables.get(port.settings.table) if unlabelled else arrival.table,
        )
        if arrival.table and labelled and self.largest_initial:
            return _singly(partial(output.label_within, self.largest_initial))
        if labelled and not pushed:
            return partial(output.expose, arrival.model.ttl)
        return output.unlabel if unlabelled else output.relabel

    def _plan_on_link(self, leg: Exit, label: Label | None, arrival: Arrival) -> Step:
        """Each destination is its own gateway."""
        steps: dict[Address, Step] = {}

        def send(data: bytes) -> None:
            if not (arrival.model.bottom and ipv4.is_ipv4(data, arrival.cut)):
                self.drops["not_ipv4"] += 1
            elif not (host := _destination(data, arrival.cut)):
                self.drops["malformed"] += 1
            else:
                if host not in steps:
                    if len(steps) >= _MOST_STEPS:
                        steps.clear()
                    steps[host] = self._plan_exit((leg[0], host, leg[2]), label, arrival)
                steps[host]([data])

        return _singly(send)

    def _drop(self, reason: str) -> Step:
        def drop(packets: list[bytes]) -> None:
            self.drops[reason] += len(packets)

        return drop


def _singly(handle: Callable[[bytes], None]) -> Step:
    def step(packets: list[bytes]) -> None:
        for packet in packets:
            handle(packet)

    return step


def _destination(data: bytes, start: int) -> Address:
    return int.from_bytes(data[start + 16 : start + 20])
