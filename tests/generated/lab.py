"""A generated network, running."""

import contextlib
import re
import tempfile
from collections import Counter
from pathlib import Path

from netns_lab import labfile, lifecycle, preflight, processes, routers, wiring
from netns_lab.host import ip
from netns_lab.instance import Instance
from router_core.control.client import Answer, query
from router_core.control.wire import JSON
from tests.generated import files, laws
from tests.support.labs import unique_name


def changed_files(old, new):
    before = files.configs(old)
    return {name: text for name, text in files.configs(new).items() if text != before[name]}


def changed_links(old, new):
    """Each is two nodes and a state."""
    return sorted((*sorted(x), "down" if x in new.cut else "up") for x in old.cut ^ new.cut)


class Lab(contextlib.ExitStack):
    def __init__(self, network, launcher):
        super().__init__()
        self.network, self._launcher = network, launcher
        self.instance = Instance(unique_name())

    def start(self):
        self._folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        files.write(self.network, self._folder)
        self.instance.claim(preflight.prepare(labfile.load(str(self._folder)), "auto"))
        self.callback(self._end)
        wiring.build(self.instance)
        self._cut_again()
        # A daemon sets its links up as it starts, so between two of them the cable has to go.
        for number, cable in enumerate(self.network.cables):
            if not self.network.is_up(*cable) and cable[1] in self.network.daemons:
                ip([f"link delete eth{number}"], self.instance.namespace(cable[0]))
        for name in self.network.daemons:
            self._launcher.start(self.instance, name)
        return self

    def _cut_again(self):
        for link in self.network.cut:
            wiring.set_link(self.instance, *link, "down")

    def _end(self):
        processes.stop(self.instance.directory.glob("*.pid"), kill=True)  # farewells take seconds
        lifecycle.down(self.instance)

    def take(self, step):
        old, self.network = self.network, step.network
        for name, text in changed_files(old, self.network).items():
            (self._folder / f"{name}.cfg").write_text(text)
            self.ask(name, "reload")
        for change in changed_links(old, self.network):
            wiring.set_link(self.instance, *change)
        if step.restart:
            name, kill = step.restart
            self._cut_again()  # an earlier restart may have set the other end up
            routers.stop(self.instance, self.instance.node(name), kill)
            self._launcher.start(self.instance, name)
        if step.command:
            "".join(Answer(self.instance.socket(step.command[0]), JSON, step.command[1], 60))

    def ask(self, name, command):
        return query(self.instance.socket(name), command, 60)

    def sessions(self):
        """Raises OSError while a router is starting."""
        return {name: self.ask(name, "show sessions") for name in self.network.daemons}

    def crashes(self):
        found = []
        for name in self.network.daemons:
            log = self.instance.log(name)
            text = log.read_text() if log.exists() else ""
            if traceback := re.search(r"Traceback.*\n(?: .*\n)*.*", text):
                found.append(f"{name} has logged: {traceback[0]}")
            elif not routers.pid(self.instance, self.instance.node(name)):
                found.append(f"{name} has stopped:\n{text[-1000:]}")
        return found

    def audits(self):
        audits = {name: self.ask(name, "show dataplane audit") for name in self.network.daemons}
        return [f"{name}: {x}" for name, audit in audits.items() for x in audit["differences"]]

    def state(self):
        found = Counter()
        for name, answer in self.sessions().items():
            up = {"sessions": [each for each in answer["sessions"] if each["up"]]}
            found.update((f"{name}: show sessions", row) for row in laws.rows(up))
            vrfs = [place.vrf for place in self.network.places if place.pe == name]
            commands = ["show ip route", *(f"show ip route vrf {each}" for each in vrfs)]
            if name in self.network.routers:
                commands.append("show mpls forwarding-table")
            if "router bgp" in (self._folder / f"{name}.cfg").read_text():
                commands += ["show ip bgp"] + ["show ip bgp vpnv4 all"] * (
                    name in self.network.routers
                )
            answers = {command: self.ask(name, command) for command in commands}
            for command, each in laws.without_swaps(answers).items():
                found.update((f"{name}: {command}", row) for row in laws.rows(each))
        return found
