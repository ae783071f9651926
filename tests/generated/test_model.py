"""The model, on networks whose answers are plain; and the generator's range."""

import subprocess
import sys
from pathlib import Path

from tests.generated import files
from tests.generated.model import Model
from tests.generated.network import DEFAULT, Border, Network, Place, Router, Site, Vrf
from tests.generated.steps import plan

NOWHERE = {()}


def line(**sites):
    """pe1 - pe2 - pe3. A site is its protocol, its prefix and its places, such as "pe1 RED"."""
    network = Network(
        {f"pe{n}": Router(n, "pe") for n in (1, 2, 3)},
        {("pe1", "pe2"): 1, ("pe2", "pe3"): 1},
        {"RED": Vrf(1, {1}, {1}), "BLUE": Vrf(2, {2}, {2})},
    )
    for number, (name, (protocol, prefix, *places)) in enumerate(sites.items()):
        network.sites[name] = Site(number, protocol, [Place(*x.split()) for x in places], {prefix})
    return network


def two_vpns():
    return line(
        a=("static", "10.1.0.0/24", "pe1 RED"),
        b=("bgp", "10.2.0.0/16", "pe2 RED"),
        c=("static", "10.2.1.0/24", "pe3 BLUE"),
    )


def trails(network, sender, address):
    return Model(network).trails(sender, address)


def test_targets_and_maps_decide_who_is_reached():
    network = two_vpns()
    assert trails(network, "a", "10.2.1.9") == {("b",)}
    assert trails(network, "c", "10.1.0.9") == NOWHERE
    assert Model(network).audience("a", "10.2.1.9") == {"a", "b"}
    network.vrfs["BLUE"].tagged["10.2.1.0/24"] = 1
    assert trails(network, "a", "10.2.1.9") == trails(network, "b", "10.2.1.9") == {("c",)}
    network.vrfs["RED"].refused.add("10.2.1.0/24")
    assert trails(network, "a", "10.2.1.9") == {("b",)}


def test_routes_need_a_path_and_their_reflector():
    network = two_vpns()
    network.cut = {frozenset(("pe2", "pe3"))}
    assert trails(network, "a", "10.2.0.9") == {("b",)}
    network.reflector = "pe3"
    assert trails(network, "a", "10.2.0.9") == NOWHERE
    assert "b" in Model(network).audience("a", "10.2.0.9")


def test_a_border_joins_two_providers():
    network = line(a=("static", "10.1.0.0/24", "pe1 RED"), b=("static", "10.2.0.0/24", "far RED"))
    network.routers["far"], network.border = Router(9, "pe"), Border("pe2", "far", "b")
    assert trails(network, "a", "10.2.0.9") == {("b",)}
    network.cut = {frozenset(("pe2", "far"))}
    assert trails(network, "a", "10.2.0.9") == NOWHERE


def test_spokes_meet_at_the_hub():
    network = line(
        a=("static", "10.1.0.0/24", "pe1 SPOKE"),
        b=("rip", "10.2.0.0/24", "pe2 SPOKE"),
        hub=("bgp", "10.3.0.0/24", "pe1 IN", "pe1 OUT"),
    )
    network.vrfs = {"SPOKE": Vrf(1, {9}, {8}), "IN": Vrf(2, {8}, set()), "OUT": Vrf(3, set(), {9})}
    network.sites["hub"].hub = True
    assert trails(network, "a", "10.2.0.9") == {("hub", "b")}
    assert not Model(network).order_matters()
    network.cut = {frozenset(("pe1", "hub"))}
    assert trails(network, "a", "10.2.0.9") == NOWHERE


def test_only_a_stub_area_has_the_default_route():
    network = line(a=("ospf", "10.1.0.0/24", "pe1 RED"), b=("static", DEFAULT, "pe2 RED"))
    assert trails(network, "a", "10.9.9.9") == NOWHERE
    network.sites["a"].area_kind = "stub"
    assert trails(network, "a", "10.9.9.9") == {("b",)}


def test_one_prefix_at_two_sites_is_a_race_unless_both_are_static():
    network = line(a=("static", "10.1.0.0/24", "pe1 RED"), b=("static", "10.1.0.0/24", "pe2 RED"))
    assert not Model(network).order_matters()
    network.sites["a"].protocol = "bgp"
    assert Model(network).order_matters()


def test_the_model_imports_nothing_of_the_router():
    code = "import sys, tests.generated.model; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2])
    packages = {each.partition(".")[0] for each in loaded.decode().split()}
    assert "tests" in packages
    assert not packages & {"protocols", "forwarding", "router_core", "pe_router", "netns_lab"}


def test_seeds_repeat_and_cover_the_designs():
    assert plan(1) == plan(1) != plan(2)
    texts = [x for seed in range(60) for x in files.configs(plan(seed, 0)[0].network).values()]
    words = "allowas-in", "soo", "sham-link", "stub", "router rip", "import map", "export map"
    words += "reflector-client", "rtfilter", "graceful-restart", "next-hop-self", "send-label"
    assert [each for each in words if not any(each in text for text in texts)] == []
