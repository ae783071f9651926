"""What a terminal showed, from the characters that it was sent."""

import re

_UNSEEN = re.compile(
    r"\x1b\[[0-9;]*m"  # colours
    r"|\x1b\][^\x07\x1b\n]{0,256}(?:\x07|\x1b\\)"  # window titles
    r"|\x1b[()][0-9A-Z]|\x1b[=>78M]"
    r"|[\x00\x07\x0e\x0f\x11\x13\x1a\ufeff\u200b]"
)
# The pager's prompt and its rubbing out. A log of printable output keeps only the spaces of that.
_PAGER = re.compile(
    r" ?<?-{2,3} ?More ?-{2,3}>?(?:\(\d+%\))? ?(?:\x08+ +\x08+|\r +\r| {8})?", re.IGNORECASE
)
_LINE_END = re.compile(r"\r{0,2}\n|\r(?!\x1b\[[02]?K[^\r\n])")
_EDIT = re.compile(r"(\x1b\[[0-9;?]*[@-~]|[\x08\x15\x17\x7f\r])")
_LONGEST = 1 << 14  # a longer line is refused anyway, and editing it could take long


def screen_lines(text: str) -> list[str]:
    text = _PAGER.sub("", _UNSEEN.sub("", text).replace("^H ^H", "\b \b"))
    return [
        _edited(line) if len(line) < _LONGEST and _EDIT.search(line) else line
        for line in _LINE_END.split(text)
    ]


def _edited(sent: str) -> str:
    """A backspace only moves the cursor: IOS erases by writing a space over the character."""
    line, at = "", 0
    for index, piece in enumerate(_EDIT.split(sent)):
        if index % 2 == 0:
            line = line[:at].ljust(at) + piece + line[at + len(piece) :] if piece else line
            at += len(piece)
        elif piece in "\b\r":
            at = max(at - 1, 0) if piece == "\b" else 0
        elif piece[0] == "\x1b":
            line, at = _controlled(line, at, piece)
        else:
            start = _erased_from(line[:at], piece)
            line, at = line[:start] + line[at:], start
    return line


def _erased_from(before: str, key: str) -> int:
    """DEL erases a character, Ctrl-W a word, and Ctrl-U all that follows the prompt."""
    if key == "\x7f":
        return max(len(before) - 1, 0)
    if key == "\x15":
        return before.find("#") + 1
    spaces = len(before) - len(before.rstrip())
    return max(before.rfind(" ", 0, len(before) - spaces), before.find("#")) + 1


def _controlled(line: str, at: int, sequence: str) -> tuple[str, int]:
    """The sequences of ECMA-48 that act within a line."""
    digits = sequence[2:-1]
    number = int(digits) if digits.isdecimal() and len(digits) < 4 else 0
    count = max(number, 1)
    match sequence[-1]:
        case "D":
            at = max(at - count, 0)
        case "C":
            at = min(at + count, len(line) + 1)
        case "G":
            at = count - 1
        case "K":
            line = line[:at] if number == 0 else " " * (at + 1) + line[at + 1 :] * (number == 1)
        case "P":
            line = line[:at] + line[at + count :]
        case "@":
            line = (line[:at] + " " * count + line[at:])[:_LONGEST]
        case "X":
            line = line[:at] + " " * count + line[at + count :]
    return line, at
