import json
import os
import pty
import select
import subprocess
import sys

import pytest

from router_core.control.client import ControlError
from router_core.tagctl.nodes import find_socket
from tests.support.waiting import wait_until

TAGCTL = [sys.executable, "-m", "router_core.tagctl"]


def tagctl(control, *words, **options):
    command = [*TAGCTL, "--socket", control.path, *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


@pytest.mark.parametrize(
    ("words", "status", "output", "error"),
    [
        ("sh rows 2", 0, "row 0\nrow 1\n", ""),
        ("fail", 1, "no\n", ""),
        ("show rows vrf X", 1, "", "tagctl: there is no VRF X"),
        ("shw rows", 2, "", "nearest command: show rows"),
        ("--jsn fail", 2, "", "--json"),
        ("-r r1 fail", 2, "", "name one router"),
        ("show rows vrf ?", 0, "  RED  Count\n", ""),
        ("show rows 12 | i _1_|11", 0, "row 1\nrow 11\n", ""),
        ("show rows 3 | exclude 1", 0, "row 0\nrow 2\n", ""),
        ("show rows 3 | begin 1", 0, "row 1\nrow 2\n", ""),
        ("show run | section vrf", 0, "ip vrf RED\n rd 1:1\n", ""),
        ("show run | include (", 2, "", "bad regular expression"),
        ("show run int lo0", 0, "interface Loopback0\n description \\x9b2J café\n", ""),
    ],
)
def test_a_command(control, words, status, output, error):
    result = tagctl(control, *words.split())
    assert (result.returncode, result.stdout) == (status, output)
    assert error in result.stderr if error else not result.stderr


def test_json_holds_no_control_characters(control):
    output = tagctl(control, "show", "run", "--json").stdout
    assert output.replace("\n", "").isprintable()
    assert " description \x9b2J café" in json.loads(output)["lines"]


def test_a_router_that_is_not_there(control):
    control.call(control.servers[0].stop())
    result = tagctl(control, "fail")
    assert result.returncode == 1
    assert result.stderr == f"tagctl: {control.path}: no router is running there\n"


def test_a_closed_pipe_is_no_error(control):
    command = [*TAGCTL, "--socket", control.path, "show", "rows"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"row 0\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait(60)) == (b"", 0)


def test_the_usual_call_imports_nothing_slow(control):
    report = tagctl(control, "fail", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    imported = {line.split("|")[-1].strip() for line in report.splitlines()}
    assert "router_core.control.client" in imported
    assert not imported & {"click", "asyncio", "json", "dataclasses", "router_core.config"}


def test_commands_from_a_pipe(control):
    result = tagctl(control, input="! a note\nfail\nshow rows 1\nexit\nfail\n")
    assert (result.returncode, result.stdout) == (1, "no\nrow 0\n")


def test_the_shell(control, tmp_path):
    ours, theirs = pty.openpty()
    screen = bytearray()

    def type_and_see(keys, wanted):
        def seen():
            while select.select([ours], [], [], 0)[0]:
                screen.extend(os.read(ours, 4096))
            return wanted in screen and screen.endswith(b"r1#" + wanted.partition(b"r1#")[2])

        screen.clear()
        os.write(ours, keys)
        wait_until(seen, f"{wanted} after {keys}")

    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    environment = os.environ | {"HOME": str(tmp_path), "TERM": "dumb"}
    process = subprocess.Popen([*TAGCTL, "--socket", control.path], env=environment, **streams)
    try:
        type_and_see(b"", b"r1#")
        type_and_see(b"sho\tro\tvrf ?", b"RED  Count\r\nr1#show rows vrf ")
        type_and_see(b"\t2 | inc\t1\n", b"\nrow 1\r\n")
        type_and_see(b"\x10\n", b"\nrow 1\r\n")
        os.write(ours, b"exit\n")
        assert process.wait(60) == 0
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)
    assert "show rows vrf RED 2 | include 1" in (tmp_path / ".tagctl_history").read_text()


def test_finding_a_node(tmp_path, monkeypatch):
    monkeypatch.delenv("TAGSWITCH_LAB", raising=False)
    for name in ("edge", "labs/a/pe1", "labs/b/pe1", "labs/b/p1"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}.sock").touch()
    for node, path in (("edge", "edge"), ("p1", "labs/b/p1"), ("a/pe1", "labs/a/pe1")):
        assert find_socket(node, str(tmp_path)) == f"{tmp_path}/{path}.sock"
    for node, message in (("pe1", "-r a/pe1 or -r b/pe1"), ("../x", "there are edge, a/pe1")):
        with pytest.raises(ControlError, match=message):
            find_socket(node, str(tmp_path))
    monkeypatch.setenv("TAGSWITCH_LAB", "b")
    assert find_socket("pe1", str(tmp_path)) == f"{tmp_path}/labs/b/pe1.sock"
