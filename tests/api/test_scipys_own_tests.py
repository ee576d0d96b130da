"""The tests that SciPy ships for its function, run on ours.

Left out are those of its solver's private parts, and `intermediate_result`, which takes a search that was stopped for
one with a smaller budget. Its warnings are not asked for.
"""

import contextlib
import importlib
import types
from unittest import mock

import pytest

from jaxde.scipy import differential_evolution
from tests.support import wide

NAMES = """
    invalid_functional differential_evolution callback_terminates args_tuple_is_passed init_with_invalid_strategy
    bounds_checking maxiter_stops_solve quadratic_from_diff_ev rng_gives_repeatability random_generator exp_runs
    gh_4511_regression infinite_objective_function constraint_solve matrix_linear_constraint
    L1 L2 L3 L4 L5 L6 L7 L8 L9 integrality vectorized vectorized_constraints constraint_violation_error_message
    polish_function
""".split()
IN_EVERY_RUN = {"invalid_functional", "bounds_checking", "callback_terminates", "constraint_solve"}


class AnyMark:
    """SciPy's tests have marks that only its own settings know."""

    def __getattr__(self, name):
        return lambda *args, **named: args[0] if args and isinstance(args[0], types.FunctionType) else lambda test: test


class Solver(contextlib.nullcontext):
    """Some tests reach the search through SciPy's private class."""

    def __init__(self, *args, **named):
        self.solve = lambda: differential_evolution(*args, **named)
        super().__init__(self)


@pytest.mark.parametrize("name", [name if name in IN_EVERY_RUN else wide(name) for name in NAMES])
def test_it_passes(name, monkeypatch):
    with mock.patch.object(pytest, "mark", AnyMark()):
        module = importlib.import_module("scipy.optimize.tests.test__differential_evolution")
    tests = module.TestDifferentialEvolutionSolver()
    if not hasattr(tests, f"test_{name}"):
        pytest.skip("this version of SciPy has no such test")
    tests.setup_method()
    monkeypatch.setattr(module, "differential_evolution", differential_evolution)
    monkeypatch.setattr(module, "DifferentialEvolutionSolver", Solver)
    for owner in (module, pytest):
        monkeypatch.setattr(owner, "warns", lambda *_, **__: contextlib.nullcontext(), raising=False)
    try:
        getattr(tests, f"test_{name}")()
    finally:
        tests.teardown_method()
