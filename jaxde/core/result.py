"""What a search returns."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import tables
from jaxde.core.context import unguarded, with_auto_axes
from jaxde.core.pytree import PyTree, is_traced, pytree, static
from jaxde.core.space import Space


class Status(enum.IntEnum):
    """Why a run stopped. A result's `status` is the code of one of these, and each has a `name` and a `message`.

    The usual ones are `MAX_EVALS`, `MAX_TIME`, `TARGET`, `PATIENCE` and `CONVERGED`. Those that begin with `INVALID`
    are for traced arguments, which cannot be checked before the run.

    Example:
        >>> status = jaxde.Status(2)
        >>> status.name, status.message
        ('TARGET', 'reached the target')
    """

    RUNNING = 0
    MAX_EVALS = 1
    TARGET = 2
    PATIENCE = 3
    ALL_FAILED = 4
    INVALID_BOUNDS = 5
    INVALID_X0 = 6
    INVALID_TARGET = 7
    INTERRUPTED = 8
    CALLBACK = 9
    MAX_TIME = 10
    EXHAUSTED = 11
    CONVERGED = 12
    INVALID_SETTING = 13

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "still running",
    Status.MAX_EVALS: "spent its budget, max_evals",
    Status.TARGET: "reached the target",
    Status.PATIENCE: "ran out of patience: no improvement",
    Status.ALL_FAILED: "every evaluation was NaN or infinite",
    Status.INVALID_BOUNDS: "the bounds are reversed or not finite, or do not suit log or spread",
    Status.INVALID_X0: "x0 is not a point of the box",
    Status.INVALID_TARGET: "the target is NaN",
    Status.INTERRUPTED: "interrupted",
    Status.CALLBACK: "stopped by the callback",
    Status.MAX_TIME: "spent its time, max_time",
    Status.EXHAUSTED: "tried every point there is",
    Status.CONVERGED: "converged to within atol and rtol",
    Status.INVALID_SETTING: "a setting of the algorithm is outside its range, or eq_tol is too wide for an equality",
}


@pytree
class History(tables.Tabular):
    """A run's best point so far, at evenly spaced counts of evaluations. After an early stop it repeats the last.

    Attributes:
        nfev: The counts.
        fun: The best value at each.
        violation: Its violation of the constraints.
        x: The best point at each. None if those would take more than 256 MB.

    Example:
        >>> def bowl(x):
        ...     return jnp.sum((x - 0.5) ** 2)
        >>> history = jaxde.minimize(bowl, [-1, -1], 1, algorithm="de", max_evals=1000, history=4).history
        >>> print(history.nfev, history.x.shape)
        [ 250  500  750 1000] (4, 2)
    """

    nfev: Array
    fun: Array
    violation: Array
    x: PyTree = None

    def table(self) -> tables.Table:
        """List a row for each count of each run, as named columns that `pandas.DataFrame` takes."""
        return tables.rows({"nfev": self.nfev, "fun": self.fun, "violation": self.violation}, self.x)

    def plot(self, ax: Any = None) -> Any:
        """Draw each run's best feasible value against its evaluations, on `ax` or a new figure. Returns the axes."""
        if not np.size(self.fun):
            raise ValueError("this history is empty: pass history=100 to minimize")
        fun = np.where(np.asarray(self.violation) > 0, np.nan, self.fun)
        ax, lines = tables.axes_or_new(ax), (np.reshape(each, (-1, fun.shape[-1])).T for each in (self.nfev, fun))
        ax.plot(*lines, drawstyle="steps-post")
        is_positive = np.isfinite(fun).any() and not np.any(fun <= 0)
        ax.set(xlabel="evaluations", ylabel="best value", yscale="log" if is_positive else "linear")
        return ax


