"""The command table's parts: modes, the kinds of row, and checks of the whole."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from router_core.config.draft import Draft, Place, is_record, parse_path, shapes
from router_core.config.grammar import (
    Anything,
    Group,
    Keyword,
    Syntax,
    compile_alternatives,
    compile_syntax,
    fields_of,
)
from router_core.config.matcher import Grammar
from router_core.config.model import Config, InterfaceConfig

Values = dict[str, Any]
NO = Keyword("no")


class Row(ABC):
    """What the rows that change the model share.

    at     the path from the mode's model to the row's: `timers`, `neighbors[peer].timers`. The
           names in brackets are arguments or constants; they make the key, and also land in the
           member's fields of those names. A key that is left out takes its field's default.
    also   other spellings, which are read but never printed
    no     False: there is no `no` form. A mapping: the values that it sets.
    roles  the roles that may use the row, as in "pe p"
    show   False: never printed, since other rows say the same
    late   printed after the mode's blocks, not before

    Any other keyword is a constant, which lands in the model as an argument would.
    """

    def __init__(
        self,
        syntax: str,
        help: str,
        /,
        *,
        at: str = "",
        also: str | Sequence[str] = (),
        no: bool | Mapping[str, Any] = True,
        roles: str = "pe p ce",
        show: bool = True,
        late: bool = False,
        **constants: Any,
    ) -> None:
        others = [also] if isinstance(also, str) else also
        self.spellings = [compile_syntax(text) for text in (syntax, *others)]
        self.syntax = self.spellings[0]
        self.help = help
        self.path = parse_path(at)
        self.no = no
        self.roles = roles.split()
        self.show = show
        self.late = late
        self.unicast = (
            False  # in the mode of `router bgp`, it speaks of IPv4 and of no other family
        )
        self.constants = constants
        self.keys = {key for step in self.path for key in step.keys}
        named = dict.fromkeys([*fields_of(self.syntax), *constants])
        self.fields = [name for name in named if name not in self.keys]

    @abstractmethod
    def apply(self, draft: Draft, values: Values, line: int) -> Draft | None:
        """Carry the line out; return the draft of a mode that it enters. May raise ValueError."""

    @abstractmethod
    def undo(self, draft: Draft, values: Values, line: int) -> None:
        """Carry out the `no` form."""

    def negation(self, syntax: Syntax) -> Syntax:
        """The `no` form, which may stop anywhere once it has named what it undoes."""
        named = [set(fields_of([node])) for node in syntax]
        start = max((at + 1 for at, names in enumerate(named) if names & self.keys), default=0)
        cut = next((at for at in range(start, len(syntax)) if named[at]), len(syntax))
        tail: Syntax = ()
        for node in reversed(syntax[cut:]):
            tail = (Group(((node, *tail),), optional=True),)
        return (NO, *syntax[:cut], *tail)

    def forms(self) -> Iterator[tuple[Syntax, bool]]:
        for syntax in self.spellings:
            yield syntax, False
            if self.no and syntax[0] != NO:
                yield self.negation(syntax), True


class Set(Row):
    """Sets fields. Those of options that are left out return to their defaults.

    The `no` form inverts constants that are booleans, and returns the rest to their defaults.
    With `owns`, the row declares the member at its path: it is always printed, and `no` removes
    the member whole.
    """

    def __init__(self, syntax: str, help: str, /, *, owns: bool = False, **options: Any) -> None:
        super().__init__(syntax, help, **options)
        self.owns = owns
        flags = {name: not on for name, on in self.constants.items() if isinstance(on, bool)}
        self.off = self.no if isinstance(self.no, Mapping) else flags

    def apply(self, draft: Draft, values: Values, line: int) -> None:
        target = draft.follow(self.path, values, line)
        target.declared |= self.owns
        self._assign(target, values, line)

    def undo(self, draft: Draft, values: Values, line: int) -> None:
        if self.owns:
            draft.remove(self.path, values, line)
        else:
            self._assign(draft.follow(self.path, values, line), self.off, line)

    def _assign(self, target: Draft, values: Mapping[str, Any], line: int) -> None:
        for name in self.fields:
            target.values.pop(name, None)
            target.lines.pop((name,), None)
        for name in values.keys() - self.keys:
            target.set(name, values[name], line)


class Inherited(Set):
    """Sets what a member would otherwise have from its group.

    A default value, or a `no` with no line to undo, is noted in the model's `overrides`, where
    each field has the value that the `no` form must name, if it must name one.
    """

    def apply(self, draft: Draft, values: Values, line: int) -> None:
        super().apply(draft, values, line)
        target = draft.follow(self.path, values, line)
        fields = shapes(target.model)
        plain = all(target.get(name) == fields[name].default for name in self.fields)
        self._override(target, plain, {}, line)

    def undo(self, draft: Draft, values: Values, line: int) -> None:
        target = draft.follow(self.path, values, line)
        own = any(name in target.values for name in self.fields)
        self._assign(target, {}, line)
        self._override(target, not own, values if self.keys - {"peer"} else {}, line)

    def _override(self, target: Draft, wanted: bool, named: Values, line: int) -> None:
        overrides = target.members("overrides")
        for each in [each for each in overrides if each[0] in self.fields]:
            del overrides[each]
        for name in self.fields if wanted else ():
            target.add("overrides", (name, named.get(name)), line)


class Add(Row):
    """Adds a member to the frozenset or tuple `to` (a path), or to each of several.

    The member is a record made of the arguments, or else the one argument itself. The `no` form
    removes each member that agrees with the arguments given.
    """

    def __init__(
        self, syntax: str, help: str, /, *, to: str | Sequence[str], **options: Any
    ) -> None:
        paths = [each.rpartition(".") for each in ([to] if isinstance(to, str) else to)]
        super().__init__(syntax, help, at=paths[0][0], **options)
        self.collections = [name for _, _, name in paths]
        self.show &= len(paths) == 1

    def rivals(self, other: Add) -> bool:
        """Whether this row may print members of the other's collection."""
        return self.show and (self.path, self.collections) == (other.path, other.collections)

    def takes_records(self, member: Any) -> bool:
        if len(self.fields) != 1:
            return True
        return is_record(member) and self.fields[0] in shapes(member)

    def apply(self, draft: Draft, values: Values, line: int) -> None:
        target = draft.follow(self.path, values, line)
        given = {name: value for name, value in values.items() if name not in self.keys}
        for name in self.collections:
            model = shapes(target.model)[name].member
            for member in [model(**given)] if self.takes_records(model) else self._plain(given):
                target.add(name, member, line)

    def undo(self, draft: Draft, values: Values, line: int) -> None:
        target = draft.follow(self.path, values, line)
        given = {name: value for name, value in values.items() if name not in self.keys}
        for name in self.collections:
            members = target.members(name)
            if not given or self.takes_records(shapes(target.model)[name].member):
                gone = [m for m in members if all(getattr(m, f) == v for f, v in given.items())]
            else:
                gone = self._plain(given)
            for member in gone:
                members.pop(member, None)

    def _plain(self, given: Values) -> list[Any]:
        (value,) = given.values()
        return list(value) if self.repeats else [value]

    @property
    def repeats(self) -> bool:
        return any(getattr(node, "repeated", False) for node in self.syntax)


