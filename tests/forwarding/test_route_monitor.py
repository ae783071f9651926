"""When the monitor reads the routes again, and a rival that comes in the moment of a write."""

import asyncio
import contextlib

import pytest

from forwarding.netlink import route_monitor, routes
from forwarding.netlink.channel import Netlink
from forwarding.netlink.route_monitor import Listener, RouteMonitor
from forwarding.netlink.routes import DISCARD, MAIN_TABLE
from protocols.ip import parse_prefix

PREFIX = parse_prefix("10.5.0.0/16")


@pytest.fixture
def router(network):
    router, peer = network.namespace("r"), network.namespace("peer")
    for number in 0, 1:
        network.link(router, f"eth{number}", peer, f"eth{number}", f"10.0.{number}.1/24")
    return router


def watch(router, scenario):
    async def run():
        with (
            contextlib.closing(Netlink()) as netlink,
            contextlib.closing(RouteMonitor(netlink, Listener(*[lambda *_: None] * 4))) as monitor,
        ):
            await monitor.read()
            await asyncio.wait_for(scenario(monitor), 30)

    with router.entered():
        asyncio.run(run())


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


@pytest.mark.parametrize(
    "loss", ["link set eth0 down", "link delete eth0", "address flush dev eth0"]
)
def test_only_a_loss_that_can_take_a_route_along_has_them_read_again(router, monkeypatch, loss):
    readings, read = [], route_monitor._read_routes
    monkeypatch.setattr(route_monitor, "_read_routes", lambda: readings.append(1) or read())
    router.ip("route add 10.5.0.0/16 via 10.0.0.2")

    async def scenario(monitor):
        for command in "link set eth0 mtu 1400", "address flush dev eth1", "link delete eth1":
            router.ip(command)
        router.ip("route add blackhole 10.6.0.0/16")
        await until(lambda: monitor.foreign(parse_prefix("10.6.0.0/16")))
        assert len(readings) == 1
        assert monitor.foreign(PREFIX)
        router.ip(loss)
        await until(lambda: not monitor.foreign(PREFIX))

    watch(router, scenario)


def test_a_route_that_comes_just_before_our_write_is_put_back(router, monkeypatch):
    write = routes.write_routes

    def overtaken(*arguments):
        router.ip("route add 10.5.0.0/16 via 10.0.0.2 metric 10 proto bird")
        return write(*arguments)

    async def scenario(monitor):
        assert monitor.write({PREFIX: DISCARD}, MAIN_TABLE) == {}

    monkeypatch.setattr(routes, "write_routes", overtaken)
    watch(router, scenario)
    ours, theirs = router.ip("route show 10.5.0.0/16").splitlines()
    assert ours.startswith("blackhole")
    assert "proto bird" in theirs
