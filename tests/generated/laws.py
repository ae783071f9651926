"""Each function is given what was seen, and returns its complaints."""

import json
from collections import Counter

_HISTORY = {"age", "uptime", "packets", "bytes", "version"}
_FIRST_LABEL = 16


def unrest(chatter, before, after):
    """Those two are each router's `show sessions`, at the ends of the time that it covers."""
    found = [f"{count} x {message}" for message, count in Counter(chatter).most_common()]
    for name, now in after.items():
        if now["changes"] != before[name]["changes"] or not now["settled"] or now["restarting"]:
            found.append(f"{name}'s tables are changing")
    return found


def leaks(arrivals, models):
    """During a reload, a packet may go where either the old or the new files let it."""
    return [
        f"{probe} reached {node}, whose routes its VPN does not import"
        for probe, seen in arrivals.items()
        for node in sorted({each.node for each in seen} & models[-1].network.sites.keys())
        if not any(node in each.audience(probe.sender, probe.address) for each in models)
    ]


def misread_labels(arrivals, models):
    """Each would be a leak if the two routers' labels happened to collide."""
    return [
        f"{probe} showed {node} the VPN label of another router"
        for probe, seen in arrivals.items()
        for node in sorted({each.node for each in seen if each.exposed})
        if not any(node in each.label_owners(probe.sender, probe.address) for each in models)
    ]


def loops(arrivals):
    """The way to a hub and back may cross a link twice."""
    found = []
    for probe, seen in arrivals.items():
        crossings = Counter((each.node, each.device) for each in seen)
        if circle := sorted({node for (node, _), count in crossings.items() if count > 2}):
            found.append(f"{probe} loops through {', '.join(circle)}")
    return found


def strays(probes, arrivals, model):
    found = []
    for probe in probes:
        seen = sorted(arrivals.get(probe, ()), key=lambda each: -each.ttl)
        trail = tuple(each.node for each in seen if each.node in model.network.sites)
        if trail not in (due := model.trails(probe.sender, probe.address)):
            wanted = " or ".join(map(_spelt, sorted(due)))
            found.append(f"{probe} reached {_spelt(trail)}, and should reach {wanted}")
    return found


def _spelt(trail):
    return " then ".join(trail) or "no site"


def without_swaps(answers):
    """A border router binds its label when it first passes a route on, and keeps it as long as
    the route. So it may have one for a neighbour that has left. One with no route stays in."""
    swaps = set()
    for answer in answers.values():
        for route in answer.get("routes", ()):
            if "in_label" in route and route["vrf"] is None:
                swaps.add(route.pop("in_label"))
    for answer in answers.values():
        if "labels" in answer:
            answer["labels"] = [each for each in answer["labels"] if each["label"] not in swaps]
    return answers


def rows(answer):
    """The entries of a `show` command, without their ages, counters and label numbers."""
    lists = [each for each in answer.values() if isinstance(each, list)]
    return [json.dumps(_plain(row)) for each in lists for row in each]


def _plain(value, key=""):
    if isinstance(value, dict):
        return {name: _plain(each, name) for name, each in value.items() if name not in _HISTORY}
    if isinstance(value, list):
        members = [_plain(each, key) for each in value]
        return sorted(members, key=json.dumps) if key in ("next_hops", "legs", "via") else members
    return "label" if "label" in key and isinstance(value, int) and value >= _FIRST_LABEL else value


def differences(state, cold):
    """Each is a Counter of rows."""
    return sorted(
        [f"{where}: only here: {row}" for where, row in state - cold]
        + [f"{where}: only after a cold start: {row}" for where, row in cold - state]
    )