class Enter(Row):
    """Enters a mode, whose rows work on the model at the path. The `no` form removes that."""

    def __init__(self, syntax: str, help: str, mode: Mode, /, **options: Any) -> None:
        super().__init__(syntax, help, **options)
        self.mode = mode
        self.no = self.no and bool(self.path)

    def apply(self, draft: Draft, values: Values, line: int) -> Draft:
        target = draft.follow(self.path, values, line)
        for name in values.keys() - self.keys:
            if target.declared and self.path and target.get(name) != values[name]:
                raise ValueError(f"an earlier line gave this {self.mode.name} another {name}")
            target.set(name, values[name], line)
        target.declared = True
        return target

    def undo(self, draft: Draft, values: Values, line: int) -> None:
        draft.remove(self.path, values, line)


class Do(Row):
    """Calls `action(draft, line, negated, **arguments)`, for what no other kind of row can say.

    It is never printed, so other rows must be able to state whatever it leaves in the model.
    """

    def __init__(
        self, syntax: str, help: str, action: Callable[..., None], /, **options: Any
    ) -> None:
        super().__init__(syntax, help, show=False, **options)
        self._action = action

    def apply(self, draft: Draft, values: Values, line: int) -> None:
        self._action(draft.follow(self.path, values, line), line, False, **values)

    def undo(self, draft: Draft, values: Values, line: int) -> None:
        self._action(draft.follow(self.path, values, line), line, True, **values)


