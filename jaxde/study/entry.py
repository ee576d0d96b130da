"""Reading one algorithm's folder or zip."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from jaxde.core.checks import one_of
from jaxde.study import own
from jaxde.study.curves import Curves
from jaxde.study.files import File, files_in, is_zip
from jaxde.study.folder import check_whole
from jaxde.study.layout import TableLayout, read_layout
from jaxde.study.manifest import MANIFEST, OWN_SUITE, parse_manifest
from jaxde.study.naming import may_hold_results, results_among
from jaxde.study.protocol import Protocol
from jaxde.study.questions import CHOICES, Answers
from jaxde.study.reading import read_numbers


@dataclasses.dataclass
class Entry:
    folder: Path
    layout: TableLayout
    files: dict[Any, File]
    """The result files, by the function's number or by the name of a user's own problem."""
    curves: dict[File, Curves]
    dim: int | None
    manifest: dict[str, Any] | None
    constrained: set[File]
    unended: list[File] = dataclasses.field(default_factory=list)
    """Files whose last line has no end, so that their last number may have been cut."""

    @property
    def is_own(self) -> bool:
        return self.manifest is not None and self.manifest["protocol"]["suite"] == OWN_SUITE


def name_of(folder: Path) -> str:
    whole = Path(os.path.abspath(folder))  # noqa: PTH100 (a link keeps its own name)
    return whole.stem if is_zip(folder) else whole.name


def read_entry(folder: Path, answers: Answers, dim: int | None) -> Entry:
    name, files = name_of(folder), files_in(folder)
    said = {option: answers.get((option, name), answers.get((option, ""))) for option in ("files", *CHOICES)}
    manifests = sorted((file for file in files if file.inner.name == MANIFEST), key=lambda file: len(file.inner.parts))
    if manifests and (len(manifests) == 1 or len(manifests[0].inner.parts) == 1):
        manifest = parse_manifest(manifests[0])
        if manifest["protocol"]["suite"] == OWN_SUITE:
            return _of_own_problems(folder, files, manifests[0], manifest)
    logs = [file for file in files if file.inner.match("IOHprofiler_*.dat")]
    if logs and len(logs) == sum(map(may_hold_results, files)):
        read_numbers(logs[0])  # it is refused now, rather than after questions about the names
    if (named := results_among(files, name, dim, pattern := said.pop("files"))) is None:
        wanted = pattern or "NAME_D30_F1.txt or NAME_1_30.txt"
        raise FileNotFoundError(f"{folder} has no result files{f' for D = {dim}' if dim else ''}, named like {wanted}")
    numbers = {k: read_numbers(file) for k, file in named.files.items()}
    layout = TableLayout(name, **{option: it and one_of(option, it, CHOICES[option]) for option, it in said.items()})
    beside = [file for file in manifests if file.inner.parent == next(iter(named.files.values())).inner.parent]
    if record := parse_manifest(beside[0]) if beside else None:
        protocol = Protocol.read(record)
        layout = TableLayout(name, "columns", "yes" if protocol.constrained else "no", "yes", "value", "cec")
        for k, file in named.files.items():
            if named.dim in (None, protocol.dim):
                check_whole(numbers[k], protocol.records(k), protocol.runs, protocol.constrained)
            elif record["functions"].get(str(k), {}).get("file") == file.inner.name:
                raise ValueError(f"{beside[0]} has dim={protocol.dim}, which does not fit {file.inner}: restore it")
    curves, layout = read_layout(list(numbers.values()), layout)
    unended = [each.file for each in numbers.values() if not each.ends_its_line]
    paired = set(curves if layout.constrained == "yes" else ())
    return Entry(folder, layout, named.files, curves, named.dim, record, paired, unended)


def _of_own_problems(folder: Path, every_file: list[File], where: File, manifest: dict[str, Any]) -> Entry:
    beside = {file.inner.name: file for file in every_file if file.inner.parent == where.inner.parent}
    functions, protocol = manifest["functions"], own.OwnProtocol.read(manifest)
    files = {name: beside.pop(about["file"]) for name, about in functions.items() if about["file"] in beside}
    for name in filter(own.RESULT_NAME.fullmatch, beside):
        raise ValueError(f"{where} lists no problem for {name}: restore it, or remove that file")
    if not files:
        raise FileNotFoundError(f"{folder} has no result files yet: finish its study")
    curves, paired = {}, set()
    for name, file in files.items():
        check_whole(numbers := read_numbers(file), protocol.records(name), protocol.runs, protocol.constrained)
        curves[file] = own.read_curves(numbers.table, protocol.runs, functions[name]["noisy"])
        paired |= {file} if numbers.table.shape[1] > protocol.runs else set()
    layout = TableLayout(name_of(folder), "columns", "no", "no", "value", "cec")
    return Entry(folder, layout, files, curves, None, manifest, paired)
