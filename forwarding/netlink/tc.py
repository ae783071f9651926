"""Traffic-control filters: how a device's packets are taken before the IP stack sees them.

pyroute2 encodes the requests. Each link's filters are read back often, so they are read here.
"""

import socket
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyroute2.netlink import nla, nlmsg
from pyroute2.netlink.rtnl.tcmsg import cls_u32, tcmsg

from forwarding.netlink.channel import Netlink
from forwarding.netlink.wire import (
    CREATE,
    EXCLUSIVE,
    PROTOCOL,
    REPLACE,
    Request,
    attributes,
    encode,
    read_text,
    read_u32,
)
from forwarding.sockets import Instruction

GROUP = 4
INGRESS, EGRESS = 0xFFFFFFF2, 0xFFFFFFF3
FIRST_PRIORITY = PROTOCOL

_NEW_QDISC, _DELETE_QDISC, _GET_QDISC = 36, 37, 38
_NEW_FILTER, _DELETE_FILTER, _GET_FILTER = 44, 45, 46
_MESSAGE = struct.Struct("=4xiIII")  # struct tcmsg: device, handle, parent, information
_HOOKS_HANDLE, _HOOKS = 0xFFFF0000, 0xFFFFFFF1
_KIND, _OPTIONS, _CHAIN = 1, 2, 11
_EVERY_PROTOCOL = socket.htons(0x0003)

# Ours have this class if they are u32, and this handle if they are BPF.
_OUR_CLASS, _OUR_HANDLE = PROTOCOL << 16 | PROTOCOL, PROTOCOL
_FIRST_RELEASE_PROGRAMS = ("from_customer", "from_core", "from_kernel", "assist_kernel")

_U32_CLASS, _U32_SELECTOR, _U32_ACTIONS = 1, 5, 7
_MIRRED = struct.Struct("=8xi8xiI")  # struct tc_mirred: verdict, mode, device
_MIRRED_PARAMETERS, _STOLEN, _EGRESS_REDIRECT = 2, 4, 1
_BPF_CODE, _BPF_NAME, _BPF_ID, _DIRECT_ACTION = 5, 7, 11, 1
_INSTRUCTION = struct.Struct("HBBI")


class Redirect(NamedTuple):
    """Send every frame out of that device. If it has gone, they are discarded."""

    target: int


class Classic(NamedTuple):
    """Classic BPF that returns a verdict, for which the kernel needs no action and no bpf()."""

    code: tuple[Instruction, ...]


class Program(NamedTuple):
    name: str
    number: int  # the kernel's, for as long as it is loaded


Filter = Redirect | Classic | Program


class Held(NamedTuple):
    """A filter as the kernel reports it."""

    priority: int
    handle: int
    kind: str
    ours: Filter | None


class _BpfOptions(nla):  # type: ignore[misc]
    """pyroute2's own gives the two attributes of classic BPF the wrong types."""

    nla_map = (
        (4, "TCA_BPF_OPS_LEN", "uint16"),
        (_BPF_CODE, "TCA_BPF_OPS", "cdata"),
        (6, "TCA_BPF_FD", "uint32"),
        (_BPF_NAME, "TCA_BPF_NAME", "asciiz"),
        (8, "TCA_BPF_FLAGS", "uint32"),
    )


class _BpfMessage(nlmsg):  # type: ignore[misc]
    fields = tcmsg.fields
    nla_map = ((_KIND, "TCA_KIND", "asciiz"), (_OPTIONS, "TCA_OPTIONS", "options"))
    options = _BpfOptions


def add_hooks(ifindex: int) -> Request:
    return _NEW_QDISC, CREATE | EXCLUSIVE, _hooks(ifindex)


def delete_hooks(ifindex: int) -> Request:
    return _DELETE_QDISC, 0, _hooks(ifindex)


def hooked_devices(netlink: Netlink) -> dict[int, bool]:
    """Each with whether it has an egress hook, which the older `ingress` qdisc lacks."""
    found = {}
    for body in netlink.dump(_GET_QDISC, encode(tcmsg, {})):
        ifindex, _, parent, _ = _MESSAGE.unpack_from(body)
        if parent == _HOOKS:
            found[ifindex] = read_text(attributes(body, _MESSAGE.size)[_KIND]) == "clsact"
    return found


def device_of(kind: int, body: bytes) -> int | None:
    """That a notification is about. None for one about an action, which any filter may have."""
    return int(_MESSAGE.unpack_from(body)[0]) if kind <= _GET_FILTER else None


