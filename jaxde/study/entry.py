"""Reading one algorithm's folder or zip."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Any

from jaxde.core.checks import one_of
from jaxde.problems.catalogue import SUITES
from jaxde.study import own
from jaxde.study.curves import Curves
from jaxde.study.files import File, files_in, is_zip
from jaxde.study.folder import MANIFEST, parse_manifest
from jaxde.study.layout import Layout, read_layout
from jaxde.study.naming import results_among
from jaxde.study.numbers import read_numbers
from jaxde.study.questions import CHOICES, Answers


@dataclasses.dataclass
class Entry:
    folder: Path
    layout: Layout
    files: dict[Any, File]
    """By the function's number, or by the name of a user's own problem."""
    curves: dict[File, Curves]
    dim: int | None
    manifest: dict[str, Any] | None
    constrained: set[File]

    @property
    def is_own(self) -> bool:
        return self.manifest is not None and self.manifest["protocol"]["suite"] == own.SUITE


class Source:
    """It may be read under several sets of answers, but parses each file once."""

    def __init__(self, folder: Path) -> None:
        whole = Path(os.path.abspath(folder))  # noqa: PTH100 (a link keeps its own name)
        self.folder = folder
        self.name = whole.stem if is_zip(folder) else whole.name
        self._numbers = functools.cache(read_numbers)

    @functools.cached_property
    def _files(self) -> list[File]:
        return files_in(self.folder)

    def read(self, answers: Answers) -> Entry:
        def answer(flag: str) -> str | None:
            return answers.get((flag, self.name), answers.get((flag, "")))

        manifests = sorted(
            (file for file in self._files if file.inner.name == MANIFEST), key=lambda file: len(file.inner.parts)
        )
        if manifests and (len(manifests) == 1 or len(manifests[0].inner.parts) == 1):
            manifest = parse_manifest(manifests[0])
            if manifest["protocol"]["suite"] == own.SUITE:
                return self._of_own_problems(manifests[0], manifest)
        dim = None if (said := answer("dim")) is None else int(said)
        if (named := results_among(self._files, self.name, dim, answer("files"))) is None:
            wanted = answer("files") or "NAME_D30_F1.txt or NAME_1_30.txt"
            raise FileNotFoundError(
                f"{self.folder} has no result files{f' for D = {dim}' if dim else ''}, named like {wanted}"
            )
        beside = [file for file in manifests if file.inner.parent == next(iter(named.files.values())).inner.parent]
        if record := parse_manifest(beside[0]) if beside else None:
            constrained = SUITES[one_of(f"{beside[0]}: suite", record["protocol"]["suite"], SUITES)].constrained
            layout = Layout(self.name, "columns", "yes" if constrained else "no", "yes", "value", "cec")
        else:
            layout = Layout(
                self.name, **{flag: (said := answer(flag)) and one_of(flag, said, CHOICES[flag]) for flag in CHOICES}
            )
        curves, layout = read_layout({file: self._numbers(file) for file in named.files.values()}, layout)
        return Entry(
            self.folder,
            layout,
            named.files,
            curves,
            named.dim,
            record,
            set(curves if layout.constrained == "yes" else ()),
        )

    def _of_own_problems(self, where: File, manifest: dict[str, Any]) -> Entry:
        beside = {file.inner.name: file for file in self._files if file.inner.parent == where.inner.parent}
        try:
            done = {name: about for name, about in manifest["functions"].items() if about["file"] in beside}
            noisy = {name: own.Identity.read(about).noisy for name, about in done.items()}
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{where} is damaged ({error!r}): restore it") from None
        if not done:
            raise FileNotFoundError(f"{self.folder} has no result files yet: finish its study")
        files, runs = {name: beside[about["file"]] for name, about in done.items()}, manifest["protocol"]["runs"]
        curves = {file: own.read_curves(file, self._numbers(file), runs, noisy[name]) for name, file in files.items()}
        paired = {file for file in curves if self._numbers(file).shape[1] > runs}
        return Entry(
            self.folder, Layout(self.name, "columns", "no", "no", "value", "cec"), files, curves, None, manifest, paired
        )
