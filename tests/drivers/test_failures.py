"""Evaluations that fail, and errors that end a call."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Constrained, Status
from tests.support import host_sphere, quickly, solved, spy, wide

ALGORITHMS = ["auto", *map(wide, ("rde", "rdex", "de", "mlshade-rl"))]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("constrained", [False, wide(True)])
@pytest.mark.slow
def test_a_small_island_is_found_as_often_as_blind_sampling_would(algorithm, constrained, float32):
    """It is 0.02% of the box, so 20,000 blind points miss it 2% of the time."""

    def island(x):
        value = jnp.where(jnp.max(jnp.abs(x - 0.6)) < 0.0002**0.25, jnp.sum((x - 0.6) ** 2), jnp.nan)
        return Constrained(value, x[0] - 2) if constrained else value

    result = jaxde.minimize(island, [-1] * 4, 1, algorithm=algorithm, max_evals=20_000, runs=32)
    assert result.success.sum() >= (26 if constrained else 29) and np.median(result.fun) < 1e-4


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.slow
def test_constraints_lead_the_way_where_the_value_fails(algorithm, float32):
    def in_ball(x, radius):
        room = radius - jnp.linalg.norm(x - 0.5)
        return Constrained(x[0] + 0 * jnp.sqrt(room), -room)

    def search(radius):
        return jaxde.minimize(in_ball, [-1] * 6, 1, args=(radius,), algorithm=algorithm, runs=8, history=600)

    result = search(0.01)
    assert result.success.all() and np.allclose(result.fun, 0.49, atol=1e-3)
    assert np.isinf(result.history.fun[:, 0]).all() and np.isinf(result.history.violation[:, 0]).all()
    never = search(-1.0)
    assert (never.status == Status.ALL_FAILED).all() and np.isinf(never.fun).all() and not never.feasible.any()


def test_a_simulator_that_throws_leaves_its_best_points_and_a_way_out():
    def grows(x):
        term, control = diffrax.ODETerm(lambda t, y, _: y**2 / x[0]), diffrax.PIDController(1e-4, 1e-4)
        return -diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.1, 1.0, stepsize_controller=control).ys[0]

    with pytest.raises(RuntimeError, match="maximum number of solver steps") as raised:
        quickly(grows, [0.9], 200)
    result, notes = raised.value.result, " ".join(raised.value.__notes__)
    assert result.nfev > 0 and result.fun == pytest.approx(-1 / (1 - 1 / float(result.x[0])), rel=0.05)
    assert "NaN" in notes and ".result" in notes


class Occupied(Exception):
    result = property(lambda self: "its own")


@pytest.mark.parametrize(("error", "kind"), [(SystemExit(1), SystemExit), (Occupied(), RuntimeError)])
@pytest.mark.parametrize("source", ["fun", "callback"])
def test_an_error_keeps_its_type_if_it_can(error, kind, source):
    def raises_late(x):
        if len(spy.batches) > 10:
            raise error
        return host_sphere(x) if source == "fun" else False

    with pytest.raises(kind) as raised:
        spy.minimize(raises_late) if source == "fun" else spy.minimize(host_sphere, callback=raises_late)
    assert raised.value.result.success and error in (raised.value, raised.value.__cause__)


def test_a_run_goes_on_from_its_checkpoint_once_the_error_is_mended(tmp_path):
    licence = tmp_path / "licence"

    def crashes(x):
        if not licence.exists() and len(spy.batches) > 300:
            raise OSError("the licence server is down")
        return host_sphere(x)

    with pytest.raises(OSError, match="licence"):
        spy.minimize(crashes, checkpoint=tmp_path / "run.npz", callback=lambda _: False)
    licence.touch()
    spent = len(spy.points)
    assert solved(spy.minimize(crashes, checkpoint=tmp_path / "run.npz").x)
    assert spent + len(spy.points) < 1.2 * 3003


def test_ctrl_c_while_compiling_has_a_result_too(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(jax.stages.Lowered, "compile", interrupted)
    with pytest.raises(jaxde.Interrupted) as raised:
        quickly(lambda x: jnp.sum(jnp.tanh(x)), runs=2, history=2)
    result = raised.value.result
    assert (result.nfev == 0).all() and not result.success.any() and (result.status == Status.INTERRUPTED).all()
