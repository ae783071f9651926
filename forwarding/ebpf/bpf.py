"""The bpf system call: maps and programs."""

import contextlib
import ctypes
import errno
import os
import platform
import struct
from collections.abc import Iterator, Sequence

_SYSCALLS = {
    "x86_64": 321, "i686": 357, "aarch64": 280, "armv7l": 386, "riscv64": 280,
    "loongarch64": 280, "ppc64le": 361,
}  # fmt: skip
_CREATE_MAP, _LOOKUP, _UPDATE, _DELETE, _LOAD_PROGRAM = 0, 1, 2, 3, 5
_OPEN_PROGRAM, _OPEN_MAP, _DESCRIBE = 13, 14, 15
_LOOKUP_BATCH, _UPDATE_BATCH, _CREATE_LINK = 24, 26, 28
_CLASSIFIER = 3
_TCX_INGRESS, _BEFORE_ALL = 46, 1 << 3
_INSTRUCTION = struct.Struct("=BBhi")  # operation, registers, offset, constant
_SET, _CALL, _EXIT = 0xB7, 0x85, 0x95
_REDIRECT = 23
_PROGRAM_INFO = struct.Struct("=4xI44xIQ")  # its id, how many maps it has, where their ids go
_MAP_INFO = struct.Struct("=24x16s")  # its name
_MOST_MAPS = 64
_ELEMENT = struct.Struct("=I4xQQQ")  # map, key, value, flags
_BATCH = struct.Struct("=QQQQIIQQ")  # from, next, keys, values, count, map, two of flags
_ROWS = 2048

_libc = ctypes.CDLL(None, use_errno=True)
_Buffer = ctypes.Array[ctypes.c_char]


def _buffer(content: bytes | int) -> _Buffer:
    return ctypes.create_string_buffer(content)


def _call(command: int, attributes: _Buffer) -> int:
    if (number := _SYSCALLS.get(platform.machine())) is None:
        raise OSError(errno.ENOSYS, f"no BPF program was built for {platform.machine()}")
    result: int = _libc.syscall(number, command, attributes, len(attributes))
    if result < 0:
        code = ctypes.get_errno()
        if code == errno.EAGAIN and command == _LOAD_PROGRAM:  # a signal stopped the verifier
            return _call(command, attributes)
        raise OSError(code, os.strerror(code))
    return result


class Map:
    def __init__(
        self, name: str, kind: int, key_size: int, value_size: int, entries: int, flags: int
    ) -> None:
        self._key_size, self._value_size = key_size, value_size
        shape = struct.pack("=5I8x15sx", kind, key_size, value_size, entries, flags, name.encode())
        self.descriptor = _call(_CREATE_MAP, _buffer(shape))

    def close(self) -> None:
        os.close(self.descriptor)

    def get(self, key: bytes) -> bytes | None:
        value = _buffer(self._value_size)
        try:
            self._element(_LOOKUP, key, ctypes.addressof(value))
        except FileNotFoundError:
            return None
        return value.raw

    def put(self, key: bytes, value: bytes) -> None:
        held = _buffer(value.ljust(self._value_size, b"\0"))
        self._element(_UPDATE, key, ctypes.addressof(held))

    def delete(self, key: bytes) -> None:
        try:
            self._element(_DELETE, key, 0)
        except FileNotFoundError:
            return

    def put_many(self, keys: Sequence[bytes], values: bytes) -> None:
        held = _buffer(b"".join(keys)), _buffer(values)
        request = _BATCH.pack(0, 0, *map(ctypes.addressof, held), len(keys), self.descriptor, 0, 0)
        _call(_UPDATE_BATCH, _buffer(request))

    def read(self) -> Iterator[tuple[bytes, bytes]]:
        """Every key and value of the map: some thousands of each at a time."""
        keys, values = _buffer(_ROWS * self._key_size), _buffer(_ROWS * self._value_size)
        cursor, start, more = _buffer(max(self._key_size, 8)), 0, True
        while more:
            places = map(ctypes.addressof, (cursor, keys, values))
            request = _buffer(_BATCH.pack(start, *places, _ROWS, self.descriptor, 0, 0))
            try:
                _call(_LOOKUP_BATCH, request)
            except FileNotFoundError:
                more = False
            count, start = _BATCH.unpack_from(request)[4], ctypes.addressof(cursor)
            yield keys.raw[: count * self._key_size], values.raw[: count * self._value_size]

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        """Each key with its value."""
        for keys, values in self.read():
            each_key = struct.iter_unpack(f"{self._key_size}s", keys)
            each_value = struct.iter_unpack(f"{self._value_size}s", values)
            for (key,), (value,) in zip(each_key, each_value, strict=True):
                yield key, value

    def _element(self, command: int, key: bytes, value: int) -> None:
        held = _buffer(key)
        _call(command, _buffer(_ELEMENT.pack(self.descriptor, ctypes.addressof(held), value, 0)))


