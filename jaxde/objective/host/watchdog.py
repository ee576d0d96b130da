"""Ending workers and all the programs that they have started, even if their parent is killed.

Run as a program, this file leads the workers' process group and kills it when the parent is gone. A thread in each
worker could not do that while a simulator holds the interpreter's lock. It needs only the standard library.
"""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path

_POLL_SECONDS = 0.1


def start() -> subprocess.Popen[bytes]:
    """A watchdog over this process. Its id is that of the process group for workers to join."""
    command = [sys.executable, "-I", "-S", __file__, str(os.getpid())]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, process_group=0)


def _process_table() -> list[tuple[int, ...]]:
    """The id, the parent and the group of each process. It is empty if the system does not tell."""
    rows: list[tuple[int, ...]] = []
    for stat in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, ValueError):  # it has just ended
            _, parent, group = (stat / "stat").read_bytes().rpartition(b")")[2].split()[:3]
            rows.append((int(stat.name), int(parent), int(group)))
    if not rows:  # as on macOS
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            listing = subprocess.check_output(["/bin/ps", "-A", "-opid=", "-oppid=", "-opgid="], process_group=0)
            rows = [tuple(map(int, line.split())) for line in listing.splitlines()]
    return rows


def _send(number: signal.Signals, pids: Iterable[int]) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def kill_group(group: int, workers: Iterable[int] = ()) -> None:
    """Kill a process group, `workers` that may not have joined it yet, and the descendants of all of them.

    The group holds programs whose parent has ended, and the descendants include those that left the group.
    """
    doomed, found = set[int](), set(workers)
    while True:
        _send(signal.SIGSTOP, found)  # so that they start no more while the rest are looked for
        doomed |= found
        found = {pid for pid, parent, its_group in _process_table() if its_group == group or parent in doomed}
        found -= doomed | {group}
        if not found:
            break
    _send(signal.SIGKILL, [*doomed, -group])


if __name__ == "__main__":
    for ignored in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGTTIN, signal.SIGTTOU):
        signal.signal(ignored, signal.SIG_IGN)
    while os.getppid() == int(sys.argv[1]):
        time.sleep(_POLL_SECONDS)
    kill_group(os.getpid())
