import contextlib
import os

import pytest

from netns_lab.vm.processors import claim_processor
from tests.support.labs import netns_lab

SCRIPT = """
set -e
cat note
echo "$WORD" >&2
ip link add name red type vrf table 7
test -e /proc/sys/net/mpls/platform_labels
touch /tmp/scratch /run/scratch
if touch written 2>/dev/null; then exit 1; fi
exit 7
"""


@pytest.mark.parametrize("guest", ["auto", "qemu"])
def test_a_guest_has_mpls_and_returns_only_what_the_command_says(guest, tmp_path, monkeypatch):
    monkeypatch.setenv("WORD", "two words")
    (tmp_path / "note").write_text("from the host\n")
    result = netns_lab("vm", "--guest", guest, "--", "sh", "-c", SCRIPT, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (7, "two words\n")
    assert result.stdout == "from the host\n"


def test_guests_share_a_processor_only_when_each_has_one(network):
    processors = sorted(os.sched_getaffinity(0))
    # The claims of guests that are really running are in another namespace.
    with network.namespace("claims").entered():
        for _ in range(2):
            with contextlib.ExitStack() as guests:
                for _ in range(2):
                    claimed = [guests.enter_context(claim_processor()) for _ in processors]
                    assert sorted(claimed) == processors
