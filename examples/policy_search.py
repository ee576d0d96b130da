"""Search the weights of an Equinox policy that balances a pendulum, with the solver inside lax.scan."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxde

weights, structure = eqx.partition(eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)), eqx.is_array)


def mean_squared_tilt(weights):
    policy = eqx.combine(weights, structure)

    def swing(pendulum, _):
        tilt, speed = pendulum
        speed += 0.05 * (9.81 * jnp.sin(tilt) + 8 * jnp.tanh(policy(pendulum)))
        return jnp.stack([tilt + 0.05 * speed, speed]), tilt**2

    def episode(tilt):
        return jax.lax.scan(swing, jnp.stack([tilt, 0.0]), length=60)[1]

    return jnp.mean(jax.vmap(episode)(jnp.array([-0.5, 0.2, 0.5])))


def main(small=False):
    upper = jax.tree.map(lambda leaf: jnp.full_like(leaf, 3), weights)
    solver = jaxde.Solver(-3, upper, max_evals=2000 if small else 20_000)

    def step(state, _):
        state = solver.step(state, mean_squared_tilt)
        return state, solver.result(state).fun

    state, costs = jax.lax.scan(step, solver.init(0), length=solver.max_steps)
    print(f"mean squared tilt: {mean_squared_tilt(weights):.3f} untrained, {costs[-1]:.3f} after the search")
    return mean_squared_tilt(weights), mean_squared_tilt(solver.result(state).x)


if __name__ == "__main__":
    main()
