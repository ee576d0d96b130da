import numpy as np

from jaxde.stages.axes import AxisSearch
from jaxde.stages.chain import Phase, chain
from jaxde.stages.descent.differences import Descent
from tests.stages.moment import Just
from tests.support import spy

FROM_ONE_POINT = Just(stage=chain(Phase(Descent(lengths=1, reach=0.3), max_evals=1), AxisSearch()))


def test_it_finds_the_least_of_each_term():
    def term(x):
        return np.sin(3 * x) + np.sin(7.3 * x) + 0.1 * x

    grid, shifts = np.linspace(-3, 3, 10**6), np.array([0, 0.7, -1.1])
    least = [grid[np.argmin(term(grid + shift))] for shift in shifts]
    result = spy.minimize(lambda x: term(x + shifts).sum(-1), [-3] * 3, 3, algorithm=FROM_ONE_POINT)
    np.testing.assert_allclose(result.x, least, atol=1e-3)


def test_one_round_shows_that_the_variables_interact():
    result = spy.minimize(lambda x: x.sum(-1) ** 2, [-3] * 3, 3, algorithm=FROM_ONE_POINT)
    assert result.nfev == 1 + 3 + 1
