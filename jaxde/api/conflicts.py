"""The pairs of keywords that have no meaning together."""

from collections.abc import Collection

_EXACT = "noisy values never settle to within a tolerance, though they may stop by patience"
_NO_SLOPES = "whole numbers have no slopes to follow into a basin"

CONFLICTS = {
    ("refine", "stochastic"): "the slopes of one noisy draw lead to that draw's minimum, and not to the mean's",
    ("atol", "stochastic"): _EXACT,
    ("rtol", "stochastic"): _EXACT,
    ("minima", "stochastic"): "noise hides the small rises that tell one minimum from another",
    ("minima", "integer"): _NO_SLOPES,
    ("minima", "categorical"): _NO_SLOPES,
    ("minima", "spread"): "that leaves it no box to survey",
    ("minima", "target"): "one asks to look everywhere, and the other to stop at the first good point",
    ("refine", "on_host"): "JAX has no derivatives of such a function",
    ("devices", "on_host"): "such a function does not run on JAX's devices, but on its own workers",
}


def refuse_conflicts(used: Collection[str]) -> None:
    for (first, second), reason in CONFLICTS.items():
        if first in used and second in used:
            raise ValueError(f"{first} does not work with {second}, as {reason}: leave one out")
