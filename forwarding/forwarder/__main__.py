"""Started by the daemon, with a socket to it as standard input."""

import contextlib
import gc
import os
import signal
import socket

from forwarding.forwarder import privileges
from forwarding.forwarder.commands import Commands


def main() -> None:
    # The daemon still needs us for its farewells. We end when it closes the socket.
    for each in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(each, signal.SIG_IGN)
    # A packet's arrival then does not preempt its sender, so busy cores make for longer bursts.
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    gc.freeze()  # Scapy's many objects would make each full collection a pause
    commands = Commands(socket.socket(fileno=0))
    privileges.drop()
    with contextlib.suppress(ConnectionError):
        commands.serve()


if __name__ == "__main__":
    main()
