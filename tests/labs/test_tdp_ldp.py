"""The lab `tdp-ldp`: pe1, p1, p2, p3 and pe2 in a row, with a dearer link from p1 to p3."""

import pytest

from tests.support.two_vpns import FLOWS, SITE_1, SITE_2, two_vpns

TDP, LDP = " tag-switching ip\n", " mpls ip\n"
BOTH = f"{LDP} mpls label protocol both\n"


@pytest.fixture(scope="module")
def running():
    with two_vpns("tdp-ldp") as lab:
        yield lab


@pytest.fixture
def lab(running):
    paths = (running.config(node.name) for node in running.instance.lab.routers)
    originals = {path: path.read_text() for path in paths}
    yield running
    for path, text in originals.items():
        path.write_text(text)
        running.show(path.stem, "reload")
    running.wait_healthy()


def sessions(lab, node):
    """Each one's protocol and peer."""
    found = lab.show(node, "show mpls ldp neighbor")["neighbors"]
    return {(each["protocol"], each["peer"]) for each in found if each["up"]}


def set_labels(lab, node, towards, old, new):
    """Replaces the last lines of an interface."""
    text = lab.config(node).read_text()
    lines = text[text.index(f" description to {towards}\n") :].partition("!")[0]
    assert lines.endswith(old)
    lab.replace(node, lines, lines.removesuffix(old) + new)


def test_one_labelled_path_crosses_both_protocols(lab):
    assert "8 of 8 expectations held" in lab.command("check").stdout
    assert sessions(lab, "p2") == {("tdp", "192.0.2.2"), ("ldp", "192.0.2.4")}
    for result in lab.probe():
        labelled = [hop.frame[12:14] == b"\x88\x47" for hop in result.probe.hops]
        assert labelled == [False, True, True, True, True, False]


@pytest.mark.parametrize(("source", "target"), FLOWS)
def test_bulk_tcp(lab, source, target):
    lab.send_bulk(source, target, 20_000_000)


def test_a_link_moves_from_tdp_to_ldp_and_no_packet_is_lost(lab):
    ends = ("p1", "p2"), ("p2", "p1")
    lab.replace("p1", "ip ospf cost 100\n", "shutdown\n")  # so that there is no way round
    with lab.losing_nothing():
        for node, towards in ends:
            set_labels(lab, node, towards, TDP, BOTH)
        lab.wait(lambda: ("ldp", "192.0.2.2") in sessions(lab, "p2"), "LDP beside TDP")
        lab.wait_healthy()
        for node, towards in ends:
            set_labels(lab, node, towards, BOTH, LDP)
        only_ldp = {("ldp", "192.0.2.2"), ("ldp", "192.0.2.4")}
        lab.wait(lambda: sessions(lab, "p2") == only_ldp, "TDP to end")
        lab.wait_healthy()


@pytest.mark.parametrize(
    ("far", "interface"), [("p1", "Fa0/1"), ("p3", "Fa0/0")], ids=["tdp", "ldp"]
)
def test_a_link_that_returns_before_its_labels_attracts_no_traffic(lab, far, interface):
    """p2's end asks for a password that the other lacks, so the IGP is there long before."""

    def adjacent():
        found = lab.show(far, f"show ip ospf neighbor {interface}")["neighbors"]
        return [each for each in found if each["state"].upper().startswith("FULL")]

    def on_the_detour():
        wanted = [each for each in lab.probe() if each.expectation.reaches]
        return all(each.probe.answered and "p2" not in each.path for each in wanted)

    peer = lab.show(far, "show mpls ldp parameters")["identifier"].removesuffix(":0")
    password = f"mpls ldp neighbor {peer} password late\n"
    lab.link("p2", far, "down")
    lab.wait(on_the_detour, "the detour")
    lab.replace("p2", "mpls label range", f"{password}mpls label range")
    with lab.losing_nothing():
        lab.link("p2", far, "up")
        lab.wait(adjacent, "OSPF on the link")
        lab.wait(lambda: all(lab.show(n, "show sessions")["settled"] for n in (far, "p2")), "SPF")
        (link,) = lab.show(far, f"show ip ospf interface {interface}")["interfaces"]
        assert link["awaiting_labels"]
        assert on_the_detour()
    # Outside the stream: the routers run SPF at different instants, so a few packets may loop.
    lab.replace("p2", password, "")
    lab.wait_healthy()


def test_when_labels_die_and_the_igp_lives_vpn_routes_go_and_plain_ip_stays(lab):
    set_labels(lab, "p3", "pe2", LDP, "")
    lab.wait(lambda: SITE_2 not in lab.routes("pe1", "V"), "pe1's VPN route to go")
    lab.wait(lambda: SITE_1 not in lab.routes("pe2", "V"), "pe2's VPN route to go")
    assert not any(each.probe.receivers for each in lab.probe())
    ping = lab.run("pe1", "ping", "-c1", "-w30", "-I", "192.0.2.1", "192.0.2.5")
    assert ping.returncode == 0, ping.stdout + ping.stderr


def test_vpn_routes_return_with_their_next_hop_and_bgp_says_nothing(lab):
    before = [lab.bgp_history(node) for node in ("pe1", "pe2")]
    lab.link("p3", "pe2", "down")
    lab.wait(lambda: SITE_2 not in lab.routes("pe1", "V"), "pe1's VPN route to go")
    lab.wait(lambda: SITE_1 not in lab.routes("pe2", "W"), "pe2's VPN route to go")
    lab.link("p3", "pe2", "up")
    lab.wait_healthy()
    assert [lab.bgp_history(node) for node in ("pe1", "pe2")] == before
