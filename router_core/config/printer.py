"""The model as configuration lines, by the same rows that read them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain, pairwise
from typing import Any, NamedTuple

from router_core.config.arguments import HIDDEN, INTERFACE, PASSWORD, ArgumentType
from router_core.config.draft import Holds, Place, Step, shapes
from router_core.config.grammar import Syntax, spell
from router_core.config.model import Config
from router_core.config.names import interface_type
from router_core.config.table import CONFIG, Add, Enter, Inherited, Mode, Row, Set, Values


def running_config(config: Config, *, passwords: bool = False) -> Iterator[str]:
    """With `passwords`, the lines parse back to an equal model."""
    previous = "!"
    for line in _Printer(config, passwords).mode(CONFIG, config, ()):
        if not line == previous == "!":
            yield line
        previous = line
    yield "end"


class _Target(NamedTuple):
    model: Any
    place: Place
    keys: Values
    optional: bool = False  # that it exists at all says something


def _reach(start: _Target, path: tuple[Step, ...]) -> Iterator[_Target]:
    if not path:
        yield start
        return
    field, names = path[0]
    part, place = getattr(start.model, field), (*start.place, field)
    if names:
        for key, member in part.items():
            keys = start.keys | dict(zip(names, key if names[1:] else [key], strict=True))
            yield from _reach(_Target(member, (*place, key), keys, True), path[1:])
    elif part is not None:
        optional = shapes(start.model.__class__)[field].holds is Holds.OPTIONAL_PART
        yield from _reach(_Target(part, place, start.keys, optional), path[1:])


def _changed(model: Any, names: list[str]) -> set[str]:
    """The fields that would be otherwise if no line had set them."""
    fields = shapes(model.__class__)
    changed = {name for name in names if getattr(model, name) != fields[name].default}
    if changed and hasattr(model, "__post_init__"):
        try:
            plain = replace(model, **{name: fields[name].default for name in changed})
        except (TypeError, ValueError):
            return changed  # a record whose fields have no defaults
        return {name for name in changed if getattr(model, name) != getattr(plain, name)}
    return changed


def _stem(row: Row) -> tuple[Step, ...]:
    """The path as far as its first key. Rows that share it print member by member."""
    return next((row.path[: at + 1] for at, step in enumerate(row.path) if step.keys), ())


class _Printer:
    def __init__(self, config: Config, passwords: bool) -> None:
        self._interfaces = config.interfaces
        self._kept = config.kept
        self._passwords = passwords
        self._said: set[Place] = set()

    def mode(self, mode: Mode, model: Any, place: Place) -> Iterator[str]:
        groups: dict[object, list[Row]] = {}
        for row in sorted(mode.rows, key=lambda row: (row.late, isinstance(row, Enter))):
            if row.show:
                alone = isinstance(row, Enter) or not _stem(row)
                groups.setdefault(row if alone else _stem(row), []).append(row)
        for rows in groups.values():
            stem = _stem(rows[0])
            for member in _reach(_Target(model, place, {}), stem):
                for row in rows:
                    for target in _reach(member, row.path[len(stem) :]):
                        yield from self._row(mode, row, target)

    def _row(self, mode: Mode, row: Row, target: _Target) -> Iterator[str]:
        if any(row.constants.get(name, key) != key for name, key in target.keys.items()):
            return
        if isinstance(row, Enter):
            yield from self._enter(row, target)
        elif isinstance(row, Add):
            yield from self._add(mode, row, target)
        elif isinstance(row, Set) and (line := self._set(row, target) or self._undo(row, target)):
            yield line

    def _undo(self, row: Set, target: _Target) -> str | None:
        """The `no` line by which a member does without its group's setting."""
        if not isinstance(row, Inherited):
            return None
        overrides = dict(target.model.overrides)
        places = {(*target.place, name) for name in row.fields}
        if places <= self._said or not overrides.keys() >= set(row.fields):
            return None
        self._said |= places
        return self._spell(row.negation(row.syntax), target.keys | overrides, set(), target)

    def _enter(self, row: Enter, target: _Target) -> Iterator[str]:
        opener = self._line(row, target, target.model)
        if opener is None:
            return
        lines = self.mode(row.mode, target.model, target.place)
        first = next(lines, None)
        telling = target.optional or _changed(target.model, row.fields)
        if first or (telling and target.place not in self._said):
            self._said.add(target.place)
            yield from ("!", opener)
            yield from (" " + line for line in chain([first] if first else [], lines))
            yield row.mode.exit or "!"

    def _set(self, row: Set, target: _Target) -> str | None:
        model = target.model
        changed = _changed(model, row.fields)
        changed |= {name for name in row.fields if (*target.place, name) in self._kept}
        places = {(*target.place, name) for name in changed}
        if row.owns:
            places.add(target.place)
        if places <= self._said:
            return None
        line = self._line(row, target, model)
        off = row.off and all(getattr(model, name) == value for name, value in row.off.items())
        if off and row.no and changed <= row.off.keys():
            line = self._spell(row.negation(row.syntax), target.keys, set(), target)
        if line:
            self._said |= places
        return line

    def _add(self, mode: Mode, row: Add, target: _Target) -> Iterator[str]:
        (name,) = row.collections
        members = getattr(target.model, name)
        rows = [row]
        if isinstance(members, frozenset):
            members = _ordered(members)
        elif members:  # their order counts, whichever rows they need
            rows = [each for each in mode.rows if isinstance(each, Add) and each.rivals(row)]
        for member in members:
            place = (*target.place, name, member)
            for each in rows:
                if place not in self._said and (line := self._member(each, target, member)):
                    self._said.add(place)
                    yield line

    def _member(self, row: Add, target: _Target, member: Any) -> str | None:
        model = shapes(target.model.__class__)[row.collections[0]].member
        if row.takes_records(model):
            unsaid = _changed(member, list(shapes(model))) - {*row.fields}
            return None if unsaid else self._line(row, target, member)
        values = {row.fields[0]: (member,) if row.repeats else member}
        return self._spell(row.syntax, target.keys | values, set(values), target)

    def _line(self, row: Row, target: _Target, model: Any) -> str | None:
        values = target.keys | {name: getattr(model, name) for name in row.fields}
        if any(values[name] != constant for name, constant in row.constants.items()):
            return None
        wanted = _changed(model, row.fields)
        return self._spell(row.syntax, values, wanted, target, row.constants)

    def _spell(
        self,
        syntax: Syntax,
        values: Values,
        wanted: set[str],
        target: _Target,
        constants: Mapping[str, Any] | None = None,
    ) -> str | None:
        fields = shapes(target.model.__class__)
        keys = {k for k, key in target.keys.items() if k not in fields or key != fields[k].default}
        wanted = (wanted | keys).difference(constants or ())
        spelling = spell(syntax, values, wanted, self._format)
        if not (spelling and spelling.said >= wanted - keys):
            return None
        return " ".join(_unambiguous(list(spelling.words), values))

    def _format(self, kind: ArgumentType, value: Any) -> str:
        if kind is PASSWORD and value and not self._passwords:
            return HIDDEN
        if kind is INTERFACE and value in self._interfaces:
            return self._interfaces[value].name
        return kind.format(value)


def _unambiguous(words: list[str], values: Values) -> list[str]:
    """A static route's `lo 15` would be read as Loopback15, so that distance goes last."""
    device, distance = values.get("device"), str(values.get("distance"))
    if device and (device, distance) in pairwise(words) and interface_type(f"{device} {distance}"):
        words.append(words.pop(list(pairwise(words)).index((device, distance)) + 1))
    return words


def _ordered(members: frozenset[Any]) -> list[Any]:
    try:
        return sorted(members)
    except TypeError:
        return sorted(members, key=repr)
