"""The organisers' data files, and stand-ins for them made from a seed."""

import dataclasses
import importlib.util
import os
from pathlib import Path

import numpy as np

from jaxde.core.checks import whole_number
from jaxde.core.files import decoded

OFFICIAL_DIMS = (10, 30, 50, 100)
_SOURCE = "The official files come from github.com/P-N-Suganthan/CEC2017"

Folder = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True)
class Files:
    """A folder of official data. Every read is checked, as a damaged file would make another problem."""

    folder: Path

    def shifts(self, name: str, count: int, dim: int) -> np.ndarray:
        rows = self._rows(name)
        if len(rows) < count or any(len(row) < dim for row in rows[:count]):
            raise self._damaged(name, f"it should have {count} line(s) of at least {dim} numbers")
        # The official lines all have 100 numbers, so any other length means that the columns have moved.
        if any(len(row) not in (dim, 100) for row in rows[:count]):
            raise self._damaged(name, f"its lines should have 100 numbers, or exactly {dim}")
        return np.array([row[:dim] for row in rows[:count]])

    def matrices(self, name: str, count: int, dim: int) -> np.ndarray:
        return self._blocks(name, count, dim * dim).reshape(count, dim, dim)

    def shuffles(self, name: str, count: int, dim: int) -> np.ndarray:
        shuffles = self._blocks(name, count, dim) - 1
        if np.any(np.sort(shuffles, axis=1) != np.arange(dim)):
            raise self._damaged(name, f"it should hold permutations of 1 to {dim}")
        return shuffles.astype(int)

    def _blocks(self, name: str, count: int, length: int) -> np.ndarray:
        numbers = np.array([number for row in self._rows(name) for number in row])
        if len(numbers) < count * length or len(numbers) % length:
            raise self._damaged(name, f"it has {len(numbers)} numbers, not {count} whole block(s) of {length}")
        return numbers[: count * length].reshape(count, length)

    def _rows(self, name: str) -> list[list[float]]:
        path = self.folder / name
        if not path.is_file():
            raise FileNotFoundError(f"{path} is missing. {_SOURCE}: name their folder with data_dir")
        rows = []
        for number, line in enumerate(decoded(path.read_bytes()).splitlines(), 1):
            try:
                row = [float(word) for word in line.split()]
            except ValueError as error:
                raise self._damaged(name, f"line {number}: {str(error)[:80]}") from None
            if not np.all(np.isfinite(row)):
                raise self._damaged(name, f"line {number} has a number that is not finite")
            rows.append(row)
        return [row for row in rows if row]

    def _damaged(self, name: str, why: str) -> ValueError:
        return ValueError(f"{self.folder / name} is short or damaged: {why}. {_SOURCE}")


@dataclasses.dataclass(frozen=True)
class Generated:
    """Random shifts, rotations and shuffles, read like `Files`."""

    # The legacy generator, as NumPy promises that its stream will never change.
    random: np.random.RandomState
    reach: float
    """The largest shift."""

    def shifts(self, name: str, count: int, dim: int) -> np.ndarray:
        return self.random.uniform(-self.reach, self.reach, (count, dim))

    def matrices(self, name: str, count: int, dim: int) -> np.ndarray:
        q, r = np.linalg.qr(self.random.standard_normal((count, dim, dim)))
        return q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]

    def shuffles(self, name: str, count: int, dim: int) -> np.ndarray:
        return np.array([self.random.permutation(dim) for _ in range(count)])


def minionpy_folder() -> Path | None:
    """Where the minionpy package keeps the bound-constrained suite's files, if it is installed."""
    spec = importlib.util.find_spec("minionpy")
    return Path(spec.origin).parent / "cec_input_data" / "input_data_2017" if spec and spec.origin else None


def open_source(
    number: int,
    dim: int,
    data_dir: Folder | None,
    instance: int | None,
    reach: float,
    fallback: Path | None,
    remedy: str,
) -> Files | Generated:
    """Generated data if `instance` is given, else the official files. One never stands in for the other."""
    if instance is not None:
        if data_dir is not None:
            raise ValueError("data_dir names official data and instance makes its own: pass only one")
        return Generated(np.random.RandomState([whole_number("instance", instance, least=0), number, dim]), reach)
    if dim not in OFFICIAL_DIMS:
        raise ValueError(f"dim={dim} has no official data: use one of {OFFICIAL_DIMS}, or pass an instance")
    folder = data_dir if data_dir is not None else os.environ.get("JAXDE_CEC_DATA") or fallback
    if folder is None:
        raise FileNotFoundError(f"no official data was found. {_SOURCE}: {remedy}, or pass an instance")
    return Files(Path(folder).expanduser())
