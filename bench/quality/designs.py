"""Constrained problems in their own units: two classic designs, and some of CEC 2006's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxde import Constrained


class Design(NamedTuple):
    formula: Callable[..., Constrained]
    lower: list[float]
    upper: list[float]
    best_known: float
    integer: list[bool] | None = None

    def evaluate(self, x: Any, xp: Any = jnp) -> Constrained:
        """At one point, or with NumPy at the columns of a matrix."""
        return self.formula(xp, *x)


def welded_beam(xp, weld, length, height, width):
    load, overhang, young, shear = 6000, 14, 30e6, 12e6
    arm_squared = length**2 / 4 + ((weld + height) / 2) ** 2
    polar = 2 * 2**0.5 * weld * length * (length**2 / 12 + ((weld + height) / 2) ** 2)
    direct = load / (2**0.5 * weld * length)
    twist = load * (overhang + length / 2) * xp.sqrt(arm_squared) / polar
    stress = xp.sqrt(direct**2 + direct * twist * length / xp.sqrt(arm_squared) + twist**2)
    buckling = 4.013 * young * height * width**3 / (6 * overhang**2)
    buckling = buckling * (1 - height / (2 * overhang) * (young / (4 * shear)) ** 0.5)
    bar = 0.04811 * height * width * (overhang + length)
    limits = [
        stress - 13_600,
        6 * load * overhang / (width * height**2) - 30_000,
        weld - width,
        0.10471 * weld**2 + bar - 5,
        0.125 - weld,
        4 * load * overhang**3 / (young * height**3 * width) - 0.25,
        load - buckling,
    ]
    return Constrained(1.10471 * weld**2 * length + bar, limits)


def speed_reducer(xp, face, module, teeth, span1, span2, shaft1, shaft2):
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += 7.4777 * (shaft1**3 + shaft2**3) - 1.508 * face * (shaft1**2 + shaft2**2)
    weight += 0.7854 * (span1 * shaft1**2 + span2 * shaft2**2)
    pitch = module * teeth
    ratios = [
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * span1**3 / (pitch * shaft1**4),
        1.93 * span2**3 / (pitch * shaft2**4),
        xp.sqrt((745 * span1 / pitch) ** 2 + 16.9e6) / (110 * shaft1**3),
        xp.sqrt((745 * span2 / pitch) ** 2 + 157.5e6) / (85 * shaft2**3),
        pitch / 40,
        5 * module / face,
        face / (12 * module),
        (1.5 * shaft1 + 1.9) / span1,
        (1.1 * shaft2 + 1.9) / span2,
    ]
    return Constrained(weight, [ratio - 1 for ratio in ratios])


def g01(xp, *x):
    pairs = [2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))]
    caps = [x[9 + i] - 8 * x[i] for i in range(3)] + [x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)]
    return Constrained(5 * sum(v - v**2 for v in x[:4]) - sum(x[4:]), pairs + caps)


def g03(xp, *x):
    return Constrained(-1e5 * xp.prod(xp.stack(x), axis=0), eq=[sum(v**2 for v in x) - 1])


def g05(xp, a, b, c, d):
    def flow(*angles):
        return 1000 * sum(xp.sin(angle - 0.25) for angle in angles)

    balances = [flow(-c, -d) + 894.8 - a, flow(c, c - d) + 894.8 - b, flow(d, d - c) + 1294.8]
    return Constrained(3 * a + 2 * b + 1e-6 * (a**3 + 2 / 3 * b**3), [c - d - 0.55, d - c - 0.55], balances)


def g07(xp, a, b, c, d, e, f, g, h, i, j):
    bowls = ((1, c, 10), (4, d, 5), (1, e, 3), (2, f, 1), (5, g, 0), (7, h, 11), (2, i, 10), (1, j, 7))
    value = a**2 + b**2 + a * b - 14 * a - 16 * b + 45 + sum(k * (v - at) ** 2 for k, v, at in bowls)
    limits = [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        2 * b - 8 * a + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        (a - 8) ** 2 / 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        6 * b - 3 * a + 12 * (i - 8) ** 2 - 7 * j,
    ]
    return Constrained(value, limits)


def g09(xp, a, b, c, d, e, f, g):
    value = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    limits = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return Constrained(value + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g, limits)


def g11(xp, a, b):
    return Constrained(a**2 + (b - 1) ** 2, eq=[b - a**2])


def g13(xp, a, b, c, d, e):
    surfaces = [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]
    return Constrained(xp.exp(a * b * c * d * e), eq=surfaces)


def g14(xp, *x):
    energies = (6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179)
    value = sum(v * (xp.log(v / sum(x)) - energy) for v, energy in zip(x, energies, strict=True))
    a, b, c, d, e, f, g, h, i, j = x
    return Constrained(value, eq=[a + 2 * b + 2 * c + f + j - 2, d + 2 * e + f + g - 1, c + g + h + 2 * i + j - 1])


def g15(xp, a, b, c):
    value = 1000 - a**2 - 2 * b**2 - c**2 - a * (b + c)
    return Constrained(value, eq=[a**2 + b**2 + c**2 - 25, 8 * a + 14 * b + 7 * c - 56])


def g17(xp, a, b, c, d, e, f):
    def flow(wave, own, angle):
        return (0.90798 * own**2 * wave(1.47588) - c * d * wave(1.48477 + angle)) / 131.078

    cost = xp.where(a < 300, 30, 31) * a + xp.where(b < 100, 28, xp.where(b < 200, 29, 30)) * b
    active, reactive = (
        [flow(xp.cos, c, -f) + 300 - a, flow(xp.cos, d, f) - b],
        [flow(xp.sin, d, f) - e, flow(xp.sin, c, -f) + 200],
    )
    return Constrained(cost, eq=active + reactive)


def g18(xp, a, b, c, d, e, f, g, h, i):
    sides = [
        (c, d),
        (i, 0),
        (e, f),
        (a, b - i),
        (a - e, b - f),
        (a - g, b - h),
        (c - e, d - f),
        (c - g, d - h),
        (g, h - i),
    ]
    areas = [a * d - b * c, c * i, -e * i, e * h - f * g]
    return Constrained(-sum(areas) / 2, [u**2 + v**2 - 1 for u, v in sides] + [-area for area in areas])


def g21(xp, a, b, c, d, e, f, g):
    balances = [
        (d - 300) * (c - 25 * (e - f)),
        (100 - d) * (b + 25 * g - 155.365),
        xp.log(900 - d) - e,
        xp.log(d + 300) - f,
        xp.log(700 - 2 * d) - g,
    ]
    return Constrained(a, [35 * (b**0.6 + c**0.6) - a], balances)


def g23(xp, a, b, c, d, e, f, g, h, i):
    limits = [i * c + 0.02 * f - 0.025 * e, i * d + 0.02 * g - 0.015 * h]
    balances = [a + b - c - d, 0.03 * a + 0.01 * b - i * (c + d), c + f - e, d + g - h]
    return Constrained(6 * a + 16 * b + 10 * (f + g) - 9 * e - 15 * h, limits, balances)


def g24(xp, a, b):
    limits = [b - 2 - 2 * (a * (a - 2)) ** 2, b - 4 * ((a - 1) * (a - 3)) ** 2]
    return Constrained(-a - b, limits)


DESIGNS = {
    "welded beam": Design(welded_beam, [0.1] * 4, [2, 10, 10, 2], 1.724852),
    "speed reducer": Design(
        speed_reducer,
        [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5],
        [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
        2994.471066,
        (np.arange(7) == 2).tolist(),
    ),
    "g01": Design(g01, [0] * 13, [1] * 9 + [100] * 3 + [1], -15),
    "g03": Design(g03, [0] * 10, [1] * 10, -1.0005001),
    "g05": Design(g05, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55], 5126.496714),
    "g07": Design(g07, [-10] * 10, [10] * 10, 24.306209),
    "g09": Design(g09, [-10] * 7, [10] * 7, 680.630057),
    "g11": Design(g11, [-1] * 2, [1] * 2, 0.7499),
    "g13": Design(g13, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3, 0.05394151),
    "g14": Design(g14, [1e-6] * 10, [10] * 10, -47.764888),
    "g15": Design(g15, [0] * 3, [10] * 3, 961.715022),
    "g17": Design(g17, [0, 0, 340, 340, -1000, 0], [400, 1000, 420, 420, 1000, 0.5236], 8853.539675),
    "g18": Design(g18, [-10] * 8 + [0], [10] * 8 + [20], -0.866025),
    "g21": Design(g21, [0, 0, 0, 100, 6.3, 5.9, 4.5], [1000, 40, 40, 300, 6.7, 6.4, 6.25], 193.724510),
    "g23": Design(g23, [0] * 8 + [0.01], [300, 300, 100, 200, 100, 300, 100, 200, 0.03], -400.0551),
    "g24": Design(g24, [0] * 2, [3, 4], -5.508013),
}
