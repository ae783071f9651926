"""A daemon, and neighbours whose sessions carry more than one family."""

from dataclasses import replace

from protocols.bgp import messages, update
from protocols.bgp.attributes import Attributes
from protocols.bgp.communities import parse_route_target
from protocols.bgp.constraint import membership_key
from protocols.bgp.families import IPV4, LABELLED_IPV4, RT_CONSTRAINT, VPNV4, label_of
from protocols.bgp.messages import Open, Restart, RouteRefresh
from protocols.ip import parse_address
from tests.router_core.bgp.test_sessions import (  # noqa: F401 - lan is a fixture
    FROM_200,
    REFLECTOR,
    ROUTER,
    lan,
    neighbor,
)
from tests.support.speaker import Speaker, route_key
from tests.support.waiting import wait_until


class Restarter(Speaker):
    """It can restart gracefully, and notes the routes that it held at each End-of-RIB."""

    def __init__(self, lan, host, asn, families):  # noqa: F811
        self.ends, self.asked = {}, set()
        super().__init__(lan.outside, f"10.0.0.{host}", "10.0.0.1", asn, families)

    def _connect(self, namespace, router, hello):
        plain = Open.decode(hello[messages.HEADER_SIZE :])
        hello = replace(plain, restart=Restart(120, plain.families, plain.families)).encode()
        return super()._connect(namespace, router, hello)

    def _handle(self, kind, body):
        super()._handle(kind, body)
        if kind == messages.ROUTE_REFRESH:
            self.asked.add(RouteRefresh.decode(body).family)
        elif kind == messages.UPDATE and (code := update.ended_family(update.split_update(body))):
            self.ends[code] = set(self.routes)


def test_a_client_has_what_it_asks_for_by_end_of_rib_in_each_life(lan):  # noqa: F811
    lines = "address-family rtfilter\n     neighbor 10.0.0.5 activate\n"
    router = lan(" bgp graceful-restart" + REFLECTOR + lines)
    source = lan.peer(4, 100, [VPNV4])
    routes = {f"1:{number}": f"1:{number}:10.0.0.0/8" for number in (1, 2)}
    for target, route in routes.items():
        source.announce(route, targets=[target])
    wait_until(lambda: len(router.query("show ip bgp vpnv4 all")["routes"]) == 2, "the routes")
    for target in ("1:1", "1:1", "1:2"):
        client = Restarter(lan, 5, 100, [VPNV4, RT_CONSTRAINT])
        client.read_until(lambda c=client: RT_CONSTRAINT.code in c.ends, "our memberships")
        wish = membership_key(100, parse_route_target(target))
        client.send(*update.announce(RT_CONSTRAINT, Attributes(next_hop=1), [wish]))
        client.expect(routes[target])
        assert VPNV4.code not in client.ends
        client.send(update.end_of_rib(RT_CONSTRAINT))
        client.read_until(lambda c=client: VPNV4.code in c.ends, "End-of-RIB")
        for other in routes.keys() - {target}:
            client.expect_gone(routes[other])
        client.close()


def test_a_neighbour_with_plain_and_labelled_routes_is_served_in_both(lan):  # noqa: F811
    lines = " bgp graceful-restart\n     neighbor 10.0.0.2 send-label\n"
    router = lan(lines)
    first, watcher = Restarter(lan, 2, 200, [IPV4, LABELLED_IPV4]), lan.peer(3, 300)
    first.announce("1.0.0.0/8", **FROM_200)
    watcher.expect("1.0.0.0/8")
    first.close()
    second = Restarter(lan, 2, 200, [IPV4, LABELLED_IPV4])
    second.read_until(lambda: len(second.ends) == 2, "an End-of-RIB for each family")
    second.send(update.end_of_rib(LABELLED_IPV4))
    for route in ("2.0.0.0/8", "3.0.0.0/8"):
        second.announce(route, **FROM_200)
        watcher.expect(route)
    assert watcher.has("1.0.0.0/8")
    second.send(update.end_of_rib(IPV4))
    watcher.expect_gone("1.0.0.0/8")
    filtered = "     neighbor 10.0.0.2 prefix-list P in\n    ip prefix-list P permit 2.0.0.0/8"
    router.reload(ROUTER + lines + filtered)
    second.read_until(lambda: len(second.asked) == 2, "a refresh of each family")
    second.close()


TRANSLATING = """
    address-family vpnv4
     neighbor 10.0.0.2 activate
     neighbor 10.0.0.2 route-map IN in
     neighbor 10.0.0.3 activate
     neighbor 10.0.0.4 activate
     neighbor 10.0.0.4 route-map SELF out
    ip vrf A
     rd 100:1
     route-target import 100:1
    interface eth0
     mpls bgp forwarding
    ip extcommunity-list 1 permit rt 200:1
    route-map IN permit 10
     match extcommunity 1
     set extcommunity rt 100:1
    route-map IN permit 20
    route-map SELF permit 10
     set ip next-hop 10.0.0.1
"""


def test_a_border_that_translates_targets_and_names_itself(lan):  # noqa: F811
    router = lan(TRANSLATING, role="pe")
    outer, inner = lan.peer(2, 200, [VPNV4]), lan.peer(4, 100, [VPNV4])
    outer.announce("1:1:2.0.0.0/8", targets=["200:2"], **FROM_200)
    outer.announce("1:1:1.0.0.0/8", label=999_000, targets=["200:1"], **FROM_200)
    attributes, nlri = inner.expect("1:1:1.0.0.0/8")
    assert attributes.next_hop == parse_address("10.0.0.1")
    assert f"{label_of(nlri)} " in router.tagctl("show mpls forwarding-table").stdout
    assert label_of(nlri) != 999_000

    key = route_key("1:1:3.3.3.0/24")
    stack = bytes([key[0] + 48]) + bytes.fromhex("000640 000651") + key[1:]
    sound = attributes._replace(next_hop=parse_address(outer.address))
    outer.send(*update.announce(VPNV4, sound, [nlri, stack]))
    inner.expect_gone("1:1:1.0.0.0/8")
    assert neighbor(router, "10.0.0.2")["denied"] == {
        "route target not imported": 1,
        "more than one label": 2,
    }
    assert "more than one label: 1:1:1.0.0.0/8, 1:1:3.3.3.0/24, in ffff" in router.log

    lan.peer(3, 300, [IPV4])
    wait_until(lambda: neighbor(router, "10.0.0.3")["state"] == "Established", "the session")
    assert neighbor(router, "10.0.0.3")["reason"] == "the neighbor has not activated vpnv4"
    assert router.sessions_up("bgp") == ["10.0.0.2", "10.0.0.4"]


def test_a_session_ends_with_its_own_address(lan):  # noqa: F811
    lines = " bgp router-id 1.1.1.1\n     neighbor 10.0.0.4 update-source eth0\n"
    router = lan(lines)
    for host in (4, 5):
        lan.peer(host, 100)
    wait_until(lambda: len(router.sessions_up("bgp")) == 2, "the sessions")
    router.reload(ROUTER.replace("address 10.0.0.1 ", "address 10.0.0.9 ") + lines)
    wait_until(lambda: not router.sessions_up("bgp"), "both sessions to end")
    assert "neighbor 10.0.0.5 is down: our address 10.0.0.1 is gone" in router.log
