import os
import re
import signal
import time
from concurrent import futures

import jax
import numpy as np
import pytest

import jaxde
from jaxde import Status
from jaxde.cli import main
from tests.support import LOWER, UPPER, compiling_nothing, host_sphere, python, quickly, solved


class Logged:
    """Keeps the points that it is called on."""

    def __init__(self, formula=host_sphere, fails_at=None, error=ZeroDivisionError):
        self.formula, self.fails_at, self.error, self.points = formula, fails_at, error, []

    def __call__(self, x, *rest):
        assert type(x) is np.ndarray
        if len(self.points) == self.fails_at:
            raise self.error
        self.points.append(x.copy())
        value = self.formula(x, *rest)
        x[...] = np.nan
        return value


def hosted(fun, **settings):
    marks = {name: settings.pop(name) for name in ("vectorized", "workers", "failures") if name in settings}
    return quickly(jaxde.on_host(fun, **marks), **settings)


@pytest.mark.quick
def test_its_calls_are_the_evaluations_that_count():
    result = hosted(fun := Logged(), runs=3)
    assert solved(result.x) and len(fun.points) == result.nfev.sum() == 9000 and np.abs(fun.points).max() <= 1
    np.testing.assert_array_equal(result.fun, host_sphere(np.asarray(result.x)))
    with compiling_nothing():
        stacks = hosted(fun := Logged(), runs=3, vectorized=True, chunk_size=7)
    np.testing.assert_array_equal(stacks.x, result.x)
    assert max(map(len, fun.points)) == 7 and sum(map(len, fun.points)) == 9000


def test_constraints_are_learnt_from_the_first_success_at_no_extra_call():
    def ring(x):
        if len(fun.points) < 40:
            raise ZeroDivisionError
        return jaxde.Constrained(x.sum(), ineq=[x @ x - 0.75], eq={"flat": x[0] - x[1]}), {
            "where": x.copy(),
            "by": "me",
        }

    result = hosted(fun := Logged(ring), failures=ZeroDivisionError, has_aux=True, max_evals=6000)
    assert solved(result.x, -0.5) and result.feasible and len(fun.points) == result.nfev == 6000
    assert result.aux["by"] == "me" and (result.aux["where"] == np.asarray(result.x)).all()


def test_auto_fits_residuals_of_a_pytree_from_its_start():
    t, calls = np.linspace(0, 1, 9), []

    def misfit(p, y):
        calls.append(p)
        return jaxde.Residuals(p["size"] * np.exp(-p["rate"] * t) - y)

    start = {"size": 1.0, "rate": 1.0}
    fit = jaxde.minimize(
        jaxde.on_host(misfit), 0, {"size": 9, "rate": 9}, args=(3 * np.exp(-2 * t),), x0=start, max_evals=60
    )
    assert fit.fun < 1e-15 and len(calls) == 60 and calls.count(start) <= 2 and calls[0] == start


def test_noise_comes_as_a_seed():
    result = hosted(
        fun := Logged(lambda x, key: host_sphere(x) + np.random.default_rng(key).normal(0, 0.1)), stochastic=True
    )
    assert abs(result.fun - host_sphere(np.asarray(result.x))) < 4 * result.stderr < 0.05 and len(fun.points) == 3000


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_loses_no_finished_batch_and_the_checkpoint_goes_on(error, tmp_path, monkeypatch):
    file, unbroken = tmp_path / "runs.npz", hosted(Logged(), runs=3)
    with pytest.raises(error) as stop:
        hosted(fun := Logged(fails_at=1000, error=error), runs=3, checkpoint=file)
    done = int(stop.value.result.nfev.sum())
    assert (
        1000 - 3 * 30 < done <= 1000 and stop.value.result.fun.min() == host_sphere(np.array(fun.points[:done])).min()
    )
    with pytest.raises(ValueError, match="differs in its fun"):
        hosted(Logged(lambda x: 2 * host_sphere(x)), runs=3, checkpoint=file)
    with pytest.raises(ValueError, match="other code.*fails_at") as mended:
        hosted(Logged(), runs=3, checkpoint=file)
    monkeypatch.setenv(*re.search(r"(JAXDE_\w+)=(\w+)", str(mended.value)).groups())
    np.testing.assert_array_equal(hosted(fun := Logged(), runs=3, checkpoint=file).x, unbroken.x)
    assert len(fun.points) == 9000 - done + 1  # the one that recognises it


