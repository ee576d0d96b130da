import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.core.pytree import pytree
from jaxde.stages.chain import Phase, chain, has_gained, loop
from jaxde.stages.descent.gradients import GradientDescent
from jaxde.stages.random_points import Scatter
from jaxde.stages.rules import Patience, Until
from jaxde.stages.stage import Needs, Proposal, Stage
from jaxde.stages.wide.side_by_side import SideBySide
from tests.stages.moment import Just
from tests.support import drive, quickly, solved, sphere


@pytree
class Says(Stage):
    """Hands out its own number so many times, three at once."""

    number: int
    times: int = 10**6

    def init(self, now):
        return jnp.int32(0)

    def begin(self, state, now, start):
        return jnp.int32(self.times)

    def ask(self, state, now):
        return Proposal(jnp.full((now.lanes, 1), self.number, float), now.live_of(state))

    def tell(self, state, now, told):
        return state - told.live

    def is_finished(self, state, now):
        return state == 0

    def needs(self, job):
        return Needs(lanes=3)


def is_late(began_at, now):
    return now.spent >= 3


ONES = Says(1, 2)


@pytest.mark.parametrize(
    ("stage", "said"),
    [
        (chain(Says(1, 4), None, Says(2, 1), Says(3)), "111123333333"),
        (chain(ONES, Phase(Says(2, 2), only_if=is_late), Says(3)), "113333333333"),
        (chain(Phase(Says(2, 2), only_if=is_late), ONES, Says(3)), "113333333333"),
        (chain(Phase(chain(ONES, Phase(Says(2, 2), only_if=is_late), Says(3, 1)), repeats=True)), "113112231122"),
        (chain(Phase(Says(1), max_evals=4), Phase(Says(2), reserve=2), Says(3)), "111122222233"),
        (chain(Says(1, 11), Phase(Says(2), reserve=5), Says(3)), "111111111113"),
        (chain(Says(1, 11), Phase(Says(2), max_evals=0), Says(3)), "111111111113"),
        (chain(ONES, Says(2, 1), Phase(ONES, max_evals=5, repeats=True), Says(3)), "112111113333"),
        (chain(Says(2, 2), ONES, Phase(Says(3, 2), only_if=has_gained), Says(4)), "221133444444"),
        (chain(ONES, Says(2, 2), Phase(Says(3, 2), only_if=has_gained), Says(4)), "112244444444"),
        (chain(*loop(Phase(Says(1, 1)), Phase(Says(2, 2), reserve=4)), Says(3)), "122122123333"),
        (chain(Until(Says(1), (Patience(5),)), Says(2)), "111111222222"),
        (chain(ONES, Says(2, 2)), "1122"),
    ],
)
def test_who_hands_out_which_points(stage, said):
    solver = jaxde.Solver([0], 9, algorithm=Just(stage=stage), max_evals=12)
    _, points, _ = drive(solver, lambda xs: xs[:, 0])
    assert "".join(str(int(x)) for x in points[:, 0]) == said


def test_under_vmap_each_run_has_its_own_turn():
    solver = jaxde.Solver(
        [0], 9, algorithm=Just(stage=chain(Until(Says(1), (Patience(3),)), Says(2, 3), Says(3))), max_evals=21
    )

    def run(improves_until):
        def step(state, number):
            xs, _, state = solver.ask(state)
            return solver.tell(state, jnp.full(3, -jnp.minimum(number, improves_until))), xs[0, 0]

        return jax.lax.scan(step, solver.init(), jnp.arange(7.0))[1]

    np.testing.assert_array_equal(jax.vmap(run)(jnp.array([0, 2.0])), [[1, 1, 2, 3, 3, 3, 3], [1, 1, 1, 1, 2, 3, 3]])


def test_a_stage_beside_another_gets_the_derivatives_that_it_asks_for():
    class Both(Just):
        def uses_derivatives(self, job):
            return True

    both = SideBySide((Scatter(), chain(Phase(GradientDescent(3), repeats=True))), lanes=(1, 1))
    assert solved(quickly(sphere, algorithm=Both(stage=both), refine=True, max_evals=60).x)


@pytest.mark.parametrize("algorithm", ["auto", "mlshade-rl"])
def test_the_objective_is_in_the_program_once_and_once_more_for_its_slopes(algorithm):
    def search(refine):
        return quickly(lambda x: jnp.arctan2(sphere(x), 7.0), algorithm=algorithm, refine=refine).fun

    assert [str(jax.make_jaxpr(lambda refine=refine: search(refine))()).count("atan2") for refine in (False, True)] == [
        1,
        2,
    ]
