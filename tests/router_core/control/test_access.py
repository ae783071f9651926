"""`--group` and `--read-group`, as users of each kind meet them."""

import contextlib
import errno
import os
import socket

import pytest

from router_core.control import wire
from router_core.control.client import Answer, ControlError
from router_core.control.server import MAX_CLIENTS, ControlServer
from tests.support.control import COMMANDS

OPERATORS, READERS, OTHERS = 4001, 4002, 4003


@contextlib.contextmanager
def user(gid, *groups):
    before = os.getgroups()
    os.setgroups(groups)
    os.setegid(gid)
    os.seteuid(4000)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(before)


def test_each_group_has_its_rights(network, routers):
    options = ["--group", str(OPERATORS), "--read-group", str(READERS)]
    router = routers(network.namespace("r"), "ce", "hostname r", options=options).wait_ready()
    router.socket.parent.chmod(0o755)

    def ask(line, *groups, request=wire.TEXT):
        with user(*groups):
            return "".join(Answer(router.socket, request, line, 30))

    for groups in (OPERATORS,), (READERS, OPERATORS):
        assert ask("reload", *groups) == "Nothing to change\n"
    for groups in (READERS,), (OTHERS, *range(5000, 5300), READERS):
        assert "hostname r" in ask("sh run", *groups)
        assert ask("", *groups, request=wire.COMPLETE).split("\t")[::2] == ["show"]
        for line in "rel", "reload --dry-run", "ping 127.0.0.1", "clear ip bgp *":
            with pytest.raises(ControlError, match="permission denied") as refusal:
                ask(line, *groups)
            assert refusal.value.status == wire.FAILURE
    with pytest.raises(PermissionError):
        ask("show sessions", OTHERS)

    with contextlib.ExitStack() as idle:
        with user(READERS):
            for _ in range(2 * MAX_CLIENTS):
                idle.enter_context(socket.socket(socket.AF_UNIX)).connect(str(router.socket))
        assert ask("reload", OPERATORS) == "Nothing to change\n"


def test_without_access_lists_strangers_are_still_turned_away(control, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.EOPNOTSUPP, "no")

    monkeypatch.setattr(os, "setxattr", unsupported)
    path = control.path.with_name("open.sock")
    path.parent.chmod(0o755)
    control.servers.append(ControlServer(control.router, COMMANDS, path, None, str(READERS)))
    control.call(control.servers[-1].start())

    def answer(gid):
        with socket.socket(socket.AF_UNIX) as sock, contextlib.suppress(ConnectionError):
            sock.settimeout(30)
            with user(gid):
                sock.connect(str(path))
            sock.sendall(b"text show rows 1\n")
            return sock.makefile("rb").read()
        return b""

    assert b"row 0" in answer(READERS)
    assert answer(OTHERS) == b""
