"""NIST's 27 files for nonlinear regression, in boxes from 0 to ten times the larger start. Pass their folder."""

import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from bench.tables import markdown, publish, verdicts

RUNS = 12
_FUNCTIONS = {"exp": jnp.exp, "cos": jnp.cos, "sin": jnp.sin, "arctan": jnp.arctan, "pi": np.pi}


class Dataset(NamedTuple):
    name: str
    model: str
    """As a Python expression."""
    starts: np.ndarray
    certified: np.ndarray
    stderr: np.ndarray
    least_sum: float
    y: np.ndarray
    x: np.ndarray

    @staticmethod
    def read(path: Path) -> "Dataset":
        text = path.read_text()
        left, model = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.S | re.M).groups()
        table = np.array([line.split() for line in re.findall(r"^\s*b\d+ =(.*)$", text, re.M)], float).T
        y, *x = np.loadtxt(text.splitlines()[60:]).T
        least_sum = float(re.search(r"Residual Sum of Squares:(.*)", text)[1])
        model = " ".join(model.replace("[", "(").replace("]", ")").split())
        if not re.fullmatch(rf"(b\d|x\d?|{'|'.join(_FUNCTIONS)}|[-+*/(). \d])*", model):
            raise ValueError(f"{path} has a model that is not plain arithmetic: {model}")
        return Dataset(path.stem, model, table[:2], *table[2:], least_sum, y if left == "y" else np.log(y), np.array(x))

    def residuals(self, b: Any) -> Any:
        names = {f"b{i + 1}": b[i] for i in range(len(b))} | {"x": self.x[0], "x1": self.x[0], "x2": self.x[-1]}
        return eval(self.model, _FUNCTIONS | names) - self.y

    def misfit(self, b: Any) -> jaxde.Residuals:
        return jaxde.Residuals(self.residuals(b))

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Wider still where the certified value lies outside that."""
        far = 10 * np.where(np.abs(self.starts[0]) > np.abs(self.starts[1]), *self.starts)
        far = np.where((self.certified / far > 0) & (self.certified / far < 1), far, 10 * self.certified)
        return np.minimum(far, 0), np.maximum(far, 0)

    def is_reached(self, sums: Any) -> np.ndarray:
        """To six digits, or to the rounding of the data where the model fits them exactly."""
        return np.asarray(sums) <= self.least_sum * (1 + 1e-6) + 1e-22


def datasets(folder: str | Path) -> list[Dataset]:
    return [Dataset.read(path) for path in sorted(Path(folder).glob("*.dat"))]


def outcomes(it: Dataset) -> tuple[int, int, np.ndarray]:
    """The runs that succeed without and with a tolerance, and the latter's evaluations for each variable."""
    whole, early = (jaxde.minimize(it.misfit, *it.box, runs=RUNS, **rule) for rule in ({}, {"rtol": 1e-8}))
    return it.is_reached(whole.fun).sum(), it.is_reached(early.fun).sum(), np.asarray(early.nfev) / len(it.certified)


def main(folder: str) -> None:
    found = {it.name: outcomes(it) for it in datasets(folder)}
    whole, early, spent = map(np.array, zip(*found.values(), strict=True))
    rows = [(name, f"{a} of {RUNS}", f"{b} of {RUNS}") for name, (a, b, _) in found.items() if min(a, b) < RUNS]
    rows.append((f"The other {len(found) - len(rows)}", "Every run", "Every run"))
    rows.append(("All", f"{whole.mean() / RUNS:.1%}", f"{early.mean() / RUNS:.1%}"))
    rows.append(("Median evaluations", "10,000·D", f"{np.median(spent):,.0f}·D"))
    publish("kinds", "nist", markdown(["Runs that reach the certified sum", "The whole budget", "`rtol=1e-8`"], rows))
    lost = 100 * (whole.mean() - early.mean()) / RUNS
    print(
        verdicts([("Median evaluations for each variable", np.median(spent), "≤", 1000), ("Points lost", lost, "≤", 2)])
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1])
