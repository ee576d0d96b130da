"""Loading `file.py:name`."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from jaxde.core.checks import one_of


def names_a_file(text: str) -> bool:
    return text.endswith(".py") or text.rpartition(":")[0].endswith(".py")


def load(text: str) -> tuple[Any, ModuleType]:
    """The named object and its module. The file may import its neighbours, as a script would."""
    if text.endswith(".py"):
        raise ValueError(f"{text} names no function: write {text}:NAME")
    file, _, name = text.rpartition(":")
    path = Path(file).expanduser()
    spec = importlib.util.spec_from_file_location(f"_jaxde_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"there is no file {file}")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.resolve().parent))
    cloudpickle.register_pickle_by_value(module)  # workers cannot import it by this name
    spec.loader.exec_module(module)
    if not hasattr(module, name):
        offered = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
        one_of(f"in {file}, the name", name, offered)
    return getattr(module, name), module
