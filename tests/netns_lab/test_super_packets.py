"""A lab's routers send labelled super-packets whole only where every one of them can take that."""

from dataclasses import replace

import pytest

from netns_lab.model import End, Lab, Link, Node
from netns_lab.routers import carries_super_packets

A, B, HOST = End("a", "east"), End("b", "west"), End("host", "eth0")
OURS = Node("b", "p", "b.cfg", dataplane="ebpf")


def lab(link=None, b=OURS):
    nodes = {"a": replace(OURS, name="a"), "b": b, "host": Node("host", "host")}
    sites = Link((End("a", "lan"), HOST, End("host", "eth1")))
    return Lab("trial", "", nodes, (link or Link((A, B)), sites), ())


@pytest.mark.parametrize("plane", ["ebpf", "userspace"])
def test_cables_between_our_own_routers_carry_them(plane):
    assert carries_super_packets(lab(b=replace(OURS, dataplane=plane)))


@pytest.mark.parametrize(
    "other",
    [
        lab(Link((A, B, HOST))),
        lab(Link((A, B), kind="ppp")),
        lab(Link((A, B), kind="atm")),
        lab(b=Node("b", "frr", frr="b.conf")),
        lab(b=replace(OURS, dataplane="kernel")),
    ],
    ids=["segment", "ppp", "atm", "frr", "kernel"],
)
def test_nothing_else_does(other):
    assert not carries_super_packets(other)


@pytest.mark.parametrize("lacking", [[], ["MPLS routing"]])
def test_auto_is_taken_for_kernel_where_linux_has_mpls(monkeypatch, lacking):
    monkeypatch.setattr("netns_lab.routers.kernel_lacks", lambda **_: lacking)
    assert carries_super_packets(lab(b=replace(OURS, dataplane="auto"))) == bool(lacking)
