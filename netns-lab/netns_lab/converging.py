"""Decides when a lab is ready, and what it still lacks."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from netns_lab import checking, configs, routers
from netns_lab.errors import LabError
from netns_lab.host import patience
from netns_lab.instance import Instance
from netns_lab.model import End, cabled_end
from router_core.config.timers import shortened
from router_core.ospf.vpn import SHAM

Progress = Callable[[str], None]
Session = dict[str, Any]

_POLL = 0.2
_GRACE = 15  # seconds of quiet, after which an unmet expectation is taken to be wrong


@dataclass(frozen=True)
class Survey:
    routers: dict[str, routers.RouterState]
    due: list[tuple[str, Session]]  # with the node that reports it

    @property
    def missing(self) -> list[str]:
        silent = [f"{n}: {r.state}" for n, r in self.routers.items() if r.state != "running"]
        return silent + [
            f"{node}: {describe_session(each)}" for node, each in self.due if not each["up"]
        ]

    @property
    def awaited(self) -> list[str]:
        """Waiting will not help a session that is established without the family that it wants."""
        due = [(node, each) for node, each in self.due if each["state"] != "Established"]
        return Survey(self.routers, due).missing

    @property
    def summary(self) -> str:
        running = sum(each.state == "running" for each in self.routers.values())
        if running < len(self.routers):
            return f"{running} of {len(self.routers)} routers running"
        return f"{sum(each['up'] for _, each in self.due)} of {len(self.due)} sessions up"


def survey(instance: Instance) -> Survey:
    states = {node.name: routers.inspect(instance, node) for node in instance.lab.routers}
    rows = [(node, row) for node, state in states.items() for row in state.sessions]
    speakers = {_speaker(node, row) for node, row in rows if row["interface"]}

    def is_due(node: str, row: Session) -> bool:
        if row["peer"] is not None or (row["interface"] or "").startswith(SHAM):
            return "(Admin)" not in row["state"]
        end, kind = _speaker(node, row)
        return any((other, kind) in speakers for other in instance.lab.facing(end))

    return Survey(states, [(node, row) for node, row in rows if is_due(node, row)])


def _speaker(node: str, row: Session) -> tuple[End, str]:
    """TDP facing LDP is a session that should be there and is not, so they count as one."""
    kind = "ldp" if row["protocol"] == "tdp" else row["protocol"]
    cabled = row["interface"] and not row["interface"].startswith(SHAM)
    return cabled_end(node, row["interface"]) if cabled else End(node, ""), kind


def describe_session(row: Session) -> str:
    places = ("with", row["peer"]), ("on", row["interface"]), ("in VRF", row["vrf"])
    where = " ".join(f"{word} {value}" for word, value in places if value)
    reason = f" ({row['reason']})" if row["reason"] else ""
    return f"{row['protocol'].upper()} {where}: {row['state']}{reason}"


def converge(instance: Instance, timeout: float, progress: Progress) -> list[checking.Result]:
    """Waits for every session, quiet tables and traffic. Returns what stays unreachable."""
    wanted = [each for each in instance.lab.expectations if each.reaches]
    deadline = time.monotonic() + timeout
    before, quiet_since = None, 0.0
    if not wanted:
        _await_calm(instance, timeout, progress)
        return []
    while True:
        now = survey(instance)
        _insist_on_life(instance, now.routers)
        progress(now.summary)
        versions = [each.version for each in now.routers.values()]
        if now.awaited or versions != before or not all(r.settled for r in now.routers.values()):
            before, quiet_since = versions, time.monotonic()
            if quiet_since > deadline:
                lines = "".join(f"\n  {x}" for x in now.missing or ["routes keep changing"])
                raise LabError(f"{instance.name} did not converge in {timeout:g} s:{lines}")
        else:
            unmet = [x for x in checking.attempt(instance, wanted, patience(0.5)) if x.fault]
            if not unmet or time.monotonic() > min(quiet_since + patience(_GRACE), deadline):
                return unmet
        time.sleep(patience(_POLL))


def _await_calm(instance: Instance, timeout: float, progress: Progress) -> None:
    """With no traffic to wait for, only stillness tells. Somebody's own lab may be broken on
    purpose, so there a session that stays down is given up on."""
    still, hopeless = map(patience, _pauses(instance))
    deadline = time.monotonic() + timeout
    before, since = None, time.monotonic()
    while True:
        now, clock = survey(instance), time.monotonic()
        _insist_on_life(instance, now.routers)
        progress(now.summary)
        state = [each.version for each in now.routers.values()], now.summary
        ready = all(each.state == "running" and each.settled for each in now.routers.values())
        if state != before or not ready:
            before, since = state, clock
        elif clock - since >= (hopeless if now.awaited else still):
            return
        if clock > deadline:
            lines = "".join(f"\n  {x}" for x in now.missing or ["routes keep changing"])
            raise LabError(f"{instance.name} did not converge in {timeout:g} s:{lines}")
        time.sleep(patience(_POLL))


def _pauses(instance: Instance) -> tuple[float, float]:
    """The longest that nothing happens in a healthy lab: with all sessions up, and before."""
    lab = instance.lab
    found = [shortened(x) if lab.short_timers else x for x in configs.of_running(lab).values()]
    rip = any(each.rip.networks or each.rip.vrfs for each in found)
    elections = [
        max(
            interface.ospf.wait_interval or interface.ospf.dead_interval,
            interface.ospf.hello_interval,
        )
        for each in found
        for interface in each.interfaces.values()
        if each.ospf and interface.addresses and not interface.loopback
    ]
    return (2.5 if rip else 1), (
        max(elections, default=0) + _GRACE / 2 if lab.imported else math.inf
    )


def await_start(instance: Instance, node: str) -> None:
    deadline = time.monotonic() + patience(60)
    while (state := routers.inspect(instance, instance.node(node))).state != "running":
        _insist_on_life(instance, {node: state})
        if time.monotonic() > deadline:
            raise LabError(f"{node} does not answer:\n{routers.last_words(instance, node)}")
        time.sleep(_POLL)


def _insist_on_life(instance: Instance, states: dict[str, routers.RouterState]) -> None:
    for node, each in states.items():
        if each.state == "stopped":
            raise LabError(f"{node} stopped:\n{routers.last_words(instance, node)}")
