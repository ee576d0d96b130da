"""The measurements behind the defaults of rdex-simple, for which its report gives none: one change at a time."""

import jax

import jaxde
from bench.quality.tune_auto import share_of_targets
from bench.tables import markdown, publish

CHANGES = (
    {},
    {"population": 50},
    {"population": 200},
    {"scale": 0.5},
    {"rate": 0.5},
    {"perturbation": 0.001},
    {"least_share": 0},
)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    shares = [share_of_targets(jaxde.ALGORITHMS["rdex-simple"](**change), 10, 100_000) for change in CHANGES]
    labels = [", ".join(f"`{name}={value}`" for name, value in change.items()) or "The defaults" for change in CHANGES]
    publish("quality", "simple", markdown(labels, [[f"{share:.0%}" for share in shares]]))
