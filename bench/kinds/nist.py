"""NIST's 27 files for nonlinear regression, in boxes from 0 to ten times the larger start. Pass their folder."""

import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from bench.tables import markdown, publish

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


def table(folder: str) -> str:
    solved = {
        it.name: it.is_reached(jaxde.minimize(it.misfit, *it.box, runs=RUNS).fun).sum() for it in datasets(folder)
    }
    rows = [(name, f"{count} of {RUNS}") for name, count in solved.items() if count < RUNS]
    rows.append((f"The other {len(solved) - len(rows)}", "Every run"))
    return markdown(
        ["File", "Runs that reach the certified sum"], [*rows, ("All", f"{np.mean([*solved.values()]) / RUNS:.1%}")]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    publish("kinds.md", "nist", table(sys.argv[1]))
