"""Searches by a user's regular expression, in bounded time.

`re` backtracks: on a long AS path, `^([0-9]+_?)+x` would stop the router for years. It is used
where its worst case is small. Otherwise all positions in the text are followed at once, as the
bits of one integer. What only backtracking can match, such as `\\1`, runs against a time limit.
"""

import re
import signal
from collections.abc import Callable
from functools import lru_cache
from importlib import import_module
from math import inf
from typing import Any

from router_core.config.model.route_map import compile_pattern

# The expression means what `re` takes it to mean, so `re` reads it. These have no type stubs.
_parser, _compiler = import_module("re._parser"), import_module("re._compiler")

_CHARACTERS = ("LITERAL", "NOT_LITERAL", "ANY", "IN")
_REPEATS = ("MAX_REPEAT", "MIN_REPEAT")
_FEW_STEPS = 100_000
_PATIENCE = 0.1  # seconds of processor time

Advance = Callable[[int, str], int]
"""From the positions in a text where part of an expression may start, to where it may end."""


class TooSlowError(Exception):
    """The search was given up."""


class _IrregularError(Exception):
    """No automaton can match this."""


@lru_cache(maxsize=1024)
def searcher(text: str) -> Callable[[str], bool]:
    """Whether the expression matches anywhere in an ASCII text. That may raise TooSlowError."""
    pattern = compile_pattern(text)
    tree = _parser.parse(pattern.pattern)
    try:
        advance: Advance | None = _sequence(tree)
        safe = max(
            (n for n in (1 << k for k in range(15)) if _steps(tree, n) <= _FEW_STEPS), default=-1
        )
    except (_IrregularError, RecursionError):
        advance, safe = None, -1

    def carefully(subject: str) -> bool:
        if advance:
            return bool(advance((2 << len(subject)) - 1, subject))
        return pattern.search(subject) is not None

    def search(subject: str) -> bool:
        if len(subject) <= safe:
            return pattern.search(subject) is not None
        return _limited(carefully, subject)

    return search


def _limited(search: Callable[[str], bool], subject: str) -> bool:
    _catch_timer()
    signal.setitimer(signal.ITIMER_VIRTUAL, _PATIENCE)
    try:
        return search(subject)
    except RecursionError:
        raise TooSlowError from None
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


@lru_cache(maxsize=1)
def _catch_timer() -> None:
    def give_up(*_: object) -> None:
        raise TooSlowError

    signal.signal(signal.SIGVTALRM, give_up)


def _steps(tree: Any, length: int) -> float:
    return (length + 1) * _ways(tree, length)


def _ways(tree: Any, length: int) -> float:
    """At most how many ways backtracking can try, from one position in a text of that length."""
    ways = 1.0
    for operator, value in tree:
        if operator.name == "BRANCH":
            ways *= sum(_ways(each, length) for each in value[1])
        elif operator.name == "SUBPATTERN":
            ways *= _ways(value[3], length)
        elif operator.name in _REPEATS:
            most, inner = value[1], _ways(value[2], length)
            if most <= 1:
                ways *= inner + 1
            else:
                ways *= min(most, length) + 1 if inner == 1 and value[2].getwidth()[0] else inf
    return ways


def _sequence(tree: Any) -> Advance:
    parts = [_part(tree, node) for node in tree]

    def advance(positions: int, subject: str) -> int:
        for part in parts:
            if not (positions := part(positions, subject)):
                break
        return positions

    return advance


def _part(tree: Any, node: Any) -> Advance:
    name, value = node[0].name, node[1]
    if name in _CHARACTERS:
        fits = _character(tree, node)
        return lambda positions, subject: (positions & fits(subject)) << 1
    if name == "AT":
        if value.name.startswith("AT_BEGINNING"):
            return lambda positions, _: positions & 1
        if value.name.startswith("AT_END"):
            return lambda positions, subject: positions & 1 << len(subject)
        find = _alone(tree, node).finditer
        holds = lru_cache(maxsize=1)(lambda text: sum(1 << each.start() for each in find(text)))
        return lambda positions, subject: positions & holds(subject)
    if name == "BRANCH":
        return _choice([_sequence(each) for each in value[1]])
    if name == "SUBPATTERN" and not (value[1] or value[2]):  # with no flags of its own
        return _sequence(value[3])
    if name in _REPEATS:
        return _repeat(*value)
    raise _IrregularError


def _alone(tree: Any, node: Any) -> re.Pattern[str]:
    pattern: re.Pattern[str] = _compiler.compile(_parser.SubPattern(tree.state, [node]))
    return pattern


def _character(tree: Any, node: Any) -> Callable[[str], int]:
    """The positions of the characters that fit."""
    fits = _alone(tree, node).match
    digits = bytes(b"01"[bool(fits(chr(code)))] for code in range(256))
    return lru_cache(maxsize=1)(lambda text: int(text.encode().translate(digits)[::-1] or b"0", 2))


def _choice(branches: list[Advance]) -> Advance:
    def advance(positions: int, subject: str) -> int:
        reached = 0
        for branch in branches:
            reached |= branch(positions, subject)
        return reached

    return advance


def _repeat(least: int, most: int, tree: Any) -> Advance:
    body = _sequence(tree)
    single = len(tree) == 1 and tree[0][0].name in _CHARACTERS
    fits = _character(tree, tree[0]) if single and most == _parser.MAXREPEAT else None

    def advance(positions: int, subject: str) -> int:
        for _ in range(least):
            if positions == (positions := body(positions, subject)):
                break
        if fits:  # the carry runs to the end of each stretch of such characters
            run = fits(subject)
            return positions | ((positions & run) + run) ^ run
        fresh = positions
        for _ in range(most - least):
            if not (fresh := body(fresh, subject) & ~positions):
                break
            positions |= fresh
        return positions

    return advance
