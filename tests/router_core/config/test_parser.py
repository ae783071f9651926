import pytest

from protocols.ip import parse_address, parse_prefix
from router_core.config import ConfigError, parse
from router_core.config.arguments import PASSWORD
from router_core.config.model import StaticRoute
from router_core.config.printer import running_config

RED = "ip vrf RED\n rd 100:1\n route-target export 100:1\n route-target import 100:1\n"


def problems(text, role=None):
    with pytest.raises(ConfigError) as caught:
        parse(text, "r.cfg", role)
    return caught.value.problems


def test_an_interface():
    config = parse(
        RED + "interface Serial1/0\n description to  ce1\n ip vrf forwarding RED\n mtu 1400\n"
        " ip address 10.9.0.1 255.255.0.0 secondary\n ip address 10.0.0.1 255.255.255.252\n"
        " shutdown\ninterface Loopback0\ninterface lo"
    )
    serial, loopback, host = config.interfaces.values()
    assert (serial.name, serial.device, serial.vrf) == ("Serial1/0", "se1-0", "RED")
    assert serial.addresses == ((0x0A000001, 30), (0x0A090001, 16))
    assert (serial.mtu, serial.bandwidth, serial.shutdown) == (1400, 1544, True)
    assert serial.description == "to ce1"
    assert [each.loopback for each in (serial, loopback, host)] == [False, True, False]


def test_a_vrf_holds_the_octets_of_the_wire():
    vrf = parse("ip vrf A\n rd 1.2.3.4:5\n route-target import 100:1").vrfs["A"]
    assert vrf.rd.hex() == "0001010203040005"
    assert {target.hex() for target in vrf.import_targets} == {"0002006400000001"}
    assert not vrf.export_targets


def test_a_vrfs_own_label_mode_wins_in_any_order():
    config = parse(
        "mpls label mode vrf A protocol bgp-vpnv4 per-prefix\nip vrf A\nip vrf B\n"
        "mpls label mode all-vrfs protocol all-afs per-vrf"
    )
    assert [vrf.label_mode for vrf in config.vrfs.values()] == ["per-prefix", "per-vrf"]


def test_static_routes():
    config = parse(
        RED + "ip route vrf RED 0.0.0.0 0.0.0.0 Fa0/0 10.0.0.9 tag 40 global\n"
        "ip route 10.2.0.0 255.255.0.0 null 0 250\nip route 10.1.0.0/16 serial 1"
    )
    gateway = parse_address("10.0.0.9")
    assert config.static_routes == (
        StaticRoute(parse_prefix("10.1.0.0/16"), device="se1"),
        StaticRoute(parse_prefix("10.2.0.0/16"), discard=True, distance=250),
        StaticRoute(b"\0", "RED", "fa0-0", gateway, global_next_hop=True, tag=40),
    )


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (RED, "IP VRF RED\nROUTE-T BOTH 100:1\nRD 100:1"),
        (RED, "ip vrf RED rd 100:1\nip vrf RED route-target both 100:1"),
        (RED, "vrf definition RED\nrd 100:1\naddress-family ipv4\nroute-target 100:1\nexit-add"),
        (RED, RED + "route-target both 1:2\nno route-target both 1:2\nip vrf X\nno ip vrf X"),
        ("int f0/0", "interface FastEthernet0/0\n bandwidth 100000\n shut\n no sh"),
        ("int e0", "int e0\nip add 10.0.0.1/24\nip add 10.0.1.1/24 sec\nno ip address"),
        ("int e0\nint e1", "!\n\nint e1\n!\nint e0\nend"),
        ("ip route 1.0.0.0/8 e0 5", "ip route 1.0.0.0/8 e0\nip route 1.0.0.0 255.0.0.0 e0 5"),
        ("", "ip route 1.0.0.0/8 1.1.1.1 5\nno ip route 1.0.0.0 255.0.0.0"),
        ("access-list 1 permit 10.0.0.1", "ip access-list standard 1\n 7 permit host 10.0.0.1"),
        ("", "access-list 1 permit any\nno access-list 1"),
        ("", "ip prefix-list P permit 10.0.0.0/8\nno ip prefix-list P"),
        ("int e0\nexit\nip route 1.0.0.0/8 e0", "int e0\n ip route 1.0.0.0/8 e0"),
    ],
)
def test_equal_meanings_compare_equal(one, other):
    assert parse(one) == parse(other)


