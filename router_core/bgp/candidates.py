"""The few prefixes that a neighbour's filters can pass, where their lists name them all.

A site that is sent only a default, or a handful of routes, then costs no walk of the table.
"""

from collections.abc import Iterable

from protocols.ip import Prefix, make_prefix, prefix_address, prefix_length
from router_core.config.model import Config
from router_core.config.model.bgp import Filters
from router_core.config.model.policy import AccessList, PrefixList, PrefixRule
from router_core.config.model.route_map import RouteMapClause

Candidates = frozenset[Prefix] | None
"""All that can pass, and perhaps more. None where they are many, or not known."""

_SPARE_BITS = 8  # a rule that reaches further below its prefix covers too many to list


def candidates(config: Config, filters: Filters | None) -> Candidates:
    if filters is None:
        return None
    limits = []
    if filters.prefix_list:
        limits.append(_of_prefix_list(config.prefix_lists[filters.prefix_list]))
    if filters.access_list:
        limits.append(_of_access_list(config.access_lists[filters.access_list]))
    if clauses := [each for each in config.route_maps.values() if each.name == filters.route_map]:
        limits.append(_union(_of_clause(config, c) for c in clauses if c.action == "permit"))
    return min((each for each in limits if each is not None), key=len, default=None)


def _union(parts: Iterable[Candidates]) -> Candidates:
    found: set[Prefix] = set()
    for part in parts:
        if part is None:
            return None
        found |= part
    return frozenset(found)


def _of_clause(config: Config, clause: RouteMapClause) -> Candidates:
    lists = [
        *(_of_prefix_list(config.prefix_lists[name]) for name in clause.prefix_lists),
        *(_of_access_list(config.access_lists[name]) for name in clause.access_lists),
    ]
    return _union(lists) if lists else None


def _of_prefix_list(prefixes: PrefixList) -> Candidates:
    permits = (_of_prefix_rule(rule) for rule in prefixes.rules if rule.action == "permit")
    return _union(permits) if prefixes.rules else None  # an empty list permits all


def _of_prefix_rule(rule: PrefixRule) -> Candidates:
    address, own = prefix_address(rule.prefix), prefix_length(rule.prefix)
    if not all(own <= length <= own + _SPARE_BITS for length in rule.lengths):
        return None
    return frozenset(
        make_prefix(address | number << 32 - length, length)
        for length in rule.lengths
        for number in range(1 << length - own)
    )


def _of_access_list(access: AccessList) -> Candidates:
    """A rule with no wildcard names one network address, under any mask."""
    rules = [(rule.action, rule.source) for rule in access.rules if rule.source]
    sources = [source for action, source in rules if action == "permit"]
    if not rules or any(source.wildcard for source in sources):
        return None
    return frozenset(make_prefix(each.address, length) for each in sources for length in range(33))
