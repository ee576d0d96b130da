"""What `pareto` returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import tables
from jaxde.core.context import on_cpu, unguarded, with_auto_axes
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, is_traced, pytree, static
from jaxde.core.result import Status
from jaxde.engine.archive import chosen, merged
from jaxde.inputs.bounds import is_numbers, is_scalar
from jaxde.operators.dominance import Solutions


@pytree
class Front(tables.Tabular):
    """Points of which none dominates another, in the order of the first objective. It is a pytree.

    The first four fields have `size` rows. With `runs`, every field has a leading axis for them.

    Attributes:
        x: The points, each shaped like `lower`. Rows that are not needed repeat the first.
        fun: The objectives at each, arranged as the function returns them, or inf in rows that are not needed.
        violation: The mean violation of the constraints at each: 0 where it is feasible, and inf if not needed.
        found: Whether the row has a point.
        success: Whether the points are feasible. If none was, the front has the least violating.
        nfev: The evaluations spent.
        status: Why the run stopped, as the code of a `Status`.

    Example:
        >>> front = jaxde.pareto(lambda n: {"cost": n, "wait": 6 / n}, 1, 3, integer=True, size=4, max_evals=200)
        >>> print(front)
        3 points after 200 evaluations
        cost  wait  x
           1     6  1
           2     3  2
           3     2  3
        >>> print(front.fun["wait"])
        [ 6.  3.  2. inf]
    """

    x: PyTree
    fun: PyTree
    violation: Array
    found: Array
    success: Array
    nfev: Array
    status: Array
    _layouts: tuple[Layout, Layout] = static()
    """The layout of a point, and that of its objectives."""
    _has_runs: bool = static()

    @staticmethod
    def of(archives: Solutions, best_x: Any, nfev: Any, status: Any, *, size: int, **arrangement: Any) -> "Front":
        """Make it from the archives of some runs. `best_x` fills the rows of a run that has no point."""
        return _computed(_from_archives, (archives, best_x, nfev, status), size=size, **arrangement)

    @property
    def message(self) -> Any:
        """Why the run stopped, in words, and whether nothing was feasible. With runs, a list of strings."""
        words = [[it.message + ending for it in Status] for ending in ("", ", and found no feasible point")]
        lacks_one = np.any(self.found, axis=-1) & ~np.asarray(self.success)
        return np.array(words)[lacks_one.astype(int), np.asarray(self.status)].tolist()

    def best(self) -> "Front":
        """Merge the fronts of the runs. Axes that a caller's `vmap` added remain.

        Returns:
            A `Front` of the same size with no axis for runs. Its `nfev` and `status` are the first run's.

        Example:
            >>> jaxde.pareto(lambda x: [x, -x], 0, 1, size=5, max_evals=200, runs=3).best().fun.shape
            (5, 2)
        """
        return _computed(_merged_runs, (self,)) if self._has_runs and self.violation.ndim > 1 else self

    def hypervolume(self, reference: PyTree) -> Any:
        """Measure the volume that the feasible points dominate, exactly. Outside `jit` only.

        Args:
            reference: The far corner of the volume, shaped like the objectives, or one number for all.

        Returns:
            A number, or an array with one for each run.

        Example:
            >>> front = jaxde.pareto(lambda n: {"cost": n, "wait": 6 / n}, 1, 3, integer=True, size=4, max_evals=200)
            >>> print(front.hypervolume({"cost": 4, "wait": 7}))
            10.0
        """
        import moocore  # slow to import

        if is_traced(self, reference):
            raise TypeError("hypervolume needs the host: call it outside jit, vmap and grad")
        f, corner = tables.by_entry(self.fun, self.violation.ndim).astype(float), self._corner(reference)
        counts = np.asarray(self.violation) == 0
        each = [
            moocore.hypervolume(f[run][counts[run]], ref=corner) if counts[run].any() else 0.0
            for run in np.ndindex(counts.shape[:-1])
        ]
        return np.reshape(each, counts.shape[:-1])[()]

    def _corner(self, reference: PyTree) -> np.ndarray:
        layout, (leaves, tree) = self._layouts[1], jax.tree.flatten(reference, is_leaf=is_numbers)
        corner = np.concatenate([np.zeros(0), *(np.ravel(leaf) for leaf in leaves)]).astype(float)
        if (
            not (is_scalar(reference) or tree == layout.tree and len(corner) == layout.dim)
            or not np.isfinite(corner).all()
        ):
            names = ", ".join(tables.named(self.fun, self.violation.ndim, "fun"))
            raise ValueError(
                f"reference is {reference!r}: pass a finite number for each of {names}, arranged as fun's are"
            )
        return np.broadcast_to(corner, layout.dim).copy()

    def table(self) -> tables.Table:
        """List a row for each point of each run, as named columns that `pandas.DataFrame` takes."""
        found, shows_violation = np.asarray(self.found), np.any(np.asarray(self.violation)[np.asarray(self.found)])
        own = {"run": 0, "violation": self.violation} if shows_violation else {"run": 0}
        columns = tables.named(self.fun, found.ndim, "fun", taken=own) | own
        return tables.rows({name: column for name, column in columns.items() if name != "run"}, self.x, found)

    def plot(self, ax: Any = None) -> Any:
        """Draw each run's front on `ax` or a new figure, and return the axes.

        Two objectives are drawn against each other. With more, each point is a line across their ranges.
        """
        ax, found = tables.axes_or_new(ax), np.reshape(self.found, (-1, self.found.shape[-1]))
        names = list(tables.named(self.fun, self.found.ndim, "fun"))
        f = tables.by_entry(self.fun, self.found.ndim).reshape(*found.shape, -1).astype(float)
        least, most = np.min(f[found], axis=0, initial=np.inf), np.max(f[found], axis=0, initial=-np.inf)
        for run, rows in enumerate(f):
            if len(names) == 2:
                ax.plot(*rows[found[run]].T, "o", markersize=3)
            else:
                shares = (rows[found[run]] - least) / np.where(most > least, most - least, 1)
                ax.plot(shares.T, color=f"C{run}", alpha=0.4, linewidth=1)
        names = [name.replace("$", r"\$") for name in names]
        if len(names) == 2:
            ax.set(xlabel=names[0], ylabel=names[1])
        else:
            ax.set_xticks(
                range(len(names)),
                [f"{name}\n{a:.3g} to {b:.3g}" for name, a, b in zip(names, least, most, strict=True)],
            )
            ax.set(ylabel="share of the range")
        if np.any(np.asarray(self.violation)[np.asarray(self.found)]):
            ax.set(title="Not feasible" if not np.any(self.success) else "Some runs are not feasible")
        return ax

    def _heading(self) -> str:
        count, runs = int(np.sum(self.found)), np.size(self.nfev)
        heading = f"{count:,} point{'s' * (count != 1)}" + (f" of {runs:,} runs" if np.ndim(self.nfev) else "")
        heading += f" after {np.asarray(self.nfev, np.int64).sum():,} evaluations"
        notes = sorted(set(np.ravel(self.message)) - {Status.MAX_EVALS.message})
        return heading + (f": {'; '.join(notes)}" if notes else "") + "\n"


def _computed(work: Callable[..., Front], inputs: tuple[Any, ...], **fixed: Any) -> Front:
    """NumPy's arrays, as a host function's front has, stay NumPy's and keep their float64."""
    with unguarded():
        if not isinstance(jax.tree.leaves(inputs)[0], np.ndarray):
            return with_auto_axes(functools.partial(work, **fixed), *inputs)
        with on_cpu(), jax.enable_x64(True), jax.core.eval_context():
            return jax.tree.map(np.asarray, work(*inputs, **fixed))


