from tests.chaos.run import MIXED, soak


def test_a_short_run():
    kinds = "cut", "kill", "reload", "churn"
    assert set(soak(MIXED, 20, 0, seed=1, kinds=kinds)["faults"]) == set(kinds)
