"""`ping mpls` and `traceroute mpls`."""

import asyncio
import random
import socket
import time
from collections.abc import AsyncIterator
from contextlib import closing, suppress

from forwarding.plane import GLOBAL, Leg
from protocols.ip import Prefix, format_address, format_prefix
from protocols.mpls import echo
from protocols.mpls.echo import Code, Downstream, Echo
from protocols.mpls.labels import IMPLICIT_NULL
from protocols.mpls.stack import StackEntry
from router_core.control.command import Command, CommandError, Data, Partial, Report
from router_core.control.probe import milliseconds
from router_core.router import Router

# IOS's marks.
_OUTCOMES = {
    Code.EGRESS: ("!", "success"),
    Code.SWITCHED: ("L", "label switched"),
    Code.NO_FORWARDING: ("B", "its next hop has bound no label"),
    Code.MAPPING_MISMATCH: ("D", "it came by another link or label than the hop before meant"),
    Code.UPSTREAM_UNKNOWN: ("I", "the hop before does not know this router's address"),
    Code.NO_MAPPING: ("F", "the path ends here, but the prefix is not this router's"),
    Code.WRONG_LABEL: ("f", "the label stands for another prefix here"),
    Code.NO_LABEL_ENTRY: ("N", "it has no such label"),
    Code.MALFORMED: ("M", "malformed request"),
    Code.NOT_UNDERSTOOD: ("m", "request not understood"),
}
_TIMEOUT = ".", "no answer"


class _Pinger:
    def __init__(self, router: Router, target: Prefix, timeout: int) -> None:
        self.leg = _first_leg(router, target)
        interface = router.interfaces[self.leg.device]
        assert interface.link and interface.primary
        self.mtu = interface.link.mtu
        self.source = interface.primary.address
        self._router = router
        self._target = target
        self._timeout = timeout
        self._handle, self._sequence = random.getrandbits(32), 0
        self._socket = router.plane.open_socket(GLOBAL, socket.SOCK_DGRAM)
        self._socket.bind(("0.0.0.0", 0))

    def close(self) -> None:
        self._socket.close()

    async def probe(self, ttl: int, mapping: bool = False) -> Data:
        self._sequence += 1
        request = Echo(
            echo.REQUEST,
            self._handle,
            self._sequence,
            echo.timestamp(time.time()),
            target=self._target,
            downstream=(Downstream(self.mtu, echo.ANY_ROUTER),) if mapping else (),
        )
        packet = echo.request_packet(self.source, self._socket.getsockname()[1], request)
        sent = time.monotonic()
        entries = [StackEntry(label, ttl=ttl) for label in self.leg.labels]
        self._router.plane.send_labelled(self.leg, entries, packet)
        try:
            async with asyncio.timeout(self._timeout):
                sender, reply = await self._reply()
        except TimeoutError:
            return _outcome(None, None, None)
        return _outcome(sender, reply, round(time.monotonic() - sent, 6))

    async def _reply(self) -> tuple[str, Echo]:
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._socket.fileno(), readable.set)
        try:
            while await readable.wait():
                readable.clear()
                with suppress(OSError):
                    data, (sender, _) = self._socket.recvfrom(0xFFFF)
                    reply = Echo.decode(data)
                    if reply and (reply.handle, reply.sequence) == (self._handle, self._sequence):
                        return sender, reply
            raise TimeoutError
        finally:
            loop.remove_reader(self._socket.fileno())


def _first_leg(router: Router, target: Prefix) -> Leg:
    rib, name = router.ribs[GLOBAL], format_prefix(target)
    if (route := rib.best.get(target)) is None:
        raise CommandError(f"There is no route to {name}")
    if route.protocol == "connected":
        raise CommandError(f"{name} is this router's own")
    for hop in route.hops:
        label = rib.fib.labels.outgoing_label(target, hop) if rib.fib.labels else None
        if label is not None:
            return Leg(*hop, () if label == IMPLICIT_NULL else (label,))
    for via in route.vias:
        if via.label is not None and via.legs():
            return via.legs()[0]
    hops = [hop.gateway for hop in route.hops] + [via.resolver.address for via in route.vias]
    where = " or ".join(map(format_address, hops)) or "no next hop"
    raise CommandError(f"The path to {name} is broken at this router: no label from {where}")


