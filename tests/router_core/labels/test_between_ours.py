"""Real TDP and LDP sessions between our daemons."""

import socket

import pytest

from protocols.distribution.vocabulary import Hello, Identifier
from protocols.ip import parse_address
from protocols.ldp import messages
from protocols.ldp.status import Status
from protocols.tdp import pies
from tests.support.captures import tshark
from tests.support.label_core import (
    Row,
    binding,
    capturing,
    neighbors,
    pings,
    row_config,
    row_namespaces,
    sessions_up,
    tib_entry,
    wait_for_action,
)
from tests.support.label_wire import cut_pdus
from tests.support.waiting import wait_until

TDP, LDP, BOTH = "tag-switching ip", "mpls ip", "mpls ip\nmpls label protocol both"
ON_DEMAND = "mpls ldp session downstream-on-demand"
FAR = "3.3.3.3/32"


def wait_for_sessions(daemon, *expected):
    wait_until(lambda: sessions_up(daemon) == set(expected), f"sessions {expected}")


def awaiting(daemon):
    rows = daemon.query("show mpls ldp igp sync")["interfaces"]
    return {row["interface"] for row in rows if row["awaiting_labels"]}


def wait_for_switched_pings(r1, r2):
    def switched():
        before = tib_entry(r2, FAR).get("packets", 0)
        return pings(r1.namespace, 1, 3) and tib_entry(r2, FAR).get("packets", 0) > before

    wait_until(switched, "a ping that r2 switches by label")


@pytest.mark.parametrize("extra", ["", ON_DEMAND], ids=["unsolicited", "on-demand"])
def test_a_path_from_tdp_onto_ldp_follows_its_routers(network, routers, tmp_path, extra):
    row = Row(network, routers, TDP, LDP, extra=extra)
    r1, r2, r3 = row.daemons
    wait_for_sessions(r2, ("tdp", "1.1.1.1"), ("ldp", "3.3.3.3"))
    assert [each["on_demand"] for each in neighbors(r2)] == [bool(extra)] * 2
    label = wait_for_action(r2, FAR, "pop")["label"]
    leg = {"labels": [label], "interface": "to2", "next_hop": "10.1.2.2"}
    assert wait_for_action(r1, FAR, "swap")["legs"] == [leg]
    wait_for_action(r3, "1.1.1.1/32", "swap")
    assert ("1.1.1.1" in binding(r2, "10.1.2.0/24")[1]) == (not extra)
    with capturing(r2.namespace, "to1", tmp_path / "link.pcap"):
        wait_for_switched_pings(r1, r2)
    assert [str(label)] in tshark(tmp_path / "link.pcap", "icmp.type==8", "mpls.label")
    wait_until(lambda: not awaiting(r2), "both links to be in sync")

    assert r3.stop() == 0
    assert "no label session with 10.2.3.3" in wait_for_action(r2, FAR, "discard")["reason"]
    assert "3.3.3.3:0 is down: received shutdown" in r2.log
    assert wait_for_action(r1, FAR, "discard")["reason"] == "10.1.2.2 has bound no label"
    assert awaiting(r2) == {"to3"}
    r3.start()
    wait_for_switched_pings(r1, r2)

    r1.stop()
    wait_until(lambda: "1.1.1.1:0 is down: received CLOSING" in r2.log, "TDP's farewell")


def test_a_link_moves_from_tdp_to_ldp_while_the_rest_stays_up(network, routers):
    row = Row(network, routers, TDP, TDP)
    r1, r2, r3 = row.daemons
    label = wait_for_action(r1, FAR, "swap")["legs"][0]["labels"]
    row.reload(2, to3=BOTH)
    row.reload(3, to2=BOTH)
    wait_for_sessions(r3, ("tdp", "2.2.2.2"), ("ldp", "2.2.2.2"))
    row.reload(2, to3=LDP)
    row.reload(3, to2=LDP)
    wait_for_sessions(r2, ("tdp", "1.1.1.1"), ("ldp", "3.3.3.3"))
    wait_for_switched_pings(r1, r2)
    assert tib_entry(r1, FAR)["legs"][0]["labels"] == label
    assert "is down:" not in r1.log

    # With no labels on one link, the path is withdrawn and plain IP still gets through.
    row.reload(2, to3="")
    assert wait_for_action(r2, FAR, "discard")["reason"] == "MPLS is off on to3"
    wait_for_action(r1, FAR, "discard")
    wait_until(lambda: pings(r1.namespace, 1, 3), "an unlabelled ping")


