"""Fit predator and prey rates with diffrax. Out of phase with the data, gradient descent alone gets stuck."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxde

TRUE_RATES = np.array([1.5, 1.0, 3.0, 1.0])
LOWER, UPPER = [0.2] * 4, [5.0] * 4
TIMES = np.linspace(0, 10, 41)


def populations(rates):
    def growth(t, logs, rates):
        prey, predators = jnp.exp(logs)
        return jnp.stack([rates[0] - rates[1] * predators, rates[3] * prey - rates[2]])

    term, saved = diffrax.ODETerm(growth), diffrax.SaveAt(ts=TIMES)
    solution = diffrax.diffeqsolve(
        term,
        diffrax.Tsit5(),
        0,
        10,
        0.1,
        jnp.zeros(2),
        rates,
        saveat=saved,
        max_steps=101,
        throw=False,
        adjoint=diffrax.ForwardMode(),
    )
    return jnp.exp(solution.ys)


def misfit(rates, observed):
    return jaxde.Residuals(populations(rates) - observed)


def squared_misfit(rates, observed):
    return jnp.sum(misfit(rates, observed).r ** 2)


def main(small=False, picture="fit_ode.png"):
    from matplotlib.figure import Figure
    from scipy.optimize import minimize

    observed = populations(TRUE_RATES)
    value, slope = jax.jit(squared_misfit), jax.jit(jax.jacfwd(squared_misfit))
    local = minimize(value, [4.0, 4.0, 4.0, 4.0], (observed,), "L-BFGS-B", jac=slope, bounds=[(0.2, 5)] * 4)
    settings = {"max_evals": 500, "refine": True, "runs": 4 if small else 16, "history": 100}
    result = jaxde.minimize(misfit, LOWER, UPPER, args=(observed,), **settings)
    print("gradient descent:", local.x, "\njaxde:           ", result.best().x, "\ntruth:           ", TRUE_RATES)

    figure = Figure((10, 3.5), layout="constrained")
    fits, convergence = figure.subplots(1, 2)
    fits.plot(TIMES, observed[:, 0], "k.", label="observed")
    for name, rates in (("jaxde", result.best().x), ("gradient descent", local.x)):
        fits.plot(TIMES, populations(np.asarray(rates))[:, 0], label=name)
    fits.set(xlabel="time", ylabel="prey")
    fits.legend()
    jaxde.study.plot(result, convergence)
    figure.savefig(picture)
    return result.best().x, local.x


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
