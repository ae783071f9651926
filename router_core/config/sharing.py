"""Tells several routers in one file from one router that changes its name."""

import re
from dataclasses import dataclass, field
from itertools import combinations

from router_core.config.arguments import TYPES
from router_core.config.names import device_name
from router_core.config.transcript import END, HEADER, HOSTNAME, Said

_UNNAMED = "router"  # the prompt of any router that has no name yet
_MOST = 200  # names that are told apart, and lines that may lead up to one
_SHORTEST_CUT = 15  # IOS cuts a long name short in its prompts
_INTERFACE = re.compile(r"(?i)\s*int\w*\s+(\S+(?: \d\S*)?)")
_SECTION = re.compile(r"(?i)\s*(int\w*|router)\s+\S")
_ADDRESS = re.compile(r"(?i)\s*ip\s+add\w*\s+(\d\S+(?:\s+\d\S+)?)\s*$")
_RELEASE = re.compile(r"(?i)\s*version \d+\.\d")
_OPENING = re.compile(
    r"(?i)\s*(version \d+\.\d|(no )?service |platform |upgrade |building conf|current conf"
    r"|using \d|en(able)?\s*$|conf\w* t\w*\s*$|[^\w\s]|\S+:(\s|$))"
)
_HEADING = re.compile(r"\s*([^\w\s]|\S+:(\s|$))")


@dataclass(eq=False)
class Share:
    """One router's lines."""

    name: str = ""
    start: int = 1  # the line that first names it
    lines: list[Said] = field(default_factory=list)
    names: set[str] = field(default_factory=set)  # all that it has had, in lower case
    prompts: set[str] = field(default_factory=set)
    apart: bool = False  # its text begins as a configuration does, or follows an `end`
    listed: bool = False  # it has a listing of its own, with IOS's header
    named_last: bool = False  # its name follows its interfaces, so the next one's may too
    has_sections: bool = False
    addresses: dict[str, tuple[int, int]] = field(default_factory=dict)  # by device
    device: str = ""

    def call(self, name: str, number: int) -> None:
        if not self.name:
            self.start, self.named_last = number, self.has_sections
        self.name = name
        self.names.add(name.lower())

    def answers_to(self, name: str) -> bool:
        name = name.lower()
        cut = len(name) >= _SHORTEST_CUT
        return name in self.names or (cut and any(each.startswith(name) for each in self.names))

    def add(self, said: Said) -> None:
        self.lines.append(said)
        self.listed |= bool(HEADER.match(said.text))
        self.has_sections |= bool(_SECTION.match(said.text))
        try:
            if interface := _INTERFACE.match(said.text):
                self.device = device_name(interface[1])
            elif address := _ADDRESS.match(said.text):
                words = " ".join(address[1].split())
                self.addresses[self.device] = TYPES["address-mask"].parse(words)
        except ValueError:
            self.device = ""  # the parser says what is wrong


def shares(log: list[Said]) -> list[Share]:
    """What each name in the file has. They may all be one router's: see `are_several`."""
    found = [share := Share()]
    asked = False  # a prompt has said whose listing this is
    for said in log:
        if len(found) > _MOST:
            break
        if said.mode or said.lists:
            share, asked = _prompted(found, share, said), said.lists
        if named := not said.executes and HOSTNAME.match(said.text):
            own = asked or (said.mode and said.host.lower() == share.name.lower())
            if share.name and share.has_sections and not (own or share.answers_to(named[1])):
                share = _next(found, share, named[1])
            share.call(named[1], said.number)
            asked = False
        share.add(said)
    return found


def _prompted(found: list[Share], share: Share, said: Said) -> Share:
    name = said.host.lower()
    if name == _UNNAMED:
        known = None if share.prompts else share
    else:
        known = next((each for each in (share, *found) if each.answers_to(name)), None)
    if known is None and not share.name:
        known = share
    elif known is None:
        found.append(known := Share(apart=True))
    if not known.name:
        known.call(said.host, said.number)
    known.prompts |= {name} - {_UNNAMED}
    return known


def _next(found: list[Share], last: Share, name: str) -> Share:
    """The share that a `hostname` line begins. It takes over the lines that lead up to that."""
    lines = last.lines
    cut = _end_after_name(last) if last.named_last else None
    if cut is None:
        cut = _lead_in(lines, name)
        opening, last.lines = lines[cut:], lines[:cut]
    else:
        opening, last.lines, last.addresses = lines[cut:], [], {}
        for said in lines[:cut]:
            last.add(said)
    last.named_last = False
    share = next((each for each in found if each.answers_to(name)), None)
    if share is None:
        found.append(share := Share())
    share.apart |= bool(cut and END.match(lines[cut - 1].text)) or any(
        _RELEASE.match(each.text) for each in opening
    )
    for said in opening:
        share.add(said)
    return share


def _end_after_name(share: Share) -> int | None:
    ends = (
        at + 1
        for at, said in enumerate(share.lines)
        if said.number > share.start and END.match(said.text)
    )
    return next(ends, None)


def _lead_in(lines: list[Said], name: str) -> int:
    """Where the last lines begin that belong to the router that is named next."""
    cut = len(lines)
    while cut and (_OPENING.match(text := lines[cut - 1].text) or _titles(text, name)):
        cut -= 1
    for at in reversed(range(max(cut - _MOST, 0), cut)):
        if END.match(lines[at].text):
            return at + 1
        if _SECTION.match(lines[at].text):
            break
    return cut


def _titles(text: str, name: str) -> bool:
    return text.strip().lower() in (name.lower(), f"router {name.lower()}")


def are_several(found: list[Share]) -> bool:
    return any(_differ(one, other) for one, other in combinations(found, 2))


def _differ(one: Share, other: Share) -> bool:
    """Only on evidence that a new name alone would not leave."""
    if one.prompts and other.prompts:
        return all(any(x.mode for x in each.lines) or each.has_sections for each in (one, other))
    if other.listed and one.has_sections and other.has_sections:
        return True
    if not one.addresses or other.addresses.items() <= one.addresses.items():
        return False
    if other.apart:
        return not one.addresses.items() <= other.addresses.items()
    subnets = {_subnet(each): each for each in one.addresses.values()}
    return any(
        one.addresses.get(device, address) != address
        or subnets.get(_subnet(address), address) != address
        for device, address in other.addresses.items()
    )


def _subnet(address: tuple[int, int]) -> tuple[int, int]:
    return address[0] >> 32 - address[1], address[1]


def routers(found: list[Share]) -> list[Share]:
    """Of a file that holds several. A share with nothing of its own only renames the one before."""
    kept = found[:1]
    for share in found[1:]:
        if share.has_sections or share.prompts or share.addresses:
            kept.append(share)
        else:
            kept[-1].lines += share.lines
    return kept


def text_of(share: Share, screen: list[str]) -> str:
    """A file for that router alone, without headings. Each line keeps its number."""
    lines = [""] * max((each.number for each in share.lines), default=0)
    for said in share.lines:
        prompt = f"{said.host}({said.mode})#" if said.mode else f"{said.host}#" * bool(said.host)
        heading = _HEADING.match(said.text) and not said.host and said.text.strip() != "^Z"
        if said.fault:
            lines[said.number - 1] = screen[said.number - 1]
        elif not heading and not (said.number < share.start and _titles(said.text, share.name)):
            lines[said.number - 1] = prompt + said.text
    return "\n".join(lines)
