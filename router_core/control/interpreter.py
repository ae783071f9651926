"""From the words that an operator types to a command's report, or to what may come next."""

from collections.abc import Iterable, Iterator
from inspect import isawaitable

from router_core.config.arguments import INTERFACE, TYPES
from router_core.config.grammar import Argument, Keyword
from router_core.config.matcher import Grammar, Search
from router_core.control.command import Command, CommandError, Report
from router_core.router import Router


class UsageError(Exception):
    """The words are no command."""


class Interpreter:
    def __init__(self, router: Router, commands: Iterable[Command]) -> None:
        self._router = router
        self._grammar: Grammar[Command] = Grammar()
        for command in commands:
            for syntax in command.spellings:
                self._grammar.add(syntax, command)

    async def run(self, line: str, read_only: bool = False) -> Report:
        await self._router.started.wait()  # the socket opens before the services exist
        words = line.split()
        match = self._grammar.search(words).best()
        if match is None:
            cause, nearest, _ = Search(words, self._grammar.commands).complaint()
            raise UsageError(f"{cause}\nnearest command: {nearest}" if nearest else cause)
        if read_only and not match.target.read_only:
            raise CommandError("permission denied: your group may run only show commands")
        for node, value in match.reading.bound:
            verify = node.type.verify if isinstance(node, Argument) else None
            if verify and (missing := verify(self._router.config, value)):
                raise CommandError(missing)
        report = match.target.handler(self._router, **match.reading.values())
        return await report if isawaitable(report) else report

    def complete(self, line: str, read_only: bool = False) -> Iterator[tuple[str, str]]:
        """What the last word may be, with help. A placeholder comes in angle brackets."""
        words = line.split()
        begun = words.pop().lower() if words and not line[-1].isspace() else ""
        commands = self._grammar.commands
        search = Search(words, [each for each in commands if each[1].read_only or not read_only])
        options: dict[str, dict[str, None]] = {}
        for miss in search.furthest():
            if miss.wanted and len(miss.rank) == len(words):
                for word in self._words(miss.wanted):
                    if word.lower().startswith(begun):
                        options.setdefault(word, {})[miss.target.help] = None
        for word, (help, *others) in sorted(options.items()):
            yield word, f"{len(others) + 1} commands" if others else help
        if not begun and (match := search.best()):
            yield "<cr>", match.target.help

    def _words(self, node: Keyword | Argument) -> list[str]:
        if isinstance(node, Keyword):
            return [node.word]
        config = self._router.config
        if node.type is TYPES["vrf"]:
            return list(config.vrfs)
        if node.type is INTERFACE:
            return [interface.name for interface in config.interfaces.values()]
        return [f"<{node.type.placeholder.strip('<>')}>"]
