import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.stages.chain import Leg, chain, has_gained
from jaxde.stages.combinators import Patient
from jaxde.stages.stage import Asked, Stage
from tests.stages.moment import Just
from tests.support import drive, quickly, sphere


@dataclasses.dataclass(frozen=True)
class Says(Stage):
    """Hands out its own number so many times, three at once. It is wanted only after `wanted_from` evaluations."""

    number: int
    times: int = 10**6
    wanted_from: int = 0

    def init(self, now):
        return jnp.int32(0)

    def begin(self, state, now):
        return jnp.int32(self.times)

    def ask(self, state, now):
        return Asked(jnp.full((now.lanes, 1), self.number, float), jnp.minimum(jnp.minimum(state, now.room), now.lanes))

    def tell(self, state, now, told):
        return state - told.live

    def is_finished(self, state, now):
        return state == 0

    def is_wanted(self, state, now):
        return now.spent >= self.wanted_from

    def generations(self, state):
        return jnp.int32(0)

    def lanes(self, task):
        return 3

    def most_steps(self, task, lanes):
        return task.budget


@pytest.mark.parametrize(
    ("stage", "said"),
    [
        (chain(Says(1, 4), None, Says(2, 1), Says(3)), "111123333333"),
        (chain(Says(1, 2), Says(2, 2, wanted_from=3), Says(3)), "113333333333"),
        (chain(Leg(chain(Says(1, 2), Says(2, 2, wanted_from=3), Says(3, 1)), repeats=True)), "113112231122"),
        (chain(Leg(Says(1), most=4), Leg(Says(2), leaving=2), Says(3)), "111122222233"),
        (chain(Says(1, 11), Leg(Says(2), leaving=5), Says(3)), "111111111113"),
        (chain(Says(1, 2), Says(2, 1), Leg(Says(1, 2), most=5, repeats=True), Says(3)), "112111113333"),
        (chain(Says(2, 2), Says(1, 2), Leg(Says(3, 2), only_if=has_gained), Says(4)), "221133444444"),
        (chain(Says(1, 2), Says(2, 2), Leg(Says(3, 2), only_if=has_gained), Says(4)), "112244444444"),
        (chain(Says(1, 1), Leg(Says(2, 2), leaving=4, goes_back=1), Says(3)), "122122123333"),
        (chain(Patient(Says(1), 5), Says(2)), "111111222222"),
        (chain(Says(1, 2), Says(2, 2)), "1122"),
    ],
)
def test_who_hands_out_which_points(stage, said):
    solver = jaxde.Solver([0], 9, algorithm=Just(stage=stage), max_evals=12)
    _, points, _ = drive(solver, lambda xs: xs[:, 0])
    assert "".join(str(int(x)) for x in points[:, 0]) == said


def test_under_vmap_each_run_has_its_own_turn():
    solver = jaxde.Solver([0], 9, algorithm=Just(stage=chain(Patient(Says(1), 3), Says(2, 3), Says(3))), max_evals=21)

    def run(improves_until):
        def step(state, number):
            xs, _, state = solver.ask(state)
            return solver.tell(state, jnp.full(3, -jnp.minimum(number, improves_until))), xs[0, 0]

        return jax.lax.scan(step, solver.init(), jnp.arange(7.0))[1]

    np.testing.assert_array_equal(jax.vmap(run)(jnp.array([0, 2.0])), [[1, 1, 2, 3, 3, 3, 3], [1, 1, 1, 1, 2, 3, 3]])


@pytest.mark.parametrize("algorithm", ["auto", "mlshade-rl"])
def test_the_objective_is_in_the_program_once_and_once_more_for_its_slopes(algorithm):
    def search(refine):
        return quickly(lambda x: jnp.arctan2(sphere(x), 7.0), algorithm=algorithm, refine=refine).fun

    assert [str(jax.make_jaxpr(lambda refine=refine: search(refine))()).count("atan2") for refine in (False, True)] == [
        1,
        2,
    ]
