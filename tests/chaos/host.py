"""A PE's host as its operator sees it: through ip, tc and /proc."""

import contextlib
import json
import subprocess
from collections import Counter
from pathlib import Path

from netns_lab import routers
from tests.chaos.network import CUSTOMER_LINKS

MARK = "211"  # the documented protocol of our routes, and group of our devices
_SHUT = {"ipv4/conf/{}/rp_filter": "12", "ipv4/conf/{}/forwarding": "0"}
_SHUT |= {"ipv6/conf/{}/disable_ipv6": "1"}
_STOCK_RULES = [
    {"priority": priority, "src": "all", "table": table}
    for priority, table in [(0, "255"), (32766, "254"), (32767, "253")]
]
_STOCK_RULES += [{"priority": 1000, "src": "all", "l3mdev": None}]  # comes with the first VRF
_UNREACHABLE = "7"


class Host:
    def __init__(self, lab, name):
        self.lab, self.name = lab, name

    def run(self, command, script=None):
        with self.lab.instance.inside(self.name):
            result = subprocess.run(command.split(), input=script, capture_output=True, text=True)
        assert not result.returncode, f"{self.name}: {command}: {result.stderr}"
        return result.stdout

    def read(self, name):
        with self.lab.instance.inside(self.name):
            return Path("/proc/sys/net", name).read_text().strip()

    def write(self, name, value):
        with self.lab.instance.inside(self.name):
            Path("/proc/sys/net", name).write_text(str(value))

    def links(self):
        return {each["ifname"]: each for each in self._list("ip", "-d link")}

    def own_devices(self):
        return sorted(name for name, link in self.links().items() if link["group"] == MARK)

    def filters(self):
        """As (device, hook, priority, kind)."""
        hooked = [each["dev"] for each in self._list("tc", "qdisc") if each["kind"] == "clsact"]
        places = [(device, hook) for device in hooked for hook in ("ingress", "egress")]
        # One process for all, since a guest is slow to start each.
        script = "".join(f"filter show dev {device} {hook}\n" for device, hook in places)
        lists = map(json.loads, self.run("tc -j -batch -", script).splitlines())
        found = {
            (*place, each["pref"], each["kind"])
            for place, filters in zip(places, lists, strict=True)
            for each in filters
        }
        return sorted(found)

    def guard_sysctls(self):
        """Those of the customers' links that now keep packets out."""
        names = {name.format(x): shut for name, shut in _SHUT.items() for x in CUSTOMER_LINKS}
        return [name for name, shut in names.items() if self.read(name) in shut]

    def rules(self):
        """Those that Linux did not make, as (family's option, priority, the rest)."""
        return [
            (family, rule["priority"], _rule_words(rule))
            for family in ("-4", "-6")
            for rule in self._list("ip", f"{family} rule")
            if rule not in _STOCK_RULES
        ]

    def routes(self):
        return [x for x in self._list("ip", "-4 route show table all") if x.get("protocol") == MARK]

    def guard_routes(self):
        found = self._list("ip", "-4 route show table all")
        return [x for x in found if x.get("type") == _UNREACHABLE and x["dst"] == "default"]

    def labels(self):
        return [x for x in self._list("ip", "-M route") if x.get("protocol") == MARK]

    def forwarders(self):
        daemon = routers.pid(self.lab.instance, self.lab.instance.node(self.name))
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                parent = int((process / "stat").read_bytes().rpartition(b")")[2].split()[1])
                if parent == daemon and b"forwarder" in (process / "cmdline").read_bytes():
                    found.append(int(process.name))
        return found

    def inventory(self):
        """What the daemon keeps here, less the numbers that it may choose anew."""
        links = self.links()
        found = [f"{x} up" for x, link in links.items() if "UP" in link["flags"]]
        found += [f"{x} in {link['master']}" for x, link in links.items() if "master" in link]
        found += [f"{kind} filter on {x} {hook}" for x, hook, _, kind in self.filters()]
        found += self.guard_sysctls()
        found += [f"rule {family} {words.split(' table ')[0]}" for family, _, words in self.rules()]
        found += [f"route {x['dst']} of type {x.get('type', 1)}" for x in self.routes()]
        found += ["guard route" for _ in self.guard_routes()]
        return Counter(found + ["label" for _ in self.labels()])

    def _list(self, program, words):
        numeric = "-N" if program == "ip" else ""
        return json.loads(self.run(f"{program} -j {numeric} {words}") or "[]")


def _rule_words(rule):
    words = ["from all", *(f"{key} {rule[key]}" for key in ("iif", "oif") if key in rule)]
    words += ["l3mdev"] * ("l3mdev" in rule)
    words += [f"type {rule['action']}"] if "action" in rule else []
    words += [f"table {rule['table']}"] if "table" in rule else []
    return " ".join(words)
