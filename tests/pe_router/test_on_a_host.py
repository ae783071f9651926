"""A PE's daemon on a host with a life of its own: a management link, starts, and moved links."""

import socket

import pytest

from router_core.config import ConfigError, load
from tests.support.frames import Tap, datagram, label_values, labelled, mac, mark, udp_socket
from tests.support.leaks import sysctl
from tests.support.planes import PLANES, reaches, site
from tests.support.waiting import wait_until

every_plane = pytest.mark.parametrize("plane", PLANES)
MANAGED = "interface mgmt\n management-only\n"
ROUTER = """
interface core
 ip address 198.51.100.1 255.255.255.0
router ospf 1
 network 0.0.0.0 255.255.255.255 area 0
router bgp 64500
 neighbor 203.0.113.1 remote-as 64501
"""


@every_plane
def test_the_management_link_and_the_router_keep_apart(network, routers, plane):
    pe, lan, core = map(network.namespace, ("pe", "lan", "core"))
    network.link(pe, "mgmt", lan, "eth0", "203.0.113.2/24", "203.0.113.1/24")
    network.link(pe, "core", core, "eth0", None, "198.51.100.2/24")
    sysctl(pe, "ipv4/ip_forward", 1)
    pe.ip("route add default via 203.0.113.1 proto dhcp")  # metric 0, which is ahead of ours
    pe.ip("route add 10.9.0.0/16 via 203.0.113.1")
    for far, gateway in (lan, "203.0.113.2"), (core, "198.51.100.1"):
        far.ip("address add 192.0.2.9/32 dev lo")
        far.ip(f"route add default via {gateway}")
    rules = pe.ip("rule")
    daemon = routers(pe, "pe", MANAGED + ROUTER, plane)
    wait_until(lambda: reaches(core, "198.51.100.1"), "the core link")
    assert list(daemon.routes()) == ["198.51.100.0/24"]
    assert [each["interface"] for each in daemon.query("show sessions")["sessions"]] == [
        "core",
        None,
    ]

    def arrivals(send):
        with Tap(lan) as on_lan, Tap(core) as on_core:
            send(payload := mark())
            assert reaches(pe, "203.0.113.1", wait=30) and reaches(pe, "198.51.100.2", wait=30)
            taps = {"lan": on_lan, "core": on_core}
            return [n for n, tap in taps.items() if any(f[23] == 17 for f in tap.caught(payload))]

    def sent_by(namespace, *targets):
        def send(payload):
            with udp_socket(namespace) as sock:
                for target in targets:
                    sock.sendto(payload, (target, 9))

        return arrivals(send)

    assert sent_by(pe, "192.0.2.9") == ["lan"]
    assert sent_by(core, "203.0.113.1", "10.9.0.1", "192.0.2.77") == []
    assert sent_by(lan, "198.51.100.2") == []
    for way in "Null0", "198.51.100.2":
        daemon.reload(f"{MANAGED}{ROUTER}ip route 0.0.0.0 0.0.0.0 {way}")
        assert daemon.routes()["0.0.0.0/0"]["protocol"] == "static"
        assert daemon.query("show dataplane audit")["differences"] == []
        assert sent_by(pe, "192.0.2.9") == ["lan"]
    assert sent_by(core, "192.0.2.77") == ["core"]
    with Tap(core) as on_core:
        assert daemon.tagctl("ping 192.0.2.9 repeat 1").returncode == 0
        assert on_core.caught(b"\xab\xcd" * 8)

    with udp_socket(pe, port=2222) as login, udp_socket(lan, "192.0.2.9") as operator:
        operator.sendto(b"hello", ("203.0.113.2", 2222))
        assert login.recv(9) == b"hello"
    with lan.socket() as peer:
        peer.settimeout(0.5)
        with pytest.raises(TimeoutError):
            peer.connect(("203.0.113.2", 179))

    daemon.reload(ROUTER)
    wait_until(lambda: "203.0.113.0/24" in daemon.routes(), "the link to be the router's")
    with lan.socket() as peer:
        peer.settimeout(30)
        peer.connect(("203.0.113.2", 179))
    daemon.reload(MANAGED + ROUTER)
    wait_until(lambda: list(daemon.routes()) == ["198.51.100.0/24"], "the link to be the host's")
    assert daemon.stop() == 0
    assert pe.ip("rule") == rules
    assert "999999" not in pe.ip("route show table all")


def test_the_hosts_own_packets_go_as_they_did_beside_a_management_link(network, routers):
    pe, lan, core = map(network.namespace, ("pe", "lan", "core"))
    network.link(pe, "mgmt", lan, "eth0", None, "203.0.113.1/24")
    network.link(pe, "core", core, "eth0", None, "198.51.100.2/24")
    network.link(pe, "wg0", lan, "wg0", "10.7.0.1/24")
    pe.ip("address add 203.0.113.2/24 dev mgmt metric 100")  # as NetworkManager has it
    pe.ip("address add 192.0.2.50/32 dev lo")
    pe.ip("route add default via 203.0.113.1")
    pe.ip("route add 10.8.0.0/16 dev wg0 table 51820")
    pe.ip("rule add not fwmark 51820 lookup 51820")
    questions = "203.0.113.1", "10.8.0.1", "10.8.0.1 from 10.7.0.1", "192.0.2.9 from 192.0.2.50"
    before = [pe.ip(f"route get {each}") for each in questions]
    rival = "ip route 203.0.113.0 255.255.255.0 198.51.100.2\n"
    daemon = routers(pe, "pe", MANAGED + ROUTER + rival)
    wait_until(lambda: "203.0.113.0/24" in daemon.routes(), "the router's own route")
    assert daemon.query("show dataplane audit")["differences"] == []
    assert [pe.ip(f"route get {each}") for each in questions] == before
    assert "via 198.51.100.2" in pe.ip("route get 203.0.113.1 mark 211")


