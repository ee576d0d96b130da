"""Running a probe in a fresh process, so that it starts cold and has its own peak memory."""

import contextlib
import importlib
import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

ROOT, RELEASE = Path(__file__).parents[2], "c7668f5"


@contextlib.contextmanager
def process(
    cores: int = 1, released: bool = False, cache: str = "off", first_core: int = 0
) -> Iterator[Callable[..., Any]]:
    """A function that runs `probe(**settings)` in one fresh process held to `cores`, and adds its peak memory.

    With `released` that has the latest release. `cache` is a folder for compiled programs.
    """
    with tempfile.TemporaryDirectory() as folder:
        code = _unpacked(RELEASE, Path(folder)) if released else ROOT
        paths = os.pathsep.join(map(str, (code, code / "kernels", ROOT)))
        with subprocess.Popen(
            [sys.executable, "-P", "-m", __spec__.name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"JAXDE_CACHE": cache, "PYTHONPATH": paths},
            preexec_fn=lambda: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[first_core:][:cores]),
        ) as child:

            def run(probe: Callable[..., Any], **settings: Any) -> Any:
                request = sys.modules[probe.__module__].__spec__.name, probe.__name__, settings
                print(json.dumps(request), file=child.stdin, flush=True)
                return json.loads(next(line for line in child.stdout if line.startswith("{")))

            yield run


def measure(
    probe: Callable[..., Any],
    *,
    cores: int = 1,
    released: bool = False,
    cache: str = "off",
    first_core: int = 0,
    **settings: Any,
) -> Any:
    """Run one probe in a process of its own."""
    with process(cores, released, cache, first_core) as run:
        return run(probe, **settings)


def _unpacked(commit: str, folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", commit, "jaxde", "kernels"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


if __name__ == "__main__":
    import jax

    jax.config.update("jax_enable_x64", True)
    for module, name, settings in map(json.loads, sys.stdin):
        figures = getattr(importlib.import_module(module), name)(**settings)
        print(json.dumps(figures | {"MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}), flush=True)
