"""What a constrained objective returns."""

from typing import Any, NamedTuple

DEFAULT_TOLERANCE = 1e-4


class Constrained(NamedTuple):
    """What an objective with constraints returns, so that one simulation yields the value and all of them.

    Attributes:
        f: The value: a number or `Residuals`.
        ineq: A number, an array or a pytree of them. A point is feasible where each is at most 0.
        eq: The same for equalities, which must be within `eq_tol` of 0.
        eq_tol: One number, or one for each equality. The default is refused for an equality that varies by under
            a hundred times as much over the box.

    Example:
        >>> def on_a_disc(x):
        ...     return jaxde.Constrained(3 * x[0] + 4 * x[1], ineq=jnp.sum(x**2) - 1)
        >>> result = jaxde.minimize(on_a_disc, [-1, -1], 1, algorithm="de", max_evals=3000)
        >>> print(np.round(result.x, 1), result.feasible)
        [-0.6 -0.8] True
    """

    f: Any
    ineq: Any = None
    eq: Any = None
    eq_tol: Any = DEFAULT_TOLERANCE
