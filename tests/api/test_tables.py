"""Points, histories and minima as tables, as text and as plots."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxde
from jaxde.engine.minima import Minima
from tests.support import quickly


def bowl(p):
    return (p["fun"] - 0.3) ** 2 + np.ones(2) @ (p["rates"] - 0.3) ** 2


@pytest.fixture(scope="module")
def result():
    box = {"fun": -1, "rates": -np.ones(2)}
    return quickly(bowl, box, 1, runs=2, target=1e-3, keep_points=True, history=100)


def test_the_points_are_a_row_for_each_evaluation_and_no_name_hides_another(result):
    frame = pd.DataFrame(result.points.table())
    assert list(frame) == ["run", "fun", "violation", "x.fun", "rates[0]", "rates[1]"]
    assert frame.groupby("run").size().tolist() == result.nfev.tolist() and result.nfev[0] != result.nfev[1]
    np.testing.assert_allclose(frame["fun"], ((frame.iloc[:, 3:] - 0.3) ** 2).sum(axis=1))
    assert len(result.best().points.table()["fun"]) == result.best().nfev


def test_a_history_is_a_table_and_a_plot(result):
    table = result.history.table()
    assert table["nfev"][:2].tolist() == [30, 60] and table["fun"][[99, 199]].tolist() == result.fun.tolist()
    ax = result.history.plot(Figure().subplots())
    assert np.array_equal([line.get_ydata() for line in ax.lines], result.history.fun) and ax.get_yscale() == "log"


def test_a_long_table_prints_its_ends(result):
    lines = str(result.history).splitlines()
    assert lines[0].split() == list(result.history.table()) and len(lines) == 32 and set(lines[16].split()) == {"..."}
    assert lines[-1].split()[:2] == ["1", "3000"] and len(set(map(len, lines))) == 1


def test_minima_list_only_those_that_were_found():
    minima = Minima(np.array([[1.0, 2.0], [3.0, 4.0], [1.0, 2.0]]), np.array([0.5, 0.75, np.inf]))
    assert str(minima).splitlines() == [" fun  x[0]  x[1]", " 0.5     1     2", "0.75     3     4"]


def test_an_empty_history_prints_but_has_no_plot_and_a_traced_one_prints_too():
    empty = jaxde.History(np.zeros(0, int), np.zeros(0), np.zeros(0))
    assert str(empty).split() == ["nfev", "fun", "violation"]
    with pytest.raises(ValueError, match="history="):
        empty.plot()
    jax.eval_shape(lambda history: str(history).index("History("), empty)
