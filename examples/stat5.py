"""Fit a stiff model of cell signalling to measured data, with an implicit solver, and give its intervals.

The model and the measurements in boehm.tsv are those of Boehm, Adlung, Schilling, Roth, Klingmüller and Lehmann,
J. Proteome Res. 13 (2014), as the PEtab benchmark collection has them. The least known negative
log-likelihood is 138.22, and most local fits end at 147.54 or above.
"""

from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxde

TABLE = np.loadtxt(Path(__file__).with_name("boehm.tsv"), skiprows=1)
MINUTES, MEASURED = TABLE[:, 0], TABLE[:, 1:]
RATES = "k_deg", "k_phos", "exp_hetero", "exp_homo", "imp_hetero", "imp_homo"
UPPER = dict.fromkeys(RATES, 1e5) | {"deviations": np.full(3, 1e5)}
PUBLISHED = dict(zip(RATES, (0.0269825, 15766.5, 1.0007e-5, 0.00617023, 0.0163679, 97749.4), strict=True))
PUBLISHED["deviations"] = np.array([3.85261, 6.59148, 3.15271])
ORIGIN = 1e-6  # under every deviation, so that the logarithms in `misfit` are positive
VOLUMES = 0.45 / 1.4  # of the nucleus, over that of the cytoplasm


def change(t, state, p):
    """STAT5A and STAT5B pair up once phosphorylated. The pairs enter the nucleus, and part as they leave it."""
    (a, b), pairs, nuclear = state[:2], state[2:5], state[5:]
    formed = 1.25e-7 * p["k_phos"] * jnp.exp(-p["k_deg"] * t) * jnp.stack([a * a, a * b, b * b])
    imported = jnp.stack([p["imp_homo"], p["imp_hetero"], p["imp_homo"]]) * pairs
    exported = jnp.stack([p["exp_homo"], p["exp_hetero"], p["exp_homo"]]) * nuclear
    aa, ab, bb = VOLUMES * exported - formed
    return jnp.concatenate([jnp.stack([2 * aa + ab, 2 * bb + ab]), formed - imported, imported / VOLUMES - exported])


def percentages(p):
    """What is measured at each time. Where the solver gives up, they are not finite, which fails that point.

    With its default step control it would reject half of its steps near the best fit, and often give up there.
    """
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Kvaerno5(),
        t0=0,
        t1=MINUTES[-1],
        dt0=None,
        y0=207.6 * jnp.array([0.693, 0.307, 0, 0, 0, 0, 0, 0]),
        args=p,
        saveat=diffrax.SaveAt(ts=MINUTES),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8, pcoeff=0.3, icoeff=0.3),
        adjoint=diffrax.ForwardMode(),
        max_steps=1000,
        throw=False,
    )
    a, b, aa, ab, bb = solution.ys.T[:5]
    paired_a, paired_b = ab + 2 * 0.107 * aa, ab + 2 * 0.893 * bb
    all_a, all_b = paired_a + 0.107 * a, paired_b + 0.893 * b
    return 100 * jnp.stack([paired_a / all_a, paired_b / all_b, all_a / (all_a + all_b)], axis=1)


def misfit(p):
    """The likelihood as a sum of squares, which descents learn far more from. Three more residuals charge for noise."""
    misses = (percentages(p) - MEASURED) / p["deviations"][None]
    charges = jnp.sqrt(2 * len(MINUTES) * jnp.log(p["deviations"] / ORIGIN))
    return jaxde.Residuals(jnp.concatenate([misses.ravel(), charges]))


def negative_log_likelihood(sum_of_squares):
    return sum_of_squares / 2 + MEASURED.size * np.log(ORIGIN * np.sqrt(2 * np.pi))


def main(max_evals=20_000, runs=2):
    result = jaxde.minimize(misfit, 1e-5, UPPER, log=True, refine=True, runs=runs, max_evals=max_evals)
    print("each run's negative log-likelihood:", negative_log_likelihood(result.fun))
    # The sum of squares is twice the negative log-likelihood, so its noise is known.
    print(jaxde.intervals(misfit, result, absolute=True, max_evals=max_evals // 2, progress=True))
    return result


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
