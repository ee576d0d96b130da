"""Every score, test and measure for a set of algorithms, as tables."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxde.core.checks import one_of
from jaxde.core.files import write_atomically
from jaxde.problems.data import Folder
from jaxde.study import scores, statistics
from jaxde.study.curves import Curves
from jaxde.study.entries import Entries, Functions, Said, label, read_entries
from jaxde.study.tables import Cell, Table


def compare(
    folders: Sequence[Folder],
    *,
    functions: Functions = None,
    runs: int | None = None,
    dim: int | None = None,
    target: str = "mean",
    runs_in: Said = None,
    constrained: Said = None,
    first_record: Said = None,
    last_record: Said = None,
    numbering: Said = None,
    files: Said = None,
) -> "Comparison":
    """Compare algorithms by the competitions' scores and by statistical tests.

    The last six arguments settle what entrants' files leave in doubt. Each takes an answer for all folders, or a dict
    of answers by name. The error for a file that is in doubt says which is needed.

    Args:
        folders: A folder or zip of result files for each algorithm.
        functions: The numbers or names of the functions to use, or "common" for those that all folders have.
        runs: Use only this many runs of each function, from the first.
        dim: Use only the files for this dimension.
        target: The target of the CEC 2025 score: the "mean" or the "median" of the final values.
        runs_in: Whether the runs are the "columns" or the "rows" of a file.
        constrained: "yes" if each run has a value and a violation, or "no".
        first_record: "yes" if the files begin with the first population's best, or "no".
        last_record: Whether a run ends with a "value" or with a "count" of evaluations.
        numbering: "cec", or "skip-f2" if the files leave out F2 and number the rest from 1.
        files: A pattern such as "NAME_{f}_30.txt", where {f} is the function.

    Returns:
        A `Comparison`.

    Example:
        >>> comparison = jaxde.study.compare(["results/cautious", "results/bold"])
        >>> sorted(comparison.u_score)
        ['bold', 'cautious']
    """
    if isinstance(folders, str | Path):
        raise TypeError(f"folders={folders!r} is one path: pass a list, with a folder for each algorithm")
    said = {"runs_in": runs_in, "constrained": constrained, "first_record": first_record, "last_record": last_record}
    entries = read_entries(list(folders), functions, runs, dim, numbering=numbering, files=files, **said)
    with np.errstate(invalid="ignore", over="ignore"):  # a run that always failed is at infinity
        return Comparison(entries, one_of("target", target, ("mean", "median")))


class Comparison:
    """What `compare` finds.

    Attributes:
        u_score: Each algorithm's CEC 2026 score, best first.
        tables: The tables by name. Each has `header` and `rows`, and `text`, `csv`, `markdown` and `latex` methods.
        notes: What was assumed or left out in reading the files.

    Example:
        >>> comparison = jaxde.study.compare(["results/cautious", "results/bold"])
        >>> comparison.tables["ranking"].header[:2]
        ['Algorithm', 'U-score (CEC 2026)']
    """

    def __init__(self, entries: Entries, target: str) -> None:
        self._entries, self._target, self.notes = entries, target, entries.notes
        count = len(entries.names)
        # The last three are lists over the functions, of a row of runs for each algorithm.
        self._quality = {k: Curves.pooled(each).quality for k, each in entries.curves.items()}
        self._finals = [quality[-1].reshape(count, -1) for quality in self._quality.values()]
        measures = [statistics.anytime(quality) for quality in self._quality.values()]
        self._times, self._areas = ([pair[i].reshape(count, -1) for pair in measures] for i in range(2))
        self._points = np.array([scores.cec2026(each) for each in entries.curves.values()])
        totals = self._points.sum(axis=(0, 1))
        self._order = np.argsort(-totals, kind="stable").tolist()
        self._means = np.array([np.sort(finals).mean(axis=1) for finals in self._finals])
        self._friedman = statistics.friedman(self._means)
        self.u_score = {entries.names[i]: float(totals[i]) for i in self._order}
        tables = {
            "ranking": self._ranking(),
            "final": self._duels("final results", self._finals),
            "time": self._duels("time to the median target", self._times),
            "area": self._duels("area under the curve", self._areas),
            "means": self._tests_of_means(),
            "friedman": self._friedman_tests(),
            "functions": self._functions(),
            "complexity": self._complexity(),
        }
        self.tables = {name: table for name, table in tables.items() if table.rows}

    def _ranking(self) -> Table:
        accuracy, speed = self._points.sum(axis=0)
        columns = {
            "U-score (CEC 2026)": accuracy + speed,
            "Accuracy": accuracy,
            "Speed": speed,
            "U-score (CEC 2025)": np.sum(
                [scores.cec2025(each, self._target) for each in self._entries.curves.values()], axis=0
            ),
            "Rank sum (RDEx report)": np.sum([scores.rdex_report(finals) for finals in self._finals], axis=0),
            "Friedman rank": self._friedman.mean_ranks,
        }
        rows = [[self._entries.names[i], *(float(column[i]) for column in columns.values())] for i in self._order]
        return Table("Ranking. Higher U-scores are better; lower ranks are better", ["Algorithm", *columns], rows)

    def _pairs(self) -> list[tuple[int, int, list[Cell]]]:
        names = self._entries.names
        return [(i, j, [names[i], names[j]]) for i, j in itertools.combinations(self._order, 2)]

    def _duels(self, what: str, results: list[np.ndarray]) -> Table:
        rows = []
        for i, j, names in self._pairs():
            duel = statistics.duel([each[i] for each in results], [each[j] for each in results])
            rows.append([*names, *duel.outcomes, *duel.holm_outcomes, duel.a12])
        header = ["Algorithm", "Against", "Win", "Tie", "Loss", "Holm win", "Holm tie", "Holm loss", "Median A12"]
        return Table(f"Rank-sum tests at 0.05 on each function: {what}", header, rows)

    def _tests_of_means(self) -> Table:
        pairs = self._pairs()
        tests = [statistics.signed_rank(self._means[:, i], self._means[:, j]) for i, j, _ in pairs]
        adjusted = statistics.holm(np.array([p for p, _ in tests])).tolist()
        rows = [
            [*names, p, holm, effect, float(self._friedman.nemenyi[i, j])]
            for (i, j, names), (p, effect), holm in zip(pairs, tests, adjusted, strict=True)
        ]
        header = ["Algorithm", "Against", "Signed-rank p", "Holm p", "Effect size", "Nemenyi p"]
        return Table("Tests of the functions' mean results", header, rows)

    def _friedman_tests(self) -> Table:
        tests = {"Mean final result": self._friedman}
        for what, results in (("final result", self._finals), ("time to target", self._times), ("area", self._areas)):
            tests[f"Median {what}"] = statistics.friedman(np.array([np.median(each, axis=1) for each in results]))
        rows: list[list[Cell]] = [
            [what, test.chi_squared, test.p, test.critical_difference, *test.mean_ranks[self._order].tolist()]
            for what, test in tests.items()
        ]
        return Table(
            "Friedman's test, and mean ranks",
            ["Ranked by", "Chi-squared", "p", "Critical difference", *self.u_score],
            rows,
        )

    def _functions(self) -> Table:
        rows = []
        for row, (k, each) in enumerate(self._entries.curves.items()):
            for i in self._order:
                finals = self._finals[row][i]
                spread = finals.std(ddof=1) if len(finals) > 1 else 0
                figures = [finals.min(), np.median(finals), finals.mean(), spread, finals.max()]
                figures += [each[i].feasible.mean(), each[i].violation[-1].mean()] * self._entries.constrained
                figures += [np.median(self._times[row][i]), self._areas[row][i].mean(), self._points[row, :, i].sum()]
                rows.append([label(k), self._entries.names[i], *map(float, figures)])
        header = ["Function", "Algorithm", "Best", "Median", "Mean", "SD", "Worst"]
        header += ["Feasible", "Violation"] * self._entries.constrained + ["Median time", "Mean area", "U-score"]
        return Table(f"Final {self._entries.measure} on each function", header, rows)

    def _complexity(self) -> Table:
        timed, header = self._entries.complexity, ["T1", "T2", "(T2 - T1)/T1"]
        rows: list[list[Cell]] = [
            [name, *(timed[name][part] for part in header)] for name in self.u_score if name in timed
        ]
        return Table(
            "Complexity: seconds for 10,000 evaluations alone (T1), and in a run (T2)", ["Algorithm", *header], rows
        )

    def as_dict(self) -> dict[str, Any]:
        """Return plain data, as `--json` prints it, with None for numbers that are not finite."""

        def plain(cell: Cell) -> Cell | None:
            return cell if isinstance(cell, str) or np.isfinite(cell) else None

        tables = {
            name: {"header": list(t.header), "rows": [list(map(plain, row)) for row in t.rows]}
            for name, t in self.tables.items()
        }
        others = {
            key: {row[0]: row[column] for row in self.tables["ranking"].rows}
            for key, column in (("u_score_2025", 4), ("u_score_rdex", 5))
        }
        return {
            "format": 1,
            "u_score": self.u_score,
            **others,
            "functions": list(self._quality),
            "notes": self.notes,
            "tables": tables,
        }

    def html(self) -> str:
        """Return the report, as one self-contained page."""
        from jaxde.study.report import report

        curves = {k: np.split(quality, len(self._order), axis=1) for k, quality in self._quality.items()}
        by_name = {label(k): {self._entries.names[i]: each[i] for i in self._order} for k, each in curves.items()}
        ranks = dict(zip(self._entries.names, self._friedman.mean_ranks.tolist(), strict=True))
        return report(
            self.tables, self.notes, by_name, ranks, self._friedman.critical_difference, self._entries.measure
        )

    def write(self, out: Folder) -> None:
        """Write report.html, and each table as .csv, .md and .tex, into the folder `out`."""
        folder = Path(out)
        folder.mkdir(parents=True, exist_ok=True)
        for name, table in self.tables.items():
            for suffix, text in (("csv", table.csv()), ("md", table.markdown() + "\n"), ("tex", table.latex() + "\n")):
                write_atomically(folder / f"{name}.{suffix}", text.encode())
        write_atomically(folder / "report.html", self.html().encode())

    def __repr__(self) -> str:
        return self.tables["ranking"].text()
