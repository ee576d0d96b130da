"""study.json: the record of how a folder's results were made."""

import collections
import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxde.core.files import decoded, write_atomically
from jaxde.problems.catalogue import SUITES
from jaxde.study.files import File, file_at

FORMAT, OWN_PROBLEMS_FORMAT = 1, 3
MANIFEST = "study.json"
OWN_SUITE = "own"


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The record, or None in a folder that `bench` did not write."""
    path = folder / MANIFEST
    return parse_manifest(file_at(path)) if path.exists() else None


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    write_atomically(folder / MANIFEST, (json.dumps(manifest, indent=1) + "\n").encode())


def parse_manifest(file: File) -> dict[str, Any]:
    """Read a record, and check that every key that `bench` and `compare` rely on is there and of the right kind."""
    text = decoded(file.read())
    try:
        manifest: dict[str, Any] = json.loads(text, object_pairs_hook=_without_repeats)
        _check({"the record": manifest}, "", {"the record": _OBJECT})
        _check(manifest, "", {"format": _COUNT})
        if manifest["format"] > OWN_PROBLEMS_FORMAT:
            raise NotImplementedError(
                f"{file} has format {manifest['format']}, which is newer than this jaxde: upgrade"
            )
        _check_contents(manifest)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{file} is damaged ({error}): restore it, or run the study in another folder") from None
    return manifest


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in collections.Counter(key for key, _ in pairs).most_common(1):
        if count > 1:
            raise ValueError(f"it has {key!r} twice")
    return dict(pairs)


class _Kind(NamedTuple):
    name: str
    fits: Callable[[Any], Any]

    def or_null(self) -> "_Kind":
        return _Kind(f"{self.name}, or null", lambda value: value is None or self.fits(value))

    def listed(self, name: str) -> "_Kind":
        return _Kind(name, lambda value: isinstance(value, list) and all(map(self.fits, value)))


_OBJECT = _Kind("an object", lambda value: isinstance(value, dict))
_TEXT = _Kind("text", lambda value: isinstance(value, str))
_CODE = _Kind("digests of code", lambda value: isinstance(value, dict) and isinstance(value.get("parts"), dict))
_BOOLEAN = _Kind("true or false", lambda value: isinstance(value, bool))
_WHOLE = _Kind("a whole number", lambda value: type(value) is int and value >= 0)
_COUNT = _Kind("a whole number from 1 up", lambda value: type(value) is int and value > 0)
_NUMBER = _Kind("a finite number", lambda value: type(value) in (int, float) and abs(value) <= sys.float_info.max)
_NUMBERS = _NUMBER.listed("a list of finite numbers")
_SUITE = _Kind("the name of a suite", lambda value: value in (*SUITES, OWN_SUITE))
# Results are written under this name, so it may not be a path on any system.
_FILE = _Kind(
    "the name of a .txt file in this folder",
    lambda value: isinstance(value, str) and re.fullmatch(r"[^./\\:\0][^/\\:\0]*\.txt", value),
)


def _check(record: dict[str, Any], prefix: str, kinds: dict[str, _Kind]) -> None:
    for key, kind in kinds.items():
        if key not in record:
            raise ValueError(f"{prefix}{key} is missing")
        if not kind.fits(record[key]):
            raise ValueError(f"{prefix}{key} is {json.dumps(record[key])[:60]}, not {kind.name}")


def _check_contents(manifest: dict[str, Any]) -> None:
    _check(manifest, "", dict.fromkeys(("protocol", "algorithm", "functions"), _OBJECT))
    _check(manifest["algorithm"], "algorithm.", {"class": _TEXT})
    is_own = manifest["protocol"].get("suite") == OWN_SUITE
    settings = {"suite": _SUITE, "dim": _COUNT.or_null() if is_own else _COUNT, "runs": _COUNT, "key": _WHOLE}
    settings |= {"max_evals": _COUNT.or_null(), "instance": _WHOLE.or_null(), "dtype": _TEXT}
    _check(manifest["protocol"], "protocol.", settings)
    functions = manifest["functions"]
    _check(functions, "functions.", dict.fromkeys(functions, _OBJECT))
    identity = {"bounds": _TEXT, "noisy": _BOOLEAN} if is_own else {"data": _TEXT}
    owners: dict[str, str] = {}
    for name, about in functions.items():
        _check(about, f"functions.{name}.", {"file": _FILE} | identity)
        if owners.setdefault(about["file"].casefold(), name) != name:
            raise ValueError(f"two functions have the file {about['file']}")
        if "code" in about:
            _check(about, f"functions.{name}.", {"code": _CODE})
        if "sample" in about:
            _check(about, f"functions.{name}.", {"sample": _OBJECT})
            _check_sample(about["sample"], f"functions.{name}.sample.")
        if is_own and ("probe" in about or "sample" not in about):
            _check(about, f"functions.{name}.", {"probe": _NUMBERS})
    if "code" in manifest:
        _check(manifest, "", {"code": _CODE})
    if "complexity" in manifest:
        _check(manifest, "", {"complexity": _OBJECT})
        _check(manifest["complexity"], "complexity.", dict.fromkeys(("T1", "T2", "(T2 - T1)/T1"), _NUMBER))


def _check_sample(sample: dict[str, Any], prefix: str) -> None:
    counts = dict.fromkeys(("inequalities", "equalities", "residuals"), _WHOLE)
    _check(sample, prefix, counts | {"noise": _NUMBERS, "rows": _NUMBERS.listed("a list of rows of finite numbers")})
    if {len(row) for row in sample["rows"]} != {len(sample["noise"])}:
        raise ValueError(f"{prefix}rows and noise differ in length")
