"""What many tests share."""

import contextlib
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
RDE_FAMILY = ["rde", "rdex", "rde26", "lsrtde"]
LOWER, UPPER = [-1.0] * 3, [1.0] * 3

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the outside data in ../shared/data")


def wide(*values):
    """A case that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.wide)


def slow(*values):
    """A case that `make test-slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def sphere(x):
    return jnp.sum((x - 0.3) ** 2)


def host_sphere(x):
    return np.sum((x - 0.3) ** 2, axis=-1)


def in_five_digits(values):
    return np.vectorize(lambda value: float(f"{value:.5g}"))(values)


def solved(x, at=0.3):
    return np.allclose(x, at, rtol=0, atol=1e-3)


_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: _compiled.append(about) if event.endswith("backend_compile_duration") else None
)


@contextlib.contextmanager
def compilations():
    """A list of those that end within the context, on any thread."""
    _compiled.clear()
    yield _compiled


def programs_among(compiled):
    """The names of jaxde's own: start, step, evaluate and slice."""
    return sorted(name for about in compiled for name in re.findall(r"jaxde_(\w+)", about["fun_name"]))


@contextlib.contextmanager
def compiling_nothing():
    with compilations() as compiled:
        yield
    assert not compiled


def quickly(fun, lower=LOWER, upper=UPPER, **settings):
    """With the method that is quickest to compile."""
    return jaxde.minimize(fun, lower, upper, **{"algorithm": "de", "max_evals": 3000} | settings)


class Spy:
    """An objective that hands each batch to a NumPy formula, so one compilation serves any formula."""

    def __call__(self, x):
        return jax.pure_callback(self._batch, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    def _batch(self, points):
        points = np.array(points)
        values = np.broadcast_to(self.formula(points), points.shape[:-1]).astype(points.dtype)
        self.batches.append((points.reshape(-1, points.shape[-1]), values.ravel()))
        return values

    def watch(self, formula):
        self.formula, self.batches = formula, []
        return self

    def minimize(self, formula, lower=LOWER, upper=UPPER, max_evals=3003, **settings):
        return jaxde.minimize(self.watch(formula), lower, upper, max_evals=max_evals, **settings)

    @property
    def points(self):
        return np.concatenate([points for points, _ in self.batches])

    @property
    def values(self):
        return np.concatenate([values for _, values in self.batches])


spy = Spy()


def lanes_of(solver):
    return int(re.search(r"up to (\d+) at a time", solver.plan)[1])


def drive(solver, formula, key=0):
    """Run a solver through ask and tell. Returns its last state, and the points and values that counted."""
    state, points, values = solver.init(key), [], []
    while not solver.done(state):
        xs, mask, state = solver.ask(state)
        xs, mask = np.asarray(xs), np.asarray(mask)
        told = formula(xs)
        state = solver.tell(state, np.where(mask, told, -1e30))
        points.append(xs[mask])
        values.append(told[mask])
    return state, np.concatenate(points), np.concatenate(values)


def python(code, *arguments, env=None, **popen):
    """Start a fresh interpreter on `code`."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | (env or {}), **pipes, **popen)


def output_of(process, timeout=300):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


def stored_arrays(checkpoint):
    with np.load(checkpoint) as arrays:
        return dict(arrays)


def stored_like(arrays, ending):
    """The one array of a checkpoint's states whose name ends so."""
    (found,) = (array for name, array in arrays.items() if name.startswith("runs.states") and name.endswith(ending))
    return found
