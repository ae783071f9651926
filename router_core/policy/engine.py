"""Runs a policy. What depends on attributes alone is worked out once for a whole batch."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar
from weakref import WeakValueDictionary

from protocols.bgp.attributes import Attributes
from protocols.ip import Address, Prefix
from router_core.rib.route import Route

T = TypeVar("T")


class Facts(NamedTuple):
    """What a policy can test and set. The fields from `metric` on are None unless it set them."""

    attributes: Attributes = Attributes()
    route: Route | None = None
    weight: int = 0
    metric: int | None = None
    metric_type: int | None = None
    tag: int | None = None
    next_hop: Address | None = None

    def applied(self) -> Attributes:
        """The attributes, with any metric and next hop that were set."""
        attributes = self.attributes
        if self.metric is not None:
            attributes = attributes._replace(med=self.metric)
        if self.next_hop is not None:
            attributes = attributes._replace(next_hop=self.next_hop)
        return attributes


PrefixTest = Callable[[Prefix], bool]
FactTest = Callable[[Facts], bool]
Edit = Callable[[Facts], Facts]


class Clause(NamedTuple):
    permit: bool
    prefix_tests: tuple[PrefixTest, ...] = ()
    fact_tests: tuple[FactTest, ...] = ()
    edits: tuple[Edit, ...] = ()
    resume: int | None = None  # `continue`: the index of the clause to try next


class _Identity:
    """Stands for a definition, which may be too long to hash or compare for every batch."""


_IDENTITIES: WeakValueDictionary[object, _Identity] = WeakValueDictionary()


@dataclass(frozen=True)
class Policy:
    """The first clause that matches decides; with none, a route is denied."""

    definition: object = field(compare=False)  # all the configuration that went into it
    clauses: tuple[Clause, ...] = field(compare=False)
    _identity: _Identity = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_identity", _IDENTITIES.setdefault(self.definition, _Identity()))

    def apply(self, facts: Facts, prefix: Prefix) -> Facts | None:
        return self.apply_all(facts, (prefix,))[0]

    def apply_all(self, facts: Facts, prefixes: Sequence[Prefix]) -> list[Facts | None]:
        """An outcome for each prefix. Those that fare alike share one object."""
        outcomes: list[Facts | None] = [None] * len(prefixes)
        # As on IOS, every clause tests the route as it came, whatever a `continue` has set.
        runs: list[tuple[int, Facts, Sequence[int]]] = [(0, facts, range(len(prefixes)))]
        while runs:
            start, so_far, left = runs.pop()
            for clause in self.clauses[start:]:
                if not left:
                    break
                if not all(test(facts) for test in clause.fact_tests):
                    continue
                matched = left
                for test in clause.prefix_tests:
                    matched = [index for index in matched if test(prefixes[index])]
                if not matched:
                    continue
                edited = so_far
                for edit in clause.edits:
                    edited = edit(edited)
                for index in matched:
                    outcomes[index] = edited if clause.permit else None
                if clause.permit and clause.resume is not None:
                    runs.append((clause.resume, edited, matched))
                left = sorted(set(left).difference(matched)) if len(matched) < len(left) else ()
        return outcomes


def gather(outcomes: Iterable[T], *columns: Sequence[bytes]) -> list[tuple[T, list[list[bytes]]]]:
    """Sort the rows of some columns, such as keys and NLRI, by the outcome that each had."""
    groups: dict[int, tuple[T, list[list[bytes]]]] = {}
    for row, outcome in enumerate(outcomes):
        if id(outcome) not in groups:
            groups[id(outcome)] = outcome, [[] for _ in columns]
        for kept, column in zip(groups[id(outcome)][1], columns, strict=True):
            kept.append(column[row])
    return list(groups.values())
