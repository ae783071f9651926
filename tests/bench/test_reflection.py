"""The benchmark's figures count only if its checks can fail."""

import socket

import pytest

from bench.clients import Clients
from bench.load import vpn_load
from bench.reflection import reflect
from bench.reflectors import BIRD, TAGSWITCH
from protocols.bgp import update
from protocols.bgp.families import VPNV4, with_label


@pytest.mark.parametrize("reflector", [TAGSWITCH, BIRD], ids=lambda each: each.name)
def test_every_route_reaches_several_clients_and_goes_again(reflector):
    run = reflect(reflector, 5000, 5, clients=3)
    assert run.announce > 0 and run.withdraw > 0 and run.memory > 1


def reflected(routes):
    return b"".join(
        message
        for attributes, nlri in routes.values()
        for message in update.announce(VPNV4, attributes._replace(cluster_list=(1,)), [nlri])
    )


def test_a_route_that_is_missing_changed_or_left_standing_is_noticed():
    load = vpn_load(1000, 100, "10.0.0.2")
    load.verify([reflected(load.routes)], [load.withdrawals])
    key, (attributes, nlri) = list(load.routes.items())[555]
    for routes in (
        {other: route for other, route in load.routes.items() if other != key},
        load.routes | {key: (attributes._replace(med=77), nlri)},
        load.routes | {key: (attributes, with_label(key, 99))},
    ):
        with pytest.raises(AssertionError, match="came"):
            load.verify([reflected(routes)], [load.withdrawals])
    with pytest.raises(AssertionError, match="never withdrawn"):
        load.verify([reflected(load.routes)], [b""])


def test_a_silence_counts_whole_across_two_loads():
    ours, theirs = zip(socket.socketpair(), socket.socketpair(), strict=True)
    with ours[0], ours[1], theirs[0], theirs[1]:
        clients = Clients(ours[0], ours[1:])
        for _ in range(2):
            clients.stay(0.5)
        assert clients.silence >= 1
