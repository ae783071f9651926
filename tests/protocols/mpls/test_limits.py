import pytest
from scapy.layers.inet import IP

from protocols.mpls.limits import Fate, fate, ttl_after_last_pop


@pytest.mark.parametrize(
    ("flags", "room", "expected"),
    [
        ("DF", 100, Fate.SEND),
        ("DF", 99, Fate.REFUSE),
        ("", 99, Fate.FRAGMENT),
        ("MF", 68, Fate.FRAGMENT),
        ("", 67, Fate.DISCARD),
        ("DF", 67, Fate.DISCARD),
    ],
)
def test_the_fate_of_a_packet_of_100_octets(flags, room, expected):
    assert (
        fate(bytes(IP(src="10.0.0.1", dst="10.0.0.2", flags=flags) / bytes(80)), room) is expected
    )


def test_the_last_label_passes_its_ttl_on_unless_the_core_is_hidden():
    assert ttl_after_last_pop(64, 9) == 9
    assert [ttl_after_last_pop(own, None) for own in (64, 1, 0)] == [63, 0, 0]
