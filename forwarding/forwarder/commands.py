"""What the daemon can tell the forwarder, and the loop that serves both it and the packets."""

import contextlib
import marshal
import os
import select
import socket
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from forwarding.forwarder import replies
from forwarding.forwarder.batch import Receiver
from forwarding.forwarder.messages import LARGEST_MESSAGE, Action, Exit, PortSettings
from forwarding.forwarder.outbox import Outbox
from forwarding.forwarder.ports import Labelled, Port, packet_socket
from forwarding.forwarder.switch import Switch
from forwarding.forwarder.tables import Table
from protocols.ip import Address, Prefix, prefix_address
from protocols.mpls.labels import Label

_MESSAGES_A_TURN = 64
_TICK = 1.0
_BEAT = 0.5

Read = Callable[[int], list[bytes]]
Handle = Callable[[list[bytes]], None]


class Commands:
    def __init__(self, daemon: socket.socket) -> None:
        self._daemon = daemon
        self._switch = Switch(self._resolve)
        self._outbox = Outbox(self._switch.drops)
        self._plain = packet_socket()  # for all unlabelled frames
        self._receiver = Receiver()
        self._poll = select.epoll()
        self._sources: dict[int, tuple[Read, Handle]] = {}
        self._obeyed = 0
        self._next_beat = 0.0
        self._poll.register(daemon, select.EPOLLIN)

    def serve(self) -> None:
        """Until the daemon is gone."""
        daemon, next_tick = self._daemon.fileno(), 0.0
        self._daemon.send(replies.encode("ready", os.getuid()))
        while True:
            for descriptor, _ in self._poll.poll(_BEAT):
                if source := self._sources.get(descriptor):
                    self._serve_burst(descriptor, *source)
                elif descriptor == daemon and not self._obey():
                    return
                self._beat()
            self._beat()
            if (now := time.monotonic()) > next_tick:
                # Planning afresh is also what shows the daemon which neighbours are in use.
                next_tick = now + _TICK
                self._switch.neighbours.expire()
                self._switch.forget_steps()

    def add_table(self, number: int, tun: int, errors: int) -> None:
        table = self._switch.tables[number] = Table(number, tun, errors)
        self._watch(tun, self._receiver.from_tun, partial(self._switch.route, table))

    def remove_table(self, number: int) -> None:
        table = self._switch.tables.pop(number)
        self._unwatch(table.tun)
        table.close()

    def set_port(self, *fields: Any) -> None:
        settings = PortSettings(*fields)
        fresh = Port(settings, self._outbox, self._plain)
        port = self._switch.ports.setdefault(settings.ifindex, fresh)
        if port.settings.table != settings.table:
            self._stop_listening(port)
        port.settings = settings
        switch = self._switch
        handle = partial(switch.switch_granted, settings.name) if settings.table else switch.switch
        if not settings.mpls:
            self._stop_listening(port)
        elif not port.labelled:
            with contextlib.suppress(OSError):  # the device has gone, as we shall soon be told
                port.labelled = Labelled(settings, self._outbox, switch.drops)
                self._watch(port.labelled.listener.fileno(), self._receiver.from_socket, handle)
                sockets = port.labelled.listener.fileno(), port.labelled.queue.socket.fileno()
                socket.send_fds(self._daemon, [replies.encode("enlarge")], sockets)

    def remove_port(self, ifindex: int, name: str) -> None:
        # After a renaming, the new name may have come first.
        if (port := self._switch.ports.get(ifindex)) and port.settings.name == name:
            self._stop_listening(self._switch.ports.pop(ifindex))
            self._switch.neighbours.forget_link(ifindex)

    def set_next_hop(self, number: int, exits: list[Exit]) -> None:
        self._switch.next_hops[number] = exits
        if not exits:
            del self._switch.next_hops[number]

    def set_routes(self, table: int, changes: Mapping[Prefix, Action | None]) -> None:
        self._switch.tables[table].update(changes)

    def set_labels(self, changes: Mapping[Label, Action | None]) -> None:
        for label, action in changes.items():
            if action is None:
                self._switch.labels.pop(label, None)
                self._switch.traffic.pop(label, None)
            else:
                self._switch.labels[label] = action

    def set_rules(self, propagate_ttl: bool, largest_initial: int) -> None:
        self._switch.propagate_ttl, self._switch.largest_initial = propagate_ttl, largest_initial
        self._switch.forget_steps()

    def grant_label(self, label: Label, device: str | None) -> None:
        if device:
            self._switch.grants[label] = device
        else:
            self._switch.grants.pop(label, None)

    def set_neighbour(self, ifindex: int, address: Address, mac: bytes | None) -> None:
        self._switch.forget_steps()
        for retry, data in self._switch.neighbours.learn(ifindex, address, mac):
            retry(data)
        self._outbox.flush()

    def ask(self, question: str) -> None:
        rows: list[tuple[Any, ...]] = []
        if question == "traffic":
            rows = [(label, *counts) for label, counts in self._switch.traffic.items()]
        elif question == "labels":
            rows = list(self._switch.labels.items())
        elif question == "next hops":
            rows = list(self._switch.next_hops.items())
        elif question.startswith("routes:"):
            routes = self._switch.tables[int(question.partition(":")[2])].routes.items()
            rows = [(prefix_address(prefix), prefix[0], action) for prefix, action in routes]
        elif question == "drops":
            for port in self._switch.ports.values():
                if port.labelled:
                    port.labelled.count_overflows()
            rows = list((+self._switch.drops).items())
        for data in replies.encode_answer(rows):
            self._daemon.send(data)

    def _serve_burst(self, descriptor: int, read: Read, handle: Handle) -> None:
        try:
            packets = read(descriptor)
        except OSError:  # someone has deleted a TUN device
            self._unwatch(descriptor)
            return
        handle(packets)
        self._outbox.flush()

    def _obey(self) -> bool:
        """Returns False once the daemon is gone."""
        for _ in range(_MESSAGES_A_TURN):
            if not select.select([self._daemon], [], [], 0)[0]:
                break
            data, descriptors, _, _ = socket.recv_fds(self._daemon, LARGEST_MESSAGE, 2)
            if not data:
                return False
            name, *arguments = marshal.loads(data)
            getattr(self, name)(*arguments, *descriptors)
            self._obeyed += 1
            self._beat()
        self._switch.forget_steps()
        return True

    def _resolve(self, ifindex: int, address: Address) -> None:
        self._mention("resolve", ifindex, address)

    def _beat(self) -> None:
        if (now := time.monotonic()) >= self._next_beat:
            self._next_beat = now + _BEAT
            self._mention("alive", self._obeyed)

    def _mention(self, kind: str, *fields: int) -> None:
        with contextlib.suppress(BlockingIOError):  # packets must not wait; we shall say it again
            self._daemon.send(replies.encode(kind, *fields), socket.MSG_DONTWAIT)

    def _watch(self, descriptor: int, read: Read, handle: Handle) -> None:
        self._sources[descriptor] = read, handle
        self._poll.register(descriptor, select.EPOLLIN)

    def _unwatch(self, descriptor: int) -> None:
        if self._sources.pop(descriptor, None):
            self._poll.unregister(descriptor)

    def _stop_listening(self, port: Port) -> None:
        if port.labelled:
            port.labelled.count_overflows()
            self._unwatch(port.labelled.listener.fileno())
            port.labelled.close()
            port.labelled = None