def test_an_all_integer_problem_sees_no_point_twice_and_ends_when_they_run_out(tmp_path):
    settings = {
        "lower": [-3, 0, 0.5],
        "upper": [3.5, 9, 0.5],
        "integer": [1, 1, 0],
        "checkpoint": tmp_path / "runs.npz",
    }
    first = hosted(fun := Logged(), callback=lambda result: result.nfev >= 30, **settings)
    result = hosted(fun, **settings)
    del fun.points[int(first.nfev)]  # the call that recognises it
    assert first.nfev < 70 == result.nfev == len(fun.points) == len(np.unique(fun.points, axis=0))
    assert result.status == Status.EXHAUSTED and result.success and result.x.tolist() == [0, 0, 0.5]


def is_alive(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


@pytest.mark.slow
def test_workers_take_lambdas_and_one_that_dies_leaves_a_result_and_no_process(tmp_path):
    def noting(x, fatal):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.002)
        return os._exit(1) if host_sphere(x) < fatal else float(np.sum((x - 0.3) ** 2))

    with futures.ThreadPoolExecutor(3) as pool:
        on_threads = hosted(host_sphere, workers=pool, max_evals=600)
    np.testing.assert_array_equal(hosted(lambda x: noting(x, 0), workers=3, max_evals=600).x, on_threads.x)
    with pytest.raises(futures.BrokenExecutor) as stop:
        hosted(noting, args=(2 * float(on_threads.fun),), workers=3, max_evals=600)
    assert stop.value.result.nfev > 30 and stop.value.result.success
    pids = [int(path.name) for path in tmp_path.iterdir()]
    assert len(pids) > 2 and os.getpid() not in pids and not any(map(is_alive, pids))


@pytest.mark.wide
def test_ctrl_c_ends_the_workers_and_their_programs(tmp_path):
    code = """
        import os, pathlib, signal, subprocess, sys, jaxde
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def slow(x, folder):
            assert "jax" not in sys.modules
            if x @ x < 0.01:
                program = subprocess.Popen(["sleep", "600"])
                for pid in (os.getpid(), program.pid):
                    pathlib.Path(folder, str(pid)).touch()
                program.wait()
            return x @ x
        try:
            jaxde.minimize(jaxde.on_host(slow, workers=2), [-1] * 3, 1, args=sys.argv[1:], algorithm="de")
        except jaxde.Interrupted as stop:
            print(stop.result.nfev)
    """
    process = python(code, tmp_path)
    while len(list(tmp_path.iterdir())) < 2 and process.poll() is None:
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    out, err = process.communicate(timeout=60)
    assert int(out) > 0, err
    time.sleep(3)
    assert not any(is_alive(int(path.name)) for path in tmp_path.iterdir())


def test_the_command_takes_it(tmp_path, capsys):
    (tmp_path / "model.py").write_text("import math\ndef bowl(x): return math.fsum((x - 0.3) ** 2)")
    flags = "--lower -1 --upper 1 --dim 3 --algorithm de --max-evals 600 --workers 3 --quiet --no-cache"
    assert main(["run", f"{tmp_path}/model.py:bowl", *flags.split()]) == 0
    assert "600" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fun", "settings", "message"),
    [
        (lambda x: x, {}, r"fun returned .* shape \(3,\).*one real number"),
        (lambda x: None, {}, "fun returned None"),
        (lambda x: x.sum(), {"vectorized": True}, r"it must return \d+ real numbers"),
        (lambda x: x.sum() if x[0] > 0 else jaxde.Constrained(0, ineq=1), {}, "keep to one form"),
        (host_sphere, {"has_aux": True}, "has_aux=True, but fun returned"),
        (host_sphere, {"refine": True}, "refine does not work with on_host"),
        (host_sphere, {"devices": jax.devices()}, "devices does not work with on_host"),
        (host_sphere, {"workers": 0}, "workers=0"),
        (host_sphere, {"workers": map}, "workers=.* has no map"),
        (host_sphere, {"failures": "oops"}, "failures='oops'"),
    ],
)
def test_bad_input_is_named(fun, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hosted(fun, runs=3, **settings)


def test_it_is_refused_under_jit():
    with pytest.raises(TypeError, match="on_host.*outside jit"):
        jax.jit(lambda key: jaxde.minimize(jaxde.on_host(host_sphere), LOWER, UPPER, key=key))(0)
