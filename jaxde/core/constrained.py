"""What a constrained objective returns."""

from typing import Any, NamedTuple


class Constrained(NamedTuple):
    """A value with its constraints, so that one simulation yields them all.

    A point is feasible where every `ineq` ≤ 0 and every abs(`eq`) ≤ `eq_tol`. Each of the two is a number,
    an array or a pytree of them. `eq_tol` is one number, or one for each equality.
    """

    f: Any
    ineq: Any = None
    eq: Any = None
    eq_tol: Any = 1e-4
