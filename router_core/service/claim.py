"""Keeps a second daemon out of a network namespace, where it would sweep the first one's work.

The claim is a raw socket, bound to an address that marks it. That belongs to the namespace whatever
the mounts, goes with its process, and cannot be made without privileges. Earlier releases know only
an abstract name, so we hold that too; but any user can bind one, and then it counts for nothing.
"""

import contextlib
import errno
import logging
import os
import random
import socket
import struct
import sys
import time
from collections.abc import Iterator
from pathlib import Path

log = logging.getLogger("router")

_NAME = b"\0tagswitch/router"
_MARK = "239.116.97.103"  # a group can be bound on any host; nothing is joined, sent or received
_CREDENTIALS = struct.Struct("iII")
_TRIES = 4


@contextlib.contextmanager
def claim_namespace() -> Iterator[None]:
    """Raises OSError, whose `strerror` is a message."""
    with socket.socket(socket.AF_UNIX) as name:
        named = _take_name(name)
        with _take_mark():
            if not named:
                log.warning("a process that is no router holds the socket @%s", _NAME[1:].decode())
            yield


def _take_name(name: socket.socket) -> bool:
    try:
        name.bind(_NAME)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
    else:
        name.listen()  # only so that a latecomer can ask the kernel whose it is
        return True
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(_NAME):
            return False
        found = probe.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    pid, uid, _ = _CREDENTIALS.unpack(found)
    if uid in (0, os.geteuid()):
        raise _refusal(pid)
    return False


def _take_mark() -> socket.socket:
    """Mark first and look then, so that of two at once at least one sees the other."""
    for _ in range(_TRIES):
        with contextlib.ExitStack() as unless_alone:
            mark = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
            unless_alone.enter_context(mark).bind((_MARK, 0))
            if not (others := _marks() - {os.fstat(mark.fileno()).st_ino}):
                unless_alone.pop_all()
                return mark
        time.sleep(random.uniform(0, 0.1))  # both may have stepped back
    raise _refusal(_holder(others))


def _marks() -> set[int]:
    """Their inodes."""
    address = int.from_bytes(socket.inet_aton(_MARK), sys.byteorder)
    rows = map(str.split, Path("/proc/thread-self/net/raw").read_text().splitlines())
    return {int(row[9]) for row in rows if row[1] == f"{address:08X}:{socket.IPPROTO_RAW:04X}"}


def _holder(inodes: set[int]) -> int:
    targets = {f"socket:[{inode}]" for inode in inodes}
    for pid in filter(str.isdecimal, os.listdir("/proc")):
        with contextlib.suppress(OSError):
            for descriptor in os.listdir(f"/proc/{pid}/fd"):
                with contextlib.suppress(FileNotFoundError):
                    if os.readlink(f"/proc/{pid}/fd/{descriptor}") in targets:
                        return int(pid)
    return 0


def _refusal(pid: int) -> OSError:
    holder = f" (process {pid})" if pid else ""  # 0: it is hidden, as in another PID namespace
    return OSError(
        errno.EADDRINUSE,
        f"another tagswitch router{holder} runs in this network namespace: "
        "stop it, or give this one a namespace of its own",
    )