@pytest.mark.parametrize(
    ("text", "line", "kind", "cause"),
    [
        ("hostnme a", 1, "unknown", "nearest command: hostname NAME"),
        ("int e0\n ip adress 1.1.1.1 255.0.0.0", 2, "unknown", "ip address A.B.C.D MASK"),
        ("frobnicate\n one\n two", 1, "unknown", 'no command "frobnicate"'),
        ("line vty 0 4\nlogin\nip rote 1.0.0.0/8 e0", 3, "unknown", "ip route"),
        ("hostname ../x", 1, "invalid", "is not a name"),
        ("ip vrf A\n rd", 2, "invalid", "incomplete command: expected ASN:NN"),
        ("ip vrf A\n rd 100", 2, "invalid", "100 is not ASN:number"),
        ("ip vrf A\n rd 1:1\nip vrf B\n rd 1:1", 4, "invalid", "VRF A already has the RD 1:1"),
        ("int e0\n ip vrf forwarding A", 2, "invalid", "there is no VRF A"),
        ("int e0\n mtu 5", 2, "invalid", "5 is not a number from 68 to 65535"),
        ("int e0\n shutdown now", 2, "unknown", '"now" is more than'),
        ("int e0\n ip address 10.0.0.1 255.0.255.0", 2, "invalid", "not a contiguous mask"),
        ("int e0\n ip address 10.0.0.0 255.0.0.0", 2, "invalid", "no host's address"),
        ("int e0\n ip address 10.0.0.1/8 secondary", 2, "invalid", "needs a primary"),
        ("int e0\nip add 10.0.0.1/8\nint e1\nip add 10.1.0.1/24", 4, "invalid", "on Ethernet0"),
        ("interface t0/0\nshutdown\nmtu 1500", 1, "invalid", "not an interface name"),
        ("ip route 10.0.0.1 255.0.0.0 e0", 1, "invalid", "the network is 10.0.0.0/8"),
        ("ip rou 10.0.0.1 255.0.0.0 e0", 1, "invalid", "the network is 10.0.0.0/8"),
        ("int e0\nip route 10.0.0.0/8 1.1.1.999", 2, "invalid", "not an IPv4 address"),
        ("ip vrf A\nip route vrf A 0.0.0.0/0 e0 global", 2, "invalid", "needs the address"),
        ("ip prefix-list P permit 10.0.0.0/16 le 8", 1, "invalid", "lengths must rise"),
        ("ip access-list standard A\n5 permit any\n5 deny any", 3, "invalid", "sequence number"),
        ("access-list 100 permit ip 10.0.0.999 any", 1, "invalid", "not an IPv4 address"),
        ("banner motd ^C\nhostname a", 1, "invalid", "no closing ^C"),
        ("hostname " + "a" * 5000, 1, "invalid", "longer than"),
        ("router eigrp 1\n network 10.0.0.0\n no auto-summary", 1, "unsupported", "EIGRP"),
        ("router eigrp 1\nnetwork 10.0.0.0\nvariance 2", 1, "unsupported", "EIGRP"),
        ("int e0\n ip access-group 1 in", 2, "unsupported", "packet filters"),
        ("int e0\n ip nat inside", 2, "unsupported", "NAT"),
        ("int e0\n ip address dhcp", 2, "unsupported", "negotiated"),
        ("no ip routing\nrouter rip\nversion 2", 1, "unsupported", "only on a host"),
        ("mpls traffic-eng tunnels", 1, "unsupported", "traffic engineering"),
        ("ip route 0.0.0.0/0 1.1.1.1 5 track 1", 1, "unsupported", "tracking"),
        (
            "vrf definition A\naddress-family ipv6\nroute-target both 1:1\nexit-address-family\n"
            "rd 1:1",
            2,
            "unsupported",
            "IPv6 VPNs",
        ),
    ],
)
def test_one_fault_is_one_problem(text, line, kind, cause):
    (problem,) = problems(text)
    assert str(problem).startswith(f"r.cfg:{line}: {kind}: ")
    assert cause in str(problem)


def test_all_problems_come_at_once_and_in_order():
    found = problems("int e0\n ip vrf forwarding A\n mtu x\nrouter eigrp 1\nhostname")
    assert [problem.line for problem in found] == [2, 3, 4, 5]


def test_reading_gives_up_on_a_file_that_is_no_configuration():
    assert len(problems("frobnicate\n" * 10_000)) == 201


def test_problems_hold_no_control_characters():
    assert "\\x1bPx\\x03" in str(problems("hostname \x1bPx\x03")[0])


@pytest.mark.parametrize("role", ["p", "ce"])
def test_only_a_pe_has_vrfs(role):
    (problem,) = problems(RED, role)
    assert problem.cause == f'"ip vrf" is for pe-router, not {role}-router'


def test_skipped_lines_are_counted_and_change_nothing():
    config = parse(
        "version 12.4\nservice timestamps log uptime\nno ip nat service sip\n"
        "line vty 0 4\n password x\n anything at all\nint e0\n duplex auto\n no ip redirects"
    )
    assert config == parse("int e0")
    assert config.skipped == 7


@pytest.mark.parametrize(
    ("text", "clear"),
    [("cisco", "cisco"), ("0 7 up", "7 up"), ("7 0822455D0A16", "cisco"), ("7", "7")],
)
def test_passwords(text, clear):
    assert PASSWORD.parse(text) == clear


@pytest.mark.parametrize("text", ["7 secret", "5 $1$secret", "<removed>"])
def test_a_bad_password_is_not_repeated(text):
    (problem,) = problems(f"mpls ldp neighbor 1.1.1.1 password {text}")
    assert "password" in problem.cause
    assert "secret" not in str(problem)


def test_passwords_are_hidden_and_defaults_left_out():
    config = parse("mpls ldp neighbor 1.1.1.1 password secret\nint f0/0\n bandwidth 100000")
    assert list(running_config(config)) == [
        "mpls ldp neighbor 1.1.1.1 password <removed>",
        "!",
        "interface FastEthernet0/0",
        "!",
        "end",
    ]
