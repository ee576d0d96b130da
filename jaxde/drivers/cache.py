"""Compiled programs that are kept on disk, from one process to the next. Trouble with one costs only a compilation."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
from collections.abc import Iterator
from concurrent import futures
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

import jaxde_kernels
from jaxde.core.files import write_atomically
from jaxde.core.lowering import Lowering
from jaxde.core.pytree import described

FORMAT = 1
MOST_BYTES = 256 * 2**20
_HEADER = f"jaxde program {FORMAT}\n".encode()
_KNOWN_PACKAGES = {"jaxde", "jaxde_kernels", "builtins", "optax"}
# The modules whose code may be in a program that is found by its settings, besides those that the settings name.
_COMPILED = re.compile(
    r"jaxde_kernels|jaxde\.(algorithms|core|engine|operators|stages|inputs\.keys|objective\.(?!host|told)|drivers)"
)
_IRRELEVANT_SETTINGS = re.compile("cache|log|traceback|guard")


def _source_digests() -> dict[str, bytes]:
    packages = Path(__file__).parents[1], Path(jaxde_kernels.__file__).parent
    files = ((file.relative_to(each.parent), file) for each in packages for file in sorted(each.rglob("*.py")))
    return {".".join(name.with_suffix("").parts): hashlib.sha256(file.read_bytes()).digest() for name, file in files}


# By module. They are taken on import, as the files may be edited while this process runs their old code.
SOURCES = _source_digests()


@functools.cache
def processor() -> str:
    """The model and its instruction sets. Where they cannot be read, the machine's name stands for them."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return f"{platform.processor()} {platform.node()}"
    return "".join(re.findall(r"^(?:model|flags|features|cpu (?:family|part|implementer)|isa).*", first, re.I | re.M))


def jax_settings() -> str:
    """All of JAX's settings on this thread that may change a program."""
    values = jax.config.values
    return repr([(name, values[name]) for name in _relevant(len(values))])


@functools.cache
def _relevant(count: int) -> list[str]:
    return sorted(name for name in jax.config.values if not _IRRELEVANT_SETTINGS.search(name))


def _key(about: Any, devices: list[Any]) -> str | None:
    if any(device.process_index != jax.process_index() for device in devices):
        return None
    client = devices[0].client
    software = jax.__version__, jaxlib.__version__, np.__version__, client.platform_version, platform.python_version()
    hardware = platform.machine(), processor(), [(device.device_kind, device.id) for device in devices]
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return hashlib.sha256(repr((about, software, hardware, flags, jax_settings())).encode()).hexdigest()


def key_of_settings(settings: Any, devices: list[Any]) -> str | None:
    """A key that needs no tracing. None if the program holds code that may have been edited, and has no digest."""
    modules: set[str] = set()
    about = described(settings, modules)
    is_own = {module.partition(".")[0] for module in modules} <= _KNOWN_PACKAGES
    sources = [digest for module, digest in SOURCES.items() if module in modules or _COMPILED.match(module)]
    return _key((about, sources, _optax_version()), devices) if is_own and folder() else None


@functools.cache
def _optax_version() -> str:
    return metadata.version("optax")


def key_of_code(lowering: Lowering, options: Any, devices: list[Any]) -> str | None:
    """A key from a program's lowered code."""
    return _key((lowering.digest, options), devices) if folder() else None


def _is_private(about: os.stat_result) -> bool:
    """Loading an entry runs its code. Windows has no such modes, but keeps each user's cache folder to that user."""
    return (
        not hasattr(os, "getuid") or about.st_uid == os.getuid() and not about.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )


def folder() -> Path | None:
    """The cache's folder, unless it is turned off, cannot be made, or is one that others can write to."""
    chosen = os.environ.get("JAXDE_CACHE", "").strip()
    if chosen.lower() == "off":
        return None
    try:
        path = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxde", appauthor=False)
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):
        return None


@contextlib.contextmanager
def turned_off() -> Iterator[None]:
    before, os.environ["JAXDE_CACHE"] = os.environ.get("JAXDE_CACHE", ""), "off"
    try:
        yield
    finally:
        os.environ["JAXDE_CACHE"] = before


def _checksum(key: str, content: bytes) -> bytes:
    return _HEADER + hashlib.sha256(key.encode() + content).digest()


def read(key: str | None) -> bytes | None:
    """The entry's content, if it is there and whole."""
    if key is None or (place := folder()) is None:
        return None
    with contextlib.suppress(OSError), (place / f"{key}.program").open("rb") as file:
        checksum, content = file.read(len(_checksum(key, b""))), file.read()
        if _is_private(os.fstat(file.fileno())) and checksum == _checksum(key, content):
            with contextlib.suppress(OSError):
                os.utime(file.name)  # for trimming
            return content
    return None


def loaded(content: bytes, devices: list[Any]) -> Compiled:
    code, in_tree, out_tree = pickle.loads(content)
    with futures.ThreadPoolExecutor(1) as pool:  # an import, which can go on while XLA loads
        linking = pool.submit(_link_lapack if b"lapack_" in content else lambda: None)
        compiled = serialize_executable.deserialize_and_load(code, in_tree, out_tree, devices[0].client, devices)
    linking.result()
    return compiled


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call of one, which a loaded program has skipped."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))


def write(key: str | None, compiled: Compiled) -> None:
    """Where the user has set up JAX's own cache, a program may have come from there, and cannot be stored again."""
    if key is None or (place := folder()) is None or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(Exception):  # not every backend can store every program
        content = pickle.dumps(serialize_executable.serialize(compiled))
        if len(content) < MOST_BYTES // 4:
            write_atomically(place / f"{key}.program", _checksum(key, content) + content, is_private=True)
    trim(place)


def trim(place: Path) -> None:
    """Remove the entries that were used longest ago. In a folder that the user chose, other files are left alone."""
    files = []
    for root, _, names in os.walk(place):
        for path in (Path(root, name) for name in names):
            if not os.environ.get("JAXDE_CACHE") or path.parent == place and re.match(r"\.?\w{64}\.program", path.name):
                with contextlib.suppress(OSError):
                    files.append((path.lstat(), path))
    total = 0
    for about, path in sorted(files, key=lambda pair: -pair[0].st_mtime):
        total += about.st_size
        with contextlib.suppress(OSError):
            if total > MOST_BYTES:
                path.unlink()
                for parent in path.parents[: len(path.relative_to(place).parts) - 1]:
                    parent.rmdir()
