"""The folder that `bench` writes for an algorithm: the competition's files, and a record of how they were made."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxde.core.files import decoded, write_atomically
from jaxde.study.curves import Curves
from jaxde.study.files import File

FORMAT, OWN_PROBLEMS_FORMAT = 1, 2
MANIFEST = "study.json"


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The record, or None in a folder that `bench` did not write."""
    path = folder / MANIFEST
    return parse_manifest(path) if path.exists() else None


def parse_manifest(path: Path | File) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads(decoded(path.read_bytes()))
        if manifest["format"] > OWN_PROBLEMS_FORMAT:
            raise NotImplementedError(
                f"{path} has format {manifest['format']}, which is newer than this jaxde: upgrade"
            )
        missing = {"suite", "dim", "runs", "max_evals"} - set(manifest["protocol"])
        if missing or not isinstance(manifest["functions"], dict):
            raise KeyError(missing)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged ({error!r}): restore it, or remove it to read the files without it"
        ) from None
    return manifest


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    write_atomically(folder / MANIFEST, (json.dumps(manifest, indent=1) + "\n").encode())


def write_curves(path: Path, curves: Curves, constrained: bool) -> None:
    """Tab-separated, with every digit. Constrained runs take two columns each: f or NaN, then the violation."""
    table = curves.f
    if constrained:
        table = np.stack([np.where(curves.violation > 0, np.nan, curves.f), curves.violation], axis=2)
    lines = ("\t".join(map(repr, row)) for row in table.reshape(len(table), -1).tolist())
    write_atomically(path, ("\n".join(lines) + "\n").replace("nan", "NaN").encode())
