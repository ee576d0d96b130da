"""Whatever `jax.jit(jax.vmap(fun))` takes, jaxde takes in each of the ways that it is used."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.simulators.models import MODELS
from tests.support import ROOT, output_of, python

TRUTH = np.array([0.7, 1.3])
QUICK = {
    ("diffrax, implicit", "refine"),
    ("diffrax, an event", "minimize"),
    ("Optimistix, a root", "uncertainty"),
    ("Optimistix, a root", "jit_of_vmap"),
    ("Lineax, LU", "grad"),
    ("Lineax, LU", "checkpoint"),
    ("odeint", "edit"),
    ("checkify", "minimize"),
}


def search(fun, data=TRUTH, **settings):
    return jaxde.minimize(fun, [0.2, 0.2], 2, args=(data,), **{"algorithm": "de", "max_evals": 900} | settings)


def check(x, expected=TRUTH, within=5e-3):
    np.testing.assert_allclose(x, expected, rtol=0, atol=within)


def by_minimize(fun, folder):
    result = search(fun)
    check(result.x)
    check(result.fun, np.sum((result.x - TRUTH) ** 2), within=1e-8)


def by_refine(fun, folder):
    check(search(fun, refine=True, max_evals=120).x, within=1e-6)


def by_uncertainty(fun, folder):
    check(jaxde.uncertainty(fun, TRUTH, args=(TRUTH,), absolute=True).covariance, np.eye(2), within=1e-5)


def by_jit_of_vmap(fun, folder):
    data = np.stack([TRUTH, TRUTH[::-1]])
    check(jax.jit(jax.vmap(lambda data: search(fun, data).x))(data), data)


def by_grad(fun, folder):
    """With data beyond the box, the least value is the squared distance to its corner."""
    check(jax.grad(lambda data: search(fun, data).fun)(np.array([3.0, 4.0])), [2, 4], within=0.02)


def by_checkpoint(fun, folder):
    stopped = search(fun, checkpoint=folder / "fit.npz", callback=lambda so_far: so_far.nfev > 300)
    counts = []
    result = search(fun, checkpoint=folder / "fit.npz", callback=lambda so_far: counts.append(so_far.nfev))
    assert stopped.nfev < counts[0] < 400
    check(result.x)


def by_edit(fun, folder):
    settings = types.SimpleNamespace()
    cached = jax.jit(lambda k, data: fun(k, settings.factor * data))
    for settings.factor in (1.0, 1.25):
        check(search(cached).x, settings.factor * TRUTH)


USES = {name.removeprefix("by_"): use for name, use in list(globals().items()) if name.startswith("by_")}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "use"),
    [
        pytest.param(name, use, marks=pytest.mark.quick if (name, use) in QUICK else pytest.mark.wide)
        for name in MODELS
        for use in USES
    ],
)
@pytest.mark.slow
def test_it_works(name, use, tmp_path):
    USES[use](lambda k, data: jaxde.Residuals(MODELS[name](k) - jnp.asarray(data)), tmp_path)


@pytest.mark.parametrize("use", [use if use == "refine" else pytest.param(use, marks=pytest.mark.wide) for use in USES])
@pytest.mark.slow
def test_an_objective_that_shards_its_own_work_has_the_devices(use, tmp_path):
    code = f"""
        import pathlib, jax, jaxde
        jax.config.update("jax_enable_x64", True)
        from tests.simulators.test_simulators import MODELS, USES, check, search
        fun = lambda k, data: jaxde.Residuals(MODELS["shard_map"](k) - data)
        USES[{use!r}](fun, pathlib.Path({str(tmp_path)!r}))
        for x in search(fun, runs=3).x:
            check(x)
        """
    output_of(python(code, cwd=ROOT, env={"JAX_NUM_CPU_DEVICES": "2"}))
