"""Compiles route maps, and the lists that they name, into policies."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from protocols.bgp import aspath, communities
from protocols.ip import make_prefix
from router_core.config.model import Config
from router_core.config.model.bgp import Filters
from router_core.config.model.route_map import ListRule, RouteMapClause
from router_core.policy.asdot import with_dots
from router_core.policy.engine import Clause, Edit, Facts, FactTest, Policy, PrefixTest
from router_core.policy.filters import access_list_filter, prefix_list_filter
from router_core.policy.patterns import TooSlowError, searcher
from router_core.rib.route import Route

log = logging.getLogger("bgp")

_REMEMBERED = 1024  # verdicts of one list
_ORIGINS = ("igp", "egp", "incomplete")
_BGP_KINDS = {"internal": {""}, "external": {"E1", "E2"}}
_ALL = Policy(None, (Clause(True),))


def route_map(config: Config, name: str) -> Policy | None:
    """None for no name: everything passes, unchanged."""
    if not name:
        return None
    lists = _Lists(config)
    lines = [clause for (owner, _), clause in sorted(config.route_maps.items()) if owner == name]
    clauses = tuple(_compile(lists, line, lines) for line in lines)
    return Policy((tuple(lines), tuple(lists.used)), clauses)


def neighbor_policy(config: Config, filters: Filters | None) -> Policy | None:
    if filters is None:
        return None
    lists = _Lists(config)
    policy = route_map(config, filters.route_map)
    if filters.prefix_list:
        policy = denying(policy, Clause(False, (_not(lists.prefixes(filters.prefix_list)),)))
    if filters.access_list:
        policy = denying(policy, Clause(False, (_not(lists.access(filters.access_list)),)))
    if filters.as_path_list:
        policy = denying(policy, Clause(False, (), (_not(lists.as_path(filters.as_path_list)),)))
    return policy and replace(policy, definition=(policy.definition, tuple(lists.used)))


def extcommunity_filter(config: Config, name: str, policy: Policy | None) -> Policy:
    lists = _Lists(config)
    return denying(policy, Clause(False, (), (_not(lists.extended(name)),)), tuple(lists.used))


def denying(policy: Policy | None, clause: Clause, definition: object = None) -> Policy:
    """The policy, with a clause put before all its own."""
    policy = policy or _ALL
    later = (
        each if each.resume is None else each._replace(resume=each.resume + 1)
        for each in policy.clauses
    )
    return Policy((definition, policy), (clause, *later))


def _not(test: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda subject: not test(subject)


def _any(tests: Iterable[Callable[[Any], bool]]) -> Callable[[Any], bool]:
    first, *others = every = list(tests)
    return (lambda subject: any(test(subject) for test in every)) if others else first


class _Lists:
    """Turns names into tests, and notes each definition that it read."""

    def __init__(self, config: Config) -> None:
        self.used: list[object] = []
        self._config = config

    def prefixes(self, name: str) -> PrefixTest:
        self.used.append(found := self._config.prefix_lists[name])
        return prefix_list_filter(found)

    def access(self, name: str) -> PrefixTest:
        self.used.append(found := self._config.access_lists[name])
        return access_list_filter(found)

    def next_hop(self, name: str) -> FactTest:
        permits = self.access(name)
        return lambda facts: any(permits(make_prefix(hop, 32)) for hop in _next_hops(facts))

    def as_path(self, name: str) -> FactTest:
        self.used.append(dotted := self._config.bgp.dotted)

        def text(path: aspath.AsPath) -> str:
            plain = aspath.format_path(path)
            return with_dots(plain) if dotted else plain

        permits = self._rules(self._config.as_path_lists, name, text)
        return lambda facts: permits(facts.attributes.as_path)

    def preference(self, wanted: frozenset[int]) -> FactTest:
        self.used.append(default := self._config.bgp.default_preference)
        return lambda f: (default if (own := f.attributes.local_pref) is None else own) in wanted

    def community(self, name: str, exact: bool = False) -> FactTest:
        permits = self.community_values(name, exact)
        return lambda facts: permits(facts.attributes.communities)

    def extended(self, name: str) -> FactTest:
        permits = self.extended_values(name)
        return lambda facts: permits(facts.attributes.extended_communities)

    def community_values(self, name: str, exact: bool = False) -> Callable[[Any], bool]:
        text = _joiner(communities.format_community)
        return self._rules(self._config.community_lists, name, text, exact)

    def extended_values(self, name: str) -> Callable[[Any], bool]:
        text = _joiner(communities.format_extended_community)
        return self._rules(self._config.extcommunity_lists, name, text)

    def _rules(
        self, lines: Sequence[ListRule], name: str, text: Callable[[Any], str], exact: bool = False
    ) -> Callable[[Any], bool]:
        self.used.append(rules := tuple(rule for rule in lines if rule.name == name))
        return _list_filter(rules, text, exact)


def _list_filter(
    rules: Sequence[ListRule], text: Callable[[Any], str], exact: bool
) -> Callable[[Any], bool]:
    searches = [None if rule.pattern is None else searcher(rule.pattern) for rule in rules]
    sets = [{*rule.communities, *rule.extended} - {communities.INTERNET} for rule in rules]
    expanded = any(searches)
    reported: set[ListRule] = set()

    @lru_cache(maxsize=_REMEMBERED)
    def permits(values: Any) -> bool:
        subject, present = (text(values) if expanded else ""), set(values)
        for rule, search, wanted in zip(rules, searches, sets, strict=True):
            try:
                if search(subject) if search else wanted == present if exact else wanted <= present:
                    return rule.action == "permit"
            except TooSlowError:
                if rule not in reported:
                    reported.add(rule)
                    message = "list %s: %s takes too long on %.60s, so the list denies it"
                    log.warning(message, rule.name, rule.pattern, subject)
                return False
        return False

    return permits


def _joiner(format_one: Callable[[Any], str]) -> Callable[[Any], str]:
    return lambda values: " ".join(map(format_one, sorted(values)))


def _next_hops(facts: Facts) -> list[int]:
    if facts.attributes.next_hop or facts.route is None:
        return [facts.attributes.next_hop]
    hops, vias = facts.route.hops, facts.route.vias
    return [*(hop.gateway for hop in hops), *(via.resolver.address for via in vias)]


def _compile(lists: _Lists, line: RouteMapClause, lines: list[RouteMapClause]) -> Clause:
    prefix_tests = [
        *map(lists.prefixes, sorted(line.prefix_lists)),
        *map(lists.access, sorted(line.access_lists)),
    ]
    resume = None
    if line.continues:
        target = line.continue_at or line.sequence + 1
        resume = sum(each.sequence < target for each in lines)
    return Clause(
        line.action == "permit",
        (_any(prefix_tests),) if prefix_tests else (),
        tuple(_fact_tests(lists, line)),
        (*_plain_edits(line), *_community_edits(lists, line), *_extended_edits(lists, line)),
        resume,
    )


def _fact_tests(lists: _Lists, line: RouteMapClause) -> Iterator[FactTest]:
    for names, compile_list in (
        (line.next_hop_lists, lists.next_hop),
        (line.as_path_lists, lists.as_path),
        (line.community_lists, lists.community),
        (line.extcommunity_lists, lists.extended),
    ):
        if names:
            yield _any(map(compile_list, sorted(names)))
    if line.exact_community_list:
        yield lists.community(line.exact_community_list, exact=True)
    if line.devices:
        yield lambda f: f.route is not None and any(h.device in line.devices for h in f.route.hops)
    if line.metrics:
        yield lambda f: _metric(f) in line.metrics
    if line.tags:
        yield lambda f: f.route is not None and f.route.tag in line.tags
    if line.preferences:
        yield lists.preference(line.preferences)
    if kinds := line.route_types:
        yield lambda f: f.route is not None and _is_of_kind(f.route, kinds)


def _metric(facts: Facts) -> int:
    if facts.attributes.med is not None:
        return facts.attributes.med
    return facts.route.metric if facts.route else 0


def _is_of_kind(route: Route, kinds: frozenset[str]) -> bool:
    """As on IOS, `internal` and `external` also tell BGP's routes apart."""
    if route.protocol == "bgp":
        return route.kind in _BGP_KINDS and _BGP_KINDS[route.kind] <= kinds
    return route.protocol == "ospf" and route.kind in kinds


