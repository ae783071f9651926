import pytest

from tests.chaos import faults
from tests.chaos.run import KERNEL, MIXED, soak
from tests.chaos.tampering import kinds_for


def test_a_short_run():
    tamperings = kinds_for("ebpf")
    kinds = {*faults.KINDS, *tamperings}
    assert set(soak(MIXED, 5, len(tamperings), seed=1, kinds=kinds)["faults"]) == kinds


@pytest.mark.guest
def test_a_short_run_on_kernel():
    kinds = {"delete_rule", "flush_guard_route", "restart"}
    assert set(soak(KERNEL, 0, len(kinds), seed=1, kinds=kinds)["faults"]) == kinds
