"""Finds the command that some words mean, or says why they mean none."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from router_core.config.arguments import PASSWORD
from router_core.config.grammar import Anything, Argument, Group, Keyword, Syntax, usage

T = TypeVar("T")
_Entry = tuple[set[str], tuple[Syntax, T]]  # the initials of a command's keywords, and the command

# What each word was taken for. Readings are ranked by comparing these from the left.
_ARGUMENT, _ABBREVIATION, _KEYWORD = 1, 2, 3
_MAX_REPEATS = 100
_EMPTY_STARTS = ("no", "ip", "show")  # too common to tell what was meant
_BEFORE_SECRETS = "password", "secret", "key-string", "authentication-key", "message-digest-key"
_ENDING_IN_SECRETS = "username", "chap"  # so the last word may be one, whatever is missing


class Reading(NamedTuple):
    """One way to read the first words of a line."""

    rank: tuple[int, ...] = ()
    keywords: tuple[str, ...] = ()
    bound: tuple[tuple[Keyword | Argument, Any], ...] = ()

    @property
    def abbreviated(self) -> bool:
        return _ABBREVIATION in self.rank

    def values(self) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for node, value in self.bound:
            if isinstance(node, Keyword):
                values[node.field] = value
            elif node.repeated:
                values[node.fields[0]] = (*values.get(node.fields[0], ()), value)
            else:
                values.update(zip(node.fields, value if node.fields[1:] else [value], strict=True))
        return values


@dataclass(frozen=True, slots=True)
class Match(Generic[T]):
    target: T
    syntax: Syntax
    reading: Reading

    @property
    def loose(self) -> bool:
        return isinstance(self.syntax[-1], Anything)


@dataclass(frozen=True, slots=True)
class Miss(Generic[T]):
    """How far a command fitted, and what it wanted there (None: the end of the line)."""

    target: T
    syntax: Syntax
    rank: tuple[int, ...]
    wanted: Keyword | Argument | None
    cause: str = ""

    @property
    def loose(self) -> bool:
        return isinstance(self.syntax[-1], Anything)


class Complaint(NamedTuple):
    cause: str
    nearest: str | None
    unknown: bool = False


@dataclass(slots=True)
class _Branch(Generic[T]):
    commands: list[_Entry[T]] = field(default_factory=list)
    branches: dict[str, _Branch[T]] = field(default_factory=dict)


class Grammar(Generic[T]):
    """Commands, indexed by their leading keywords."""

    def __init__(self) -> None:
        self.commands: list[tuple[Syntax, T]] = []
        self._root: _Branch[T] = _Branch()

    def add(self, syntax: Syntax, target: T) -> None:
        branch = self._root
        for at, node in enumerate(syntax):
            if isinstance(node, Group) and not node.optional:
                for choice in node.choices:
                    self.add(syntax[:at] + choice + syntax[at + 1 :], target)
                return
            if not isinstance(node, Keyword):
                break
            branch = branch.branches.setdefault(node.word.lower(), _Branch())
        initials = {node.word[0].lower() for node in syntax if isinstance(node, Keyword)}
        branch.commands.append((initials, (syntax, target)))
        self.commands.append((syntax, target))

    def search(self, words: Sequence[str]) -> Search[T]:
        """Try the commands whose leading keywords are all there."""
        lowered = [word.lower() for word in words]
        entries = list(self._likely(self._root, lowered))
        # Most lines are right, and then a command with a keyword that is not there cannot matter.
        initials = {word[0] for word in lowered}
        quick = Search(words, [command for needed, command in entries if needed <= initials])
        if (best := quick.best()) and not best.loose:
            return quick
        return Search(words, [command for _, command in entries])

    def _likely(self, branch: _Branch[T], words: list[str]) -> Iterator[_Entry[T]]:
        yield from branch.commands
        if not words:
            return
        # A whole keyword abbreviates no other: `ip` is never `ipv6`.
        for keyword in words[:1] if words[0] in branch.branches else branch.branches:
            if keyword.startswith(words[0]):
                yield from self._likely(branch.branches[keyword], words[1:])


def _may_be_secret(words: Sequence[str], at: int, misses: Iterable[Miss[T]]) -> bool:
    """Of the word at that place. The password type's own complaints are safe to show."""
    if any(isinstance(m.wanted, Argument) and m.wanted.type is PASSWORD for m in misses):
        return False
    said = [word.lower() for word in words[:at] if len(word) > 2]
    if at == len(words) - 1 and any(word in _ENDING_IN_SECRETS for word in said):
        return True
    return any(keyword.startswith(word) for word in said for keyword in _BEFORE_SECRETS)


