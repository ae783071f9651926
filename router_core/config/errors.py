"""What can be wrong with a configuration."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from router_core.text import printable

ProblemKind = Literal["unknown", "invalid", "unsupported", "warning"]


class Problem(NamedTuple):
    file: str
    line: int  # 0: the file as a whole
    cause: str
    kind: ProblemKind = "invalid"
    nearest: str | None = None

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        hint = f" (nearest command: {self.nearest})" if self.nearest else ""
        return printable(f"{place}: {self.kind}: {self.cause}{hint}")


class ConfigError(Exception):
    """Every problem of one file, in the order of its lines."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(sorted(dict.fromkeys(problems), key=lambda problem: problem.line))
        super().__init__("\n".join(map(str, self.problems)))