def test_each_equal_cost_leg_carries_its_own_label(network, routers):
    route = "ip route 172.16.0.0 255.255.0.0"
    extra = {n: f"mpls label range {n}00 {n}99\n{route} 192.168.0.9" for n in (1, 3)}
    extra[2] = f"{route} 10.1.2.1\n{route} 10.2.3.3"
    row = Row(network, routers, TDP, LDP, extra=extra)
    r1, r2, r3 = row.daemons
    for edge in r1, r3:
        network.link(edge.namespace, "lan", network.namespace("host"), "eth0", "192.168.0.1/24")

    def legs():
        return {leg["interface"]: leg["labels"] for leg in tib_entry(r2, "172.16.0.0/16")["legs"]}

    def both_switch():
        with r2.namespace.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
            for host in range(1, 33):
                udp.sendto(b"flow", (f"172.16.{host}.{host}", 9))
        return all(tib_entry(edge, "172.16.0.0/16")["packets"] for edge in (r1, r3))

    wait_until(lambda: len(legs()) == 2, "two legs")
    expected = legs()
    assert [labels[0] // 100 for _, labels in sorted(expected.items())] == [1, 3]
    wait_until(both_switch, "each neighbour to get packets with its own label")
    row.reload(3, to2="")
    row.reload(2, to3="")
    wait_until(lambda: legs() == {"to1": expected["to1"]}, "the unlabelled leg to go")


def test_which_routes_get_labels(network, routers):
    routes = """
        mpls label range 100 199
        ip route 0.0.0.0 0.0.0.0 192.168.0.9
        ip route 172.16.0.0 255.255.0.0 192.168.0.9
        ip route 172.17.0.0 255.255.0.0 Null0
        ip route 172.18.0.1 255.255.255.255 192.168.0.9
        access-list 1 permit 172.16.0.0
        access-list 2 permit 2.2.2.2
    """.replace("        ", "")
    row = Row(network, routers, TDP, extra={2: routes})
    r1, r2 = row.daemons
    network.link(r2.namespace, "lan", network.namespace("host"), "eth0", "192.168.0.1/24")
    for prefix, protocol in ("172.19.0.0/16", "static"), ("172.20.0.0/16", "bgp"):
        r2.namespace.ip(f"route add {prefix} via 192.168.0.9 proto {protocol}")

    def wait_for_offers(*expected):
        def offers():
            rows = r1.query("show tag-switching tdp bindings")["bindings"]
            return {row["prefix"]: row["remote"][0]["label"] for row in rows if row["remote"]}

        return wait_until(lambda: (now := offers()).keys() == set(expected) and now, expected)

    hosts = ("1.1.1.1/32", "2.2.2.2/32")
    usual = (*hosts, "10.1.2.0/24", "192.168.0.0/24", "172.16.0.0/16", "172.19.0.0/16")
    offers = wait_for_offers(*usual)
    assert offers["2.2.2.2/32"] == 3 and 100 <= offers["172.16.0.0/16"] <= 199
    assert tib_entry(r2, "172.16.9.9")["action"] == "pop"
    assert tib_entry(r2, "172.18.0.1/32")["reason"] == "MPLS is off on lan"
    row.reload(2, routes + "mpls ip default-route\nmpls ldp explicit-null for 2")
    offers = wait_for_offers(*usual, "0.0.0.0/0")
    assert (offers["2.2.2.2/32"], offers["10.1.2.0/24"]) == (0, 3)
    wait_until(lambda: pings(r1.namespace, 1, 2), "a ping under explicit null")
    row.reload(2, routes + "mpls ldp label allocate global host-routes")
    wait_for_offers(*hosts)
    row.reload(2, routes + "no mpls ldp advertise-labels\nmpls ldp advertise-labels for 1")
    wait_for_offers("172.16.0.0/16")
    row.reload(2, routes + "mpls ldp advertise-labels for 1 to 2")
    wait_for_offers(*set(usual) - {"172.16.0.0/16"})
    row.reload(1, "access-list 2 permit 2.2.2.2\nmpls ldp neighbor 2.2.2.2 labels accept 2")
    wait_for_offers("2.2.2.2/32")
    assert "is down:" not in r1.log
    row.reload(2, routes + "no mpls ip")
    wait_until(lambda: not sessions_up(r1), "the session to end")
    wait_until(lambda: not r2.query("show mpls forwarding-table")["labels"], "an empty TIB")


def test_passwords_identifiers_and_transport_addresses(network, routers):
    link = f"{TDP}\nmpls ldp discovery transport-address interface"
    keys = {
        1: "mpls ldp neighbor 2.2.2.2 password one",
        2: "mpls ldp neighbor 1.1.1.1 password two",
    }
    row = Row(network, routers, link, extra=keys)
    r1, r2 = row.daemons
    wait_until(lambda: any("passwords" in (n["reason"] or "") for n in neighbors(r2)), "a hint")
    assert not sessions_up(r1) and awaiting(r1) == {"to2"}
    row.reload(1, keys[1] + "\nmpls ldp igp sync holddown 1")
    wait_until(lambda: not awaiting(r1), "the holddown to run out")
    row.reload(2, "mpls ldp neighbor 1.1.1.1 password one")
    wait_for_sessions(r1, ("tdp", "2.2.2.2"))
    (session,) = neighbors(r1)
    assert (session["md5"], session["remote_address"]) == (True, "10.1.2.2")

    row.reload(1, "")
    row.reload(2, "")
    wait_until(lambda: [(n["up"], n["md5"]) for n in neighbors(r2)] == [(True, False)], "no MD5")
    row.reload(2, "mpls ldp router-id to1")
    assert r2.query("show mpls ldp parameters")["identifier"] == "2.2.2.2:0"
    row.reload(2, "mpls ldp router-id to1 force")
    wait_for_sessions(r1, ("tdp", "10.1.2.2"))


@pytest.mark.parametrize("protocol", ["tdp", "ldp"])
def test_a_protected_session_outlives_its_link(network, routers, protocol):
    common = f"mpls label protocol {protocol}\n"
    extra = {
        1: common + "mpls ldp session protection\nip route 2.2.2.2 255.255.255.255 10.9.9.2 200",
        2: common + "access-list 1 permit 1.1.1.1\nmpls ldp discovery targeted-hello accept from 1"
        "\nip route 1.1.1.1 255.255.255.255 10.9.9.1 200",
    }
    r1, r2 = Row(network, routers, LDP, extra=extra).daemons
    network.link(r1.namespace, "spare", r2.namespace, "spare", "10.9.9.1/24", "10.9.9.2/24")

    def sources(daemon):
        return [d["interface"] for n in neighbors(daemon) if n["up"] for d in n["discovery"]]

    wait_until(lambda: len(sources(r1)) == len(sources(r2)) == 2, "a targeted adjacency")
    r1.namespace.ip("link set to2 down")
    wait_until(lambda: sources(r1) == sources(r2) == [None], "the link's adjacency to go")
    assert wait_for_action(r1, "2.2.2.2/32", "discard")["reason"] == "MPLS is off on spare"
    r1.namespace.ip("link set to2 up")
    wait_for_action(r1, "2.2.2.2/32", "pop")
    assert "is down:" not in r1.log + r2.log


def test_strangers_and_bad_input_harm_no_other_session(network, routers):
    row = Row(network, routers, BOTH, BOTH)
    _, r2, r3 = row.daemons
    r3.wait_ready().stop()
    stranger = r3.namespace
    stranger.ip("address replace 10.2.3.3/24 dev to2")
    stranger.ip("link set to2 up")
    wait_until(lambda: {("tdp", "1.1.1.1"), ("ldp", "1.1.1.1")} == sessions_up(r2), "r1 alone")
    name = Identifier(parse_address("9.9.9.9"))

    def connect(port, source="10.2.3.3"):
        sock = network.enter_context(stranger.socket())
        sock.settimeout(60)
        sock.bind((source, 0))
        sock.connect(("2.2.2.2", port))
        return sock

    def last_pdu(sock):
        return cut_pdus(b"".join(iter(lambda: sock.recv(4096), b"")))[0][-1]

    stranger.ip("route replace default via 10.2.3.2")
    stranger.ip("address add 10.2.3.4/24 dev to2")
    unannounced = connect(messages.PORT, "10.2.3.4")
    early = {port: connect(port) for port in (messages.PORT, pies.PORT)}
    with stranger.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"to2")
        for codec, group in (messages, "224.0.0.2"), (pies, "255.255.255.255"):
            hello = codec.encode_hello(Hello(name), 1)
            for datagram in b"", hello[:-1], b"\xff" * 40, hello:
                udp.sendto(datagram, (group, codec.PORT))
    for sock in early.values():
        sock.sendall(bytes.fromhex("0001 ffff"))

    def status(sock):
        return messages.split_pdu(last_pdu(sock))[1][0].open().code

    assert status(early[messages.PORT]) == Status.BAD_PDU_LENGTH
    notices = pies.decode_pie(*pies.split_pdu(last_pdu(early[pies.PORT]))[1][0]).notices
    assert pies.Notice(pies.Code.RETURNED_PDU, pdu=bytes.fromhex("0001 ffff")) in notices
    assert status(unannounced) == Status.REJECTED_NO_HELLO
    assert "1.1.1.1:0 is down" not in r2.log


