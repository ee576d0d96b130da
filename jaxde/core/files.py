"""Reading text as people save it, writing files that a crash cannot leave half done, and comparing paths."""

import codecs
import contextlib
import os
import secrets
import stat
import sysconfig
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
    """Text in the encoding that its byte-order mark gives, else UTF-8. Stray bytes become U+FFFD."""
    return raw.decode(next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig"), "replace")


def _take_on(old: os.stat_result, new: Path) -> None:
    """As far as the file system has modes and groups, and lets us set them."""
    with contextlib.suppress(OSError, AttributeError):
        new.chmod(stat.S_IMODE(old.st_mode))
        os.chown(new, -1, old.st_gid)


def write_atomically(path: Path, content: bytes, mode: int = 0o666) -> None:
    """Afterwards, or after a kill at any moment, `path` holds all of one writer's content or all of the old.

    A link is followed. A file keeps its mode and group, and a new one gets `mode`.
    """
    path = Path(os.path.realpath(path))
    old = path.stat() if path.exists() else None
    mode = mode if old is None else stat.S_IMODE(old.st_mode)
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
