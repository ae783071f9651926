"""A site on two PEs: neither may take from the site what the other has put there."""

import pytest

from protocols.ospf.externals import External
from protocols.ospf.lsa import OPTION_DOWN, LsaType
from protocols.ospf.settings import AreaSettings
from tests.support.ospf_net import Net

FAR, DEFAULT = "203.0.113.0/24", "0.0.0.0/0"


def dual_homed(first=1, second=1, **area):
    """The PEs 1 and 2 have their links to the CE, 3, in those areas."""
    net, areas = Net(), {1: AreaSettings(**area)}
    (one,) = net.routers(1, area=first, areas=areas, vpn_tag=100)
    (two,) = net.routers(1, area=second, areas=areas, vpn_tag=100)
    (ce,) = net.routers(1, area=first, areas=areas)
    net.link(1, one, ce, area=first)
    net.link(2, two, ce, area=second)
    net.run(10)
    return net, one, two, ce


@pytest.mark.parametrize(
    "area",
    [
        {"kind": "stub"},
        {"kind": "stub", "summaries": False},
        {"kind": "nssa", "summaries": False},
        {"kind": "nssa", "nssa_default": True},
    ],
    ids=str,
)
def test_an_areas_default_is_marked_and_serves_only_the_site(area):
    _, one, two, ce = dual_homed(**area)
    assert ce.route(DEFAULT)[2:] == ("10.0.1.1", "10.0.2.2")
    assert one.route(DEFAULT) is two.route(DEFAULT) is None
    defaults = [entry for key, entry in ce.lsas().items() if key.id == 0]
    assert [entry.lsa.header.options & OPTION_DOWN for entry in defaults] == [OPTION_DOWN] * 2


@pytest.mark.parametrize(("area", "kind"), [(0, "normal"), (1, "normal"), (1, "nssa")])
def test_what_a_pe_has_from_its_other_sites_is_marked_too(area, kind):
    net, one, two, ce = dual_homed(area, area, kind=kind)
    (other,) = net.routers(1, area=2)
    net.link(3, one, other, area=2)
    other.redistribute("172.16.0.0/16", External())
    one.redistribute(FAR, External())
    net.run(10)
    for prefix in FAR, "192.0.2.4/32":
        assert ce.route(prefix) and not two.route(prefix)
    for key, entry in one.lsas().items():
        marked = key.type in (LsaType.SUMMARY, LsaType.EXTERNAL, LsaType.NSSA_EXTERNAL)
        assert bool(entry.lsa.header.options & OPTION_DOWN) == (marked and key.router < 3)


@pytest.mark.parametrize("kind", ["normal", "stub", "nssa"])
def test_a_pe_reads_summaries_only_in_the_backbone(kind):
    net, one, two, ce = dual_homed(0, 1, kind=kind)
    one.redistribute(FAR, External(inter_area=True))
    net.run(10)
    assert ce.route(FAR) == ("IA", 30, "10.0.1.1")
    assert two.route("10.0.2.0/24") and not two.route(FAR) and not two.route(DEFAULT)
    assert one.route("10.0.2.0/24") == ("IA", 20, "10.0.1.3")
    two.configure(vpn_tag=None)
    net.run(10)
    assert two.route(FAR) == ("IA", 40, "10.0.2.3")
