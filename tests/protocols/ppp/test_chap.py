import random

import pytest

from protocols.ppp.automaton import RESTART
from protocols.ppp.chap import FAILURE, RESPONSE, SUCCESS, Chap, digest
from protocols.ppp.control import Settings
from protocols.ppp.packets import Packet


def authenticator():
    sent, settings = [], Settings(authenticate=True, name="pe", secrets={"ce": "right"})
    chap = Chap(sent.append, settings, random.Random(1).randbytes, False, 0)
    chap.tick(0)
    return chap, sent.pop(), sent


@pytest.mark.parametrize(
    ("guesses", "code"), [(["right", "wrong"], SUCCESS), (["wrong", "right"], FAILURE)]
)
def test_only_the_first_response_to_a_challenge_is_judged(guesses, code):
    pe, (_, number, data), replies = authenticator()
    for guess in guesses:
        pe.receive(Packet(RESPONSE, number, b"\x10" + digest(number, guess, data[1:17]) + b"ce"))
    assert [each.code for each in replies] == [code, code]
    assert pe.passed == (pe.peer_name == "ce") == (code == SUCCESS)


def test_a_response_is_repeated_until_the_success_arrives():
    pe, challenge, replies = authenticator()
    sent, settings = [], Settings(name="ce", secrets={"pe": "right"})
    ce = Chap(sent.append, settings, random.Random(2).randbytes, True, 0)
    ce.tick(0)
    ce.receive(challenge)
    ce.tick(RESTART)
    first, again = sent
    pe.receive(first), pe.receive(again)
    ce.receive(replies[1])
    assert first == again and ce.passed and ce.deadline is None
