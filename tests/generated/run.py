"""Takes a network through its steps, and holds it to the laws after each."""

import contextlib
import shlex
import shutil
import time
from ipaddress import ip_network

from netns_lab.errors import LabError
from router_core.control.client import ControlError
from tests.generated import files, laws
from tests.generated.lab import Lab, changed_files, changed_links
from tests.generated.model import Model
from tests.generated.network import DEFAULT
from tests.generated.wire import Wire

PATIENCE = 90  # seconds; BGP alone may wait 30 before it tries again
_ROUND = 1  # seconds from one volley of probes to the next
_CALM_ROUNDS = 2


class Broken(AssertionError):
    def __init__(self, law, complaints):
        more = [f"and {len(complaints) - 12} more"] * (len(complaints) > 12)
        super().__init__("\n  ".join([f"{law}:", *complaints[:12], *more]))


def hold(seed, steps, launchers, keep, patience=PATIENCE):
    """Raises AssertionError, once it has left a lab in `keep`."""
    with Lab(steps[0].network, launchers[0]) as lab:
        done = 0
        try:
            lab.start()
            wire = lab.enter_context(Wire(lab.instance, lab.network.sites))
            trial = Trial(lab, wire, _addresses(steps), launchers[1], patience)
            for done, step in enumerate(steps):
                if done:
                    lab.take(step)
                trial.settle()
        except (Broken, ControlError, LabError, OSError) as error:
            titles = [f"  {n}. {each.title}" for n, each in enumerate(steps[: done + 1])]
            report = "\n".join([f"seed {seed} failed after", *titles, str(error)])
            folder = keep / f"seed-{seed}"
            _keep(folder, steps[: done + 1], lab, report)
            raise AssertionError(f"{report}\nIts lab is in {folder}") from error


def _addresses(steps):
    """One in each prefix that any site ever has, and one that only a default route covers."""
    prefixes = {x for step in steps for site in step.network.sites.values() for x in site.prefixes}
    return sorted({str(ip_network(each)[-2]) for each in prefixes - {DEFAULT}} | {"10.9.9.9"})


class Trial:
    def __init__(self, lab, wire, addresses, launcher, patience):
        self._lab, self._wire, self._addresses = lab, wire, addresses
        self._launcher, self._patience = launcher, patience
        self._models = []
        self._cold_states = {}  # by files and links, which kills, clears and mends come back to

    def settle(self):
        """A leak or a crash fails at once. The other laws must come to hold, all at one time."""
        network = self._lab.network
        self._models = [*self._models[-1:], Model(network)]
        key = tuple(files.configs(network).values()), frozenset(network.cut)
        deadline = time.monotonic() + self._patience
        with Lab(network, self._launcher) as twin:
            is_first, twin_runs, calm = not self._cold_states, False, 0
            while True:
                law, complaints = self._round()
                calm = 0 if complaints else calm + 1
                if calm and not is_first:
                    law, state = "not the state of a cold start", self._lab.state()
                    if state != self._cold_states.get(key):
                        if not twin_runs:
                            twin_runs, deadline = twin.start(), deadline + self._patience / 3
                        complaints = self._compare(state, twin)
                if calm >= _CALM_ROUNDS and not complaints:
                    law, complaints = "an audit failed", self._lab.audits()
                    if not complaints:
                        self._cold_states[key] = self._lab.state() if is_first else state
                        return
                if complaints and time.monotonic() > deadline:
                    raise Broken(law, complaints)

    def _round(self):
        """The first law that does not hold, and why."""
        lab, wire, before, after = self._lab, self._wire, None, None
        with contextlib.suppress(OSError):
            before = lab.sessions()
        probes = wire.send(self._addresses)
        wire.listen(_ROUND)
        if leaks := laws.leaks(wire.arrivals, self._models):
            raise Broken("a packet left its VPN", leaks)
        if misread := laws.misread_labels(wire.arrivals, self._models):
            raise Broken("a packet could have left its VPN", misread)
        if crashes := lab.crashes():
            raise Broken("a router crashed", crashes)
        try:
            after = lab.sessions()
        except OSError as error:
            return "a router does not answer", [str(error)]
        if unrest := laws.unrest(wire.chatter, before, after) if before else ["it is starting"]:
            return "no rest", unrest
        if loops := laws.loops(wire.arrivals):
            return "a loop", loops
        return "not as the model says", laws.strays(probes, wire.arrivals, self._models[-1])

    def _compare(self, state, twin):
        if crashes := twin.crashes():
            raise Broken("a router crashed in a cold start", crashes)
        try:
            return laws.differences(state, twin.state())
        except OSError as error:
            return [f"the cold start does not answer: {error}"]


def _keep(folder, steps, lab, report):
    """The files of the start, a script for the steps, and the routers' logs."""
    shutil.rmtree(folder, ignore_errors=True)
    files.write(steps[0].network, folder)
    (folder / "failure.txt").write_text(report + "\n")
    (folder / "logs").mkdir()
    for log in lab.instance.directory.glob("*.log"):
        shutil.copy(log, folder / "logs")
    script = ["#!/bin/sh -e", "# Run this after `netns-lab up` on its folder. It edits the files."]
    script += ['cd "$(dirname "$0")"', f"export TAGSWITCH_LAB={folder.name}"]
    for number, step in enumerate(steps[1:], 1):
        old = steps[number - 1].network
        script += ["", f"echo {shlex.quote(step.title)}"]
        for name, text in changed_files(old, step.network).items():
            (folder / f"{name}.step{number}").write_text(text)
            script += [f"cp {name}.step{number} {name}.cfg", f"tagctl -r {name} reload"]
        script += [f"netns-lab link {' '.join(x)}" for x in changed_links(old, step.network)]
        if step.restart:
            script += [f"netns-lab link {' '.join(sorted(x))} down" for x in step.network.cut]
            script.append(f"netns-lab restart {step.restart[0]}" + " --kill" * step.restart[1])
        if step.command:
            script.append(f"tagctl -r {shlex.join(step.command)}")
        script.append('sleep "${PAUSE:-15}"')
    (folder / "steps.sh").write_text("\n".join([*script, ""]))
    (folder / "steps.sh").chmod(0o755)
