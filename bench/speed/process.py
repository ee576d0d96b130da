"""Running a probe in a fresh process, so that it starts cold and has its own peak memory."""

import importlib
import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT, RELEASE = Path(__file__).parents[2], "5e5775d"


def measure(
    probe: Callable[..., Any], *, cores: int = 1, released: bool = False, cache: str = "off", **settings: Any
) -> Any:
    """What `probe(**settings)` returns in a process held to `cores`, and that process's peak memory.

    With `released` it runs the latest release. `cache` is a folder for compiled programs.
    """
    module = sys.modules[probe.__module__].__spec__.name
    command = [sys.executable, "-P", "-m", __spec__.name, module, probe.__name__, json.dumps(settings)]
    with tempfile.TemporaryDirectory() as folder:
        code = _unpacked(RELEASE, Path(folder)) if released else ROOT
        done = subprocess.run(
            command,
            stdout=subprocess.PIPE,
            check=True,
            env=os.environ
            | {"JAXDE_CACHE": cache, "PYTHONPATH": os.pathsep.join(map(str, (code, code / "kernels", ROOT)))},
            preexec_fn=lambda: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores]),
        )
    return json.loads(done.stdout.splitlines()[-1])


def _unpacked(commit: str, folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", commit, "jaxde", "kernels"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


if __name__ == "__main__":
    import jax

    jax.config.update("jax_enable_x64", True)
    module, name, settings = sys.argv[1:]
    figures = getattr(importlib.import_module(module), name)(**json.loads(settings))
    print(json.dumps(figures | {"MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}))
