"""Reflectors on two levels (RFC 4456 7).

   top ---- remote
  /   \\
left  right          one cluster, 77
  \\   /
  local
"""

from protocols.ip import parse_address
from tests.support.speaker import Speaker
from tests.support.waiting import wait_until

TOP, LEFT, RIGHT, LOCAL, REMOTE = (f"10.0.0.{host}" for host in range(1, 6))


def reflector(address, cluster, clients, others):
    lines = ["interface eth0", f"ip address {address} 255.255.255.0"]
    lines += ["router bgp 100", f"bgp cluster-id {cluster}", "no bgp default ipv4-unicast"]
    lines += [f"neighbor {each} remote-as 100" for each in clients + others]
    lines += ["address-family vpnv4", *(f"neighbor {each} activate" for each in clients + others)]
    return "\n".join([*lines, *(f"neighbor {each} route-reflector-client" for each in clients)])


def test_routes_cross_both_levels_and_outlive_one_reflector_of_a_cluster(network, join, routers):
    clients = {LOCAL: join(4), REMOTE: join(5)}

    def connect(address, router):
        speaker = Speaker(clients[address], address, router, 100)
        network.callback(speaker.close)
        return speaker

    def heard_from(router):
        found = router.query("show ip bgp vpnv4 all")["routes"]
        return {route["neighbor"] for route in found if route["rd"] == "1:1"}

    top = routers(join(1), "p", reflector(TOP, 1, [LEFT, RIGHT, REMOTE], []))
    left = routers(join(2), "p", reflector(LEFT, 77, [LOCAL], [TOP, RIGHT]))
    right = routers(join(3), "p", reflector(RIGHT, 77, [LOCAL], [TOP, LEFT]))
    remote, locals_ = connect(REMOTE, TOP), [connect(LOCAL, each) for each in (LEFT, RIGHT)]
    for local in locals_:
        local.announce("1:1:10.1.0.0/16")
    wait_until(lambda: heard_from(top) == {LEFT, RIGHT}, "the route from both")
    up, _ = remote.expect("1:1:10.1.0.0/16")
    assert (up.originator, up.cluster_list) == (parse_address(LOCAL), (1, 77))

    remote.announce("2:2:10.2.0.0/16")
    for local in locals_:
        down, _ = local.expect("2:2:10.2.0.0/16")
        assert (down.originator, down.cluster_list) == (parse_address(REMOTE), (77, 1))
        assert not local.has("1:1:10.1.0.0/16")
    assert heard_from(left) == heard_from(right) == {LOCAL}

    left.stop()
    wait_until(lambda: heard_from(top) == {RIGHT}, "the other reflector's route alone")
    locals_[1].announce("1:1:10.3.0.0/16")
    remote.expect("1:1:10.3.0.0/16")
    assert remote.has("1:1:10.1.0.0/16")
    locals_[1].withdraw("1:1:10.1.0.0/16")
    remote.expect_gone("1:1:10.1.0.0/16")
