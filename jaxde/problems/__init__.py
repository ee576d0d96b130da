"""Test suites. Each problem is a callable pytree with `lower`, `upper` and `name`."""

from jaxde.problems.bound_constrained import cec2017

__all__ = ["cec2017"]
