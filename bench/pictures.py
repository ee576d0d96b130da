"""The pictures of the README and of the measurements, of which the latter is drawn from the tables' figures."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxde
from bench.tables import DOCS, kept
from examples import cantilever

OURS, BUDGETS = "#0b6bcb", ("100", "1,000", "10,000")
SEARCHES = {
    "auto": ("jaxde", OURS),
    "pycma": ("pycma", "#d9822b"),
    "slsqp": ("SciPy SLSQP", "#5c9e57"),
    "scipy-de": ("SciPy DE", "#8a8a8a"),
}
LIBRARIES = {
    "jaxde `rdex`": "jaxde RDEx",
    "minionpy": "minionpy RDEx (C++)",
    "SciPy": "SciPy DE",
    "evosax": "evosax DE",
}


def draw_targets(axes: Any, dim: int) -> None:
    for name, (label, colour) in SEARCHES.items():
        shares = [100 * share for share in kept("bbob")[name][str(dim)]]
        axes.plot(BUDGETS, shares, "o-", label=label, color=colour, linewidth=3 if colour == OURS else 1.5)
    axes.set(title=f"BBOB, {dim} variables", xlabel="evaluations per variable", ylim=(0, 100))
    axes.grid(axis="y", alpha=0.25)


def draw_times(axes: Any) -> None:
    rows = (next(row for name, row in kept("libraries").items() if name.startswith(start)) for start in LIBRARIES)
    times = [row["ns"] / 1000 for row in rows]
    bars = axes.barh(list(LIBRARIES.values()), times, color=[OURS] + ["#8a8a8a"] * 3, height=0.6)
    axes.bar_label(bars, fmt="%.2g", padding=3)
    axes.set(title="CEC F5, 30 variables, one core", xlabel="µs per evaluation", xlim=(0, 1.15 * max(times)))
    axes.invert_yaxis()


def headline() -> Figure:
    figure = Figure((10.5, 3.2), layout="constrained")
    few, many, speed = figure.subplots(1, 3)
    draw_targets(few, 5)
    draw_targets(many, 20)
    draw_times(speed)
    few.set(ylabel="% of targets reached")
    many.legend(frameon=False, loc="upper left")
    return figure


def uses() -> Figure:
    def ringing(p: Any, times: Any) -> Any:
        return jnp.exp(-p[0] * times) * jnp.cos(p[1] * times)

    def misfit(p: Any) -> jaxde.Residuals:
        return jaxde.Residuals(ringing(p, times) - data)

    times, fine, figure = np.linspace(0, 3, 25), np.linspace(0, 3, 90), Figure((9, 2.3), layout="constrained")
    data = ringing([0.5, 7.0], times) + 0.2 * np.random.default_rng(0).normal(size=25)
    left, right = figure.subplots(1, 2)
    fit = jaxde.minimize(misfit, [0, 0], [2, 20], max_evals=1000)
    jaxde.intervals(misfit, fit, of=lambda p: ringing(p, fine)).plot(left, along=fine)
    left.plot(times, data, "k.")
    left.set(title="A fit with its 95% band", xlabel="time")
    jaxde.pareto(
        cantilever.cantilever, cantilever.LOWER, cantilever.UPPER, categorical={"material": True}, size=40
    ).plot(right)
    right.set(title="The front of a cantilever")
    return figure


if __name__ == "__main__":
    for draw in (headline, uses):
        picture = draw()
        for axes in picture.axes:
            axes.spines[["top", "right"]].set_visible(False)
        picture.savefig(DOCS / "images" / f"{draw.__name__}.png", dpi=130, metadata={"Software": None})
