"""A function is known by what it computes."""

import contextvars
import functools
import gc
import os
import threading
import types
import warnings
import weakref
from concurrent import futures

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxde
from jaxde.drivers import callbacks
from jaxde.inputs.region import read_region
from jaxde.objective import fresh
from jaxde.objective.traced import Objective
from tests.support import LOWER, UPPER, compilations, compiling_nothing, programs_among, quickly, solved, sphere

CENTRE = 0.0


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def on_host(formula, x):
    return jax.pure_callback(formula, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")


def by_solver(fun, *args):
    solver = jaxde.Solver(LOWER, UPPER, algorithm="de", max_evals=3000)
    state = solver.init()
    while not solver.done(state):
        state = solver.step(state, fun, *args)
    return solver.result(state)


class Model:
    data = 0.0

    def loss(self, x):
        return distance(x, self.data)


def reads_global(x):
    return distance(x, CENTRE)


@pytest.mark.quick
@pytest.mark.parametrize("search", [lambda fun, *args: quickly(fun, args=args), by_solver], ids=["minimize", "Solver"])
@pytest.mark.slow
def test_an_edit_between_calls_is_seen(search, monkeypatch):
    model, array = Model(), np.zeros(3)

    def reads_array(x):
        return distance(x, array)

    for centre in (0.2, 0.8):
        model.data, array[:] = centre, centre
        monkeypatch.setitem(globals(), "CENTRE", centre)
        for call in (
            (model.loss,),
            (reads_global,),
            (Model.loss.__get__(model),),
            (reads_array,),
            (with_object, model),
        ):
            result = search(*call)
            assert solved(result.x, centre) and result.fun == pytest.approx(distance(result.x, centre))


def with_object(x, model):
    return model.loss(x)


def test_an_edit_is_seen_under_a_transformation():
    model = Model()
    for model.data in (0.2, 0.8):
        assert solved(jax.vmap(lambda key: quickly(model.loss, key=key).x)(jnp.arange(2)), model.data)


def decay(rate, throw=True):
    term, control = diffrax.ODETerm(lambda t, y, _: -rate * y), diffrax.PIDController(1e-6, 1e-8)
    return diffrax.diffeqsolve(
        term, diffrax.Heun(), 0, 1, 0.1, jnp.ones(3), stepsize_controller=control, throw=throw
    ).ys[0]


def solves(x, centre):
    solution = lineax.linear_solve(lineax.MatrixLinearOperator(jnp.diag(x + 2)), centre + 2)
    return distance(solution.value, 1)


AROUND = {
    "a NumPy array": lambda c: lambda x: distance(x, c),
    "a JAX array": lambda c: functools.partial(distance, centre=jax.device_put(c)),
    "a loop": lambda c: lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + distance(x, c), 0.0),
    "a callback": lambda c: lambda x: on_host(lambda x: np.sum((np.asarray(x) - c) ** 2, axis=-1), x),
    "a custom rule": lambda c: lambda x: distance(jax.nn.softplus(x), np.logaddexp(c, 0)),
    "diffrax": lambda c: lambda x: distance(decay(x), np.exp(-c)),
    "Lineax": lambda c: lambda x: solves(x, c),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.quick] * (kind in ("a callback", "diffrax"))) for kind in AROUND]
)
def test_a_new_function_around_new_data_is_not_compiled(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert solved(quickly(AROUND[kind](np.full(3, 0.2))).x, 0.2)
        second = AROUND[kind](np.full(3, 0.8))
        with compilations() as compiled:
            result = quickly(second)
    assert solved(result.x, 0.8) and not programs_among(compiled)


@pytest.fixture
def without_private_names(monkeypatch):
    """As if JAX had renamed its list of callbacks, or no longer compiled with that very list."""

    def change(replacement):
        monkeypatch.setattr(callbacks, "_callbacks_of", replacement)
        callbacks.can_be_exchanged.cache_clear()
        callbacks.forget_executables()

    yield change
    callbacks.can_be_exchanged.cache_clear()
    callbacks.forget_executables()


@pytest.mark.parametrize("replacement", [lambda lowered: lowered.renamed, lambda lowered: [print]])
def test_callbacks_are_compiled_again_if_they_cannot_be_exchanged(replacement, without_private_names):
    without_private_names(replacement)
    for centre in (0.2, 0.8):
        assert solved(quickly(AROUND["a callback"](centre)).x, centre)


def with_vmap_rule(centre):
    single = jax.custom_batching.custom_vmap(sphere)
    single.def_vmap(lambda size, batched, xs: (jnp.sum((xs - centre) ** 2, axis=1), True))
    return single


def with_callback_in_vmap_rule(centre):
    single = jax.custom_batching.custom_vmap(sphere)
    batch = jax.vmap(lambda x: on_host(lambda x: np.sum((np.asarray(x) - centre) ** 2, axis=-1), x))
    single.def_vmap(lambda size, batched, xs: (batch(xs), True))
    return single


def in_a_jit(centre, size):
    """Newer versions of JAX leave a large array out of the lowered text."""
    data = np.full(size, centre)
    return jax.jit(lambda x: distance(x, jnp.asarray(data)[(x[0] > 2).astype(int)]))


HIDDEN = {
    "a float": lambda c: lambda x: distance(x, c),
    "a small array in a jit": lambda c: in_a_jit(c, 3),
    "a large array in a jit": lambda c: in_a_jit(c, 3000),
    "a float in a loop": lambda c: lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + distance(x, c), 0.0),
    "an index": lambda c: lambda x: distance(x, (jnp.arange(10) / 10)[round(10 * c)]),
    "a rule for vmap": with_vmap_rule,
    "a callback in a rule for vmap": with_callback_in_vmap_rule,
}