@pytest.mark.parametrize("line", ["ip address 10.0.0.1 255.0.0.0", "mpls ip", "shutdown"])
def test_the_management_link_takes_no_other_line(tmp_path, line):
    (tmp_path / "pe").write_text(f"{MANAGED} {line}\n")
    with pytest.raises(ConfigError, match="the host sets this link up"):
        load(tmp_path / "pe", "pe")


def vpns(red_vrf):
    vrfs = "".join(f"ip vrf {name}\n rd 1:{n}\n" for n, name in enumerate("VW", 1))
    families = "".join(f" address-family ipv4 vrf {x}\n  redistribute static\n" for x in "VW")
    return f"""{vrfs}
interface core
 ip address 198.51.100.1 255.255.255.0
 mpls ip
interface red
 ip vrf forwarding {red_vrf}
 ip address 192.168.1.1 255.255.255.0
interface blue
 ip vrf forwarding V
 ip address 192.168.2.1 255.255.255.0
ip route 192.0.2.0 255.255.255.0 198.51.100.2
ip route vrf V 10.1.0.0 255.255.0.0 192.168.1.2
ip route vrf V 10.2.0.0 255.255.0.0 192.168.2.2
router bgp 1
 bgp graceful-restart
 neighbor 198.51.100.9 remote-as 1
{families}"""


@pytest.mark.parametrize("plane", PLANES[:2])
def test_a_link_that_changes_vrf_in_a_graceful_restart_leaves_the_old_one(network, routers, plane):
    pe, core = network.namespace("pe"), network.namespace("core")
    network.link(pe, "core", core, "eth0", None, "198.51.100.2/24")
    red = site(network, "red", pe, "red", "192.168.1", "10.1.0.1/32")
    blue = site(network, "blue", pe, "blue", "192.168.2", "10.2.0.1/32")
    daemon = routers(pe, "pe", vpns("V"), plane)
    wait_until(lambda: reaches(red, "10.2.0.1") and reaches(blue, "10.1.0.1"), "VPN V")
    state = daemon.socket.with_suffix(".state")
    wait_until(lambda: state.exists() and "10.2.0.0/16" in state.read_text(), "the state file")
    entries = daemon.query("show mpls forwarding-table")["labels"]
    labels = {each["prefix"]: each["label"] for each in entries}
    daemon.stop(kill=True)
    daemon.config.write_text(vpns("W"))
    daemon.start()
    wait_until(lambda: "192.168.1.0/24" in daemon.routes("W"), "red in W")
    with (
        Tap(core, peer=mac(pe, "core")) as from_core,
        Tap(red, peer=mac(pe, "red")) as on_red,
        Tap(blue, peer=mac(pe, "blue")) as on_blue,
    ):
        astray, fence = mark(), mark()
        on_red.send(datagram("10.1.0.1", "10.2.0.1", astray))
        on_blue.send(datagram("10.2.0.1", "10.1.0.1", astray))
        from_core.send(labelled([labels["10.1.0.0/16"]], datagram("10.9.0.1", "10.1.0.1", astray)))
        from_core.send(labelled([labels["10.2.0.0/16"]], datagram("10.9.0.1", "10.2.0.1", fence)))
        assert label_values(on_blue.catch(fence)) == []  # the rest of V goes on as it was
        assert daemon.query("show sessions")["restarting"]
        frames = on_red.caught(astray) + on_blue.caught(astray)
        assert [each for each in frames if each[23] == socket.IPPROTO_UDP] == []


@every_plane
def test_a_start_opens_nothing_before_the_link_is_in_its_vrf(network, routers, plane):
    """The link is down and has an address, as the host's own tools may leave it at boot."""
    pe, lan = network.namespace("pe"), network.namespace("lan")
    network.link(pe, "lan", lan, "eth0", "203.0.113.2/24", "203.0.113.1/24")
    red = site(network, "red", pe, "red", "192.168.1", "10.1.0.1/32")
    sysctl(pe, "ipv4/ip_forward", 0)
    pe.ip("address add 192.168.1.1/24 dev red")
    assert reaches(pe, "203.0.113.1", wait=30)
    many = "".join(f"ip vrf A{n}\n rd 2:{n}\n" for n in range(20))  # which take a while
    with Tap(red, peer=mac(pe, "red")) as on_red, Tap(lan) as on_lan:
        daemon = routers(pe, "pe", many + vpns("V"), plane)
        packet = bytes(datagram("10.1.0.1", "203.0.113.1", payload := mark()))

        def running():
            for _ in range(20):
                on_red.send(packet)
            return " is running" in daemon.log

        wait_until(running, "the daemon", timeout=180)
        wait_until(lambda: "red is up" in daemon.log and running(), "the link")
        assert on_lan.caught(payload) == []