def test_the_commands_text(network, routers):
    _, r2 = Row(network, routers, TDP).daemons
    wait_for_action(r2, "1.1.1.1/32", "pop")
    wait_until(lambda: not awaiting(r2), "sync")
    for command, *expected in [
        ("tag-switching tdp neighbor", "Peer TDP Ident: 1.1.1.1:0;", "1.1.1.1.711 - 2.2.2.2."),
        ("tag-switching tdp bindings 1.1.1.1/32", "tsr: 1.1.1.1:0, label: imp-null"),
        ("tag-switching tdp discovery", "to1 (tdp): xmit/recv", "TDP Id: 1.1.1.1:0"),
        ("mpls ldp parameters", "hold time: 180 sec; keep alive interval: 60 sec"),
        ("mpls ldp igp sync", "sync achieved"),
        ("mpls interfaces", "Yes (tdp)"),
        ("tag-switching forwarding-table", "Pop Label", "10.1.2.1"),
    ]:
        text = r2.tagctl(f"show {command}").stdout
        print(text)
        assert all(each in text for each in expected)
    assert r2.tagctl("clear mpls ldp neighbor 7.7.7.7").returncode == 1
    assert r2.query("clear mpls ldp neighbor *") == {"cleared": 1}
    wait_until(lambda: r2.log.count("1.1.1.1:0 is up") == 2, "a new session")


