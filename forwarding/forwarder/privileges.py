"""The forwarder parses customers' packets, so it gives up all that it can before the first."""

import contextlib
import ctypes
import os
import resource
import signal
import sys

UID = 65530
"""And its group. Not `nobody`, whose other processes could then stop it; no system allots this."""

_KILL, _SETGID, _SETUID, _SETPCAP, _NET_RAW = (1 << bit for bit in (5, 6, 7, 8, 13))
_SET_PDEATHSIG, _SET_DUMPABLE, _SET_KEEPCAPS, _CAPBSET_DROP, _SET_NO_NEW_PRIVS = 1, 4, 8, 24, 38
_CAPABILITY_VERSION = 0x20080522
_libc = ctypes.CDLL(None, use_errno=True)
_Header = ctypes.c_uint32 * 2
_Sets = ctypes.c_uint32 * 6  # effective, permitted and inheritable; the low halves first


def drop() -> None:
    """Keep CAP_NET_RAW, for each new link's sockets. The user stays only if it cannot change."""
    sets = _Sets()
    _check(_libc.capget(_Header(_CAPABILITY_VERSION, 0), sets))
    held = sets[0]
    os.chdir("/")
    if held & _SETPCAP:
        for capability in range(64):
            with contextlib.suppress(OSError):  # this kernel has fewer
                _prctl(_CAPBSET_DROP, capability)
    # The daemon holds what we do, and without CAP_KILL it could not end another user's process.
    if not (_KILL | _SETGID | _SETUID) & ~held:
        _change_user()
    _check(_libc.capset(_Header(_CAPABILITY_VERSION, 0), _Sets(_NET_RAW, _NET_RAW)))
    _prctl(_SET_NO_NEW_PRIVS, 1)
    _prctl(_SET_DUMPABLE, 0)
    _prctl(_SET_PDEATHSIG, signal.SIGKILL)  # a hung one would never see its socket close
    resource.setrlimit(resource.RLIMIT_NPROC, (0, 0))  # nor may a child of ours outlive us
    # The new user may be unable to read Python's folders. So a late import fails on every host.
    sys.meta_path.clear()


def _change_user() -> None:
    _prctl(_SET_KEEPCAPS, 1)
    with contextlib.suppress(OSError):  # a user namespace may forbid it
        os.setgroups([])
    with contextlib.suppress(OSError):  # or have no such user, which the daemon reports
        os.setresgid(UID, UID, UID)
        os.setresuid(UID, UID, UID)
    _prctl(_SET_KEEPCAPS, 0)


def _prctl(option: int, value: int) -> None:
    _check(_libc.prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0))))


def _check(result: int) -> None:
    if result:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
