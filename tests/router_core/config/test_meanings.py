"""Lines whose meaning is easily lost: defaults that are spelled out, zeros and inheritance."""

import pytest

from protocols.bgp.families import IPV4
from protocols.ip import DEFAULT_ROUTE
from router_core.config import load, parse
from router_core.config.model.neighbors import peerings
from router_core.config.printer import running_config
from router_core.config.timers import shortened


def printed(config):
    return "\n".join(running_config(config, passwords=True))


@pytest.mark.parametrize(
    ("version", "subnets"), [("", False), ("version 15.9", False), ("version 17.9", True)]
)
def test_ios_xe_redistributes_subnets_unasked(version, subnets):
    config = parse(f"{version}\nrouter rip\n version 2\nrouter ospf 1\n redistribute static")
    assert config.ospf[1].redistribute["static", 0].subnets is subnets
    assert parse(printed(config)) == config


def test_network_zero_is_the_default_route():
    assert list(parse("router bgp 1\n network 0.0.0.0").bgp.ipv4[""].networks) == [DEFAULT_ROUTE]


LINK = "interface e0\n ip address 10.0.0.1/24\n mpls ip\n"
RIP_VRF = "ip vrf A\nrouter rip\n version 2\n address-family ipv4 vrf A\n"


def rip_update(config):
    own = config.rip.vrfs["A"].timers.update
    return config.rip.timers.update if own == 30 else own


@pytest.mark.parametrize(
    ("start", "line", "timer", "kept"),
    [
        ("router bgp 1\n", "timers bgp 60 180", lambda c: c.bgp.hold_time, 180),
        (LINK, "ip ospf hello-interval 10", lambda c: c.interfaces["et0"].ospf.dead_interval, 40),
        (LINK, "ip ospf dead-interval 40", lambda c: c.interfaces["et0"].ospf.hello_interval, 10),
        (
            LINK,
            "ip ospf retransmit-interval 5",
            lambda c: c.interfaces["et0"].ospf.retransmit_interval,
            5,
        ),
        (LINK, "mpls ldp discovery hello interval 5", lambda c: c.mpls.hello_interval, 5),
        (RIP_VRF, "timers basic 30 180 180 240", rip_update, 30),
        (RIP_VRF + "exit\n", "timers basic 30 180 180 240", rip_update, 30),
        (RIP_VRF + "exit\n", "timers basic 10 60 60 80", rip_update, 10),
    ],
)
def test_a_timer_that_the_file_sets_is_kept(start, line, timer, kept):
    config = shortened(parse(start + line))
    assert timer(config) == kept > timer(shortened(parse(start)))
    assert line in printed(config)
    assert shortened(parse(printed(config))) == config
    assert shortened(parse(f"{start}{line}\nno {line}")) == shortened(parse(start))


GROUP = (
    "route-map M\nrouter bgp 1\n neighbor G peer-group\n neighbor 10.0.0.2 remote-as 2\n"
    " neighbor 10.0.0.2 peer-group G\n"
)


@pytest.mark.parametrize(
    ("groups", "own", "meant"),
    [
        ("maximum-prefix 99 50 warning-only", ["maximum-prefix 5"], "maximum-prefix 5"),
        ("local-as 7 no-prepend replace-as", ["local-as 8"], "local-as 8"),
        ("ebgp-multihop 2", ["ebgp-multihop"], "ebgp-multihop"),
        ("allowas-in 1", ["allowas-in"], "allowas-in"),
        ("timers 5 15", ["timers 0 0"], "timers 0 0"),
        ("weight 9", ["weight 0"], ""),
        ("next-hop-self", ["no next-hop-self"], ""),
        ("maximum-prefix 9 restart 1", ["no maximum-prefix"], ""),
        ("route-map M in", ["no route-map M in"], ""),
        ("route-map M in", ["no route-map M out"], "route-map M in"),
        ("send-community both", ["no send-community extended"], "send-community"),
        ("weight 9", ["weight 5", "no weight"], "weight 9"),
    ],
)
def test_a_member_inherits_whole_lines_unless_it_has_its_own(groups, own, meant):
    def settings(config):
        (peering,) = peerings(config.bgp)
        return peering.families[IPV4]

    def member(line):
        no = "no " * line.startswith("no ")
        return f" {no}neighbor 10.0.0.2 {line.removeprefix(no)}\n" * bool(line)

    config = parse(f"{GROUP} neighbor G {groups}\n" + "".join(map(member, own)))
    assert settings(config) == settings(parse(GROUP + member(meant)))
    assert parse(printed(config)) == config


def test_a_no_line_declares_no_neighbor():
    assert parse("router bgp 1\n no neighbor 10.0.0.2 shutdown") == parse("router bgp 1")


@pytest.mark.parametrize(
    "text",
    [
        "\nno ip cef",
        "\nno ip route static inter-vrf",
        "router bgp 1\n bgp update-delay 5",
        "router ospf 1\n timers spf 5 10",
    ],
)
def test_a_line_that_cannot_be_obeyed_is_logged(text, tmp_path, caplog):
    (tmp_path / "r.cfg").write_text(text)
    assert load(tmp_path / "r.cfg") == parse(text.split("\n")[0])
    assert "r.cfg:2: warning: " in caplog.text and "has no effect" in caplog.text
