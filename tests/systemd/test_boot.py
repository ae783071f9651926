"""The network of docs/two-vms.md under real systemd.

A namespace stands for the second VM, and a plain host for ce2, since each start is slow here.
"""

import re
import sys
from pathlib import Path

import pytest

from netns_lab.host import patience
from router_core.control.client import query
from tests.support.systemd import booted

pytestmark = pytest.mark.guest

TAGCTL = Path(sys.executable).with_name("tagctl")
GUIDE = (Path(__file__).parents[2] / "docs/two-vms.md").read_text()
CONFIGURE, WIRE, START = (
    re.search(rf"^## {step}\..*?```(.*?)```", GUIDE, re.DOTALL | re.MULTILINE)[1] for step in "234"
)
SET_UP = f"""
N=1 PATH={TAGCTL.parent}:$PATH
tagctl install-units
{CONFIGURE}
{WIRE}
cp examples/pe2.cfg .
sed -i "/address-family ipv4 vrf RED/a redistribute connected" pe2.cfg
echo 'TAGSWITCH_OPTIONS=--metrics 9469' >pe-router.env
echo 'TAGSWITCH_OPTIONS=--dataplane ebpf' >pe2.env
systemctl start tagswitch-netns@pe2
ip netns add ce2
ip link add eth1 type veth peer name eth1 netns pe2
ip -n pe2 link add site2 type veth peer name uplink netns ce2
ip -n ce2 -batch - <<END
address add 172.16.2.2/30 dev uplink
link set uplink up
route add default via 172.16.2.1
END
systemctl start --no-block pe-router@pe2
{START}
systemctl start pe-router@pe2
"""
PING = "ip netns exec ce1 ping -c1 -W1 -I 10.1.0.1 172.16.2.2"
NEEDED = sum(1 << bit for bit in (5, 6, 7, 8, 10, 12, 13, 21))
NET_RAW = 1 << 13


@pytest.fixture(scope="module")
def machine():
    with booted() as machine:
        machine.shell(SET_UP)
        yield machine
        assert "Traceback" not in machine.run("journalctl").stdout


def ask(machine, unit, command):
    return query(machine.root / f"run/tagswitch/{unit}.sock", command)


def wait_for_traffic(machine):
    machine.wait(lambda: not machine.run(*PING.split(), check=False).returncode, "the VPN")


def wait_for_restart(machine, unit, before):
    def restarted():
        now = machine.unit(unit)
        return now["SubState"] == "running" and now["MainPID"] != before["MainPID"] and now

    return machine.wait(restarted, f"{unit} to return")


def test_routers_are_ready_when_started_and_carry_the_vpn(machine):
    assert machine.unit("pe-router")["StatusText"] == "forwarding on kernel"
    assert machine.unit("pe-router@pe2")["StatusText"] == "forwarding on ebpf"
    assert "192.0.2.1/32" in machine.shell("ip address")
    assert "192.0.2.2/32" in machine.shell("ip -n pe2 address")
    wait_for_traffic(machine)
    assert (6, "router: pe1 is running") in machine.journal("pe-router")


def test_a_router_has_only_what_it_needs(machine):
    pid = machine.unit("pe-router")["MainPID"]
    status = machine.shell(f"cat /proc/{pid}/status")
    assert int(re.search(r"CapBnd:\s(\w+)", status)[1], 16) == NEEDED
    assert "Seccomp:\t2" in status
    paths = "/etc/tagswitch /run /proc/sys/kernel/panic /run/tagswitch"
    script = f"for each in {paths}; do ! test -w $each || echo $each; done"
    writable = machine.run("nsenter", "--target", pid, "--mount", "sh", "-c", script)
    assert writable.stdout == "/run/tagswitch\n"


def test_reload_applies_a_good_file_and_fails_on_a_bad_one(machine):
    before = machine.unit("pe-router")
    config = machine.root / "etc/tagswitch/pe-router.cfg"
    good = config.read_text() + "ip vrf BLUE\n rd 65000:2\n"
    config.write_text(good + "ip rout3\n")
    assert machine.run("systemctl", "reload", "pe-router", check=False).returncode
    assert "BLUE" not in machine.shell("ip link show type vrf")
    machine.shell("systemctl kill --kill-who=main --signal=HUP pe-router")
    machine.wait(
        lambda: any(p == 3 and "rout3" in text for p, text in machine.journal("pe-router")),
        "the error, as an error",
    )
    config.write_text(good)
    machine.shell("systemctl reload pe-router")
    assert "BLUE" in machine.shell("ip link show type vrf")
    assert machine.unit("pe-router")["MainPID"] == before["MainPID"]


