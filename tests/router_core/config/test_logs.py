"""Terminal logs, and files that several routers share."""

import pytest

from router_core.config import ConfigError, parse
from router_core.config.source import split_routers

ROUTE = "ip route 10.9.0.0 255.255.0.0 10.0.0.2"
LINK = "interface e0\n ip address 10.0.0.1 255.255.255.0\n"
FAR = "interface e1\n ip address 10.0.0.2 255.255.255.0\n"
OTHER = "interface e1\n ip address 10.1.0.2 255.255.255.0\n"


def listing(body, command="show run", name="A"):
    return f"{name}#{command}\nCurrent configuration : 9 bytes\nhostname {name}\n{body}\nend\n"


@pytest.mark.parametrize(
    "sent",
    [
        ROUTE[:-1] + "3\b \b2",
        ROUTE[:-1] + "3^H ^H2",
        ROUTE[:-1] + "33\x7f\x7f2",
        ROUTE[:-1] + "33\x1b[2D\x1b[K2",
        ROUTE + "55\b\b\x1b[2P",
        ROUTE.replace(".9.", ".8.") + "\b" * 26 + "9",
        ROUTE[:-8] + "1.1.1.1\x1710.0.0.2",
        "shutdown\x15" + ROUTE,
        "shutdown\r\x1b[KA(config)#" + ROUTE,
        "\x1b]0;title\x07\x1b[1m" + ROUTE + "\x07\x1b[0m",
        "\n\x1b[7m--More--\x1b[27m\x1b[8D\x1b[K" + ROUTE,
    ],
)
def test_a_line_is_what_the_screen_showed(sent):
    assert parse(f"A(config)#{sent}\n") == parse(ROUTE)


def test_the_pagers_spaces_are_no_indentation():
    config = parse(f"router eigrp 1\n network 10.0.0.0\n --More--         {ROUTE}", lenient=True)
    assert config.static_routes


TYPED = f"Trying 192.0.2.1 ...\nRouter(config)#hostname A\nA(config)#{ROUTE}\nA(config)#end\n"
PART = f"A#show run int e0\nBuilding configuration...\nCurrent configuration : 9 bytes\n{LINK}end\n"


@pytest.mark.parametrize(
    ("log", "meant"),
    [
        (TYPED + PART, LINK + ROUTE),
        (TYPED + listing(LINK), LINK),
        (TYPED + listing(LINK, "show start"), LINK + ROUTE),
        (listing(f"{LINK} shutdown\n{ROUTE}", "show start") + listing(LINK), LINK),
        (listing(ROUTE) + PART, LINK + ROUTE),
        (listing(LINK + ROUTE) + listing("").replace("end\n", ""), LINK + ROUTE),
        (listing(LINK + OTHER) + "A#sh run | i address\n ip address 10.0.0.1/24\n", LINK + OTHER),
        (
            "A(config)#int e0\n"
            + listing(LINK).replace("A#", "A(config-if)#do ")
            + "A(config-if)#mpls ip",
            LINK + " mpls ip",
        ),
        (listing("") + "A(config)#int e0\n^Z\nA#conf t\nA(config)#mpls ip", "int e0"),
        (
            listing("") + "A(config)#ip rote\n    ^\n% Invalid input detected at '^' marker.\n"
            f"A(config)#ip ?\n  route  Establish static routes\nA(config)#{ROUTE}",
            ROUTE,
        ),
    ],
)
def test_a_log_gives_the_configuration_at_its_end(log, meant):
    config = parse(log)
    assert config == parse(f"hostname A\n{meant}")
    assert not config.warnings


def test_a_bad_line_before_the_first_listing_only_warns():
    (warning,) = parse(f"A(config)#router eigrp 1\n{PART}").warnings
    assert (warning.line, "EIGRP" in warning.cause) == (1, True)


def typed(name, text):
    return "".join(f"{name}(config)#{line}\n" for line in text.splitlines())


@pytest.mark.parametrize(
    "text",
    [
        f"hostname A\n{LINK}end\nhostname B\n{FAR}end",
        f"hostname A\n{LINK}hostname B\n{FAR}",
        f"== A ==\nhostname A\n{LINK}\n=====\nB\n=====\nconf t\nhostname B\n{FAR}",
        f"{LINK}hostname A\nend\n{FAR}hostname B\nend",
        f"hostname A\ninterface e0\nhostname B\n{FAR}hostname A\n{LINK}",
        listing(LINK) + listing(FAR, name="B"),
        (listing(LINK) + listing(FAR, name="B")).replace("#show run", "#"),
        typed("Router", "hostname A")
        + typed("A", LINK)
        + typed("Router", "hostname B")
        + typed("B", FAR),
        typed("A", "hostname A\nint e0") + typed("B", f"hostname B\n{FAR}") + typed("A", LINK),
    ],
)
def test_two_routers_are_told_apart(text):
    with pytest.raises(ConfigError, match=r"holds two routers \(A, B\)"):
        parse(text, lenient=True)
    found = {name: parse(own) for name, own in split_routers(text)}
    assert found == {"A": parse(f"hostname A\n{LINK}"), "B": parse(f"hostname B\n{FAR}")}


@pytest.mark.parametrize(
    "text",
    [
        f"hostname A\nhostname B\n{LINK}{OTHER}",
        f"hostname A\n{LINK}{OTHER}end\nhostname B",
        f"hostname A\n{LINK}hostname B\n{OTHER}",
        f"hostname A\n{LINK}end\nhostname B\n{LINK}{OTHER}",
        listing(LINK) + typed("A", "hostname B") + typed("B", OTHER),
        listing(LINK) + typed("A", "hostname B") + listing(LINK + OTHER, name="B"),
        listing(LINK, "sh start").replace("A#", "B#") + listing(LINK + OTHER, name="B"),
        typed("Router", f"hostname B\n{LINK}{OTHER}"),
    ],
)
def test_a_new_name_is_not_another_router(text):
    assert parse(text) == parse(f"hostname B\n{LINK}{OTHER}")
    assert not split_routers(text)


def test_a_version_line_goes_with_the_router_that_follows_it():
    text = f"version 15.2\nhostname A\n{LINK}version 17.9\nservice x\nhostname B\n{OTHER}"
    assert [parse(own).release for _, own in split_routers(text)] == [15, 17]


def test_a_saved_listing_does_not_replace_the_running_one():
    assert parse(listing(ROUTE) + listing("", "show start")).static_routes


def test_typing_goes_on_in_the_mode_that_was_entered_last():
    vrfs = "ip vrf X\n rd 1:1\nip vrf Y\n rd 1:2"
    typed = "A(config)#ip vrf X\nA(config-vrf)#ip vrf Y\n"
    shown = listing(vrfs).replace("A#", "A(config-vrf)#do ")
    config = parse(f"{typed}{shown}A(config-vrf)#route-target import 1:9\n")
    assert [bool(each.import_targets) for each in config.vrfs.values()] == [False, True]
