"""Arguments that several commands read alike."""

import argparse
import re
from typing import Any, NoReturn

import jax

from jaxde.cli import user_code


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes -1e3 and -1,-2 for numbers rather than for flags."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxde: error: {message} (see {self.prog} --help)\n")


def number(text: str) -> int | float:
    """An int where the text is one, so that errors show the value as it was typed."""
    try:
        return int(text)
    except ValueError:
        return float(text)


def numbers(text: str) -> list[float]:
    return [float(word) for word in text.split(",")]


def functions(text: str) -> list[int] | list[str]:
    """1,3-5 as 1, 3, 4, 5; or the names of a user's own problems."""
    if not re.fullmatch(r"[-\d, ]*", text):
        return text.split(",")
    ends = [part.split("-", 1) for part in text.split(",")]
    return [k for pair in ends for k in range(int(pair[0]), int(pair[-1]) + 1)]


def algorithm(text: str) -> Any:
    """A name as it is, or the algorithm that `file.py:name` holds or builds."""
    if not user_code.names_a_file(text):
        return text
    found, _ = user_code.load(text)
    return found() if callable(found) else found


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dim", type=int, help="how many variables (default for built-in problems: 30)")
    parser.add_argument("--data-dir", help="the folder of the official CEC files")
    parser.add_argument("--instance", type=int, help="make a CEC problem's data from this seed instead")


def add_search_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--max-evals", type=number, help="the budget of each run")
    parser.add_argument("--key", "--seed", type=int, default=0, help="the random seed (default: 0)")
    precision = parser.add_mutually_exclusive_group()
    precision.add_argument("--float32", action="store_true", help="work in float32 (the default on a TPU)")
    precision.add_argument("--float64", action="store_true", help="work in float64 (the default elsewhere)")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    parser.add_argument("--no-cache", dest="cache", action="store_false", help="keep no compiled programs on disk")


def set_precision(options: argparse.Namespace) -> None:
    """A TPU only emulates float64, slowly and with float32's range."""
    jax.config.update("jax_enable_x64", options.float64 or not (options.float32 or jax.default_backend() == "tpu"))
