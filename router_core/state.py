"""The state file: what each label means, so that the next daemon gives out the same ones."""

import asyncio
import contextlib
import json
import logging
from pathlib import Path
from typing import NamedTuple

from protocols.mpls.labels import FIRST_LABEL, LAST_LABEL, Label
from router_core.labels.space import LabelSpace
from router_core.timers import now, slices

log = logging.getLogger("state")

FORMAT = 1
_REST = 10  # times as long as a write took, so that a large file does not fill the loop
_RETRY = 2.0  # seconds, after a write has failed


class State(NamedTuple):
    labels: dict[Label, str]
    dataplane: str | None = None  # the one that was left forwarding; None after a clean stop


def read(path: Path) -> State:
    """A file that is absent or damaged means a clean start."""
    try:
        return _parse(json.loads(path.read_bytes()))
    except FileNotFoundError:
        pass
    except (OSError, ValueError, RecursionError) as error:
        log.warning("%s is damaged, so this is a clean start: %s", path, error)
    return State({})


def lost(path: Path, killed: bool) -> bool:
    """Whether a daemon before this one may have given out labels that the file does not tell."""
    try:
        _parse(json.loads(path.read_bytes()))
    except FileNotFoundError:
        return killed
    except (OSError, ValueError, RecursionError):
        return True
    return False


def _parse(data: object) -> State:
    match data:
        case {"format": 1, "dataplane": str() | None as dataplane, "labels": dict(found)}:
            labels = {int(label): meaning for label, meaning in found.items()}
            if all(FIRST_LABEL <= k <= LAST_LABEL and type(v) is str for k, v in labels.items()):
                return State(labels, dataplane)
    raise ValueError(f"it is not in format {FORMAT}")


async def write(path: Path, state: State, quiet: bool = False) -> bool:
    """In slices, to a file that then takes the old one's place. Returns whether it could."""
    draft = path.with_name(f"{path.name}.new")
    head = json.dumps({"format": FORMAT, "dataplane": state.dataplane})[:-1]
    try:
        with draft.open("w") as file:
            file.write(f'{head}, "labels": {{')
            for number, some in enumerate(slices(list(state.labels.items()))):
                if number:
                    file.write(", ")
                    await asyncio.sleep(0)
                file.write(json.dumps(dict(some))[1:-1])
            file.write("}}\n")
        draft.replace(path)
    except OSError as error:
        if not quiet:
            log.error("cannot write %s: %s", path, error.strerror)
        for each in path, draft:  # old meanings would be worse than none
            with contextlib.suppress(OSError):
                each.unlink()
        return False
    return True


async def keep_current(path: Path, labels: LabelSpace, dataplane: str) -> None:
    failing = False
    while True:
        labels.changed.clear()
        began = now()
        written = await write(path, State(labels.meanings, dataplane), quiet=failing)
        if written and failing:
            log.info("%s is written again", path)
        failing = not written
        await asyncio.sleep(_REST * (now() - began))
        await (asyncio.sleep(_RETRY) if failing else labels.changed.wait())
