"""The README's plot, drawn from the figures that the tables in the docs are made from."""

from typing import Any

from matplotlib.figure import Figure

from bench.tables import DOCS, kept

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


if __name__ == "__main__":
    figure = Figure((10.5, 3.2), layout="constrained")
    few, many, speed = figure.subplots(1, 3)
    draw_targets(few, 5)
    draw_targets(many, 20)
    draw_times(speed)
    few.set(ylabel="% of targets reached")
    many.legend(frameon=False, loc="upper left")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images" / "headline.png", dpi=130, metadata={"Software": None})
