"""Forks daemons from a parent that has imported them, since that is most of a start's cost."""

import contextlib
import ctypes
import gc
import importlib
import json
import os
import signal
import subprocess
import sys
import traceback
from pathlib import Path
from types import SimpleNamespace

from netns_lab import processes
from netns_lab.instance import NAMESPACES

_libc = ctypes.CDLL(None, use_errno=True)
_SET_PDEATHSIG, _SET_CHILD_SUBREAPER = 1, 36


class Launcher(contextlib.AbstractContextManager):
    """Its daemons end with it, and all have its seed for Python's hashes."""

    def __init__(self):
        self._parent = subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=Path(__file__).parents[2],
            text=True,
            start_new_session=True,
        )

    def start(self, instance, name):
        """As `netns-lab` would, so that its commands work on the daemon."""
        node = instance.node(name)
        options = ["--config", node.config, "--socket", str(instance.socket(name))]
        options += ["--dataplane", node.dataplane, "--short-timers"]
        request = node.role, options, instance.namespace(name), str(instance.log(name))
        print(json.dumps(request), file=self._parent.stdin, flush=True)
        processes.remember(instance.record(name, "router"), int(self._parent.stdout.readline()))

    def __exit__(self, *_):
        self._parent.communicate()


class _Forwarder:
    """As much of Popen as a daemon needs for its forwarder, which is forked in its turn."""

    def __init__(self, command, stdin, **_):
        self.pid, self.returncode = os.fork(), None
        if not self.pid:
            with _last_act():
                os.setsid()
                signal.set_wakeup_fd(-1)
                os.dup2(stdin, 0)
                os.closerange(3, os.sysconf("SC_OPEN_MAX"))
                sys.modules[f"{command[-1]}.__main__"].main()

    def kill(self):
        if self.returncode is None:
            os.kill(self.pid, signal.SIGKILL)

    def wait(self, _):
        if self.returncode is None:
            self.returncode = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])


@contextlib.contextmanager
def _last_act():
    """A child must never return into its parent's code."""
    try:
        yield
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(0)


def _serve():
    mains = {x: importlib.import_module(f"{x}_router.cli").main for x in ("pe", "p", "ce")}
    for plane in "ebpf", "userspace":
        importlib.import_module(f"forwarding.{plane}.plane")
    importlib.import_module("forwarding.forwarder.__main__")
    stand_in = vars(subprocess) | {"Popen": _Forwarder}
    sys.modules["forwarding.userspace.process"].subprocess = SimpleNamespace(**stand_in)
    _libc.prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # for the forwarders of killed daemons
    gc.freeze()
    for line in sys.stdin:
        role, *request = json.loads(line)
        if not (pid := os.fork()):
            _become(mains[role], *request)
        print(pid, flush=True)
        _reap()
    _reap()


def _reap():
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _become(main, options, namespace, log):
    with _last_act():
        os.setsid()
        _libc.prctl(_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
        with open(os.devnull) as nothing, open(log, "a") as output:
            for number, file in enumerate([nothing, output, output]):
                os.dup2(file.fileno(), number)
        with (NAMESPACES / namespace).open() as there:
            if _libc.setns(there.fileno(), 0):
                raise OSError(ctypes.get_errno(), f"cannot enter {namespace}")
        main(options, standalone_mode=False)


if __name__ == "__main__":
    _serve()
