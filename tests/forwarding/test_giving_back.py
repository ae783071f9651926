"""Start and stop leave the host as they found it, with a kill between or not."""

import json

import pytest

from forwarding.host.ledger import Ledger
from forwarding.plane import LinkSpec
from tests.support.leaks import sysctl
from tests.support.plane_host import RemotePlane
from tests.support.planes import Edge, configure, link_spec, reaches

_PICTURE = """ip -4 -o address; ip -4 route show table all; ip rule; ip -6 rule; tc qdisc
ip -d -o link | sed -E 's/(state|qdisc|mode) [A-Za-z_]+//g'
for d in north south plain; do tc filter show dev $d ingress; tc filter show dev $d egress; done
cd /proc/sys/net; grep -r . ipv4/conf ipv4/ip_forward ipv4/icmp_* ipv4/fib_* ipv4/igmp_*
grep -rs . ipv6/conf/*/disable_ipv6 ipv4/*_l3mdev_accept mpls/platform_labels mpls/ip_ttl* || :"""


def picture(edge):
    lines = edge.router.run("sh", "-c", _PICTURE).stdout.splitlines()
    # Linux adds its l3mdev rule with a namespace's first VRF, and would not add it again.
    return {line for line in lines if not line.startswith("1000:")}


def is_about_customers(line):
    return any(word in line for word in ("red", "blue")) and "redirects" not in line.split("/")[-1]


@pytest.mark.parametrize("killed", [False, True])
def test_only_customers_links_differ_afterwards(network, plane_name, killed):
    edge = Edge(network, plane_name)
    script = """ip link set south down
        ip address add 172.16.3.1/24 dev plain
        ip route add default via 172.16.3.2 metric 10 proto bird
        ip rule add pref 500 fwmark 9 lookup 9
        for d in north plain; do
            tc qdisc add dev $d clsact
            tc filter add dev $d ingress prio 211 protocol ip u32 match ip src 192.0.2.9 flowid 1:1
            tc filter add dev $d ingress prio 212 protocol all u32 match ip src 192.0.2.9 flowid 1:1
        done
        cd /proc/sys/net/ipv4/conf
        echo 1 >plain/forwarding; echo 0 >all/accept_redirects; echo 2 >all/rp_filter"""
    edge.router.run("sh", "-ec", script)
    before = picture(edge)
    edge.start()
    edge.plane.set_link(link_spec("north", "172.16.1.1/24", mpls=True, mtu=1600))
    if killed:
        edge.plane.kill()
        edge.start()
    assert reaches(edge.red, "10.3.0.1", wait=30)
    edge.plane.stop()
    changed = before ^ picture(edge)
    assert [line for line in changed if not is_about_customers(line)] == []
    shut = {f"ipv4/conf/{name}/rp_filter:1" for name in ("red", "red2", "blue")}
    assert shut <= changed


def test_a_link_that_the_host_has_since_put_to_use_stays_up(network, plane_name):
    edge = Edge(network, plane_name)
    edge.router.ip("link set plain down")
    edge.start()
    edge.router.ip("address add 203.0.113.2/24 dev plain")
    edge.plane.stop()
    assert "state UP" in edge.router.ip("link show plain")


def test_a_filter_that_came_meanwhile_stays(edge):
    edge.router.tc("qdisc add dev red clsact", check=False)
    edge.router.tc("filter add dev red egress prio 5 u32 match u32 0 0 flowid 1:1")
    edge.plane.stop()
    assert "pref 5 " in edge.router.tc("filter show dev red egress")
    assert edge.router.tc("filter show dev red ingress") == ""


def test_forwarding_that_the_host_turned_on_meanwhile_stays_on(network, plane_name):
    edge = Edge(network, plane_name)
    sysctl(edge.router, "ipv4/ip_forward", 0)
    edge.start()
    sysctl(edge.router, "ipv4/ip_forward", 1)
    edge.plane.stop()
    names = [f"net.ipv4.conf.{device}.forwarding" for device in ("north", "red")]
    assert edge.router.run("sysctl", "-n", *names).stdout.split() == ["1", "0"]


def test_an_address_that_a_vrf_borrowed_returns_after_a_kill(network, plane_name):
    edge = Edge(network, plane_name)
    edge.router.ip("address add 192.168.1.1/24 dev red")
    for last in False, True:
        plane = RemotePlane(edge.router, plane_name)
        configure(plane, LinkSpec("red", "RED"))
        assert reaches(edge.red, "192.168.1.1", wait=30)
        plane.stop() if last else plane.kill()
    assert "192.168.1.1/24" in edge.router.ip("address show red")


def test_the_ledger_outlives_its_writer_and_a_torn_line(tmp_path):
    path = tmp_path / "ledger"
    ledger = Ledger(path)
    for number in range(3000):
        ledger.page(7).put("mtu", number)
    ledger.page(7).keep("mtu", 1)
    ledger.host.put("gone", True)
    ledger.host.drop("gone")
    assert len(path.read_text().splitlines()) < 1100
    with path.open("a") as file:
        file.write('[7, "mt')
    again = Ledger(path)
    assert (dict(again.page(7)), dict(again.host)) == ({"mtu": 2999}, {})
    assert json.loads(path.read_text().splitlines()[0])["format"] == 1


def test_a_ledger_of_another_namespace_is_not_used(network, tmp_path):
    Ledger(tmp_path / "ledger").page(7).put("mtu", 9000)
    with network.namespace("other").entered():
        assert dict(Ledger(tmp_path / "ledger").page(7)) == {}
