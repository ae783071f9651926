"""What an operator or another program may do to a PE's host, one thing at a time."""

import contextlib
import os
import signal
import time

from netns_lab import routers
from netns_lab.host import patience
from tests.chaos import management
from tests.chaos.host import MARK
from tests.chaos.network import CUSTOMER_LINKS, LOOPBACK, core_links

_EVERYWHERE = (
    *("delete_qdisc", "delete_filter", "foreign_filter", "open_sysctl", "write_ip_forward"),
    *("delete_rule", "flush_rules", "foreign_rules", "foreign_rules_with_priority"),
    *("delete_device", "down_device", "delete_route", "replace_route"),
    *("restart", "no_address", "no_address_or_vrf"),
)
_WITH_FORWARDER = ("stop_forwarder",)
_IN_KERNEL = "flush_guard_route", "leave_vrf", "delete_label", "replace_label"
KINDS = _EVERYWHERE + _WITH_FORWARDER + _IN_KERNEL
LET_BROADCASTS_IN = "delete_qdisc", "delete_filter", "foreign_filter", "delete_device", "leave_vrf"
"""Until they are mended: Linux applies no rule to 255.255.255.255, so it has only one guard."""

_WIREGUARD = 51820  # wg-quick's mark and table
_EXPOSURE = 0.3  # seconds, for the customers' packets to find what is open


def kinds_for(plane):
    return _EVERYWHERE + (_IN_KERNEL if plane == "kernel" else _WITH_FORWARDER)


