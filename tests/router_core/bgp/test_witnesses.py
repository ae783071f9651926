"""Our reflector and PE among FRR, GoBGP and BIRD. Neighbour N is 10.0.0.N, and we are 1."""

import base64
import re

from tests.support.frr_log import complaints
from tests.support.speaker import Speaker
from tests.support.waiting import wait_until
from tests.support.witnesses import Bird, GoBgp

US = "10.0.0.1"
CONSTRAINED = ("l3vpn-ipv4-unicast", "rtc")
# FRR cannot show an attribute that it does not know, so a Speaker listens behind it.
FRR = """
    router bgp 65000
     bgp router-id 10.0.0.2
     bgp log-neighbor-changes
     no bgp default ipv4-unicast
     no bgp ebgp-requires-policy
     neighbor 10.0.0.1 remote-as 65000
     neighbor 10.0.0.1 timers connect 1
     neighbor 10.0.0.6 remote-as 65006
     neighbor 10.0.0.6 passive
     address-family ipv4 vpn
      neighbor 10.0.0.1 activate
      neighbor 10.0.0.6 activate
      neighbor 10.0.0.6 attribute-unchanged next-hop
"""
BIRD_ROUTE = """route 65000:4 10.4.0.0/16 via 10.0.0.4 {
    bgp_ext_community.add((rt, 65000, 4));
    bgp_otc = 64999;
};"""
RESERVED_BITS = 0x0E  # of the label field's last octet
SHORT, LONG = bytes(range(1, 6)), bytes(range(100)) * 3
# Optional, transitive and partial; the second has a length of two octets.
UNKNOWN = (b"\xe0\xf0\x05" + SHORT, b"\xf0\xf1\x01\x2c" + LONG)
ONLY_TO_CUSTOMER = b"\xe0\x23\x04" + (64999).to_bytes(4)  # RFC 9234, which we do not know


def our_config(neighbors, constrained=(), reflect=True):
    lines = ["interface eth0", f" ip address {US} 255.255.255.0", " mpls bgp forwarding"]
    lines += ["router bgp 65000", " no bgp default ipv4-unicast", " timers bgp 1 30"]
    lines += [f" neighbor 10.0.0.{n} remote-as 65000" for n in neighbors]
    lines += [" address-family vpnv4", *(f"  neighbor 10.0.0.{n} activate" for n in neighbors)]
    lines += [f"  neighbor 10.0.0.{n} route-reflector-client" for n in neighbors if reflect]
    lines += [" address-family rtfilter", *(f"  neighbor 10.0.0.{n} activate" for n in constrained)]
    return "\n".join(lines) + "\n"


def wait_for(table, *names):
    def matching():
        return [found] if set(found := table()) == set(names) else None

    return wait_until(matching, f"exactly {names}")[0]


def frr_view(path):
    """Label, next hop, originator, cluster list and route target."""
    reflection = path["originatorId"], path["clusterList"]["list"]
    target = path["extendedCommunity"]["string"].removeprefix("RT:")
    return path["remoteLabel"], path["nexthops"][0]["ip"], *reflection, target


def gobgp_view(path):
    by_type = {each["type"]: each for each in path["attrs"]}
    (label,), (target,) = path["nlri"]["labels"], by_type[16]["value"]
    return label, by_type[14]["nexthop"], by_type[9]["value"], by_type[10]["value"], target["value"]


def bird_view(path):
    reflection = path["originator_id"], path["cluster_list"].split()
    target = ":".join(re.findall(r"\d+", path["ext_community"]))
    return int(path["mpls_label_stack"]), path["next_hop"], *reflection, target


def gobgp_values(path, *types):
    return [base64.b64decode(each["value"]) for each in path["attrs"] if each["type"] in types]


def test_we_reflect_between_frr_gobgp_and_bird(network, join, routers, frr, tmp_path):
    spaces = {number: join(number) for number in range(1, 7)}
    their_frr = frr(spaces[2], FRR, "bgpd")
    gobgp = GoBgp(spaces[3], "10.0.0.3", US, tmp_path)
    bird = Bird(spaces[4], "10.0.0.4", US, tmp_path, BIRD_ROUTE)
    reflector = routers(spaces[1], "p", our_config([2, 3, 4, 5]))
    client = Speaker(spaces[5], "10.0.0.5", US, 65000)
    behind_frr = Speaker(spaces[6], "10.0.0.6", "10.0.0.2", 65006)
    network.callback(client.close)
    network.callback(behind_frr.close)

    def at_frr():
        table = their_frr.query("show bgp ipv4 vpn").get("routes", {})
        return {
            f"{rd}:{prefix}": path
            for rd, routes in table.get("routeDistinguishers", {}).items()
            for prefix, (path,) in routes.items()
            if path["peerId"] == US
        }

    names = {n: f"65000:{n}:10.{n}.0.0/16" for n in (2, 3, 4, 5)}
    behind_frr.announce(names[2], 200, ["65000:2"], as_path=((2, (65006,)),))
    gobgp.run("global rib -a vpnv4 add 10.3.0.0/16 label 300 rd 65000:3 rt 65000:3")
    client.announce(names[5], 500, ["65000:5"], local_pref=100, unknown=UNKNOWN)

    wait_for(at_frr, names[3], names[4], names[5])
    at_gobgp = wait_for(gobgp.received, names[2], names[4], names[5])
    at_bird = wait_for(bird.received, names[2], names[3], names[5])

    def frr_path(n):
        return their_frr.query(f"show bgp ipv4 vpn 10.{n}.0.0/16")[f"65000:{n}"]["paths"][0]

    # BIRD 2.0 gives every route of its own the implicit null.
    for n, label, next_hop in (2, 200, 6), (3, 300, 3), (4, 3, 4), (5, 500, 5):
        expected = label, f"10.0.0.{next_hop}", f"10.0.0.{n}", [US], f"65000:{n}"
        if n != 2:
            assert frr_view(frr_path(n)) == expected
        if n != 3:
            assert gobgp_view(at_gobgp[names[n]]) == expected
        if n != 4:
            assert bird_view(at_bird[names[n]]) == expected
    assert client.expect(names[2])[1][3] & RESERVED_BITS, "FRR set none, so that went untested"

    assert behind_frr.expect(names[5])[0].unknown == UNKNOWN
    assert gobgp_values(at_gobgp[names[5]], 0xF0, 0xF1) == [SHORT, LONG]
    assert at_bird[names[5]]["f0"] == SHORT.hex(" ")
    assert at_bird[names[5]]["f1"].startswith(LONG[:150].hex(" "))  # it prints no more
    assert client.expect(names[4])[0].unknown == (ONLY_TO_CUSTOMER,)
    assert gobgp_values(at_gobgp[names[4]], 35) == [ONLY_TO_CUSTOMER[3:]]
    assert frr_path(4)["otc"] == 64999

    # Each fills the label field of a withdrawal in its own way.
    behind_frr.withdraw(names[2])
    gobgp.run("global rib -a vpnv4 del 10.3.0.0/16 label 300 rd 65000:3")
    bird.run("disable own")
    for table in at_frr, gobgp.received, bird.received:
        wait_for(table, names[5])
    client.withdraw(names[5])
    for table in at_frr, gobgp.received, bird.received:
        wait_for(table)
    neighbors = reflector.query("show ip bgp vpnv4 all neighbors")["neighbors"]
    assert [(each["times_established"], each["denied"]) for each in neighbors] == [(1, {})] * 4
    assert complaints(their_frr.log) == []
    assert not re.search(r'"level":"(warning|error)"|<(RMT|WARN|ERR)>', gobgp.log + bird.log)


