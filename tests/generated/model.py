"""Where each packet should go, worked out from route targets and links alone.

It imports nothing of the router. Where BGP's last tie-breaks would choose, it allows each choice.
"""

from dataclasses import replace
from functools import cache
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from tests.generated.network import DEFAULT, Place

_NO_ROUTE = -1


class Route(NamedTuple):
    prefix: str
    place: Place  # where it enters the provider's network
    site: str  # and from whom
    origin: str  # which differs if a hub has passed it on


@cache
def match(prefix, address):
    """The prefix's length, if it holds the address."""
    network = ip_network(prefix)
    return network.prefixlen if ip_address(address) in network else _NO_ROUTE


def _longest(prefixes, address):
    return max((match(each, address) for each in prefixes), default=_NO_ROUTE)


class Model:
    def __init__(self, network):
        self.network = network
        self._own = {place: [] for place in network.places}
        for name, site in network.sites.items():
            for place in self._live(name):
                self._own[place] += [Route(each, place, name, name) for each in site.prefixes]
        for name, site in network.sites.items():
            if site.hub and self._live(name):
                inward, outward = site.places
                learnt = self._imported(inward)
                self._own[outward] += [Route(x.prefix, outward, name, x.origin) for x in learnt]
        self._offers = {place: own + self._imported(place) for place, own in self._own.items()}

    def trails(self, sender, address):
        """Each list of sites that the packet may arrive at, in turn. Empty if it gets nowhere."""
        if self.network.sites[sender].protocol != "static":
            return self._from_ce(sender, address)
        live = self._live(sender)
        return self._from_vrf(live[0], address) if live else {()}

    def audience(self, sender, address):
        """The sites that the targets let this packet reach, whatever has failed."""
        return {sender} | {route.site for route in self._open_to(sender, address)}

    def label_owners(self, sender, address):
        """The routers that may have given a VPN label for this packet."""
        owners = {route.place.pe for route in self._open_to(sender, address)}
        if owners and (border := self.network.border):  # they pass routes on with their own
            owners.update(self.network.pes if border.option == "c" else border[:2])
        return owners

    def _open_to(self, sender, address):
        whole, places = self._whole(), list(self.network.sites[sender].places)
        for place in places:
            for route in whole._offers[place]:
                if match(route.prefix, address) != _NO_ROUTE:
                    yield route
                    onward = [route.place, *self.network.sites[route.site].places]
                    places += [each for each in dict.fromkeys(onward) if each not in places]

    def order_matters(self):
        """Whether a VRF may prefer another's route to its own, and so stop exporting it.

        On IOS too, the first to arrive can then win. A static route always beats an imported one.
        """
        whole = self._whole()
        for place, routes in whole._own.items():
            for own in routes:
                site = self.network.sites[own.site]
                rivals = [x for x in whole._offers[place] if x.prefix == own.prefix]
                if site.protocol != "static" and any(x.site != own.site for x in rivals):
                    if any(x.origin != own.origin for x in rivals):
                        return True
                    # A hub's copy is external, and the site's other link keeps it alive.
                    if site.protocol != "bgp" and len(site.places) > 1:
                        return True
        return False

    def _whole(self):
        if self.network.cut and not hasattr(self, "_mended"):
            self._mended = Model(replace(self.network, cut=set()))
        return self._mended if self.network.cut else self

    def _live(self, name):
        return [x for x in self.network.sites[name].places if self.network.is_up(x.pe, name)]

    def _imported(self, place):
        vrf = self.network.vrfs[place.vrf]
        return [
            route
            for other, routes in self._own.items()
            if other != place and self._exchange(place.pe, other.pe)
            for route in routes
            if route.prefix not in vrf.refused and vrf.imports & self._targets(route)
        ]

    def _targets(self, route):
        vrf = self.network.vrfs[route.place.vrf]
        return vrf.exports | {rt for prefix, rt in vrf.tagged.items() if prefix == route.prefix}

    def _exchange(self, first, second):
        """Whether two routers have each other's VPN routes, and a path for them."""
        network, border = self.network, self.network.border
        if first == second:
            return True
        if border and border.theirs in (first, second):
            near = first if second == border.theirs else second
            return network.is_up(*border[:2]) and self._exchange(near, border.ours)
        island = [first]
        for router in island:
            links = [x for x in network.core if router in x and network.is_up(*x)]
            island += [end for link in links for end in link if end not in island]
        return second in island and network.reflector in (None, *island)

    def _from_vrf(self, place, address):
        length = _longest((x.prefix for x in self._offers[place]), address)
        if length == _NO_ROUTE:
            return {()}
        routes = [x for x in self._offers[place] if match(x.prefix, address) == length]
        routes = [x for x in routes if x.place == place] or routes
        routes = [x for x in routes if x.site == x.origin] or routes  # the shorter AS path
        trails = set()
        for route in routes:
            per_vrf = self.network.routers[route.place.pe].label_mode == "per-vrf"
            local = route.place.pe == place.pe
            if route.place != place and (per_vrf or local):
                trails |= self._from_vrf(route.place, address)
            if local or not per_vrf:
                is_host = self.network.sites[route.site].protocol == "static"
                onward = {()} if is_host else self._from_ce(route.site, address)
                trails |= {(route.site, *each) for each in onward}
        return trails

    def _from_ce(self, name, address):
        own = _longest(self.network.sites[name].prefixes, address)
        heard = {place: self._heard(name, place, address) for place in self._live(name)}
        floor = max([own, *(least for least, _ in heard.values())])
        trails = {()} if own == floor else set()
        for place, (_, most) in heard.items():
            if most > own and most >= floor:
                trails |= self._from_vrf(place, address)
        return trails

    def _heard(self, name, place, address):
        """The least and the most that the CE's longest route by this link can be."""
        site = self.network.sites[name]
        prefixes = {x.prefix for x in self._offers[place] if x.site != name}
        if site.protocol == "ospf":
            prefixes.discard(DEFAULT)  # `redistribute` never takes it
        length = _longest(prefixes, address)
        if site.area_kind.startswith("stub"):  # a default route, and no external ones
            return 0, 0 if "no-summary" in site.area_kind else max(0, length)
        areas = {site.areas[site.places.index(each)] for each in self._live(name)}
        if len(areas) > 1 and site.areas[site.places.index(place)]:
            return _NO_ROUTE, length  # a border router reads only the backbone's summaries
        return length, length
