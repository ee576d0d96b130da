"""Workers, and the programs that they start, end with the search, however that ends."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import jaxde
from jaxde.objective.host import watchdog
from jaxde.objective.host.workers import started_workers
from tests.support import python

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="reads the state of processes from /proc")

# As in a slim container, no program such as pgrep is on the path.
PARENT = """
    import ctypes, os, pathlib, subprocess, sys
    folder, ending = sys.argv[1:]
    os.environ["PATH"] = folder
    import jaxde
    from jaxde.objective.host.workers import started_workers
    assert "loky" not in sys.modules

    def simulate(_):
        assert "jax" not in sys.modules
        nap = [sys.executable, "-S", "-c", "import time; time.sleep(120)"]
        child = subprocess.Popen(nap)
        apart = subprocess.Popen(nap, start_new_session=True)
        launch = f"import subprocess as s; print(s.Popen({nap}, stdout=s.DEVNULL).pid)"
        orphan = int(subprocess.check_output([sys.executable, "-S", "-c", launch]))
        for pid in (os.getpid(), child.pid, apart.pid, orphan):
            pathlib.Path(folder, f"{pid}.pid").touch()
        if ending == "crash":
            os._exit(1)
        if ending.startswith("SIG"):
            ctypes.PyDLL(None).sleep(120)  # holds the interpreter's lock, as a compiled simulator may
        return 1 / (ending != "error")

    try:
        with started_workers(jaxde.on_host(simulate, workers=2), ()) as workers:
            workers.map([(0,), (1,)])
    except Exception as error:
        print(type(error).__name__)
"""


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@contextlib.contextmanager
def parent_of_workers(folder, ending):
    """The process, and a function that lists the workers and programs that it has started so far."""

    def started():
        return [int(path.stem) for path in folder.glob("*.pid")]

    with python(PARENT, folder, ending) as process:
        try:
            yield process, started
        finally:
            process.kill()
            for pid in filter(is_running, started()):
                os.kill(pid, signal.SIGKILL)


@needs_proc
@pytest.mark.parametrize(
    ("ending", "printed"), [("return", ""), ("error", "ZeroDivisionError"), ("crash", "TerminatedWorkerError")]
)
def test_they_end_cleanly(ending, printed, tmp_path):
    with parent_of_workers(tmp_path, ending) as (process, started):
        out, err = process.communicate(timeout=60)
        assert (process.returncode, out.strip(), err) == (0, printed, "")
        assert len(started()) >= 4 and eventually(lambda: not any(map(is_running, started())))


@needs_proc
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_they_end_when_the_parent_is_killed(name, tmp_path):
    with parent_of_workers(tmp_path, name) as (process, started):
        assert eventually(lambda: len(started()) == 8) and all(map(is_running, started()))
        process.send_signal(getattr(signal, name))
        assert eventually(lambda: not any(map(is_running, started())))


@pytest.mark.parametrize(("users", "expected"), [(None, "false"), ("true", "true")])
def test_workers_reserve_no_gpu_memory_unless_the_user_says_so(users, expected, monkeypatch):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.delenv(name, raising=False)
    if users:
        monkeypatch.setenv(name, users)
    with started_workers(jaxde.on_host(lambda key: os.environ.get(key), workers=2), ()) as workers:
        assert workers.map([(name,), ("JAX_PLATFORMS",)]) == [expected, os.environ.get("JAX_PLATFORMS")]
    assert os.environ.get(name) == users


@needs_proc
@pytest.mark.parametrize("workers", [1, pytest.param(3, marks=pytest.mark.wide)])
def test_a_timeout_fails_the_point_and_ends_the_program_that_it_started(workers, tmp_path):
    def hangs_at_x0(x):
        if x[0] == 0.3:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"])
            (tmp_path / "pid").write_text(str(child.pid))
            child.wait()
        return float(np.sum((x - 0.3) ** 2))

    fun = jaxde.on_host(hangs_at_x0, workers=workers, timeout=2)
    result = jaxde.minimize(fun, [-1.0] * 3, 1, algorithm="de", x0=[0.3] * 3, max_evals=300)
    status = Path(f"/proc/{(tmp_path / 'pid').read_text()}/status")
    assert result.nfev == 300 and 0 < result.fun < 0.1
    assert not status.exists() or "zombie" in status.read_text()


@pytest.mark.parametrize("settings", [{"timeout": 0}, {"timeout": 1, "workers": ThreadPoolExecutor(1)}])
def test_a_timeout_that_cannot_be_kept_is_refused(settings):
    with pytest.raises(ValueError, match="timeout"):
        jaxde.on_host(abs, **settings)


def test_the_watchdog_ends_even_if_the_other_processes_cannot_be_listed(monkeypatch):
    def refuse():
        raise PermissionError

    guard = watchdog.start()
    monkeypatch.setattr("psutil.process_iter", refuse)
    with pytest.raises(PermissionError):
        watchdog.kill_group(guard.pid)
    assert guard.wait(timeout=30) == -signal.SIGKILL
