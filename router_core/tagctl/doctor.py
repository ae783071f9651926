"""`tagctl doctor`: what this host can do, found by trying, and how to get the rest."""

import contextlib
import json
import os
import shutil
import socket
import sys
import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click

from forwarding.host.sysctl import ROUTER, Sysctls
from forwarding.namespace import Namespace
from forwarding.plane import PlaneError
from forwarding.select import PLANES, check_privileges, create_plane
from router_core.service.notify import systemd_runs
from router_core.service.units import UNITS
from router_core.tcp import sign

_PEER = 0xC0000201  # any will do: nothing is sent


class Finding(NamedTuple):
    name: str
    purpose: str
    ok: bool
    advice: str | None  # what is missing, and how to get it


class _Lack(Exception):
    pass


def _plane(name: str) -> None:
    try:
        check_privileges()
    except PlaneError:
        raise _Lack("cannot be tried without the privileges above") from None
    create_plane(name)
    with contextlib.closing(Namespace()) as scratch, scratch.entered():
        Sysctls().set_all(ROUTER)


def _tcp_md5() -> None:
    try:
        with socket.socket() as sock:
            sign(sock, _PEER, "trial")
    except OSError as error:
        raise _Lack(f"{error.strerror}. Use a kernel built with CONFIG_TCP_MD5SIG") from None


def _systemd() -> None:
    if not systemd_runs():
        raise _Lack("systemd does not run this host. Start routers by hand, or with netns-lab")
    if not Path("/", UNITS, "pe-router.service").exists():
        raise _Lack("the units are not installed: sudo tagctl install-units")


def _has(program: str) -> bool:
    return bool(shutil.which(program, path=os.pathsep.join([*os.get_exec_path(), *_SYSTEM])))


def _programs(**packages: str) -> None:
    if missing := {name: package for name, package in packages.items() if not _has(name)}:
        wanted = " ".join(dict.fromkeys(missing.values()))
        raise _Lack(f"there is no {' or '.join(missing)}: apt-get install {wanted}")


def _guest() -> None:
    if not _has("linux.uml") and not (_has("qemu-system-x86_64") and _has("busybox")):
        raise _Lack("apt-get install kmod, and user-mode-linux or qemu-system-x86 busybox-static")
    _programs(depmod="kmod")


_SYSTEM = "/usr/sbin", "/sbin", "/usr/lib/frr"
_PLANES = {
    "kernel": "forwarding by Linux's MPLS and VRFs",
    "ebpf": "forwarding by a tc program",
    "userspace": "forwarding in Python",
}
_CHECKS: tuple[tuple[str, str, Callable[[], None]], ...] = (
    ("privileges", "running a router or a lab", check_privileges),
    *((name, _PLANES[name], partial(_plane, name)) for name in PLANES),
    ("tcp-md5", "passwords on BGP, LDP and TDP sessions", _tcp_md5),
    ("systemd", "routers as services", _systemd),
    ("labs", "netns-lab", partial(_programs, ip="iproute2")),
    ("frr", "FRR nodes in labs", partial(_programs, zebra="frr", vtysh="frr")),
    ("nftables", "firewalls in labs", partial(_programs, nft="nftables")),
    ("guest", "netns-lab vm, a guest kernel with MPLS", _guest),
)


def _examine() -> Iterator[Finding]:
    for name, purpose, check in _CHECKS:
        try:
            check()
        except (_Lack, PlaneError, OSError) as error:
            yield Finding(name, purpose, False, str(error))
        else:
            yield Finding(name, purpose, True, None)


def _lines(findings: list[Finding], plane: str | None) -> Iterator[str]:
    for each in findings:
        yield f"{'yes' if each.ok else 'no':5}{each.name:12}{each.purpose}"
        for line in textwrap.wrap(each.advice or "", 80, break_on_hyphens=False):
            yield f"{'':19}{line}"
    yield f"\nRouters will forward on {plane}." if plane else "\nNo router can run here as it is."


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def doctor(as_json: bool) -> None:
    """Say what this host can do, and how to get the rest. Exits 1 if no data plane works."""
    findings = list(_examine())
    plane = next((each.name for each in findings if each.ok and each.name in PLANES), None)
    data = {"dataplane": plane, "checks": [each._asdict() for each in findings]}
    click.echo(json.dumps(data, indent=2) if as_json else "\n".join(_lines(findings, plane)))
    sys.exit(0 if plane else 1)
