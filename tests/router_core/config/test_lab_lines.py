"""What labs need of the parser: leaving lines out on request, and short timers."""

import pytest

from router_core.config import ConfigError, parse
from router_core.config.timers import shortened

LINK = "interface e0\n ip address 10.0.0.1/24\n"


@pytest.mark.parametrize(
    ("lacked", "line"),
    [
        (" ip access-group 1 in\n", 3),
        (" ip frobnicate\n", 3),
        (" ip ospf network point-to-multipoint\n", 3),
        ("router eigrp 1\n network 10.0.0.0\n", 3),
        ("router rip\n network 10.0.0.0\n", 3),
    ],
)
def test_what_is_left_out_is_listed_and_the_rest_stands(lacked, line):
    text = f"{LINK}{lacked}hostname a"
    with pytest.raises(ConfigError):
        parse(text)
    config = parse(text, lenient=True)
    assert config == parse(f"{LINK}hostname a")
    assert [problem.line for problem in config.missing] == [line]


def test_a_wrong_value_is_never_left_out():
    with pytest.raises(ConfigError, match="is not a number"):
        parse(f"{LINK} mtu 5", lenient=True)


def test_a_log_counts_only_its_listing():
    log = (
        "Trying 192.0.2.1 ...\nUser Access Verification\nPassword:\nR#sh run\n"
        f"Current configuration : 9 bytes\n{LINK}end\nR#show ip route\nGateway is not set\nR#"
    )
    assert parse(log) == parse(LINK)


def test_a_main_interface_shuts_its_subinterfaces():
    config = parse("interface e0\n shutdown\ninterface e0.1\ninterface e1.1")
    assert [each.shutdown for each in config.interfaces.values()] == [True, True, False]


def test_timers_that_disagree_on_ios_still_disagree_when_short():
    def timers(line):
        ospf = shortened(parse(LINK + line)).interfaces["et0"].ospf
        return ospf.hello_interval, ospf.dead_interval

    assert timers("") == (1, 5)
    assert timers("ip ospf hello-interval 1") == (1, 4)
    assert timers("ip ospf dead-interval 30") == (10, 30)
