"""The differential evolution methods that won the CEC competitions, in JAX."""

from jaxde import problems
from jaxde.algorithms import ALGORITHMS
from jaxde.core.constrained import Constrained
from jaxde.core.result import History, Interrupted, Result, Status
from jaxde.driver.minimize import minimize
from jaxde.driver.solver import Solver

__all__ = ["ALGORITHMS", "Constrained", "History", "Interrupted", "Result", "Solver", "Status", "minimize", "problems"]