class Pass(NamedTuple):
    """Lines that start this way are not read: they are skipped, or refused if we `lack` them."""

    syntax: Syntax
    lack: str | None
    block: tuple[str, ...] | None
    instead: str = ""  # what happens all the same, if the line deserves a warning

    def forms(self) -> Iterator[tuple[Syntax, bool]]:
        yield (*self.syntax, Anything()), False
        if self.syntax[0] != NO:
            yield (NO, *self.syntax, Anything()), True


def skip(*starts: str, block: str | None = None) -> list[Pass]:
    """Lines with no bearing on routing, and their `no` forms. `a | b` is two starts.

    `block` says that they open one, and lists the words that start its lines, by which it is known
    in a file that has lost its indentation.
    """
    return _passes(None, starts, block)


def unsupported(feature: str, *starts: str, block: str | None = None) -> list[Pass]:
    """Lines that would change routing, forwarding or filtering. Their `no` forms are skipped."""
    return _passes(feature, starts, block)


def ignore(instead: str, *starts: str) -> list[Pass]:
    """Lines that bear on routing and cannot be obeyed, but were always accepted. Each warns."""
    return [each._replace(instead=instead) for each in skip(*starts)]


def _passes(lack: str | None, starts: Iterable[str], block: str | None) -> list[Pass]:
    inside = None if block is None else tuple(block.split())
    return [Pass(each, lack, inside) for start in starts for each in compile_alternatives(start)]


class Form(NamedTuple):
    row: Row | Pass
    negated: bool


class Mode:
    """`exit` is a word that leaves the mode as "exit" does, and is printed at its end."""

    def __init__(self, name: str, model: type, exit: str | None = None) -> None:
        self.name = name
        self.model = model
        self.exit = exit
        self.rows: list[Row] = []
        self.passes: list[Pass] = []
        self.grammar: Grammar[Form] = Grammar()

    def add(self, *rows: Row | Pass) -> None:
        for row in rows:
            if isinstance(row, Row):
                self.rows.append(row)
            else:
                self.passes.append(row)
            for syntax, negated in row.forms():
                self.grammar.add(syntax, Form(row, negated))


CONFIG = Mode("global", Config)
INTERFACE = Mode("interface", InterfaceConfig)


def all_modes() -> dict[Mode, list[Enter]]:
    """Each mode, with the rows that enter it."""
    modes: dict[Mode, list[Enter]] = {CONFIG: []}

    def visit(mode: Mode) -> None:
        for row in mode.rows:
            if isinstance(row, Enter):
                modes.setdefault(row.mode, []).append(row)
                if len(modes[row.mode]) == 1:
                    visit(row.mode)

    visit(CONFIG)
    return modes


class Fault(NamedTuple):
    """It is reported at the line that set the place, or the nearest thing above it."""

    place: Place
    cause: str
    lacked: bool = False  # IOS would take the line


Check = Callable[[Config, str | None], Iterable[Fault]]
Finisher = Callable[[Config], Config]
CHECKS: list[Check] = []
FINISHERS: list[Finisher] = []


def check(function: Check) -> Check:
    """Registers `function(config, role)`, which yields the faults of the finished model."""
    CHECKS.append(function)
    return function


def finisher(function: Finisher) -> Finisher:
    """Registers a step that fills in what depends on other parts. A second run changes nothing."""
    FINISHERS.append(function)
    return function