def test_a_link_with_no_neighbour_is_listed_as_missing(network, routers):
    space = network.namespace("r1")
    network.link(space, "to2", network.namespace("r2"), "to1")
    daemon = routers(space, "p", row_config(1, 1, {2: TDP}))
    (row,) = wait_until(lambda: daemon.query("show sessions")["sessions"], "a row")
    assert (row["protocol"], row["peer"], row["up"]) == ("tdp", None, False)


def test_hellos_follow_the_identifier_with_no_other_event_to_prompt_them(network, routers):
    """As after a restart, the host is already as the configuration wants it."""
    space = network.namespace("r1")
    network.link(space, "to2", network.namespace("r2"), "to1", "10.1.2.1/24")
    network.link(space, "lan", network.namespace("host"), "eth0", "10.0.0.1/24")
    config = f"interface to2\n {LDP}\n"
    daemon = routers(space, "p", config)

    def announced():
        sources = daemon.query("show mpls ldp discovery")["sources"]
        return [each["transport_address"] for each in sources]

    wait_until(lambda: announced() == ["10.1.2.1"], "hellos", timeout=10)
    daemon.reload(f"mpls ldp router-id lan force\n{config}")
    wait_until(lambda: announced() == ["10.0.0.1"], "the new transport address", timeout=10)


