"""VPN routes that resolve over both sides of a diamond core."""

import pytest

from bench.backbone import FAR, announcements, backbone
from tests.support.frames import Tap, label_values, read_labels
from tests.support.label_core import tib_entry
from tests.support.labs import PLANES
from tests.support.waiting import wait_until

ROUTES = range(32)
SIDES = "near", "spare"


def stacks_by_side(net):
    """Of one packet a route, once they have all come through."""
    with Tap(net.nodes["near"], "pe") as near, Tap(net.nodes["spare"], "pe") as spare:
        net.await_forwarding(ROUTES)
        return {
            side: {tuple(label_values(frame)) for frame in tap.caught() if is_customers(frame)}
            for side, tap in zip(SIDES, (near, spare), strict=True)
        }


def is_customers(frame):
    return frame[12:14] in (b"\x88\x47", b"\x08\0") and read_labels(frame)[1].src == "172.16.0.2"


@pytest.mark.parametrize("plane", PLANES)
def test_each_side_gets_its_own_full_stack_and_follows_a_new_label(plane):
    with backbone() as net:
        net.spare_cost = 1
        net.start_core(plane)
        net.start_pe(plane)
        net.connect().send(announcements(ROUTES))
        near, config = net.core["near"], net.core["near"].config.read_text()
        for lowest in 500, 700:
            near.stop()
            wait_until(lambda: not stacks_by_side(net)["near"], "every route to leave that side")
            near.config.write_text(f"mpls label range {lowest} {lowest + 99}\n{config}")
            near.start()
            stacks = wait_until(
                lambda: all((found := stacks_by_side(net)).values()) and found, "both sides", 180
            )
            labels = {side: tib_entry(net.core[side], f"{FAR}/32")["label"] for side in SIDES}
            assert labels["spare"] < lowest <= labels["near"]
            for side in SIDES:
                assert {(top, len(rest)) for top, *rest in stacks[side]} == {(labels[side], 1)}