def _attribute(name: str, change: Callable[[Any], object]) -> Edit:
    def edit(facts: Facts) -> Facts:
        value: Any = change(getattr(facts.attributes, name))
        return facts._replace(attributes=facts.attributes._replace(**{name: value}))

    return edit


def _plain_edits(line: RouteMapClause) -> Iterator[Edit]:
    kind = int(line.metric_type[-1]) if line.metric_type else None
    values = {name: getattr(line, name) for name in ("weight", "metric", "tag", "next_hop")}
    if given := {n: v for n, v in (values | {"metric_type": kind}).items() if v is not None}:
        yield lambda facts: facts._replace(**given)
    if line.preference is not None:
        yield _attribute("local_pref", lambda _: line.preference)
    if line.origin:
        yield _attribute("origin", lambda _: _ORIGINS.index(str(line.origin)))
    for asn in reversed(line.prepend.split()):
        yield _attribute("as_path", partial(aspath.prepend, asn=int(asn)))


def _community_edits(lists: _Lists, line: RouteMapClause) -> Iterator[Edit]:
    if line.deleted_communities:
        yield _attribute("communities", _remover(lists.community_values(line.deleted_communities)))
    if line.no_communities or (line.communities and not line.add_communities):
        yield _attribute("communities", lambda _: ())
    if line.communities:
        yield _attribute("communities", _adder(line.communities))


def _extended_edits(lists: _Lists, line: RouteMapClause) -> Iterator[Edit]:
    name = "extended_communities"
    if line.deleted_targets:
        yield _attribute(name, _remover(lists.extended_values(line.deleted_targets)))
    if line.targets and not line.add_targets:
        yield _attribute(name, _remover(lambda one: communities.is_route_target(*one)))
    if line.site and not line.add_site:
        yield _attribute(name, _remover(lambda one: communities.is_site_of_origin(*one)))
    if added := (*line.targets, *filter(None, [line.site])):
        yield _attribute(name, _adder(added))


def _remover(matches: Callable[[Any], bool]) -> Callable[[Any], object]:
    return lambda values: tuple(each for each in values if not matches((each,)))


def _adder(added: tuple[Any, ...]) -> Callable[[Any], object]:
    return lambda values: tuple(dict.fromkeys((*values, *added)))
