"""From a file as people save it to the lines that are commands."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

from router_core.config import sharing
from router_core.config.terminal import screen_lines
from router_core.config.transcript import configuration, transcript

MAX_FILE = 16 * 1024 * 1024

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHATTER = re.compile(
    r"[!#%]|building configuration|current configuration|using \d+ out of|\[ok\]$"
    r"|do \w|copy run|term\w* (len|mon|wid)|quit$|(username|password):|user access verification"
    r"|enter configuration commands|=~=~=|en(able)?$|conf\w* t\w*$|wr(ite)?( mem\w*)?$"
    r"|(\d+: )?[*.]?\w{3} +\d+ [\d:. ]+\w*: %",
    re.IGNORECASE,
)
_CERTIFICATE_DATA = re.compile(r"[0-9A-Fa-f\s]*")


class Line(NamedTuple):
    number: int
    indent: int
    words: list[str]
    fault: str | None = None
    prompt: str = ""  # the mode that it was typed in, if a log shows that
    early: bool = False  # a log has it before its first listing
    warning: str | None = None


def decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if data[:200].count(0) > len(data[:200]) // 3:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def command_lines(text: str) -> Iterator[Line]:
    """A banner comes as its first word alone, and a certificate without its data."""
    log = transcript(screen_lines(text))
    found = sharing.shares(log)
    if sharing.are_several(found):
        routers = sharing.routers(found)
        names = ", ".join(each.name for each in routers[:10]) + ", ..." * (len(routers) > 10)
        cause = (
            f"the file holds {'two' if len(routers) == 2 else len(routers)} routers ({names}): "
            "give each a file, or run them all with netns-lab up"
        )
        yield Line(routers[1].start, 0, [], cause)
        return
    renamed = {each.start: found[0].name for each in found[1:] if each.has_sections}
    certificate = False
    for said in configuration(log):
        command = said.text.strip()
        if certificate and not said.fault and _CERTIFICATE_DATA.fullmatch(command):
            continue
        certificate = command.lower().startswith("certificate ")
        if command.upper() == "^Z":
            command = "end"
        if said.fault or (command and not _CHATTER.match(command)):
            indent = len(said.text) - len(said.text.lstrip())
            doubt = renamed.get(said.number)
            note = doubt and f"taken as a new name for {doubt}, and not as another router"
            yield Line(
                said.number, indent, command.split(), said.fault, said.mode, said.early, note
            )


def split_routers(text: str) -> list[tuple[str, str]]:
    """The name and text of each router, if the file holds several. Lines keep their numbers."""
    screen = screen_lines(text)
    found = sharing.shares(transcript(screen))
    several = sharing.routers(found) if sharing.are_several(found) else []
    return [(each.name, sharing.text_of(each, screen)) for each in several]
