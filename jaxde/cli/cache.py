"""Compiled programs that are kept from one command to the next."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 256 * 2**20
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w+)'")


@contextlib.contextmanager
def kept_programs() -> Iterator[None]:
    """JAX's persistent cache, unless the user has set up their own. Trouble with it costs only a compilation."""
    folder = platformdirs.user_cache_path("jaxde", appauthor=False)
    if jax.config.jax_compilation_cache_dir or not _is_usable(folder):  # type: ignore[attr-defined]
        yield
        return
    try:
        with _cache_in(folder), _mending(folder):
            yield
    finally:
        _trim(folder)


def _is_usable(folder: Path) -> bool:
    """Its entries are run as code, so it is made private."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return False
    return True


@contextlib.contextmanager
def _cache_in(folder: Path) -> Iterator[None]:
    ours = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.05}
    before = {name: getattr(jax.config, name) for name in ours}

    def apply(settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    apply(ours)
    try:
        yield
    finally:
        apply(before)


@contextlib.contextmanager
def _mending(folder: Path) -> Iterator[None]:
    """JAX warns of a damaged entry, by its program's name alone, and would never write over it."""
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *details: Any) -> None:
        if not (trouble := _TROUBLE.match(str(message))):
            return show(message, *details)
        for entry in folder.glob(f"{trouble[2]}-*"):
            with contextlib.suppress(OSError):
                entry.unlink()
        return None

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _TROUBLE.pattern)
        warnings.showwarning = mend_or_show  # type: ignore[assignment]
        yield


def _trim(folder: Path) -> None:
    """The least recently used go first. JAX's own limit needs a lock, and fails for good once a time stamp is lost."""
    entries, total = [], 0
    for path in (Path(parent, name) for parent, _, names in os.walk(folder) for name in names):
        with contextlib.suppress(OSError):
            entries.append((path.lstat(), path))
    for about, path in sorted(entries, key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime)):
        total += about.st_size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
                for inner in path.relative_to(folder).parents[:-1]:  # XLA makes folders of its own on a GPU
                    (folder / inner).rmdir()
