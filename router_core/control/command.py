"""Exec commands. Each module has a table of them, in the syntax of config/grammar.py::

    def show_peers(router: Router, vrf: str = GLOBAL) -> Report:
        return Report({"peers": (describe(peer) for peer in peers)}, _peer_lines)

    def _peer_lines(data: Data) -> Iterator[str]:
        rows = ((peer["address"], uptime(peer["uptime"])) for peer in data["peers"])
        yield from table(("Peer:15", ">Up:8"), rows)

    COMMANDS = (Command("show peers [vrf <vrf:vrf>]", "The peers", show_peers),)

Arguments that were left out are not passed. A `<x:vrf>` has been checked to exist, and an
`<x:interface>` is a Linux device. layout.py has `table` and `uptime`.
"""

from __future__ import annotations

from collections.abc import AsyncIterable, Awaitable, Callable, Iterable, Sequence
from typing import Any, NamedTuple

from router_core.config.grammar import Keyword, compile_syntax

Data = dict[str, Any]


class CommandError(Exception):
    """The command was understood but cannot be carried out. `tagctl` exits 1."""


class Partial(str):
    """Text that is shown at once and that the next text continues, such as ping's `!`."""


class Report(NamedTuple):
    """A command's answer. Either `data` is sent as JSON, or `render(data)` as lines of text.

    Wherever JSON has a list, `data` may have a generator, plain or async. It is drawn on in slices
    between which the router runs, and no faster than the client reads: so it must walk a copy of
    the keys, not a live dictionary, and must not go long without yielding. A function of no
    arguments may stand for a value, or for `ok`, that is known only after what comes before it.
    """

    data: Data
    render: Callable[[Data], Iterable[str] | AsyncIterable[str]]
    ok: bool | Callable[[], bool] = True


class Command:
    """`handler(router, **arguments)` may be async. `also` holds other spellings.

    `--read-group` may run only what begins with `show`, which must change and send nothing.
    """

    def __init__(
        self,
        syntax: str,
        help: str,
        handler: Callable[..., Report | Awaitable[Report]],
        also: str | Sequence[str] = (),
    ) -> None:
        others = [also] if isinstance(also, str) else also
        self.spellings = [compile_syntax(text) for text in (syntax, *others)]
        self.help = help
        self.handler = handler
        first = self.spellings[0][0]
        self.read_only = isinstance(first, Keyword) and first.word == "show"
