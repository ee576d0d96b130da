"""What `intervals` returns, as a table and as a plot."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde.core import tables
from jaxde.core.pytree import PyTree, is_traced, pytree, static

_DECADES_FOR_LOG = 2


@pytree
class Intervals(tables.Tabular):
    """An interval for each quantity. It is a pytree, whose first nine fields are shaped like `x` or `of(x)`.

    Attributes:
        value: The quantities at the fit.
        lower: Their least values among the points that the data allow. NaN if a better fit was found.
        upper: Their greatest values.
        lower_at_box: Which lower ends ran into the box, so that the data alone would allow more.
        upper_at_box: The same for the upper ends.
        lower_at_failures: Which lower ends lie beside points where `fun` fails, as where its solver gives up.
            The data may allow more.
        upper_at_failures: The same for the upper ends.
        lower_settled: Which lower ends neither a last descent nor a last global search could move.
            The others may lie further out: raise `max_evals`.
        upper_settled: The same for the upper ends.
        found_better: Whether a point fits better than the fit's. Fit again from there, with `x0=x`.
        x: That point, or else the fit's.
        points: The point at which each end is reached, with leading axes for the two sides and for the quantities.
        limit: The greatest value of `fun` that is allowed.
        nfev: The evaluations of all searches together.
        level: The level that was asked for.
    """

    value: PyTree
    lower: PyTree
    upper: PyTree
    lower_at_box: PyTree
    upper_at_box: PyTree
    lower_at_failures: PyTree
    upper_at_failures: PyTree
    lower_settled: PyTree
    upper_settled: PyTree
    found_better: Array
    x: PyTree
    points: PyTree
    limit: Array
    nfev: Array
    level: float = static()
    _of_parameters: bool = static()

    def _columns(self, *fields: str) -> list[np.ndarray]:
        return [tables.by_entry(getattr(self, field), np.ndim(self.limit)) for field in fields]

    def _doubts(self, side: str) -> dict[str, np.ndarray]:
        """Each reason why the data may not have set the ends on one side, with the ends that it holds for."""
        at_box, at_failures, is_settled = self._columns(f"{side}_at_box", f"{side}_at_failures", f"{side}_settled")
        return {"ran into the box": at_box, "ran into failures of fun": at_failures, "not settled": ~is_settled}

    def table(self) -> tables.Table:
        """List each quantity's name, value and ends, with a note on any end that the data have not set."""
        (value, lower, upper), notes = self._columns("value", "lower", "upper"), []
        for side in ("lower", "upper"):
            doubts = self._doubts(side)
            notes.append(np.select(list(doubts.values()), [f"{side} end {words}" for words in doubts], ""))
        note = np.strings.strip(notes[0] + "; " + notes[1], "; ")
        note = np.where(np.asarray(self.found_better)[..., None], "a better fit was found", note)
        names = np.array(list(tables.named(self.value, np.ndim(self.limit), "x" if self._of_parameters else "of")))
        return tables.rows({"name": names, "value": value, "lower": lower, "upper": upper, "note": note})

    def __repr__(self) -> str:
        if not is_traced(self) and np.shape(self.found_better) == () and self.found_better:
            x = jax.tree.map(np.asarray, self.x)
            return f"No intervals, as this point fits better than the fit's. Fit again, with it as x0:\n.x = {x}"
        return super().__repr__()

    def _heading(self) -> str:
        return f"{100 * self.level:g}% intervals\n"

    def plot(self, ax: Any = None, *, along: Any = None) -> Any:
        """Draw a band if `of` returned one vector, and otherwise a bar for each quantity.

        A triangle marks an end that ran into the box, and a cross one that ran into failures or was not settled.

        Args:
            ax: Matplotlib's axes to draw on. By default those of a new figure.
            along: Where each entry of a band lies, such as its time. By default 0, 1, 2 and so on.

        Returns:
            The axes.
        """
        if np.ndim(self.limit) or self.found_better:
            raise ValueError("plot draws the intervals of one fit, and only if no better one was found: print them")
        table, ax = self.table(), tables.axes_or_new(ax)
        value, lower, upper = table["value"], table["lower"], table["upper"]
        places, label = np.arange(len(value)) if along is None else np.asarray(along), f"{100 * self.level:g}% interval"
        if places.shape != value.shape:
            raise ValueError(f"along has shape {places.shape}: pass one number for each of the {len(value)} quantities")
        is_band = along is not None or not self._of_parameters and len(getattr(self.value, "shape", ())) == 1
        if is_band:
            order = np.argsort(places)
            colour = ax.plot(places[order], value[order], label="fit")[0].get_color()
            ax.fill_between(
                places[order], lower[order], upper[order], color=colour, alpha=0.3, linewidth=0, label=label
            )
        else:
            colour = ax.plot(value, places, "o", label="fit")[0].get_color()
            ax.hlines(places, lower, upper, color=colour, label=label)
            ax.set_yticks(places, table["name"], parse_math=False)
            is_wide = lower.min() > 0 and upper.max() > 10**_DECADES_FOR_LOG * lower.min()
            ax.set(ylim=(len(places) - 0.5, -0.5), xscale="log" if is_wide else "linear")
        for side, triangle in zip(("lower", "upper"), "v^" if is_band else "<>", strict=True):
            at_box, at_failures, is_unsettled = self._doubts(side).values()
            for marked, marker in ((at_box, triangle), (at_failures | is_unsettled & ~at_box, "x")):
                ax.plot(*(places[marked], table[side][marked])[:: 1 if is_band else -1], marker, color=colour)
        return ax