@pytree
class Result:
    """The best point of each run. With `runs`, every field has a leading axis for them. It is a pytree.

    Attributes:
        x: The best point, shaped like `lower`.
        fun: The value at `x`, or inf if every evaluation failed.
        violation: The mean violation of the constraints at `x`, which is 0 where it is feasible.
        feasible: Whether `x` meets the constraints.
        success: Whether `x` is feasible and `fun` is finite.
        nfev: The evaluations spent.
        nit: The generations completed after the first population.
        status: Why the run stopped, as the code of a `Status`.
        history: A `History`, which is empty unless `history` was given.
        stderr: With `stochastic=True`, the standard error of `fun`: inf if the run ended before it had an estimate.
        aux: With `has_aux=True`, what else `fun` returns at `x`.
        minima: With `minima=k`, the `x` and `fun` of the best k local minima. `fun` is inf where there are no more.
        points: With `keep_points=True`, the `x`, `fun` and `violation` of each evaluation, in order.

    The last four are None unless they were asked for.

    Example:
        >>> result = jaxde.minimize(jnp.sum, [-1, -1], 1, algorithm="de", max_evals=1000, runs=3)
        >>> print(result.x.shape, result.nfev)
        (3, 2) [1000 1000 1000]
    """

    x: PyTree
    fun: Array
    violation: Array
    feasible: Array
    nfev: Array
    nit: Array
    status: Array
    success: Array
    _reports: dict[str, Any]
    """The fields that the recorders have made, by their names."""
    _space: Space
    """The bounds and marks, for `uncertainty` and `intervals`. Like all else, each run has its own."""
    _has_runs: bool = static(default=False)
    aux: PyTree = None

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_reports", ()):
            raise AttributeError(f"a Result has no field {name!r}")
        return self._reports[name]

    def __dir__(self) -> list[str]:
        return [*object.__dir__(self), *self._reports]

    def _with_reports(self, **reports: Any) -> "Result":
        return dataclasses.replace(self, _reports=self._reports | reports)

    @property
    def message(self) -> Any:
        """Why the run stopped, in words: a string, or nested lists of them shaped like `status`."""
        return np.array([status.message for status in Status])[np.asarray(self.status)].tolist()

    def best(self) -> "Result":
        """Pick the run of least violation, and then least value. Axes that a caller's `vmap` added remain.

        Returns:
            A `Result` with no axis for runs.

        Example:
            >>> jaxde.minimize(jnp.sum, [-1, -1], 1, algorithm="de", max_evals=1000, runs=3).best().x.shape
            (2,)
        """
        if not self._has_runs or self.fun.ndim == 0:
            return self
        if isinstance(self.fun, np.ndarray):
            return self._best_run(np)
        with unguarded():
            return with_auto_axes(lambda result: result._best_run(jnp), self)

    def _best_run(self, xp: Any) -> "Result":
        axis = self.fun.ndim - 1
        least_violating = self.violation == xp.min(self.violation, axis, keepdims=True)
        run = xp.argmin(xp.where(least_violating, self.fun, np.inf), axis)

        def pick(leaf: Any) -> Any:
            if xp is np and leaf.dtype == object:  # a host function's `aux`
                return leaf[run]
            index = run.reshape(run.shape + (1,) * (leaf.ndim - axis))
            return xp.take_along_axis(leaf, index, axis).squeeze(axis)

        return Result(**vars(jax.tree.map(pick, self)) | {"_has_runs": False})

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.fun, jax.Array | np.ndarray):
            return f"Result(x={self.x!r}, fun={self.fun!r})"
        with np.printoptions(precision=6, threshold=12, edgeitems=3):
            lines = self._describe_run() if self.fun.ndim == 0 else self._describe_runs()
        return "Result(\n" + "".join(f"  {line}\n" for line in lines) + ")"

    def _describe_run(self) -> list[str]:
        status = Status(int(self.status))
        x = jax.tree.map(np.asarray, self.x)
        return [
            f"x={x}",
            f"fun={float(self.fun):.9g}" + ("" if self.stderr is None else f" ± {float(self.stderr):.2g}"),
            *([] if self.feasible else [f"violation={float(self.violation):.6g}"]),
            f"success={self.success}, status={status.name} ({status.message})",
            f"nfev={self.nfev}, nit={self.nit}",
        ]

    def _describe_runs(self) -> list[str]:
        values = np.sort(np.asarray(self.fun)[np.asarray(self.success)])
        codes, counts = np.unique(self.status, return_counts=True)
        lines = [f"{' × '.join(map(str, self.fun.shape))} runs, {len(values)} successful"]
        if len(values):
            lines.append(f"fun: best {values[0]:.9g}, median {np.median(values):.9g}, worst {values[-1]:.9g}")
        stops = ", ".join(f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
        return [*lines, f"status: {stops}"]


class Interrupted(KeyboardInterrupt):
    """The `KeyboardInterrupt` that `minimize` raises on Ctrl-C.

    Attributes:
        result: The best points so far.

    Example:
        >>> def press_ctrl_c(so_far):
        ...     raise KeyboardInterrupt
        >>> try:
        ...     jaxde.minimize(jnp.sum, [-1, -1], 1, algorithm="de", max_evals=1000, callback=press_ctrl_c)
        ... except jaxde.Interrupted as stop:
        ...     print(stop.result.message, stop.result.nfev)
        interrupted 20
    """

    def __init__(self, result: Result) -> None:
        super().__init__("the best points so far are in this exception's .result")
        self.result = result


def carrying(error: BaseException, result: Result) -> BaseException:
    """`error` with `result` as an attribute, or a stand-in for it if its class has no room for one."""
    if isinstance(error, KeyboardInterrupt):
        return Interrupted(result)
    try:
        error.result = result  # type: ignore[attr-defined]
    except (AttributeError, TypeError):
        return carrying(RuntimeError(f"{type(error).__name__}: {error}"), result)
    if np.any(jax.device_get(result.nfev)):
        error.add_note("The best points so far are in this exception's .result")
    return error
