"""A peer must not get the answer to our challenge from ourselves."""

import pytest

from protocols.ppp.chap import CHALLENGE, RESPONSE, Chap, digest
from protocols.ppp.control import Settings
from protocols.ppp.packets import Packet

SECRETS = {"red": "red's", "blue": "blue's", "pe": "ours"}


def link(name="pe", fill=b"a", **settings):
    said = []
    chap = Chap(
        said.append, Settings(name=name, secrets=SECRETS, **settings), fill.__mul__, True, 0
    )
    chap.tick(0)
    return chap, said


def packet(code, value, name):
    return Packet(code, 1, bytes([len(value)]) + value + name.encode())


@pytest.mark.parametrize(
    ("own_name", "claimed", "value", "answered"),
    [
        ("pe", "blue", b"a" * 16, False),
        ("pe", "pe", b"a" * 16, False),
        ("other", "blue", b"a" * 16, False),
        ("other", "pe", b"a" * 16, True),  # two of our links, wired together
        ("pe", "blue", b"z" * 16, True),
    ],
)
def test_one_link_does_not_answer_another_s_challenge(own_name, claimed, value, answered):
    guarded, _ = link(authenticate=True)
    other, said = link(own_name, b"b", challenger=guarded.challenger)
    other.receive(packet(CHALLENGE, value, claimed))
    assert [each.code for each in said] == [RESPONSE] * answered


def test_a_peer_that_has_proved_one_name_gets_no_answer_under_another():
    chap, said = link(authenticate=True)
    chap.receive(packet(RESPONSE, digest(1, "red's", b"a" * 16), "red"))
    said.clear()
    chap.receive(packet(CHALLENGE, b"y" * 16, "red"))
    assert len(said) == 1
    chap.receive(packet(CHALLENGE, b"z" * 16, "blue"))
    assert (len(said), chap.failure) == (1, "'red' challenged us as 'blue'")
