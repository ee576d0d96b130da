"""What derivatives add on a MuJoCo simulation, which reverse mode cannot differentiate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjx

import jaxde
from bench.tables import markdown, publish

RUNS, STEPS = 5, 60
SCENE = """
<mujoco>
  <option timestep="0.01"/>
  <worldbody>
    <geom type="plane" size="9 9 1"/>
    <body pos="0 0 0.3"><freejoint/><geom type="sphere" size="0.1"/></body>
  </worldbody>
</mujoco>
"""


def throwing() -> Callable[[jax.Array], jax.Array]:
    """How far a ball that is thrown with some velocity ends from a mark."""
    model = mjx.put_model(mujoco.MjModel.from_xml_string(SCENE))
    at_rest = mjx.make_data(model)

    def landing(velocity: jax.Array) -> jax.Array:
        thrown = at_rest.replace(qvel=at_rest.qvel.at[:3].set(velocity))
        final = jax.lax.fori_loop(0, STEPS, lambda _, data: mjx.step(model, data), thrown)
        return jnp.concatenate([final.qpos[:3], final.qvel[:3]])

    mark = jax.jit(landing)(jnp.array([1.3, -0.6, 0.8]))

    def miss(velocity: jax.Array) -> jax.Array:
        return jnp.sum((landing(velocity) - mark) ** 2)

    return miss


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    miss = throwing()

    def median_miss(algorithm: str, refine: bool, budget: int) -> str:
        settings = {"algorithm": algorithm, "refine": refine, "max_evals": budget, "runs": RUNS}
        return f"{np.median(jaxde.minimize(miss, [-3] * 3, 3, **settings).fun):.1e}"

    rows = [
        (f"`{name}`", f"{budget}", *(median_miss(name, refine, budget) for refine in (False, True)))
        for name, budget in (("auto", 60), ("rde", 400))
    ]
    publish("quality", "mjx", markdown(["", "Evaluations", "Values alone", "`refine=True`"], rows))


if __name__ == "__main__":
    main()
