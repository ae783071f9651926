"""What befalls any network: cuts, crashes, stops, edits and route churn."""

from netns_lab import routers, wiring
from tests.chaos.network import CORE, EDGES, NUMBERS

KINDS = "cut", "kill", "stop", "reload", "churn"
MORTAL = "pe1", "pe2", "p1"  # p2 lives through it all, and can be seen not to grow


class Faults:
    """Each of `KINDS` is a method that says where it struck. They last until `mend`."""

    def __init__(self, lab, configs, random):
        self.lab, self.configs, self.random = lab, configs, random
        self._cut, self._dead = set(), set()

    def cut(self):
        self._cut.add(link := self.random.choice(CORE))
        wiring.set_link(self.lab.instance, *link, "down")
        return "-".join(link)

    def kill(self, gently=False):
        self._dead.add(name := self.random.choice(MORTAL))
        routers.stop(self.lab.instance, self.lab.instance.node(name), kill=not gently)
        return name

    def stop(self):
        return self.kill(gently=True)

    def reload(self):
        config = self.configs[self.random.choice(list(NUMBERS))]
        config.label_mode = self.random.choice(["per-prefix", "per-ce", "per-vrf"])
        config.spare_vrf, config.cost = self.random.random() < 0.5, self.random.choice([5, 10, 30])
        return self._apply(config)

    def churn(self):
        config = self.configs[self.random.choice(EDGES)]
        config.routes[self.random.choice("VW")] = self.random.sample(range(1, 60), 20)
        return self._apply(config)

    def mend(self):
        instance = self.lab.instance
        while self._cut:
            wiring.set_link(instance, *self._cut.pop(), "up")
        routers.start(instance, [instance.node(name) for name in sorted(self._dead)])
        self._dead.clear()

    def _apply(self, config):
        self.lab.config(config.name).write_text(str(config))
        if config.name not in self._dead:
            self.lab.show(config.name, "reload")
        return config.name
