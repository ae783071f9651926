"""Reads a configuration line by line, as IOS would, and gathers every problem."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import router_core.config.rows  # noqa: F401  (fills the table)
from router_core.config.draft import Draft, Place
from router_core.config.errors import ConfigError, Problem, ProblemKind
from router_core.config.grammar import Argument, usage
from router_core.config.matcher import Match, Search
from router_core.config.model import Config
from router_core.config.source import MAX_FILE, Line, command_lines, decode
from router_core.config.table import CHECKS, CONFIG, FINISHERS, Enter, Form, Mode, Pass, Row
from router_core.config.timers import SHORTENED

log = logging.getLogger(__name__)

MAX_PROBLEMS = 200
_TOO_BIG = f"the file is larger than {MAX_FILE >> 20} MiB"


def load(path: str | os.PathLike[str], role: str | None = None, lenient: bool = False) -> Config:
    """`role` is "pe", "p" or "ce"; with None, the lines of every role are allowed.

    `lenient` leaves out the unknown and unsupported lines, and lists them in `Config.missing`.
    """
    config = parse(read(path), os.fspath(path), role, lenient)
    for warning in config.warnings:
        log.warning("%s", warning)
    return config


def read(path: str | os.PathLike[str]) -> str:
    filename = os.fspath(path)
    try:
        with open(filename, "rb") as file:
            data = file.read(MAX_FILE + 1)
    except OSError as error:
        raise ConfigError([Problem(filename, 0, f"cannot read it: {error.strerror}")]) from None
    if len(data) > MAX_FILE:
        raise ConfigError([Problem(filename, 0, _TOO_BIG)])
    text = decode(data)
    if not any(command_lines(text)):  # as a failed export leaves it
        raise ConfigError([Problem(filename, 0, "the file holds no configuration")])
    return text


def parse(
    text: str, filename: str = "<text>", role: str | None = None, lenient: bool = False
) -> Config:
    if len(text) > MAX_FILE:
        raise ConfigError([Problem(filename, 0, _TOO_BIG)])
    parser = _Parser(filename, role, {})
    config = _run(parser, text)
    if lenient and parser.lacked:  # those lines are in the model, so read again without them
        parser = _Parser(filename, role, parser.lacked)
        config = _run(parser, text)
    error = ConfigError(parser.problems)
    mistaken = any(each.kind == "invalid" for each in error.problems)
    if error.problems and (not lenient or mistaken or parser.lacked):
        raise error
    return replace(config, missing=error.problems)


def _run(parser: "_Parser", text: str) -> Config:
    lines = list(command_lines(text))
    parser.enclosed = _enclosed(lines)
    for line in lines:
        if len(parser.problems) >= MAX_PROBLEMS:
            parser.report(line.number, f"gave up here, after {MAX_PROBLEMS} problems")
            raise ConfigError(parser.problems)
        parser.read(line)
    return parser.finish()


def _enclosed(lines: list[Line]) -> set[int]:
    """The lines of each address family that has its `exit-address-family`."""
    found: set[int] = set()
    family: list[int] | None = None
    for line in lines:
        word = "".join(line.words[:1]).lower()
        if word.startswith("exit-a"):
            found.update(family or (), [line.number])
        if word.startswith("addr"):
            family = []
        elif word in ("router", "end") or word.startswith("exi"):
            family = None
        elif family is not None:
            family.append(line.number)
    return found


def _begins(match: Match[Form], start: Match[Form]) -> bool:
    keywords = start.reading.keywords
    return start.loose and match.reading.keywords[: len(keywords)] == keywords and not match.loose


@dataclass(slots=True)
class _Level:
    mode: Mode
    draft: Draft
    indent: int = 0  # of the line that entered it
    indented: bool = False  # its lines stand further in than that
    lapsed: bool = False  # it has had an outer mode's line, so it lasts only while the text says so


class _Block(NamedTuple):
    """Lines that go unread with the one that opened them."""

    indent: int
    starts: tuple[str, ...] = ()
    skipped: bool = False
    lacked: bool = False
    unless_empty: Problem | None = None


class _Parser:
    def __init__(self, filename: str, role: str | None, omitted: dict[int, str]) -> None:
        self.problems: list[Problem] = []
        self.lacked: dict[int, str] = {}  # by line: what only the whole model shows that we lack
        self.enclosed: set[int] = set()
        self._warnings: list[Problem] = []
        self._omitted = omitted
        self._filename = filename
        self._role = role
        self._levels = [_Level(CONFIG, Draft(Config))]
        self._block: _Block | None = None
        self._indents: set[int] = set()  # just one: the file has lost its indentation
        self._skipped = 0
        self._references: list[tuple[int, Callable[[Config, Any], str | None], Any]] = []

    def report(
        self, line: int, cause: str, kind: ProblemKind = "invalid", nearest: str | None = None
    ) -> None:
        self.problems.append(Problem(self._filename, line, cause, kind, nearest))

    def _warn(self, line: int, cause: str) -> None:
        if len(self._warnings) < MAX_PROBLEMS:
            self._warnings.append(Problem(self._filename, line, cause, "warning"))

    def read(self, line: Line) -> None:
        before = len(self.problems)
        self._read(line)
        if line.warning:
            self._warn(line.number, line.warning)
        if line.early and line.number not in self._omitted:
            # Whatever comes before a log's first listing has never stopped a start.
            for problem in self.problems[before:]:
                self._warn(problem.line, f"left out: {problem.cause}")
            del self.problems[before:]

    def _read(self, line: Line) -> None:
        if line.fault:
            self.report(line.number, line.fault)
            return
        self._indents.add(line.indent)
        if self._leaves(line):
            return
        while self._levels[-1].lapsed and not self._holds(self._levels[-1], line):
            self._levels.pop()
        self._levels[-1].indented |= line.indent > self._levels[-1].indent
        depth, match = self._find(line.words)
        if self._block and self._swallows(self._block, line, match):
            self._skipped += self._block.skipped
            if self._block.unless_empty:
                self.problems.append(self._block.unless_empty)
                self._block = self._block._replace(unless_empty=None)
            return
        self._block = None
        if match is None:
            self._complain(line)
            return
        row = match.target.row
        self._unwind(depth, line, match)
        if isinstance(row, Row) and row.unicast and self._levels[depth + 1 :]:
            command, family = " ".join(match.reading.keywords), self._levels[-1].mode.name
            self._warn(line.number, f'"{command}" has no effect in {family}')
        elif line.number in self._omitted:
            self.report(line.number, self._omitted[line.number], "unsupported")
            self._block = _Block(line.indent, lacked=True) if isinstance(row, Enter) else None
        elif isinstance(row, Pass):
            self._pass(line, row, match)
        else:
            self._carry_out(line, row, match, self._levels[depth].draft)

    def _holds(self, level: _Level, line: Line, surely: bool = False) -> bool:
        """Whether the text shows the line to be inside the mode.

        In text that shows nothing, an address family goes on, unless `surely` is asked.
        """
        family = bool(level.mode.exit)
        if line.prompt:
            return family and line.prompt.endswith("-af")
        if line.indent > level.indent or (family and line.number in self.enclosed):
            return True
        return family and not (level.indented or surely)

    def _unwind(self, depth: int, line: Line, match: Match[Form]) -> None:
        """Leave the modes within the one that knows the line, but for those that hold it."""
        row = match.target.row
        opens = isinstance(row, Enter) and not match.target.negated
        if opens or match.reading.keywords[:1] == ("address-family",):
            del self._levels[depth + 1 :]
        # Flat text has no other way to say that an IPv4 family, and so a VRF, is over.
        of_the_process = match.reading.keywords[:1] in (("bgp",), ("timers",))
        in_ipv4 = self._levels[-1].mode.name.endswith("ipv4")
        surely = not depth or (isinstance(row, Row) and row.unicast) or (of_the_process and in_ipv4)
        while self._levels[depth + 1 :] and not self._holds(self._levels[-1], line, surely):
            self._levels.pop()
        for level in self._levels[depth + 1 :]:
            level.lapsed = True

    def finish(self) -> Config:
        lines: dict[Place, int] = {}
        config: Config = self._levels[0].draft.freeze(lines)
        config = replace(config, stated=frozenset(x for x in lines if x[-1] in SHORTENED))
        for finisher in FINISHERS:
            config = finisher(config)
        for line, verify, value in self._references:
            if cause := verify(config, value):
                self.report(line, cause)
        for check in CHECKS:
            for place, cause, lacked in check(config, self._role):
                while place and place not in lines:
                    place = place[:-1]
                self.report(lines.get(place, 0), cause, "unsupported" if lacked else "invalid")
                if lacked:
                    self.lacked[lines.get(place, 0)] = cause
        return replace(config, skipped=self._skipped, warnings=tuple(self._warnings))

    def _leaves(self, line: Line) -> bool:
        """Carry out `end`, `exit` and `exit-address-family`."""
        word = line.words[0].lower()
        if line.words[1:] or not (word in ("end", "ex", "exi", "exit") or word.startswith("exit-")):
            return False
        block = self._block
        if word == "end":
            del self._levels[1:]
        elif block and (block.skipped or block.lacked):
            if line.indent > block.indent and word.startswith("exit-"):
                return True  # the end of a block within the block
        elif block and line.indent > block.indent and not word.startswith("exit-a"):
            pass  # the end of a block that we do not know
        elif not word.startswith("exit-") or (self._levels[-1].mode.exit or "").startswith(word):
            del self._levels[max(1, len(self._levels) - 1) :]
        self._block = None
        return True

    def _find(self, words: list[str]) -> tuple[int, Match[Form] | None]:
        """IOS's rule: the current mode, then each of its parents."""
        found: tuple[int, Match[Form] | None] = 0, None
        for depth in reversed(range(len(self._levels))):
            search = self._levels[depth].mode.grammar.search(words)
            match, held = search.best(), found[1]
            if held and not held.loose and (match is None or match.loose):
                continue
            if held and match and _begins(match, held):
                continue  # this mode skips or lacks the very command that an outer one has
            # A whole keyword further out wins: `key` is no abbreviated `key-string`.
            if match and (held is None or match.reading.rank > held.reading.rank):
                found = depth, match
                if not match.loose and not match.reading.abbreviated:
                    break
            elif held and held.loose and search.outranks(held):
                found = 0, None
        return found

    def _swallows(self, block: _Block, line: Line, match: Match[Form] | None) -> bool:
        first = next((word for word in map(str.lower, line.words) if word != "no"), "")
        if first in block.starts:
            return True
        if line.indent > block.indent:
            return not block.skipped or match is None or match.loose
        return block.lacked and match is None and len(self._indents) == 1

    def _pass(self, line: Line, row: Pass, match: Match[Form]) -> None:
        negated = match.target.negated
        lacked = bool(row.lack) and not negated
        if lacked:
            cause = f'"{" ".join(match.reading.keywords)}": tagswitch has no {row.lack}'
            problem = Problem(self._filename, line.number, cause, "unsupported")
            # IOS writes an empty block for an address family that carries nothing.
            if row.block is not None and match.reading.keywords[0] == "address-family":
                self._block = _Block(line.indent, row.block, lacked=True, unless_empty=problem)
                return
            self.problems.append(problem)
        elif row.instead and not negated:
            self._warn(
                line.number, f'"{" ".join(match.reading.keywords)}" has no effect: {row.instead}'
            )
        else:
            self._skipped += 1
        if row.block is not None and not negated:
            self._block = _Block(line.indent, row.block, not lacked, lacked)

    def _carry_out(self, line: Line, row: Row, match: Match[Form], draft: Draft) -> None:
        values = row.constants | match.reading.values()
        values.pop("_", None)
        entered = None
        try:
            if match.target.negated:
                row.undo(draft, values, line.number)
                return
            if self._role and self._role not in row.roles:
                allowed = " or ".join(f"{role}-router" for role in row.roles)
                command = " ".join(match.reading.keywords)
                raise ValueError(f'"{command}" is for {allowed}, not {self._role}-router')
            entered = row.apply(draft, values, line.number)
        except ValueError as error:
            self.report(line.number, str(error))
        else:
            for node, value in match.reading.bound:
                if isinstance(node, Argument) and node.type.verify:
                    self._references.append((line.number, node.type.verify, value))
        if isinstance(row, Enter):
            self._levels.append(_Level(row.mode, entered or Draft(row.mode.model), line.indent))

    def _complain(self, line: Line) -> None:
        modes = [level.mode for level in reversed(self._levels)]
        search = Search(line.words, [each for mode in modes for each in mode.grammar.commands])
        cause, nearest, unknown = search.complaint()
        self.report(line.number, cause, "unknown" if unknown else "invalid", nearest)
        self._block = _Block(line.indent)
        for miss in search.furthest():
            row = miss.target.row
            if isinstance(row, Enter) and usage(miss.syntax) == nearest:
                # Read its lines all the same, into a draft that is thrown away.
                while row not in self._levels[-1].mode.rows:
                    self._levels.pop()
                self._levels.append(_Level(row.mode, Draft(row.mode.model), line.indent))
                self._block = None
                return
