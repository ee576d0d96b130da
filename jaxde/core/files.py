"""Reading text as people save it, writing files that a crash cannot leave half done, and comparing paths."""

import contextlib
import json
import os
import secrets
import stat
import sysconfig
from pathlib import Path

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def is_within(file: str, *folders: str | Path) -> bool:
    """Whether a file lies in one of these folders, with either kind of slash, and in either case on Windows."""

    def plain(path: str | Path) -> str:
        return os.path.normcase(path).replace("\\", "/").rstrip("/") + "/"

    return plain(file).startswith(tuple(map(plain, folders)))


def is_installed(file: str) -> bool:
    """Whether a source file is of the standard library or of an installed package."""
    return is_within(file, *_LIBRARIES)


def decoded(raw: bytes) -> str:
    """Text in whichever Unicode encoding it has. Stray bytes become U+FFFD."""
    return raw.decode(json.detect_encoding(raw), "replace")


def _take_on(old: os.stat_result, new: Path) -> None:
    """Give a new file the old one's mode and group, where the file system allows that."""
    with contextlib.suppress(OSError, AttributeError):
        new.chmod(stat.S_IMODE(old.st_mode))
        os.chown(new, -1, old.st_gid)


def write_atomically(path: Path, content: bytes, is_private: bool = False) -> None:
    """Afterwards, or after a kill at any moment, `path` holds all of one writer's content or all of the old.

    A link is followed, and a file keeps its mode and group, unless it `is_private`: then only its owner may open it.
    """
    path = path if is_private else Path(os.path.realpath(path))
    old = path.stat() if path.exists() and not is_private else None
    mode = 0o600 if is_private else 0o666 if old is None else stat.S_IMODE(old.st_mode)
    unfinished = path.with_name(f".{path.name}.{secrets.token_hex(4)}.unfinished")
    try:
        with open(unfinished, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _take_on(old, unfinished)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            unfinished.unlink()
        raise
