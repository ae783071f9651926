"""The forwarder has few privileges, is not believed, and is replaced when it hangs."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from forwarding.forwarder import replies
from forwarding.forwarder.messages import LARGEST_MESSAGE
from forwarding.userspace import process, watchdog
from forwarding.userspace.watchdog import Sample, Watchdog
from tests.support.waiting import wait_until

NET_RAW = 1 << 13
CONFIG = "ip vrf V\n rd 1:1\ninterface eth0\n ip address 10.0.0.1 255.255.255.0\n mpls ip\n"
OLD_UNIT = "setpriv", "--bounding-set", "-all,+net_admin,+net_raw,+net_bind_service,+sys_admin"
NO_KILL = "setpriv", "--bounding-set", "-kill"
ONE_UID = "unshare", "--map-root-user", "--net"


def confined(daemon, but=None):
    """The forwarder's status, once it has dropped its privileges."""

    def found():
        pids = subprocess.run(["pgrep", "-P", str(daemon.pid)], capture_output=True, text=True)
        for pid in set(pids.stdout.split()) - {but}:
            text = subprocess.run(["cat", f"/proc/{pid}/status"], capture_output=True, text=True)
            rows = (line.partition(":") for line in text.stdout.splitlines())
            status = {name: value.strip() for name, _, value in rows}
            if status.get("NoNewPrivs") == "1" and int(status["CapPrm"], 16) == NET_RAW:
                return status
        return None

    return wait_until(found, "a forwarder without privileges", timeout=60)


def test_it_is_not_root_and_is_replaced_when_stopped(network, routers):
    host = network.namespace("pe")
    network.link(host, "eth0", network.namespace("peer"), "eth0")
    pe = routers(host, "pe", CONFIG, "userspace").wait_ready()
    first = confined(pe.process)
    assert set(f"{first['Uid']} {first['Gid']} {first['Groups']}".split()) == {"65530"}
    assert [int(first[each], 16) for each in ("CapBnd", "CapAmb", "CapInh")] == [0, 0, 0]
    assert Path(f"/proc/{first['Pid']}/mem").stat().st_uid == 0  # as when it is not dumpable

    os.kill(int(first["Pid"]), signal.SIGSTOP)
    assert pe.query("show dataplane")["dataplane"] == "userspace"
    assert "the forwarder has been stopped" in pe.log
    second = confined(pe.process, but=first["Pid"])
    assert pe.tagctl("show dataplane audit").returncode == 0
    assert "keeps uid" not in pe.log

    os.kill(int(second["Pid"]), signal.SIGSTOP)
    pe.stop(kill=True)
    wait_until(lambda: not os.path.exists(f"/proc/{second['Pid']}/fd/0"), "the orphan's end")


@pytest.mark.parametrize("launcher", [OLD_UNIT, NO_KILL, ONE_UID], ids=["unit", "kill", "one-uid"])
def test_where_the_user_cannot_change_the_capabilities_still_go(network, tmp_path, launcher):
    script = """if True:
        import asyncio
        from forwarding.userspace.process import ForwarderProcess
        async def main():
            forwarder = ForwarderProcess(print, print)
            await forwarder.ask("nothing")
            await asyncio.to_thread(input)
            print(forwarder.close())
        asyncio.run(main())
    """
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    daemon = network.namespace("pe").start(*launcher, sys.executable, "-c", script, **pipes)
    assert confined(daemon)["Uid"].split()[0] == "0"
    output, log = daemon.communicate(b"\n", timeout=60)
    assert int(output) in (0, -signal.SIGKILL)
    assert b"the forwarder keeps uid 0" in log


def converse(monkeypatch, script, question="labels"):
    """With a stand-in for the forwarder: the answer, who was resolved, and whether it died."""
    start = "import os, socket, time; s = socket.socket(fileno=0); s.send(b'[\"ready\",1]')"
    command = sys.executable, "-c", f"{start}; s.recv(99)\n{script}\ntime.sleep(60)"
    monkeypatch.setattr(process, "_COMMAND", command)

    async def run():
        resolved, deaths = [], []
        forwarder = process.ForwarderProcess(
            lambda *key: resolved.append(key), lambda: deaths.append(True)
        )
        try:
            return await asyncio.wait_for(forwarder.ask(question), 50), resolved, bool(deaths)
        finally:
            forwarder.close()

    return asyncio.run(run())


def test_sense_is_passed_on(monkeypatch):
    said = b'["resolve",2,9]', b'["rows",[[16,-1]]]', b'["rows",[]]'
    script = f"for each in {said}: s.send(each)"
    assert converse(monkeypatch, script) == ([(16, -1)], [(2, 9)], False)


@pytest.mark.parametrize(
    "script",
    [
        r"s.send(b'\xff(')",
        "s.send(b'[' * 60000)",
        """s.send(b'["resolve",4294967296,1]')""",
        """s.send(b'["resolve",2,-1]')""",
        """s.send(b'[["rows"]]')""",
        """s.send(b'["ready",1]')""",
        """s.send(b'["rows",[[16,1]]]'); s.send(b'["rows",[[16]]]')""",
        """socket.send_fds(s, [b'["enlarge"]'], os.pipe())""",
        """socket.send_fds(s, [b'["enlarge"]'], [0])""",
        """for _ in range(999): s.send(b'["rows",[[16,1]]]')""",
    ],
)
def test_nonsense_ends_the_forwarder_and_nothing_else(monkeypatch, caplog, script):
    monkeypatch.setattr(process, "_LARGEST_ANSWER", 1000)
    assert converse(monkeypatch, script) == ([], [], True)
    assert "the forwarder sent" in caplog.text


@pytest.mark.parametrize(
    "script",
    ["", "while True: pass", """while True: s.send(b'["alive",0]'); time.sleep(0.01)"""],
    ids=["asleep", "spinning", "deaf"],
)
def test_one_that_does_not_answer_is_ended(monkeypatch, caplog, script):
    monkeypatch.setattr(watchdog, "CHECK_INTERVAL", 0.05)
    monkeypatch.setattr(watchdog, "_SPINNING", 0.2)
    assert converse(monkeypatch, script) == ([], [], True)
    assert "does not answer" in caplog.text


@pytest.mark.parametrize(
    ("start", "samples"),
    [
        (None, [Sample("R", second) for second in range(120)]),
        (None, [Sample("S", 0.1)] * 50),
        (0.5, [Sample("R", 0.6)] * 1000),
        (0.5, [Sample("D", 0.6)] * 50),
        (20, [Sample("R", 20 + second) for second in range(50)]),
    ],
    ids=["slow start", "slow disk", "no processor", "swapped out", "slow machine"],
)
def test_a_slow_one_is_left_alone(start, samples):
    dog = Watchdog()
    if start:
        dog.started(Sample("R", start))
    assert not any(map(dog.check, samples))


def test_a_long_answer_fits_its_messages():
    rows = [(n, [(2, 0xC0000200 + leg, (16, 17)) for leg in range(8)]) for n in range(2500)]
    messages = list(replies.encode_answer(rows))
    assert max(map(len, messages)) <= LARGEST_MESSAGE
    assert [row for each in messages for row in replies.decode(each, "next hops")[1]] == rows


def test_the_daemon_gives_a_link_s_socket_its_buffer(network):
    with network.namespace("pe").socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sock:
        process._enlarge(sock.fileno())
        assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) == 4 << 20