@pytest.mark.quick
@pytest.mark.parametrize("kind", HIDDEN)
def test_what_is_compiled_in_is_never_taken_for_another(kind):
    for centre in (0.2, 0.8):
        assert solved(quickly(HIDDEN[kind](centre)).x, centre)


def with_slope(factor):
    square = jax.custom_jvp(jnp.square)
    square.defjvp(lambda primals, tangents: (jnp.square(*primals), factor * primals[0] * tangents[0]))
    return lambda x, centre=0.3: jnp.sum(square(x - centre))


@pytest.mark.slow
def test_functions_that_differ_only_in_a_derivative_rule_are_told_apart():
    assert [quickly(with_slope(factor), refine=True, max_evals=200).fun < 1e-12 for factor in (0, 2)] == [False, True]
    for factor in (2, 6):
        slope = jax.grad(lambda centre, factor=factor: quickly(with_slope(factor), args=(centre,)).fun)(2.0)
        assert slope == pytest.approx(3 * factor, abs=1e-3)
        errors = jaxde.uncertainty(with_slope(factor), np.full(3, 0.3), likelihood=True).stderr
        np.testing.assert_allclose(errors, factor**-0.5)


def test_calls_at_the_same_time_keep_their_own_callbacks():
    both_under_way = threading.Barrier(2, timeout=60)

    def search(centre):
        waits = [both_under_way]
        return quickly(AROUND["a callback"](centre), callback=lambda _: waits and waits.pop().wait() < 0).x

    with futures.ThreadPoolExecutor(2) as pool:
        first, second = pool.map(search, (0.2, 0.8))
    assert solved(first, 0.2) and solved(second, 0.8)


class Decay:
    data = 0.0

    def slope(self, t, y, x):
        return (x - self.data) ** 2

    def __call__(self, x):
        term = diffrax.ODETerm(self.slope)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, jnp.zeros(3), x).ys.sum()


def cached_inside(kind):
    """A function with a part whose trace JAX caches, and the object whose `data` that part reads."""
    model = Decay() if kind == "diffrax" else types.SimpleNamespace()

    def body(x, _=None):
        return x, distance(x, model.data)

    def slope(y, t, x):
        return distance(x, model.data)

    def piece(x):
        return (x - model.data) ** 2

    jitted, inlined = jax.jit(body), jax.jit(body, inline=True)
    return {
        "diffrax": model,
        "jit": lambda x: jitted(x)[1],
        "inline jit": lambda x: inlined(x)[1],
        "loop": lambda x: jax.lax.scan(body, x, length=1)[1].sum(),
        "odeint": lambda x: odeint(slope, 0.0, jnp.arange(2.0), x)[1],
        "piecewise": lambda x: jnp.piecewise(x, [x < 5], [piece, 0]).sum(),
        "closure_convert": lambda x: jax.closure_convert(piece, x)[0](x).sum(),
        "remat": lambda x: jax.checkpoint(piece)(x).sum(),
    }[kind], model


@pytest.mark.quick
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "kind", ["jit", "inline jit", "loop", "odeint", "piecewise", "closure_convert", "remat", "diffrax"]
)
def test_an_edit_is_seen_behind_jaxs_own_caches(kind):
    fun, model = cached_inside(kind)
    for model.data in (0.2, 0.8):
        fun(jnp.zeros(3))
        result = quickly(fun)
        assert solved(result.x, model.data) and result.fun < 1e-6
    with compilations() as compiled:
        quickly(fun)
    assert not programs_among(compiled)


def traced_centre(fun, *args):
    """Where `fun` is least as jaxde traces it, with no search to compile."""
    objective = Objective.of(fun, args, read_region(LOWER, UPPER), ())
    return float(np.sqrt(objective(jnp.zeros(3)).f / 3))


def holders(patch):
    """For each kind of place: how to read a number from it, and how to edit it."""
    variable, objects, masked = contextvars.ContextVar("centre"), np.array([None]), np.ma.array([0.2, 0.8])
    return {
        "ContextVar": (variable.get, variable.set),
        "global by name": (lambda: globals()["CEN" + "TRE"], functools.partial(patch.setitem, globals(), "CENTRE")),
        "object array": (lambda: objects[0], functools.partial(objects.__setitem__, 0)),
        "mask": (lambda: float(masked.mean()), lambda value: setattr(masked, "mask", masked.data != value)),
        "environment": (lambda: float(os.environ["CENTRE"]), lambda value: patch.setenv("CENTRE", str(value))),
    }