class Search(Generic[T]):
    """Every way in which the words fit, or fail to fit, each of the commands."""

    def __init__(self, words: Sequence[str], commands: Iterable[tuple[Syntax, T]]) -> None:
        self.words = words
        self.matches: list[Match[T]] = []
        self.misses: list[Miss[T]] = []
        for self._syntax, self._target in commands:
            self._walk(self._syntax, Reading())

    def best(self) -> Match[T] | None:
        """None if no command fits, or if an abbreviation could be either of two."""
        leaders = self._leaders()
        if not leaders or self._ambiguous(leaders):
            return None
        best = leaders[0]
        return None if best.loose and self.outranks(best) else best

    def outranks(self, match: Match[T]) -> bool:
        """Whether some command that failed here has more claim to the words than the match."""
        rank = match.reading.rank
        for miss in self.misses:
            if miss.rank >= rank and not miss.loose:
                shared, further = miss.rank[: len(rank)], miss.rank[len(rank) :]
                if shared > rank or rank[-1] == _ABBREVIATION or set(further) - {_ARGUMENT}:
                    return True
        return False

    def furthest(self) -> list[Miss[T]]:
        rank = max((miss.rank for miss in self.misses), default=())
        return [miss for miss in self.misses if miss.rank == rank]

    def complaint(self) -> Complaint:
        """Why there is no best match. It quotes nothing past the fault: that may be a password."""
        leaders, misses = self._leaders(), self.furthest()
        rivals = self._ambiguous(leaders)
        if rivals and all(miss.rank <= leaders[0].reading.rank for miss in misses):
            return Complaint(f"ambiguous command: {' or '.join(rivals)}", None)
        at = len(misses[0].rank) if misses else 0
        known = [miss for miss in misses if not miss.loose] or misses
        if at == len(self.words):
            wanted = sorted({usage((miss.wanted,)) for miss in known if miss.wanted})
            listed = ", ".join(wanted[:12]) + ", ..." * (len(wanted) > 12)
            return Complaint(f"incomplete command: expected {listed}", self._nearest(known))
        word = self.words[at]
        if _may_be_secret(self.words, at, known):
            cause = f"word {at + 1} does not fit, and is not shown since it may be a password"
            return Complaint(cause, self._nearest(known))
        keywords = {m.wanted.word: m for m in misses if isinstance(m.wanted, Keyword)}
        close = difflib.get_close_matches(word.lower(), keywords, 1, 0.7)
        if not close and (wrong := next((miss for miss in known if miss.cause), None)):
            return Complaint(wrong.cause, usage(wrong.syntax))
        if close:
            known = [m for m in misses if isinstance(m.wanted, Keyword) and m.wanted.word in close]
        begun = [each for each in self.words[:at] if each.lower() not in _EMPTY_STARTS]
        nearest = self._nearest(known) if close or begun else None
        if not keywords and at:
            return Complaint(f'"{word}" is more than the command takes', nearest, unknown=True)
        return Complaint(f'no command "{" ".join(self.words[: at + 1])}"', nearest, unknown=True)

    def _nearest(self, misses: list[Miss[T]]) -> str | None:
        likeness = difflib.SequenceMatcher(b=" ".join(self.words).lower()[:80])

        def score(text: str) -> float:
            likeness.set_seq1(text)
            return likeness.ratio()

        return max(sorted({usage(miss.syntax) for miss in misses}), key=score, default=None)

    def _leaders(self) -> list[Match[T]]:
        rank = max((match.reading.rank for match in self.matches), default=())
        leaders = [match for match in self.matches if match.reading.rank == rank]
        return [match for match in leaders if not match.loose] or leaders

    @staticmethod
    def _ambiguous(leaders: list[Match[T]]) -> list[str]:
        rivals = {" ".join(match.reading.keywords) for match in leaders}
        return sorted(rivals) if len(rivals) > 1 else []

    def _miss(self, reading: Reading, wanted: Keyword | Argument | None, cause: str = "") -> None:
        self.misses.append(Miss(self._target, self._syntax, reading.rank, wanted, cause))

    def _walk(self, todo: Syntax, reading: Reading) -> None:
        node, rest = (todo[0], todo[1:]) if todo else (None, ())
        at_end = len(reading.rank) == len(self.words)
        if isinstance(node, Anything) or (node is None and at_end):
            self.matches.append(Match(self._target, self._syntax, reading))
        elif isinstance(node, Group):
            self._group(node, rest, reading)
        elif node is None or at_end:
            self._miss(reading, node)
        elif isinstance(node, Keyword):
            self._keyword(node, rest, reading)
        else:
            self._argument(node, rest, reading)

    def _group(self, group: Group, rest: Syntax, reading: Reading) -> None:
        for index, choice in enumerate(group.choices):
            if group.any_order:
                others = group.choices[:index] + group.choices[index + 1 :]
                choice += (Group(others, optional=True, any_order=True),)
            self._walk(choice + rest, reading)
        if group.optional:
            self._walk(rest, reading)

    def _keyword(self, node: Keyword, rest: Syntax, reading: Reading) -> None:
        word, keyword = self.words[len(reading.rank)].lower(), node.word.lower()
        if not keyword.startswith(word):
            self._miss(reading, node)
            return
        rank = (*reading.rank, _KEYWORD if word == keyword else _ABBREVIATION)
        bound = (*reading.bound, (node, node.value)) if node.field else reading.bound
        self._walk(rest, Reading(rank, (*reading.keywords, keyword), bound))

    def _argument(self, node: Argument, rest: Syntax, reading: Reading) -> None:
        left = self.words[len(reading.rank) :]
        for width in node.type.widths or [len(left)]:
            if width > len(left):
                continue
            try:
                value = node.type.parse(" ".join(left[:width]))
            except ValueError as error:
                self._miss(reading, node, str(error))
                continue
            rank = reading.rank + (_ARGUMENT,) * width
            taken = Reading(rank, reading.keywords, (*reading.bound, (node, value)))
            self._walk(rest, taken)
            if node.repeated and len(taken.bound) < _MAX_REPEATS:
                self._walk((node, *rest), taken)
