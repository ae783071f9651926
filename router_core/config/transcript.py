"""A terminal log: who said each line, and which lines make the configuration at its end."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

MAX_LINE = 4096

HEADER = re.compile(r"(?i)\s*(current configuration ?:|using \d+ out of \d+ bytes)")
HOSTNAME = re.compile(r"(?i)\s*host(?:n|na|nam|name)?\s+(\S+)\s*$")
END = re.compile(r"(?i)\s*end\s*$")
_PROMPT = re.compile(r"\s*([\w.:/-]+)(?:\((config[\w-]*)\)#|[#>])(.*)", re.IGNORECASE)
_BANNER = re.compile(
    r"\s*banner\s+(?:(?:motd|login|exec|incoming|slip-ppp|prompt-timeout|config-save)\s+)?"
    r"(\^C|\S)(.*)",
    re.IGNORECASE,
)
_SHOWS_CONFIG = re.compile(
    r"(?i)(?:do\s+)?(?:sho?w?\s+(?:run|star|conf)[\w-]*|wr\w*\s+t\w*|more\s+\S+)(.*)"
)
_SAVED = re.compile(r"(?i)(do\s+)?(sho?w?\s+(star|conf)|more\s+nvram)|\s*using \d")
_WHOLE = re.compile(r"(?i)\s*(all|br\w*|full|view full)?\s*")
_LOOSE_LINES = re.compile(r"(?i)\|\s*(i|c)\w*\s")  # `| include` and `| count`
_EXEC = re.compile(r"(do +)?(sho?w?|ping|trace\w*|dir|debug|telnet)\b", re.IGNORECASE)
_CONFIGURE = re.compile(r"(?i)conf\w*( t\w*)?\s*$")
_REJECTED = re.compile(r"(?i)\s*% ?(invalid input|incomplete command|ambiguous command)")
_OPENER = re.compile(
    r"(?i)(int\w*|router|route-map|line|vrf\s+d\w*|ip\s+access-l\w*|key\s+ch\w*)\s"
    r"|ip\s+vrf\s+\S+\s*$"
)
_OTHER_FILE = re.compile(r"(?i)(do\s+)?more\s+(?!system:run)")
_FAMILY = re.compile(r"(?i)addr[\w-]*\s")


class Said(NamedTuple):
    number: int
    text: str  # without the prompt
    host: str = ""  # the prompt's name, if there is a prompt
    mode: str = ""  # and its mode, such as "config-if"
    fault: str | None = None
    early: bool = False  # it comes before the log's first listing

    @property
    def lists(self) -> bool:
        """Whether it asks for the configuration, or for part of it."""
        return self.executes and bool(_SHOWS_CONFIG.match(self.text))

    @property
    def executes(self) -> bool:
        return bool(self.host) and (not self.mode or self.text.lower().startswith("do "))


def transcript(lines: list[str]) -> list[Said]:
    """Without what other commands printed, what IOS rejected, and the text of banners."""
    first = next((at for at, line in enumerate(lines, 1) if HEADER.match(line)), 0)
    found: list[Said] = []
    other_output = False
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        said = Said(number, line, early=number < first)
        if prompt := len(line) <= MAX_LINE and _PROMPT.match(line):
            mode = (prompt[2] or "").lower()
            said = Said(number, prompt[3].strip(), prompt[1], mode, early=said.early)
            other_output = said.executes and not said.lists and bool(_EXEC.match(said.text))
            if mode and said.text.endswith(" ?"):
                other_output = True
                continue
        elif other_output and number != first:
            continue
        else:
            other_output = False
        if len(line) > MAX_LINE:
            said = said._replace(text="", fault=f"the line is longer than {MAX_LINE} characters")
        elif banner := not said.executes and _BANNER.match(said.text):
            end = banner[1]
            said = said._replace(text=said.text[: said.text.lower().index("banner")] + "banner")
            if end not in banner[2] and not any(end in later for _, later in numbered):
                said = said._replace(fault=f"the banner has no closing {end}")
        elif _REJECTED.match(line):
            if found and found[-1].mode:
                found.pop()
            continue
        if said.fault or said.host or said.text.strip() not in ("", "^"):
            found.append(said)
    return found


@dataclass
class _Stretch:
    """A listing, with the line that asked for it or heads it, or else lines that were typed."""

    opener: Said | None = None
    lines: list[Said] = field(default_factory=list)

    @property
    def options(self) -> str:
        asked = self.opener and _SHOWS_CONFIG.match(self.opener.text)
        return asked[1] if asked else ""

    @property
    def whole(self) -> bool:
        """Not so if it was filtered, or given up at the pager."""
        marks = (any(mark.match(each.text) for each in self.lines) for mark in (HOSTNAME, END))
        return bool(self.opener and _WHOLE.fullmatch(self.options)) and all(marks)


def configuration(log: list[Said]) -> Iterator[Said]:
    """The last whole listing, and what was typed or listed after it."""
    kept: list[_Stretch] = []
    typed: list[_Stretch] = []  # since the running configuration was last listed
    unsaved = 0  # how many of those came before a listing of the saved one
    running = False  # it has been listed, and no file's listing says more than that
    for stretch in _stretches(log):
        if stretch.opener and stretch.whole:
            if not any(each.match(stretch.opener.text) for each in (_SAVED, _OTHER_FILE)):
                typed, running = [], True
            elif running:
                continue
            kept, unsaved = [stretch], len(typed)
            continue
        kept.append(stretch)
        if any(each.mode for each in stretch.lines):
            typed.append(stretch)
    kept[1:1] = typed[:unsaved]
    # What `| include` prints has lost its modes.
    sound = [each for each in kept if each.lines and not _LOOSE_LINES.search(each.options)]
    for stretch in sound or kept:
        yield from stretch.lines


def _stretches(log: list[Said]) -> Iterator[_Stretch]:
    stretch, headed = _Stretch(), False
    way_in: list[Said] = []  # the typed lines that entered the current mode
    pasted = any(each.early and not each.host and HOSTNAME.match(each.text) for each in log)
    for said in log:
        header = not said.host and bool(HEADER.match(said.text))
        if header and stretch.opener and not headed:
            stretch.lines.clear()
            headed = True
        elif header or said.lists:
            yield stretch
            stretch, headed = _Stretch(said), header
        elif said.executes:
            if _CONFIGURE.match(said.text):
                stretch.lines += [said._replace(text="end")] * bool(stretch.lines)
        elif said.mode:
            if stretch.opener:  # `do show run` leaves the mode as it was
                yield stretch
                again = way_in[: 1 + said.mode.endswith("-af")] if said.mode != "config" else []
                stretch = _Stretch(None, list(again))
            if said.mode == "config" or _OPENER.match(said.text):
                way_in = [said]
            elif _FAMILY.match(said.text):
                way_in[1:] = [said]
            stretch.lines.append(said)
        elif pasted or stretch.opener or not said.early:  # and so not the login
            stretch.lines.append(said)
    yield stretch
