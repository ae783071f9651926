"""Which mode a line lands in, after a line that belongs to another."""

import re

import pytest

from router_core.config import parse

BGP = "router bgp 1\n neighbor 10.0.0.2 remote-as 1\n no bgp default ipv4-unicast\n"
ACTIVATE = "  neighbor 10.0.0.2 activate\n"
EXIT = " exit-address-family\n"


def flat(text):
    return re.sub(r"(?m)^ +", "", text)


@pytest.mark.parametrize("shape", [str, flat])
@pytest.mark.parametrize("family", ["vpnv4", "rtfilter", "ipv4 vrf A"])
@pytest.mark.parametrize(
    "stray",
    [
        "no bgp default route-target filter",
        "timers bgp 10 30",
        "bgp scan-time 5",
        "bgp dampening",
        "ip route 10.9.0.0/16 Null0",
        "logging buffered",
        "ip nat pool P",
    ],
)
def test_a_family_outlasts_an_outer_line(stray, family, shape):
    start, opener = f"ip vrf A\n{BGP}", f" address-family {family}\n"
    inside = parse(shape(f"{start}{opener}  {stray}\n{ACTIVATE}{EXIT}"), lenient=True)
    assert inside == parse(f"{start}{opener}{ACTIVATE}{EXIT}{stray}", lenient=True)


def test_a_family_with_no_exit_lasts_until_its_indentation_or_an_ipv4_line_ends_it():
    vpn = f"{BGP} address-family vpnv4\n{ACTIVATE}"
    reflect = "neighbor 10.0.0.2 route-reflector-client"
    assert parse(flat(f"{vpn}timers bgp 5 15\n{reflect}")).bgp.vpnv4.neighbors["10.0.0.2"].client
    for text in (f"{vpn} timers bgp 5 15\n {reflect}", flat(f"{vpn}network 10.0.0.0\n{reflect}")):
        assert parse(text).bgp.neighbors["10.0.0.2"].client


@pytest.mark.parametrize(
    ("family", "line", "warnings"),
    [
        ("rtfilter", "send-community extended", 0),
        ("rtfilter", "next-hop-self", 1),
        ("vpnv4", "default-originate", 1),
    ],
)
def test_one_familys_line_never_lands_in_ipv4(family, line, warnings):
    start = f"{BGP} address-family {family}\n"
    config = parse(f"{start}  neighbor 10.0.0.2 {line}\n{ACTIVATE}")
    assert config == parse(start + ACTIVATE)
    assert len(config.warnings) == warnings


def test_an_interface_outlasts_a_global_line_only_while_it_is_indented():
    start = "interface e0\n mpls ldp router-id lo0\n"
    assert parse(f"{start} mpls ip").interfaces["et0"].mpls.spelling
    assert not parse(f"{start}mpls ip").interfaces["et0"].mpls.spelling


def test_a_rip_family_outlasts_a_global_line():
    text = (
        "ip vrf A\nrouter rip\n version 2\n address-family ipv4 vrf A\n  ip cef\n  network 10.0.0.0"
    )
    assert parse(text).rip.vrfs["A"].networks


def test_the_exit_of_an_unknown_block_ends_only_that():
    config = parse("interface e0\n frobnicate\n  more\n  exit\n mpls ip", lenient=True)
    assert config.interfaces["et0"].mpls.spelling


def test_a_prompt_says_that_ios_left_the_family():
    config = parse(
        f"{BGP}R(config-router)#address-family vpnv4\nR(config-router-af)#timers bgp 5 15\n"
        "R(config-router)#neighbor 10.0.0.2 activate"
    )
    assert config.bgp.neighbors["10.0.0.2"].activate and not config.bgp.vpnv4.neighbors


def test_in_flat_text_a_line_of_the_process_ends_a_vrf():
    site = "address-family ipv4 vrf A\nneighbor 10.1.1.2 remote-as 2\n"
    core = "bgp log-neighbor-changes\nneighbor 10.0.0.2 remote-as 1\n"
    bgp = parse(f"ip vrf A\nrd 1:1\nrouter bgp 1\n{site}{core}").bgp
    assert (list(bgp.neighbors), list(bgp.ipv4["A"].neighbors)) == (["10.0.0.2"], ["10.1.1.2"])
