"""A function is known by what it computes."""

import array
import collections
import contextlib
import dataclasses
import decimal
import functools
import os
import threading
import types
import warnings
from concurrent import futures

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import jaxde
from jaxde.inputs.region import read_region
from jaxde.objective.traced import Objective
from jaxde.objective.tracing import listing
from tests.support import LOWER, UPPER, compilations, compiling_nothing, quickly, solved, sphere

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
    "a float": lambda c: lambda x: distance(x, float(c[0])),
    "a NumPy array": lambda c: lambda x: distance(x, c),
    "a JAX array": lambda c: functools.partial(distance, centre=jax.device_put(c)),
    "a jit": lambda c: jax.jit(lambda x: distance(x, c) * float(c[0])),
    "a loop": lambda c: lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + distance(x, c), 0.0),
    "a callback": lambda c: lambda x: on_host(lambda x: np.sum((np.asarray(x) - c) ** 2, axis=-1), x),
    "a custom rule": lambda c: lambda x: distance(jax.nn.softplus(x), np.logaddexp(c, 0)),
    "diffrax": lambda c: lambda x: distance(decay(x), np.exp(-c)),
    "an opaque primitive": lambda c: lambda x: solves(x, c),
}


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[pytest.mark.quick] * (kind in ("a jit", "a callback", "diffrax"))) for kind in AROUND],
)
def test_a_new_function_around_new_data_compiles_nothing(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert solved(quickly(AROUND[kind](np.full(3, 0.2))).x, 0.2)
        second = AROUND[kind](np.full(3, 0.8))
        with compiling_nothing():
            result = quickly(second)
    assert solved(result.x, 0.8)


def with_vmap_rule(centre):
    single = jax.custom_batching.custom_vmap(sphere)
    single.def_vmap(lambda size, batched, xs: (jnp.sum((xs - centre) ** 2, axis=1), True))
    return single


def with_callback_in_vmap_rule(centre):
    single = jax.custom_batching.custom_vmap(sphere)
    batch = jax.vmap(lambda x: on_host(lambda x: np.sum((np.asarray(x) - centre) ** 2, axis=-1), x))
    single.def_vmap(lambda size, batched, xs: (batch(xs), True))
    return single


HIDDEN = {
    "a float in a loop": lambda c: lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + distance(x, c), 0.0),
    "an index": lambda c: lambda x: distance(x, (jnp.arange(10) / 10)[round(10 * c)]),
    "a rule for vmap": with_vmap_rule,
    "a callback in a rule for vmap": with_callback_in_vmap_rule,
}


@pytest.mark.parametrize("kind", HIDDEN)
def test_what_is_compiled_in_is_compiled_again(kind):
    quickly(HIDDEN[kind](0.2))
    with compilations() as compiled:
        result = quickly(HIDDEN[kind](0.8))
    assert compiled and solved(result.x, 0.8)


def with_slope(factor):
    square = jax.custom_jvp(jnp.square)
    square.defjvp(lambda primals, tangents: (jnp.square(*primals), factor * primals[0] * tangents[0]))
    return lambda x, centre=0.3: jnp.sum(square(x - centre))


def test_functions_that_differ_only_in_a_derivative_rule_are_told_apart():
    assert [quickly(with_slope(factor), refine=True, max_evals=200).fun < 1e-12 for factor in (0, 2)] == [False, True]
    for factor in (2, 6):
        slope = jax.grad(lambda centre, factor=factor: quickly(with_slope(factor), args=(centre,)).fun)(2.0)
        assert slope == pytest.approx(3 * factor, abs=1e-3)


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
    """A function, and the object whose `data` it reads."""
    model = Decay() if kind == "diffrax" else types.SimpleNamespace()

    def body(x, _=None):
        return x, distance(x, model.data)

    inner = jax.jit(body) if kind == "jit" else lambda x: jax.lax.scan(body, x, length=1)
    return model if kind == "diffrax" else lambda x: inner(x)[1].sum(), model


@pytest.mark.parametrize("kind", ["jit", "loop", "diffrax"])
def test_a_cache_inside_the_function_is_brought_up_to_date(kind):
    fun, model = cached_inside(kind)
    for model.data in (0.2, 0.8):
        with pytest.warns(UserWarning, match="since JAX cached") if model.data == 0.8 else contextlib.nullcontext():
            result = quickly(fun)
        assert solved(result.x, model.data) and result.fun == pytest.approx(fun(result.x))
    with compiling_nothing():
        quickly(fun)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: sphere(x) + np.random.normal(),
        lambda x: distance(x, np.random.normal(size=3)),
        jax.jit(lambda x: np.random.normal() - sphere(x)),
    ],
)
def test_numpys_random_numbers_get_a_warning(fun):
    solver = jaxde.Solver(LOWER, UPPER)
    for call in (lambda: jaxde.minimize(fun, LOWER, UPPER), lambda: solver.step(solver.init(), fun)):
        with pytest.warns(UserWarning, match="stochastic=True") as caught:
            jax.eval_shape(call)
        assert caught[0].filename == __file__


