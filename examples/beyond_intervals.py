"""Three more ways to say how sure a fit is: a bootstrap, a profile's whole curve, and samples of the posterior."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

TIMES, NOISE = np.linspace(0, 4, 30), 0.1
HEIGHTS = 2 * np.exp(-0.7 * TIMES) + NOISE * np.random.default_rng(0).normal(size=30)
LOWER, UPPER = {"size": 0.0, "rate": 0.0}, {"size": 10.0, "rate": 5.0}


def misfit(p, times=TIMES, heights=HEIGHTS):
    return jaxde.Residuals((p["size"] * jnp.exp(-p["rate"] * times) - heights) / NOISE)


def bootstrap(fit, count=400):
    """Fit data sets that are drawn from the one with replacement, all in one call."""

    def refit(times, heights):
        return jaxde.minimize(misfit, LOWER, UPPER, args=(times, heights), x0=fit.x, max_evals=100).x

    rows = np.random.default_rng(1).integers(len(TIMES), size=(count, len(TIMES)))
    return jax.vmap(refit)(TIMES[rows], HEIGHTS[rows])


def profile(fit, rates):
    """The rise of χ² at each rate, which equal bounds hold fixed."""

    def least(rate):
        return jaxde.minimize(misfit, LOWER | {"rate": rate}, UPPER | {"rate": rate}, max_evals=100).fun

    return jax.vmap(least)(rates) - fit.fun


def posterior(fit, errors, count=1000):
    """NumPyro's NUTS starts at the fit, and takes the covariance for its metric. The prior is flat."""
    from numpyro.infer import MCMC, NUTS

    kernel = NUTS(
        potential_fn=lambda p: jnp.sum(misfit(p).r ** 2) / 2,
        inverse_mass_matrix=errors.covariance,
        dense_mass=True,
        adapt_mass_matrix=False,
    )
    sampler = MCMC(kernel, num_warmup=200, num_samples=count, progress_bar=False)
    sampler.run(jax.random.key(0), init_params=fit.x)
    return sampler.get_samples()


def main():
    fit = jaxde.minimize(misfit, LOWER, UPPER, max_evals=100)
    errors, rates = jaxde.uncertainty(misfit, fit, absolute=True), jnp.linspace(0.5, 0.9, 201)
    within_one = rates[profile(fit, rates) <= 1]
    found = {
        "the curvature": errors.stderr["rate"],
        "the bootstrap": bootstrap(fit)["rate"].std(),
        "the profile": (within_one[-1] - within_one[0]) / 2,
        "the posterior": posterior(fit, errors)["rate"].std(),
    }
    for way, error in found.items():
        print(f"By {way}, the rate is {fit.x['rate']:.3f} ± {error:.3f}")
    return found


if __name__ == "__main__":
    main()
