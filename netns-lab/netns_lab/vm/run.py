"""Boots a guest, follows the command's output, and takes the guest away again."""

import contextlib
import ctypes
import json
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from netns_lab.errors import LabError, SetupError
from netns_lab.vm.kernels import GUESTS, Boot, has_kvm
from netns_lab.vm.processors import claim_processor

GUEST_VARIABLE = "TAGSWITCH_GUEST"
_AGENT = Path(__file__).resolve().with_name("agent.py")
_PR_SET_PDEATHSIG = 1


class _NoBoot(LabError):
    """The command never started, so another guest may be tried."""


def run_in_guest(command: Sequence[str], guest: str, memory: int) -> int:
    automatic = [name for name in GUESTS if name != "kvm" or has_kvm()]
    reasons = []
    for name in automatic if guest == "auto" else [guest]:
        with tempfile.TemporaryDirectory(prefix="netns-lab-vm-", dir="/tmp") as folder:
            try:
                boot = GUESTS[name](Path(folder), memory)
                _write_job(Path(folder), name, boot, command)
                with claim_processor() if boot.pinned else contextlib.nullcontext() as processor:
                    return _run(Path(folder), boot, processor)
            except (SetupError, _NoBoot) as error:
                reasons.append(f"{name}: {error.message}")
    raise SetupError("no guest could start\n" + "\n".join(reasons))


def _write_job(folder: Path, name: str, boot: Boot, command: Sequence[str]) -> None:
    temporary = "/run", "/tmp", "/var/tmp", tempfile.gettempdir()
    covered = sorted({Path(each).resolve() for each in temporary if os.path.isdir(each)})
    wanted = [os.getcwd(), sys.prefix, sys.base_prefix, str(_AGENT), str(boot.modules), *command]
    job = {
        "command": list(command),
        "directory": os.getcwd(),
        "environment": {**os.environ, GUEST_VARIABLE: name},
        "covered": [str(each) for each in covered],
        "kept": _kept(covered, [*wanted, *sys.path, *os.get_exec_path()]),
        "modules": str(boot.modules),
        "share": boot.share,
    }
    (folder / "job.json").write_text(json.dumps(job))
    agent = shlex.join([sys.executable, "-I", "-S", str(_AGENT), str(folder)])
    (folder / "init").write_text(f"exec {agent}\n")
    for stream in "out", "err", "status":
        (folder / stream).touch()


def _kept(covered: list[Path], wanted: list[str]) -> list[str]:
    """The entries of the covered folders that hold something the command needs."""
    kept: set[Path] = set()
    for path in (Path(each).resolve() for each in wanted if os.path.exists(each)):
        for folder in covered:
            if path == folder == Path.cwd() and folder != Path("/run"):
                kept.update(each for each in folder.iterdir() if each.is_dir() or each.is_file())
            elif folder in path.parents:
                kept.add(folder / path.relative_to(folder).parts[0])
    return sorted(str(each) for each in kept.difference(covered))


def _run(folder: Path, boot: Boot, processor: int | None) -> int:
    prctl = ctypes.CDLL(None).prctl

    def prepare() -> None:
        prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        if processor is not None:
            os.sched_setaffinity(0, {processor})

    with (folder / "console").open("wb") as console:
        guest = subprocess.Popen(
            boot.command,
            stdin=subprocess.DEVNULL,
            stdout=console,
            stderr=console,
            start_new_session=True,  # user-mode Linux signals its whole process group as it halts
            preexec_fn=prepare,
        )
    try:
        status = _follow(folder, guest.pid, time.monotonic() + boot.deadline)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(guest.pid, signal.SIGKILL)
        guest.wait()
    if status is not None:
        return status
    before, panic, after = (
        (folder / "console").read_text(errors="replace").partition("Kernel panic")
    )
    words = "\n".join((before + panic + after.partition("\n")[0]).splitlines()[-20:])
    if (folder / "booted").exists():
        raise LabError(f"the guest stopped before the command had ended:\n{words}")
    raise _NoBoot(f"it did not boot:\n{words}")


def _follow(folder: Path, pid: int, boot_deadline: float) -> int | None:
    with (folder / "out").open("rb") as out, (folder / "err").open("rb") as err:
        while True:
            # Left unreaped, so that its process group cannot become another's before the kill.
            ended = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            status = (folder / "status").read_text()
            for source, stream in (out, sys.stdout), (err, sys.stderr):
                stream.buffer.write(source.read())
                stream.flush()
            if status.endswith("\n"):
                return int(status)
            if ended or (time.monotonic() > boot_deadline and not (folder / "booted").exists()):
                return None
            time.sleep(0.05)
