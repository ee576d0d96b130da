"""The calls that wrote the checkpoints of format 2, with the second release. Never change one, or write its file again.

Each was stopped by a callback once a run had spent its share `stopped_at` of the budget.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxde


def rugged(x, xp=jnp):
    """Slow to solve, so that a population is still spread out when it is stored. The least is 0, at 0.3."""
    return xp.sum((x - 0.3) ** 2 + 0.3 * (1 - xp.cos(20 * (x - 0.3)))) + (x[0] - x[1]) ** 2


def fenced(x):
    return jaxde.Constrained(rugged(x), ineq=x[0] + x[1] - 0.8, eq=x[2] - 0.3, eq_tol=0.01)


def fit(x):
    return jaxde.Residuals(jnp.concatenate([x - 0.3, jnp.sin(10 * (x - 0.3))]))


def noisy(x, key):
    return rugged(x) + 0.05 * jax.random.normal(key)


def on_host(x, table):
    return jaxde.Constrained(rugged(x, np), ineq=x[0] - 0.9), {"table": table}


def noisy_on_host(x, key, table, size):
    return rugged(x, np) + size * np.random.default_rng(key).normal()


class State(NamedTuple):
    members: jaxde.parts.Population
    rounds: jax.Array


class Variant(jaxde.parts.Algorithm):
    """A user's own method, whose state has its own names."""

    def default_population(self, dim):
        return 12 * dim

    def init(self, sizes, box, worst):
        return State(jaxde.parts.Population.empty(sizes.first), jnp.int32(0))

    def kept(self, state):
        return (state.members.slots,)

    def propose(self, state, now, batch):
        parts, half = jaxde.parts, jnp.full(len(batch), 0.5, jnp.float32)
        x = now.pool.x(state.members.at(batch.index))
        mutant = parts.toward(now, x, parts.peers(now, state.members, batch, 0.2), half)
        return parts.midpoint(now, jnp.where(parts.binomial(now, half), mutant, x), x), None

    def update(self, state, now):
        outcome = jaxde.parts.judge(now, now.offspring, state.members.slots, now.alive)
        return State(state.members.selected(now, outcome), state.rounds + 1)


class Call(NamedTuple):
    fun: object = rugged
    settings: dict = {}
    dim: int = 3
    stopped_at: float = 0.4
    x64: bool = False

    def __call__(self, **more):
        settings = {"lower": [-1.0] * self.dim, "upper": 1.0, "max_evals": 2000, "runs": 2, "history": 10}
        with jax.enable_x64(self.x64):
            return jax.device_get(jaxde.minimize(self.fun, **settings | self.settings | more))


_UNBOUNDED = {"lower": -np.inf, "upper": np.inf, "x0": [-1.0, 2.0, 0.0], "spread": 0.5}
_METHODS = "de rdex-simple rde rdex rde26 lsrtde jade shade lshade jso lshade-rsp eb-lshade lshade-cnepsin mbde"

NAMED = {name: Call(settings={"algorithm": name}) for name in _METHODS.split()} | {
    "ihde-bpso3": Call(settings={"algorithm": "ihde-bpso3"}),
    "lshade-epsin": Call(settings={"algorithm": "lshade-epsin", "max_evals": 9000}, stopped_at=0.75),
    "mlshade-rl": Call(settings={"algorithm": "mlshade-rl"}, x64=True),
    "rdex-csop": Call(fenced, {"algorithm": "rdex-csop"}),
    "cma-es": Call(settings={"algorithm": "cma-es", "x0": [0.9, 0.9, 0.9], "max_evals": 3000}),
    "variant": Call(settings={"algorithm": Variant()}),
    "rde-noise": Call(noisy, {"algorithm": "rde", "stochastic": True}),
    "rde-spread": Call(settings={"algorithm": "rde"} | _UNBOUNDED),
    "rde-refine": Call(settings={"algorithm": "rde", "refine": True}),
    "rde-refining": Call(settings={"algorithm": "rde", "refine": True}, stopped_at=0.85),
    "rde-patience": Call(settings={"algorithm": "rde", "patience": 1500, "integer": [0, 0, 1], "batch_size": 8}),
    "rdex-host": Call(jaxde.on_host(on_host), {"algorithm": "rdex", "args": ("a.csv",), "has_aux": True}),
}

AUTO = {
    "auto": Call(dim=5, stopped_at=0.6),
    "auto-opening": Call(dim=8, stopped_at=0.05, x64=True),
    "auto-long": Call(settings={"max_evals": 10_000}, stopped_at=0.2),
    "auto-large": Call(settings={"max_evals": 50_000, "runs": None}, dim=16, stopped_at=0.3),
    "auto-constraints": Call(fenced, stopped_at=0.6),
    "auto-integers": Call(lambda x: rugged(x / 100), {"lower": [-99] * 3, "upper": 99, "integer": True}),
    "auto-residuals": Call(fit, stopped_at=0.87),
    "auto-refine": Call(settings={"refine": True}, stopped_at=0.6),
    "auto-x0": Call(settings={"lower": [0.01] * 3, "x0": [0.5, 0.5, 0.5], "log": True}, stopped_at=0.6),
    "auto-patience": Call(settings={"patience": 1500}),
    "auto-narrow-batches": Call(settings={"batch_size": 4}, stopped_at=0.6),
    "auto-wide-batches": Call(settings={"batch_size": 16, "max_evals": 8000}, stopped_at=0.5),
    "auto-noise": Call(noisy, {"stochastic": True}, stopped_at=0.2),
    "auto-noise-late": Call(noisy, {"stochastic": True}, stopped_at=0.7),
    "auto-spread": Call(settings=_UNBOUNDED, stopped_at=0.6),
    "auto-timed": Call(settings={"max_time": 600}, stopped_at=0.6),
    "auto-host": Call(jaxde.on_host(lambda x: rugged(x, np)), stopped_at=0.6),
    "auto-host-noise": Call(jaxde.on_host(noisy_on_host), {"stochastic": True, "args": ("a.csv", 0.05)}),
    "auto-host-integers": Call(
        jaxde.on_host(lambda x: rugged(x / 100, np)), {"lower": [-99] * 3, "upper": 99, "integer": True}
    ),
}
