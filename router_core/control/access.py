"""Who may use the control socket, and for what."""

import ctypes
import enum
import errno
import grp
import os
import socket
import struct
from pathlib import Path

_CREDENTIALS = struct.Struct("iII")
_SO_PEERGROUPS = 59
_MOST_GROUPS = 65536
_libc = ctypes.CDLL(None, use_errno=True)

# An access control list as Linux stores it: a version, then each entry's tag, permissions and ID.
_ACL_VERSION, _ACL_ENTRY = struct.pack("<I", 2), struct.Struct("<HHI")
_OWNER, _OWNING_GROUP, _NAMED_GROUP, _MASK, _OTHERS = 0x01, 0x04, 0x08, 0x10, 0x20
_READ_WRITE, _NO_ID = 6, 0xFFFFFFFF


class Level(enum.Enum):
    NONE = enum.auto()
    READ = enum.auto()
    FULL = enum.auto()


class Access:
    """Each group is a name or a number. Raises OSError."""

    def __init__(self, group: str | None = None, read_group: str | None = None) -> None:
        self._owner = os.geteuid()
        self._group = None if group is None else _group_id(group)
        self._read_group = None if read_group is None else _group_id(read_group)

    def open_up(self, path: Path) -> None:
        """Let the groups connect to a socket that only its owner could."""
        if self._group is not None:
            os.chown(path, -1, self._group)
            path.chmod(0o660)
        if self._read_group is None:
            return
        entries = (
            (_OWNER, _READ_WRITE, _NO_ID),
            (_OWNING_GROUP, 0 if self._group is None else _READ_WRITE, _NO_ID),
            (_NAMED_GROUP, _READ_WRITE, self._read_group),
            (_MASK, _READ_WRITE, _NO_ID),
            (_OTHERS, 0, _NO_ID),
        )
        acl = _ACL_VERSION + b"".join(_ACL_ENTRY.pack(*each) for each in entries)
        try:
            os.setxattr(path, "system.posix_acl_access", acl)
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:
                raise
            path.chmod(0o666)  # `level` still turns strangers away

    def level(self, client: socket.socket) -> Level:
        if self._read_group is None:
            return Level.FULL  # the file's mode has decided
        found = client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        _, uid, gid = _CREDENTIALS.unpack(found)
        if uid in (0, self._owner):
            return Level.FULL
        groups = {gid, *_other_groups(client)}
        if self._group in groups:
            return Level.FULL
        return Level.READ if self._read_group in groups else Level.NONE


def _other_groups(client: socket.socket) -> list[int]:
    """As they were when it connected. Python's own `getsockopt` has room for only 256."""
    groups = (ctypes.c_uint32 * _MOST_GROUPS)()
    size = ctypes.c_uint32(ctypes.sizeof(groups))
    option = socket.SOL_SOCKET, _SO_PEERGROUPS
    if _libc.getsockopt(client.fileno(), *option, groups, ctypes.byref(size)):
        return []
    return groups[: size.value // 4]


def _group_id(group: str) -> int:
    try:
        number = int(group) if group.isdecimal() else grp.getgrnam(group).gr_gid
    except KeyError:
        number = _NO_ID
    if number >= _NO_ID:
        raise OSError(errno.EINVAL, f"there is no group {group}")
    return number