def updates_once_silent(*peers):
    """How many UPDATEs each GoBGP has heard and said, when two keepalives pass with no more."""

    def counts(kind, *ways):
        return [each.message_counts()[way].get(kind, 0) for each in peers for way in ways]

    before, beats = counts("update", "received", "sent"), counts("keepalive", "received")
    wait_until(
        lambda: all(
            a >= b + 2 for a, b in zip(counts("keepalive", "received"), beats, strict=True)
        ),
        "two keepalives",
    )
    assert counts("update", "received", "sent") == before
    return before


def test_our_reflector_sends_gobgp_only_the_targets_that_it_asks_for(join, routers, tmp_path):
    source, asker = (GoBgp(join(n), f"10.0.0.{n}", US, tmp_path, CONSTRAINED) for n in (2, 3))
    # GoBGP 3.10 crashes on `vrf del` while its table holds the default membership, as ours is.
    asker.keep_out_of_table()
    plain = GoBgp(join(4), "10.0.0.4", US, tmp_path)
    routers(join(1), "p", our_config([2, 3, 4], constrained=[2, 3, 4]))
    both, other = "65000:1:10.1.0.0/16", "65000:2:10.2.0.0/16"
    source.run("vrf add A rd 65000:1 rt import 65000:1 export 65000:1 65000:11")
    source.run("vrf add B rd 65000:2 rt both 65000:2")
    source.run("vrf A rib add 10.1.0.0/16")
    source.run("vrf B rib add 10.2.0.0/16")
    wait_for(plain.received, both, other)  # it lacks the family, so it gets everything

    asker.run("vrf add A rd 65000:31 rt both 65000:1")  # a target that another client has
    asker.run("vrf add A2 rd 65000:32 rt both 65000:11")
    wait_for(asker.received, both)
    heard, *_ = updates_once_silent(asker, source, plain)

    asker.run("vrf del A")
    asker.run("vrf add B rd 65000:33 rt both 65000:2")
    wait_for(asker.received, both, other)
    assert asker.message_counts()["received"]["update"] == heard + 1  # `both` never left
    asker.run("vrf del A2")
    wait_for(asker.received, other)
    assert plain.received().keys() == {both, other}


def test_our_pe_and_gobgp_ask_each_other_for_what_they_import(join, routers, tmp_path):
    def config(*imports):
        lines = ["ip vrf A", " rd 65000:1", " route-target export 65000:1"]
        lines += [f" route-target import {each}" for each in imports]
        lines += ["ip route vrf A 10.1.0.0 255.255.0.0 Null0"]
        lines += [our_config([2], [2], reflect=False), " address-family ipv4 vrf A"]
        return "\n".join([*lines, "  redistribute static\n"])

    def memberships():
        return gobgp.received("rtc")

    gobgp = GoBgp(join(2), "10.0.0.2", US, tmp_path, CONSTRAINED)
    for n in 7, 8:
        gobgp.run(f"global rib -a vpnv4 add 10.{n}.0.0/16 label 99 rd 65000:{n} rt 65000:{n}")
    pe = routers(join(1), "pe", config("65000:7"))
    wait_for(memberships, "65000:65000:7")
    wait_until(lambda: "10.7.0.0/16" in pe.routes("A"), "the first import")
    assert not gobgp.received()

    gobgp.run("vrf add A rd 65000:2 rt import 65000:1 export 65000:2")
    wait_for(gobgp.received, "65000:1:10.1.0.0/16")
    pe.reload(config("65000:8"))
    wait_for(memberships, "65000:65000:8")
    wait_until(lambda: pe.routes("A").keys() == {"10.1.0.0/16", "10.8.0.0/16"}, "the second")
    gobgp.run("vrf del A")
    wait_for(gobgp.received)
    updates_once_silent(gobgp)
    assert "is down" not in pe.log