def _outcome(sender: str | None, reply: Echo | None, seconds: float | None) -> Data:
    known = reply and next((each for code, each in _OUTCOMES.items() if code == reply.code), None)
    mark, meaning = known or ("X", f"return code {reply.code}") if reply else _TIMEOUT
    way = reply.downstream[0] if reply and reply.downstream else None
    return {
        "from": sender,
        "code": reply and reply.code,
        "mark": mark,
        "meaning": meaning,
        "time": seconds,
        "next_hop": way and format_address(way.address),
        "mtu": way and way.mtu,
        "labels": list(way.labels) if way else [],
    }


def ping(router: Router, target: Prefix, repeat: int = 5, timeout: int = 2) -> Report:
    _first_leg(router, target)
    answered: list[Data] = []

    async def probes() -> AsyncIterator[Data]:
        with closing(_Pinger(router, target, timeout)) as pinger:
            for _ in range(repeat):
                if (outcome := await pinger.probe(255))["code"] == Code.EGRESS:
                    answered.append(outcome)
                yield outcome

    data = {"target": format_prefix(target), "sent": repeat, "probes": probes()}
    return Report(data | {"received": lambda: len(answered)}, _ping_lines, lambda: bool(answered))


async def _ping_lines(data: Data) -> AsyncIterator[str]:
    yield f"Sending {data['sent']} MPLS Echos to {data['target']}:"
    faults = {}
    async for probe in data["probes"]:
        yield Partial(probe["mark"])
        if probe["from"] and probe["mark"] != "!":
            faults[probe["from"]] = probe["meaning"]
    yield ""
    sent, received = data["sent"], data["received"]()
    yield f"Success rate is {100 * received // sent} percent ({received}/{sent})"
    for sender, meaning in faults.items():
        yield f"{sender}: {meaning}"


def traceroute(router: Router, target: Prefix, most: int = 30, timeout: int = 2) -> Report:
    leg = _first_leg(router, target)
    hops: list[Data] = []

    async def probes() -> AsyncIterator[Data]:
        with closing(_Pinger(router, target, timeout)) as pinger:
            for ttl in range(1, most + 1):
                hops.append({"ttl": ttl} | await pinger.probe(ttl, mapping=True))
                yield hops[-1]
                silent = [each["code"] for each in hops[-3:]] == [None] * 3
                if silent or hops[-1]["code"] not in (None, Code.SWITCHED):
                    return

    def broken_at() -> str | None:
        last = next((each for each in reversed(hops) if each["from"]), None)
        if last and last["code"] != Code.SWITCHED:
            return None if last["code"] == Code.EGRESS else str(last["from"])
        return str(last["next_hop"] or last["from"]) if last else format_address(leg.gateway)

    data = {
        "target": format_prefix(target),
        "next_hop": format_address(leg.gateway),
        "labels": list(leg.labels or (IMPLICIT_NULL,)),
        "hops": probes(),
        "broken_at": broken_at,
    }
    return Report(data, _trace_lines, lambda: broken_at() is None)


def _stack(labels: list[int]) -> str:
    names = ("implicit-null" if label == IMPLICIT_NULL else str(label) for label in labels)
    return f" [Labels: {'/'.join(names)}]" if labels else ""


async def _trace_lines(data: Data) -> AsyncIterator[str]:
    yield f"Tracing MPLS Label Switched Path to {data['target']}"
    yield f"  0 to {data['next_hop']}{_stack(data['labels'])}"
    async for hop in data["hops"]:
        line = f"{hop['mark']} {hop['ttl']} {hop['from'] or '*'}"
        line += f" MRU {hop['mtu']}{_stack(hop['labels'])}" if hop["mtu"] else ""
        line += f" {milliseconds(hop['time'])} ms" if hop["from"] else ""
        yield line if hop["mark"] in "L!." else f"{line}: {hop['meaning']}"
    if where := data["broken_at"]():
        yield f"The path is broken at {where}"


_TARGET, _WAIT = "mpls ipv4 <target:network>", "timeout <timeout:1-3600>"
COMMANDS = (
    Command(
        f"ping {_TARGET} (repeat <repeat:1-1000000> | {_WAIT})",
        "Test the label-switched path to a prefix. Fails unless its egress answers",
        ping,
    ),
    Command(
        f"traceroute {_TARGET} (ttl <most:1-255> | {_WAIT})",
        "Follow that path hop by hop, and name the router where it is broken",
        traceroute,
    ),
)
