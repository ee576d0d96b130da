"""Find a policy for gymnax's Pendulum, where each evaluation is one episode from a random start."""

import gymnax
import jax
import jax.numpy as jnp

import jaxde

pendulum, physics = gymnax.make("Pendulum-v1")
SHAPES = {"inner": (12, 3), "inner_bias": (12,), "outer": (12,), "outer_bias": ()}
UPPER = {name: jnp.full(shape, 2.0) for name, shape in SHAPES.items()}


def episode_cost(weights, key):
    def step(carry, _):
        seen, state = carry
        hidden = jnp.tanh(weights["inner"] @ seen + weights["inner_bias"])
        torque = 2 * jnp.tanh(weights["outer"] @ hidden + weights["outer_bias"])
        seen, state, reward, *_ = pendulum.step(key, state, torque[None], physics)
        return (seen, state), reward

    return -jnp.sum(jax.lax.scan(step, pendulum.reset(key, physics), length=200)[1])


def mean_cost(weights, episodes=1000):
    """On episodes that the search has not seen."""
    return jnp.mean(jax.vmap(episode_cost, (None, 0))(weights, jax.random.split(jax.random.key(1), episodes)))


def main(small=False):
    result = jaxde.minimize(episode_cost, -2, UPPER, stochastic=True, max_evals=4000 if small else 16_000)
    truth = mean_cost(result.x)
    print(f"cost: {result.fun:.0f} ± {result.stderr:.0f} reported, {truth:.0f} on other episodes")
    return result, truth


if __name__ == "__main__":
    main()
