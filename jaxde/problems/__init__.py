"""Test suites. Each problem is a callable pytree with `lower`, `upper` and `name`."""

from jaxde.problems.bound_constrained import cec2017
from jaxde.problems.classic_suite import classic
from jaxde.problems.constrained import cec2017_constrained

__all__ = ["cec2017", "cec2017_constrained", "classic"]