@pytest.mark.parametrize("protocol", ["tdp", "ldp"])
def test_ospf_turns_labels_on_and_shuns_the_link_until_they_come(network, routers, protocol):
    def config(number, *ospf):
        link = {3 - number: "ip ospf network point-to-point\nip ospf cost 10"}
        general = [f"mpls label protocol {protocol}", "router ospf 1"]
        general += [f" {line}" for line in ("network 0.0.0.0 255.255.255.255 area 0", *ospf)]
        lines = row_config(number, 2, link, "\n".join(general)).splitlines()
        return "\n".join(line for line in lines if not line.startswith("ip route"))

    def metric():
        return r1.routes().get("2.2.2.2/32", {}).get("metric", 0)

    spaces = row_namespaces(network, 2)
    r1 = routers(spaces[1], "p", config(1, "mpls ldp autoconfig", "mpls ldp sync"))
    r2 = routers(spaces[2], "p", config(2))
    wait_until(lambda: metric() >= 0xFFFF, "the maximum metric")
    r2.reload(config(2, "mpls ldp autoconfig"))
    wait_until(lambda: metric() == 11, "the link's own metric")
    assert sessions_up(r1) == {(protocol, "2.2.2.2")}
    assert tib_entry(r1, "2.2.2.2/32")["action"] == "pop"
    r2.reload(config(2))
    wait_until(lambda: metric() >= 0xFFFF, "the maximum metric again")


def test_hellos_start_when_the_router_id_is_the_last_thing_to_be_learnt(network, routers):
    space = row_namespaces(network, 2)[1]
    space.ip("address add 10.1.2.1/24 dev to2")
    wait_until(lambda: "LOWER_UP" in space.ip("link show to2"), "the carrier")
    daemon = routers(space, "p", "interface to2\n mpls ip\n")
    rows = wait_until(lambda: daemon.query("show sessions")["sessions"], "discovery", 20)
    assert [(row["protocol"], row["interface"]) for row in rows] == [("ldp", "to2")]


def test_a_killed_peer_s_labels_stand_until_its_time_is_up(network, routers):
    graceful = "mpls ldp graceful-restart\nmpls ldp graceful-restart timers forwarding-holding 5\n"
    spare = "interface Loopback1\n ip address 1.9.9.9 255.255.0.0"
    row = Row(network, routers, LDP, extra={1: graceful, 2: graceful + spare})
    r1, r2 = row.daemons
    wait_until(lambda: binding(r1, "1.9.0.0/16")[1], "its label")
    r2.stop(kill=True)
    wait_until(lambda: "may be restarting" in r1.log, "the session to end")
    assert binding(r1, "1.9.0.0/16")[1]
    r2.config.write_text(r2.config.read_text().replace(spare, ""))
    r2.start()
    wait_until(lambda: not binding(r1, "1.9.0.0/16")[1], "the stale label to go")
    wait_until(lambda: binding(r1, "2.2.2.2/32")[1] and sessions_up(r1), "the label that stays")
    r2.stop(kill=True)
    wait_until(lambda: not binding(r1, "2.2.2.2/32")[1], "the wait for its return to end")