def add_filter(ifindex: int, hook: int, priority: int, new: Filter, descriptor: int) -> Request:
    """`descriptor` is a program's. BPF takes the place of ours at that priority, if any."""
    if isinstance(new, Redirect):
        mirred = {"kind": "mirred", "direction": "egress", "action": "redirect"}
        action = {"target": _OUR_CLASS, "action": mirred | {"ifindex": new.target}}
        fields = _filter(ifindex, hook, priority, "u32", 0, cls_u32.get_parameters(action))
        return _NEW_FILTER, CREATE, encode(tcmsg, fields)
    named: list[tuple[str, Any]] = [("TCA_BPF_FLAGS", _DIRECT_ACTION)]
    if isinstance(new, Program):
        named += [("TCA_BPF_FD", descriptor), ("TCA_BPF_NAME", new.name)]
    else:
        code = b"".join(_INSTRUCTION.pack(*step) for step in new.code)
        named += [("TCA_BPF_OPS_LEN", len(new.code)), ("TCA_BPF_OPS", code)]
    fields = _filter(ifindex, hook, priority, "bpf", _OUR_HANDLE, {"attrs": named})
    return _NEW_FILTER, CREATE | REPLACE, encode(_BpfMessage, fields)


def delete_filter(ifindex: int, hook: int, old: Held) -> Request:
    fields = _filter(ifindex, hook, old.priority, old.kind, old.handle)
    return _DELETE_FILTER, 0, encode(tcmsg, fields)


def read_filters(netlink: Netlink, ifindex: int, hook: int) -> Iterator[Held]:
    """Those of the first chain, where every packet begins."""
    for body in netlink.dump(_GET_FILTER, _MESSAGE.pack(ifindex, 0, hook, 0)):
        _, handle, _, information = _MESSAGE.unpack_from(body)
        found = attributes(body, _MESSAGE.size)
        kind, options = read_text(found[_KIND]), attributes(found.get(_OPTIONS, b""))
        # The rest are headings: one for each priority, and one for each of u32's tables.
        real = _U32_SELECTOR in options if kind == "u32" else handle
        if real and not read_u32(found.get(_CHAIN)):
            priority = information >> 16
            ours = _redirect(priority, options) if kind == "u32" else None
            yield Held(priority, handle, kind, _bpf(handle, options) if kind == "bpf" else ours)


def replaces(old: Held, priority: int, new: Filter) -> bool:
    """Whether adding the new one at that priority has done away with the old."""
    same_place = (old.priority, old.kind, old.handle) == (priority, "bpf", _OUR_HANDLE)
    return same_place and not isinstance(new, Redirect)


def _redirect(priority: int, options: dict[int, bytes]) -> Redirect | None:
    action = attributes(attributes(options.get(_U32_ACTIONS, b"")).get(1, b""))
    mirred = attributes(action.get(_OPTIONS, b"")).get(_MIRRED_PARAMETERS, b"")
    redirects = read_text(action.get(_KIND, b"")) == "mirred"
    verdict, mode, target = _MIRRED.unpack_from(mirred) if redirects else (0, 0, 0)
    keys = options[_U32_SELECTOR][2]
    sound = (verdict, mode, keys) == (_STOLEN, _EGRESS_REDIRECT, 0)
    # The first release's had no class. By the time we look, their target has gone.
    unmarked = sound and not target and priority - FIRST_PRIORITY in (1, 2)
    if read_u32(options.get(_U32_CLASS)) == _OUR_CLASS or unmarked:
        return Redirect(target if sound else 0)
    return None


def _bpf(handle: int, options: dict[int, bytes]) -> Filter | None:
    name = read_text(options.get(_BPF_NAME, b""))
    if handle != _OUR_HANDLE and name not in _FIRST_RELEASE_PROGRAMS:
        return None
    if _BPF_CODE in options:
        return Classic(tuple(_INSTRUCTION.iter_unpack(options[_BPF_CODE])))
    return Program(name, read_u32(options.get(_BPF_ID)))


def _hooks(ifindex: int) -> bytes:
    fields = {"index": ifindex, "handle": _HOOKS_HANDLE, "parent": _HOOKS}
    return encode(tcmsg, {**fields, "attrs": [("TCA_KIND", "clsact")]})


def _filter(
    ifindex: int, hook: int, priority: int, kind: str, handle: int, options: object = None
) -> dict[str, Any]:
    named = [("TCA_KIND", kind), *([("TCA_OPTIONS", options)] if options else [])]
    information = priority << 16 | _EVERY_PROTOCOL
    return {"index": ifindex, "handle": handle, "parent": hook, "info": information, "attrs": named}
