import jax.numpy as jnp
import numpy as np
import pytest

from jaxde.operators import selection
from jaxde.operators.epsilon import epsilon_level
from tests.operators.scene import scene, slots

VALUES, VIOLATIONS = [np.inf, 9, 1, 5, 0, 2], [np.inf, 0, 0.1, 0, 7, 3]


@pytest.mark.parametrize(
    ("level", "expected"), [(0.0, [3, 1, 2, 5, 4, 0]), (0.1, [2, 3, 1, 5, 4, 0]), (9.0, [4, 2, 5, 3, 1, 0])]
)
def test_violations_under_the_level_do_not_count(level, expected):
    now = scene(VALUES, violations=VIOLATIONS, level=level)
    assert selection.best_first(now, slots(*range(6)), jnp.ones(6, bool)).tolist() == expected


def test_the_least_violating_are_ranked_by_value():
    now = scene([np.inf, 3, 1, 2], violations=[np.inf, 15.5, 15.5, 15.5], level=0.0)
    assert selection.best_first(now, slots(1, 2, 3), jnp.ones(3, bool)).tolist() == [2, 3, 1]


def test_a_gain_is_in_value_where_the_trial_is_feasible_and_lower_and_else_in_violation():
    now = scene(VALUES, violations=VIOLATIONS, level=0.1)
    gain = selection.judge(now, slots(3, 2, 1, 5, 4), slots(1, 5, 5, 4, 1), jnp.ones(5, bool)).gain
    np.testing.assert_allclose(gain / gain[0] * 4, [4, 1, 3, 4, 0])


@pytest.mark.parametrize(
    ("ties", "expected"), [("succeed", [True, True]), ("replace", [True, False]), ("lose", [False, False])]
)
def test_ties(ties, expected):
    outcome = selection.judge(scene(), slots(1), slots(1), jnp.ones(1, bool), ties)
    assert [outcome.accepted[0], outcome.success[0]] == expected


@pytest.mark.parametrize(("t", "position"), [(0, 80), (0.45, 24), (0.79, 3), (0.81, -1)])
def test_the_level_falls_through_the_violations(t, position):
    violations = np.append(1.0 + np.random.default_rng(0).permutation(101), np.zeros(20))
    assert epsilon_level(violations, jnp.int32(101), jnp.float32(t)) == position + 1
