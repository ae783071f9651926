"""What the host was like before we changed it, kept where the next daemon finds it after a kill.

The file is JSON lines. The first has the format and names the namespace. Each later one is
`[page, key, value]`, or `[page, key]` for a removal, and is written before the change it undoes.
"""

import contextlib
import json
import logging
import os
import socket
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

log = logging.getLogger("dataplane")

FORMAT = 1
FOLDER = Path("/run/tagswitch")
_HOST = 0  # the page that is no device's
_SO_NETNS_COOKIE = 71
_SPARE_LINES = 1000


class Page(Mapping[str, Any]):
    """The notes on one device, or on the host as a whole."""

    def __init__(self, ledger: "Ledger", number: int) -> None:
        self._ledger = ledger
        self._number = number
        self.notes: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        return self.notes[key]

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.notes))

    def __len__(self) -> int:
        return len(self.notes)

    def put(self, key: str, value: Any) -> None:
        if self.notes.get(key) != value:
            self.notes[key] = value
            self._ledger.append([self._number, key, value])

    def keep(self, key: str, value: Any) -> None:
        """Only the first value is the original."""
        if key not in self.notes:
            self.put(key, value)

    def drop(self, *keys: str) -> None:
        for key in keys:
            if self.notes.pop(key, None) is not None:
                self._ledger.append([self._number, key])


class Ledger:
    """With no path, it is kept in memory alone."""

    def __init__(self, path: Path | None = None) -> None:
        self.pages: dict[int, Page] = {}
        self._path = path
        self._file: int | None = None
        self._room = 0  # for lines, before the file is written afresh
        self._failing = False
        if path:
            self._head = {"format": FORMAT, "namespace": _namespace()}
            self._read(path)
        self.host = self.page(_HOST)

    @classmethod
    def of_namespace(cls) -> "Ledger":
        # Linux uses these numbers again, so the files of dead namespaces do not pile up.
        return cls(FOLDER / f"netns-{os.stat('/proc/thread-self/ns/net').st_ino}.ledger")

    def page(self, ifindex: int) -> Page:
        if ifindex not in self.pages:
            self.pages[ifindex] = Page(self, ifindex)
        return self.pages[ifindex]

    def devices(self) -> list[int]:
        return [number for number in self.pages if number != _HOST]

    def forget(self, ifindex: int) -> None:
        if ifindex in self.pages:
            self.pages[ifindex].drop(*self.pages[ifindex])
            del self.pages[ifindex]

    def discard(self) -> None:
        """All has been given back."""
        self._close()
        if self._path:
            with contextlib.suppress(OSError):
                self._path.unlink()
            self._path = None

    def append(self, line: list[Any]) -> None:
        if not self._path:
            return
        try:
            if self._file is None or not self._room:
                self._write_afresh(self._path)
            else:
                self._room -= 1
                _write(self._file, [line])
        except OSError as error:
            self._close()
            if not self._failing:
                cause = f"cannot write {self._path}: {error.strerror}"
                log.warning("%s; a kill now would lose the host's own settings", cause)
        self._failing = self._file is None

    def _write_afresh(self, path: Path) -> None:
        self._close()
        pages = self.pages.items()
        lines = [[number, *note] for number, page in pages for note in page.notes.items()]
        path.parent.mkdir(0o755, parents=True, exist_ok=True)
        draft = path.with_suffix(".new")
        self._file = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, 0o600)
        _write(self._file, [self._head, *lines])
        draft.replace(path)
        self._room = len(lines) + _SPARE_LINES

    def _read(self, path: Path) -> None:
        # Another namespace's is of no use. A kill may have cut the last line short.
        with contextlib.suppress(OSError, ValueError, StopIteration), path.open() as file:
            lines = map(json.loads, file)
            for line in lines if next(lines) == self._head else ():
                match line:
                    case [int(number), str(key), value]:
                        self.page(number).notes[key] = value
                    case [int(number), str(key)]:
                        self.page(number).notes.pop(key, None)

    def _close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None


def _write(file: int, lines: list[Any]) -> None:
    data = "".join(f"{json.dumps(line)}\n" for line in lines).encode()
    while data:
        data = data[os.write(file, data) :]


def _namespace() -> str:
    """Unlike its number, this is never used twice. Linux has it from 5.14 on."""
    with contextlib.suppress(OSError), socket.socket() as sock:
        cookie = sock.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8).hex()
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {cookie}"
    return ""