def _front(layouts: tuple[Layout, Layout], points: Solutions, best_x: Array, nfev: Array, status: Array) -> Front:
    found = points.is_filled
    x = jnp.where(found[:, None], points.x, jnp.where(found[0], points.x[0], best_x)[None])
    fun = layouts[1].unflatten(jnp.where(found[:, None], points.f, jnp.inf))
    return Front(
        layouts[0].unflatten(x), fun, points.violation, found, points.violation[0] == 0, nfev, status, layouts, False
    )


@functools.partial(jax.jit, static_argnames=("size", "layouts", "has_runs"))
def _from_archives(*runs: Any, size: int, layouts: tuple[Layout, Layout], has_runs: bool) -> Front:
    fronts = jax.lax.map(lambda run: _front(layouts, chosen(run[0], size), *run[1:]), runs)
    return dataclasses.replace(fronts, _has_runs=True) if has_runs else jax.tree.map(lambda leaf: leaf[0], fronts)


@jax.jit
def _merged_runs(fronts: Front) -> Front:
    if fronts.violation.ndim > 2:
        return jax.vmap(_merged_runs)(fronts)
    x, f = (
        layout.flatten(jax.tree.leaves(tree), fronts.found.shape)
        for layout, tree in zip(fronts._layouts, (fronts.x, fronts.fun), strict=True)
    )
    points = merged(Solutions(x, jnp.where(fronts.found[..., None], f, 0), fronts.violation))
    return _front(fronts._layouts, points, x[0, 0], fronts.nfev[0], fronts.status[0])
