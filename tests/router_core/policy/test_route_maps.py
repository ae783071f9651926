"""Route maps and the lists that they name, with no router."""

import random

import pytest

from protocols.bgp.aspath import AS_SEQUENCE
from protocols.bgp.attributes import Attributes
from protocols.ip import DEFAULT_ROUTE
from router_core.config.model.route_map import compile_pattern
from router_core.config.parser import parse
from router_core.policy import patterns
from router_core.policy.engine import Facts
from router_core.policy.route_maps import route_map
from router_core.rib.route import Route

BY_PATH = "ip as-path access-list 1 permit {}\nroute-map M permit 10\n match as-path 1\n"


def policy(text):
    return route_map(parse(text, "test"), "M")


def outcome(text, *path, route=None, **attributes):
    facts = Facts(Attributes(as_path=((AS_SEQUENCE, path),), **attributes), route)
    return policy(text).apply(facts, DEFAULT_ROUTE)


def test_after_continue_the_sets_add_up_but_the_matches_see_none():
    text = (
        "route-map M permit 10\n set local-preference 7\n continue\n"
        "route-map M deny 20\n match local-preference 7\n"
        "route-map M permit 30\n match local-preference 5\n set weight 9\n"
    )
    facts = outcome(text, 1, local_pref=5)
    assert (facts.attributes.local_pref, facts.weight) == (7, 9)
    assert outcome(text, 1, local_pref=7) is None


def test_a_local_preference_may_be_zero_and_is_otherwise_the_routers_default():
    text = "route-map M permit 10\n match local-preference {}\n"
    assert outcome(text.format(0), 1, local_pref=0)
    assert not outcome(text.format(100), 1, local_pref=0)
    changed = text.format(50) + "router bgp 1\n bgp default local-preference 50\n"
    assert outcome(changed, 1)
    assert policy(changed) == policy(changed) != policy(text.format(50))


def test_match_metric_reads_the_med_of_a_bgp_route():
    text = "route-map M permit 10\n match metric 5\n"
    assert outcome(text, route=Route("static", 1, 0), med=5)
    assert not outcome(text, route=Route("ospf", 110, 5), med=0)
    assert outcome(text, route=Route("ospf", 110, 5))


@pytest.mark.parametrize("wanted", ["internal", "external"])
def test_match_route_type_tells_ibgp_from_ebgp(wanted):
    text = f"route-map M permit 10\n match route-type {wanted}\n"
    kinds = ("internal", "external", "local")
    assert [each for each in kinds if outcome(text, route=Route("bgp", 20, kind=each))] == [wanted]


def test_asnotation_decides_the_text_of_a_path():
    text, dot = BY_PATH.format(r"^65535_1\.2$"), "router bgp 1\n bgp asnotation dot\n"
    assert outcome(text + dot, 65535, 65538)
    assert not outcome(text, 65535, 65538)
    assert not outcome(text + dot + " no bgp asnotation dot\n", 65535, 65538)
    assert policy(text + dot) != policy(text)


def test_nested_repeats_are_answered_on_a_long_path(caplog):
    text, path = BY_PATH.format("^([0-9]+_?)+_7$"), [64512] * 40
    assert outcome(text, *path, 7)
    assert not outcome(text, *path, 8)
    assert not caplog.messages


def test_back_references_work_and_a_hopeless_one_denies(caplog):
    prepended = BY_PATH.format(r"^([0-9]+)(_\1)*$")
    assert outcome(prepended, 5, 5, 5)
    assert not outcome(prepended, 5, 6)
    assert not outcome(BY_PATH.format(r"^([0-9]+_?)+x\1"), *[64512] * 40)
    assert "takes too long" in caplog.text


def test_the_automaton_agrees_with_backtracking(monkeypatch):
    monkeypatch.setattr(patterns, "_FEW_STEPS", 0)
    chance = random.Random(1)

    def expression(depth):
        if not depth:
            return chance.choice(["1", "2", ".", "_", "[^1]", r"\d", "^", "$", " ", r"\b", ""])
        one, other = expression(depth - 1), expression(chance.randrange(depth))
        repeat = chance.choice(["*", "+", "?", "{2}", "{1,2}", "{2,}", "+?"])
        return chance.choice([one + other, one + other, f"({one}|{other})", f"({one}){repeat}"])

    for _ in range(300):
        text = chance.choice(["{}", "^{}$"]).format(expression(3))
        search = patterns.searcher.__wrapped__(text)
        for _ in range(10):
            subject = "".join(chance.choices("112 ", k=chance.randrange(6)))
            assert search(subject) == bool(compile_pattern(text).search(subject)), (text, subject)
