import jax
import numpy as np
import pytest
from scipy.optimize import minimize, rosen

from jaxde.problems import classic

# As printed by Yao, Liu and Lin, or to more digits where those are commonly quoted.
KNOWN = {8: -12569.5, 14: 0.998, 15: 3.075e-4, 16: -1.0316, 17: 0.3979, 18: 3, 19: -3.8628, 20: -3.3224}
KNOWN |= {21: -10.1532, 22: -10.4029, 23: -10.5364}
CASES = [(k, False) for k in range(1, 24) if k != 7] + [(k, True) for k in range(1, 14) if k != 7]

value = jax.jit(lambda x, problem: problem(x))


@pytest.mark.parametrize(("k", "shifted"), CASES)
def test_the_minimum_is_the_known_one_and_lies_in_the_box(k, shifted):
    problem = classic(k, shifted=shifted)
    assert problem.minimum == pytest.approx(KNOWN.get(k, 0), rel=1e-4)
    assert value(problem.minimiser, problem) == pytest.approx(problem.minimum, abs=1e-9, rel=1e-10)
    assert (problem.lower < problem.minimiser).all() and (problem.minimiser < problem.upper).all()
    if shifted:
        assert np.ptp(problem.minimiser) > 0.02 * problem.upper[0]
    elif k > 13:
        assert minimize(value, problem.minimiser, (problem,), "Nelder-Mead", tol=1e-12).fun > problem.minimum - 1e-11


def test_values_away_from_the_minimum():
    x, pi = np.array([12.3, -2.2, 0.4]), np.pi
    y, (a, b) = 1 + (x + 1) / 4, (0.3, -0.7)
    first = (
        10 * np.sin(pi * y[0]) ** 2 + np.sum((y[:2] - 1) ** 2 * (1 + 10 * np.sin(pi * y[1:]) ** 2)) + (y[2] - 1) ** 2
    )
    second = np.sin(3 * pi * x[0]) ** 2 + np.sum((x[:2] - 1) ** 2 * (1 + np.sin(3 * pi * x[1:]) ** 2))
    expected = {
        2: 14.9 + 12.3 * 2.2 * 0.4,
        3: np.sum(np.cumsum(x) ** 2),
        4: 12.3,
        5: rosen(x),
        12: pi / 3 * first + 100 * 2.3**4,
        13: 0.1 * (second + 0.36 * (1 + np.sin(0.8 * pi) ** 2)) + 100 * 7.3**4,
    }
    assert {k: float(classic(k, 3)(x)) for k in expected} == pytest.approx(expected)
    left = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a * a - 14 * b + 6 * a * b + 3 * b * b)
    right = 30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a * a + 48 * b - 36 * a * b + 27 * b * b)
    assert classic(18)([a, b]) == pytest.approx(left * right)


def test_the_shifted_schwefel_has_no_deeper_valley():
    problem = classic(8, 1)
    assert jax.vmap(problem)(np.linspace(-520, 520, 9999)[:, None]).min() >= problem.minimum


def test_the_quartic_is_noisy():
    problem = classic(7, 2)
    values = jax.vmap(problem, (None, 0))(np.ones(2), jax.random.split(jax.random.key(0), 999))
    assert 3 <= values.min() < 3.01 and 3.99 < values.max() < 4
    with pytest.raises(TypeError, match="stochastic=True"):
        problem(np.ones(2))


def test_a_fixed_function_keeps_its_form():
    with pytest.raises(ValueError, match="F14 has 2 variables"):
        classic(14, 30)
