"""Seeded rounds of faults and of tampering, each followed by the checks."""

import contextlib
import random
import statistics
import tempfile
import time
from collections import Counter
from pathlib import Path

from netns_lab import labfile, lifecycle, preflight, routers, wiring
from netns_lab.host import patience
from tests.chaos import faults, management, tampering
from tests.chaos.checks import Checks
from tests.chaos.host import Host
from tests.chaos.network import EDGES, NUMBERS, Router, lab_file
from tests.chaos.traffic import MarkedTraffic
from tests.support.labs import RunningLab, unique_name

# Each kind of restart meets each kind of neighbour.
MIXED = {"pe1": "ebpf", "pe2": "userspace", "p1": "ebpf", "p2": "ebpf"}
KERNEL = dict.fromkeys(NUMBERS, "kernel")
KINDS = faults.KINDS + tampering.KINDS


class Run:
    def __init__(self, lab, configs, seed):
        self.lab, self.configs = lab, configs
        self.random = random.Random(seed)
        self.checks = Checks(lab, configs)
        self.traffic = None
        self.struck = Counter()
        self.history = []
        self.times = []

    def note(self, detail):
        self.history[-1] += f"; {detail}"

    def wait(self, complaint, seconds):
        """Until there is none. A leak ends the wait at once."""
        deadline = time.monotonic() + patience(seconds)
        while True:
            found = complaint()
            if self.traffic:
                self.traffic.assert_no_leak()
            if not found:
                return
            assert time.monotonic() < deadline, found
            time.sleep(0.1)

    def converge(self):
        began = time.monotonic()
        self.wait(self.checks.complaint, 180)
        self.times.append(time.monotonic() - began)

    def strike(self, kinds):
        """All at once."""
        network = faults.Faults(self.lab, self.configs, self.random)
        for kind in kinds:
            self._begin(kind, kind)
            self.note(getattr(network, kind)())
        time.sleep(self.random.random() / 2)  # how far the network gets in reacting
        network.mend()
        self.note("then all mended")
        self.converge()

    def tamper(self, kind, pe):
        self._begin(kind, f"{kind} on {pe}")
        self.traffic.broadcasts_may_pass = kind in tampering.LET_BROADCASTS_IN
        tampering.Tampering(self, Host(self.lab, pe), self.configs[pe]).strike(kind)
        self.traffic.broadcasts_may_pass = False

    def _begin(self, kind, line):
        self.struck[kind] += 1
        self.history.append(line)


def _deal(chance, cards, count):
    """None comes twice before each has come once."""
    dealt = []
    while cards and len(dealt) < count:
        dealt += chance.sample(cards, len(cards))
    return dealt[:count]


def _rounds(run, planes, fault_count, tamper_count, kinds):
    chance, rounds = run.random, []
    due = _deal(chance, [each for each in faults.KINDS if each in kinds], fault_count)
    while due:
        size = chance.randint(1, 4)
        rounds.append((run.strike, due[:size]))
        del due[:size]
    possible = [each for each in tampering.kinds_for(planes["pe1"]) if each in kinds]
    turns = {kind: chance.randrange(2) for kind in possible}
    for kind in _deal(chance, possible, tamper_count):
        turns[kind] += 1
        rounds.append((run.tamper, kind, EDGES[turns[kind] % 2]))
    chance.shuffle(rounds)
    return rounds


@contextlib.contextmanager
def _running(planes, seed):
    configs = {name: Router(name, graceful=name in faults.MORTAL) for name in NUMBERS}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "lab.toml").write_text(lab_file(planes))
        for config in configs.values():
            (folder / f"{config.name}.cfg").write_text(str(config))
        lab = RunningLab(unique_name())
        run, instance = Run(lab, configs, seed), lab.instance
        instance.claim(preflight.prepare(labfile.load(name), "auto"))
        try:
            # As `netns-lab up`, but that the daemons find the LAN there when they start.
            wiring.build(instance)
            management.connect(instance, forwarding_pe=EDGES[seed % 2])
            routers.start(instance, instance.lab.routers)
            yield run
        except BaseException as error:
            for pe in [each for each in EDGES if instance.log(each).exists()]:
                error.add_note(f"{pe}'s log ends:\n{routers.last_words(instance, pe)}")
            error.add_note("\n  ".join([f"Seed {seed}, on {planes}, after:", *run.history]))
            raise
        finally:
            lifecycle.down(instance)


def soak(planes, fault_count, tamper_count, seed, kinds=KINDS):
    with _running(planes, seed) as run:
        run.wait(run.checks.complaint, 180)
        first = run.checks.usage()
        with MarkedTraffic(run.lab) as run.traffic:
            for action, *arguments in _rounds(run, planes, fault_count, tamper_count, kinds):
                action(*arguments)
            growth = run.checks.growth(first)
            run.traffic.assert_no_leak()
        assert run.traffic.counts["delivered"]
        assert not [name for name in NUMBERS if "Traceback" in run.lab.log(name)]
    seconds = {"median": round(statistics.median(run.times), 1), "worst": round(max(run.times), 1)}
    return {"faults": run.struck, "packets": run.traffic.counts, "seconds": seconds} | growth