class Tampering:
    """Each of `KINDS` is a method. It takes away what it added, and leaves the rest to the daemon.

    `run` gives `note`, `wait` and `converge`.
    """

    def __init__(self, run, host, config):
        self.run, self.host, self.config = run, host, config
        self._logged = len(host.lab.log(host.name))

    def strike(self, kind):
        before = self.host.inventory()
        getattr(self, kind)()
        self.run.converge()
        self.run.wait(lambda: self._changes_since(before), 20)

    def delete_qdisc(self):
        device = self._filter()[0]
        self._break(f"tc qdisc del dev {device} clsact")

    def delete_filter(self):
        device, hook, priority, _ = self._filter()
        self._break(f"tc filter del dev {device} {hook} prio {priority}")

    def foreign_filter(self):
        """It accepts every packet, so that no later filter sees one."""
        device, hook, *_ = self._filter()
        first = min(each[2] for each in self.host.filters() if each[:2] == (device, hook))
        priority = self._pick([1, max(first - 1, 1)], "priority")
        place = f"dev {device} {hook} prio {priority}"
        self._do(f"tc filter add {place} u32 match u32 0 0 classid 1:1")
        if device in CUSTOMER_LINKS:  # elsewhere, ours may be only a short cut or a counter
            self._await_log()
        self._expose()
        self.run.converge()
        self._do(f"tc filter del {place}")

    def open_sysctl(self):
        name = self._pick(self.host.guard_sysctls(), "guard sysctl")
        self._write(name, int(self.host.read(name) == "0"))
        self._await_log()

    def write_ip_forward(self):
        """Linux copies it to every link."""
        old = self.host.read("ipv4/ip_forward")
        new = str(1 - int(old))
        links = *CUSTOMER_LINKS, *core_links(self.host.name)
        harms = any(self.host.read(f"ipv4/conf/{each}/forwarding") != new for each in links)
        self._write("ipv4/ip_forward", new)
        if harms:
            self._await_log()
        self.run.converge()
        self._write("ipv4/ip_forward", old)

    def delete_rule(self):
        family, priority, words = self._pick(self.host.rules(), "rule")
        self._break(f"ip {family} rule del priority {priority} {words}")

    def flush_rules(self):
        rules = self.host.rules()
        assert rules, "there is no rule to tamper with"
        for family in "-4", "-6":
            lines = [f"rule del priority {n} {words}" for x, n, words in rules if x == family]
            self.run.note(f"ip {family} -batch of {lines}")
            self.host.run(f"ip {family} -batch -", "".join(f"{line}\n" for line in lines))
        self._await_log()

    def foreign_rules(self, priority=None):
        """As wg-quick sends all that has only a default route into its tunnel: here, the LAN."""
        rules = "table main suppress_prefixlength 0", f"not fwmark {_WIREGUARD} table {_WIREGUARD}"
        if priority:
            rules = [f"priority {priority + n} {rule}" for n, rule in enumerate(rules)]
        additions = []
        for family, gateway in zip(("-4", "-6"), management.gateways(self.host.name), strict=True):
            additions += [f"ip {family} route add default via {gateway} table {_WIREGUARD}"]
            additions += [f"ip {family} rule add {rule}" for rule in reversed(rules)]
        self._do(*additions)
        self._expose()
        self.run.converge()
        self._do(*(each.replace(" add ", " del ") for each in reversed(additions)))

    def foreign_rules_with_priority(self):
        ahead = {max(priority - 2, 1) for _, priority, _ in self.host.rules()}
        self.foreign_rules(self._pick(sorted(ahead | {100, 32764}), "priority"))

    def flush_guard_route(self):
        table = self._pick(self.host.guard_routes(), "guard route")["table"]
        self._break(f"ip route flush table {table} type unreachable")

    def leave_vrf(self):
        self._break(f"ip link set dev {self._pick(CUSTOMER_LINKS, 'link')} nomaster")

    def delete_device(self):
        self._break(f"ip link del dev {self._pick(self.host.own_devices(), 'device')}")

    def down_device(self):
        device = self._pick(self.host.own_devices(), "device")
        if device != LOOPBACK:
            self._break(f"ip link set dev {device} down")
            return
        # It is a configured interface, and the operator's shutdown of one stands.
        self._do(f"ip link set dev {device} down")
        self._expose()
        self._do(f"ip link set dev {device} up")

    def delete_route(self):
        self._break(f"ip route del {self._route()}")

    def replace_route(self):
        self._break(f"ip route replace blackhole {self._route()}")

    def delete_label(self):
        self._break(f"ip -M route del {self._label()}")

    def replace_label(self):
        device, subnet = self._pick(sorted(core_links(self.host.name).items()), "link")
        nobody = f"{subnet}.99"
        path = f"via inet {nobody} dev {device}"
        self._break(f"ip -M route replace {self._label()} proto {MARK} {path}")
        self.run.wait(lambda: nobody in str(self.host.labels()) and "the wrong label stays", 20)

    def stop_forwarder(self):
        pid = self._pick(self.host.forwarders(), "forwarder")
        handle = os.pidfd_open(pid)
        try:
            self.run.note("SIGSTOP to the forwarder")
            signal.pidfd_send_signal(handle, signal.SIGSTOP)
            self._await_log("forwarder")
            self.run.wait(lambda: pid in self.host.forwarders() and "the forwarder stays", 20)
        finally:
            with contextlib.suppress(ProcessLookupError):
                signal.pidfd_send_signal(handle, signal.SIGCONT)
            os.close(handle)

    def restart(self):
        instance = self.host.lab.instance
        routers.stop(instance, instance.node(self.host.name))
        self._expose()
        routers.start(instance, [instance.node(self.host.name)])

    def no_address(self, in_vrf=True):
        vrf = self._pick(sorted(self.config.routes), "VRF")
        self.run.note(f"in VRF {vrf}")
        lines = [f"ip vrf forwarding {vrf}"] * in_vrf + ["no ip address"]
        for link_lines in {vrf: lines}, {}:
            self.config.link_lines = link_lines
            self.host.lab.config(self.host.name).write_text(str(self.config))
            assert self.host.lab.show(self.host.name, "reload")["changed"]
            self._expose()

    def no_address_or_vrf(self):
        self.no_address(in_vrf=False)

    def _pick(self, choices, what):
        assert choices, f"there is no {what} to tamper with"
        return self.run.random.choice(choices)

    def _filter(self):
        """Those of the customers' links matter most, so they come up most."""
        filters = self.host.filters()
        return self._pick(filters + 3 * [x for x in filters if x[0] in CUSTOMER_LINKS], "filter")

    def _route(self):
        routes = [each for each in self.host.routes() if "type" not in each]
        route = self._pick(sorted(routes, key=lambda each: each["dst"]), "route")
        table = route.get("table", "main")
        return f"{route['dst']} table {table} metric {route.get('metric', 0)} proto {MARK}"

    def _label(self):
        return self._pick(self.host.labels(), "label")["dst"]

    def _do(self, *commands):
        for command in commands:
            self.run.note(command)
            self.host.run(command)

    def _write(self, name, value):
        self.run.note(f"sysctl net/{name}={value}")
        self.host.write(name, value)

    def _break(self, *commands):
        self._do(*commands)
        self._await_log()

    def _await_log(self, word="mending"):
        """Nothing is asked of the daemon meanwhile: it must notice by itself."""

        def complaint():
            news = self.host.lab.log(self.host.name)[self._logged :]
            return word not in news and f"{self.host.name} has logged no {word!r}"

        self.run.wait(complaint, 30)

    def _expose(self):
        time.sleep(patience(_EXPOSURE))

    def _changes_since(self, before):
        now = self.host.inventory()
        return now != before and f"the host lost {before - now}, and gained {now - before}"
