"""Finds the configurations in a folder."""

import os
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from netns_lab.errors import SetupError
from netns_lab.model import Node
from netns_lab.names import to_name
from router_core.config.source import MAX_FILE, command_lines, decode, split_routers

MAX_FILES = 500
_MAX_DEPTH = 5  # GNS3 keeps them in project-files/dynamips/ID/configs
_DOCUMENTS = (".md", ".rst", ".html", ".htm", ".toml", ".json", ".gns3", ".xml", ".yaml", ".yml")
_SNIFF = 256 << 10
_FIRST_LINES = 2000
_TELLING = re.compile(r"(hos\w*|int\w*) \S+( \S+){0,2}", re.IGNORECASE)


def cml_files(folder: Path) -> list[Path]:
    return [
        path
        for path in _files(folder, 0)
        if path.suffix.lower() in (".yaml", ".yml") and "node_definition" in decode(_head(path))
    ]


def find(folder: Path, notes: list[str]) -> list[Node]:
    """Each is named after its file, and has no role yet. Subfolders count if the top has none."""
    for depth in 0, _MAX_DEPTH:
        paths = list(islice(_files(folder, depth), MAX_FILES + 1))
        if len(paths) > MAX_FILES:
            raise SetupError(f"{folder} holds more than {MAX_FILES} files")
        if chosen := [path for path in paths if _is_configuration(path)]:
            if others := [path.name for path in paths if path not in chosen]:
                notes.append(f"no IOS configuration, so not read: {', '.join(others[:20])}")
            return [node for path in chosen for node in routers_in(path, notes)]
    return []


def routers_in(path: Path, notes: list[str]) -> list[Node]:
    several = split_routers(decode(_head(path, MAX_FILE))) if _fits(path) else []
    if not several:
        return [Node(to_name(path.stem, "router"), "", str(path))]
    names = ", ".join(name for name, _ in several)
    notes.append(f"{path.name} holds {names}: each runs from a copy of its own lines")
    return [
        Node(to_name(name, "router"), "", str(path), text=text, first_line=1)
        for name, text in several
    ]


def holds_several(path: Path) -> bool:
    """Whether a file that is given alone is a lab of saved configurations."""
    return path.is_file() and _is_configuration(path) and len(routers_in(path, [])) > 1


def _fits(path: Path) -> bool:
    return path.stat().st_size <= MAX_FILE


def _files(folder: Path, depth: int) -> Iterator[Path]:
    try:
        entries = sorted(islice(os.scandir(folder), MAX_FILES + 1), key=lambda each: each.name)
    except OSError as error:
        raise SetupError(f"{folder}: cannot read it: {error.strerror}") from None
    if len(entries) > MAX_FILES:
        raise SetupError(f"{folder} holds more than {MAX_FILES} files")
    for entry in entries:
        if entry.name.startswith(".") or entry.name.endswith("~") or entry.name == "__MACOSX":
            continue
        if entry.is_file():  # and so no pipe or device, which could be read for ever
            yield Path(entry.path)
        elif depth and entry.is_dir(follow_symlinks=False):
            yield from _files(Path(entry.path), depth - 1)


def _head(path: Path, size: int = _SNIFF) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise SetupError(f"{path}: cannot read it: {error.strerror}") from None


def _is_configuration(path: Path) -> bool:
    if path.suffix.lower() in _DOCUMENTS:
        return False
    text = decode(_head(path))
    if path.suffix.lower() in (".cfg", ".conf", ".ios") and (
        path.stat().st_size > MAX_FILE or not text.strip()
    ):
        return not path.name.endswith("private-config.cfg")  # the parser says what is wrong
    if split_routers(text):
        return True
    lines = (" ".join(line.words) for line in islice(command_lines(text), _FIRST_LINES))
    telling = [line.lower() for line in lines if _TELLING.fullmatch(line)]
    return any(
        "hostname".startswith(word) or ("interface".startswith(word) and re.search(r"\d", rest))
        for word, _, rest in (line.partition(" ") for line in telling)
    )