def load_program(name: str, code: bytes) -> int:
    """Returns its descriptor. If the verifier refuses it, the error has its last words."""
    instructions, licence, log = _buffer(code), _buffer(1), _buffer(1 << 16)
    program = struct.pack(
        "=IIQQ",
        _CLASSIFIER,
        len(code) // _INSTRUCTION.size,
        ctypes.addressof(instructions),
        ctypes.addressof(licence),
    )
    rest = struct.Struct("=IIQ8x15sx")
    try:
        return _call(_LOAD_PROGRAM, _buffer(program + rest.pack(0, 0, 0, name.encode())))
    except OSError as refusal:
        # Logging slows the verifier, so only the second try has it.
        verbose = rest.pack(1, len(log), ctypes.addressof(log), name.encode())
        try:
            return _call(_LOAD_PROGRAM, _buffer(program + verbose))
        except OSError:
            words = "; ".join(log.value.decode(errors="replace").splitlines()[-3:])
            raise OSError(refusal.errno, f"{refusal.strerror} {words}".strip()) from None


def redirect_program(target_ifindex: int) -> int:
    """Loads a program that sends every frame out of that device. It needs no compiled object."""
    code = [(_SET, 1, 0, target_ifindex), (_SET, 2, 0, 0), (_CALL, 0, 0, _REDIRECT)]
    code.append((_EXIT, 0, 0, 0))
    return load_program("redirect", b"".join(_INSTRUCTION.pack(*each) for each in code))


def attach_first(program_fd: int, ifindex: int) -> int:
    """Runs a program on arriving frames, ahead of every tc filter, until the result is closed.

    Raises OSError before Linux 6.6, which brought tcx.
    """
    request = struct.pack("=4I", program_fd, ifindex, _TCX_INGRESS, _BEFORE_ALL)
    return _call(_CREATE_LINK, _buffer(request))


def program_id(program_fd: int) -> int:
    """The number by which the whole host knows it, as in `tc filter show`."""
    found: int = _PROGRAM_INFO.unpack(_describe(program_fd, bytes(_PROGRAM_INFO.size)))[0]
    return found


def forget_port(program_id: int, ifindex: int) -> None:
    """Stops a program that a killed daemon left running from forwarding from and to a link.

    A program that has gone, or that has no such port, is no error.
    """
    ids = _buffer(4 * _MOST_MAPS)
    with contextlib.suppress(FileNotFoundError), _opened(_OPEN_PROGRAM, program_id) as program:
        _describe(program, _PROGRAM_INFO.pack(0, _MOST_MAPS, ctypes.addressof(ids)))
        for map_id in filter(None, struct.unpack(f"={_MOST_MAPS}I", ids.raw)):
            with _opened(_OPEN_MAP, map_id) as each:
                (name,) = _MAP_INFO.unpack(_describe(each, bytes(_MAP_INFO.size)))
                if name.rstrip(b"\0") == b"ports":
                    key = _buffer(struct.pack("=I", ifindex))
                    _call(_DELETE, _buffer(_ELEMENT.pack(each, ctypes.addressof(key), 0, 0)))


@contextlib.contextmanager
def _opened(command: int, number: int) -> Iterator[int]:
    descriptor = _call(command, _buffer(struct.pack("=I", number)))
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _describe(descriptor: int, form: bytes) -> bytes:
    """Has the kernel fill in the start of its record of a program or a map."""
    held = _buffer(form)
    _call(_DESCRIBE, _buffer(struct.pack("=IIQ", descriptor, len(form), ctypes.addressof(held))))
    return held.raw[: len(form)]
