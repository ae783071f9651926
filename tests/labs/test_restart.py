"""The lab `restart`: a killed router comes back, and its customers never notice."""

import signal

import pytest

from tests.support.lab_tools import editing, labels, routes, running_copy
from tests.support.streams import losing_nothing

PAIRS = ("v1", "v2"), ("v2", "v1"), ("w1", "w2"), ("w2", "w1")


@pytest.fixture(scope="module", params=["ebpf", pytest.param("kernel", marks=pytest.mark.guest)])
def lab(request):
    with running_copy("restart", request.param) as running:
        yield running


def wait_for_the_end(lab, node):
    lab.wait(lambda: lab.show(node, "show sessions")["settled"], "the restart to end")


@pytest.mark.parametrize("node", ["pe1", "p1", "ce2"])
def test_no_packet_is_lost(lab, node):
    before = labels(lab, node)
    with losing_nothing(lab, *PAIRS):
        lab.command("restart", node, "--kill")
        wait_for_the_end(lab, node)
        lab.wait_healthy()
    log = lab.log(node)
    assert "restarting gracefully" in log and "not every neighbor" not in log
    assert labels(lab, node) == before


def test_what_went_away_meanwhile_is_swept(lab):
    with editing(lab) as edit:
        lab.signal("pe1", signal.SIGKILL)
        edit("ce1", " network 10.1.0.0 mask 255.255.0.0\n", "")
        assert "10.1.0.0/16" in routes(lab, "ce2")
        with losing_nothing(lab, ("w2", "w1")):
            lab.command("restart", "pe1")
            lab.wait(lambda: "10.1.0.0/16" not in routes(lab, "ce2"), "the stale route to go")
        wait_for_the_end(lab, "pe1")
        assert lab.run("v1", "ping", "-c1", "-W1", "10.2.0.1").returncode
        assert "10.1.0.0/16" not in lab.run("pe1", "ip", "route", "show", "vrf", "V").stdout


@pytest.mark.guest
@pytest.mark.parametrize("lab", ["kernel"], indirect=True)
def test_a_route_left_at_another_metric_cannot_hide_ours(lab):
    def ip_route(words):
        return lab.run("pe1", "ip", "route", *words.split(), "vrf", "V")

    before = ip_route("show 10.2.0.0/16").stdout
    assert "encap mpls" in before
    lab.signal("pe1", signal.SIGKILL)
    ip_route("add blackhole 10.2.0.0/16 proto 211 metric 10").check_returncode()
    lab.command("restart", "pe1")
    wait_for_the_end(lab, "pe1")
    lab.wait_healthy()
    assert ip_route("show 10.2.0.0/16").stdout == before


@pytest.mark.parametrize("lab", ["ebpf"], indirect=True)
def test_a_router_that_never_returns_leaves_no_ghost(lab):
    with editing(lab) as edit:
        edit("pe1", " bgp graceful-restart\n", " bgp graceful-restart\n bgp gr restart-time 2\n")
        lab.wait_healthy()
        lab.signal("pe1", signal.SIGKILL)
        lab.wait(lambda: "10.1.0.0/16" not in routes(lab, "ce2"), "the stale timer")
        assert "10.1.0.0/16" not in routes(lab, "pe2", "V")
        assert "10.1.0.0/16" not in lab.run("ce2", "ip", "route").stdout
        lab.command("restart", "pe1")
