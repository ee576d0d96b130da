"""Design the cheapest pressure vessel that holds 750 cubic feet. Steel plate comes in sixteenths of an inch."""

import jax
import jax.numpy as jnp

import jaxde

LOWER = {"shell_sixteenths": 1, "head_sixteenths": 1, "radius": 10, "length": 10}
UPPER = {"shell_sixteenths": 99, "head_sixteenths": 99, "radius": 200, "length": 200}
INTEGER = {name: name.endswith("sixteenths") for name in LOWER}


def vessel(design):
    shell, head = design["shell_sixteenths"] / 16, design["head_sixteenths"] / 16
    radius, length = design["radius"], design["length"]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welding = shell**2 * (3.1661 * length + 19.84 * radius)
    volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
    # Each limit is in its own units, inches or cubic inches: "auto" weighs them.
    limits = [0.0193 * radius - shell, 0.00954 * radius - head, 750 * 12**3 - volume]
    return jaxde.Constrained(material + welding, ineq=limits)


def main(small=False):
    best = jaxde.minimize(vessel, LOWER, UPPER, integer=INTEGER, runs=4 if small else 32).best()
    print(best)
    return best


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
