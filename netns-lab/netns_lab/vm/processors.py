"""Keeps a user-mode Linux guest on one processor, and guests off each other's.

Every system call and page fault in the guest passes between two of the host's processes. On one
processor that needs no interrupt, and the guest runs more than twice as fast.
"""

import contextlib
import errno
import itertools
import os
import socket
from collections.abc import Iterator


@contextlib.contextmanager
def claim_processor() -> Iterator[int]:
    """One that has the fewest guests. The claim is a socket's name, so it ends with its process."""
    with socket.socket(socket.AF_UNIX) as claim:
        for turn in itertools.count():
            for processor in sorted(os.sched_getaffinity(0), reverse=True):
                try:
                    claim.bind(f"\0netns-lab guest {turn} on processor {processor}")
                except OSError as error:
                    if error.errno != errno.EADDRINUSE:
                        raise
                else:
                    yield processor
                    return
