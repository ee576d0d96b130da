"""Score and test algorithms against each other, from a folder of result files for each."""

import argparse
import json
import sys
from typing import Any

from jaxde.cli import arguments

_QUESTIONS = {
    "runs_in": "columns or rows: where a file has its runs",
    "constrained": "yes or no: whether runs are pairs of value and violation",
    "first_record": "yes or no: whether the first population has a record",
    "last_record": "value or count: what the last record holds",
    "numbering": "cec, or skip-f2 if file 2 is F3",
    "files": "the files' names, with {f} for the function's number and * for anything",
}


def functions(text: str) -> list[int] | list[str] | str:
    return text if text == "common" else arguments.functions(text)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders", nargs="+", metavar="FOLDER", help="a folder or zip for each algorithm, which takes its name"
    )
    parser.add_argument("--out", help="a folder for report.html, and for each table as CSV, Markdown and LaTeX")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of the tables")
    parser.add_argument("--functions", type=functions, help="such as 1,3-10; or common, for those that all have")
    parser.add_argument("--runs", type=int, help="use only this many runs, from the first")
    parser.add_argument("--dim", type=int, help="use only the files for this dimension")
    parser.add_argument("--target", default="mean", help="the CEC 2025 score's target: mean (default) or median")
    layout = parser.add_argument_group(
        "where entrants' files are ambiguous", "Repeat a flag to answer for each folder."
    )
    for name, summary in _QUESTIONS.items():
        layout.add_argument(
            f"--{name.replace('_', '-')}", action="append", default=[], metavar="[NAME=]ANSWER", help=summary
        )


def _name_and_answer(text: str) -> tuple[str, str]:
    """Split `NAME=ANSWER`, where either part may itself hold an equals sign."""
    name, sign, answer = text.partition("=") if "{f}" in text else text.rpartition("=")
    return (name, answer) if sign else ("", text)


def execute(options: argparse.Namespace) -> int:
    from jaxde.study import compare
    from jaxde.study.tables import shown

    said: dict[str, Any] = {name: dict(map(_name_and_answer, getattr(options, name))) for name in _QUESTIONS}
    chosen = {name: getattr(options, name) for name in ("functions", "runs", "dim", "target")}
    comparison = compare(options.folders, **chosen, **said)
    for note in comparison.notes:
        print(f"jaxde: note: {shown(note)}", file=sys.stderr)
    if options.out is not None:
        comparison.write(options.out)
    if options.json:
        print(json.dumps(comparison.as_dict()))
    else:  # the ranking comes last, where a terminal leaves it in sight
        print(*(table.text() for table in reversed(comparison.tables.values())), sep="\n\n")
    return 0
