"""MBDE and the twelve variants of Chen, Wu and Wu (2025): make candidates, pool some, keep the best.

X is a member, P its personal best and G the best ever. A mover makes V and W; crossovers make the rest.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Algorithm, Batch, Generation
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.method import setting
from jaxde.core.pool import vacant
from jaxde.core.sizes import Sizes
from jaxde.operators.selection import ranking
from jaxde_kernels.masked import take

VARIANTS = {
    "mbde": ("swarm", "XA"),
    "mbde2": ("swarm", "XVA"),
    "ihde": ("swarm", "VB"),
    "ihde2": ("swarm", "XVB"),
    "ihde-2cross": ("swarm", "XVAB"),
    "ihde-mgi": ("swarm", "XVI"),
    "ihde-mgm": ("swarm", "XVM"),
    "ihde-bpso3": ("bpso", "XVA"),
    "ihde-bpso4": ("bpso", "XWAT"),
    "ihde-bpso5": ("bpso", "XVWAT"),
    "ihde-hpso3": ("hpso", "XVA"),
    "ihde-hpso4": ("hpso", "XVAT"),
    "ihde-hpso5": ("hpso", "XVWAT"),
}


class State(NamedTuple):
    members: Array
    personal: Array
    leader: Array
    velocity: Array
    candidates: Array
    """All of the next generation's trials, made together, as a member's candidates share its V."""
    first_mean: Array
    generation: Array


def _ratio(above: Array, below: Array) -> Array:
    ratio = above / below
    return jnp.where(jnp.isfinite(ratio), ratio, 0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MemoryDE(Algorithm[State, None]):
    rate: float = setting(0.1, 0, 1)
    """The crossover probability."""

    mover: ClassVar[str]
    pool: ClassVar[str]
    shrinks: ClassVar[bool] = False
    takes_labels: ClassVar[bool] = False

    @property
    def _made(self) -> str:
        return self.pool.replace("X", "")

    def default_population(self, dim: int) -> int:
        return 30

    def sizes(self, dim: int, budget: int) -> Sizes:
        return dataclasses.replace(super().sizes(dim, budget), brood=len(self._made))

    def init(self, sizes: Sizes, box: Box, worst: Fitness) -> State:
        n, dtype = sizes.first, box.lower.dtype
        rows = jnp.zeros((n, box.dim), dtype), jnp.zeros((n * sizes.brood, box.dim), dtype)
        return State(vacant(n), vacant(n), vacant(1), *rows, jnp.zeros_like(worst.f), jnp.int32(0))

    def kept(self, state: State) -> tuple[Array, ...]:
        return state.members, state.personal, state.leader

    def propose(self, state: State, now: Generation, batch: Batch) -> tuple[Array, None]:
        return take(state.candidates, batch.index), None

    def update(self, state: State, now: Generation) -> State:
        state = self.selected(state, now)
        made = self.moved(state, now)
        made |= self.crossed(state, now, made)
        candidates = now.box.clip(jnp.concatenate([made[name] for name in self._made]))
        return state._replace(velocity=state.velocity if self.mover == "swarm" else made["V"], candidates=candidates)

    def diagnostics(self, state: State) -> dict[str, Array]:
        return {"mean_cr": jnp.float32(self.rate)}

    def selected(self, state: State, now: Generation) -> State:
        """The best of the pool survive, each with the memory of the member that it came from."""
        n = len(state.members)
        slots = jnp.concatenate([state.members, now.trials])
        kind = jnp.arange(len(slots), dtype=jnp.int32) // n
        chosen = ranking(now, slots, jnp.where(now.first, kind == 1, (kind > 0) | ("X" in self.pool)))[:n]
        members, personal = take(slots, chosen), take(state.personal, chosen % n)

        def better(new: Array, old: Array) -> Array:
            return jnp.where(now.first | now.fitness(new).beats(now.fitness(old)), new, old)

        values = now.pool.fitness(members)
        mean = _ratio(jnp.sum(jnp.where(values.failed, 0, values.f)), jnp.sum(~values.failed, dtype=values.f.dtype))
        return state._replace(
            members=members,
            personal=better(members, personal),
            leader=better(members[:1], state.leader),
            velocity=take(state.velocity, chosen % n),
            first_mean=jnp.where(now.first, mean, state.first_mean),
            generation=state.generation + 1,
        )

    def moved(self, state: State, now: Generation) -> dict[str, Array]:
        """The mover's candidates: the velocity V, and for the PSO movers the position W."""
        slots = state.members, state.personal, state.leader
        (x, p, g), t = map(now.pool.x, slots), now.next_progress
        f_x, f_p, f_g = (now.pool.fitness(each).f[:, None] for each in slots)
        if self.mover == "swarm":
            own, shared = (jnp.abs(_ratio(f, jnp.max(f_x))).astype(x.dtype) for f in (f_p, f_g))
            return {"V": x + own * (p - x) + shared * (g - x)}

        def velocity(inertia: Array | float, own: Array, shared: Array, damping: float = 1) -> Array:
            pulls = own * now.random.uniform(*x.shape) * (p - x) + shared * now.random.uniform(*x.shape) * (g - x)
            side = jnp.nan_to_num(2 * now.box.half_width)
            return jnp.clip(jnp.nan_to_num(damping * (inertia * state.velocity + pulls)), -side, side)

        if self.mover == "bpso":
            e = 2 * jnp.exp(-((2.2 * t) ** 2))
            v = velocity(0.9 - t / 2, 0.5 + e, 2.5 - e)
            return {"V": v, "W": x + v}
        v, q = (velocity(1, 2.5 - 2 * t, 0.5 + 2 * t, damping=2 / (1 + math.sqrt(3))), _ratio(f_x, state.first_mean))
        a = jnp.exp(jnp.minimum(q - state.generation.astype(q.dtype) * jnp.logaddexp(0, -q), 0)).astype(x.dtype)
        return {"V": v, "W": a * x + (1 - a) * v + now.random.uniform(len(x), 1) * a * g}

    def crossed(self, state: State, now: Generation, moved: dict[str, Array]) -> dict[str, Array]:
        """The candidates that the crossovers make from those."""
        x, p, g, v = *map(now.pool.x, (state.members, state.personal, state.leader)), moved["V"]

        def u() -> Array:
            return now.random.uniform(*x.shape)

        def crossed(name: str) -> Array:
            d, pick = u() * (g - p), u()
            if name == "T":
                return jnp.where(pick < 0.5, moved["W"], jnp.where(pick < 0.75, v, x) + d)
            otherwise = {"A": x + d, "B": x + u() * (g - x), "I": v + u() * (g - x), "M": v + u() * (g - v)}[name]
            return jnp.where(pick < self.rate, (x if name == "B" else v) + d, otherwise)

        return {name: crossed(name) for name in self._made if name not in moved}


def variant(name: str) -> type[MemoryDE]:
    """The class for one row of `VARIANTS`."""
    mover, pool = VARIANTS[name]
    summary = f"Chen et al. (2025): the {mover} mover, keeping the best of the candidates {', '.join(pool)}."
    return type(name.upper().replace("-", "_"), (MemoryDE,), {"mover": mover, "pool": pool, "__doc__": summary})
