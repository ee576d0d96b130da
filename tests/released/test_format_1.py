"""Checkpoints that the first release wrote, each by its call below and its callback. Never write them again."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Status
from tests.support import LOWER, UPPER, sphere

pytestmark = [pytest.mark.released, pytest.mark.filterwarnings("ignore:.*another recipe")]

FOLDER = Path(__file__).parent / "checkpoints"


def stored_call(algorithm, **settings):
    """Stopped once `nfev` was over 1,500."""

    def value(x):
        return jaxde.Constrained(sphere(x), x[0]) if algorithm == "auto" else sphere(x)

    return jaxde.minimize(
        value, LOWER, UPPER, algorithm=algorithm, max_evals=3200, history=4, refine=algorithm == "auto", **settings
    )


def several_runs(algorithm, **settings):
    """In float32, with an `x0` on a bound that rounds outward. Stopped once a run had reached the target."""
    with jax.enable_x64(False):
        settings |= {"args": (0.3,), "x0": [0.1, 0, 0], "runs": 5, "target": 0.040001, "max_evals": 4000}
        return jaxde.minimize(
            lambda x, centre: jnp.sum((x - centre) ** 2), LOWER, [0.1, 1, 1], algorithm=algorithm, **settings
        )


def stored(path, field):
    with np.load(path) as arrays:
        names = sorted(name for name in arrays if name.endswith(f".record.{field}") and ".runs." not in name)
        return np.concatenate([arrays[name] for name in names])


@pytest.mark.parametrize("algorithm", ["auto", "rdex", "mlshade-rl", "mbde"])
def test_files_of_format_1_still_resume(algorithm, tmp_path):
    path = shutil.copy(FOLDER / f"format-1-{algorithm}.npz", tmp_path)
    seen = []
    result = stored_call(algorithm, checkpoint=path, callback=seen.append)
    assert seen[0].nfev > 1500 and result.nfev == 3200 and result.success and result.fun <= seen[0].history.fun[0]


@pytest.mark.parametrize(("name", "algorithm"), [("cpu", "auto"), ("accelerator", "lsrtde"), ("two-devices", "lsrtde")])
def test_their_runs_are_dealt_out_anew_and_kept_inside_the_box(name, algorithm, tmp_path):
    path = shutil.copy(FOLDER / f"format-1-{name}.npz", tmp_path)
    nfev, fun, done = stored(path, "nfev")[:5], stored(path, "best.f")[:5], stored(path, "status")[:5] == Status.TARGET
    result = jax.device_get(several_runs(algorithm, checkpoint=path))
    assert 0 < done.sum() < 5 and (result.status == Status.TARGET).all() and (result.x[:, 0].astype(float) <= 0.1).all()
    assert (result.nfev[done] == nfev[done]).all() and (result.fun[done] == fun[done]).all()
    assert (result.nfev[~done] > nfev[~done]).all()
    assert (several_runs(algorithm, checkpoint=path).x == result.x).all()


def test_an_edit_is_noticed_in_format_1_too(tmp_path):
    path = shutil.copy(FOLDER / "format-1-rdex.npz", tmp_path)
    with pytest.raises(ValueError, match="differs in its fun"):
        jaxde.minimize(
            lambda x: sphere(x) + (sphere(x) < 1e-3),
            LOWER,
            UPPER,
            algorithm="rdex",
            max_evals=3200,
            history=4,
            checkpoint=path,
        )


def test_a_noisy_run_of_format_1_gives_up_its_luckiest_sample(tmp_path):
    path = shutil.copy(FOLDER / "format-1-noisy.npz", tmp_path)
    assert stored(path, "best.f") < -0.2
    settings = {"stochastic": True, "algorithm": "de", "max_evals": 3200, "checkpoint": path}
    result = jaxde.minimize(lambda x, key: sphere(x) + 0.1 * jax.random.normal(key), LOWER, UPPER, **settings)
    assert result.nfev == 3200 and abs(result.fun - sphere(result.x)) < 3 * result.stderr < 0.05
