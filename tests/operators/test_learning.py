import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde.operators import adaptation, selection
from jaxde.operators.adaptation import Memory
from jaxde.operators.tally import Tally
from tests.operators.scene import scene, slots


def tally_of(trials, parents, **quantities):
    now = scene([np.inf, 1, 2, 5])
    outcome = selection.judge(now, slots(*trials), slots(*parents), jnp.ones(len(trials), bool))
    return Tally.empty(float, *quantities).added(outcome, **{k: jnp.array(v) for k, v in quantities.items()})


def test_means_weigh_successes_by_gain_and_ignore_failed_parents():
    tally = tally_of([1, 2, 3, 1, 2], [2, 3, 1, 0, 2], scale=[0.2, 0.6, 0.9, 0.9, 0.9], used=[1, 0, 1, 1, 1])
    assert tally.successes == 3
    assert tally.lehmer_mean("scale", 9) == pytest.approx((0.04 + 3 * 0.36) / (0.2 + 3 * 0.6))
    assert adaptation.operator_share(tally, "used", 0.7) == pytest.approx(0.25)


@pytest.mark.parametrize("used", [0, 1])
def test_the_share_resets_when_one_side_gains_nothing(used):
    assert adaptation.operator_share(tally_of([1], [2], used=[used]), "used", 0.75) == 0.75


def test_the_memory_cycles_and_moves_only_on_success():
    memory = Memory.filled(2, 0.25, 0.75)
    for scale, parent in ((0.125, 2), (9.0, 0), (0.5, 2), (1.0, 2)):
        memory = memory.written(tally_of([1], [parent], rate=[0.5]), jnp.float32(scale), memory.rate)
    assert memory.read(slots(0, 1, 2))[0].tolist() == pytest.approx([1, 0.5, 0.9])


def test_a_terminal_cell_stays_so_and_yields_zero():
    memory = Memory(jnp.ones(2), jnp.array([-1.0, 0.5]), 0)
    assert adaptation.or_terminal(0.25, memory, tally_of([1], [2], rate=[0.5])).tolist() == [-1, 0.25]
    assert adaptation.or_terminal(0.25, memory, tally_of([1], [2], rate=[0.0])).tolist() == [-1, -1]
    assert not adaptation.draw_rate(scene(), -jnp.ones(99, jnp.float32)).any()


def test_scale_is_cauchy_redrawn_below_and_capped_above():
    scale, law = (
        np.asarray(adaptation.draw_scale(scene(), jnp.full(50_000, 0.5, jnp.float32))),
        stats.cauchy(0.5, 0.1),
    )
    assert scale.min() > 0 and stats.binomtest(int((scale == 1).sum()), 50_000, law.sf(1) / law.sf(0)).pvalue > 1e-3


@pytest.mark.parametrize(("t", "expected"), [(0.2, (0.7, 0.7)), (0.4, (0.7, 0.6)), (0.55, (0.7, 0)), (0.7, (1, 0))])
def test_staged_limits(t, expected):
    assert adaptation.staged(scene(progress=t), jnp.float32(1), jnp.float32(0)) == pytest.approx(expected)
