"""All that must be true of the routers once the faults are mended."""

import os
import re
from pathlib import Path

from netns_lab import checking, converging, routers
from netns_lab.host import patience
from tests.chaos.network import CORE, EDGES, NUMBERS
from tests.support.lab_tools import routes

_MOST_GROWTH = 12_000_000  # octets; the allocator's own noise is a few million


class Checks:
    def __init__(self, lab, configs):
        self.lab, self.configs = lab, configs

    def complaint(self):
        """What is not yet as it should be."""
        survey = converging.survey(self.lab.instance)
        assert all(each.state != "stopped" for each in survey.routers.values()), survey.missing
        if survey.missing or not all(each.settled for each in survey.routers.values()):
            return survey.missing or "routes keep changing"
        for pe in EDGES:
            for vrf in "VW":
                if wrong := routes(self.lab, pe, vrf) ^ self._prefixes(vrf):
                    return f"{pe} is wrong about {sorted(wrong)} in {vrf}"
        for name in NUMBERS:
            audit = self.lab.show(name, "show dataplane audit")
            if audit["differences"]:
                return name, audit["differences"]
            if audit["labels_in_use"] != self._labels_due(name):
                return f"{name} has {audit['labels_in_use']} labels, not {self._labels_due(name)}"
        expectations = self.lab.instance.lab.expectations
        results = checking.attempt(self.lab.instance, expectations, patience(0.5))
        return [each.fault for each in results if each.fault]

    def usage(self):
        """Each daemon's resident octets and descriptors."""
        found = {}
        for name in NUMBERS:
            process = Path(f"/proc/{routers.pid(self.lab.instance, self.lab.instance.node(name))}")
            resident = re.findall(r"VmRSS:\s+(\d+)", (process / "status").read_text())[0]
            found[name] = 1024 * int(resident), len(os.listdir(process / "fd"))
        return found

    def growth(self, first):
        """Since an earlier `usage`. It must be small."""
        last = self.usage()
        growth = {x: [b - a for a, b in zip(first[x], last[x], strict=True)] for x in first}
        for name, (memory, descriptors) in growth.items():
            spare = 4 * self.configs[name].spare_vrf + 2  # a VRF's, and our own connection
            assert memory < _MOST_GROWTH and descriptors <= spare, (name, growth)
        return growth

    def _prefixes(self, vrf):
        sites = {site: [0, *self.configs[f"pe{site}"].routes[vrf]] for site in (1, 2)}
        return {f"10.{site}.{n}.0/24" for site, numbers in sites.items() for n in numbers}

    def _labels_due(self, name):
        config = self.configs[name]
        igp = len(NUMBERS) - 1 + sum(name not in link for link in CORE)
        if name not in EDGES:
            return igp
        most = {"per-prefix": 999, "per-ce": 1, "per-vrf": 0}[config.label_mode]
        return igp + sum(1 + min(len(each), most) for each in config.routes.values())
