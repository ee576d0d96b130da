"""Which of an entrant's files holds which function, from their names."""

import collections
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxde.study.files import File
from jaxde.study.questions import in_doubt

_SUFFIXES = {".txt", ".csv", ".tsv", ".dat", ".mat", ".xls", ".xlsx"}
_NUMBER = re.compile(r"\d+")
_FUNCTION = re.compile(r"(?<![A-Za-z0-9])F(?:unc?|unction)?[_#]?(\d+)(?![A-Za-z0-9])", re.I)
_DIM = re.compile(r"(?<![A-Za-z0-9])(?:D(?:im)?[_#]?(\d+)|(\d+)D)(?![A-Za-z0-9])", re.I)
_ORGANISERS_DATA = re.compile(r"(M\d?|shift_data|shuffle_data)_\d+(_D\d+)?")
_USUAL_DIMS = {2, 5, 10, 15, 20, 30, 50, 100}
_MOST_CHOICES = 6


class Named(NamedTuple):
    files: dict[int, File]
    dim: int | None


def may_hold_results(file: File) -> bool:
    return file.inner.suffix.lower() in _SUFFIXES


def _dim_of(file: File) -> int | None:
    found = _DIM.findall(str(file.inner.with_suffix("")))
    return int("".join(found[-1])) if found else None


def _numbers(file: File) -> list[re.Match[str]]:
    return list(_NUMBER.finditer(str(file.inner)))


def _pattern(file: File, replacements: dict[int, str]) -> str:
    """The file's name, with other text for the numbers at these places."""
    places = iter(range(len(str(file.inner))))
    return _NUMBER.sub(lambda number: replacements.get(next(places), number[0]), str(file.inner))


def _by_pattern(files: list[File], pattern: str) -> list[tuple[int, File]]:
    if pattern.count("{f}") != 1:
        raise ValueError(f"files={pattern!r} must have {{f}} once, for the function's number, as in NAME_{{f}}_30.txt")
    wanted = re.compile(re.escape(pattern).replace(r"\{f\}", r"(?<!\d)(\d+)(?!\d)").replace(r"\*", ".*?"))
    matches = ((wanted.fullmatch(str(file.inner)) or wanted.fullmatch(file.inner.name), file) for file in files)
    return [(int(match[1]), file) for match, file in matches if match]


def _series(files: Iterable[File]) -> list[list[File]]:
    """The files whose names differ only in their numbers."""
    alike = collections.defaultdict(list)
    for file in files:
        alike[_NUMBER.sub("0", str(file.inner))].append(file)
    return list(alike.values())


def _readings(series: list[File], dim: int | None) -> list[str]:
    """The patterns by which a series could be numbered."""
    first, columns = series[0], list(zip(*([number[0] for number in _numbers(file)] for file in series), strict=True))
    values = [sorted(set(column), key=int) for column in columns]
    dims = {max(found.start(1), found.start(2)) for found in _DIM.finditer(str(first.inner))}
    unlabelled = [i for i, number in enumerate(_numbers(first)) if number.start() not in dims]
    varying = [i for i in range(len(values)) if len(values[i]) > 1]
    suspects = [i for i in unlabelled if i in varying or len(series) == 1 and 0 < int(values[i][0]) <= 30]
    like_dims = [i for i in suspects if set(map(int, values[i])) <= _USUAL_DIMS and str(dim) in values[i]]
    fixed = {like_dims[0]: str(dim)} if len(like_dims) == 1 and len(suspects) > 1 else {}
    patterns = []
    for place in (i for i in suspects if i not in fixed):
        others = [i for i in varying if i != place and i not in fixed]
        loose = dict.fromkeys(others, "*") | fixed | {place: "{f}"}
        if len(others) == 1 and len(values[place]) < len(series):
            patterns += [
                (-len(values[place]), _pattern(first, loose | {others[0]: each})) for each in values[others[0]]
            ]
        else:
            patterns.append((-len(values[place]), _pattern(first, loose)))
    return [pattern for _, pattern in sorted(patterns, key=lambda pair: pair[0])]


def _labelled(files: list[File]) -> list[tuple[int, File]]:
    """Number files by the F in their names, unless that number stays the same while another varies."""
    pairs = [(int(found[-1]), file) for file in files if (found := _FUNCTION.findall(file.inner.stem))]
    is_constant = len({k for k, _ in pairs}) == 1 and len(pairs) > 1 and len(_series(file for _, file in pairs)) == 1
    return [] if is_constant and len({_dim_of(file) for _, file in pairs}) == 1 else pairs


def _numbered(files: list[File], name: str, dim: int | None) -> list[tuple[int, File]]:
    if pairs := _labelled(files):
        return pairs
    series = _series(file for file in files if not _ORGANISERS_DATA.fullmatch(file.inner.stem))
    series = sorted((each for each in series if len(each) > 1), key=len, reverse=True) or series
    patterns = [pattern for each in series for pattern in _readings(each, dim)]
    if len(patterns) > 1:
        doubt = "nothing in its files' names tells which number is the function's, written {f} here"
        raise in_doubt(files[0].root, doubt, "files", [name], patterns[:_MOST_CHOICES])
    return _by_pattern(files, patterns[0]) if patterns else []


def _of_one_dim(files: list[File]) -> int | None:
    dims = {found: file for file in files if (found := _dim_of(file)) is not None}
    if len(dims) > 1:
        about = " and ".join(map(str, dims.values()))
        raise in_doubt(about, "they are for different dimensions", "dim", [], list(map(str, sorted(dims))))
    return next(iter(dims), None)


def results_among(files: list[File], name: str, dim: int | None, pattern: str | None) -> Named | None:
    files = [file for file in files if dim is None or _dim_of(file) in (None, dim)]
    if pattern is not None:
        pairs = _by_pattern(files, pattern)
    else:
        files = list(filter(may_hold_results, files))
        on_top = [file for file in files if len(file.inner.parts) == 1]
        pairs = _labelled(on_top) or _numbered(files, name, dim)
    dim, found = _of_one_dim([file for _, file in pairs]), dict[int, File]()
    for k, file in pairs:
        if (other := found.setdefault(k, file)) is not file:
            remedy = "move one away, or choose with a pattern, as in --files 'results/NAME_F{f}.txt'"
            raise ValueError(f"{other} and {file} are for the same function: {remedy}")
    return Named(found, dim) if found else None
