import pytest

from netns_lab import labfile
from tests.generated import files, run
from tests.generated.launcher import Launcher
from tests.generated.network import Network, Place, Router, Site, Vrf
from tests.generated.steps import Step, plan


@pytest.fixture(scope="module")
def launchers():
    with Launcher() as first, Launcher() as second:
        yield first, second


# A stub area on two PEs, a spoke on its hub's PE, and option B with no next-hop-self.
@pytest.mark.parametrize("seed", [10, 15, 64])
def test_a_generated_network_keeps_the_laws(seed, launchers, tmp_path):
    run.hold(seed, plan(seed), launchers, tmp_path)


def test_a_leak_fails_the_run_and_leaves_its_lab(launchers, tmp_path, monkeypatch):
    """The routers are given a target that the model knows nothing of."""
    sites = {
        x: Site(n, "static", [Place("pe1", x)], {f"10.{n}.0.0/16"}) for n, x in enumerate("AB")
    }
    vrfs = {"A": Vrf(1, {1}, {1}), "B": Vrf(2, {2}, {2})}
    network = Network(
        {"pe1": Router(1, "pe"), "pe2": Router(2, "pe")}, {("pe1", "pe2"): 1}, vrfs, sites
    )
    honest = files.configs

    def configs(network):
        texts = honest(network)
        return texts | {"pe1": texts["pe1"] + "ip vrf A\n route-target import 64496:2\n"}

    monkeypatch.setattr(files, "configs", configs)
    with pytest.raises(AssertionError, match=r"(?s)seed 7 .*A's packet to 10.1.255.254 reached B"):
        run.hold(7, [Step("start", network)], launchers, tmp_path)
    assert set(labfile.load(str(tmp_path / "seed-7")).nodes) == {"pe1", "pe2", "A", "B"}
