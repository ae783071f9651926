"""A state file that cannot be written, and a start without one."""

import asyncio
import subprocess

import pytest

from router_core import state
from router_core.labels import space
from router_core.labels.space import HOLD_BACK, LabelSpace
from tests.support.waiting import wait_until

MEANINGS = [f"vpn {vrf} 10.{n}.0.0/16" for vrf in ("RED", "BLUE", "GREEN") for n in range(50)]
VRF = """
ip vrf {0}
 rd 1:{1}
 route-target both 1:{1}
interface Loopback{1}
 ip vrf forwarding {0}
 ip address 10.1.0.1 255.255.255.255
router bgp 1
 bgp router-id 192.0.2.1
 address-family ipv4 vrf {0}
  redistribute connected
"""


@pytest.fixture
def clock(monkeypatch):
    time = [0.0]
    monkeypatch.setattr(space, "now", lambda: time[0])
    return time


def test_the_file_returns_once_there_is_room(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(state, "_RETRY", 0.01)
    path, filler = tmp_path / "state", tmp_path / "filler"

    async def until(condition):
        async with asyncio.timeout(30):
            while not condition():
                await asyncio.sleep(0.01)

    async def run():
        labels = LabelSpace()
        labels.allocate("red")
        filler.write_bytes(bytes(1 << 16))
        keeping = asyncio.create_task(state.keep_current(path, labels, "ebpf"))
        await until(lambda: "No space" in caplog.text)
        assert list(tmp_path.iterdir()) == [filler]
        filler.unlink()
        await until(path.exists)
        keeping.cancel()
        assert state.read(path) == ({16: "red"}, "ebpf")

    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64k", "small", tmp_path], check=True)
    try:
        asyncio.run(run())
    finally:
        subprocess.run(["umount", tmp_path], check=True)


def test_no_label_changes_its_vpn_however_often_the_file_is_lost():
    owners = {}
    for start, order in enumerate([MEANINGS, MEANINGS[::-1], MEANINGS[70:] + MEANINGS[:70]]):
        labels = LabelSpace()
        if start:
            labels.avoid_forgotten()
        given = {labels.allocate(meaning): meaning.split()[1] for meaning in order}
        assert len(given) == len(MEANINGS)
        assert all(owners.setdefault(label, vrf) == vrf for label, vrf in given.items())


def test_the_lower_half_of_a_small_range_only_rests(clock):
    async def run():
        labels, told = LabelSpace(), asyncio.Event()
        labels.hold_back = 0.01
        labels.watch(told.set)
        labels.avoid_forgotten()
        labels.set_range(100, 103)
        assert {labels.allocate(each) for each in "abc"} == {102, 103, None}
        clock[0] = HOLD_BACK
        await asyncio.wait_for(told.wait(), 30)
        assert [labels.allocate(each) for each in "cde"] == [100, 101, None]

    asyncio.run(run())


def test_a_label_of_the_upper_half_is_not_passed_on(clock):
    labels = LabelSpace()
    labels.avoid_forgotten()
    labels.free(labels.allocate("vpn RED"))
    clock[0] = HOLD_BACK
    assert labels.allocate("vpn BLUE") == 16


def test_a_killed_router_without_its_file_keeps_the_vpns_apart(network, routers):
    red, blue = VRF.format("RED", 1), VRF.format("BLUE", 2)
    pe = routers(network.namespace("pe"), "pe", red + blue)
    path = pe.socket.with_suffix(".state")

    def given():
        pe.wait_ready()
        labels = state.read(path).labels
        found = {label: each for label, each in labels.items() if each.startswith("vpn")}
        return len(found) == 2 and found

    seen = wait_until(given, "the labels")
    assert max(seen) < 100
    for text, lose in (blue + red, path.unlink), (red + blue, lambda: path.write_text("{")):
        pe.stop(kill=True)
        lose()
        pe.config.write_text(text)
        pe.start()
        for label, meaning in wait_until(given, "the labels").items():
            assert label > 100
            assert seen.setdefault(label, meaning) == meaning
