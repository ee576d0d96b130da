"""The files of an entrant's folder, or of a zip, which is read in place."""

import dataclasses
import zipfile
import zlib
from pathlib import Path, PurePosixPath

MOST_BYTES, MOST_UNPACKED, _MOST_IN_A_FOLDER = 2**25, 2**29, 2**30
"""The most that one packed file may unpack to, that a whole zip may, and that a plain file may have."""


@dataclasses.dataclass(frozen=True)
class File:
    root: Path
    inner: PurePosixPath
    member: zipfile.ZipInfo | None = dataclasses.field(default=None, compare=False)
    """The file's entry, if `root` is a zip."""

    def read(self) -> bytes:
        if self.member is not None:
            return _unpacked(self.root, self.member)
        if (self.root / self.inner).stat().st_size > _MOST_IN_A_FOLDER:
            raise ValueError(f"{self} has over {_MOST_IN_A_FOLDER >> 30} GB: keep fewer runs or records in it")
        return (self.root / self.inner).read_bytes()

    def __str__(self) -> str:
        return str(self.root / self.inner)


def file_at(path: Path) -> File:
    return File(path.parent, PurePosixPath(path.name))


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and not path.is_dir()


def files_in(root: Path) -> list[File]:
    """List the files, in inner folders too, but not what archivers and editors leave behind."""
    if root.is_dir():
        paths = (path for path in root.rglob("*") if not path.is_dir())
        files = [File(root, PurePosixPath(path.relative_to(root).as_posix())) for path in paths]
    elif is_zip(root) and root.exists():
        files = _members(root)
    else:
        raise FileNotFoundError(f"{root} is not a folder or a zip: name one, of result files, for each algorithm")
    kept = (file for file in files if not any(part[0] in ".~" or part == "__MACOSX" for part in file.inner.parts))
    return sorted(kept, key=str)


def _members(root: Path) -> list[File]:
    try:
        with zipfile.ZipFile(root) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
    except (zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError) as error:
        raise ValueError(f"{root} is damaged, or is not a zip ({error}): pack it again") from None
    _check_size(root, sum(member.file_size for member in members), MOST_UNPACKED)
    names = (PurePosixPath(member.filename.replace("\\", "/").lstrip("/")) for member in members)
    return [File(root, name, member) for name, member in zip(names, members, strict=True)]


def _check_size(what: Path, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"{what} would unpack to {size >> 20:,} MB, and the limit is {limit >> 20} MB: "
            "if you trust it, unpack its results and name their folder"
        )


def _unpacked(root: Path, member: zipfile.ZipInfo) -> bytes:
    """Read a stored or deflated member. No other kind can be held to the size that it claims."""
    _check_size(root / member.filename, member.file_size, MOST_BYTES)
    try:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise NotImplementedError("it is not packed by deflate")
        with zipfile.ZipFile(root) as archive, archive.open(member) as content:
            return content.read(member.file_size)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeDecodeError) as error:
        raise ValueError(f"{root}: {member.filename} cannot be unpacked ({error}): unpack it yourself") from None
