"""Ending workers and all the programs that they have started, even if their parent is killed.

Run as a program, this file leads the workers' process group and kills it when the parent is gone. A thread in each
worker could not do that while a simulator holds the interpreter's lock.
"""

import contextlib
import os
import signal
import subprocess
import sys
import time

import psutil

MARK = "JAXDE_WORKERS_GROUP"
"""Workers have the group's id in this variable, so their programs are known even if they leave it and are orphaned."""
_POLL_SECONDS = 0.1


def start() -> subprocess.Popen[bytes]:
    """A watchdog over this process. Its id is that of the process group for workers to join."""
    command = [sys.executable, "-P", __file__, str(os.getpid())]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, process_group=0)


def kill_group(group: int) -> None:
    """Kill a process group, and the programs that have left it."""
    try:
        _kill_marked(group)
    finally:  # or the parent would wait for the watchdog for ever
        os.killpg(group, signal.SIGKILL)


def _kill_marked(group: int) -> None:
    doomed = []
    for process in psutil.process_iter():
        with contextlib.suppress(OSError, psutil.Error):
            if process.pid != group and (os.getpgid(process.pid) == group or process.environ().get(MARK) == str(group)):
                process.suspend()  # so that it starts no more
                doomed += [process, *process.children(recursive=True)]
    for process in doomed:
        with contextlib.suppress(psutil.Error):
            process.kill()


if __name__ == "__main__":
    for ignored in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGTTIN, signal.SIGTTOU):
        signal.signal(ignored, signal.SIG_IGN)
    while os.getppid() == int(sys.argv[1]):
        time.sleep(_POLL_SECONDS)
    kill_group(os.getpid())
