"""Trade a cantilever's weight against its sag, over its cross-section and its material."""

import jax.numpy as jnp
from matplotlib import pyplot

import jaxde

LENGTH, LOAD = 2.0, 1000.0  # m, N
MATERIALS = ["steel", "spruce", "aluminium"]
DENSITY = jnp.array([7850.0, 450.0, 2700.0])  # kg/m³
STIFFNESS = jnp.array([210e9, 11e9, 69e9])  # Pa
STRENGTH = jnp.array([160e6, 12e6, 110e6])  # Pa
MOST_SLENDER = 4  # its height over its width

LOWER = {"width": 0.005, "height": 0.005, "material": 0}
UPPER = {"width": 0.06, "height": 0.18, "material": 2}


def cantilever(beam):
    width, height, material = beam["width"], beam["height"], beam["material"].astype(int)
    weight = DENSITY[material] * LENGTH * width * height
    sag = 4 * LOAD * LENGTH**3 / (STIFFNESS[material] * width * height**3)
    stress = 6 * LOAD * LENGTH / (width * height**2)
    limits = [stress - STRENGTH[material], height - MOST_SLENDER * width, weight - 60]
    return jaxde.Constrained({"weight, kg": weight, "sag, mm": 1000 * sag}, ineq=limits)


def main(picture="cantilever.png"):
    front = jaxde.pareto(cantilever, LOWER, UPPER, categorical={"material": True}, size=40)
    print(front)

    table, axes = front.table(), pyplot.subplots(figsize=(5, 3.4), layout="constrained")[1]
    for number in sorted(set(table["material"].astype(int))):
        rows = table["material"] == number
        axes.plot(table["weight, kg"][rows], table["sag, mm"][rows], "o", markersize=4, label=MATERIALS[number])
    axes.set(xlabel="weight, kg", ylabel="sag, mm")
    axes.legend()
    pyplot.savefig(picture)
    return front


if __name__ == "__main__":
    main()