def forwarder(machine, unit):
    """Its status, once it has dropped its privileges."""
    script = f"cat /proc/$(pgrep -P {machine.unit(unit)['MainPID']})/status"

    def confined():
        lines = machine.run("sh", "-c", script, check=False).stdout.splitlines()
        status = {name: value.strip() for name, _, value in (x.partition(":") for x in lines)}
        return int(status.get("CapPrm", "0"), 16) == NET_RAW and status

    return machine.wait(confined, "a forwarder without privileges")


def test_the_forwarder_is_not_root_and_is_replaced_when_it_hangs(machine):
    first = forwarder(machine, "pe-router@pe2")
    assert (set(first["Uid"].split()), int(first["CapBnd"], 16)) == ({"65530"}, 0)
    machine.shell(f"kill -STOP {first['Pid']}")
    machine.wait(lambda: not (machine.root / "proc" / first["Pid"]).exists(), "its end")
    assert forwarder(machine, "pe-router@pe2")["PPid"] == first["PPid"]


def test_a_killed_router_returns_and_finds_its_folder(machine):
    before = machine.unit("pe-router@pe2")
    machine.shell("echo 'TAGSWITCH_OPTIONS=--dataplane userspace' >/etc/tagswitch/pe2.env")
    machine.shell(f"touch /run/tagswitch/kept; kill -KILL {before['MainPID']}")
    after = wait_for_restart(machine, "pe-router@pe2", before)
    assert (after["NRestarts"], after["StatusText"]) == ("1", "forwarding on userspace")
    assert (machine.root / "run/tagswitch/kept").exists()
    machine.wait(lambda: "10.1.0.0/24" in str(ask(machine, "pe2", "show ip route vrf RED")), "BGP")
    wait_for_traffic(machine)


def test_a_stop_is_clean(machine):
    units = "pe-router", "pe-router@pe2", "ce-router@ce1"
    machine.run("systemctl", "stop", *units)
    for unit in map(machine.unit, units):
        assert (unit["ActiveState"], unit["Result"]) == ("inactive", "success")
    assert not machine.shell("ip link show type vrf; ip -M route; ip route show proto 211")
    left = [each.name for each in (machine.root / "run/tagswitch").iterdir()]
    assert {"kept", "pe-router.state", "pe2.state"} <= set(left)
    assert not [name for name in left if name.endswith(".sock")]


def test_the_watchdog_is_fed_and_ends_a_stuck_router(machine):
    period = max(4, patience(1))
    machine.shell(f"""
        cd /etc/systemd/system; mkdir p-router@p1.service.d
        printf '[Service]\nWatchdogSec={period}\nRestart=no\n' >p-router@p1.service.d/short.conf
        cp /etc/tagswitch/examples/p1.cfg /etc/tagswitch
        systemctl start p-router@p1
    """)
    beats = set()

    def fed():
        beats.add(machine.unit("p-router@p1")["WatchdogTimestampMonotonic"])
        return len(beats - {"0"}) > 1

    machine.wait(fed, "another beat")
    machine.shell("systemctl kill --kill-who=main --signal=STOP p-router@p1")
    machine.wait(lambda: machine.unit("p-router@p1")["ActiveState"] == "failed", "the watchdog")
    assert machine.unit("p-router@p1")["Result"] == "watchdog"
    assert any("daemon.py" in text for _, text in machine.journal("p-router@p1"))


def test_a_bad_file_is_refused_before_the_start(machine):
    (machine.root / "etc/tagswitch/p-router.cfg").write_text("hostname p\nip vrf RED\n")
    assert machine.run("systemctl", "start", "p-router", check=False).returncode
    assert machine.unit("p-router")["ExecMainPID"] == "0"
    machine.shell("systemctl stop p-router")
    assert any(p == 3 and "p-router.cfg:2" in text for p, text in machine.journal("p-router"))
