import pytest

from tests.chaos import faults
from tests.chaos.run import KERNEL, MIXED, soak
from tests.chaos.tampering import kinds_for

# Until the daemon has mended these, a DHCP client's broadcast reaches the host's sockets.
_LEAKING = "delete_qdisc", "delete_filter", "foreign_filter", "delete_device"


def test_a_short_run():
    tamperings = [each for each in kinds_for("ebpf") if each not in _LEAKING]
    kinds = {*faults.KINDS, *tamperings}
    assert set(soak(MIXED, 5, len(tamperings), seed=1, kinds=kinds)["faults"]) == kinds


@pytest.mark.guest
def test_a_short_run_on_kernel():
    kinds = {"delete_rule", "flush_guard_route", "restart"}
    assert set(soak(KERNEL, 0, len(kinds), seed=1, kinds=kinds)["faults"]) == kinds