@pytest.mark.parametrize("kind", holders(pytest.MonkeyPatch()))
def test_an_edit_behind_an_inner_jit_is_seen_wherever_the_value_lies(kind, monkeypatch):
    read, edit = holders(monkeypatch)[kind]
    inner = jax.jit(lambda x: distance(x, read()))
    for centre in (0.2, 0.8):
        edit(centre)
        assert traced_centre(lambda x: inner(x)) == pytest.approx(centre)


def test_an_edit_is_seen_behind_a_rule_for_derivatives():
    slope, square = types.SimpleNamespace(), jax.custom_jvp(jnp.square)
    change = jax.jit(lambda x, tangent: slope.factor * x * tangent)
    square.defjvp(lambda primals, tangents: (jnp.square(*primals), change(*primals, *tangents)))
    for slope.factor in (2.0, 8.0):
        errors = jaxde.uncertainty(lambda x: jnp.sum(square(x)), np.zeros(3), likelihood=True).stderr
        np.testing.assert_allclose(errors, slope.factor**-0.5)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:JAX rounds")
@pytest.mark.parametrize("is_in_args", [False, True])
@pytest.mark.parametrize("holder", ["a jit", "an error"])
def test_an_array_that_is_changed_in_place_is_read_anew(holder, is_in_args, float32):
    """JAX remembers the float32 copy of a float64 array for as long as anything holds that copy."""
    data = np.full(3, 0.2)
    fun, args = (distance, (data,)) if is_in_args else (lambda x: distance(x, data), ())
    if holder == "a jit":
        held = jax.jit(lambda x: distance(x, data))
        held(jnp.zeros(3))
    else:
        with pytest.raises(ZeroDivisionError) as held:
            quickly(fun, args=args, callback=lambda _: 1 / 0)
    data[:] = 0.8
    assert solved(quickly(fun, args=args).x, 0.8)
    del held


def test_an_old_copy_that_cannot_be_let_go_is_refused(float32):
    data = np.full(3, 0.2)
    held = jax.make_jaxpr(lambda x: distance(x, data))(jnp.zeros(3))
    data[:] = 0.8
    with pytest.raises(ValueError, match="changed in place.*through args"):
        quickly(lambda x: distance(x, data))
    del held


@pytest.mark.quick
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: sphere(x) + np.random.normal(),
        lambda x: distance(x, np.random.normal(size=3)),
        jax.jit(lambda x: np.random.normal() - sphere(x)),
        lambda x: sphere(x) + jax.random.normal(jax.random.key(np.random.randint(10**9))),
        jax.jit(lambda x: jnp.sum(x[0] * np.random.normal(size=3000))),
    ],
)
def test_numpys_random_numbers_are_refused(fun):
    solver = jaxde.Solver(LOWER, UPPER)
    for call in (lambda: jaxde.minimize(fun, LOWER, UPPER), lambda: solver.step(solver.init(), fun)):
        with pytest.raises(ValueError, match="np.random.*stochastic=True"):
            jax.eval_shape(call)


def test_a_seed_from_a_generator_of_its_own_is_refused():
    with pytest.raises(ValueError, match="np.random.*stochastic=True"):
        quickly(lambda x: sphere(x) + jax.random.normal(jax.random.key(int(np.random.default_rng().integers(10**9)))))


def test_a_name_that_is_new_in_each_trace_is_not_taken_for_randomness():
    def fun(x):
        def inner(x):
            return sphere(x)

        inner.__name__ = f"inner_{np.random.randint(10**9)}"
        return jax.jit(inner)(x)

    assert solved(quickly(fun).x)


@pytest.mark.quick
def test_old_traces_are_let_go_and_the_users_programs_are_not(monkeypatch):
    monkeypatch.setattr(fresh, "_MOST_LEFT_BEHIND", 5 * 10**4)
    monkeypatch.setattr(fresh, "_clearings", 0)
    own, held = jax.jit(jnp.sin), []

    @jax.jit
    def inner(x):
        data = np.full(3, 0.5)
        held.append(weakref.ref(data))
        return distance(x, data)

    own(1.0)
    for _ in range(30):
        Objective.of(lambda x: inner(x), (), read_region(LOWER, UPPER), ())
    gc.collect()
    with compiling_nothing():
        own(2.0)
    assert len(held) >= 30 and sum(each() is not None for each in held) <= 6


def test_a_ref_from_outside_is_refused_with_a_remedy_and_an_own_one_works():
    centre = jax.new_ref(jnp.full(3, 0.2))
    for fun, args in ((lambda x: distance(x, centre[...]), ()), (lambda x, ref: distance(x, ref[...]), (centre,))):
        with pytest.raises(TypeError, match=r"new_ref.*args=\(ref\[...\],\)"):
            quickly(fun, args=args)
    assert solved(quickly(lambda x: distance(jax.new_ref(x)[...], 0.2)).x, 0.2)