@dataclasses.dataclass(slots=True)
class Slotted:
    data: float = 0.0


class Computed:
    @property
    def data(self):
        return CENTRE


def holders(patch):
    """For each kind of place: how to read a number from it, and how to edit it."""
    slotted, queue, computed, buffer = Slotted(), collections.deque([0.0]), Computed(), array.array("d", [0])
    dated, crowd = {"day": None}, [[0.0] for _ in range(12_000)]
    return {
        "slots": (lambda: slotted.data, functools.partial(setattr, slotted, "data")),
        "deque": (lambda: queue[0], functools.partial(queue.__setitem__, 0)),
        "property": (lambda: computed.data, functools.partial(patch.setitem, globals(), "CENTRE")),
        "buffer": (lambda: buffer[0], functools.partial(buffer.__setitem__, 0)),
        "decimal": (lambda: float(dated["day"]), lambda value: dated.update(day=decimal.Decimal(value))),
        "environment": (lambda: float(os.environ["CENTRE"]), lambda value: patch.setenv("CENTRE", str(value))),
        "too much to look at": (lambda: crowd[-1][0], functools.partial(crowd[-1].__setitem__, 0)),
    }


def traced_centre(fun):
    """Where `fun` is least as jaxde traces it, with no search to compile."""
    objective = Objective.of(fun, (), read_region(LOWER, UPPER), ())
    return float(np.sqrt(objective(np.zeros(3)).f / 3))


@pytest.mark.parametrize("kind", holders(pytest.MonkeyPatch()))
def test_an_edit_behind_an_inner_jit_is_seen_wherever_the_value_lies(kind, monkeypatch):
    read, edit = holders(monkeypatch)[kind]
    inner = jax.jit(lambda x: distance(x, read()))
    edit(0.2)
    assert traced_centre(lambda x: inner(x)) == pytest.approx(0.2)
    edit(0.8)
    with pytest.warns(UserWarning, match="since JAX cached"):
        assert traced_centre(lambda x: inner(x)) == pytest.approx(0.8)


def test_an_edit_before_the_first_call_is_seen_though_a_like_function_came_before(monkeypatch):
    like, inner = jax.jit(lambda x: distance(x, 0.5)), jax.jit(lambda x: reads_global(x))
    assert solved(quickly(lambda x: like(x)).x, 0.5)
    jax.eval_shape(inner, jnp.zeros(3))
    monkeypatch.setitem(globals(), "CENTRE", 0.8)
    with pytest.warns(UserWarning, match="since JAX cached"):
        assert solved(quickly(lambda x: inner(x)).x, 0.8)


def test_an_edit_that_one_function_notices_is_not_lost_for_another():
    shared = types.SimpleNamespace(first=0.1, second=0.2)
    first, second = jax.jit(lambda x: distance(x, shared.first)), jax.jit(lambda x: distance(x, shared.second))
    assert [traced_centre(first), traced_centre(second)] == pytest.approx([0.1, 0.2])
    shared.second = 0.8
    with warnings.catch_warnings(action="ignore"):
        assert [traced_centre(first), traced_centre(second)] == pytest.approx([0.1, 0.8])


def test_an_unedited_jit_is_not_traced_again(capsys):
    inner = jax.jit(lambda x: print("traced") or jaxde.Constrained(distance(jax.nn.relu(x), 0.0)))
    for _ in range(4):
        traced_centre(lambda x: inner(x))
    assert capsys.readouterr().out.count("traced") == 2  # as jaxde traces it, and as the user would


def test_jaxs_own_code_is_known_under_windows_paths(monkeypatch):
    monkeypatch.setattr(listing, "OWN_CODE", (r"C:\Python\Lib\site-packages\jax",))

    def is_foreign(file):
        return listing.is_foreign(types.SimpleNamespace(debug_info=types.SimpleNamespace(func_filename=file)))

    assert not is_foreign(r"C:\Python\Lib\site-packages\jax\_src\numpy\ufuncs.py")
    assert is_foreign(r"C:\Python\Lib\site-packages\jax_md\energy.py") and is_foreign(r"C:\work\model.py")


def test_a_ref_from_outside_is_refused_with_a_remedy_and_an_own_one_works():
    centre = jax.new_ref(jnp.full(3, 0.2))
    for fun, args in ((lambda x: distance(x, centre[...]), ()), (lambda x, ref: distance(x, ref[...]), (centre,))):
        with pytest.raises(TypeError, match=r"new_ref.*args=\(ref\[...\],\)"):
            quickly(fun, args=args)
    assert solved(quickly(lambda x: distance(jax.new_ref(x)[...], 0.2)).x, 0.2)
